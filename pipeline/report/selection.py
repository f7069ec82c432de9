"""How the plan was chosen: the candidates' ranking, the cuts, and how confident the choice is."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from evaluate.candidates import Candidate, Role
from evaluate.comparison.baselines import UNWEIGHTED
from evaluate.selection import Ranked, Sensitivity
from evaluate.selection.confidence import ENOUGH_ROWS_PER_LABEL, MoreLabels, describe_lead
from evaluate.selection.ranking import SeedSummary, Spread, family_means, family_of, first_seeds
from pipeline.console import format_cell
from pipeline.report.content import Axis, Chart, Item, Section, Series, Summary, Table
from pipeline.report.findings import SelectionResults
from pipeline.report.formatting import (
    CANDIDATE_NOTE,
    REGRET_NAMES,
    REGRET_NOTE,
    REGRET_UNIT,
    capitalised,
    counted,
    model_in_words,
    number,
    percent,
)
from pipeline.run.results import SelectResult
from queueing.policies import FCFS, policy_named
from queueing.system import System
from queueing.theory import regret
from queueing.theory.limit import is_beyond_theory

# As many as a chart can tell apart.
_MAX_CANDIDATES, _MAX_CURVES = 8, 6
_ROLE_NAMES: dict[Role, str] = {"recommended": "recommended", "selected": "the paper's choice"}
_BINNING_METHODS = {
    "curve": "on the fitted curve",
    "exact": "counted, best cuts",
    "quantile": "counted, equal workload",
}
_SEED_COLUMNS = {
    **{key: REGRET_NAMES[key] for key in ("regret", "cv_regret", "test_regret_age", "test_regret")},
    "cost": "cost",
    "auc": "AUC",
    "worst_group_accuracy": "worst-group accuracy",
}
_NEEDS_SEEDS = "The spread over seeds hides which model is better. Only more seeds could settle that."


def add_to_summary(summary: Summary, results: SelectionResults) -> None:
    """Warn if the chosen model's lead is unclear, or if more labels or seeds may change the decision."""
    selection = results.select
    plan, labels = selection.recommended, selection.more_labels
    lead = next((lead for lead in selection.leads if lead.model != plan.model), None)
    if lead and labels and not lead.is_confirmed and policy_named(plan.policy).uses_scores:
        chosen, runner_up = capitalised(model_in_words(plan.model)), model_in_words(lead.model)
        over_seeds = "" if lead.seed_margin is None else ", by their means over seeds"
        summary.warnings.append(
            f"{chosen} {describe_lead(lead, labels.rarest_rows)} the next best, {runner_up}{over_seeds}."
        )
    if labels and labels.rows_needed:
        summary.warnings.append(
            f"More labels may change the decision. Choosing on about {labels.rows_needed:,} rows would "
            "settle it."
        )
    if any(lead.needs_seeds for lead in selection.leads):
        summary.warnings.append(_NEEDS_SEEDS)


def data_in_words(selection: SelectResult) -> str:
    """Say which queue and data the plan rests on, and which rows chose and measured it."""
    split = "on validation data, and measured on test data"
    if (rows := selection.rows) and rows.test:
        split = f"on {rows.val:,} rows, and measured on {rows.test:,} others"
    elif rows:
        split = f"and measured on the same {rows.val:,} rows"
    return f"The queue is {selection.queue!r}. The data is {selection.data}. The plan is chosen {split}."


def section(results: SelectionResults) -> Section:
    """Build the section on the choice. Regret gets charts only where it decides."""
    selection, system = results.select, results.system
    items: list[Item]
    if is_chosen_by_simulation(selection, system):
        caption = f"{REGRET_NOTE} Here it only makes the short list, and simulation decides."
        ranking = ranking_table(selection, results.candidates)
        items = [_short_list_table(selection, system), replace(ranking, caption=caption)]
    else:
        items = [
            ranking_table(selection, results.candidates),
            *_regret_chart(results),
            *_gap_chart(results),
            *_threshold_chart(results),
            *_bin_count_chart(results),
            *_sensitivity_table(selection),
        ]
    return Section(
        "How the plan was chosen", _confidence(selection, system), [*items, seeds_table(selection)]
    )


