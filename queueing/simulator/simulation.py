"""`simulate`: compare policies on common random numbers, on all cores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numba
import numpy as np
from numpy.typing import ArrayLike

from queueing.errors import InputError, require_choice, require_count
from queueing.policies import Belief, Policy, belief_for, get_policy
from queueing.policies.policy import JointPolicy
from queueing.progress import progress
from queueing.quantities import ConfusionMatrix
from queueing.simulator.blocks import ArmTotals, Experiment, Station, cut_offs
from queueing.simulator.jobs import JobSource, LoggedHeadCount, Rows, SimulatedClassifier, row_arrays
from queueing.simulator.outcomes import Outcome, Record, Simulation
from queueing.simulator.recorded import RecordedSource
from queueing.simulator.server import DutyServer, Server, TeamServer
from queueing.simulator.service import (
    ACCOUNTINGS,
    CostModel,
    LightJobs,
    Window,
    is_service_measured,
    plan_replications,
    quantiles,
)
from queueing.simulator.team_loop import StaffingSchedule
from queueing.system import System
from queueing.system.shifts import MAX_REVIEWERS
from queueing.theory.ages import queue_weights

# Limits by convention, which turn a mistaken input into an error before it exhausts memory.
MAX_JOBS_PER_PATH = 10_000_000
MAX_SERVERS = MAX_REVIEWERS
_MAX_RECORDED_JOBS = 50_000_000
_MAX_SHIFTS_PER_PATH = 10**9
# A repr gives only the shape of an array that is larger than a binary confusion matrix.
_MAX_VALUES_SHOWN = 4


class _Unset:
    """The sentinel default of `preemptive`: True with a horizon, and False in the long run."""

    def __repr__(self) -> str:
        return "True"


_UNSET = cast(bool, _Unset())


@dataclass(frozen=True, eq=False)
class Arm:
    """One alternative in a simulation: a policy that plans with `believed` while jobs follow `actual`.

    `believed` has shape (true classes, predicted classes), and is a perfect classifier by default. `actual`
    is such a matrix or `Rows`, and is `believed` by default. `nominal` is as in `regret`. `name` defaults
    to the policy's, and `preemptive` to the simulation's. `parameters` replace the policy's own: for
    lookahead its look-ahead time, for flagged_first and score_first a tier for each queue, and for
    overdue_first the age past which a job goes first. `weights` has the mean weight of each queue's jobs. The
    policy plans with it, and it multiplies their cost unless `actual` has each row's own.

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
    parameters: ArrayLike | None = None
    weights: ArrayLike | None = None

    def __repr__(self) -> str:
        arguments = [repr(getattr(self.policy, "name", self.policy))]
        for key, value in vars(self).items():
            if key != "policy" and value is not None:
                array = np.array(value, object)
                is_small = array.size <= _MAX_VALUES_SHOWN
                arguments.append(f"{key}={array.tolist()!r}" if is_small else f"{key}=<shape {array.shape}>")
        return f"Arm({', '.join(arguments)})"


