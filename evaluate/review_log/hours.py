"""Estimating a log's hourly patterns, the arrival profile and the staffing, for `learning.fill_in`."""

import numpy as np

from evaluate.review_log.closing import closed_intervals
from evaluate.review_log.duty import attendance, jobs_by_queue
from evaluate.review_log.intervals import TimeIntervals
from evaluate.review_log.jobs import Log
from queueing.system.shifts import HOURS_A_DAY, HOURS_A_WEEK

HOUR = 3600
_DAYS = HOURS_A_WEEK // HOURS_A_DAY
_ROUNDS = 30  # of iterative proportional fitting; a convention


def hours_of(log: Log) -> np.ndarray:
    """Return every hour from the first arrival's to the last one's, counted from Monday 00:00."""
    return np.arange(int(log.clock.min() // HOUR), int(log.clock.max() // HOUR) + 1)


def cycle_of(log: Log) -> int:
    """Return the longest period that the log covers, in hours: a week, a day, or else 1 for no pattern."""
    hours = hours_of(log)
    if len(hours) < HOURS_A_DAY or not log.has_times_of_day:
        return 1
    return HOURS_A_WEEK if hours[-1] // HOURS_A_DAY - hours[0] // HOURS_A_DAY >= _DAYS - 1 else HOURS_A_DAY


def arrival_profile(log: Log) -> list[float]:
    """Return relative arrival rates by hour, from the Poisson model that is best by Akaike's criterion.

    The models are: a steady rate, whose profile is empty; the same shape each day; one daily shape at a level
    for each weekday; and a rate for each hour of the week.
    """
    if (cycle := cycle_of(log)) == 1:
        return []
    # Both arrays are (day, hour): how often the log covers that hour, and its arrivals. `models` maps each
    # model's number of parameters to its rates.
    exposure = np.bincount(hours_of(log) % cycle, minlength=cycle).reshape(-1, HOURS_A_DAY)
    counts = np.bincount((log.clock // HOUR).astype(int) % cycle, minlength=cycle).reshape(exposure.shape)
    daily = counts.sum(axis=0) / exposure.sum(axis=0)
    models = {1: np.array(counts.sum() / exposure.sum()), HOURS_A_DAY: daily}
    if cycle == HOURS_A_WEEK:
        by_weekday = _level_times_shape(counts, exposure, daily)
        models[HOURS_A_DAY + _DAYS - 1] = by_weekday
        models[HOURS_A_WEEK] = np.where(exposure > 0, counts / np.maximum(exposure, 1), by_weekday)

    def fit(parameters: int) -> float:
        """Return the log-likelihood less the number of parameters, which is −AIC/2 up to a constant."""
        rates = np.broadcast_to(models[parameters], exposure.shape)
        return float(counts[counts > 0] @ np.log(rates[counts > 0]) - (rates * exposure).sum() - parameters)

    best = models[max(models, key=fit)]
    return (best / best.mean()).round(4).ravel().tolist() if best.ndim else []


def _level_times_shape(counts: np.ndarray, exposure: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Fit Poisson rates of the form weekday level × daily shape, by iterative proportional fitting."""
    for _ in range(_ROUNDS):
        level = counts.sum(axis=1) / np.maximum(exposure @ shape, 1e-12)
        shape = counts.sum(axis=0) / np.maximum(level @ exposure, 1e-12)
    return np.outer(level, shape)


def arrivals_a_second(log: Log, profile: list[float]) -> float:
    """Return the mean arrival rate over the profile's cycle, correcting for the hours the log covers."""
    shape = np.array(profile or [1.0])
    if np.ptp(shape) and log.has_times_of_day and (hours := shape[hours_of(log) % len(shape)].sum()):
        return float(len(log) / (hours / shape.mean() * HOUR))
    return (len(log) - 1) / log.span  # n arrivals span n − 1 gaps


def reviewers_by_hour(log: Log, is_dealt: bool) -> np.ndarray:
    """Return the mean number of reviewers busy or idle in each hour of `cycle_of`, leaving out wrap-up."""
    hours, cycle, closed = hours_of(log), cycle_of(log), closed_intervals(log)
    # Convert the hours' edges from local time to the axis of `log.arrival`, which has no daylight saving.
    edges = np.append(hours, hours[-1] + 1) * HOUR
    edges = edges + np.interp(edges, np.maximum.accumulate(log.clock), log.arrival - log.clock)
    edges = edges.clip(log.arrival[0], log.arrival[-1]) if cycle == 1 else edges
    worked = sum(_time_on_duty(log.only(jobs), closed, edges) for jobs in jobs_by_queue(log, is_dealt))
    seconds = np.bincount(hours % cycle, np.diff(edges), cycle)
    return np.maximum(np.bincount(hours % cycle, worked, cycle), 0) / np.maximum(seconds, 1)


def _time_on_duty(log: Log, closed: TimeIntervals, edges: np.ndarray) -> np.ndarray:
    """Return the reviewer-seconds on duty between consecutive `edges`, less wrap-up."""
    present = attendance(log, closed)
    duty = present.duty()
    if not len(duty.time):
        return np.zeros(len(edges) - 1)
    cumulative = np.append(0, (np.maximum(duty.reviewers[:-1], 0) * np.diff(duty.time)).cumsum())
    ended = np.searchsorted(edges, np.nan_to_num(log.start + log.handling), "right")
    return (
        np.diff(np.interp(edges, duty.time, cumulative))
        - np.bincount(ended, present.wrap_up, len(edges) + 1)[1:-1]
    )


def with_late_hours(counts: list[int], log: Log) -> list[int]:
    """Add one reviewer in the first closed hour, if most jobs left at closing start within that hour."""
    on_duty, hour = np.array(counts), (log.clock // HOUR).astype(int) % len(counts)
    is_open = (on_duty > 0) & (np.bincount(hour, minlength=len(counts)) > 0)
    is_closing = (on_duty == 0) & np.roll(is_open, 1)
    if not is_closing.any():
        return counts
    closings = np.flatnonzero(np.tile(is_closing, int(log.clock.max() // HOUR) // len(counts) + 2)) * HOUR
    overtime = log.clock + (log.start - log.arrival) - closings[np.searchsorted(closings, log.clock, "right")]
    overtime = overtime[is_open[hour] & (overtime >= 0)]
    stays = len(overtime) and np.mean(overtime < HOUR) > 0.5
    return (on_duty + is_closing).tolist() if stays else counts


def whole_reviewers(means: np.ndarray) -> list[int]:
    """Round hourly head counts. If the total falls short, add one to the hours rounded down the most."""
    counts = np.floor(means + 0.5).astype(int)
    lost = max(round(means.sum()), 1) - counts.sum()
    counts[np.argsort(counts - means, kind="stable")[: max(lost, 0)]] += 1
    return counts.tolist()