def is_chosen_by_simulation(selection: SelectResult, system: System) -> bool:
    """Return whether simulation chose the plan, from a short list that regret made."""
    plan = selection.recommended
    return (is_beyond_theory(system) or UNWEIGHTED in plan.savings) and bool(plan.policy_costs)


def sorts_nothing(candidate: Candidate) -> bool:
    """Return whether all of each group's jobs join one queue, as under a threshold that no score reaches."""
    is_used = np.asarray(candidate.val_counts.any(axis=0))
    return all(np.count_nonzero(is_used[list(route.queues)]) < 2 for route in candidate.routes)


def papers_candidates(selection: SelectResult) -> list[Ranked]:
    """Return the candidates that the paper's choice was made from, best first. None has bins."""
    competing = first_seeds(row.name for row in selection.candidates)
    return [row for row in selection.candidates if row.kind != "bins" and row.name in competing]


def _plans_candidates(selection: SelectResult) -> list[Ranked]:
    """Return those that the plan was chosen from, best first. Published matrices have no held-out regret."""
    rows = [row for row in selection.candidates if row.kind != "head"]
    means = family_means({row.name: row.cv_regret or row.regret for row in rows})
    competing = first_seeds(means)
    return sorted((row for row in rows if row.name in competing), key=lambda row: means[row.name])


def _leaders(selection: SelectResult, candidates: dict[str, Candidate], count: int) -> list[Ranked]:
    """List the recommended, the `count` best, the best of `count` models each, and the paper's choice."""
    ranked = [row.name for row in _plans_candidates(selection) if not sorts_nothing(candidates[row.name])]
    best_of_model: dict[str, str] = {}
    for name in ranked:
        best_of_model.setdefault(candidates[name].model, name)
    names = [selection.recommended.candidate, *ranked[:count], *list(best_of_model.values())[:count]]
    by_name = {row.name: row for row in selection.candidates}
    return [by_name[name] for name in dict.fromkeys([*names, selection.roles["selected"]])]


def ranking_table(
    selection: SelectResult, candidates: dict[str, Candidate], count: int = _MAX_CANDIDATES
) -> Table:
    """Tabulate the leading candidates. The CSV has every candidate, with all its regrets."""
    leaders = _leaders(selection, candidates, count)
    # FCFS uses no candidate, though the results name one.
    uses_scores = policy_named(selection.recommended.policy).uses_scores
    roles = {role: words for role, words in _ROLE_NAMES.items() if uses_scores or role != "recommended"}
    rows = leaders + [row for row in selection.candidates if row not in leaders]
    columns = {
        "candidate": [row.name for row in rows],
        "role": [
            ", ".join(words for role, words in roles.items() if selection.roles[role] == row.name)
            for row in rows
        ],
        **seed_mean_columns(selection, rows, ("cv_regret", "regret", "test_regret_age", "accuracy")),
    }
    keys = ("regret", "naive_regret", "test_regret", "test_regret_age", "cv_regret", "accuracy")
    csv_headers = ("candidate", *(key.replace("_", " ") for key in keys))
    csv_rows = [(row.name, *(getattr(row, key) for key in keys)) for row in rows]
    return Table.from_columns(
        "candidates",
        f"{len(leaders)} of {len(rows):,} candidates",
        columns,
        caption=_ranking_caption(selection, leaders),
        max_rows=len(leaders),
        digits=4,
        csv_table=Table("", "", csv_headers, csv_rows),
    )


def _ranking_caption(selection: SelectResult, leaders: list[Ranked]) -> str:
    sentences = [CANDIDATE_NOTE, REGRET_NOTE]
    if leaders[0].cv_regret is None:
        sentences.append("Validation regret decides. The paper's choice is the least of it without bins.")
    else:
        sentences.append(
            "Held-out regret decides: it is cross-validated, on rows that the cuts were not fitted to. The "
            "paper goes by validation regret, without bins."
        )
    best = next((row for row in _plans_candidates(selection) if row in leaders), leaders[0])
    if best is not leaders[0] and best.kind != "bins":
        sentences.append(f"{best.name}'s lead is not significant, and then bins are the safer choice.")
    return " ".join(sentences)


