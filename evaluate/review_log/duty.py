"""Who was on duty when, from the reviews that a log records.

A reviewer is on duty during a review, and between two that are near in time. But one who stayed idle while a
job waited was not available. Straight after a review that is wrap-up, and goes with the job. If it lasted
longer, or came later, it is a break.
"""

from typing import NamedTuple

import numpy as np

from evaluate.review_log.intervals import TimeIntervals
from evaluate.review_log.jobs import ABANDONED, NOBODY, OPEN, SERVED, Log
from queueing.simulator.team_loop import CLOSED, LoggedHeadCount

_LONGEST_WRAP_UP = 300
# A reviewer has gone if idle for so many of the usual times from one start to the next, within these limits.
_IDLE_CYCLES, _IDLE_LIMITS = 10, (600, 6 * 3600)


class Attendance(NamedTuple):
    """The intervals in which reviewers worked or were idle, jobs were queued, and the team was closed.

    `wrap_up` is by job. `reviews` and `idle` are single reviewers' spells, and the others the team's.
    """

    wrap_up: np.ndarray
    reviews: TimeIntervals  # with their wrap-up
    idle: TimeIntervals
    queued: TimeIntervals
    closed: TimeIntervals

    def duty(self, keeps_one_except_in: TimeIntervals | None = None) -> LoggedHeadCount:
        """Return the number of reviewers on duty over time.

        Outside `closed` and the spells of `keeps_one_except_in`, at least one reviewer is on duty.
        """
        others = keeps_one_except_in or self.queued
        times = np.unique(np.concatenate([*self.reviews, *self.idle, *self.queued, *others, *self.closed]))
        count = self.idle.count_at(times) * (self.queued.count_at(times) == 0)
        count += self.reviews.count_at(times)
        if keeps_one_except_in is not None:
            count[(count == 0) & (others.count_at(times) == 0)] = 1
        count[self.closed.count_at(times) > 0] = CLOSED
        changes = np.append(True, np.diff(count) != 0)[: len(count)]
        return LoggedHeadCount(times[changes], count[changes])


def jobs_by_queue(log: Log, is_dealt: bool) -> list[np.ndarray] | list[slice]:
    """Return the jobs of each queue. Dealt jobs stay with their reviewer, or with that of the job before."""
    if not is_dealt:
        return [slice(None)]
    named = np.flatnonzero(log.reviewer != NOBODY)
    before = np.maximum(np.searchsorted(named, np.arange(len(log)), "right") - 1, 0)
    return by_owner(log.reviewer[named[before]])


def by_owner(owner: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each owner's entries."""
    order = np.argsort(owner, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(owner[order])) + 1)


def attendance(log: Log, closed: TimeIntervals, unit: float = 1, tick: float = 0) -> Attendance:
    """Infer from a log's reviews when reviewers were on duty.

    The times are in `unit` seconds. They are multiples of any `tick`, and a review lasts at least one.
    """

    def snapped(seconds: np.ndarray) -> np.ndarray:
        return on_grid(seconds / unit, tick)

    closed = TimeIntervals(*map(snapped, closed))
    arrival, start = snapped(log.arrival), snapped(log.start)
    end = np.maximum(snapped(log.start + log.handling), start + tick)
    has_waited = log.waited > 0
    stopped = np.where(log.outcome == ABANDONED, snapped(log.end), start)
    queued = TimeIntervals(arrival[has_waited], stopped[has_waited]).merged()

    is_timed = (log.outcome == SERVED) & ~np.isnan(end)
    jobs = np.flatnonzero(is_timed & (log.reviewer != NOBODY))
    jobs = jobs[np.lexsort((start[jobs], log.reviewer[jobs]))]
    jobs, free, taken = _gaps(jobs, log.reviewer[jobs], start[jobs], end[jobs], closed, unit)

    wrap_up = np.zeros(len(log))
    if len(queued.start):
        interval = np.searchsorted(queued.start, free, "right") - 1
        held = np.where(interval >= 0, np.minimum(queued.end[interval], taken) - free, 0)
        wrap_up[jobs] = np.where(held <= _LONGEST_WRAP_UP / unit, np.maximum(held, 0), 0)
    reviews = TimeIntervals(start[is_timed], (end + wrap_up)[is_timed])
    return Attendance(wrap_up, reviews, TimeIntervals(free + wrap_up[jobs], taken), queued, closed)


def on_grid(times: np.ndarray, tick: float) -> np.ndarray:
    """Round times to multiples of `tick`, unless that is 0.

    Sums of multiples of a power of two are exact, so a replay meets each tie as the record did.
    """
    return np.round(times / tick) * tick if tick else times


def with_open_jobs(log: Log, queued: TimeIntervals, unit: float) -> TimeIntervals:
    """Return the intervals in which jobs were queued, with those of the jobs that are still open.

    An open job counts as waiting for as long as any other did. After that it may just be forgotten.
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
    """The jobs after which a reviewer was idle and had not gone, with the start and end of that time."""
    is_same = reviewer[1:] == reviewer[:-1]
    free = end.copy()  # a reviewer may have several jobs in hand
    for reviewer_ends in np.split(free, np.flatnonzero(~is_same) + 1):
        np.maximum.accumulate(reviewer_ends, out=reviewer_ends)
    cycle = np.median(np.diff(start)[is_same]) * unit if is_same.any() else 0
    gap = start[1:] - free[:-1]
    while_open = gap - (closed.time_before(start[1:]) - closed.time_before(free[:-1]))
    stays = is_same & (gap > 0) & (while_open <= np.clip(_IDLE_CYCLES * cycle, *_IDLE_LIMITS) / unit)
    return jobs[:-1][stays], free[:-1][stays], start[1:][stays]
