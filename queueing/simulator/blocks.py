"""Simulate the sample paths in blocks, on a pool of threads, and add up the blocks' results.

`simulate` builds an `Experiment` and runs it. Within a block all arms serve the same jobs: common random
numbers. Blocks have their own seeds and are added in order, so the number of threads changes no result.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from queueing.simulator.jobs import Jobs, JobSource, SimulatedClassifier, Workspace, ranges
from queueing.simulator.outcomes import Record
from queueing.simulator.server import DutyServer, JobTimes, Server
from queueing.simulator.service import (
    ACCOUNTINGS,
    CostModel,
    HorizonTotals,
    ServiceTotals,
    Window,
    empty_histogram,
    tally_cost_rate,
    tally_horizon,
    tally_light_jobs,
    tally_service,
    target_times,
)
from queueing.system import System

# Jobs in a block. A convention that trades Python's overhead per block against the size of the CPU's cache.
# Each block has its own seed, so changing this changes every result.
_BLOCK_JOBS = 2**16
# `sojourn` accounting (see `_SojournPaths`) draws many jobs that it never serves, so its blocks are larger.
_SOJOURN_BLOCK_FACTOR = 16
# Fewer threads run if their paths would hold more jobs than this in all, which is a few gigabytes.
_MAX_JOBS_IN_MEMORY = 50_000_000
# Under `sojourn`, arrivals go on for 2^6 horizons. On the paper's queue and under its policies, no job in
# 50,000 paths outlasts that.
_DOUBLINGS = 6
# A horizon with fewer jobs than this is short beside a busy period, so `cut_offs` lengthens it to this.
_MIN_JOBS_PER_HORIZON = 100

# Each arm's cost on each path, of shape (arms, paths), and each arm's other totals.
_BlockResult = tuple[np.ndarray, list["ArmTotals"]]


class Station(NamedTuple):
    """An arm that is ready to run: its classifier puts jobs in queues, and its server serves them."""

    classifier: SimulatedClassifier
    server: Server


@dataclass(eq=False)
class ArmTotals:
    """One arm's sums over some blocks. `is_settled` is False if a job outlasted the last of `cut_offs`."""

    horizon: HorizonTotals
    service: ServiceTotals | None
    records: list[Record] = field(default_factory=list)
    is_settled: bool = True
    light_counts: np.ndarray = field(default_factory=empty_histogram)

    def add(self, other: "ArmTotals") -> None:
        """Add another block's sums, in place."""
        self.horizon.add(other.horizon)
        if self.service and other.service:
            self.service.add(other.service)
        self.records.extend(other.records)
        self.is_settled &= other.is_settled
        self.light_counts += other.light_counts


