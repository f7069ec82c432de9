"""Sentences that several topics share: what is assumed of a team, and whether it meets its targets."""

from collections.abc import Sequence

import numpy as np

from evaluate.comparison.inference import Interval
from evaluate.comparison.targets import miss_ratios, required_shares, verdicts
from evaluate.selection import Saving
from evaluate.selection.sensitivity import dealt_reviewers
from evaluate.staffing import StaffingCheck
from pipeline.console import is_missing
from pipeline.report.content import KeyFigure
from pipeline.report.findings import DaysUsed
from pipeline.report.formatting import MISSING, duration, first_few
from queueing.simulator.service import LightJobs
from queueing.system import System, Target
from queueing.theory.limit import is_beyond_theory

UNSETTLED_WARNING = "Some queue was still growing when the simulation ended, so its waits are understated."
DERIVED_COSTS_NOTE = (
    "The costs are weights derived from the targets, and cannot be compared between runs or stages."
)
# The loads near 1 at which heavy-traffic regret is taken as a guide. The band is a convention.
_HEAVY_TRAFFIC = (0.8, 1.2)
_AFTER_THE_HORIZON = {
    "horizon": "",
    "drain": ", after which every job is served",
    "sojourn": ", after which its jobs are served while arrivals go on",
}


def system_assumptions(system: System, accounting: str, days: DaysUsed | None) -> str:
    """Describe the team, its arrivals and load, and the span that its costs cover."""
    whose = "one reviewer's" if system.one_of > 1 else "the whole queue's"
    if system.is_long_run:
        span = f"per {system.time_unit or 'time unit'} in the long run"
    else:
        span = horizon_in_words(system) + _AFTER_THE_HORIZON[accounting]
    unit = "" if system.time_unit else " Times are in the unit of the queue's rates."
    held_out = ""
    if days:
        reviewers = (
            "Each day has its own reviewers"
            if days.has_reviewers
            else "Each half is scaled to the whole log's volume"
        )
        held_out = (
            f" The earlier days chose the plan, and the later {days.later:,} give the figures. {reviewers}."
        )
    return (
        f"{_team_in_words(system).capitalize()}, load {system.load:.2f}, and "
        f"{arrivals_in_words(system, days)}.{held_out} No review is interrupted. Costs are {whose}, "
        f"{span}.{unit}"
    )


def _team_in_words(system: System) -> str:
    if system.shifts:
        return f"one queue shared by reviewers on shifts, {round(system.on_duty, 2):,g} on duty on average"
    if (reviewers := dealt_reviewers(system)) > 1:
        return f"{reviewers:,g} reviewers who are dealt jobs at random"
    return f"{system.reviewers:,} reviewers who share one queue" if system.reviewers > 1 else "one reviewer"


def arrivals_in_words(system: System, days: DaysUsed | None) -> str:
    """Describe how jobs arrive, what that leaves out, and whether they may abandon."""
    if days:
        words = f"jobs from the log's {days.count:,} whole days, resampled"
    elif system.arrival_shift:
        words = "arrival rates that swing"
    else:
        words = "arrivals that follow the hourly profile" if system.arrival_profile else "steady arrivals"
    if system.daily_variation:
        words += f", with a volume that varies by {system.daily_variation:.0%} from day to day"
    elif system.is_long_run and not days:
        words += (
            ". This typical week leaves out busy days, slow days and bursts, so real waits are usually longer"
        )
    if not system.abandonment_rates.any():
        return words
    return f"{words}. Waiting jobs may abandon{', and then count as late' * system.has_targets}"


def horizon_in_words(system: System) -> str:
    """Describe the span of a simulation that is not of the long run."""
    return f"from an empty start to a horizon of {duration(system.horizon, system)}"


def load_warning(system: System) -> list[str]:
    """Warn if regret decides at a load far from 1. Simulation chooses a team's plan, at any load."""
    load, (lowest, highest) = system.load, _HEAVY_TRAFFIC
    if lowest <= load <= highest or (load < 1 and is_beyond_theory(system)) or system.is_long_run:
        return []
    warning = f"The load is {load:.3g}, far from 1, where regret is a weak guide. Trust the simulation."
    if load > 1 and not system.sharing:
        warning += " Rates are for one reviewer: if several share the work, set reviewers in the queue file."
    return [warning]