def simulate(
    system: System,
    arms: Sequence[str | Policy | Arm],
    believed: ConfusionMatrix | None = None,
    actual: ConfusionMatrix | Rows | None = None,
    *,
    paths: int = 10_000,
    seed: int = 0,
    accounting: str = "horizon",
    preemptive: bool = _UNSET,
    servers: int = 1,
    shared: bool = True,
    points: int = 1,
    threads: int | None = None,
    show_progress: bool = False,
    runs: int | None = None,
    service: bool = False,
    record: bool = False,
    light_below: float = 0.0,
) -> Simulation:
    """Estimate each arm's cost of waiting, with all arms on the same jobs (common random numbers).

    Paths run from empty to the horizon. If that is infinite, costs are the long run's, per time unit.

    Args:
        system: The jobs, their costs, and the team if there is one.
        arms: Each is an `Arm`, a `Policy`, or one of fcfs, naive, pcmu, pcmu_age, posterior, lookahead,
            flagged_first, score_first, score_sort, overdue_first, weighted_sort, oracle and oracle_age.
            A sort is as fine as its queues. FILE.py:NAME and module:NAME load your own.
        believed, actual: As in `Arm`, for the arms that are bare policies.
        paths: How many independent paths to average. In the long run, a budget of 400 jobs for each.
        seed: With the same seed, results are the same on any number of threads.
        accounting: `horizon` charges unfinished jobs for their time so far. `drain` serves them all, with no
            more arrivals. `sojourn`, the paper's eq. 7, serves them all while arrivals go on.
        preemptive: Whether a server may interrupt a job, and resume it later. In the long run the default
            is False.
        servers: How many there are, unless the system has a team. Its arrival rates are for all of them.
        shared: Whether those servers share the queues, or are dealt jobs at random.
        points: The number of evenly spaced times at which the cost curve is measured.
        threads: By default, one for each core.
        show_progress: Whether a long run shows a bar on stderr.
        runs: How many independent replications share the long run's jobs. By default there are at least 10.
        service: Whether to give `by_class` and `overall`, as is always done for a team or with targets.
        record: Whether to keep every job, in each outcome's `record`.
        light_below: Where jobs have weights, each outcome's `light_jobs` covers those under this weight.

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
    require_choice("accounting", accounting, ACCOUNTINGS)
    if system.sharing:
        if servers > 1 or not shared:
            raise InputError("The system has its own team. Leave out servers and shared.")
        servers, shared = system.reviewers, system.sharing == "shared"
    elif system.is_long_run:
        system = replace(system, reviewers=servers, sharing="shared" if shared else "dealt")
    if preemptive is _UNSET:
        preemptive = not system.is_long_run

    window, paths = _window_and_paths(system, paths, runs)
    if system.is_long_run:  # its window already lets arrivals go on
        accounting = "horizon"
    duration = cut_offs(system)[-1] if accounting == "sojourn" else window.duration
    source = (
        RecordedSource(system, duration, with_duty=shared) if system.days else JobSource(system, duration)
    )
    schedule = (
        StaffingSchedule.of_shifts(system)
        if system.shifts
        else StaffingSchedule.steady(servers if shared else 1)
    )
    _check_size(source, schedule, recorded_paths=paths * len(arms) if record else 0)
    full_arms = [arm if isinstance(arm, Arm) else Arm(arm, believed, actual) for arm in arms]
    beliefs: dict[tuple[object, ...], Belief] = {}
    experiment = Experiment(
        source=source,
        stations=[_station(source, arm, preemptive, schedule, record, beliefs) for arm in full_arms],
        cost_model=CostModel.of(system),
        window=window,
        paths=paths,
        seed=seed,
        servers=servers,
        is_dealt=not shared,
        accounting=accounting,
        points=points,
        wants_service=service or is_service_measured(system),
        wants_records=record,
        light_below=light_below,
    )
    with progress("Simulating", paths, show=show_progress) as report:
        moments, totals = experiment.run(threads, report)

    covariance = moments.scatter / (paths - 1) / paths
    times = np.arange(1, points + 1) * (1 if system.is_long_run else system.horizon) / points
    outcomes = [
        _outcome(experiment, arm, moments.mean[n], np.sqrt(covariance[n, n]), totals[n], times)
        for n, arm in enumerate(full_arms)
    ]
    return Simulation(tuple(outcomes), times, covariance, paths)


def _window_and_paths(system: System, paths: int, runs: int | None) -> tuple[Window, int]:
    """Return the window in which jobs count, and the number of paths or replications."""
    if runs is not None:
        require_count("runs", runs, least=2)
        if not system.is_long_run:
            raise InputError("runs is for the long run. With a horizon, set paths.")
    if system.is_long_run:
        return plan_replications(system, paths, runs)
    return Window(0.0, float(system.horizon), float(system.horizon)), paths


def _check_size(source: JobSource, schedule: StaffingSchedule, recorded_paths: int) -> None:
    if source.jobs_per_path > MAX_JOBS_PER_PATH and not source.system.is_long_run:
        raise InputError(
            f"One path would hold about {source.jobs_per_path:,.0f} jobs, over the limit of "
            f"{MAX_JOBS_PER_PATH:,}. Shorten the horizon and run more paths."
        )
    if schedule.max_reviewers(source.duration) > _MAX_SHIFTS_PER_PATH:
        raise InputError(
            "One path would hold over a billion shifts. Check time_unit, or shorten the horizon."
        )
    recorded = recorded_paths * source.jobs_per_path
    if recorded > _MAX_RECORDED_JOBS:
        raise InputError(
            f"The record would hold {recorded:,.0f} jobs, over the limit of {_MAX_RECORDED_JOBS:,}. "
            "Run fewer paths."
        )


def _station(
    source: JobSource,
    arm: Arm,
    preemptive: bool,
    schedule: StaffingSchedule,
    record: bool,
    beliefs: dict[tuple[object, ...], Belief],
) -> Station:
    """Build an arm's classifier, and its server with the fastest event loop that fits the system.

    Arms that differ only in their actual jobs share an entry of `beliefs`, as its tables are slow to make.
    """
    system, policy = source.system, get_policy(arm.policy)
    preemptive = bool(preemptive if arm.preemptive is None else arm.preemptive)
    if policy.oracle:
        arm = _with_perfect_classifier(system, arm)
    believed = np.eye(len(system)) if arm.believed is None else system.check_confusion(arm.believed)
    if believed.ndim != 2 or believed.shape[1] >= 2**16:  # a job's queue is stored as a uint16
        raise InputError("An arm takes one confusion matrix, with under 65,536 predicted classes.")
    inputs = believed, arm.nominal, arm.parameters, arm.weights
    key = policy, *(values if values is None else np.asarray(values, float).tobytes() for values in inputs)
    if key not in beliefs:
        beliefs[key] = belief_for(policy, system, believed, *inputs[1:])
    belief, actual = beliefs[key], believed if arm.actual is None else arm.actual
    weights = None if arm.weights is None else belief.weight
    classifier = SimulatedClassifier(system, actual, believed.shape[1], weights)
    # Only the team's loops tell when a review that is later interrupted first starts.
    needs_starts = preemptive and system.targets_until_start.any() and not isinstance(policy, JointPolicy)
    if system.is_simple and not (record or needs_starts or (preemptive and schedule.always > 1)):
        server = Server(system, policy, belief, preemptive, schedule.always, idle_until=source.duration)
        return Station(classifier, server)
    if source.duty and not preemptive:  # each block brings its own head count
        most = LoggedHeadCount(np.zeros(1), source.duty.reviewers.max(keepdims=True))
        return Station(classifier, DutyServer(system, policy, belief, most))
    if preemptive and isinstance(policy, JointPolicy):
        raise InputError(f"{policy.name} has no index by which a team could pre-empt. Pass preemptive=False.")
    return Station(classifier, TeamServer(system, policy, belief, preemptive, schedule, source.duration))


def _with_perfect_classifier(system: System, arm: Arm) -> Arm:
    """Give an arm a queue for each true class, or with weights, for each at each distinct queue weight."""
    if arm.weights is None and getattr(arm.actual, "weight", None) is None:
        return Arm(arm.policy, parameters=arm.parameters)
    believed = np.eye(len(system)) if arm.believed is None else system.check_confusion(arm.believed)
    actual = believed if arm.actual is None else arm.actual
    true_class, queue, weight, frequency = row_arrays(system, actual, believed.shape[1])
    distinct, band = np.unique(queue_weights(believed, arm.weights), return_inverse=True)
    weight = weight if len(weight) else distinct[band[queue]]
    queue, count = band[queue] * len(system) + true_class, len(distinct) * len(system)
    perfect = np.zeros((len(system), count))
    np.add.at(perfect, (true_class, queue), frequency)
    means = np.bincount(queue, weight * frequency, count) / perfect.sum(axis=0).clip(1e-300)
    means = np.where(means > 0, means, means[means > 0].min(initial=distinct[0]))
    perfect /= perfect.sum(axis=1, keepdims=True)
    rows, nominal = Rows(true_class, queue, weight, frequency), np.arange(count) % len(system)
    return Arm(arm.policy, perfect, rows, nominal, parameters=arm.parameters, weights=means)


def _outcome(
    experiment: Experiment, arm: Arm, cost: float, stderr: float, totals: ArmTotals, times: np.ndarray
) -> Outcome:
    system, paths, unit = experiment.source.system, experiment.paths, experiment.wait_unit
    sums, service = totals.horizon, totals.service
    curve = sums.curve / paths
    curve_stderr = np.sqrt(np.maximum(sums.curve_squares / paths - curve**2, 0) / (paths - 1))
    by_class = service.by_class(system, paths, unit) if service else None
    if service and by_class and not system.is_simple:  # `sums` ignores abandonment and the window
        jobs, mean_wait, counts = service.jobs, by_class.mean_time_to_decision, service.decision_counts
    else:
        jobs, counts = sums.wait_counts.sum(axis=1), sums.wait_counts
        mean_wait = sums.wait_sums / np.where(jobs > 0, jobs, np.nan)
    light_jobs = None
    if light_count := int(totals.light_counts.sum()):
        p99, longest = (float(quantiles(totals.light_counts[None], share, unit)[0]) for share in (0.99, 1))
        light_jobs = LightJobs(experiment.light_below, light_count / jobs.sum(), light_count, p99, longest)
    return Outcome(
        name=arm.name or get_policy(arm.policy).name,
        cost=float(cost),
        stderr=float(stderr),
        curve=cost * times if system.is_long_run else curve,
        curve_stderr=stderr * times if system.is_long_run else curve_stderr,
        jobs=jobs,
        mean_wait=mean_wait,
        wait_p95=quantiles(counts, 0.95, unit),
        wait_p99=quantiles(counts, 0.99, unit),
        by_class=by_class,
        overall=service.overall(system, paths, unit) if service else None,
        record=Record(*map(np.concatenate, zip(*totals.records, strict=True))) if totals.records else None,
        is_settled=service.is_settled if service and system.is_long_run else totals.is_settled,
        light_jobs=light_jobs,
    )
