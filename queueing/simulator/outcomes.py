"""What `simulate` returns: a `Simulation`, with an `Outcome` for each arm (each alternative compared)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from queueing.errors import require_choice
from queueing.quantities import FloatArray
from queueing.simulator.service import LightJobs, Service

# A repr lists at most this many arms, so that it fits a notebook's cell.
_MAX_ARMS_SHOWN = 10


class Estimate(NamedTuple):
    """An estimate with its standard error."""

    value: float
    stderr: float


class Record(NamedTuple):
    """Every job of one arm or one log, by path and then in order of arrival. Each array has shape (jobs,).

    `start` is that of the review, and is NaN for a job that abandoned at `finish`. `counted` is False
    for the jobs of a long run's warm-up and tail. In a log, `start` is infinite for a job that still waited
    when the log ended at `finish`, and `in_service` is NaN where the times are not known.
    """

    path: NDArray[np.int64]
    arrival: FloatArray
    true_class: NDArray[np.uint16]
    queue: NDArray[np.uint16]
    start: FloatArray
    finish: FloatArray
    in_service: FloatArray
    counted: NDArray[np.bool_]

    def __repr__(self) -> str:
        return f"<Record of {len(self.arrival):,} jobs: {', '.join(self._fields)}>"

    @property
    def queue_time(self) -> FloatArray:
        """The time in the system and not in review."""
        return np.maximum(self.finish - self.arrival - self.in_service, 0)

    @property
    def is_served(self) -> NDArray[np.bool_]:
        """Whether a job was reviewed, at a known time."""
        return np.isfinite(self.start + self.in_service)


@dataclass(frozen=True, eq=False)
class Outcome:
    """One arm's results. `cost` is the mean cost of a path, or in the long run the cost per time unit.

    `curve`, of shape (points,), is the cost run up by each of the simulation's `times`. The other arrays
    have shape (true classes,). `jobs` counts over all paths. A wait runs from arrival to the end of service,
    and is NaN for a class with no job. The percentiles come from bins about 4% wide.

    `by_class` and `overall` hold the service measures, and `record` every job, if they were asked for.
    `light_jobs` has the longest queue times of the jobs under `light_below`.
    `is_settled` is False if some class's queue still grew at the end of a long run, or if under `sojourn`
    accounting some job outlasted the arrivals that were drawn. The cost is then too low.
    """

    name: str
    cost: float
    stderr: float
    curve: FloatArray
    curve_stderr: FloatArray
    jobs: NDArray[np.int64]
    mean_wait: FloatArray
    wait_p95: FloatArray
    wait_p99: FloatArray
    by_class: Service[FloatArray] | None = None
    overall: Service[float] | None = None
    record: Record | None = None
    is_settled: bool = True
    light_jobs: LightJobs | None = None

    def __repr__(self) -> str:
        summary = f"cost {self.cost:.4g}, stderr {self.stderr:.2g}, {self.jobs.sum():,} jobs"
        return f"<Outcome {self.name!r}: {summary}{'' if self.is_settled else ', not settled'}>"


@dataclass(frozen=True, eq=False)
class Simulation:
    """Each arm's `Outcome`, by name or position, with paired comparisons on common random numbers.

    `times`, of shape (points,), are those of the cost curves. `covariance`, of shape (arms, arms), is that
    of the mean costs, over `paths` independent paths. In the long run a curve is a line over one time unit.
    """

    outcomes: tuple[Outcome, ...]
    times: FloatArray
    covariance: FloatArray
    paths: int = 0

    def __repr__(self) -> str:
        shown = self.outcomes[:_MAX_ARMS_SHOWN]
        width = max((len(outcome.name) for outcome in shown), default=0)
        lines = [f"Simulation of {self.paths:,} paths: cost ± standard error"]
        for outcome in shown:
            note = "" if outcome.is_settled else " (not settled)"
            lines.append(f"  {outcome.name:{width}}  {outcome.cost:.4g} ± {outcome.stderr:.2g}{note}")
        if len(shown) < len(self.outcomes):
            lines.append(f"  and {len(self.outcomes) - len(shown):,} more")
        return "\n".join(lines)

    def __getitem__(self, arm: str | int) -> Outcome:
        return self.outcomes[self._position(arm)]

    def __iter__(self) -> Iterator[Outcome]:
        return iter(self.outcomes)

    def __contains__(self, arm: object) -> bool:
        return any(arm is outcome or arm == outcome.name for outcome in self.outcomes)

    def difference(self, arm: str | int, other: str | int) -> Estimate:
        """Estimate the cost of `arm` minus that of `other`."""
        return Estimate(self[arm].cost - self[other].cost, self._paired_stderr(arm, other, 1))

    def ratio(self, arm: str | int, other: str | int) -> Estimate:
        """Estimate the cost of `arm` divided by that of `other`, or NaN if `other` cost nothing."""
        denominator = self[other].cost or np.nan
        ratio = self[arm].cost / denominator
        return Estimate(ratio, self._paired_stderr(arm, other, ratio) / denominator)  # the delta method

    def _position(self, arm: str | int) -> int:
        if not isinstance(arm, str):
            return arm
        names = [outcome.name for outcome in self.outcomes]
        require_choice("arm", arm, names)
        return names.index(arm)

    def _paired_stderr(self, arm: str | int, other: str | int, factor: float) -> float:
        """Return the standard error of cost(arm) − factor·cost(other)."""
        a, b, covariance = self._position(arm), self._position(other), self.covariance
        variance = covariance[a, a] - 2 * factor * covariance[a, b] + factor**2 * covariance[b, b]
        return float(np.sqrt(max(variance, 0)))
