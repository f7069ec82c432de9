"""A log by the hour of the week: when jobs come, and how many reviewers are at work."""

import numpy as np

from evaluate.review_log.closing import closed_intervals
from evaluate.review_log.duty import attendance, jobs_by_queue
from evaluate.review_log.intervals import TimeIntervals
from evaluate.review_log.jobs import Log
from queueing.system.shifts import HOURS_A_DAY, HOURS_A_WEEK

HOUR = 3600
_DAYS = HOURS_A_WEEK // HOURS_A_DAY
_ROUNDS = 30


def hours_of(log: Log) -> np.ndarray:
    """Return every hour from the first arrival's to the last one's, counted from Monday 00:00."""
    return np.arange(int(log.clock.min() // HOUR), int(log.clock.max() // HOUR) + 1)


def cycle_of(log: Log) -> int:
    """Return a week in hours if the log has every weekday, a day if it has every hour of one, or else 1."""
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
    seen = np.bincount(hours_of(log) % cycle, minlength=cycle).reshape(-1, HOURS_A_DAY)
    counts = np.bincount((log.clock // HOUR).astype(int) % cycle, minlength=cycle).reshape(seen.shape)
    daily = counts.sum(axis=0) / seen.sum(axis=0)
    shapes = {1: np.array(counts.sum() / seen.sum()), HOURS_A_DAY: daily}
    if cycle == HOURS_A_WEEK:
        by_weekday = _level_times_shape(counts, seen, daily)
        shapes[HOURS_A_DAY + _DAYS - 1] = by_weekday
        shapes[HOURS_A_WEEK] = np.where(seen > 0, counts / np.maximum(seen, 1), by_weekday)

    def fit(parameters: int) -> float:
        rates = np.broadcast_to(shapes[parameters], seen.shape)
        return float(counts[counts > 0] @ np.log(rates[counts > 0]) - (rates * seen).sum() - parameters)

    best = shapes[max(shapes, key=fit)]
    return (best / best.mean()).round(4).ravel().tolist() if best.ndim else []


def _level_times_shape(counts: np.ndarray, seen: np.ndarray, shape: np.ndarray) -> np.ndarray:
    for _ in range(_ROUNDS):
        level = counts.sum(axis=1) / np.maximum(seen @ shape, 1e-12)
        shape = counts.sum(axis=0) / np.maximum(level @ seen, 1e-12)
    return np.outer(level, shape)


def arrivals_a_second(log: Log, profile: list[float]) -> float:
    """Return the mean rate over all hours, even if the log has more than its share of busy ones."""
    shape = np.array(profile or [1.0])
    if np.ptp(shape) and log.has_times_of_day and (hours := shape[hours_of(log) % len(shape)].sum()):
        return float(len(log) / (hours / shape.mean() * HOUR))
    return (len(log) - 1) / log.span  # n arrivals span n − 1 gaps


def reviewers_by_hour(log: Log, is_dealt: bool) -> np.ndarray:
    """Return the mean number of reviewers busy or idle in each hour of `cycle_of`, leaving out wrap-up."""
    hours, cycle, closed = hours_of(log), cycle_of(log), closed_intervals(log)
    # Duty is on the line of time, which summer time parts from the clock.
    edges = np.append(hours, hours[-1] + 1) * HOUR
    edges = edges + np.interp(edges, np.maximum.accumulate(log.clock), log.arrival - log.clock)
    edges = edges.clip(log.arrival[0], log.arrival[-1]) if cycle == 1 else edges
    worked = sum(_time_on_duty(log.only(jobs), closed, edges) for jobs in jobs_by_queue(log, is_dealt))
    seconds = np.bincount(hours % cycle, np.diff(edges), cycle)
    return np.maximum(np.bincount(hours % cycle, worked, cycle), 0) / np.maximum(seconds, 1)


def _time_on_duty(log: Log, closed: TimeIntervals, edges: np.ndarray) -> np.ndarray:
    present = attendance(log, closed)
    duty = present.duty()
    if not len(duty.time):
        return np.zeros(len(edges) - 1)
    so_far = np.append(0, (np.maximum(duty.reviewers[:-1], 0) * np.diff(duty.time)).cumsum())
    ended = np.searchsorted(edges, np.nan_to_num(log.start + log.handling), "right")
    return (
        np.diff(np.interp(edges, duty.time, so_far))
        - np.bincount(ended, present.wrap_up, len(edges) + 1)[1:-1]
    )


def with_late_hours(counts: list[int], log: Log) -> list[int]:
    """Add one reviewer in the first closed hour, if the team clears its queue after closing time."""
    on_duty, hour = np.array(counts), (log.clock // HOUR).astype(int) % len(counts)
    is_open = (on_duty > 0) & (np.bincount(hour, minlength=len(counts)) > 0)
    is_first_closed = (on_duty == 0) & np.roll(is_open, 1)
    if not is_first_closed.any():
        return counts
    closings = (
        np.flatnonzero(np.tile(is_first_closed, int(log.clock.max() // HOUR) // len(counts) + 2)) * HOUR
    )
    after_closing = (
        log.clock + (log.start - log.arrival) - closings[np.searchsorted(closings, log.clock, "right")]
    )
    after_closing = after_closing[is_open[hour] & (after_closing >= 0)]
    stays = len(after_closing) and np.mean(after_closing < HOUR) > 0.5
    return (on_duty + is_first_closed).tolist() if stays else counts


def whole_reviewers(means: np.ndarray) -> list[int]:
    """Round to whole reviewers. If that loses hours, those that were nearest to one more get it."""
    counts = np.floor(means + 0.5).astype(int)
    lost = max(round(means.sum()), 1) - counts.sum()
    counts[np.argsort(counts - means, kind="stable")[: max(lost, 0)]] += 1
    return counts.tolist()
