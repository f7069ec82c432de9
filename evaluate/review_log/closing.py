"""The nights of a team that goes home on time, and leaves waiting jobs for the morning."""

import numpy as np

from evaluate.reader.instants import DAY
from evaluate.review_log.intervals import TimeIntervals
from evaluate.review_log.jobs import Log
from queueing.system.shifts import HOURS_A_DAY

# A night is at least so many hours, in which at most this share of the reviews start.
_NIGHT_HOURS, _STRAY_SHARE = 3, 0.005
# The team closes when it has started its last review on this share of the days. Opening is alike.
_USUALLY = 0.9
# It goes home on time if jobs were left over on so many nights, and on this share of them.
_FEWEST_NIGHTS, _SHARE_OF_NIGHTS = 2, 0.1


def closed_intervals(log: Log) -> TimeIntervals:
    """Return the intervals from each closing time to the next opening, in seconds.

    There are none unless jobs are left overnight.
    """
    none = TimeIntervals(np.empty(0), np.empty(0))
    starts = np.sort(log.start[~np.isnan(log.start)])
    on_clock = starts + np.interp(starts, log.arrival, log.clock - log.arrival)
    counts = np.bincount((on_clock % DAY * HOURS_A_DAY // DAY).astype(int), minlength=HOURS_A_DAY)
    in_window = np.sum([np.roll(counts, -hours) for hours in range(_NIGHT_HOURS)], axis=0)
    if in_window.min() > _STRAY_SHARE * len(starts):
        return none
    night, since = np.divmod(on_clock - (in_window.argmin() + _NIGHT_HOURS / 2) * DAY / HOURS_A_DAY, DAY)
    last = np.flatnonzero(np.diff(night) > 0)
    if len(last) < _FEWEST_NIGHTS:
        return none
    closes = starts[last] + np.maximum(np.quantile(since[last], _USUALLY) - since[last], 0) + 1
    opens = starts[last + 1] - np.maximum(since[last + 1] - np.quantile(since[last + 1], 1 - _USUALLY), 0)
    closed = TimeIntervals(closes, np.maximum(opens, closes))
    # The latest start of any job that had arrived by each closing time.
    latest = np.fmax.accumulate(log.start)[np.searchsorted(log.arrival, closed.start) - 1]
    left_over = np.count_nonzero(latest >= closed.end)
    return closed if left_over >= max(_FEWEST_NIGHTS, _SHARE_OF_NIGHTS * len(last)) else none
