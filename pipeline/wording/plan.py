"""The results in plain words, for the terminal and the report."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from evaluate.scores import ONLY_MODEL
from evaluate.selection import Recommendation, Saving
from evaluate.staffing.results import StaffedPlan
from evaluate.triage.results import TriagePlan
from pipeline.exports import priorities_beside
from pipeline.run.results import ModelAccuracy, SelectResult
from pipeline.wording import team as team_wording
from queueing.scheduler.plan import Plan
from queueing.scheduler.priorities import why_no_lines
from queueing.system import System
from queueing.system.times import time_in_words
from queueing.theory.stand_in import is_beyond_theory
from queueing.triage.staffing import Staffing

POLICY_WORDS = {
    "posterior": "serve the queue whose oldest job is expected to lose most per unit of work",
    "pcmu_age": "serve the queue with the highest cost rate times service rate, by its oldest job's age",
    "pcmu": "serve the queue with the highest cost rate times service rate, by its length",
    "fcfs": "serve jobs in order of arrival",
    "flagged_first": "serve flagged jobs first, and the oldest first among equals",
    "score_first": "serve the highest bin first, and the oldest job first within it",
    "lookahead": "serve the queue whose oldest job would soon lose most per unit of work if it were put off",
}
_RIVAL_WORDS = {
    "fcfs": "first come, first served",
    "flagged_first": "flagged jobs first",
    "score_first": "the highest score first",
}


def load_warning(system: System) -> list[str]:
    """A team's plan is chosen by simulation, which holds at any load."""
    load = system.load
    if 0.8 <= load <= 1.2 or (load < 1 and is_beyond_theory(system)) or system.is_long_run:
        return []
    warning = f"The load is {load:.3g}, far from 1, where regret is a weak guide. Trust the simulation."
    if load > 1 and not system.sharing:
        warning += " Rates are for one reviewer: if several share the work, set reviewers in the queue file."
    return [warning]


def recommendation(best: Recommendation, system: System) -> str:
    if best.policy == "fcfs":
        return (
            f"Recommended: {best.candidate} with fcfs. No order beats first come, first served by more than "
            f"the noise, so {POLICY_WORDS['fcfs']}."
        )
    return f"Recommended: {plan_in_words(best, system)}"


def plan_in_words(plan: Recommendation | StaffedPlan, system: System) -> str:
    most_cuts = max(map(len, plan.cuts.values()))
    groups = " in each group" if len(plan.cuts) > 1 else ""
    if plan.candidate.endswith("@bins"):
        score = "its score" if system.is_binary else "the urgency of its class probabilities"
        sorting = f"cut {score} into up to {most_cuts + 1} bins" if most_cuts else "keep one queue"
        sorting += groups
    elif most_cuts:
        sorting = f"cut its score at {next(iter(plan.cuts.values()))[0]:g}"
    else:
        sorting = "sort jobs by its predicted class"
    model = "the model" if plan.model == ONLY_MODEL else f"the model {plan.model}"
    words = f"{plan.candidate} with {plan.policy}. Use {model}, {sorting}, and {POLICY_WORDS[plan.policy]}."
    if plan.settings:
        words += f" It looks about {time_in_words(plan.settings[0], system.time_unit)} ahead."
    return words


def saving(savings: Mapping[str, Saving], selection: SelectResult, system: System) -> list[str]:
    if not savings:
        return []
    if not savings["fcfs"].cost:
        return ["No simulated job cost anything under first come, first served, so there is nothing to save."]
    rivals = {name: words for name, words in _RIVAL_WORDS.items() if name in savings}
    if not is_beyond_theory(system):
        rivals["paper_rule"] = f"the paper's rule on {savings['paper_rule'].candidate}"
        if (accurate := savings["most_accurate"].candidate) != savings["paper_rule"].candidate:
            rivals["most_accurate"] = f"that rule on the most accurate model, {accurate}"
    *others, last = (f"{_margin(savings[name])} {words}" for name, words in rivals.items())
    data = "test data" if selection.is_held_out else "the data it was chosen on"
    sentences = [f"Simulated on {data}, its waits cost {'; '.join(others)}; and {last}."]
    if not savings["fcfs"].interval:  # stored in format version 1
        return [*sentences, "The ± covers the simulation's noise, and not that of the data."]
    cheaper = [words for name, words in rivals.items() if (savings[name].interval or (0, 0))[1] < 0]
    if cheaper and not (system.has_targets and system.has_costs):
        sentences.append(f"So the choice does not hold up: {cheaper[0]} costs less, beyond the noise.")
    rows = " and that of the rows" if selection.rows else ", and not that of the data"
    return [
        *sentences,
        f"None of these pre-empts. The ranges are 95%, and cover the simulation's noise{rows}.",
    ]


def _margin(rival: Saving) -> str:
    if math.isnan(rival.saving):
        return "no less than"
    if not rival.saving:
        return "the same as"
    sign, spread = math.copysign(1, rival.saving), f"±{2 * rival.saving_stderr:.1%}"
    if rival.interval:
        spread = "{:.1%} to {:.1%}".format(*sorted(sign * end for end in rival.interval))
    return f"{abs(rival.saving):.1%} ({spread}) {'less' if sign > 0 else 'more'} than"


def scheduler_takes(path: Path) -> str:
    plan = Plan.load(path)
    takes = f"For each job's score it takes {plan.intakes()[0].takes()}."
    if reason := why_no_lines(plan):
        return f"{takes}\nIt has no table of priorities for SQL, as {reason}."
    return f"{takes}\nIts table of priorities for SQL is {priorities_beside(path)}"


def selected(selection: SelectResult) -> str:
    return f"Selected by the paper's criterion: {selection.selected}."


def decision(selection: SelectResult, savings: Mapping[str, Saving], system: System) -> list[str]:
    best = selection.recommended
    return [
        recommendation(best, system),
        *team_wording.derived_costs(best, system),
        *saving(savings, selection, system),
        *team_wording.service(savings, system),
        *team_wording.sharing(best.sharing),
        team_wording.assumptions(system),
    ]


def triage_plan(plan: TriagePlan) -> list[str]:
    removal = "" if plan.removal_level is None else f", and remove from {plan.removal_level:.4g} up"
    sentences = [
        f"Pass scores under {plan.filter_level:.4g} unreviewed, flag from {plan.toxic_level:.4g} up"
        f"{removal}. At a load of exactly 1 that takes {plan.reviewers:,.2f} reviewers."
    ]
    words = {"dealt": "With jobs dealt at random", "shared": "With one shared queue"}
    if staffing := plan.staffing:
        sentences.append(
            f"In the long run, staff {staffing.reviewers:,} reviewers at load {staffing.load:.2f}. "
            f"{words[plan.sharing]}, expect a mean time to decision of {_waits(staffing, plan)}."
        )
    if plan.simulated:
        other = "dealt" if plan.sharing == "shared" else "shared"
        sentences.append(f"{words[other]}, simulation gives {_waits(plan.simulated[other].staffing, plan)}.")
    return sentences


def _waits(staffing: Staffing, plan: TriagePlan) -> str:
    named = zip(staffing.mean_wait, (plan.classes[0], "other"), strict=True)
    waits = [(time_in_words(wait, plan.time_unit), name) for wait, name in named if not math.isnan(wait)]
    return " and ".join(f"{wait} for {name} jobs" for wait, name in waits)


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