def seed_mean_columns(selection: SelectResult, rows: list[Ranked], keys: Sequence[str]) -> dict[str, list]:
    """Return the figures that these rows were ranked by. A first seed has the means over all its seeds."""
    firsts = first_seeds(row.name for row in selection.candidates)
    by_family: dict[str, Any] = {summary["name"]: summary for summary in selection.seeds}
    summaries: list[Any] = [
        by_family.get(family_of(row.name), {}) if row.name in firsts else {} for row in rows
    ]
    columns = {"mean of seeds": [summary.get("seeds") for summary in summaries]}
    for key in keys:
        columns[REGRET_NAMES.get(key, key)] = [
            summary[key]["mean"] if summary.get(key) else getattr(row, key)
            for row, summary in zip(rows, summaries, strict=True)
        ]
    return columns


def _short_list_table(selection: SelectResult, system: System) -> Table:
    tried = selection.recommended.tried
    policies = [policy_named(strategy.policy) for strategy in tried]
    columns = {
        "plan": [
            f"{strategy.candidate} with {policy.name}" if policy.uses_scores else policy.label
            for strategy, policy in zip(tried, policies, strict=True)
        ],
        "role": ["" if place else "recommended" for place in range(len(tried))],
    }
    if system.has_costs:
        columns["cost"] = [number(strategy.cost) for strategy in tried]
    if system.has_targets:
        columns["allowance of late jobs used"] = [f"{strategy.misses:.0%}" for strategy in tried]
    caption = f"Simulated on rows that each plan was not fitted to. {_rule_of_choice(selection, system)}"
    return Table.from_columns("short_list", "The short list", columns, caption=caption)


def _rule_of_choice(selection: SelectResult, system: System) -> str:
    meeting = (
        "A 95% target allows 5% of jobs to be late, and is met if at most 100% of that allowance is used."
    )
    if not system.has_targets:
        rule = "The cheapest wins"
    elif system.has_costs:
        rule = f"{meeting} Of those that meet all significantly, or else of all, the cheapest wins"
    else:
        rule = f"{meeting} The least wins"
    if FCFS.name in selection.recommended.policy_costs:
        rule += ", if it beats first come, first served significantly"
        if system.has_targets:
            rule += " or meets a target that it misses"
    return f"{rule}."


def spread_in_words(spread: Spread | None) -> str | None:
    """Write a figure's mean ± its standard deviation over seeds."""
    return f"{format_cell(spread['mean'], 3)} ± {spread['sd']:.3f}" if spread else None


def seeds_table(selection: SelectResult) -> Table:
    """Tabulate the candidates over seeds. The CSV has a column for each mean and each standard deviation."""
    summaries, split = selection.seeds, "test" if selection.is_held_out else "validation"
    spreads = [_seed_spreads(summary) for summary in summaries]
    names = {"candidate": [s["name"] for s in summaries], "seeds": [s["seeds"] for s in summaries]}
    shown: dict[str, Any] = dict(names)
    numbers: dict[str, Any] = dict(names)
    for key, header in _SEED_COLUMNS.items():
        shown[header] = [spread_in_words(row[key]) for row in spreads]
        numbers[header] = [row[key] and row[key]["mean"] for row in spreads]
        numbers[f"{header}, sd"] = [row[key] and row[key]["sd"] for row in spreads]
    caption = (
        "Each figure is a mean ± a standard deviation. The seeds share their rows, whose sampling error is "
        f"left out. AUC and accuracy are on {split} rows, and the worst group is one of the queue's classes."
    )
    if summaries and summaries[0].get("cost"):
        policy = policy_named(summaries[0]["policy"]).label
        caption += f" Cost is simulated on {split} rows under the plan's policy, {policy}."
    csv_table = Table("", "", list(numbers), list(zip(*numbers.values(), strict=True)))
    title = "The candidates over seeds"
    return Table.from_columns("seeds", title, shown, caption=caption, csv_table=csv_table)


def _seed_spreads(summary: SeedSummary) -> dict[str, Any]:
    spreads = {key: summary.get(key) for key in _SEED_COLUMNS}
    if summary["name"].endswith("@bins"):  # bins are served by age, so their regret by length is no plan's
        spreads["test_regret"] = None
    return spreads


