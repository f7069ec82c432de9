"""Cut a log into whole days, for `demand: log_days`."""

from typing import Any

import numpy as np

from evaluate.review_log.closing import closed_intervals
from evaluate.review_log.duty import attendance, with_open_jobs
from evaluate.review_log.jobs import ABANDONED, DAY, Log
from evaluate.review_log.patience import draw_patience
from queueing.simulator.service import target_times
from queueing.system import System
from queueing.system.days import RecordedDays, RecordedDuty
from queueing.system.description import has_staffing
from queueing.system.shifts import DAYS
from queueing.system.times import UNITS, one_hour, time_in_words

# With two weeks, each weekday has a day to choose on and a day to check on.
MIN_DAYS = 2 * len(DAYS)
# The first or last day is partial if its weekday usually has more than this many jobs, and this share of its
# jobs, in the time that the log lacks. Five Poisson arrivals fail to come under 1% of the time.
_MISSING_JOBS, _MISSING_SHARE = 5, 0.05
# A job that abandoned does so this many seconds early, so that it loses a tie as it did in the log.
_TIE_SECONDS = 1e-3
# Jobs that arrived together are this many seconds apart, or FCFS would serve them queue by queue.
_TIE_STEP = 1e-6
# If more of the jobs start on a later day, a day's reviewers do not belong with its arrivals. A convention.
_MAX_CARRIED_OVER = 0.05
# Conventions: note rounding to at least this many seconds, if it is this share of a review or a target, and
# this share of the jobs tie.
_MIN_ROUNDING, _NOTICED = 10, 0.1


def whole_days(log: Log) -> np.ndarray:
    """Return the numbers of the days that the log covers in whole, or none if it is under two weeks long.

    Two working weeks are enough, although they lack the last weekend.
    """
    days = np.arange(log.day[0], log.day[-1] + 1)
    weekday, time_of_day = log.day % len(DAYS), log.clock % DAY
    if len(days) < MIN_DAYS and np.bincount(days % len(DAYS))[weekday].min() < 2:
        return days[:0]
    is_whole = np.ones(len(days), bool)
    for end, is_beyond in ((0, time_of_day < time_of_day[0]), (-1, time_of_day > time_of_day[-1])):
        is_like_end = (weekday == weekday[end]) & (log.day != log.day[end])
        like_days, missing = len(np.unique(log.day[is_like_end])), np.sum(is_beyond & is_like_end)
        is_whole[end] = missing <= max(_MISSING_JOBS * like_days, _MISSING_SHARE * is_like_end.sum())
    return days[is_whole] if len(np.unique(days[is_whole] % len(DAYS))) == len(DAYS) else days[:0]


def recorded_days(log: Log, system: System, typed: dict[str, Any]) -> RecordedDays:
    """Return the log's whole days. What the queue file says of a class overrides what its jobs did."""
    assert system.time_unit
    unit = UNITS[system.time_unit]

    def is_typed(key: str) -> np.ndarray:
        return np.array([key in entry for entry in typed["classes"]])

    mean_handling = [
        times.mean() if times.any() else np.nan for times in map(log.handling_of, range(len(system)))
    ]
    relative_work = log.handling / np.where(is_typed("service"), np.nan, mean_handling)[log.true_class]
    # These are the replay's draws of patience, from the Kaplan–Meier estimate.
    patience = draw_patience(log, system, is_typed("patience").tolist(), unit, np.random.default_rng(0))
    patience -= _TIE_SECONDS * (log.outcome == ABANDONED)
    patience[is_typed("patience")[log.true_class] | np.isnan(log.waited)] = np.nan

    numbers = whole_days(log)
    numbers = numbers[np.argsort(numbers % len(DAYS), kind="stable")]
    clock = np.maximum.accumulate(log.clock)  # shifts follow the wall clock
    place_in_tie = np.arange(len(log)) - clock.searchsorted(clock)
    time_of_day = np.minimum(clock % DAY + _TIE_STEP * place_in_tie, DAY - _TIE_STEP) / unit
    jobs = np.flatnonzero(np.isin(log.day, numbers))
    jobs = jobs[np.argsort(log.day[jobs] % len(DAYS), kind="stable")]
    counts, weekday = np.bincount(log.day)[numbers], numbers % len(DAYS)
    job_weights = 1 / np.bincount(weekday)[weekday].repeat(counts)
    rates = np.bincount(log.true_class[jobs], job_weights, len(system)) * unit / (len(DAYS) * DAY)
    return RecordedDays(
        weekday=weekday,
        number=numbers,
        starts=np.append(0, counts.cumsum()),
        time_of_day=time_of_day[jobs],
        true_class=log.true_class[jobs].astype(np.uint16),
        relative_work=relative_work[jobs],
        patience=np.maximum(patience[jobs], 0) / unit,
        arrival_rates=np.where(is_typed("arrival_rate"), rates, system.arrival_rates),
        hour=one_hour(system.time_unit),
        duty=None if has_staffing(typed) else _recorded_duty(log, system, unit),
    )


def rounding_notes(log: Log, system: System) -> list[str]:
    """Warn if arrival times look rounded, so that jobs which came one by one seem to come in batches."""
    assert system.days and system.time_unit
    step = int(np.gcd.reduce((log.clock % DAY).round().astype(int)))
    shortest = min(target_times(system).min(), 1 / system.service_rates.max()) * UNITS[system.time_unit]
    if step < max(_MIN_ROUNDING, _NOTICED * shortest) or np.mean(np.diff(log.arrival) == 0) < _NOTICED:
        return []
    return [
        f"All arrivals fall on multiples of {time_in_words(step, 'second')}, and are simulated as batches. "
        "If the times are only rounded, that overstates the waits and the head count. Then export exact "
        f"times, or set demand: typical_week and daily_variation: {system.days.variation:.2f} in a queue "
        "file."
    ]


def _recorded_duty(log: Log, system: System, unit: float) -> RecordedDuty | None:
    """Return each day's head count as a replay has it, with wrap-up as time off duty."""
    is_carried_over = log.clock % DAY + log.waited >= DAY
    if not log.has_reviewers or system.sharing != "shared" or is_carried_over.mean() > _MAX_CARRIED_OVER:
        return None
    present = attendance(log, closed_intervals(log))
    reviews = present.reviews._replace(end=present.reviews.end - present.wrap_up[log.is_timed])
    duty = present._replace(reviews=reviews).duty(with_open_jobs(log, present.queued, 1))
    clock = np.maximum.accumulate(duty.time + np.interp(duty.time, log.arrival, log.clock - log.arrival))
    midnights = np.arange(log.day[-1] + 2) * DAY
    times = np.union1d(clock, midnights)
    reviewers = np.append(1, duty.reviewers)[clock.searchsorted(times, "right")]
    staffing = system.reviewers, tuple(system.shifts)
    return RecordedDuty(staffing, times.searchsorted(midnights), times % DAY / unit, reviewers)
