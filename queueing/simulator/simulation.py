"""Run several policies on the same random jobs, on all cores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import ArrayLike

from queueing.errors import InputError, require_choice, require_count
from queueing.policies import Policy, get_policy, make_belief
from queueing.policies.curves import cost_curves
from queueing.progress import progress
from queueing.quantities import ConfusionMatrix
from queueing.simulator.blocks import Experiment, Station
from queueing.simulator.jobs import JobSource
from queueing.simulator.outcomes import Outcome, Simulation
from queueing.simulator.server import Server
from queueing.simulator.sorting import Rows, Sorter
from queueing.simulator.tally import Totals
from queueing.system import System

MAX_JOBS_PER_PATH = 10_000_000
MAX_SERVERS = 100_000


@dataclass(frozen=True, eq=False)
class Arm:
    """One way to serve, in a simulation: a policy that plans with `believed` while jobs follow `actual`.

    `believed` has shape (true classes, predicted classes), and is a perfect classifier by default. `actual`
    is such a matrix or `Rows`, and is `believed` by default. `nominal` is as in `regret`. `name` defaults
    to the policy's, and `preemptive` to the simulation's.

    >>> from queueing import Arm, preset, simulate
    >>> confusion = [[0.6, 0.4], [0.3, 0.7]]
    >>> arms = [Arm("pcmu", confusion, name="aware"), Arm("pcmu", actual=confusion, name="trusting")]
    >>> simulate(preset("two_class"), arms).difference("aware", "trusting").value < 0
    True
    """

    policy: str | Policy
    believed: ConfusionMatrix | None = None
    actual: ConfusionMatrix | Rows | None = None
    nominal: ArrayLike | None = None
    name: str | None = None
    preemptive: bool | None = None


def simulate(
    system: System,
    arms: Sequence[str | Policy | Arm],
    believed: ConfusionMatrix | None = None,
    actual: ConfusionMatrix | Rows | None = None,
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
    """Estimate each arm's cost of waiting from empty to the horizon, with all arms on the same jobs.

    Args:
        system: The jobs and their costs.
        arms: Each is an `Arm`, a `Policy`, or one of fcfs, naive, pcmu, pcmu_age, posterior, oracle and
            oracle_age.
        believed, actual: As in `Arm`, for the arms that are bare policies.
        paths: How many independent runs to average.
        seed: With the same seed, results are the same on any number of threads.
        accounting: `horizon` charges unfinished jobs for their time so far, and `drain` serves them all.
        preemptive: Whether a server may leave a job, and come back to it later.
        servers: How many there are. The system's arrival rates are for all of them together.
        shared: Whether servers share the queues, which needs `preemptive=False`, or are dealt jobs at random.
        points: The length of the cost curve.
        threads: By default, one for each core.
        show_progress: Whether a long run shows a bar on stderr.

    Returns:
        A `Simulation`, which gives each arm's `Outcome` by its name or position.

    >>> from queueing import preset, simulate
    >>> run = simulate(preset("two_class"), ["fcfs", "posterior"], [[0.8, 0.2], [0.1, 0.9]], paths=20_000)
    >>> round(run.ratio("posterior", "fcfs").value, 2)
    0.86
    >>> run["posterior"].mean_wait.shape
    (2,)
    """
    require_count("paths", paths, least=2)
    require_count("seed", seed, least=0)
    require_count("servers", servers, most=MAX_SERVERS)
    require_count("points", points, most=10_000)
    require_count("the number of policies", len(arms))
    threads = numba.config.NUMBA_NUM_THREADS if threads is None else threads
    require_count("threads", threads)
    require_choice("accounting", accounting, ("horizon", "drain"))
    source = JobSource(system)
    if source.jobs_per_path > MAX_JOBS_PER_PATH:
        raise InputError(
            f"One path would hold about {source.jobs_per_path:,.0f} jobs, over the limit of "
            f"{MAX_JOBS_PER_PATH:,}. Shorten the horizon and run more paths."
        )
    full_arms = [arm if isinstance(arm, Arm) else Arm(arm, believed, actual) for arm in arms]
    stations = [_station(system, arm, preemptive, servers if shared else 1) for arm in full_arms]
    is_dealt, drain = not shared, accounting == "drain"
    experiment = Experiment(
        source, stations, cost_curves(system), paths, seed, servers, is_dealt, drain, points
    )
    with progress("Simulating", paths, show=show_progress) as report:
        moments, totals = experiment.run(threads, report)

    covariance = moments.scatter / (paths - 1) / paths
    outcomes = [
        _outcome(arm, moments.mean[n], covariance[n, n], totals[n], paths, experiment.wait_unit)
        for n, arm in enumerate(full_arms)
    ]
    times = np.arange(1, points + 1) * system.horizon / points
    return Simulation(tuple(outcomes), times, covariance)


def _station(system: System, arm: Arm, preemptive: bool, servers: int) -> Station:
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
