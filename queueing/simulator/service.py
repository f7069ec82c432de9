"""Output analysis: from each job's times to costs, waits, service levels and abandonment.

With a horizon, a path starts empty and all of its jobs count. The long run is estimated by independent
replications ("runs"), each of which counts the jobs that arrive in a window. The window follows a warm-up,
and covers whole days or weeks. Jobs go on arriving after it for as long as the warm-up, so that the last
counted ones face the usual competition. All lengths come from the system's own times, so a change of time
unit gives the same replications.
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
from queueing.simulator.server import JobTimes
from queueing.system import System
from queueing.system.capacity import period, require_stable_queue, warm_up_time

# How a job that is unfinished at the horizon is charged. `tally_horizon` takes a position in this list.
ACCOUNTINGS = ("horizon", "drain", "sojourn")
_DRAIN, _SOJOURN = 1, 2

# The sizes of a long run are conventions. Within a budget of jobs, longer windows waste less on warm-ups, and
# more replications give a better standard error.
JOBS_PER_PATH = 400  # the budget, for each path that is asked for
MIN_REPLICATIONS, _PREFERRED_REPLICATIONS = 10, 32
_MIN_WINDOW_JOBS, _MAX_WINDOW_JOBS = 2_000, 1_000_000
_WARM_UPS_PER_WINDOW = 8  # if the budget allows, at most a fifth of the jobs then go uncounted
_MAX_WINDOW_PERIODS = 500
# A replication is held in memory whole, and this many jobs take a few gigabytes.
_MAX_JOBS_PER_REPLICATION = 50_000_000
# By convention, a class is not in steady state if more of its counted jobs than this outlast the arrivals.
_UNSETTLED_SHARE = 0.01
# Standard errors come from the sums of this many batches of paths, which bounds the memory that they take.
_BATCHES = 64

# Waits are counted in bins that need no logarithm. A float's top 16 bits are its sign, its exponent and
# four bits more, so they number 16 bins to each doubling. The bins span 2^-10 to 2^22 times `wait_unit`.
_SHIFT = 64 - 16
_BINS_PER_DOUBLING = 16
_EXPONENT_BIAS = 1023
_FIRST_BIN = (_EXPONENT_BIAS - 10) * _BINS_PER_DOUBLING
_BINS = 32 * _BINS_PER_DOUBLING

# The last axis of `ServiceTotals.sums`. Only a log has unfinished jobs, and undecided ones, which may or may
# not have met their target. A job is outlasting if it is still present when arrivals stop.
_JOBS, _SERVED, _ABANDONED, _UNFINISHED, _UNDECIDED = range(5)
_QUEUE_TIME, _DECISION_TIME, _ON_TIME, _OUTLASTING = range(5, 9)

Figure = TypeVar("Figure", float, FloatArray)


class Window(NamedTuple):
    """The measurement window: jobs that arrive from `start` to `end` count. More arrive up to `duration`."""

    start: float
    end: float
    duration: float


def plan_replications(system: System, paths: int, runs: int | None) -> tuple[Window, int]:
    """Return the window and the number of replications that use about the budget of jobs for `paths`."""
    require_stable_queue(system)
    rate, warm_up = float(system.arrival_rates.sum()), warm_up_time(system)
    budget = paths * JOBS_PER_PATH / rate  # in simulated time

    length = budget / (runs or MIN_REPLICATIONS) - 2 * warm_up
    if runs is None:
        preferred = max(_WARM_UPS_PER_WINDOW * warm_up, budget / _PREFERRED_REPLICATIONS - 2 * warm_up)
        length = min(length, preferred)
    length = min(length, _MAX_WINDOW_JOBS / rate)
    length = max(length, warm_up, _MIN_WINDOW_JOBS / rate)
    if cycle := period(system):  # round to whole days or weeks
        length = min(length, max(warm_up, _MAX_WINDOW_PERIODS * cycle))
        length = cycle * max(_floor(length / cycle + 0.5), 1)

    duration = length + 2 * warm_up
    if duration * rate > _MAX_JOBS_PER_REPLICATION:
        raise InputError(
            f"At load {system.load:.4g}, one run of this team would hold {duration * rate:,.0f} jobs, "
            f"over the limit of {_MAX_JOBS_PER_REPLICATION:,}. Add reviewers if the load is near 1, or set a "
            "horizon."
        )
    runs = runs or max(min(_floor(budget / duration), paths), MIN_REPLICATIONS)
    return Window(warm_up, warm_up + length, duration), runs


def min_replications(system: System, paths: int) -> int | None:
    """Return the fewest replications that can use the budget of `paths`, or None if there is a horizon."""
    return max(round(paths * JOBS_PER_PATH / _MAX_WINDOW_JOBS), 2) if system.is_long_run else None


def _floor(count: float) -> int:
    """Round down, with a tolerance so that the choice of time unit cannot change the result."""
    return math.floor(count + 1e-6)


@dataclass(frozen=True)
class LightJobs:
    """The longest queue times of the jobs whose weight is `below` a limit, which are a `share` of all.

    `longest` is the worst among `jobs` of them, so a longer run would see a longer one.
    """

    below: float
    share: float
    jobs: int
    queue_time_p99: float
    longest: float


def empty_histogram() -> np.ndarray:
    """Return the counts of no times."""
    return np.zeros(_BINS, np.int64)


class HorizonTotals(NamedTuple):
    """The cost curves and waits of paths with a horizon, as sums that add up across blocks."""

    curve: np.ndarray
    curve_squares: np.ndarray
    wait_sums: np.ndarray
    wait_counts: np.ndarray  # true class by bin

    @classmethod
    def zeros(cls, classes: int, points: int) -> "HorizonTotals":
        """Return the totals of no paths."""
        wait_counts = np.zeros((classes, _BINS), np.int64)
        return cls(np.zeros(points), np.zeros(points), np.zeros(classes), wait_counts)

    def add(self, other: "HorizonTotals") -> None:
        """Add another block's totals, in place."""
        for running, addition in zip(self, other, strict=True):
            running += addition


