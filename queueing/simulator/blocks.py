"""Simulate the paths in blocks, which threads share, and add up what the blocks find.

The paper's eq. 7: each job that arrives by the horizon pays for its whole sojourn, while arrivals go on.

Nobody knows in advance how long arrivals must go on. So they are drawn far past the horizon, and each path
is served up to a cut-off that doubles until its counted jobs have ended before it. No later job can then
have delayed them, so the result is exact.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from queueing.simulator.jobs import Jobs, JobSource, Sorter, Workspace, deal_at_random
from queueing.simulator.outcomes import Record
from queueing.simulator.server import Served, Server
from queueing.simulator.service import (
    ACCOUNTINGS,
    Prices,
    ServiceTotals,
    Totals,
    Window,
    tally,
    tally_cost_rate,
    tally_service,
    target_times,
)
from queueing.system import System

# Arrivals go on for 2^6 horizons. On the paper's queue, no job in 50,000 paths outlasts that under its rules.
_DOUBLINGS = 6
# A horizon that holds fewer jobs than this is short beside a busy period, so this many set the scale.
_FEWEST_JOBS = 100


def cut_offs(system: System) -> np.ndarray:
    """Return the times up to which arrivals are served in each round."""
    scale = max(system.horizon, _FEWEST_JOBS / system.arrival_rates.sum())
    return scale * 2.0 ** np.arange(1, _DOUBLINGS + 1)


class LongPaths:
    """A block of paths whose arrivals go on past the horizon. `counted` has the jobs that came by then."""

    def __init__(self, jobs: Jobs, gives_up: np.ndarray, system: System) -> None:
        self._jobs, self._gives_up, self._cut_offs = jobs, gives_up, cut_offs(system)
        self._paths = np.arange(len(jobs.starts) - 1)
        # With the paths laid end to end in time, one search finds how many jobs each has by each time.
        origins = 2 * self._cut_offs[-1] * self._paths
        end_to_end = jobs.arrival + np.repeat(origins, np.diff(jobs.starts))
        times = np.add.outer([system.horizon, *self._cut_offs], origins)
        self._counts, *self._counts_by_round = np.searchsorted(end_to_end, times, "right") - jobs.starts[:-1]
        self.counted = self._first_jobs(self._paths, self._counts)[0]

    def serve(self, sorter: Sorter, server: Server, space: Workspace) -> tuple[Served, bool]:
        """Return what became of the counted jobs, and whether all ended before the last cut-off."""
        outcome, paths = Served(*np.empty((3, len(self.counted.arrival)))), self._paths
        for cut_off, counts in zip(self._cut_offs, self._counts_by_round, strict=True):
            jobs, gives_up = self._first_jobs(paths, counts[paths])
            served = server.serve(jobs, sorter.queues(jobs, space), gives_up, space)
            counted = self._counts[paths]
            source, target = _ranges(jobs.starts[:-1], counted), _ranges(self.counted.starts[paths], counted)
            for whole, part in zip(outcome, served, strict=True):
                if len(part):
                    whole[target] = part[source]
            paths = np.unique(np.repeat(paths, counted)[outcome.finish[target] > cut_off])
            if not len(paths):
                break
        return outcome._replace(start=outcome.start if len(served.start) else served.start), not len(paths)

    def _first_jobs(self, paths: np.ndarray, counts: np.ndarray) -> tuple[Jobs, np.ndarray]:
        positions = _ranges(self._jobs.starts[paths], counts)
        jobs = Jobs(np.append(0, counts.cumsum()), *(values[positions] for values in self._jobs[1:]))
        return jobs, self._gives_up[positions] if len(self._gives_up) else self._gives_up


def _ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Concatenate range(start, start + count) for each pair."""
    return np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts)


# A block has its own seed, and its size never depends on the number of threads.
_BLOCK_JOBS = 2**16
# Under eq. 7 most of the jobs that are drawn are never served, so a block holds this many times more.
_SOJOURN_BLOCKS = 16
# Fewer threads run where their paths would hold more jobs than this between them.
_JOBS_IN_MEMORY = 50_000_000

# What one arm does to jobs: it sorts them into queues, and serves those.
Station = tuple[Sorter, Server]


@dataclass(eq=False)
class Findings:
    """What one arm did in some blocks. `is_settled` is False if a job outlasted the arrivals of eq. 7."""

    totals: Totals
    service: ServiceTotals | None
    records: list[Record]
    is_settled: bool = True

    def add(self, other: "Findings") -> None:
        self.totals.add(other.totals)
        if self.service and other.service:
            self.service.add(other.service)
        self.records.extend(other.records)
        self.is_settled &= other.is_settled


