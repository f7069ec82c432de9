"""Draw the jobs of a block of sample paths. Busy and quiet hours are a change of clock.

Sort jobs into queues, as a classifier would.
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


class Profile:
    """`rates` are relative, and by hour. `hour` is an hour's length in the unit of the times."""

    def __init__(self, rates: Sequence[float], hour: float) -> None:
        self._hour = hour
        # The steady time that has passed at the start of each hour, and at the period's end.
        self._passed = np.append(0, np.cumsum(rates)) / np.mean(rates) * hour

    def steady_time(self, time: float | np.ndarray) -> np.ndarray:
        """How long the mean rate takes to bring the jobs that the profile brings by `time`."""
        periods, hours = np.divmod(time / self._hour, len(self._passed) - 1)
        return periods * self._passed[-1] + np.interp(hours, range(len(self._passed)), self._passed)

    def move(self, times: np.ndarray) -> None:
        """From steady time to the clock's, in place."""
        _move(times, self._passed, self._hour)


@kernel
def _move(times: np.ndarray, passed: np.ndarray, hour: float) -> None:
    hours, periods, at = len(passed) - 1, 0, 0
    for job in range(len(times)):
        if job > 0 and times[job] - periods * passed[hours] < passed[at]:  # a new path has begun
            periods, at = 0, 0
        while times[job] - periods * passed[hours] >= passed[at + 1] or passed[at + 1] == passed[at]:
            periods, at = (periods, at + 1) if at + 1 < hours else (periods + 1, 0)
        share = max(times[job] - periods * passed[hours] - passed[at], 0.0) / (passed[at + 1] - passed[at])
        times[job] = (periods * hours + at + share) * hour


class Jobs(NamedTuple):
    """Path p holds jobs starts[p]:starts[p + 1], in order of arrival."""

    starts: np.ndarray
    arrival: np.ndarray
    true_class: np.ndarray
    work: np.ndarray  # service time at the base rate
    sorting_draw: np.ndarray  # uniform; it decides the predicted class, so all classifiers err on common jobs


