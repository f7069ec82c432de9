"""From finishing times to costs, and to the service that jobs got: waits, targets met and abandonment.

How the long run is simulated: independent runs, each of which counts the jobs that arrive in a window.

The window follows a warm-up, and covers whole days or weeks. Jobs go on arriving after it for as long as
the warm-up, so that the last counted ones face the usual competition. All lengths come from the system's
own times, so a change of time unit gives the same runs.
"""

import math
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from queueing.compiled import inlined, kernel
from queueing.errors import InputError
from queueing.policies.belief import Curves, cost_curves, curve
from queueing.quantities import FloatArray
from queueing.simulator.jobs import Jobs
from queueing.simulator.server import Served
from queueing.system import System
from queueing.system.capacity import period, require_keeping_up, settling_time

# In the long run, each path that is asked for buys this many jobs.
JOBS_PER_PATH = 400
MAX_JOBS_PER_RUN = 50_000_000
FEWEST_RUNS, _USUAL_RUNS = 10, 32
# A window holds at least this many jobs, and where the jobs allow, this many warm-ups.
_FEWEST_JOBS, _WARM_UPS = 2_000, 8
_MOST_PERIODS = 500
# A window grows to this many jobs, and a larger budget buys more runs.
_MOST_WINDOW_JOBS = 1_000_000


class Window(NamedTuple):
    """The jobs that arrive from `start` to `end` count, and more arrive up to `duration`."""

    start: float
    end: float
    duration: float


def plan_runs(system: System, paths: int, runs: int | None) -> tuple[Window, int]:
    """The window and the number of runs that spend about the jobs of `paths`."""
    require_keeping_up(system)
    rate, warm_up = float(system.arrival_rates.sum()), settling_time(system)
    budget = paths * JOBS_PER_PATH / rate
    length = budget / (runs or FEWEST_RUNS) - 2 * warm_up
    if runs is None:
        length = min(length, max(_WARM_UPS * warm_up, budget / _USUAL_RUNS - 2 * warm_up))
    length = max(min(length, _MOST_WINDOW_JOBS / rate), warm_up, _FEWEST_JOBS / rate)
    if cycle := period(system):
        length = cycle * max(_whole(min(length, max(warm_up, _MOST_PERIODS * cycle)) / cycle + 0.5), 1)
    duration = length + 2 * warm_up
    if duration * rate > MAX_JOBS_PER_RUN:
        raise InputError(
            f"At load {system.load:.4g}, one run of this team would hold {duration * rate:,.0f} jobs, "
            f"over the limit of {MAX_JOBS_PER_RUN:,}. Add reviewers if the load is near 1, or set a horizon."
        )
    runs = runs or min(max(_whole(budget / duration), FEWEST_RUNS), max(paths, FEWEST_RUNS))
    return Window(warm_up, warm_up + length, duration), runs


def fewest_runs(system: System, paths: int) -> int | None:
    """Return the fewest runs that can spend the jobs of `paths`, which wastes least on warm-ups.

    A system with a horizon has paths and no runs, so it gets None.
    """
    return max(round(paths * JOBS_PER_PATH / _MOST_WINDOW_JOBS), 2) if system.is_long_run else None


def _whole(count: float) -> int:
    """Rounded down, in a way that the last digits of a time unit cannot move."""
    return math.floor(count + 1e-6)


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
# Paths are independent, so errors come from this many batches of them.
_BATCHES = 64
# What is summed. A job is undecided if a log ends, or has no times, before it could miss its target.
_JOBS, _SERVED, _ABANDONED, _UNFINISHED, _UNDECIDED = range(5)
_QUEUE_TIME, _DECISION_TIME, _ON_TIME, _OUTLASTING = range(5, 9)
# With more of its jobs than this still there when arrivals stop, a class has not settled.
_UNSETTLED_SHARE = 0.01

Figure = TypeVar("Figure", float, FloatArray)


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
    times = np.full(len(counts), np.nan)
    for k, row in enumerate(counts):
        if row.any():
            below = row.cumsum()
            rank = share * below[-1]
            at = np.searchsorted(below, rank)
            times[k] = edges[at + 1] - (edges[at + 1] - edges[at]) * (below[at] - rank) / row[at]
    return times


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
            has_abandoned = len(served.start) > 0 and np.isnan(served.start[job])
            scratch[0, settled] += job_cost(prices, k, wait, has_abandoned)
            for point in range(np.uint64(int(arrival * per_time)), settled):
                scratch[1, point] += job_cost(prices, k, max((point + 1) * step - arrival, 0.0), False)
        finished = so_far = 0.0
        for point in range(points):
            finished += scratch[0, point]
            so_far = finished + scratch[1, point]
            totals.curve[point] += so_far
            totals.curve_squares[point] += so_far * so_far
        path_costs[path] = finished + scratch[0, points] if accounting == _DRAIN else so_far


def is_service_measured(system: System) -> bool:
    """Whether every simulation of this system measures it, without being asked."""
    return system.has_targets or not system.is_simple


@dataclass(frozen=True, eq=False)
class Service(Generic[Figure]):
    """Figures by class, or for all jobs, with standard errors. Times are over the jobs that were served.

    Queue time is time in the system and not in review. The time to decision includes the review.
    `within_target` and `abandoned` are shares of all arrivals. The first is NaN without a target, and
    overall it counts the classes that have one.
    """

    mean_queue_time: Figure
    mean_queue_time_stderr: Figure
    queue_time_p95: Figure
    mean_time_to_decision: Figure
    mean_time_to_decision_stderr: Figure
    within_target: Figure
    within_target_stderr: Figure
    abandoned: Figure
    abandoned_stderr: Figure


