"""Draw the jobs of a block of sample paths, and sort them into queues."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from queueing.compiled import kernel
from queueing.errors import InputError
from queueing.system import System


class Jobs(NamedTuple):
    """Path p holds jobs starts[p]:starts[p + 1], in order of arrival."""

    starts: np.ndarray
    arrival: np.ndarray
    true_class: np.ndarray
    work: np.ndarray  # service time at the base rate
    luck: np.ndarray  # a uniform draw that decides the predicted class under any classifier


class Workspace:
    """One thread's arrays. They grow when needed and are reused, as fresh memory costs more than a job."""

    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}

    def array(self, name: str, size: int, dtype: Any = float) -> np.ndarray:
        if name not in self._arrays or len(self._arrays[name]) < size:
            self._arrays[name] = np.empty(size + size // 8, dtype)
        return self._arrays[name][:size]


class JobSource:
    def __init__(self, system: System) -> None:
        self.system = system
        # Under a shift, jobs are drawn at the peak rates and then thinned, which is exact.
        self.peak_rates = system.arrival_rates + (
            system.arrival_shift.amplitude if system.arrival_shift else 0
        )
        self.jobs_per_path = float(self.peak_rates.sum() * system.horizon)
        self._keep, self._alias = _alias_table(self.peak_rates / self.peak_rates.sum())
        self._shapes = list(dict.fromkeys(job_class.service for job_class in system.classes))
        self._shape_of = np.array([self._shapes.index(job_class.service) for job_class in system.classes])

    def draw(self, paths: int, random: np.random.Generator, space: Workspace | None = None) -> Jobs:
        system, space = self.system, space or Workspace()
        starts = space.array("starts", paths + 1, np.int64)
        expected = paths * (self.jobs_per_path + 1)
        gaps = system.arrivals.draw(random, space.array("gaps", int(expected + 4 * expected**0.5) + 16))
        mean_gap = 1 / self.peak_rates.sum()
        while not _cut_into_paths(gaps, mean_gap, system.horizon, space.array("arrival", len(gaps)), starts):
            gaps = np.append(gaps, system.arrivals.draw(random, np.empty(len(gaps))))
        count = starts[-1]
        arrival, true_class = space.array("arrival", count), space.array("true", count, np.uint16)
        luck = random.random(out=space.array("luck", count))
        work = self._shapes[0].draw(random, space.array("work", count))
        _pick_classes(luck, self._keep, self._alias, 1 / system.service_rates, true_class, work)
        for number, shape in enumerate(self._shapes[1:], 1):
            chosen = np.flatnonzero(self._shape_of[true_class] == number)
            work[chosen] = (
                shape.draw(random, np.empty(len(chosen))) / system.service_rates[true_class[chosen]]
            )
        jobs = Jobs(starts, arrival, true_class, work, luck)
        if not system.arrival_shift:
            return jobs
        rates = system.arrival_shift.rate(system.arrival_rates[true_class], arrival)
        kept = np.flatnonzero(random.random(count) * self.peak_rates[true_class] < rates)
        return Jobs(np.searchsorted(kept, starts), *(values[kept] for values in jobs[1:]))


def deal_at_random(jobs: Jobs, servers: int, random: np.random.Generator) -> Jobs:
    """Split each path into one path per server."""
    paths = len(jobs.starts) - 1
    owner = np.repeat(np.arange(paths) * servers, np.diff(jobs.starts)) + random.integers(
        servers, size=jobs.starts[-1]
    )
    # numpy sorts 16-bit keys by radix, several times faster.
    order = np.argsort(owner.astype(np.uint16) if paths * servers <= 2**16 else owner, kind="stable")
    starts = np.append(0, np.bincount(owner, minlength=paths * servers).cumsum())
    return Jobs(starts, *(values[order] for values in jobs[1:]))


@dataclass(frozen=True, eq=False)
class Rows:
    """Labelled rows to draw jobs from: each row's true class and predicted class, by position."""

    true_class: Any
    predicted_class: Any


class Sorter:
    """Gives each job its predicted class, from a confusion matrix or from rows."""

    def __init__(self, system: System, actual: Any, queues: int) -> None:
        self._rows = isinstance(actual, Rows)
        if self._rows:
            true, predicted = np.asarray(actual.true_class), np.asarray(actual.predicted_class)
            covered = np.array_equal(np.unique(true), np.arange(len(system)))
            if not covered or true.shape != predicted.shape or not np.isin(predicted, range(queues)).all():
                raise InputError("Rows need every true class, and a believed predicted class for each row.")
            self._targets = predicted[np.argsort(true, kind="stable")].astype(np.uint16)
            self._edges = np.append(0, np.bincount(true).cumsum())
            return
        matrix = system.check_confusion(actual)
        if matrix.shape != (len(system), queues):
            raise InputError("The believed and actual confusion matrices need the same predicted classes.")
        possible = (matrix > 0).sum(axis=1)
        targets = np.argsort(matrix == 0, axis=1, kind="stable")[:, : possible.max()]
        self._edges = np.take_along_axis(matrix, targets, axis=1).cumsum(axis=1)
        self._edges[np.arange(possible.max()) >= possible[:, None] - 1] = np.inf
        self._targets = np.ascontiguousarray(targets, np.uint16)

    def queues(self, jobs: Jobs, space: Workspace | None = None) -> np.ndarray:
        queue = (space or Workspace()).array("queue", len(jobs.luck), np.uint16)
        sort = _sort_by_rows if self._rows else _sort_by_matrix
        sort(jobs.true_class, jobs.luck, self._edges, self._targets, queue)
        return queue


def _alias_table(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Walker's method: slot k yields alias[k, 0] with probability keep[k], and else alias[k, 1]."""
    keep, alias = (
        chances * len(chances),
        np.repeat(np.arange(len(chances), dtype=np.uint16)[:, None], 2, axis=1),
    )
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
    """A uniform's leading bits pick the class. Its last 24 stay behind as a fresh uniform."""
    for job in range(len(uniform)):
        point, shifted = uniform[job] * len(keep), uniform[job] * 2.0**29
        uniform[job] = shifted - np.int64(shifted)
        slot = np.uint32(point)
        true[job] = k = alias[slot, np.uint8(point - slot >= keep[slot])]
        work[job] *= mean_work[k]


@kernel
def _sort_by_matrix(
    true: np.ndarray, luck: np.ndarray, edges: np.ndarray, targets: np.ndarray, queue: np.ndarray
) -> None:
    if edges.shape[1] == 2:
        for job in range(len(true)):
            queue[job] = targets[true[job], np.uint8(luck[job] >= edges[true[job], 0])]
        return
    for job in range(len(true)):
        passed = 0
        for edge in range(edges.shape[1] - 1):
            passed += luck[job] >= edges[true[job], edge]
        queue[job] = targets[true[job], passed]


@kernel
def _sort_by_rows(
    true: np.ndarray, luck: np.ndarray, edges: np.ndarray, targets: np.ndarray, queue: np.ndarray
) -> None:
    for job in range(len(true)):
        first = edges[true[job]]
        queue[job] = targets[first + int(luck[job] * (edges[true[job] + 1] - first))]