def quantiles(counts: np.ndarray, share: float, unit: float) -> np.ndarray:
    """Return the `share` quantile of each row's histogram of times, or NaN for an empty row."""
    edges = ((_FIRST_BIN + np.arange(_BINS + 1, dtype=np.int64)) << _SHIFT).view(float) * unit
    edges[:2] = 0  # the first bin also holds all shorter times, most of which are 0
    times = np.full(len(counts), np.nan)
    for k, row in enumerate(counts):
        if row.any():
            cumulative = row.cumsum()
            rank = share * cumulative[-1]
            i = np.searchsorted(cumulative, rank)
            times[k] = edges[i + 1] - (edges[i + 1] - edges[i]) * (cumulative[i] - rank) / row[i]
    return times


@inlined
def _time_bin(in_units: float) -> np.uint64:
    """Return the histogram bin of a time, which is in multiples of `wait_unit`."""
    bits: Any = np.float64(in_units).view(np.int64)
    return np.uint64(min(max((bits >> _SHIFT) - _FIRST_BIN, 0), _BINS - 1))


class CostModel(NamedTuple):
    """The costs of each true class, for compiled code: that of its delay, and that of abandoning.

    Both are multiplied by the job's entry in `weights`, unless that is empty. `mean_weights`, by true
    class, turns on a control variate in `tally_cost_rate`.
    """

    delay: Curves
    abandonment: np.ndarray
    weights: np.ndarray
    mean_weights: np.ndarray

    @classmethod
    def of(cls, system: System) -> "CostModel":
        """Return a system's costs."""
        return cls(cost_curves(system), np.array(system.abandonment_costs), np.empty(0), np.empty(0))


@inlined
def job_cost(cost_model: CostModel, job: int, k: int, time_in_system: float, has_abandoned: bool) -> float:
    """Return the cost of one job of class k. Every simulated or replayed cost is a sum of these."""
    cost = curve(cost_model.delay, k, time_in_system) + (cost_model.abandonment[k] if has_abandoned else 0.0)
    return cost * cost_model.weights[job] if len(cost_model.weights) else cost