class Workspace:
    """One thread's arrays. They grow when needed and are reused, as fresh memory costs more than a job."""

    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}

    def array(self, name: str, size: int, dtype: Any = float) -> np.ndarray:
        if name not in self._arrays or len(self._arrays[name]) < size:
            self._arrays[name] = np.empty(size + size // 8, dtype)
        return self._arrays[name][:size]


class JobSource:
    """Jobs arrive from time 0 to `duration`, which is the system's horizon by default."""

    def __init__(self, system: System, duration: float | None = None) -> None:
        self.system, self.duration = system, float(duration or system.horizon)
        # Under a profile, arrivals are drawn at the mean rate and then moved to the hours where they belong.
        rates = system.arrival_profile
        self._profile = Profile(rates, one_hour(system.time_unit)) if rates else None
        self._steady_duration = float(
            self._profile.steady_time(self.duration) if self._profile else self.duration
        )
        # Under a shift, jobs are drawn at the peak rates and then thinned, which is exact.
        self.peak_rates = system.arrival_rates + (
            system.arrival_shift.amplitude if system.arrival_shift else 0
        )
        self.jobs_per_path = float(self.peak_rates.sum() * self._steady_duration)
        self._keep, self._alias = _alias_table(self.peak_rates / self.peak_rates.sum())
        self._shapes = list(dict.fromkeys(job_class.service for job_class in system.classes))
        self._shape_of = np.array([self._shapes.index(job_class.service) for job_class in system.classes])

    def draw(self, paths: int, random: np.random.Generator, space: Workspace | None = None) -> Jobs:
        space = space or Workspace()
        starts, arrival = self._draw_arrivals(paths, random, space)
        if self._profile:
            self._profile.move(arrival)
        count = len(arrival)
        true_class = space.array("true", count, np.uint16)
        sorting_draw = random.random(out=space.array("sorting_draw", count))
        # Most systems have one shape of service time, so all jobs take the first, and others are redrawn.
        work = self._shapes[0].draw(random, space.array("work", count))
        service_rates = self.system.service_rates
        _pick_classes(sorting_draw, self._keep, self._alias, 1 / service_rates, true_class, work)
        for number, shape in enumerate(self._shapes[1:], 1):
            chosen = np.flatnonzero(self._shape_of[true_class] == number)
            work[chosen] = shape.draw(random, np.empty(len(chosen))) / service_rates[true_class[chosen]]
        return self._thin(Jobs(starts, arrival, true_class, work, sorting_draw), random, space)

    def draw_patience(self, jobs: Jobs, random: np.random.Generator, space: Workspace) -> np.ndarray:
        """When each job leaves if it still waits. Empty if no job ever does."""
        if not self.system.leaving_rates.any():
            return np.empty(0)
        gives_up = random.standard_exponential(out=space.array("gives_up", len(jobs.arrival)))
        _add_patience(jobs, self.system.leaving_rates, gives_up)
        return gives_up

    def _draw_arrivals(
        self, paths: int, random: np.random.Generator, space: Workspace
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where each path starts, and the arrival times."""
        system, mean_gap = self.system, 1 / self.peak_rates.sum()
        starts = space.array("starts", paths + 1, np.int64)
        expected = paths * (self.jobs_per_path + 1)  # a path's last gap overshoots the horizon
        nearly_always_enough = int(expected + 4 * expected**0.5) + 16
        gaps = system.arrivals.draw(random, space.array("gaps", nearly_always_enough))
        duration = self._steady_duration
        while not _cut_into_paths(gaps, mean_gap, duration, space.array("arrival", len(gaps)), starts):
            gaps = np.append(gaps, system.arrivals.draw(random, np.empty(len(gaps))))
        return starts, space.array("arrival", starts[-1])

    def _thin(self, jobs: Jobs, random: np.random.Generator, space: Workspace) -> Jobs:
        """Keep each job with the chance that brings its class's peak rate down to the rate at its time."""
        if not (shift := self.system.arrival_shift):
            return jobs
        draws = random.random(out=space.array("thinning_draw", len(jobs.arrival)))
        wave = float(shift.amplitude), float(shift.frequency), float(shift.floor)
        _keep_thinned(jobs, self.system.arrival_rates, wave, draws)
        return Jobs(jobs.starts, *(values[: jobs.starts[-1]] for values in jobs[1:]))


def deal_at_random(jobs: Jobs, servers: int, random: np.random.Generator) -> Jobs:
    """Split each path into one path per server."""
    paths = len(jobs.starts) - 1
    first_of_path = np.repeat(np.arange(paths) * servers, np.diff(jobs.starts))
    owner = first_of_path + random.integers(servers, size=jobs.starts[-1])
    # numpy sorts 16-bit keys by radix, several times faster.
    order = np.argsort(owner.astype(np.uint16) if paths * servers <= 2**16 else owner, kind="stable")
    starts = np.append(0, np.bincount(owner, minlength=paths * servers).cumsum())
    return Jobs(starts, *(values[order] for values in jobs[1:]))


def _alias_table(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Walker's method: slot k yields alias[k, 0] with probability keep[k], and else alias[k, 1]."""
    keep = chances * len(chances)
    own_class = np.arange(len(chances), dtype=np.uint16)
    alias = np.column_stack([own_class, own_class])
    small, large = list(np.flatnonzero(keep < 1)), list(np.flatnonzero(keep >= 1))
    while small and large:
        short = small.pop()
        alias[short, 1] = large[-1]
        keep[large[-1]] -= 1 - keep[short]
        if keep[large[-1]] < 1:
            small.append(large.pop())
    return keep, alias


@kernel
def _cut_into_paths(
    gaps: np.ndarray, mean_gap: float, horizon: float, arrival: np.ndarray, starts: np.ndarray
) -> bool:
    """False if the gaps run out before the last path ends."""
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
    true: np.ndarray,
    work: np.ndarray,
) -> None:
    """A uniform has 53 bits. The first 29 pick the class, and the other 24 stay as a fresh uniform."""
    for job in range(len(uniform)):
        point, shifted = uniform[job] * len(keep), uniform[job] * 2.0**29
        uniform[job] = shifted - np.int64(shifted)
        slot = np.uint32(point)
        true[job] = k = alias[slot, np.uint8(point - slot >= keep[slot])]
        work[job] *= mean_work[k]


@kernel
def _add_patience(jobs: Jobs, leaving_rates: np.ndarray, draws: np.ndarray) -> None:
    for job in range(len(draws)):
        rate = leaving_rates[jobs.true_class[job]]
        draws[job] = jobs.arrival[job] + draws[job] / rate if rate > 0 else np.inf


@kernel
def _keep_thinned(jobs: Jobs, rates: np.ndarray, wave: tuple[float, float, float], draws: np.ndarray) -> None:
    """Move the jobs that pass `ArrivalShift.rate` to the front, and mend the paths' starts."""
    amplitude, frequency, floor = wave
    kept = first = 0
    for path in range(1, len(jobs.starts)):
        for job in range(first, jobs.starts[path]):
            base, time = rates[jobs.true_class[job]], jobs.arrival[job]
            rate = max(floor * base, base + amplitude * np.sin(frequency * time))
            jobs.arrival[kept], jobs.true_class[kept] = time, jobs.true_class[job]
            jobs.work[kept], jobs.sorting_draw[kept] = jobs.work[job], jobs.sorting_draw[job]
            kept += draws[job] * (base + amplitude) < rate
        first, jobs.starts[path] = jobs.starts[path], kept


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


class Sorter:
    """Gives each job its predicted class, from a confusion matrix or from rows."""

    def __init__(self, system: System, actual: ConfusionMatrix | Rows, queues: int) -> None:
        self._has_rows = isinstance(actual, Rows)
        if isinstance(actual, Rows):
            self._edges, self._targets = _row_tables(system, actual, queues)
        else:
            self._edges, self._targets = _matrix_tables(system, actual, queues)

    def queues(self, jobs: Jobs, space: Workspace | None = None) -> np.ndarray:
        queue = (space or Workspace()).array("queue", len(jobs.sorting_draw), np.uint16)
        sort = _sort_by_rows if self._has_rows else _sort_by_matrix
        sort(jobs.true_class, jobs.sorting_draw, self._edges, self._targets, queue)
        return queue


def _row_tables(system: System, rows: Rows, queues: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of true class k have the queues targets[edges[k]:edges[k + 1]]."""
    true, predicted = np.asarray(rows.true_class), np.asarray(rows.predicted_class)
    covered = np.array_equal(np.unique(true), np.arange(len(system)))
    if not covered or true.shape != predicted.shape or not np.isin(predicted, range(queues)).all():
        raise InputError("Rows need every true class, and a believed predicted class for each row.")
    edges = np.append(0, np.bincount(true).cumsum())
    return edges, predicted[np.argsort(true, kind="stable")].astype(np.uint16)


def _matrix_tables(system: System, confusion: ConfusionMatrix, queues: int) -> tuple[np.ndarray, np.ndarray]:
    """A job of true class k whose draw passes i of edges[k] joins targets[k, i].

    Only the queues that a class can reach are listed, which keeps the search short.
    """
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
def _sort_by_matrix(
    true: np.ndarray, sorting_draw: np.ndarray, edges: np.ndarray, targets: np.ndarray, queue: np.ndarray
) -> None:
    if edges.shape[1] == 2:
        for job in range(len(true)):
            queue[job] = targets[true[job], np.uint8(sorting_draw[job] >= edges[true[job], 0])]
        return
    for job in range(len(true)):
        passed = 0
        for edge in range(edges.shape[1] - 1):
            passed += sorting_draw[job] >= edges[true[job], edge]
        queue[job] = targets[true[job], passed]


@kernel
def _sort_by_rows(
    true: np.ndarray, sorting_draw: np.ndarray, edges: np.ndarray, targets: np.ndarray, queue: np.ndarray
) -> None:
    for job in range(len(true)):
        first = edges[true[job]]
        queue[job] = targets[first + int(sorting_draw[job] * (edges[true[job] + 1] - first))]
