"""The service that jobs got: time in the queue, time to a decision, targets met, and jobs that left."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from queueing.compiled import kernel
from queueing.quantities import FloatArray
from queueing.simulator.jobs import Jobs
from queueing.simulator.long_run import Window
from queueing.simulator.server import Served
from queueing.simulator.tally import BINS, Prices, job_cost, quantiles, time_bin
from queueing.system import System

# Paths are independent, so errors come from this many batches of them.
_BATCHES = 64
# What is summed. A job is undecided if a log ends, or has no times, before it could miss its target.
_JOBS, _SERVED, _ABANDONED, _UNFINISHED, _UNDECIDED, _QUEUE_TIME, _DECISION_TIME, _ON_TIME, _OUTLASTING = (
    range(9)
)
# With more of its jobs than this still there when arrivals stop, a class has not settled.
_UNSETTLED_SHARE = 0.01

Figure = TypeVar("Figure", float, FloatArray)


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
