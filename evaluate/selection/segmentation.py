"""The exact best split of a sequence into runs, by the sum of load²/cost over the runs.

That sum is one group's part of 1/level(Q). Since y²/x = max over m of 2my − m²x, each possible start of
the last run is a parabola in m. Keeping only their upper envelope (Rigaill's pruned dynamic programme)
takes about n·log n steps for each number of runs, where trying every start takes n².
"""

import math

import numpy as np

from queueing.compiled import inlined, kernel


def best_splits(loads: np.ndarray, costs: np.ndarray, most: int) -> list[np.ndarray]:
    """For 1 to `most` runs, the positions at which the later runs start. Costs are above 0."""
    size, ratios = len(loads), loads / loads.sum() / (costs / costs.sum())
    load, cost = (np.append(0, (values / values.sum()).cumsum()) for values in (loads, costs))
    value = np.append(0, load[1:] ** 2 / cost[1:])
    ends, owners = np.empty((2, 2 * size + 4)), np.empty((2, 2 * size + 4), np.int64)
    starts: list[np.ndarray] = []
    splits = [np.empty(0, int)]
    for runs in range(2, min(most, size) + 1):
        previous, value = value, np.empty(size + 1)
        starts.append(np.zeros(size + 1, np.int32))
        bounds = ratios.min() * 0.99, ratios.max() * 1.01
        _add_run(load, cost, previous, runs - 1, *bounds, ends, owners, value, starts[-1])
        chain = [size]
        for start in reversed(starts):
            chain.append(start[chain[-1]])
        splits.append(np.array(chain[:0:-1], int))
    return splits + splits[-1:] * (most - len(splits))


@inlined
def _append(ends: np.ndarray, owners: np.ndarray, row: int, count: int, end: float, owner: int) -> int:
    if count and owners[row, count - 1] == owner:
        count -= 1
    count = min(count, ends.shape[1] - 1)  # parabolas give under 2n pieces; this guards against rounding
    ends[row, count], owners[row, count] = end, owner
    return count + 1


@kernel
def _add_run(
    load: np.ndarray,
    cost: np.ndarray,
    previous: np.ndarray,
    first: int,
    low: float,
    high: float,
    ends: np.ndarray,
    owners: np.ndarray,
    value: np.ndarray,
    start: np.ndarray,
) -> None:
    """On piece p of the envelope, which reaches up to m = ends[row, p], the best start is owners[row, p]."""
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
                best, start[new] = total, old
            # The old start stays ahead of the new one only within `reach` of its run's mean.
            reach = math.sqrt(max(total - previous[new], 0.0) / weight)
            keep_from, keep_to = max(left, mean - reach), min(right, mean + reach)
            if keep_from < keep_to:
                if left < keep_from:
                    count = _append(ends, owners, 1 - row, count, keep_from, new)
                count = _append(ends, owners, 1 - row, count, keep_to, old)
            if keep_from >= keep_to or keep_to < right:
                count = _append(ends, owners, 1 - row, count, right, new)
            left = right
        value[new], row, pieces = best, 1 - row, count
