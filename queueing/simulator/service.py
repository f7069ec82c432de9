"""The service that jobs got: time in the queue, time to a decision, targets met, and jobs that left."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from queueing.compiled import kernel
from queueing.policies.curves import Curves, curve
from queueing.quantities import FloatArray
from queueing.simulator.jobs import Jobs
from queueing.simulator.long_run import Window
from queueing.simulator.server import Served
from queueing.simulator.tally import BINS, quantiles, time_bin
from queueing.system import System

# Paths are independent, so errors come from this many batches of them.
_BATCHES = 64
_JOBS, _SERVED, _QUEUE_TIME, _DECISION_TIME, _ON_TIME, _OUTLASTING = range(6)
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
    def zeros(cls, classes: int) -> "ServiceTotals":
        return cls(np.zeros((_BATCHES, classes, _OUTLASTING + 1)), *np.zeros((2, classes, BINS), np.int64))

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
        sums = self.sums[:paths]
        return Service(*_figures(sums, sums * _has_target(system), self.queue_counts, unit))

    def overall(self, system: System, paths: int, unit: float) -> Service[float]:
        sums = self.sums[:paths]
        pooled = [each.sum(axis=1, keepdims=True) for each in (sums, sums * _has_target(system))]
        figures = _figures(pooled[0], pooled[1], self.queue_counts.sum(axis=0, keepdims=True), unit)
        return Service(*(float(figure[0]) for figure in figures))


def target_times(system: System) -> np.ndarray:
    return np.array([c.target.within if c.target else np.inf for c in system.classes], float)


def _has_target(system: System) -> np.ndarray:
    return np.isfinite(target_times(system))[:, None]


def _figures(sums: np.ndarray, targeted: np.ndarray, counts: np.ndarray, unit: float) -> list[np.ndarray]:
    """In the order of the fields of `Service`."""
    jobs, served = sums[..., _JOBS], sums[..., _SERVED]
    return [
        *_ratio(sums[..., _QUEUE_TIME], served),
        quantiles(counts, 0.95, unit),
        *_ratio(sums[..., _DECISION_TIME], served),
        *_ratio(targeted[..., _ON_TIME], targeted[..., _JOBS]),
        *_ratio(jobs - served, jobs),
    ]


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
        sums = totals.sums[(first_path + path) % _BATCHES]
        for job in range(np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])):
            k, arrival = jobs.true_class[job], jobs.arrival[job]
            if not window.start <= arrival <= window.end:
                continue
            sums[k, _JOBS] += 1
            sums[k, _OUTLASTING] += served.finish[job] > window.duration
            if len(served.start) and np.isnan(served.start[job]):
                continue
            decision = served.finish[job] - arrival
            queued = max(decision - served.in_service[job], 0.0)
            sums[k, _SERVED] += 1
            sums[k, _QUEUE_TIME] += queued
            sums[k, _DECISION_TIME] += decision
            sums[k, _ON_TIME] += decision <= targets[k]
            totals.queue_counts[k, time_bin(queued * per_unit)] += 1
            totals.decision_counts[k, time_bin(decision * per_unit)] += 1


@kernel
def tally_cost_rate(
    jobs: Jobs, served: Served, window: Window, costs: Curves, lumps: np.ndarray, path_costs: np.ndarray
) -> None:
    """Each run's cost per time unit. `lumps` are each class's cost of leaving."""
    for path in range(len(path_costs)):
        total = 0.0
        for job in range(np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])):
            k, arrival = jobs.true_class[job], jobs.arrival[job]
            if window.start <= arrival <= window.end:
                total += curve(costs, k, served.finish[job] - arrival)
                total += lumps[k] if np.isnan(served.start[job]) else 0.0
        path_costs[path] = total / (window.end - window.start)
