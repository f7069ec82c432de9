"""Whether a team's queue is stable, and how long a warm-up its simulation needs."""

import math
from dataclasses import replace

import numpy as np

from queueing.errors import InputError
from queueing.system.definition import System
from queueing.system.shifts import HOURS_A_DAY, HOURS_A_WEEK
from queueing.system.times import one_hour

# The time step of the fluid model of a week: five minutes.
_STEPS_AN_HOUR = 12
# The fluid model gets this share of the capacity. A convention, as randomness prolongs a real backlog.
_FLUID_CAPACITY_SHARE = 0.85
# The warm-up in relaxation times. The bias of the empty start is then under 0.1% of the mean wait.
_RELAXATIONS = 10
# Days that vary add at most this many to the warm-up. A convention: no team keeps its size for much longer.
_MAX_EXTRA_DAYS = 90
# A load this close to 1 counts as 1, whatever rounding made of it.
_ROUNDING = 1e-9


def non_abandoning_load(system: System) -> float:
    """Return the offered load, in reviewers, of the classes whose jobs never abandon."""
    return float((system.arrival_rates / system.service_rates)[system.abandonment_rates == 0].sum())


def min_stable_reviewers(system: System) -> int:
    """Return the fewest reviewers for a stable queue: the next whole number above `non_abandoning_load`."""
    return math.floor(non_abandoning_load(system) * (1 + _ROUNDING)) + 1


def is_queue_stable(system: System) -> bool:
    """Return whether the queue is stable: the team can serve all jobs that never abandon."""
    return non_abandoning_load(system) * (1 + _ROUNDING) < system.on_duty


def require_stable_queue(system: System) -> None:
    """Raise an `InputError` that says how many reviewers are needed, unless the queue is stable."""
    if is_queue_stable(system):
        return
    work, needed = non_abandoning_load(system), min_stable_reviewers(system)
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
    """Return the time after which shifts and arrival rates repeat, or None if they never vary."""
    if system.days:
        weeks = int(system.days.weeks.max()) if system.balances_days else 1  # so that every day fits
        return weeks * HOURS_A_WEEK * one_hour(system.time_unit)
    if not (system.shifts or system.arrival_profile or system.daily_variation):
        return None
    is_weekly = len(system.arrival_profile) == HOURS_A_WEEK or any(shift.days for shift in system.shifts)
    return (HOURS_A_WEEK if is_weekly else HOURS_A_DAY) * one_hour(system.time_unit)


def warm_up_time(system: System) -> float:
    """Return the warm-up time, after which a queue that started empty is in its steady state."""
    backlog = _longest_backlog(system)
    warm_up = _relaxed_time(system, 0.0) + backlog
    if not system.has_varying_days:
        return warm_up
    day = HOURS_A_DAY * one_hour(system.time_unit)
    variation = system.days.variation if system.days else system.daily_variation
    with_days = _relaxed_time(system, (variation * system.work_rate) ** 2 * day) + backlog
    return day * math.ceil(min(with_days / day, warm_up / day + _MAX_EXTRA_DAYS))  # whole days are measured


def _relaxed_time(system: System, daily_variance: float) -> float:
    residual_service = max((1 + c.service.variance) / 2 / c.service_rate for c in system.classes)
    # The workload is close to a reflected Brownian motion, whose relaxation time is variance/drift².
    variance = (
        system.workload_variance * (system.reviewers if system.sharing == "dealt" else 1) + daily_variance
    )
    slack = system.on_duty - system.work_rate
    relaxation = variance / slack**2 if slack > 0 else math.inf
    # Abandonment clears a backlog within about the patience, whatever the load.
    if patience := max(job_class.patience or 0 for job_class in system.classes):
        relaxation = min(
            relaxation, patience + variance / (system.on_duty - non_abandoning_load(system)) ** 2
        )
    return _RELAXATIONS * (residual_service + relaxation)


def _longest_backlog(system: System) -> float:
    """Return the longest backlog that peak or unstaffed hours cause in a fluid model, up to a `period`."""
    if (cycle := period(replace(system, days=None))) is None:
        return 0.0
    hours = (np.arange(HOURS_A_WEEK * _STEPS_AN_HOUR) + 0.5) / _STEPS_AN_HOUR
    profile = np.array(system.arrival_profile or [1.0])
    offered_load = system.work_rate * profile[hours.astype(int) % len(profile)] / profile.mean()
    on_duty = np.full(len(hours), 0.0 if system.shifts else system.reviewers)
    for shift in system.shifts:
        for start, end in shift.intervals:
            on_duty += shift.reviewers * ((hours - start) % HOURS_A_WEEK < end - start)
    # Two weeks, so that a backlog can run on past Sunday. The queue is empty at each new low of `net_input`.
    net_input = np.tile(offered_load - _FLUID_CAPACITY_SHARE * on_duty, 2).cumsum()
    is_empty = net_input <= np.minimum.accumulate(np.minimum(net_input, 0))
    longest_steps = np.diff(np.flatnonzero([True, *is_empty, True])).max() - 1  # between two empty steps
    return min(cycle, float(longest_steps) / _STEPS_AN_HOUR * one_hour(system.time_unit))
