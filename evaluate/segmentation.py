"""Optimal segmentation: split a sequence into segments so as to maximise the sum of load²/cost over them.

That sum is one group's part of the efficiency in selection/cuts.py. Since y²/x = max over m of 2my − m²x,
each possible start of the last segment is a parabola in m. Keeping only their upper envelope (Rigaill's
pruned dynamic programme) takes about n·log n steps for each number of segments, where trying every start
takes n².
"""

import math

import numpy as np

from queueing.compiled import inlined, kernel


def best_splits(loads: np.ndarray, costs: np.ndarray, max_segments: int) -> list[np.ndarray]:
    """Return the best inner boundaries for each of 1 to `max_segments` segments. Costs must be above 0."""
    size = len(loads)
    load, cost = (np.append(0, (values / values.sum()).cumsum()) for values in (loads, costs))
    # A segment's best m is its load over its cost, which lies between the items' least and greatest.
    ratios = loads / loads.sum() / (costs / costs.sum())
    low, high = ratios.min() * 0.99, ratios.max() * 1.01  # padded, so that the range is never empty
    # Scratch space, since kernels cannot allocate. The envelope of n parabolas has under 2n pieces.
    ends, owners = np.empty((2, 2 * size + 4)), np.empty((2, 2 * size + 4), np.int64)

    value = np.append(0, load[1:] ** 2 / cost[1:])  # of each prefix, as one segment
    last_starts: list[np.ndarray] = []
    splits = [np.empty(0, int)]
    for segments in range(2, min(max_segments, size) + 1):
        previous, value = value, np.empty(size + 1)
        last_starts.append(np.zeros(size + 1, np.int32))
        _add_segment(load, cost, previous, segments - 1, low, high, ends, owners, value, last_starts[-1])
        # Backtrack from the end of the sequence.
        boundaries = [size]
        for last_start in reversed(last_starts):
            boundaries.append(last_start[boundaries[-1]])
        splits.append(np.array(boundaries[:0:-1], int))  # in rising order, without `size`
    return splits + splits[-1:] * (max_segments - len(splits))  # padded, if there are too few items


@inlined
def _append(ends: np.ndarray, owners: np.ndarray, row: int, count: int, end: float, owner: int) -> int:
    """Add a piece to the envelope in `row`, or extend its last one. Return the new number of pieces."""
    if count and owners[row, count - 1] == owner:
        count -= 1
    count = min(count, ends.shape[1] - 1)  # only rounding errors could overflow the array
    ends[row, count], owners[row, count] = end, owner
    return count + 1


@kernel
def _add_segment(
    load: np.ndarray,
    cost: np.ndarray,
    previous: np.ndarray,
    first: int,
    low: float,
    high: float,
    ends: np.ndarray,
    owners: np.ndarray,
    value: np.ndarray,
    last_start: np.ndarray,
) -> None:
    """Fill in each prefix's best `value` and `last_start`, with one segment more than `previous` had.

    `load` and `cost` are cumulative, and the last segment starts at `first` or later. The envelope spans m
    from `low` to `high`. On its piece p, which ends at m = ends[row, p], the best start is owners[row, p].
    The two rows take turns as the current envelope and the next.
    """
    row, pieces = 0, 1
    ends[0, 0], owners[0, 0] = high, first
    for new in range(first + 1, len(load)):
        best, count, left = -1.0, 0, low
        for piece in range(pieces):
            old, right = owners[row, piece], ends[row, piece]
            weight = max(cost[new] - cost[old], 1e-300)
            mean = (load[new] - load[old]) / weight
            total = previous[old] + mean * mean * weight
            if total > best:
                best, last_start[new] = total, old
            # The old start stays ahead of the new one only within `radius` of its segment's mean.
            radius = math.sqrt(max(total - previous[new], 0.0) / weight)
            keep_from, keep_to = max(left, mean - radius), min(right, mean + radius)
            if keep_from < keep_to:
                if left < keep_from:
                    count = _append(ends, owners, 1 - row, count, keep_from, new)
                count = _append(ends, owners, 1 - row, count, keep_to, old)
            if keep_from >= keep_to or keep_to < right:
                count = _append(ends, owners, 1 - row, count, right, new)
            left = right
        value[new], row, pieces = best, 1 - row, count