@kernel
def tally_horizon(
    jobs: Jobs,
    served: JobTimes,
    cost_model: CostModel,
    horizon: float,
    accounting: int,
    wait_unit: float,
    scratch: np.ndarray,
    totals: HorizonTotals,
    path_costs: np.ndarray,
) -> None:
    """Add a block's jobs to `totals`, and write each path's cost.

    Point g of the curve is the cost run up by (g + 1)·horizon/points. For one path, scratch[0, g] gathers
    the jobs that finish in the step up to g, and scratch[1, g] those that are still present at g. Under
    `sojourn`, a job's whole cost counts from its arrival, as in eq. 7.
    """
    points = len(totals.curve)
    step, points_per_time, per_unit = horizon / points, points / horizon, 1 / wait_unit
    for path in range(len(path_costs)):
        for point in range(points + 1):
            scratch[0, point] = scratch[1, point] = 0.0
        for job in range(np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])):
            k, arrival = jobs.true_class[job], jobs.arrival[job]
            wait = served.finish[job] - arrival
            totals.wait_sums[k] += wait
            totals.wait_counts[k, _time_bin(wait * per_unit)] += 1
            if accounting == _SOJOURN:
                end_point = np.uint64(int(min(arrival * points_per_time, points - 1)))
            else:
                end_point = np.uint64(int(min(served.finish[job] * points_per_time, points)))
            has_abandoned = len(served.start) > 0 and np.isnan(served.start[job])
            scratch[0, end_point] += job_cost(cost_model, job, k, wait, has_abandoned)
            for point in range(np.uint64(int(arrival * points_per_time)), end_point):
                scratch[1, point] += job_cost(
                    cost_model, job, k, max((point + 1) * step - arrival, 0.0), False
                )
        finished = accrued = 0.0
        for point in range(points):
            finished += scratch[0, point]
            accrued = finished + scratch[1, point]
            totals.curve[point] += accrued
            totals.curve_squares[point] += accrued * accrued
        path_costs[path] = finished + scratch[0, points] if accounting == _DRAIN else accrued


def is_service_measured(system: System) -> bool:
    """Return whether every simulation of this system gives `Service` measures without being asked."""
    return system.has_targets or not system.is_simple


@dataclass(frozen=True, eq=False)
class Service(Generic[Figure]):
    """Service measures with their standard errors: arrays by class, or numbers for all jobs.

    Times cover only the jobs that were served. Queue time is time in the system and not in review, and the
    time to decision includes the review. `within_target` and `abandoned` are shares of all arrivals.
    `within_target` is NaN for a class without a target, and the overall figure leaves such classes out.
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

    def __repr__(self) -> str:
        measures = {name: np.asarray(value) for name, value in vars(self).items() if "stderr" not in name}
        with np.printoptions(formatter={"float_kind": "{:.3g}".format}, threshold=10, linewidth=200):
            return "Service" + "".join(f"\n  {name}: {np.array2string(x)}" for name, x in measures.items())


class ServiceTotals(NamedTuple):
    """The sums behind `Service`, which add up across blocks."""

    sums: np.ndarray  # batch by true class by quantity, such as _JOBS
    queue_counts: np.ndarray  # true class by bin
    decision_counts: np.ndarray

    @classmethod
    def zeros(cls, classes: int, batches: int = _BATCHES) -> "ServiceTotals":
        """Return the totals of no paths."""
        return cls(np.zeros((batches, classes, _OUTLASTING + 1)), *np.zeros((2, classes, _BINS), np.int64))

    def add(self, other: "ServiceTotals") -> None:
        """Add another block's totals, in place."""
        for running, addition in zip(self, other, strict=True):
            running += addition

    @property
    def jobs(self) -> np.ndarray:
        """The number of counted jobs in each true class."""
        return self.sums[..., _JOBS].sum(axis=0).astype(np.int64)

    @property
    def is_settled(self) -> bool:
        """Whether nearly all counted jobs of every class ended before arrivals stopped."""
        return bool((self.sums[..., _OUTLASTING].sum(axis=0) <= _UNSETTLED_SHARE * self.jobs).all())

    def by_class(self, system: System, paths: int, unit: float) -> Service[FloatArray]:
        """Return each true class's service measures. `unit` is that of the histograms."""
        return Service(**_service_fields(service_ratios(system, self.sums[:paths]), self.queue_counts, unit))

    def overall(self, system: System, paths: int, unit: float) -> Service[float]:
        """Return the service measures of all classes pooled."""
        by_class = service_ratios(system, self.sums[:paths])
        pooled = {name: parts.sum(axis=-1, keepdims=True) for name, parts in by_class.items()}
        figures = _service_fields(pooled, self.queue_counts.sum(axis=0, keepdims=True), unit)
        return Service(**{name: float(figure[0]) for name, figure in figures.items()})


def target_times(system: System) -> np.ndarray:
    """Return each class's target time, which is infinite if it has no service level target."""
    return np.array([c.target.within if c.target else np.inf for c in system.classes], float)


def service_ratios(system: System, sums: np.ndarray) -> dict[str, np.ndarray]:
    """Return each service measure as a numerator and a denominator, stacked on the first axis."""
    sums, has_target = np.moveaxis(sums, -1, 0), np.isfinite(target_times(system))
    return {
        "mean_queue_time": sums[[_QUEUE_TIME, _SERVED]],
        "mean_time_to_decision": sums[[_DECISION_TIME, _SERVED]],
        "within_target": np.array([sums[_ON_TIME], sums[_JOBS] - sums[_UNDECIDED]]) * has_target,
        "abandoned": sums[[_ABANDONED, _JOBS]],
        "unfinished": sums[[_UNFINISHED, _JOBS]],
    }


