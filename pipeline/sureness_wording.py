"""How sure the recommendation is, in plain words."""

from evaluate.selection import Sensitivity
from evaluate.selection.sureness import WORTH_LABELS, MoreLabels
from pipeline.run.results import SelectResult


def how_sure(selection: SelectResult) -> list[str]:
    if selection.recommended.policy == "fcfs" and not _is_about_selected(selection):
        return _without_a_model(selection.more_labels)
    return [*selection.verdict, *_robustness(selection), *_more_labels(selection.more_labels)]


def checked_candidate(selection: SelectResult) -> str:
    """The candidate that the sensitivity check is about."""
    return selection.selected if _is_about_selected(selection) else selection.recommended.candidate


def _is_about_selected(selection: SelectResult) -> bool:
    """As in results stored in format versions 1 and 2."""
    return selection.sensitivity[0].unchanged_cost is None


def _robustness(selection: SelectResult) -> list[str]:
    cases, name = selection.sensitivity, checked_candidate(selection)
    moved = [case for case in cases if case.selected != name]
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


def _change(case: Sensitivity) -> str:
    return f"with the {case.parameter.replace('_', ' ')} of {case.job_class} times {case.factor:g}"


def _more_labels(found: MoreLabels | None) -> list[str]:
    if not found:
        return []
    if not found.rows_needed:
        return [
            f"More labels than these {found.rows:,} are unlikely to change the decision: they would gain "
            f"under {WORTH_LABELS:.1%} of the cost."
        ]
    gains = []
    if found.plan_gain > WORTH_LABELS:
        gains.append(f"better cuts and priorities might gain up to {found.plan_gain:.1%} of the cost")
    if found.rival:
        gains.append(f"{found.rival} might prove up to {found.rival_gain:.1%} cheaper")
    return [
        f"More labels may change the decision: {', and '.join(gains)}. To settle that, choose on "
        f"about {found.rows_needed:,} labelled rows, in place of these {found.rows:,}."
    ]


def _without_a_model(found: MoreLabels | None) -> list[str]:
    sentences = ["First come, first served needs no model, so the pick of one does not matter."]
    if found and found.rows_needed:
        sentences.append(
            f"More labels may show a gain from another order: try about {found.rows_needed:,} rows to choose "
            f"on, where there are {found.rows:,}."
        )
    return sentences
