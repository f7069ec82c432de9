"""From finishing times to costs, cost curves and wait statistics."""

from typing import Any, NamedTuple

import numpy as np

from queueing.compiled import inlined, kernel
from queueing.policies.curves import Curves, cost_curves, curve
from queueing.simulator.jobs import Jobs
from queueing.simulator.server import Served
from queueing.system import System

# What a job that is unfinished at the horizon is charged. The kernel takes a position in this list.
ACCOUNTINGS = ("horizon", "drain", "sojourn")
_DRAIN, _SOJOURN = 1, 2

# Waits are counted in bins that need no logarithm. A float's top 16 bits are its sign, its exponent and
# four bits more, so they number 16 bins to each doubling. The bins span 2^-10 to 2^22 times `wait_unit`.
_SHIFT = 64 - 16
_BINS_PER_DOUBLING = 16
_EXPONENT_BIAS = 1023
_FIRST_BIN = (_EXPONENT_BIAS - 10) * _BINS_PER_DOUBLING
BINS = 32 * _BINS_PER_DOUBLING


class Totals(NamedTuple):
    """Sums over paths, which add up across blocks."""

    curve: np.ndarray
    curve_squares: np.ndarray
    wait_sums: np.ndarray
    wait_counts: np.ndarray  # true class by bin

    @classmethod
    def zeros(cls, classes: int, points: int) -> "Totals":
        return cls(np.zeros(points), np.zeros(points), np.zeros(classes), np.zeros((classes, BINS), np.int64))

    def add(self, other: "Totals") -> None:
        for running, addition in zip(self, other, strict=True):
            running += addition


def quantiles(counts: np.ndarray, share: float, unit: float) -> np.ndarray:
    """Each row's quantile, interpolated within a bin. NaN for a row that counted nothing."""
    edges = ((_FIRST_BIN + np.arange(BINS + 1, dtype=np.int64)) << _SHIFT).view(float) * unit
    edges[:2] = 0  # the first bin also holds all shorter times, most of which are 0
    found = np.full(len(counts), np.nan)
    for k, row in enumerate(counts):
        if row.any():
            below = row.cumsum()
            rank = share * below[-1]
            at = np.searchsorted(below, rank)
            found[k] = edges[at + 1] - (edges[at + 1] - edges[at]) * (below[at] - rank) / row[at]
    return found


@inlined
def time_bin(in_units: float) -> np.uint64:
    bits: Any = np.float64(in_units).view(np.int64)
    return np.uint64(min(max((bits >> _SHIFT) - _FIRST_BIN, 0), BINS - 1))


class Prices(NamedTuple):
    """By true class: the cost of the time in the system, and that of abandoning."""

    delay: Curves
    abandonment: np.ndarray

    @classmethod
    def of(cls, system: System) -> "Prices":
        return cls(cost_curves(system), np.array(system.abandonment_costs))


@inlined
def job_cost(prices: Prices, k: int, time_in_system: float, has_abandoned: bool) -> float:
    """Charge one job. Every simulated or replayed cost is a sum of these."""
    return curve(prices.delay, k, time_in_system) + (prices.abandonment[k] if has_abandoned else 0.0)


@kernel
def tally(
    jobs: Jobs,
    served: Served,
    prices: Prices,
    horizon: float,
    accounting: int,
    wait_unit: float,
    scratch: np.ndarray,
    totals: Totals,
    path_costs: np.ndarray,
) -> None:
    """Add a block's jobs to `totals`, and write each path's cost.

    Point g of the curve is the cost run up by (g + 1)·horizon/points. For one path, scratch[0, g] gathers
    the jobs that finish in the step up to g, and scratch[1, g] those that are still present at g. Under
    `sojourn`, a job's whole cost counts from its arrival, as in eq. 7.
    """
    points = len(totals.curve)
    step, per_time, per_unit = horizon / points, points / horizon, 1 / wait_unit
    for path in range(len(path_costs)):
        for point in range(points + 1):
            scratch[0, point] = scratch[1, point] = 0.0
        for job in range(np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])):
            k, arrival = jobs.true_class[job], jobs.arrival[job]
            wait = served.finish[job] - arrival
            totals.wait_sums[k] += wait
            totals.wait_counts[k, time_bin(wait * per_unit)] += 1
            if accounting == _SOJOURN:
                settled = np.uint64(int(min(arrival * per_time, points - 1)))
            else:
                settled = np.uint64(int(min(served.finish[job] * per_time, points)))
            scratch[0, settled] += job_cost(
                prices, k, wait, len(served.start) > 0 and np.isnan(served.start[job])
            )
            for point in range(np.uint64(int(arrival * per_time)), settled):
                scratch[1, point] += job_cost(prices, k, max((point + 1) * step - arrival, 0.0), False)
        finished = so_far = 0.0
        for point in range(points):
            finished += scratch[0, point]
            so_far = finished + scratch[1, point]
            totals.curve[point] += so_far
            totals.curve_squares[point] += so_far * so_far
        path_costs[path] = finished + scratch[0, points] if accounting == _DRAIN else so_far
