"""Draw the jobs of a block of sample paths, and classify them into queues.

`JobSource` draws arrival times, true classes and service times. `SimulatedClassifier` then gives each job a
predicted class, which is its queue. Arrival rates may vary over time in two ways: an hourly profile is
applied by rescaling time, and an `ArrivalShift` by thinning (Lewis and Shedler, 1979).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from queueing.compiled import kernel
from queueing.errors import InputError
from queueing.quantities import ConfusionMatrix
from queueing.system import System
from queueing.system.times import one_hour


class Jobs(NamedTuple):
    """The jobs of a block of paths. Path p holds jobs starts[p]:starts[p + 1], in order of arrival."""

    starts: np.ndarray
    arrival: np.ndarray
    true_class: np.ndarray
    work: np.ndarray  # service time at the base rate
    routing_draw: np.ndarray  # uniform on [0, 1). Every arm's classifier picks the job's queue from it


class Workspace:
    """One thread's reusable arrays. Allocating fresh memory would cost more than simulating its jobs."""

    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}

    def array(self, name: str, size: int, dtype: Any = float) -> np.ndarray:
        """Return an uninitialised array, which the next call with the same name reuses."""
        if name not in self._arrays or len(self._arrays[name]) < size:
            self._arrays[name] = np.empty(size + size // 8, dtype)  # spare room, as block sizes vary
        return self._arrays[name][:size]


class ArrivalProfile:
    """Hourly arrival rates, as a change of time scale.

    `rates` are relative, and `hour` is an hour's length in the unit of the times. *Steady time* is the scale
    on which jobs arrive at a constant rate, the profile's mean.
    """

    def __init__(self, rates: Sequence[float], hour: float) -> None:
        self._hour = hour
        # The steady time that has passed at the start of each hour, and at the period's end.
        self._cumulative = np.append(0, np.cumsum(rates)) / np.mean(rates) * hour

    def steady_time(self, time: float | np.ndarray) -> np.ndarray:
        """Convert clock time to steady time: the cumulative arrival rate over the mean rate."""
        periods, hours = np.divmod(time / self._hour, len(self._cumulative) - 1)
        within_period = np.interp(hours, range(len(self._cumulative)), self._cumulative)
        return periods * self._cumulative[-1] + within_period

    def to_clock_time(self, times: np.ndarray) -> None:
        """Convert arrival times from steady time to clock time, in place."""
        _to_clock_time(times, self._cumulative, self._hour)


@kernel
def _to_clock_time(times: np.ndarray, edges: np.ndarray, hour: float) -> None:
    """Walk through the jobs and the hours together. Hour h spans the steady times edges[h:h + 2]."""
    hours, periods, h = len(edges) - 1, 0, 0
    for job in range(len(times)):
        if job > 0 and times[job] - periods * edges[hours] < edges[h]:  # a new path has begun
            periods, h = 0, 0
        while times[job] - periods * edges[hours] >= edges[h + 1] or edges[h + 1] == edges[h]:
            periods, h = (periods, h + 1) if h + 1 < hours else (periods + 1, 0)
        fraction = max(times[job] - periods * edges[hours] - edges[h], 0.0) / (edges[h + 1] - edges[h])
        times[job] = (periods * hours + h + fraction) * hour


class JobSource:
    """A generator of a system's jobs, from time 0 to `duration`, which is the horizon by default."""

    def __init__(self, system: System, duration: float | None = None) -> None:
        self.system, self.duration = system, float(duration or system.horizon)
        # Under a profile, arrivals are drawn at the mean rate and then moved to the hours where they belong.
        rates = system.arrival_profile
        self._profile = ArrivalProfile(rates, one_hour(system.time_unit)) if rates else None
        self._steady_duration = float(
            self._profile.steady_time(self.duration) if self._profile else self.duration
        )
        # Under an `ArrivalShift`, jobs are drawn at the peak rates and then thinned, which is exact.
        amplitude = system.arrival_shift.amplitude if system.arrival_shift else 0
        self.peak_rates = system.arrival_rates + amplitude
        self.jobs_per_path = float(self.peak_rates.sum() * self._steady_duration)
        self._keep, self._alias = _alias_table(self.peak_rates / self.peak_rates.sum())
        services = [job_class.service for job_class in system.classes]
        self._service_distributions = list(dict.fromkeys(services))
        self._distribution_of = np.array([self._service_distributions.index(service) for service in services])

    def draw(self, paths: int, rng: np.random.Generator, space: Workspace | None = None) -> Jobs:
        """Draw the jobs of `paths` independent sample paths."""
        space = space or Workspace()
        starts, arrival = self._draw_arrivals(paths, rng, space)
        if self._profile:
            self._profile.to_clock_time(arrival)
        count = len(arrival)
        true_class = space.array("true_class", count, np.uint16)
        routing_draw = rng.random(out=space.array("routing_draw", count))
        # Most systems have one service distribution, so all jobs draw from the first, and others draw again.
        work = self._service_distributions[0].draw(rng, space.array("work", count))
        service_rates = self.system.service_rates
        _pick_classes(routing_draw, self._keep, self._alias, 1 / service_rates, true_class, work)
        for position, service in enumerate(self._service_distributions[1:], 1):
            chosen = np.flatnonzero(self._distribution_of[true_class] == position)
            work[chosen] = service.draw(rng, np.empty(len(chosen))) / service_rates[true_class[chosen]]
        return self._thin(Jobs(starts, arrival, true_class, work, routing_draw), rng, space)

    def draw_abandon_times(self, jobs: Jobs, rng: np.random.Generator, space: Workspace) -> np.ndarray:
        """Draw the time at which each job abandons if it still waits. Empty if no class abandons."""
        if not self.system.abandonment_rates.any():
            return np.empty(0)
        abandon_time = rng.standard_exponential(out=space.array("abandon_time", len(jobs.arrival)))
        _add_patience(jobs, self.system.abandonment_rates, abandon_time)
        return abandon_time

    def _draw_arrivals(
        self, paths: int, rng: np.random.Generator, space: Workspace
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the position at which each path starts, and the arrival times."""
        system, mean_gap = self.system, 1 / self.peak_rates.sum()
        starts = space.array("starts", paths + 1, np.int64)
        expected = paths * (self.jobs_per_path + 1)  # a path's last gap overshoots the horizon
        nearly_always_enough = int(expected + 4 * expected**0.5) + 16  # four Poisson standard deviations
        gaps = system.arrivals.draw(rng, space.array("gaps", nearly_always_enough))
        duration = self._steady_duration
        while not _cut_into_paths(gaps, mean_gap, duration, space.array("arrival", len(gaps)), starts):
            gaps = np.append(gaps, system.arrivals.draw(rng, np.empty(len(gaps))))
        return starts, space.array("arrival", starts[-1])

    def _thin(self, jobs: Jobs, rng: np.random.Generator, space: Workspace) -> Jobs:
        """Keep each job with probability (its class's rate at that time) / (its class's peak rate)."""
        if not (shift := self.system.arrival_shift):
            return jobs
        draws = rng.random(out=space.array("thinning_draw", len(jobs.arrival)))
        wave = float(shift.amplitude), float(shift.frequency), float(shift.floor)
        _keep_thinned(jobs, self.system.arrival_rates, wave, draws)
        return Jobs(jobs.starts, *(values[: jobs.starts[-1]] for values in jobs[1:]))


def deal_at_random(jobs: Jobs, servers: int, rng: np.random.Generator) -> Jobs:
    """Assign each job to a random server, and so split each path into one path per server."""
    paths = len(jobs.starts) - 1
    first_of_path = np.repeat(np.arange(paths) * servers, np.diff(jobs.starts))
    owner = first_of_path + rng.integers(servers, size=jobs.starts[-1])
    # numpy sorts 16-bit keys by radix, several times faster.
    order = np.argsort(owner.astype(np.uint16) if paths * servers <= 2**16 else owner, kind="stable")
    starts = np.append(0, np.bincount(owner, minlength=paths * servers).cumsum())
    return Jobs(starts, *(values[order] for values in jobs[1:]))


def _alias_table(probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Build Walker's alias table: slot k yields alias[k, 0] with probability keep[k], else alias[k, 1]."""
    keep = probabilities * len(probabilities)
    classes = np.arange(len(probabilities), dtype=np.uint16)
    alias = np.column_stack([classes, classes])
    small, large = list(np.flatnonzero(keep < 1)), list(np.flatnonzero(keep >= 1))
    while small and large:
        slot = small.pop()
        alias[slot, 1] = large[-1]
        keep[large[-1]] -= 1 - keep[slot]
        if keep[large[-1]] < 1:
            small.append(large.pop())
    return keep, alias


@kernel
def _cut_into_paths(
    gaps: np.ndarray, mean_gap: float, horizon: float, arrival: np.ndarray, starts: np.ndarray
) -> bool:
    """Turn interarrival gaps into paths, in `arrival` and `starts`. Return False if they run out."""
    count = path = starts[0] = 0
    now = 0.0
    for gap in gaps:
        now += gap * mean_gap
        if now <= horizon:
            arrival[np.uint64(count)] = now
            count += 1
        else:
            path, now = path + 1, 0.0
            starts[path] = count
            if path == len(starts) - 1:
                return True
    return False


@kernel
def _pick_classes(
    uniform: np.ndarray,
    keep: np.ndarray,
    alias: np.ndarray,
    mean_work: np.ndarray,
    true_class: np.ndarray,
    work: np.ndarray,
) -> None:
    """Draw each job's true class from the alias table, and scale its work to that class's mean.

    A uniform has 53 random bits. The first 29 pick the class, and the other 24 stay as a fresh uniform.
    """
    for job in range(len(uniform)):
        point, shifted = uniform[job] * len(keep), uniform[job] * 2.0**29
        uniform[job] = shifted - np.int64(shifted)
        slot = np.uint32(point)
        true_class[job] = k = alias[slot, np.uint8(point - slot >= keep[slot])]
        work[job] *= mean_work[k]


@kernel
def _add_patience(jobs: Jobs, abandonment_rates: np.ndarray, draws: np.ndarray) -> None:
    """Turn standard exponential draws into abandonment times, in place."""
    for job in range(len(draws)):
        rate = abandonment_rates[jobs.true_class[job]]
        draws[job] = jobs.arrival[job] + draws[job] / rate if rate > 0 else np.inf


@kernel
def _keep_thinned(jobs: Jobs, rates: np.ndarray, wave: tuple[float, float, float], draws: np.ndarray) -> None:
    """Move the accepted jobs to the front, and update the paths' starts. See `ArrivalShift.rate`."""
    amplitude, frequency, floor = wave
    accepted = first = 0
    for path in range(1, len(jobs.starts)):
        for job in range(first, jobs.starts[path]):
            base, time = rates[jobs.true_class[job]], jobs.arrival[job]
            rate = max(floor * base, base + amplitude * np.sin(frequency * time))
            jobs.arrival[accepted], jobs.true_class[accepted] = time, jobs.true_class[job]
            jobs.work[accepted], jobs.routing_draw[accepted] = jobs.work[job], jobs.routing_draw[job]
            accepted += draws[job] * (base + amplitude) < rate
        first, jobs.starts[path] = jobs.starts[path], accepted


@dataclass(frozen=True, eq=False)
class Rows:
    """Labelled rows, in place of a confusion matrix: each simulated job copies a random row of its class.

    Both arrays have shape (rows,), and hold the positions of classes. Every true class needs a row.

    >>> from queueing import Rows, preset, simulate
    >>> rows = Rows(true_class=[0, 0, 1, 1], predicted_class=[0, 1, 1, 1])
    >>> run = simulate(preset("two_class"), ["pcmu", "oracle"], [[0.5, 0.5], [0, 1]], actual=rows)
    >>> run["pcmu"].cost > run["oracle"].cost
    True
    """

    true_class: ArrayLike
    predicted_class: ArrayLike

    def __repr__(self) -> str:
        true, predicted = len(np.unique(self.true_class)), len(np.unique(self.predicted_class))
        return f"<Rows: {np.size(self.true_class):,} rows, {true} true and {predicted} predicted classes>"


class SimulatedClassifier:
    """A classifier that assigns jobs to queues at random, following a confusion matrix or labelled rows."""

    def __init__(self, system: System, actual: ConfusionMatrix | Rows, queues: int) -> None:
        self._has_rows = isinstance(actual, Rows)
        if isinstance(actual, Rows):
            self._edges, self._targets = _row_tables(system, actual, queues)
        else:
            self._edges, self._targets = _matrix_tables(system, actual, queues)

    def queues(self, jobs: Jobs, space: Workspace | None = None) -> np.ndarray:
        """Return each job's queue, which is its predicted class."""
        queue = (space or Workspace()).array("queue", len(jobs.routing_draw), np.uint16)
        route = _route_by_rows if self._has_rows else _route_by_matrix
        route(jobs.true_class, jobs.routing_draw, self._edges, self._targets, queue)
        return queue


def _row_tables(system: System, rows: Rows, queues: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (edges, targets): the rows of true class k have the queues targets[edges[k]:edges[k + 1]]."""
    true_class, predicted = np.asarray(rows.true_class), np.asarray(rows.predicted_class)
    covered = np.array_equal(np.unique(true_class), np.arange(len(system)))
    if not covered or true_class.shape != predicted.shape or not np.isin(predicted, range(queues)).all():
        raise InputError("Rows need every true class, and a believed predicted class for each row.")
    edges = np.append(0, np.bincount(true_class).cumsum())
    return edges, predicted[np.argsort(true_class, kind="stable")].astype(np.uint16)


def _matrix_tables(system: System, confusion: ConfusionMatrix, queues: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (edges, targets): class k can join the queues targets[k], with cumulative shares edges[k]."""
    matrix = system.check_confusion(confusion)
    if matrix.shape != (len(system), queues):
        raise InputError("The believed and actual confusion matrices need the same predicted classes.")
    reachable = (matrix > 0).sum(axis=1)
    targets = np.argsort(matrix == 0, axis=1, kind="stable")[:, : reachable.max()]
    edges = np.take_along_axis(matrix, targets, axis=1).cumsum(axis=1)
    # No draw passes a class's last edge, even if rounding left it under 1.
    edges[np.arange(reachable.max()) >= reachable[:, None] - 1] = np.inf
    return edges, np.ascontiguousarray(targets, np.uint16)


@kernel
def _route_by_matrix(
    true_class: np.ndarray,
    routing_draw: np.ndarray,
    edges: np.ndarray,
    targets: np.ndarray,
    queue: np.ndarray,
) -> None:
    """Draw each job's queue by inverse transform, from the tables of `_matrix_tables`."""
    if edges.shape[1] == 2:  # a fast path for two queues
        for job in range(len(true_class)):
            queue[job] = targets[true_class[job], np.uint8(routing_draw[job] >= edges[true_class[job], 0])]
        return
    for job in range(len(true_class)):
        passed = 0
        for edge in range(edges.shape[1] - 1):
            passed += routing_draw[job] >= edges[true_class[job], edge]
        queue[job] = targets[true_class[job], passed]


@kernel
def _route_by_rows(
    true_class: np.ndarray,
    routing_draw: np.ndarray,
    edges: np.ndarray,
    targets: np.ndarray,
    queue: np.ndarray,
) -> None:
    """Give each job the queue of a random row of its class: class k's are targets[edges[k]:edges[k + 1]]."""
    for job in range(len(true_class)):
        first = edges[true_class[job]]
        queue[job] = targets[first + int(routing_draw[job] * (edges[true_class[job] + 1] - first))]
