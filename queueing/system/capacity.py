"""Whether a team keeps up with its jobs, and how long it takes to forget an empty start."""

import math

import numpy as np

from queueing.errors import InputError
from queueing.system.definition import System
from queueing.system.shifts import HOURS_A_DAY, HOURS_A_WEEK
from queueing.system.times import one_hour

_STEPS_AN_HOUR = 12
# A backlog is taken to last for as long as it would with this share of the reviewers.
_SAFE_SHARE = 0.85
# Relaxation times that are let pass. What is left of the empty start is then under 0.1% of the mean wait.
_RELAXATIONS = 10
# A load this near to 1 is 1, whatever rounding made of it.
_ROUNDING = 1e-9


def staying_work(system: System) -> float:
    """The reviewers that are kept busy by jobs which never leave."""
    return float((system.arrival_rates / system.service_rates)[system.leaving_rates == 0].sum())


def fewest_to_keep_up(system: System) -> int:
    return math.floor(staying_work(system) * (1 + _ROUNDING)) + 1


def keeps_up(system: System) -> bool:
    return staying_work(system) * (1 + _ROUNDING) < system.on_duty


def require_keeping_up(system: System) -> None:
    if keeps_up(system):
        return
    work, needed = staying_work(system), fewest_to_keep_up(system)
    if system.shifts:
        raise InputError(
            f"The team cannot keep up: its jobs bring {work * HOURS_A_WEEK:,.1f} hours of work a week, and "
            f"its shifts have {system.on_duty * HOURS_A_WEEK:,.1f}. It needs more hours than the work, "
            f"such as {needed:,} reviewers round the clock. Arrival rates are means over all hours, nights "
            "included."
        )
    raise InputError(
        f"The team cannot keep up: its jobs would keep {work:,.2f} reviewers busy, and it has "
        f"{system.reviewers:,}. It needs at least {needed:,} reviewers."
    )


def period(system: System) -> float | None:
    """The time after which shifts and arrivals repeat, or None if they never vary."""
    if not (system.shifts or system.arrival_profile):
        return None
    is_weekly = len(system.arrival_profile) == HOURS_A_WEEK or any(shift.days for shift in system.shifts)
    return (HOURS_A_WEEK if is_weekly else HOURS_A_DAY) * one_hour(system.time_unit)


def settling_time(system: System) -> float:
    """After this time, a team that started empty is as it would be in the long run."""
    slowest = max((1 + c.service.variance) / 2 / c.service_rate for c in system.classes)
    # The workload is near a reflected Brownian motion, which relaxes in variance/drift².
    variance = system.workload_variance * (system.reviewers if system.sharing == "dealt" else 1)
    spare = system.on_duty - system.work_rate
    relaxation = variance / spare**2 if spare > 0 else math.inf
    if patience := max(job_class.patience or 0 for job_class in system.classes):
        relaxation = min(relaxation, patience + variance / (system.on_duty - staying_work(system)) ** 2)
    return _RELAXATIONS * (slowest + relaxation) + _longest_backlog(system)


def _longest_backlog(system: System) -> float:
    """How long the work of busy or unstaffed hours takes to clear, if it all flowed evenly."""
    if (length := period(system)) is None:
        return 0.0
    hours = (np.arange(HOURS_A_WEEK * _STEPS_AN_HOUR) + 0.5) / _STEPS_AN_HOUR
    profile = np.array(system.arrival_profile or [1.0])
    work = system.work_rate * profile[hours.astype(int) % len(profile)] / profile.mean()
    on_duty = np.full(len(hours), 0.0 if system.shifts else system.reviewers)
    for shift in system.shifts:
        for start, end in shift.spells:
            on_duty += shift.reviewers * ((hours - start) % HOURS_A_WEEK < end - start)
    net = np.tile(work - _SAFE_SHARE * on_duty, 2).cumsum()
    is_clear = net <= np.minimum.accumulate(np.minimum(net, 0))
    longest = np.diff(np.flatnonzero([True, *is_clear, True])).max() - 1
    return min(length, float(longest) / _STEPS_AN_HOUR * one_hour(system.time_unit))