# Costs by arm and path, and what else each arm did.
Block = tuple[np.ndarray, list[Findings]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """All arms on common random numbers. The `servers` share their queues, unless jobs are dealt to them."""

    source: JobSource
    stations: list[Station]
    prices: Prices
    window: Window
    paths: int
    seed: int
    servers: int
    is_dealt: bool
    accounting: str
    points: int
    wants_service: bool
    wants_records: bool

    @property
    def wait_unit(self) -> float:
        return 1 / self.source.system.service_rates.max()

    @property
    def _block_paths(self) -> int:
        jobs = _BLOCK_JOBS * (_SOJOURN_BLOCKS if self.accounting == "sojourn" else 1)
        return max(1, int(jobs / (self.source.jobs_per_path + self.servers)))

    def run(self, threads: int, report: Callable[[float], None]) -> tuple["Moments", list[Findings]]:
        """The moments of the arms' path costs, and their findings. Blocks always add up in one order."""
        moments, findings = Moments(len(self.stations)), self._nothing_yet()
        work = partial(self._run_block, threading.local())
        first_paths = range(0, self.paths, self._block_paths)
        threads = max(1, min(threads, int(_JOBS_IN_MEMORY / (self.source.jobs_per_path + 1))))
        with ThreadPoolExecutor(threads) as pool:
            try:
                for path_costs, block_findings in _in_order(pool, work, first_paths, ahead=4 * threads):
                    moments.add(path_costs)
                    for found, more in zip(findings, block_findings, strict=True):
                        found.add(more)
                    report(moments.count)
            finally:  # after Ctrl-C, the threads must not finish their blocks
                for _, server in self.stations:
                    server.stop[0] = 1
                pool.shutdown(cancel_futures=True)
        return moments, findings

    def _nothing_yet(self) -> list[Findings]:
        classes = len(self.source.system)
        return [
            Findings(
                Totals.zeros(classes, self.points),
                ServiceTotals.zeros(classes) if self.wants_service else None,
                [],
            )
            for _ in self.stations
        ]

    def _run_block(self, thread: threading.local, first_path: int) -> Block:
        if not hasattr(thread, "space"):
            thread.space = Workspace()
        random = np.random.Generator(np.random.SFC64([self.seed, first_path]))
        paths = min(self._block_paths, self.paths - first_path)
        jobs = self.source.draw(paths, random, thread.space)
        if self.is_dealt:
            jobs = deal_at_random(jobs, self.servers, random)
        gives_up = self.source.draw_patience(jobs, random, thread.space)
        long_paths = LongPaths(jobs, gives_up, self.source.system) if self.accounting == "sojourn" else None
        jobs = long_paths.counted if long_paths else jobs
        # Each server that is dealt jobs has a path of its own to serve, and the cost is that of all of them.
        tallied = jobs._replace(starts=jobs.starts[:: self.servers].copy()) if self.is_dealt else jobs

        path_costs, findings = np.empty((len(self.stations), paths)), self._nothing_yet()
        for (sorter, server), found, costs in zip(self.stations, findings, path_costs, strict=True):
            if long_paths:
                served, found.is_settled = long_paths.serve(sorter, server, thread.space)
            queue = sorter.queues(jobs, thread.space)
            if not long_paths:
                served = server.serve(jobs, queue, gives_up, thread.space)
            if server.stop[0]:
                break
            self._tally_costs(tallied, served, found.totals, costs)
            if found.service:
                targets = target_times(self.source.system)
                tally_service(
                    tallied, served, self.window, targets, self.wait_unit, first_path, found.service
                )
            if self.wants_records:
                found.records.append(self._record(tallied, queue, served, first_path))
        return path_costs, findings

    def _tally_costs(self, jobs: Jobs, served: Served, totals: Totals, path_costs: np.ndarray) -> None:
        if self.source.system.is_long_run:
            tally_cost_rate(jobs, served, self.window, self.prices, path_costs)
            return
        scratch = np.empty((2, self.points + 1))
        horizon, unit, rule = self.window.end, self.wait_unit, ACCOUNTINGS.index(self.accounting)
        tally(jobs, served, self.prices, horizon, rule, unit, scratch, totals, path_costs)

    def _record(self, jobs: Jobs, queue: np.ndarray, served: Served, first_path: int) -> Record:
        path = first_path + np.repeat(np.arange(len(jobs.starts) - 1), np.diff(jobs.starts))
        counted = (self.window.start <= jobs.arrival) & (jobs.arrival <= self.window.end)
        columns: list[np.ndarray] = [path, jobs.arrival, jobs.true_class, queue, *served, counted]
        order = np.lexsort((jobs.arrival, path))  # dealt jobs are held reviewer by reviewer
        return Record(*(column[order] for column in columns))


def _in_order(
    pool: ThreadPoolExecutor, work: Callable[[int], Block], items: range, ahead: int
) -> Iterator[Block]:
    """Like `pool.map`, but with few results in memory at a time."""
    pending: deque[Future[Block]] = deque()
    for item in items:
        pending.append(pool.submit(work, item))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


class Moments:
    """A running mean and scatter matrix, merged block by block so that nothing cancels."""

    def __init__(self, size: int) -> None:
        self.count, self.mean, self.scatter = 0, np.zeros(size), np.zeros((size, size))

    def add(self, values: np.ndarray) -> None:
        added, mean = values.shape[1], values.mean(axis=1)
        centred, move, share = values - mean[:, None], mean - self.mean, added / (self.count + added)
        self.scatter += np.einsum("ap,bp->ab", centred, centred) + np.outer(move, move) * self.count * share
        self.mean += move * share
        self.count += added
