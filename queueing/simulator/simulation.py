"""Run several policies on the same random jobs, on all cores."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from queueing.errors import InputError, require_choice, require_count
from queueing.policies import Policy, get_policy, make_belief
from queueing.policies.curves import cost_curves
from queueing.progress import progress
from queueing.simulator.event_loop import Server
from queueing.simulator.jobs import JobSource, Workspace, deal_at_random
from queueing.simulator.outcomes import Outcome, Simulation
from queueing.simulator.sorting import Sorter
from queueing.simulator.tally import Totals, tally
from queueing.system import System

MAX_JOBS_PER_PATH = 10_000_000
MAX_SERVERS = 100_000
# A block has its own seed, and its size never depends on the number of threads.
_BLOCK_JOBS = 2**16

Block = tuple[np.ndarray, list[Totals]]


@dataclass(frozen=True, eq=False)
class Arm:
    """A policy that plans with the `believed` Q, while jobs follow `actual`: a matrix, or `Rows`.

    `believed` defaults to a perfect classifier, and `actual` to `believed`.
    """

    policy: str | Policy
    believed: Any = None
    actual: Any = None
    nominal: Any = None
    name: str | None = None
    preemptive: bool | None = None


def simulate(
    system: System,
    arms: Sequence[str | Policy | Arm],
    believed: Any = None,
    actual: Any = None,
    *,
    paths: int = 10_000,
    seed: int = 0,
    accounting: str = "horizon",
    preemptive: bool = True,
    servers: int = 1,
    shared: bool = True,
    points: int = 1,
    threads: int | None = None,
    show_progress: bool = False,
) -> Simulation:
    """Estimate each arm's cost from empty to the horizon. A bare policy uses `believed` and `actual`.

    `horizon` accounting charges unfinished jobs for their time so far, and `drain` serves them all.
    Several `servers` draw from `shared` queues without pre-emption, or are dealt jobs at random.
    `points` is the length of the cost curve.
    """
    require_count("paths", paths, least=2)
    require_count("seed", seed, least=0)
    require_count("servers", servers, most=MAX_SERVERS)
    require_count("points", points, most=10_000)
    require_count("the number of policies", len(arms))
    require_count("threads", threads := numba.config.NUMBA_NUM_THREADS if threads is None else threads)
    require_choice("accounting", accounting, ("horizon", "drain"))
    source = JobSource(system)
    if source.jobs_per_path > MAX_JOBS_PER_PATH:
        raise InputError(
            f"One path would hold about {source.jobs_per_path:,.0f} jobs, over the limit of "
            f"{MAX_JOBS_PER_PATH:,}. Shorten the horizon and run more paths."
        )
    full_arms = [arm if isinstance(arm, Arm) else Arm(arm, believed, actual) for arm in arms]
    stations = [_station(system, arm, preemptive, servers if shared else 1) for arm in full_arms]
    costs, wait_unit = cost_curves(system), 1 / system.service_rates.max()
    block_paths = max(1, int(_BLOCK_JOBS / (source.jobs_per_path + servers)))
    local = threading.local()

    def run_block(first_path: int) -> Block:
        space = local.__dict__.setdefault("space", Workspace())
        random = np.random.Generator(np.random.SFC64([seed, first_path]))
        count = min(block_paths, paths - first_path)
        served = jobs = source.draw(count, random, space)
        if not shared:
            served = deal_at_random(jobs, servers, random)
            jobs = served._replace(starts=jobs.starts)
        path_costs = np.empty((len(stations), count))
        totals = [Totals.zeros(len(system), points) for _ in stations]
        for (sorter, server), total, out in zip(stations, totals, path_costs, strict=True):
            finish = server.finish_times(served, sorter.queues(served, space), space)
            if server.stop[0]:
                break
            scratch = np.empty((2, points + 1))
            tally(
                jobs,
                finish,
                costs,
                float(system.horizon),
                accounting == "drain",
                wait_unit,
                scratch,
                total,
                out,
            )
        return path_costs, totals

    moments = _Moments(len(stations))
    totals = [Totals.zeros(len(system), points) for _ in stations]
    with ThreadPoolExecutor(threads) as pool, progress("Simulating", paths, show=show_progress) as report:
        try:
            for path_costs, parts in _in_order(pool, run_block, range(0, paths, block_paths), 4 * threads):
                moments.add(path_costs)
                for total, block_total in zip(totals, parts, strict=True):
                    for running, addition in zip(total, block_total, strict=True):
                        running += addition
                report(moments.count)
        finally:
            for _, server in stations:
                server.stop[0] = 1
            pool.shutdown(cancel_futures=True)
    covariance = moments.scatter / (paths - 1) / paths
    outcomes = (
        _outcome(arm, mean, variance, total, paths, wait_unit)
        for arm, mean, variance, total in zip(
            full_arms, moments.mean, covariance.diagonal(), totals, strict=True
        )
    )
    return Simulation(tuple(outcomes), np.arange(1, points + 1) * system.horizon / points, covariance)


def _station(system: System, arm: Arm, preemptive: bool, servers: int) -> tuple[Sorter, Server]:
    policy = get_policy(arm.policy)
    preemptive = preemptive if arm.preemptive is None else arm.preemptive
    if preemptive and servers > 1:
        raise InputError(
            "Servers that share their queues do not pre-empt. Pass preemptive=False or shared=False."
        )
    if policy.oracle:
        arm = Arm(policy)
    believed = np.eye(len(system)) if arm.believed is None else system.check_confusion(arm.believed)
    if believed.ndim != 2 or believed.shape[1] >= 2**16:
        raise InputError("An arm takes one confusion matrix, with under 65,536 predicted classes.")
    belief = make_belief(system, believed, arm.nominal, policy.parameters)
    sorter = Sorter(system, believed if arm.actual is None else arm.actual, believed.shape[1])
    return sorter, Server(system, policy, belief, preemptive, servers)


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


class _Moments:
    """A running mean and scatter matrix, merged block by block so that nothing cancels."""

    def __init__(self, size: int) -> None:
        self.count, self.mean, self.scatter = 0, np.zeros(size), np.zeros((size, size))

    def add(self, values: np.ndarray) -> None:
        added, mean = values.shape[1], values.mean(axis=1)
        centred, move, share = values - mean[:, None], mean - self.mean, added / (self.count + added)
        self.scatter += np.einsum("ap,bp->ab", centred, centred) + np.outer(move, move) * self.count * share
        self.mean += move * share
        self.count += added


def _outcome(arm: Arm, mean: float, variance: float, totals: Totals, paths: int, wait_unit: float) -> Outcome:
    curve, jobs = totals.curve / paths, totals.wait_counts.sum(axis=1)
    return Outcome(
        name=arm.name or get_policy(arm.policy).name,
        cost=float(mean),
        stderr=float(np.sqrt(variance)),
        curve=curve,
        curve_stderr=np.sqrt(np.maximum(totals.curve_squares / paths - curve**2, 0) / (paths - 1)),
        jobs=jobs,
        mean_wait=totals.wait_sums / np.where(jobs > 0, jobs, np.nan),
        wait_p95=totals.wait_quantile(0.95, wait_unit),
        wait_p99=totals.wait_quantile(0.99, wait_unit),
    )