def target_intervals(result: Saving | StaffingCheck) -> list[Interval]:
    """Return the confidence interval of each class's service level.

    Results that older releases stored have only a half-width, or only the simulation's standard error.
    """
    if result.within_target_intervals:
        return result.within_target_intervals
    half_widths = getattr(result, "within_target_margin", None) or 2 * np.array(result.within_target_stderr)
    levels = zip(result.within_target or (), half_widths, strict=True)
    return [(level - half_width, level + half_width) for level, half_width in levels]


def tightest_first(system: System, service_levels: Sequence[float] | np.ndarray) -> list[int]:
    """Return the classes that have a target, from the one with least slack."""
    allowance_used = miss_ratios(system, service_levels)
    return sorted(required_shares(system), key=lambda k: -allowance_used[k])


def service_level(level: float, target: Target) -> str:
    """Write a service level, with more digits if the target is above 99% or it would round to the target."""
    if is_missing(level):
        return MISSING
    needs_digits = target.share > 0.99 or round(level, 3) == target.share
    return f"{level:.{3 if needs_digits else 1}%}"


def target_in_words(target: Target, system: System) -> str:
    """Write a target, such as "done within 30 min (95% asked)"."""
    verb = "started" if target.is_until_start else "done"
    return f"{verb} within {duration(target.within, system)} ({100 * target.share:g}% asked)"


def service_level_figure(system: System, k: int, level: float, detail: str = "") -> KeyFigure:
    """Make a key figure of the service level of class k, which has a target."""
    target = system.classes[k].target
    assert target
    label = f"of {system.names[k]} jobs are {target_in_words(target, system)}"
    return KeyFigure(service_level(level, target), label, detail)


def light_jobs_in_words(light: LightJobs, system: System) -> str:
    """Give the longest waits of the light jobs."""
    return (
        f"Of the light jobs, the {light.share:.0%} that weigh under {light.below:,.6g}, 1 in 100 waits over "
        f"{duration(light.queue_time_p99, system)}. The longest of their {light.jobs:,} waits is "
        f"{duration(light.longest, system)}."
    )


def load_figure(load: float) -> KeyFigure:
    """Make a key figure of a team's load."""
    return KeyFigure(f"{load:.2f}", "load", "At 1, reviewers are never idle")


def target_verdict(system: System, levels: Sequence[float], intervals: Sequence[Interval | None]) -> str:
    """Say whether these service levels meet the targets, such as "misses 1 of 2 targets"."""
    judged = verdicts(system, levels, intervals)
    missed = [k for k in judged if judged[k] == "missed"]
    not_shown = [k for k in judged if judged[k] == "not shown"]
    has_several = len(judged) > 1
    if not (missed or not_shown):
        return "meets every target" if has_several else "meets the target"
    parts = []
    if missed:
        parts.append(f"misses {len(missed)} of {len(judged)} targets" if has_several else "misses the target")
    if unseen := [system.names[k] for k in not_shown if is_missing(levels[k])]:
        parts.append(f"cannot be judged, as no job of {first_few(unseen)} was seen")
    if close := [system.names[k] for k in not_shown if not is_missing(levels[k])]:
        parts.append(f"is too close to call on the target of {first_few(close)}")
    return ", and ".join(parts)


def target_details(system: System, levels: Sequence[float], intervals: Sequence[Interval | None]) -> str:
    """Give the verdict with its figures: "meets the target: toxic, 97.2% done within 30 min (95% asked)"."""
    details = [
        f"{system.names[k]}, {service_level(levels[k], target)} {target_in_words(target, system)}"
        for k in tightest_first(system, levels)
        if (target := system.classes[k].target) and not is_missing(levels[k])
    ]
    verdict = target_verdict(system, levels, intervals)
    return f"{verdict}: {first_few(details)}" if details else verdict