def _confidence(selection: SelectResult, system: System) -> list[str]:
    """Say how far the recommendation leads, and what could change it."""
    if policy_named(selection.recommended.policy).is_arrival_order and not _is_legacy_sensitivity(selection):
        sentences = ["First come, first served needs no model, so none is compared here."]
    else:
        sentences = [*selection.verdict, *_robustness(selection, system)]
    if overloading := [case for case in selection.sensitivity if case.overloads]:
        others = ", or if certain other rates were that far off" if len(overloading) > 1 else ""
        sentences.append(f"The team could not keep up {_case_in_words(overloading[0])}{others}.")
    if selection.more_labels:
        sentences.append(_more_labels(selection.more_labels))
    return sentences


def _is_legacy_sensitivity(selection: SelectResult) -> bool:
    """In format versions 1 and 2, the sensitivity analysis is of the paper's choice and not of the plan."""
    return selection.sensitivity[0].unchanged_cost is None


def _sensitivity_subject(selection: SelectResult) -> str:
    return selection.selected if _is_legacy_sensitivity(selection) else selection.recommended.candidate


def _case_in_words(case: Sensitivity) -> str:
    change = "doubled" if case.factor > 1 else "halved"
    return f"if the {case.parameter.replace('_', ' ')} of {case.job_class} {change}"


def _robustness(selection: SelectResult, system: System) -> list[str]:
    cases, name = selection.sensitivity, _sensitivity_subject(selection)
    moved = [case for case in cases if case.selected != name]
    if is_beyond_theory(system):
        effect = f"would lose its place in {len(moved)} of {len(cases)} cases" if moved else "keeps its place"
        return [
            f"By regret, {name} {effect} when one cost or rate is halved or doubled. The policy and the "
            "service were not tried again: for those, change the queue file."
        ]
    if moved:
        worst = max(moved, key=lambda case: case.extra_cost)
        sentences = [
            f"Halving or doubling a cost or rate moves the pick in {len(moved)} of {len(cases)} cases. At "
            f"worst, {_case_in_words(worst)}, keeping {name} costs {worst.extra_cost:.1%} more than "
            f"{worst.selected}."
        ]
    else:
        sentences = [f"{name} stays the pick when any one cost or rate is halved or doubled."]
    worst = max(cases, key=lambda case: case.unchanged_cost or 0)
    if round(worst.unchanged_cost or 0, 3):
        sentences.append(
            f"The plan's priorities rest on those figures too: {_case_in_words(worst)}, it costs "
            f"{worst.unchanged_cost:.1%} more than a new plan."
        )
    return sentences


def _more_labels(labels: MoreLabels) -> str:
    if not labels.rows_needed:
        return (
            f"More labels than these {labels.rows:,} are unlikely to change the decision, or to gain as much "
            f"as {100 * labels.worth:g}% of the cost."
        )
    reasons = []
    if labels.rarest_rows < ENOUGH_ROWS_PER_LABEL:
        reasons.append(f"{labels.rarest} has only {counted(labels.rarest_rows, 'row')}")
    if labels.plan_gain and labels.plan_gain > labels.worth:
        reasons.append(f"better cuts and priorities might gain {labels.plan_gain:.1%} of the cost")
    if labels.rival:
        reasons.append(f"{labels.rival} might prove up to {labels.rival_gain:.1%} cheaper")
    return (
        f"More labels may change the decision: {'; '.join(reasons)}. To settle that, choose on about "
        f"{labels.rows_needed:,} labelled rows, in place of these {labels.rows:,}."
    )


def _sensitivity_table(selection: SelectResult) -> Iterator[Table]:
    cases = sorted(selection.sensitivity, key=lambda case: -(case.unchanged_cost or case.extra_cost))
    if not any(round(case.unchanged_cost or case.extra_cost, 3) for case in cases):
        return
    headers = ("class", "parameter", "factor", "pick", "extra cost", "unchanged")
    rows = [
        (
            c.job_class,
            c.parameter,
            c.factor,
            c.selected,
            percent(c.extra_cost),
            percent(c.unchanged_cost or 0),
        )
        for c in cases
    ]
    caption = (
        f"The pick, and the share by which keeping {_sensitivity_subject(selection)} would cost more: with "
        "new priorities, and with the plan unchanged. These go by regret."
    )
    yield Table(
        "sensitivity", "If a cost or rate is off by a factor of two", headers, rows, caption, max_rows=5
    )


