"""A triage plan in plain words."""

import math

from evaluate.triage.results import TriagePlan
from queueing.system.times import time_in_words
from queueing.triage.staffing import Staffing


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
