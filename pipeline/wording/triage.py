"""A triage plan in plain words."""

import math

from evaluate.triage import TriagePlan
from queueing.scheduler.ranges import write_edges
from queueing.system.times import time_in_words
from queueing.triage import Staffing

_SCALE_NOTES = {
    "percent": " These levels are in per cent, and those of the settings and result.json are probabilities.",
    "logit": " These levels are logits, and those of the settings and result.json are probabilities.",
}


def written_levels(plan: TriagePlan) -> dict[float | None, str]:
    """Write the plan's levels and its baseline's on the scores' own scale. A missing level has no entry."""
    levels = plan.filter_level, plan.toxic_level, plan.removal_level, *(p.filter_level for p in plan.baseline)
    return dict(write_edges((level for level in levels if level is not None), plan.scale).items())


def triage_plan(plan: TriagePlan) -> list[str]:
    levels = written_levels(plan)
    removal = "" if plan.removal_level is None else f", and remove from {levels[plan.removal_level]} up"
    sentences = [
        f"Pass scores under {levels[plan.filter_level]} unreviewed, flag from {levels[plan.toxic_level]} up"
        f"{removal}.{_SCALE_NOTES.get(plan.scale, '')} At a load of exactly 1 that takes "
        f"{plan.reviewers:,.2f} reviewers.{_harmful_unreviewed(plan)}"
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


def _harmful_unreviewed(plan: TriagePlan) -> str:
    if not (count := plan.harmful_unreviewed):
        return ""
    written = write_edges([count.share], "percent", digits=3)[count.share]  # so that 1 in 5,000 is not 0.0%
    low, high = (write_edges([end], "percent", digits=3)[end] for end in count.interval)
    split, caveat = (
        ("test", "") if count.is_held_out else ("validation", " No rows were held out to check that.")
    )
    return (
        f" The filter passes {written}% of {plan.classes[0]} jobs unreviewed: {count.passed:,} of "
        f"{count.rows:,} in the {split} rows (95% interval {low}% to {high}%).{caveat}"
    )


def _waits(staffing: Staffing, plan: TriagePlan) -> str:
    named = zip(staffing.mean_wait, (plan.classes[0], "other"), strict=True)
    waits = [(time_in_words(wait, plan.time_unit), name) for wait, name in named if not math.isnan(wait)]
    return " and ".join(f"{wait} for {name} jobs" for wait, name in waits)
