"""Inferring from a log's reviews how many reviewers were on duty, for staffing estimates and for replay.

A reviewer is on duty during a review, and in a short gap between two. Idle time while a job waited does not
count as available. If it is brief and directly follows a review, it is *wrap-up*, which is part of that job's
work. Otherwise it is a break.
"""

from typing import NamedTuple

import numpy as np

from evaluate.review_log.intervals import TimeIntervals
from evaluate.review_log.jobs import ABANDONED, NOBODY, OPEN, Log
from queueing.simulator.jobs import LoggedHeadCount
from queueing.simulator.team_loop import CLOSED

_LONGEST_WRAP_UP = 300  # seconds; this and the next limits are conventions
# A reviewer is off duty in a gap of over 10 median times between starts, clipped to these limits in seconds.
_IDLE_CYCLES, _IDLE_LIMITS = 10, (600, 6 * 3600)


class Attendance(NamedTuple):
    """The intervals in which reviewers worked or were idle, jobs were queued, and the team was closed.

    `wrap_up` has each job's wrap-up time. `reviews` and `idle` have an interval for each reviewer, and so may
    overlap. `queued` and `closed` are the whole team's.
    """

    wrap_up: np.ndarray
    reviews: TimeIntervals  # with their wrap-up
    idle: TimeIntervals
    queued: TimeIntervals
    closed: TimeIntervals

    def duty(self, keeps_one_except_in: TimeIntervals | None = None) -> LoggedHeadCount:
        """Return the number of reviewers on duty over time, which is `CLOSED` while the team is closed.

        If `keeps_one_except_in` is given, the count is at least 1 outside those intervals and `closed`.
        """
        exempt = keeps_one_except_in or self.queued
        times = np.unique(np.concatenate([*self.reviews, *self.idle, *self.queued, *exempt, *self.closed]))
        count = self.idle.count_at(times) * (self.queued.count_at(times) == 0)
        count += self.reviews.count_at(times)
        if keeps_one_except_in is not None:
            count[(count == 0) & (exempt.count_at(times) == 0)] = 1
        count[self.closed.count_at(times) > 0] = CLOSED
        changes = np.append(True, np.diff(count) != 0)[: len(count)]
        return LoggedHeadCount(times[changes], count[changes])


def jobs_by_queue(log: Log, is_dealt: bool) -> list[np.ndarray] | list[slice]:
    """Return the jobs of the one shared queue, or if `is_dealt`, of each reviewer's own queue."""
    if not is_dealt:
        return [slice(None)]
    # A job with no reviewer goes to the reviewer of the last job before it that has one.
    named = np.flatnonzero(log.reviewer != NOBODY)
    before = np.maximum(np.searchsorted(named, np.arange(len(log)), "right") - 1, 0)
    return by_owner(log.reviewer[named[before]])


def by_owner(owner: np.ndarray) -> list[np.ndarray]:
    """Return the positions in `owner` of each distinct value."""
    order = np.argsort(owner, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(owner[order])) + 1)


def attendance(log: Log, closed: TimeIntervals, unit: float = 1, tick: float = 0) -> Attendance:
    """Infer from a log's reviews when reviewers were on duty.

    Times are in units of `unit` seconds. A nonzero `tick` rounds them, and is the shortest review.
    """

    def snapped(seconds: np.ndarray) -> np.ndarray:
        return on_grid(seconds / unit, tick)

    closed = TimeIntervals(*map(snapped, closed))
    arrival, start = snapped(log.arrival), snapped(log.start)
    end = np.maximum(snapped(log.start + log.handling), start + tick)
    has_waited = log.waited > 0
    stopped = np.where(log.outcome == ABANDONED, snapped(log.end), start)
    queued = TimeIntervals(arrival[has_waited], stopped[has_waited]).merged()

    jobs = np.flatnonzero(log.is_timed & (log.reviewer != NOBODY))
    jobs = jobs[np.lexsort((start[jobs], log.reviewer[jobs]))]
    jobs, idle_from, idle_to = _gaps(jobs, log.reviewer[jobs], start[jobs], end[jobs], closed, unit)

    wrap_up = np.zeros(len(log))
    # Wrap-up lasts from the end of a review until the reviewer starts again or no job is waiting.
    if len(queued.start):
        interval = np.searchsorted(queued.start, idle_from, "right") - 1
        delay = np.where(interval >= 0, np.minimum(queued.end[interval], idle_to) - idle_from, 0)
        wrap_up[jobs] = np.where(delay <= _LONGEST_WRAP_UP / unit, np.maximum(delay, 0), 0)
    reviews = TimeIntervals(start[log.is_timed], (end + wrap_up)[log.is_timed])
    return Attendance(wrap_up, reviews, TimeIntervals(idle_from + wrap_up[jobs], idle_to), queued, closed)


def on_grid(times: np.ndarray, tick: float) -> np.ndarray:
    """Round times to multiples of `tick`, unless that is 0.

    With a power of two as the tick, sums are exact, so events that tie in the log also tie in a replay.
    """
    return np.round(times / tick) * tick if tick else times


def with_open_jobs(log: Log, queued: TimeIntervals, unit: float) -> TimeIntervals:
    """Return the `queued` intervals, extended by the waits of the jobs that are still open.

    An open job waits at most as long as the log's longest wait, since it may just have been forgotten.
    """
    arrival, longest = log.arrival[log.outcome == OPEN], np.nanmax(log.waited, initial=0)
    start, end = np.append(queued.start, arrival / unit), np.append(queued.end, (arrival + longest) / unit)
    return TimeIntervals(start, end).merged()


def _gaps(
    jobs: np.ndarray,
    reviewer: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    closed: TimeIntervals,
    unit: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (preceding job, start, end) of each on-duty gap. Jobs are sorted by reviewer, then start."""
    same_reviewer = reviewer[1:] == reviewer[:-1]
    idle_from = end.copy()  # a reviewer may have several jobs in hand
    for reviewer_ends in np.split(idle_from, np.flatnonzero(~same_reviewer) + 1):
        np.maximum.accumulate(reviewer_ends, out=reviewer_ends)
    cycle = np.median(np.diff(start)[same_reviewer]) * unit if same_reviewer.any() else 0
    gap = start[1:] - idle_from[:-1]
    while_open = gap - (closed.time_before(start[1:]) - closed.time_before(idle_from[:-1]))
    stays = same_reviewer & (gap > 0) & (while_open <= np.clip(_IDLE_CYCLES * cycle, *_IDLE_LIMITS) / unit)
    return jobs[:-1][stays], idle_from[:-1][stays], start[1:][stays]


def reviews_at_once(log: Log) -> np.ndarray:
    """Return how many reviews are going on as each one starts, itself included."""
    is_timed = ~np.isnan(log.start + log.handling)
    # Each ends 1 second early, so that times rounded to the second do not look like an overlap.
    start, length = log.start[is_timed], log.handling[is_timed]
    return TimeIntervals(start, start + np.maximum(length - 1, length / 2)).count_at(start)