def _interval_ends(intervals: list[tuple[float, float] | None]) -> np.ndarray:
    return np.array([interval or (np.nan, np.nan) for interval in intervals]).T


def _regret_chart(results: SelectionResults) -> Iterator[Chart]:
    leaders = _leaders(results.select, results.candidates, _MAX_CANDIDATES)
    if len(leaders) < 2:
        return
    names, ends = [row.name for row in leaders], _interval_ends([row.interval for row in leaders])
    series = [Series(REGRET_NAMES["regret"], names, [row.regret for row in leaders], *ends)]
    if leaders[0].cv_regret is not None:
        series.append(Series(REGRET_NAMES["cv_regret"], names, [row.cv_regret for row in leaders]))
    deciding = series[-1]
    best = names[np.nanargmin(np.array(deciding.y, float))]
    if results.select.is_held_out:
        series.append(
            Series(REGRET_NAMES["test_regret_age"], names, [row.test_regret_age for row in leaders])
        )
    caption = "Lower is better."
    if any(row.interval for row in leaders):
        caption += (
            " The 95% confidence intervals are for jobs to come. They lean high, as a leader was fitted and "
            "picked on these rows."
        )
    title = f"Of the leading candidates, {best} has the least {deciding.label}"
    yield Chart("regret", title, "dots", Axis("candidate"), Axis("regret", REGRET_UNIT), series, caption)


def _gap_chart(results: SelectionResults) -> Iterator[Chart]:
    reference = results.select.selected
    leaders = _leaders(results.select, results.candidates, _MAX_CANDIDATES)
    if not (rows := [row for row in leaders if row.gap_interval and row.name != reference]):
        return
    low, high = _interval_ends([row.gap_interval for row in rows])
    yield Chart(
        "regret_gaps",
        f"{np.sum(low > 0)} of {len(rows)} candidates have significantly more regret than {reference}",
        "differences",
        Axis("candidate"),
        Axis(f"validation regret, less that of {reference}", "cost ratio"),
        [Series("gap", [row.name for row in rows], [row.gap for row in rows], low, high)],
        "On validation rows. The 95% confidence intervals are of the paired difference. Lower is better.",
    )


def _threshold_chart(results: SelectionResults) -> Iterator[Chart]:
    curves = [
        Series(profile.model, profile.thresholds.tolist(), profile.regrets.tolist())
        for profile in results.select.profiles[:_MAX_CURVES]
        if len(profile.thresholds)
    ]
    base_model = results.role("base").model
    if not curves and len(candidates := results.thresholds_of(base_model)) > 1:
        regrets = [regret(results.system, candidate.val) for candidate in candidates]
        curves = [Series(base_model, [candidate.routes[0].cuts[0] for candidate in candidates], regrets)]
    if not curves:
        return
    best = min(curves, key=lambda curve: min(curve.y))
    yield Chart(
        "regret_by_threshold",
        f"Regret is least for {best.label} at a threshold of {best.x[int(np.argmin(best.y))]:.3g}",
        "lines",
        Axis("threshold", "probability"),
        Axis(REGRET_NAMES["regret"], REGRET_UNIT),
        curves,
        "One threshold for all groups, on validation data.",
    )


def _bin_count_chart(results: SelectionResults) -> Iterator[Chart]:
    for profile in results.select.profiles:
        if profile.model != results.role("recommended").model or not profile.bin_trials:
            continue
        series = []
        for method, label in _BINNING_METHODS.items():
            if trials := [trial for trial in profile.bin_trials if trial.method == method]:
                counts = sorted({trial.bins for trial in trials})
                least = [min(trial.cv_regret for trial in trials if trial.bins == n) for n in counts]
                series.append(Series(label, counts, least))
        best = min(profile.bin_trials, key=lambda trial: trial.cv_regret)
        yield Chart(
            "bins",
            f"Held-out regret is least with up to {counted(best.bins, 'bin')} in a group",
            "lines",
            Axis("most bins allowed in a group"),
            Axis(REGRET_NAMES["cv_regret"], REGRET_UNIT),
            series,
            f"For {profile.model}. The plan adds bins while the fitted curve gains by them.",
        )
