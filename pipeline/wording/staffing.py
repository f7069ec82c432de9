"""A head count in plain words and tables, for the terminal and the report."""

import numpy as np

from evaluate.staffing.results import Check, HeadCount
from pipeline.wording import team as team_wording
from pipeline.wording.plan import plan_in_words
from pipeline.wording.service_tables import Table, tightest
from queueing.system import System
from queueing.system.shifts import DAYS, HOURS_A_DAY, HOURS_A_WEEK
from queueing.system.times import time_in_words

ROTA_TITLE = "Reviewers on duty in each hour under the plan, and in brackets under fcfs"
CHECKS_TITLE = "Each staffing and the next smaller, by the target that has least room"
_CLOSE, _LUCKY = "too close to call", "met on these rows"
_BY_HOUR = (
    " Targets are met over all hours together. The rota follows the work, or is flat if that does "
    "about as well. Another may have a lower peak, or a few hours fewer."
)


def head_count(found: HeadCount, system: System) -> list[str]:
    plan, plain = _in_words(found.reviewers, system), _in_words(found.fcfs_reviewers, system)
    if found.plan.policy == "fcfs":
        sentences = [
            f"The targets need {plain}, first come, first served. No order was found that needs fewer."
        ]
    else:
        sentences = [
            f"The targets need {plan} under the plan, and {plain} first come, first served.",
            f"The plan is {plan_in_words(found.plan, system)}",
        ]
    chosen = found.checks[0]
    sentences.append(f"That team {team_wording.targets(system, chosen.within_target, None)}.")
    if _may_miss(chosen, system):
        sentences.append(
            "That is within the noise of the labelled rows, so the plan may need more reviewers. More labels "
            "would tell."
        )
    sentences += _unprotected(chosen, system)
    for check in found.checks:
        if isinstance(check.reviewers, int) and _tightest(check, system)[-1] == _CLOSE:
            sentences.append(
                f"Under {check.policy}, {check.reviewers:,} may do as well. Raise select.paths to tell."
            )
    if found.shared_fcfs_reviewers:
        sentences.append(
            f"With one shared queue (sharing: shared), first come, first served would need "
            f"{_in_words(found.shared_fcfs_reviewers, system)}."
        )
    return [*sentences, *_today(found, system), _assumptions(found, system)]


def _in_words(reviewers: int | list[int], system: System) -> str:
    if isinstance(reviewers, list):
        return f"{sum(reviewers):,} reviewer-hours a {_period(reviewers)} ({max(reviewers):,} at the peak)"
    words = f"{reviewers:,} reviewer{'s' * (reviewers != 1)}"
    if system.shifts:
        words += f" on duty day and night ({reviewers * HOURS_A_WEEK:,} reviewer-hours a week)"
    return words


def _period(reviewers: list[int]) -> str:
    return "day" if len(reviewers) == HOURS_A_DAY else "week"


def _unprotected(chosen: Check, system: System) -> list[str]:
    """The fewest reviewers may meet the targets at the expense of all else."""
    sentences = []
    if chosen.overall and chosen.overall.abandoned:
        sentences.append(f"Of all jobs, {chosen.overall.abandoned:.1%} leave unserved.")
    parts = []
    for k in np.lexsort((chosen.mean_time_to_decision, chosen.abandoned))[::-1]:
        if not system.classes[k].target:
            time = chosen.mean_time_to_decision[k]
            served = (
                "are not served"
                if np.isnan(time)
                else f"take {time_in_words(time, system.time_unit)} on average"
            )
            leaving = f", and {chosen.abandoned[k]:.1%} leave" if chosen.abandoned[k] else ""
            parts.append(f"{system.names[k]} jobs {served}{leaving}")
    if parts:
        sentences.append(
            f"Nothing protects a class without a target: {team_wording.first_few(parts)}. If that is too "
            "poor, give it one."
        )
    return sentences


def _today(found: HeadCount, system: System) -> list[str]:
    on_duty = system.on_duty * system.one_of
    if isinstance(found.reviewers, list) and (system.shifts or on_duty > 1):
        hours = round(on_duty * len(found.reviewers), 1)
        return [f"The queue file has {hours:,g} reviewer-hours a {_period(found.reviewers)}."]
    if system.shifts:
        return [f"The queue file has {on_duty * HOURS_A_WEEK:,g} reviewer-hours a week."]
    return [f"The queue file has {on_duty:,g} on duty."] if on_duty > 1 else []


def _assumptions(found: HeadCount, system: System) -> str:
    queue = "one shared queue" if found.sharing == "shared" else "jobs dealt at random"
    span = "up to the horizon" if system.arrival_shift or system.service_shift else "in the long run"
    data = "test data" if found.is_held_out else "the data that chose the plan"
    hours = _BY_HOUR if isinstance(found.reviewers, list) else ""
    costs = " The plan seeks room for the targets, whatever it costs." if system.has_costs else ""
    return (
        f"This assumes {queue} {span}, and {team_wording.arrivals(system)}. Jobs follow {data}.{hours}"
        f"{costs} Counts are of reviewers at work, so add cover for breaks and leave."
    )


def rota_table(found: HeadCount) -> Table:
    """A row for each hour, and a column for each day."""
    plan, plain = (np.reshape(each, (-1, HOURS_A_DAY)) for each in (found.reviewers, found.fcfs_reviewers))
    rows: list[tuple[object, ...]] = []
    for hour in range(HOURS_A_DAY):
        cells = (f"{own} ({other})" for own, other in zip(plan[:, hour], plain[:, hour], strict=True))
        rows.append((f"{hour:02}:00", *cells))
    days = [day[:3] for day in DAYS] if len(plan) > 1 else ["every day"]
    return ("from", *days), rows


def checks_table(found: HeadCount, system: System) -> Table:
    size = f"hours a {_period(found.reviewers)}" if isinstance(found.reviewers, list) else "reviewers"
    rows: list[tuple[object, ...]] = [
        (check.policy, int(np.sum(check.reviewers)), check.load, *_tightest(check, system))
        for check in found.checks
    ]
    return ("policy", size, "load", "class", "within target", "asked", "verdict"), rows


def _margins(check: Check) -> np.ndarray:
    """By class, over the simulation and the rows."""
    return np.hypot(2 * np.array(check.within_target_stderr), check.row_margin or 0)


def _may_miss(check: Check, system: System) -> bool:
    lowest = check.within_target - _margins(check)
    return any(own.target and lowest[k] < own.target.share for k, own in enumerate(system.classes))


def _tightest(check: Check, system: System) -> tuple[str, str, str, str]:
    k = tightest(system, check.within_target)
    reached, margin, target = check.within_target[k], _margins(check)[k], system.classes[k].target
    assert target
    if check.meets_targets:
        verdict = _LUCKY if _may_miss(check, system) else "met"
    elif reached + 2 * check.within_target_stderr[k] < target.share:
        verdict = "missed" if reached + margin < target.share else "missed on these rows"
    else:
        verdict = _CLOSE if check.is_settled else "a queue keeps growing"
    return system.names[k], f"{reached:.2%} ±{margin:.2%}", f"{100 * target.share:g}%", verdict
