"""A plan's rule in plain words, and what its scheduler takes."""

from pathlib import Path

from evaluate.scores import ONLY_MODEL
from evaluate.selection import Recommendation
from evaluate.staffing.results import StaffedPlan
from pipeline.exports import priorities_beside
from queueing.scheduler.plan import Plan
from queueing.scheduler.priorities import why_no_lines
from queueing.scheduler.ranges import write_threshold
from queueing.system import System
from queueing.system.times import time_in_words

POLICY_WORDS = {
    "posterior": "serve next the job whose wait is expected to cost most per unit of review time",
    "pcmu_age": "serve next the job whose cost rises fastest at its present age, per unit of review time",
    "pcmu": "serve next the oldest job of the queue whose length costs most per unit of review time",
    "fcfs": "serve jobs in order of arrival",
    "flagged_first": "serve flagged jobs first, and the oldest first among equals",
    "score_first": "serve the highest bin first, and the oldest job first within it",
    "lookahead": "serve next the job that would soon cost most, per unit of review time, if it were put off",
}


def plan_in_words(
    plan: Recommendation | StaffedPlan,
    system: System,
    lead: str = "Recommended",
    *,
    knows_classes: bool = False,
) -> list[str]:
    """Describe the plan, first by the names that results and settings use.

    One that `knows_classes` on arrival has no model.
    """
    if plan.policy == "fcfs":
        return [
            f"{lead}: first come, first served (fcfs), as no order beat it by more than the noise when the "
            "plan was chosen. Any plain queue will do, as will our scheduler."
        ]
    serving = POLICY_WORDS[plan.policy].capitalize()
    if plan.settings:
        reach = time_in_words(plan.settings[0], system.time_unit) + " time units" * (not system.time_unit)
        serving += f", looking about {reach} ahead"
    name = plan.policy if plan.candidate == ONLY_MODEL else f"{plan.candidate} with {plan.policy}"
    sorting = "Keep a queue for each class" if knows_classes else _sorting(plan, system)
    return [f"{lead}: {name}. {sorting}.", f"{serving}."]


def _sorting(plan: Recommendation | StaffedPlan, system: System) -> str:
    use, whose = (
        ("", "the model's") if plan.model == ONLY_MODEL else (f"Use the model {plan.model!r}. ", "its")
    )
    return use + _queues(plan, whose, system)


def _queues(plan: Recommendation | StaffedPlan, whose: str, system: System) -> str:
    most_cuts = max(map(len, plan.cuts.values()))
    if not plan.has_bins:
        if not most_cuts:
            return f"Sort jobs by {whose} predicted class"
        threshold = write_threshold(next(iter(plan.cuts.values()))[0])
        return f"Flag a job if {whose} probability is {threshold} or more"
    if not most_cuts:
        return "Keep one queue" + " for each group" * (len(plan.cuts) > 1)
    bins = f"up to {most_cuts + 1} bins in each group" if len(plan.cuts) > 1 else f"{most_cuts + 1} bins"
    if system.is_binary:
        return f"Cut {whose} score into {bins}"
    return (
        f"Cut jobs into {bins} by the urgency of {whose} class probabilities, which is their expected cost "
        "per unit of review time, from 0 to 1"
    )


def scheduler_takes(plan: Plan, path: Path) -> str:
    takes = f"For each job's score it takes {plan.intakes()[0].takes()}."
    if reason := why_no_lines(plan):
        return f"{takes} It has no table of priorities for SQL, as {reason}."
    return f"{takes} Its table of priorities for SQL is {priorities_beside(path)}"
