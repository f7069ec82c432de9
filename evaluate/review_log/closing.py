"""Inferring a team's closed hours from its log, if it stops on time and leaves waiting jobs overnight."""

import numpy as np

from evaluate.review_log.intervals import TimeIntervals
from evaluate.review_log.jobs import DAY, Log
from queueing.system.shifts import HOURS_A_DAY

# All are conventions. A night is a window of this many hours, in which at most this share of reviews start.
_NIGHT_HOURS, _STRAY_SHARE = 3, 0.005
# Closing time is this quantile of the days' last starts. Opening time is the opposite quantile of the first.
_QUANTILE = 0.9
# The team counts as closing if jobs waited through at least this many nights, and this share of all nights.
_FEWEST_NIGHTS, _SHARE_OF_NIGHTS = 2, 0.1


def closed_intervals(log: Log) -> TimeIntervals:
    """Return the intervals from each closing to the next opening, or none unless jobs wait overnight."""
    none = TimeIntervals(np.empty(0), np.empty(0))
    starts = np.sort(log.start[~np.isnan(log.start)])
    local_starts = starts + np.interp(starts, log.arrival, log.clock - log.arrival)
    counts = np.bincount((local_starts % DAY * HOURS_A_DAY // DAY).astype(int), minlength=HOURS_A_DAY)
    in_window = np.sum([np.roll(counts, -hours) for hours in range(_NIGHT_HOURS)], axis=0)
    if in_window.min() > _STRAY_SHARE * len(starts):
        return none
    # Split the starts into working days at the middle of the quietest window. `last` has each day's last.
    day, offset = np.divmod(local_starts - (in_window.argmin() + _NIGHT_HOURS / 2) * DAY / HOURS_A_DAY, DAY)
    last = np.flatnonzero(np.diff(day) > 0)
    if len(last) < _FEWEST_NIGHTS:
        return none
    # Use the usual hours, extended to cover each day's first and last start. The 1 is a second.
    closes = starts[last] + np.maximum(np.quantile(offset[last], _QUANTILE) - offset[last], 0) + 1
    opens = starts[last + 1] - np.maximum(offset[last + 1] - np.quantile(offset[last + 1], 1 - _QUANTILE), 0)
    closed = TimeIntervals(closes, np.maximum(opens, closes))
    # The latest start of any job that had arrived by each closing time.
    latest = np.fmax.accumulate(log.start)[np.searchsorted(log.arrival, closed.start) - 1]
    left_over = np.count_nonzero(latest >= closed.end)
    return closed if left_over >= max(_FEWEST_NIGHTS, _SHARE_OF_NIGHTS * len(last)) else none
