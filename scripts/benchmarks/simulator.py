"""Time the simulator against Cimba, Ciw and SimPy, and time its scaling, the theory and the scheduler.

Usage: pip install cimba==0.9.6; python scripts/benchmarks/simulator.py

pcmu runs 10-class pre-emptive Pcμ. The peers run a plain M/M/1 at the same load and about 100 jobs a path.
Ciw and SimPy get a fiftieth of the paths. Compilation is not timed.
"""

import random
import time
from dataclasses import replace

import cimba
import ciw
import numpy as np
import simpy

from evaluate.candidates import published_candidates
from queueing import Scheduler, preset, regret, simulate
from queueing.scheduler.plan import Plan

SYSTEM = preset("paper")
CANDIDATES = {candidate.name: candidate for candidate in published_candidates(SYSTEM)}
ARRIVAL_RATE = float(SYSTEM.arrival_rates.sum())
SERVICE_RATE = ARRIVAL_RATE / SYSTEM.load
PATHS, ROUNDS = 50_000, 7


class OneServer(cimba.Model):
    """An M/M/1 queue in Cimba."""

    gap: cimba.Input[float] = cimba.inputs.dist.exponential(mean=1 / ARRIVAL_RATE)
    work: cimba.Input[float] = cimba.inputs.dist.exponential(mean=1 / SERVICE_RATE)
    queue: cimba.Container
    mean_queue: cimba.Output[float]

    @cimba.process
    def arrivals(self):
        """Add jobs as a Poisson process."""
        while True:
            cimba.hold(self.gap.next())
            self.queue.put(1)

    @cimba.process
    def server(self):
        """Serve one job at a time."""
        while True:
            self.queue.get(1)
            cimba.hold(self.work.next())

    @cimba.on_end
    def measure(self):
        """Record the mean queue length."""
        self.mean_queue = self.queue.mean_level()


def run_ours(paths: int, horizon: float = 1.0) -> None:
    """Simulate the paper's system under Pcμ."""
    erm = CANDIDATES["erm@0.5"]
    simulate(replace(SYSTEM, horizon=horizon), ["pcmu"], erm.val, erm.test, paths=paths)


def run_cimba(paths: int, horizon: float = 1.0) -> None:
    """Simulate the M/M/1 queue in Cimba."""
    cimba.Experiment(OneServer(), replications=paths, window=cimba.Window(warmup=0, duration=horizon)).run()


def run_ciw(paths: int) -> None:
    """Simulate the M/M/1 queue in Ciw."""
    network = ciw.create_network(
        [ciw.dists.Exponential(ARRIVAL_RATE)],
        number_of_servers=[1],
        service_distributions=[ciw.dists.Exponential(SERVICE_RATE)],
    )
    for _ in range(paths):
        ciw.Simulation(network).simulate_until_max_time(1)


def run_simpy(paths: int) -> None:
    """Simulate the M/M/1 queue in SimPy."""

    def job(env, server):
        with server.request() as request:
            yield request
            yield env.timeout(random.expovariate(SERVICE_RATE))

    def arrivals(env, server):
        while True:
            yield env.timeout(random.expovariate(ARRIVAL_RATE))
            env.process(job(env, server))

    for _ in range(paths):
        env = simpy.Environment()
        env.process(arrivals(env, simpy.Resource(env)))
        env.run(1)


def seconds(work, *arguments) -> float:
    """Return the wall time of one call."""
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def against_peers() -> None:
    """Print each simulator's jobs per second, and pcmu's speed relative to it."""
    run_ours(2)  # both compile on first use
    run_cimba(2)
    peers = {run_ours: PATHS, run_cimba: PATHS, run_ciw: PATHS // 50, run_simpy: PATHS // 50}
    speeds = np.array(
        [[paths * ARRIVAL_RATE / seconds(run, paths) for run, paths in peers.items()] for _ in range(ROUNDS)]
    )
    for run, speed, ratios in zip(peers, speeds.T, (speeds[:, :1] / speeds).T, strict=True):
        low, middle, high = np.quantile(ratios, (0, 0.5, 1))
        name, millions = run.__name__.removeprefix("run_"), np.median(speed) / 1e6
        print(f"{name:6}{millions:7.3f} M jobs/s; ours is {middle:.1f} times that ({low:.1f} to {high:.1f})")
    long = [
        seconds(run_cimba, PATHS // 100, 100.0) / seconds(run_ours, PATHS // 100, 100.0) for _ in range(3)
    ]
    print(f"on paths 100 times as long, ours is {np.median(long):.1f} times cimba")


def scaling() -> None:
    """Print how the time grows with the number of paths and with the horizon."""
    sizes = [(PATHS, 1.0), (10 * PATHS, 1.0), (PATHS, 10.0)]
    base, paths, horizon = np.median([[seconds(run_ours, *size) for size in sizes] for _ in range(3)], axis=0)
    print(f"10 times the paths: {paths / base:.1f} times as long; the horizon: {horizon / base:.1f}")


def theory() -> None:
    """Print the time of `regret` on a stack of matrices, against one matrix at a time."""
    stack = np.random.default_rng(0).dirichlet(np.ones(10), (100_000, 10))
    together = seconds(regret, SYSTEM, stack)
    alone = 100 * seconds(lambda: [regret(SYSTEM, matrix) for matrix in stack[:1000]])
    print(f"100,000 regrets: {together:.2f} s, {alone / together:.0f} times as fast as one at a time")


def scheduler() -> None:
    """Print the in-memory scheduler's time per operation, at a small and a large backlog."""
    bins = CANDIDATES["erm@bins"]
    live, added = Scheduler(Plan("erm", "posterior", SYSTEM, bins.routes, bins.val, bins.nominal)), 0

    def add() -> None:
        nonlocal added
        added += 1
        live.add(added, random.choice(SYSTEM.groups), random.random(), added / 100)

    def operate() -> None:
        for _ in range(2000):
            add()
            add()
            live.cancel(added)
            live.next(added / 100)

    for backlog in (1_000, 1_000_000):
        while len(live) < backlog:
            add()
        print(f"backlog {backlog:,}: {seconds(operate) * 500:.0f} µs for two adds, a cancel and a next")


if __name__ == "__main__":
    for part in (against_peers, scaling, theory, scheduler):
        part()
