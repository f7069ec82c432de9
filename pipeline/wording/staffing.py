"""A head count in plain words and tables, for the terminal and the report."""

from collections.abc import Iterable

import numpy as np

from evaluate.comparison.targets import verdicts
from evaluate.staffing import Check, HeadCount
from pipeline.console import Table
from pipeline.wording import team as team_wording
from pipeline.wording.names import joined
from pipeline.wording.team import tightest
from queueing.policies import FCFS, policy_named
from queueing.system import System
from queueing.system.shifts import DAYS, HOURS_A_DAY, HOURS_A_WEEK
from queueing.system.times import time_in_words

COVER = "Counts are of reviewers at work, so add cover for breaks and leave."
ROTA_TITLE = "Reviewers on duty by hour, under the plan and first come, first served (fcfs)"
CHECKS_TITLE = "Each staffing and the next smaller, by the target that has least slack"
_CLOSE = "not shown: too close to call"
_BY_HOUR = (
    "Targets are met over all hours together. The rota follows the work, or is flat if that does "
    "about as well. Another may have a lower peak, or a few hours fewer."
)


def head_count(found: HeadCount, system: System) -> list[str]:
    chosen, sentences = found.checks[0], [" ".join([_counts(found, system), *_today(found, system)])]
    if _may_miss(chosen, system):
        sentences.append(
            "A target is met only within the noise of the labelled rows, so the plan may need more "
            "reviewers, as may any other order that uses the scores."
        )
    sentences += _unprotected(chosen, system)
    for check in found.checks:
        if isinstance(check.reviewers, int) and _tightest(check, system)[-1] == _CLOSE:
            sentences.append(
                f"Under {_order(check)}, {check.reviewers:,} may do as well. Raise select.paths to tell."
            )
    if found.shared_fcfs_reviewers:
        sentences.append(
            f"With one shared queue (sharing: shared), first come, first served would need "
            f"{_in_words(found.shared_fcfs_reviewers, system)}."
        )
    return sentences


def _counts(counted: HeadCount, system: System) -> str:
    plan = _in_words(counted.reviewers, system)
    fewest = min(counted.rival_reviewers.items(), key=lambda rival: np.sum(rival[1]), default=None)
    if policy_named(counted.plan.policy).is_arrival_order:
        others = "No plan was found that needs fewer."
        if fewest and np.sum(fewest[1]) < np.sum(counted.reviewers):
            others = (
                f"But {policy_named(fewest[0]).label} needs only {np.sum(fewest[1]):,} on these rows, which "
                "may be their luck. Check that team with stage=select, whose intervals allow for it."
            )
        return f"The targets need {plan}, first come, first served. {others}"
    needs = [f"First come, first served needs {np.sum(counted.fcfs_reviewers):,}"]
    for name, reviewers in counted.rival_reviewers.items():
        qualifier = ", on today's model," * (name == counted.plan.policy and reviewers != counted.reviewers)
        needs.append(f"{policy_named(name).label}{qualifier} {np.sum(reviewers):,}")
    load = counted.checks[0].load
    return f"The targets need {plan} under a plan made for them, at load {load:.2f}. {joined(needs)}."


def service(counted: HeadCount, system: System) -> str:
    check = counted.checks[0]
    verdict = team_wording.targets(system, check.within_target, _intervals(check, with_rows=False))
    return f"{'On these rows, the' if _may_miss(check, system) else 'The'} smallest team {verdict}."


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


def assumptions(found: HeadCount, system: System) -> list[str]:
    queue = "one shared queue" if found.sharing == "shared" else "jobs dealt at random"
    span = "up to the horizon" if system.arrival_shift or system.service_shift else "in the long run"
    data = "test data" if found.is_held_out else "the data that chose the plan"
    costs = " The plan seeks slack for the targets, whatever it costs." if system.has_costs else ""
    return [
        f"{queue.capitalize()} {span}, and {team_wording.arrivals(system)}. No review is interrupted.",
        f"Jobs follow {data}.{costs} {COVER}",
        *([_BY_HOUR] if isinstance(found.reviewers, list) else []),
    ]


def rota_table(counted: HeadCount) -> Table:
    """A row for each order and day. The hours share one cell, as 24 columns would not fit."""
    width = len(str(max(np.max(counted.fcfs_reviewers), np.max(counted.reviewers), HOURS_A_DAY)))

    def spaced(counts: Iterable[int]) -> str:
        return " ".join(f"{count:{width}}" for count in counts)

    rows: list[tuple[object, ...]] = []
    for order, counts in {"plan": counted.reviewers, FCFS.name: counted.fcfs_reviewers}.items():
        days = [spaced(hours) for hours in np.reshape(counts, (-1, HOURS_A_DAY))]
        if len(days) == 1:
            rows.append((order, days[0]))
        else:
            rows += [(order, ""), *((f" {day[:3]}", hours) for day, hours in zip(DAYS, days, strict=True))]
    return ("hour", spaced(range(HOURS_A_DAY))), rows


def checks_table(found: HeadCount, system: System) -> Table:
    size = f"hours a {_period(found.reviewers)}" if isinstance(found.reviewers, list) else "reviewers"
    rows: list[tuple[object, ...]] = [
        (_order(check), int(np.sum(check.reviewers)), check.load, *_tightest(check, system))
        for check in found.checks
    ]
    return ("order", size, "load", "class", "within target", "asked", "verdict"), rows


def _order(check: Check) -> str:
    return FCFS.label if policy_named(check.policy).is_arrival_order else "the plan"


def _intervals(check: Check, with_rows: bool) -> list[tuple[float, float]]:
    """Return each class's interval over the simulation, and perhaps over the rows too."""
    reached = np.c_[check.within_target]
    sides = abs(np.array(team_wording.target_intervals(check), float) - reached)
    sides = np.hypot(sides, np.c_[check.row_margin] if with_rows and check.row_margin else 0)
    return [(low, high) for low, high in reached + sides * [-1, 1]]


def _may_miss(check: Check, system: System) -> bool:
    return set(verdicts(system, check.within_target, _intervals(check, with_rows=True)).values()) != {"met"}


def _tightest(check: Check, system: System) -> tuple[str, str, str, str]:
    k, with_rows = tightest(system, check.within_target), _intervals(check, with_rows=True)
    reached, target = check.within_target[k], system.classes[k].target
    assert target
    if check.meets_targets:
        verdict = "met on these rows" if _may_miss(check, system) else "met"
    elif "missed" in verdicts(system, check.within_target, _intervals(check, with_rows=False)).values():
        is_sure = "missed" in verdicts(system, check.within_target, with_rows).values()
        verdict = "missed" if is_sure else "missed on these rows"
    else:
        verdict = _CLOSE if check.is_settled else "a queue keeps growing"
    margin = max(abs(end - reached) for end in with_rows[k])
    return system.names[k], f"{reached:.2%} ±{margin:.2%}", f"{100 * target.share:g}%", verdict