def _service_fields(ratios: dict[str, np.ndarray], counts: np.ndarray, unit: float) -> dict[str, np.ndarray]:
    """Return the fields of `Service` from `service_ratios`, less "unfinished", which only logs have."""
    figures = {"queue_time_p95": quantiles(counts, 0.95, unit)}
    for name in ratios.keys() - {"unfinished"}:
        figures[name], figures[f"{name}_stderr"] = _ratio_estimate(*ratios[name])
    return figures


def _ratio_estimate(amounts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Σamounts/Σcounts over the batches, and its standard error by the delta method."""
    total = np.where(counts.any(axis=0), counts.sum(axis=0), np.nan)
    ratio, batches = amounts.sum(axis=0) / total, len(counts)
    squared_residuals = ((amounts - ratio * counts) ** 2).sum(axis=0)
    return ratio, np.sqrt(squared_residuals * batches / (batches - 1)) / total


@kernel
def tally_service(
    jobs: Jobs,
    served: JobTimes,
    window: Window,
    targets: np.ndarray,
    until_start: np.ndarray,
    unit: float,
    first_path: int,
    totals: ServiceTotals,
) -> None:
    """Add the jobs that arrived in the window to `totals`. `targets` and `until_start` are by class."""
    per_unit = 1 / unit
    for path in range(len(jobs.starts) - 1):
        sums = totals.sums[(first_path + path) % len(totals.sums)]  # paths take turns among the batches
        for job in range(np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])):
            k, arrival = jobs.true_class[job], jobs.arrival[job]
            if not window.start <= arrival <= window.end:
                continue
            sums[k, _JOBS] += 1
            sums[k, _OUTLASTING] += served.finish[job] > window.duration
            start, sojourn = served.start[job] if len(served.start) else 0.0, served.finish[job] - arrival
            if not np.isfinite(start + served.in_service[job]):  # abandoned, still waiting or untimed
                sums[k, _ABANDONED] += np.isnan(start)
                sums[k, _UNFINISHED] += start == np.inf
                sums[k, _UNDECIDED] += np.isfinite(start) or (start == np.inf and sojourn <= targets[k])
                continue
            queue_time = max(sojourn - served.in_service[job], 0.0)
            sums[k, _SERVED] += 1
            sums[k, _QUEUE_TIME] += queue_time
            sums[k, _DECISION_TIME] += sojourn
            time_to_start = start - arrival if len(served.start) else queue_time
            sums[k, _ON_TIME] += (time_to_start if until_start[k] else sojourn) <= targets[k]
            totals.queue_counts[k, _time_bin(queue_time * per_unit)] += 1
            totals.decision_counts[k, _time_bin(sojourn * per_unit)] += 1


@kernel
def tally_light_jobs(
    jobs: Jobs, served: JobTimes, window: Window, is_light: np.ndarray, unit: float, counts: np.ndarray
) -> None:
    """Add the queue times of the light jobs that arrived in the window to a histogram."""
    for job in range(len(is_light)):
        if is_light[job] and window.start <= jobs.arrival[job] <= window.end:
            queue_time = served.finish[job] - jobs.arrival[job] - served.in_service[job]
            counts[_time_bin(max(queue_time, 0.0) / unit)] += 1


@kernel
def tally_cost_rate(
    jobs: Jobs, served: JobTimes, window: Window, cost_model: CostModel, path_costs: np.ndarray
) -> None:
    """Write each replication's cost per time unit of the window into `path_costs`.

    A review's length is independent of its job's weight. So with `mean_weights`, what the review alone would
    cost is charged at the class's mean weight. That is unbiased, and removes the noise of a few heavy jobs
    with long reviews, which no policy can help.
    """
    means, weights = cost_model.mean_weights, cost_model.weights
    for path in range(len(path_costs)):
        total = 0.0
        for job in range(np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])):
            k, arrival = jobs.true_class[job], jobs.arrival[job]
            if window.start <= arrival <= window.end:
                total += job_cost(
                    cost_model, job, k, served.finish[job] - arrival, np.isnan(served.start[job])
                )
                if len(means):
                    total += (means[k] - weights[job]) * curve(cost_model.delay, k, jobs.work[job])
        path_costs[path] = total / (window.end - window.start)