class Moments:
    """A running mean and scatter matrix, by the stable pairwise update of Chan, Golub and LeVeque (1979)."""

    def __init__(self, size: int) -> None:
        self.count, self.mean, self.scatter = 0, np.zeros(size), np.zeros((size, size))

    def add(self, values: np.ndarray) -> None:
        """Add a batch of observations, of shape (variables, observations)."""
        added, mean = values.shape[1], values.mean(axis=1)
        centred = values - mean[:, None]
        delta = mean - self.mean
        weight = added / (self.count + added)
        self.scatter += (
            np.einsum("ap,bp->ab", centred, centred) + np.outer(delta, delta) * self.count * weight
        )
        self.mean += delta * weight
        self.count += added


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """A simulation of all arms. The `servers` share their queues, or if `is_dealt` get jobs at random."""

    source: JobSource
    stations: list[Station]
    cost_model: CostModel
    window: Window
    paths: int
    seed: int
    servers: int
    is_dealt: bool
    accounting: str
    points: int
    wants_service: bool
    wants_records: bool
    light_below: float

    @property
    def wait_unit(self) -> float:
        """The time unit of the histograms of waits: the shortest mean service time."""
        return 1 / self.source.system.service_rates.max()

    @property
    def _block_paths(self) -> int:
        jobs = _BLOCK_JOBS * (_SOJOURN_BLOCK_FACTOR if self.accounting == "sojourn" else 1)
        return 1 if self.source.duty else max(1, int(jobs / (self.source.jobs_per_path + self.servers)))

    def run(self, threads: int, report: Callable[[float], None]) -> tuple[Moments, list[ArmTotals]]:
        """Simulate all paths. Return the moments of the arms' costs per path, and each arm's totals."""
        moments, totals = Moments(len(self.stations)), self._zero_totals()
        run_block = partial(self._run_block, threading.local())
        first_paths = range(0, self.paths, self._block_paths)
        threads = max(1, min(threads, int(_MAX_JOBS_IN_MEMORY / (self.source.jobs_per_path + 1))))
        with ThreadPoolExecutor(threads) as pool:
            try:
                for path_costs, block_totals in _map_in_order(pool, run_block, first_paths, 4 * threads):
                    moments.add(path_costs)
                    for running, addition in zip(totals, block_totals, strict=True):
                        running.add(addition)
                    report(moments.count)
            finally:  # after Ctrl-C, the threads must not finish their blocks
                for station in self.stations:
                    station.server.stop[0] = 1
                pool.shutdown(cancel_futures=True)
        return moments, totals

    def _zero_totals(self) -> list[ArmTotals]:
        classes = len(self.source.system)
        return [
            ArmTotals(
                HorizonTotals.zeros(classes, self.points),
                ServiceTotals.zeros(classes) if self.wants_service else None,
            )
            for _ in self.stations
        ]

    def _run_block(self, thread: threading.local, first_path: int) -> _BlockResult:
        if not hasattr(thread, "space"):
            thread.space = Workspace()
        space, system = thread.space, self.source.system
        rng = np.random.Generator(np.random.SFC64([self.seed, first_path]))
        paths = min(self._block_paths, self.paths - first_path)
        jobs, abandon_time, duty = self.source.draw_block(paths, self.servers * self.is_dealt, rng, space)
        sojourn_paths = None
        if self.accounting == "sojourn":
            sojourn_paths = _SojournPaths(jobs, abandon_time, system)
            jobs = sojourn_paths.counted
        # Dealing split each path into one for each server. Join them again, to tally the whole team's cost.
        tallied = jobs._replace(starts=jobs.starts[:: self.servers].copy()) if self.is_dealt else jobs

        path_costs, block_totals = np.empty((len(self.stations), paths)), self._zero_totals()
        for station, totals, costs in zip(self.stations, block_totals, path_costs, strict=True):
            if sojourn_paths:
                served, totals.is_settled = sojourn_paths.serve(station, space)
                queue, weights = station.classifier.classify(jobs, space)  # serving reuses these arrays
            else:
                queue, weights = station.classifier.classify(jobs, space)
                server = station.server
                if duty and isinstance(server, DutyServer):
                    server = server.with_duty(duty)
                served = server.serve(jobs, queue, abandon_time, space)
            if station.server.stop[0]:
                break
            cost_model = self.cost_model._replace(weights=weights)
            if not len(abandon_time):  # a job that abandons has no review
                cost_model = cost_model._replace(mean_weights=station.classifier.mean_weights)
            self._tally_costs(tallied, served, cost_model, totals.horizon, costs)
            if self.light_below:
                is_light = weights < self.light_below
                tally_light_jobs(tallied, served, self.window, is_light, self.wait_unit, totals.light_counts)
            if totals.service:
                targets, unit = (target_times(system), system.targets_until_start), self.wait_unit
                tally_service(tallied, served, self.window, *targets, unit, first_path, totals.service)
            if self.wants_records:
                totals.records.append(self._record(tallied, queue, served, first_path))
        return path_costs, block_totals

    def _tally_costs(
        self,
        jobs: Jobs,
        served: JobTimes,
        cost_model: CostModel,
        totals: HorizonTotals,
        path_costs: np.ndarray,
    ) -> None:
        if self.source.system.is_long_run:
            tally_cost_rate(jobs, served, self.window, cost_model, path_costs)
            return
        scratch = np.empty((2, self.points + 1))
        horizon, unit, accounting = self.window.end, self.wait_unit, ACCOUNTINGS.index(self.accounting)
        tally_horizon(jobs, served, cost_model, horizon, accounting, unit, scratch, totals, path_costs)

    def _record(self, jobs: Jobs, queue: np.ndarray, served: JobTimes, first_path: int) -> Record:
        path = first_path + np.repeat(np.arange(len(jobs.starts) - 1), np.diff(jobs.starts))
        counted = (self.window.start <= jobs.arrival) & (jobs.arrival <= self.window.end)
        columns: list[np.ndarray] = [path, jobs.arrival, jobs.true_class, queue, *served, counted]
        order = np.lexsort((jobs.arrival, path))  # dealt jobs are held reviewer by reviewer
        return Record(*(column[order] for column in columns))


