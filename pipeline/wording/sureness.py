"""How sure the recommendation is, in plain words."""

from evaluate.selection import Sensitivity
from evaluate.selection.confidence import ENOUGH_OF_A_LABEL, MoreLabels, finding
from pipeline.run.results import SelectResult
from pipeline.wording.names import model_in_words
from queueing.policies import policy_named
from queueing.system import System
from queueing.theory.limit import is_beyond_theory


def data(selection: SelectResult) -> str:
    how = "on validation data, and measured on test data"
    if (rows := selection.rows) and rows.test:
        how = f"on {rows.val:,} rows, and measured on {rows.test:,} others"
    elif rows:
        how = f"and measured on the same {rows.val:,} rows"
    return f"The queue is {selection.queue!r}. The data is {selection.data}. The plan is chosen {how}."


def in_brief(selection: SelectResult, system: System) -> list[str]:
    """What `how_sure` says, without regrets or the names of candidates."""
    best, labels, sentences = selection.recommended, selection.more_labels, []
    lead = next((lead for lead in selection.leads if lead.model != best.model), None)
    uses_scores = policy_named(best.policy).uses_scores
    if lead and labels and uses_scores:
        ours, theirs = model_in_words(best.model), model_in_words(lead.model)
        over_seeds = ", by their means over seeds" * (lead.seed_margin is not None)
        sentences.append(
            f"T{ours[1:]} {finding(lead, labels.rarest_rows)} the next best, {theirs}{over_seeds}."
        )
    worst = max(case.unchanged_cost or 0 for case in selection.sensitivity)
    if round(worst, 3) and uses_scores and not is_beyond_theory(system):
        sentences.append(
            f"If one cost or rate is off by a factor of two, it costs up to {worst:.1%} more than a new plan."
        )
    sentences += _overload(selection.sensitivity)
    if labels and labels.rows_needed:
        sentences.append(
            f"More labels may change the decision. Choosing on about {labels.rows_needed:,} rows would "
            "settle it."
        )
    elif labels:
        sentences.append("More labels are unlikely to change the decision.")
    return sentences + _more_seeds(selection)


def _more_seeds(selection: SelectResult) -> list[str]:
    advice = "The spread over seeds hides which model is better. Only more seeds could settle that."
    return [advice] if any(lead.needs_seeds for lead in selection.leads) else []


def how_sure(selection: SelectResult, system: System) -> list[str]:
    if policy_named(selection.recommended.policy).is_arrival_order and not _is_about_selected(selection):
        sentences = ["First come, first served needs no model, so none is compared here."]
    else:
        sentences = [*selection.verdict, *_robustness(selection, system)]
    sentences += _overload(selection.sensitivity)
    return [*sentences, *_more_labels(selection.more_labels), *_more_seeds(selection)]


def checked_candidate(selection: SelectResult) -> str:
    """The candidate that the sensitivity check is about."""
    return selection.selected if _is_about_selected(selection) else selection.recommended.candidate


def _is_about_selected(selection: SelectResult) -> bool:
    """As in results stored in format versions 1 and 2."""
    return selection.sensitivity[0].unchanged_cost is None


def _robustness(selection: SelectResult, system: System) -> list[str]:
    cases, name = selection.sensitivity, checked_candidate(selection)
    moved = [case for case in cases if case.selected != name]
    if is_beyond_theory(system):
        finding = (
            f"would lose its place in {len(moved)} of {len(cases)} cases" if moved else "keeps its place"
        )
        return [
            f"By regret, {name} {finding} when one cost or rate is halved or doubled. The serving order and "
            "the service were not tried again: for those, change the queue file."
        ]
    if moved:
        worst = max(moved, key=lambda case: case.extra_cost)
        sentences = [
            f"Halving or doubling a cost or rate moves the pick in {len(moved)} of {len(cases)} cases. At "
            f"worst, {_change(worst)}, keeping {name} costs {worst.extra_cost:.1%} more than "
            f"{worst.selected}."
        ]
    else:
        sentences = [f"{name} stays the pick when any one cost or rate is halved or doubled."]
    worst = max(cases, key=lambda case: case.unchanged_cost or 0)
    if round(worst.unchanged_cost or 0, 3):
        sentences.append(
            f"The plan's priorities rest on those figures too: {_change(worst)}, it costs "
            f"{worst.unchanged_cost:.1%} more than a new plan."
        )
    return sentences


def _overload(cases: list[Sensitivity]) -> list[str]:
    if not (too_much := [case for case in cases if case.overloads]):
        return []
    others = ", or if certain other rates were that far off" if len(too_much) > 1 else ""
    return [f"The team could not keep up {_change(too_much[0])}{others}."]


def _change(case: Sensitivity) -> str:
    change = "doubled" if case.factor > 1 else "halved"
    return f"if the {case.parameter.replace('_', ' ')} of {case.job_class} {change}"


def _more_labels(found: MoreLabels | None) -> list[str]:
    if not found:
        return []
    if not found.rows_needed:
        return [
            f"More labels than these {found.rows:,} are unlikely to change the decision, or to gain as much "
            f"as {100 * found.worth:g}% of the cost."
        ]
    reasons = []
    if found.rarest_rows < ENOUGH_OF_A_LABEL:
        reasons.append(f"{found.rarest} has only {found.rarest_rows} row{'s' * (found.rarest_rows != 1)}")
    if found.plan_gain and found.plan_gain > found.worth:
        reasons.append(f"better cuts and priorities might gain {found.plan_gain:.1%} of the cost")
    if found.rival:
        reasons.append(f"{found.rival} might prove up to {found.rival_gain:.1%} cheaper")
    return [
        f"More labels may change the decision: {'; '.join(reasons)}. To settle that, choose on about "
        f"{found.rows_needed:,} labelled rows, in place of these {found.rows:,}."
    ]
