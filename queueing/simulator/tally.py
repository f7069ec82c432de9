"""From finishing times to costs, cost curves and wait statistics."""

from typing import Any, NamedTuple

import numpy as np

from queueing.compiled import kernel
from queueing.policies.curves import Curves, curve
from queueing.simulator.jobs import Jobs

# Waits are counted in bins that need no logarithm. A float's top 16 bits are its sign, its exponent and
# four bits more, so they number 16 bins to each doubling. The bins span 2^-10 to 2^22 times `wait_unit`.
_SHIFT = 64 - 16
_BINS_PER_DOUBLING = 16
_EXPONENT_BIAS = 1023
_FIRST_BIN = (_EXPONENT_BIAS - 10) * _BINS_PER_DOUBLING
_BINS = 32 * _BINS_PER_DOUBLING


class Totals(NamedTuple):
    """Sums over paths, which add up across blocks."""

    curve: np.ndarray
    curve_squares: np.ndarray
    wait_sums: np.ndarray
    wait_counts: np.ndarray  # true class by bin

    @classmethod
    def zeros(cls, classes: int, points: int) -> "Totals":
        return cls(
            np.zeros(points), np.zeros(points), np.zeros(classes), np.zeros((classes, _BINS), np.int64)
        )

    def add(self, other: "Totals") -> None:
        for running, addition in zip(self, other, strict=True):
            running += addition

    def wait_quantile(self, share: float, unit: float) -> np.ndarray:
        """Each class's quantile, interpolated within a bin. NaN for a class that had no job."""
        edges = ((_FIRST_BIN + np.arange(_BINS + 1, dtype=np.int64)) << _SHIFT).view(float) * unit
        quantiles = np.full(len(self.wait_counts), np.nan)
        for k, counts in enumerate(self.wait_counts):
            if counts.any():
                below = counts.cumsum()
                rank = share * below[-1]
                at = np.searchsorted(below, rank)
                width = edges[at + 1] - edges[at]
                quantiles[k] = edges[at + 1] - width * (below[at] - rank) / counts[at]
        return quantiles


@kernel
def tally(
    jobs: Jobs,
    finish: np.ndarray,
    costs: Curves,
    horizon: float,
    drain: bool,
    wait_unit: float,
    scratch: np.ndarray,
    totals: Totals,
    path_costs: np.ndarray,
) -> None:
    """Add a block's jobs to `totals`, and write each path's cost.

    Point g of the curve is the cost run up by (g + 1)·horizon/points. For one path, scratch[0, g] gathers
    the jobs that finish in the step up to g, and scratch[1, g] those that are still present at g.
    """
    points = len(totals.curve)
    step, per_time, per_unit = horizon / points, points / horizon, 1 / wait_unit
    for path in range(len(path_costs)):
        for point in range(points + 1):
            scratch[0, point] = scratch[1, point] = 0.0
        for job in range(np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])):
            k, arrival = jobs.true_class[job], jobs.arrival[job]
            wait = finish[job] - arrival
            totals.wait_sums[k] += wait
            bits: Any = np.float64(wait * per_unit).view(np.int64)
            slot: Any = np.uint64(min(max((bits >> _SHIFT) - _FIRST_BIN, 0), _BINS - 1))
            totals.wait_counts[k, slot] += 1
            settled = np.uint64(int(min(finish[job] * per_time, points)))
            scratch[0, settled] += curve(costs, k, wait)
            for point in range(np.uint64(int(arrival * per_time)), settled):
                scratch[1, point] += curve(costs, k, max((point + 1) * step - arrival, 0.0))
        finished = so_far = 0.0
        for point in range(points):
            finished += scratch[0, point]
            so_far = finished + scratch[1, point]
            totals.curve[point] += so_far
            totals.curve_squares[point] += so_far * so_far
        path_costs[path] = finished + scratch[0, points] if drain else so_far