def _map_in_order(
    pool: ThreadPoolExecutor, work: Callable[[int], _BlockResult], items: range, ahead: int
) -> Iterator[_BlockResult]:
    """Yield results like `pool.map`, but submit at most `ahead` items early, to bound memory."""
    pending: deque[Future[_BlockResult]] = deque()
    for item in items:
        pending.append(pool.submit(work, item))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def cut_offs(system: System) -> np.ndarray:
    """Return the times up to which arrivals are served in each round of `sojourn` accounting."""
    scale = max(system.horizon, _MIN_JOBS_PER_HORIZON / system.arrival_rates.sum())
    return scale * 2.0 ** np.arange(1, _DOUBLINGS + 1)


class _SojournPaths:
    """A block of paths for the paper's eq. 7, whose arrivals go on past the horizon.

    The `counted` jobs are those that arrive by the horizon, and each pays for its whole sojourn. How long
    arrivals must go on is not known in advance. So they are drawn far past the horizon, and each path is
    served up to a cut-off that doubles until its counted jobs have ended before it. No later job can then
    have delayed them, so the result is exact.
    """

    def __init__(self, jobs: Jobs, abandon_time: np.ndarray, system: System) -> None:
        self._jobs, self._abandon_time, self._cut_offs = jobs, abandon_time, cut_offs(system)
        self._paths = np.arange(len(jobs.starts) - 1)
        # With the paths laid end to end in time, one search finds how many jobs each has by each time.
        origins = 2 * self._cut_offs[-1] * self._paths
        end_to_end = jobs.arrival + np.repeat(origins, np.diff(jobs.starts))
        times = np.add.outer([system.horizon, *self._cut_offs], origins)
        counts = np.searchsorted(end_to_end, times, "right") - jobs.starts[:-1]
        self._counts_by_horizon, self._counts_by_cut_off = counts[0], counts[1:]
        self.counted, _ = self._first_jobs(self._paths, self._counts_by_horizon)

    def serve(self, station: Station, space: Workspace) -> tuple[JobTimes, bool]:
        """Return the counted jobs' times, and whether all of them ended before the last cut-off."""
        result = JobTimes(*np.empty((3, len(self.counted.arrival))))
        open_paths = self._paths
        for cut_off, counts in zip(self._cut_offs, self._counts_by_cut_off, strict=True):
            jobs, abandon_time = self._first_jobs(open_paths, counts[open_paths])
            served = station.server.serve(jobs, station.classifier.queues(jobs, space), abandon_time, space)
            counted_sizes = self._counts_by_horizon[open_paths]
            source = ranges(jobs.starts[:-1], counted_sizes)
            target = ranges(self.counted.starts[open_paths], counted_sizes)
            for result_column, served_column in zip(result, served, strict=True):
                if len(served_column):
                    result_column[target] = served_column[source]
            open_paths = np.unique(np.repeat(open_paths, counted_sizes)[result.finish[target] > cut_off])
            if not len(open_paths):
                break
        if not len(served.start):  # only a team's loops give start times
            result = result._replace(start=served.start)
        return result, not len(open_paths)

    def _first_jobs(self, paths: np.ndarray, counts: np.ndarray) -> tuple[Jobs, np.ndarray]:
        """Return the first counts[i] jobs of each paths[i], and their abandonment times."""
        positions = ranges(self._jobs.starts[paths], counts)
        jobs = Jobs(np.append(0, counts.cumsum()), *(values[positions] for values in self._jobs[1:]))
        return jobs, self._abandon_time[positions] if len(self._abandon_time) else self._abandon_time
