"""A plan's rule in plain words, and what its scheduler takes."""

from collections.abc import Sequence
from pathlib import Path

from evaluate.scores import ONLY_MODEL
from evaluate.selection import Recommendation
from evaluate.staffing.results import StaffedPlan
from pipeline.exports import priorities_beside
from queueing.policies import policy_named
from queueing.scheduler.plan import Plan
from queueing.scheduler.priorities import why_no_lines
from queueing.scheduler.ranges import write_threshold
from queueing.system import System


def plan_in_words(
    plan: Recommendation | StaffedPlan,
    system: System,
    lead: str = "Recommended",
    *,
    knows_classes: bool = False,
    but: Sequence[str] = (),
) -> list[str]:
    """Describe the plan, first by the names that results and settings use.

    One that `knows_classes` on arrival has no model. What `but` says against it stands in the headline.
    """
    policy, against = policy_named(plan.policy), "".join(f" {sentence}" for sentence in but)
    if policy.is_arrival_order:
        return [
            f"{lead}: {policy.label} ({policy.name}), as no order beat it by more than the noise when the "
            f"plan was chosen.{against} Any plain queue will do, as will our scheduler."
        ]
    serving = plan.description or policy.in_words(plan.settings, system)  # stored results may lack it
    name = plan.policy if plan.candidate == ONLY_MODEL else f"{plan.candidate} with {plan.policy}"
    sorting = "Keep a queue for each class" if knows_classes else _sorting(plan, system)
    return [f"{lead}: {name}.{against} {sorting}.", f"{serving}."]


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
