"""Simulate the paths in blocks, which threads share, and add up what the blocks find."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from queueing.policies.curves import Curves
from queueing.simulator.jobs import JobSource, Workspace, deal_at_random
from queueing.simulator.server import Server
from queueing.simulator.sorting import Sorter
from queueing.simulator.tally import Totals, tally

# A block has its own seed, and its size never depends on the number of threads.
_BLOCK_JOBS = 2**16

# What one arm does to jobs: it sorts them into queues, and serves those.
Station = tuple[Sorter, Server]
# Costs by arm and path, and each arm's totals.
Block = tuple[np.ndarray, list[Totals]]


@dataclass(frozen=True, eq=False)
class Experiment:
    """All arms on common jobs. The `servers` share their queues, unless jobs are dealt to them."""

    source: JobSource
    stations: list[Station]
    costs: Curves
    paths: int
    seed: int
    servers: int
    is_dealt: bool
    drain: bool
    points: int

    @property
    def wait_unit(self) -> float:
        return 1 / self.source.system.service_rates.max()

    @property
    def _block_paths(self) -> int:
        return max(1, int(_BLOCK_JOBS / (self.source.jobs_per_path + self.servers)))

    def run(self, threads: int, report: Callable[[float], None]) -> tuple["Moments", list[Totals]]:
        """The moments of the arms' path costs, and their totals. Blocks always add up in one order."""
        moments, totals = Moments(len(self.stations)), self._empty_totals()
        work = partial(self._run_block, threading.local())
        first_paths = range(0, self.paths, self._block_paths)
        with ThreadPoolExecutor(threads) as pool:
            try:
                for path_costs, block_totals in _in_order(pool, work, first_paths, ahead=4 * threads):
                    moments.add(path_costs)
                    for total, block_total in zip(totals, block_totals, strict=True):
                        total.add(block_total)
                    report(moments.count)
            finally:  # after Ctrl-C, the threads must not finish their blocks
                for _, server in self.stations:
                    server.stop[0] = 1
                pool.shutdown(cancel_futures=True)
        return moments, totals

    def _empty_totals(self) -> list[Totals]:
        return [Totals.zeros(len(self.source.system), self.points) for _ in self.stations]

    def _run_block(self, thread: threading.local, first_path: int) -> Block:
        if not hasattr(thread, "space"):
            thread.space = Workspace()
        random = np.random.Generator(np.random.SFC64([self.seed, first_path]))
        paths = min(self._block_paths, self.paths - first_path)
        served = tallied = self.source.draw(paths, random, thread.space)
        if self.is_dealt:
            # Each server has a path of its own to serve, and the cost is that of all of them.
            served = deal_at_random(served, self.servers, random)
            tallied = served._replace(starts=tallied.starts)

        path_costs, totals = np.empty((len(self.stations), paths)), self._empty_totals()
        horizon, scratch = float(self.source.system.horizon), np.empty((2, self.points + 1))
        for (sorter, server), total, costs in zip(self.stations, totals, path_costs, strict=True):
            finish = server.finish_times(served, sorter.queues(served, thread.space), thread.space)
            if server.stop[0]:
                break
            tally(tallied, finish, self.costs, horizon, self.drain, self.wait_unit, scratch, total, costs)
        return path_costs, totals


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
