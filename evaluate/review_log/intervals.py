"""Vectorised operations on a set of time intervals, such as reviews, waits or closed hours."""

from typing import NamedTuple

import numpy as np


class TimeIntervals(NamedTuple):
    """Intervals of time, as arrays of their starts and ends."""

    start: np.ndarray
    end: np.ndarray

    def count_at(self, times: np.ndarray) -> np.ndarray:
        """Return how many of the intervals cover each time."""
        begun, ended = (np.searchsorted(np.sort(bounds), times, "right") for bounds in self)
        return begun - ended

    def time_before(self, times: np.ndarray) -> np.ndarray:
        """Return the total length of the intervals before each time. They must be sorted and disjoint."""
        if not len(self.start):
            return np.zeros(len(times))
        lengths = self.end - self.start
        cumulative = np.column_stack([lengths.cumsum() - lengths, lengths.cumsum()])
        return np.interp(times, np.column_stack(self).ravel(), cumulative.ravel())

    def merged(self) -> "TimeIntervals":
        """Return the union of the intervals, sorted."""
        order = np.flatnonzero(self.end > self.start)
        order = order[np.argsort(self.start[order], kind="stable")]
        start, end = self.start[order], np.maximum.accumulate(self.end[order])
        is_first = np.append(True, start[1:] > end[:-1])[: len(start)]
        return TimeIntervals(start[is_first], end[np.roll(is_first, -1)])