class ServiceTotals(NamedTuple):
    """Sums over paths, which add up across blocks."""

    sums: np.ndarray  # batch by true class by figure
    queue_counts: np.ndarray  # true class by bin
    decision_counts: np.ndarray

    @classmethod
    def zeros(cls, classes: int, batches: int = _BATCHES) -> "ServiceTotals":
        return cls(np.zeros((batches, classes, _OUTLASTING + 1)), *np.zeros((2, classes, BINS), np.int64))

    def add(self, other: "ServiceTotals") -> None:
        for running, addition in zip(self, other, strict=True):
            running += addition

    @property
    def jobs(self) -> np.ndarray:
        return self.sums[..., _JOBS].sum(axis=0).astype(np.int64)

    @property
    def is_settled(self) -> bool:
        return bool((self.sums[..., _OUTLASTING].sum(axis=0) <= _UNSETTLED_SHARE * self.jobs).all())

    def by_class(self, system: System, paths: int, unit: float) -> Service[FloatArray]:
        return Service(**_figures(fractions(system, self.sums[:paths]), self.queue_counts, unit))

    def overall(self, system: System, paths: int, unit: float) -> Service[float]:
        by_class = fractions(system, self.sums[:paths])
        pooled = {name: parts.sum(axis=-1, keepdims=True) for name, parts in by_class.items()}
        figures = _figures(pooled, self.queue_counts.sum(axis=0, keepdims=True), unit)
        return Service(**{name: float(figure[0]) for name, figure in figures.items()})


def target_times(system: System) -> np.ndarray:
    return np.array([c.target.within if c.target else np.inf for c in system.classes], float)


def fractions(system: System, sums: np.ndarray) -> dict[str, np.ndarray]:
    """Define each figure of service as a numerator over a denominator, which are the first axis."""
    sums, has_target = np.moveaxis(sums, -1, 0), np.isfinite(target_times(system))
    return {
        "mean_queue_time": sums[[_QUEUE_TIME, _SERVED]],
        "mean_time_to_decision": sums[[_DECISION_TIME, _SERVED]],
        "within_target": np.array([sums[_ON_TIME], sums[_JOBS] - sums[_UNDECIDED]]) * has_target,
        "abandoned": sums[[_ABANDONED, _JOBS]],
        "unfinished": sums[[_UNFINISHED, _JOBS]],
    }


def _figures(parts: dict[str, np.ndarray], counts: np.ndarray, unit: float) -> dict[str, np.ndarray]:
    """Return the fields of `Service`. Every simulated job is finished."""
    figures = {"queue_time_p95": quantiles(counts, 0.95, unit)}
    for name in parts.keys() - {"unfinished"}:
        figures[name], figures[f"{name}_stderr"] = _ratio(*parts[name])
    return figures


def _ratio(amounts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the sums over batches, with its standard error by the delta method."""
    total = np.where(counts.any(axis=0), counts.sum(axis=0), np.nan)
    ratio, batches = amounts.sum(axis=0) / total, len(counts)
    return ratio, np.sqrt(((amounts - ratio * counts) ** 2).sum(axis=0) * batches / (batches - 1)) / total


@kernel
def tally_service(
    jobs: Jobs,
    served: Served,
    window: Window,
    targets: np.ndarray,
    unit: float,
    first_path: int,
    totals: ServiceTotals,
) -> None:
    """Add the jobs that arrived in the window to `totals`."""
    per_unit = 1 / unit
    for path in range(len(jobs.starts) - 1):
        sums = totals.sums[(first_path + path) % len(totals.sums)]
        for job in range(np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])):
            k, arrival = jobs.true_class[job], jobs.arrival[job]
            if not window.start <= arrival <= window.end:
                continue
            sums[k, _JOBS] += 1
            sums[k, _OUTLASTING] += served.finish[job] > window.duration
            start, decision = served.start[job] if len(served.start) else 0.0, served.finish[job] - arrival
            if not np.isfinite(start + served.in_service[job]):
                sums[k, _ABANDONED] += np.isnan(start)
                sums[k, _UNFINISHED] += start == np.inf
                sums[k, _UNDECIDED] += np.isfinite(start) or (start == np.inf and decision <= targets[k])
                continue
            queued = max(decision - served.in_service[job], 0.0)
            sums[k, _SERVED] += 1
            sums[k, _QUEUE_TIME] += queued
            sums[k, _DECISION_TIME] += decision
            sums[k, _ON_TIME] += decision <= targets[k]
            totals.queue_counts[k, time_bin(queued * per_unit)] += 1
            totals.decision_counts[k, time_bin(decision * per_unit)] += 1


@kernel
def tally_cost_rate(
    jobs: Jobs, served: Served, window: Window, prices: Prices, path_costs: np.ndarray
) -> None:
    """Write each run's cost per time unit of the window."""
    for path in range(len(path_costs)):
        total = 0.0
        for job in range(np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])):
            k, arrival = jobs.true_class[job], jobs.arrival[job]
            if window.start <= arrival <= window.end:
                total += job_cost(prices, k, served.finish[job] - arrival, np.isnan(served.start[job]))
        path_costs[path] = total / (window.end - window.start)
