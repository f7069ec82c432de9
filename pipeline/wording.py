"""The results in plain words, for the terminal and the report."""

import math
from collections.abc import Mapping, Sequence

from evaluate.selection import Recommendation, Saving
from evaluate.triage.results import TriagePlan
from pipeline.run.results import ModelAccuracy, SelectResult
from queueing.triage.staffing import Staffing

POLICY_WORDS = {
    "posterior": "serve the queue whose oldest job is expected to lose most per unit of work",
    "pcmu_age": "serve the queue with the highest cost rate times service rate, by its oldest job's age",
    "pcmu": "serve the queue with the highest cost rate times service rate, by its length",
    "fcfs": "serve jobs in order of arrival",
}


def load_warning(load: float) -> list[str]:
    if 0.8 <= load <= 1.2:
        return []
    warning = f"The load is {load:.3g}, far from 1, where regret is a weak guide. Trust the simulation."
    if load > 1:
        warning += " Rates are for one reviewer: if several share the work, set reviewers in the queue file."
    return [warning]


def recommendation(best: Recommendation) -> str:
    most_cuts = max(map(len, best.cuts.values()))
    groups = " in each group" if len(best.cuts) > 1 else ""
    if best.candidate.endswith("@bins"):
        sorting = f"cut its score into up to {most_cuts + 1} bins" if most_cuts else "keep one queue"
        sorting += groups
    elif most_cuts:
        sorting = f"cut its score at {next(iter(best.cuts.values()))[0]:g}"
    else:
        sorting = "sort jobs by its predicted class"
    return (
        f"Recommended: {best.candidate} with {best.policy}. "
        f"Use the model {best.model}, {sorting}, and {POLICY_WORDS[best.policy]}."
    )


def saving(savings: Mapping[str, Saving], held_out: bool) -> list[str]:
    if not savings or math.isnan(savings["fcfs"].saving):
        return []
    paper, accurate = savings["paper_rule"], savings["most_accurate"]
    data = "test data" if held_out else "the data it was chosen on"
    return [
        f"Simulated on {data}, its waits cost {_margin(savings['fcfs'])} than first come, first served; "
        f"{_margin(paper)} than the paper's rule on {paper.candidate}; "
        f"and {_margin(accurate)} than that rule on the most accurate model, {accurate.candidate}.",
        "The ± covers the simulation's noise, and not that of the data.",
    ]


def _margin(rival: Saving) -> str:
    return (
        f"{abs(rival.saving):.1%} (±{2 * rival.saving_stderr:.1%}) {'less' if rival.saving >= 0 else 'more'}"
    )


def robustness(selection: SelectResult) -> list[str]:
    cases = selection.sensitivity
    moved = [case for case in cases if case.selected != selection.selected]
    if not moved:
        return [f"{selection.selected} stays the pick when any one cost or rate is halved or doubled."]
    worst = max(moved, key=lambda case: case.extra_cost)
    return [
        f"Halving or doubling a cost or rate moves the pick in {len(moved)} of {len(cases)} cases. At worst, "
        f"with the {worst.parameter.replace('_', ' ')} of {worst.job_class} times {worst.factor:g}, "
        f"keeping it costs {worst.extra_cost:.1%} more than {worst.selected}."
    ]


def confidence(selection: SelectResult) -> list[str]:
    selected = f"Selected by the paper's criterion: {selection.selected}."
    return [selected, *selection.verdict, *robustness(selection)]


def decision(selection: SelectResult) -> list[str]:
    best = selection.recommended
    return [*confidence(selection), recommendation(best), *saving(best.savings, selection.is_held_out)]


def triage_plan(plan: TriagePlan) -> list[str]:
    removal = "" if plan.removal_level is None else f", and remove from {plan.removal_level:.4g} up"
    sentences = [
        f"Pass scores under {plan.filter_level:.4g} unreviewed, flag from {plan.toxic_level:.4g} up"
        f"{removal}. At a load of exactly 1 that takes {plan.reviewers:,.2f} reviewers."
    ]
    if staffing := plan.staffing:
        sentences.append(
            f"In the long run, staff {staffing.reviewers:,} reviewers at load {staffing.load:.2f}. "
            f"With jobs dealt at random, expect a mean time to decision of {_waits(staffing)}."
        )
    if plan.simulated:
        shared = plan.simulated["shared"].staffing
        sentences.append(f"With one shared queue, simulation gives {_waits(shared)}.")
    return sentences


def _waits(staffing: Staffing) -> str:
    named = zip(staffing.mean_wait, ("toxic", "other"), strict=True)
    return " and ".join(f"{wait:.3g} for {name} jobs" for wait, name in named if not math.isnan(wait))


def accuracy_table(models: Sequence[ModelAccuracy]) -> tuple[tuple[str, ...], list[tuple[object, ...]]]:
    """The headers, and a row for each model and split."""
    headers = (
        "model",
        "split",
        "rows",
        "accuracy",
        "AUC",
        "worst identity group",
        "its accuracy",
        "its rows",
    )
    rows: list[tuple[object, ...]] = []
    for model in models:
        for split, own in model.splits.items():
            worst = own.worst_group
            rows.append(
                (model.name, split, own.count, own.accuracy, own.auc, worst.name, worst.accuracy, worst.count)
            )
    return headers, rows
