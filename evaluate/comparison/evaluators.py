"""Run strategies on common random numbers, so that their results can be compared in pairs.

An `Evaluator` gives `search` each strategy's results by replication, from simulated jobs or from a log's
days. `compare` simulates strategies in full detail for a report, beside their theoretical regret.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.days import LATER, on_half
from evaluate.comparison.inference import divide_or_nan, paired_test
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import attainable_shares, miss_ratios, simulated_shares
from queueing.policies import FCFS, ORACLE, PCMU, Policy
from queueing.progress import progress
from queueing.simulator import Arm, simulate
from queueing.simulator.jobs import Rows
from queueing.simulator.outcomes import Outcome, Record
from queueing.simulator.replay import tally_record
from queueing.simulator.service import JOBS_PER_PATH, Service, min_replications, service_ratios
from queueing.system import System
from queueing.theory import regret
from queueing.theory.limit import needs_surrogate

# About the number of jobs in one of the paper's finite-horizon paths.
_JOBS_PER_SHORT_PATH = 200
# However long a path is, a standard error needs several. A convention.
_MIN_PATHS = 10
# The seed setting is under 2**32, so these offsets give seeds that no user's seed can repeat.
_SELECTION_SEED_OFFSET = 2**32
_REPLICATION_SEED_STEP = 2**33
# Five times the comparisons turn a test at 5% into one at 1%.
_STRICT_TEST_FACTOR = 5
# The number of times at which a cost curve is recorded for the charts.
_CURVE_POINTS = 10


def job_budget(system: System, paths: int) -> int:
    """Return roughly how many jobs are simulated for a `paths` setting."""
    return paths * (JOBS_PER_PATH if system.is_long_run else _JOBS_PER_SHORT_PATH)


def budgeted_paths(system: System, paths: int) -> int:
    """Return how many paths fit the job budget of a `paths` setting: fewer, if the horizon is long."""
    if system.is_long_run:  # in steady state, `paths` already stands for a number of jobs
        return paths
    jobs_per_path = system.arrival_rates.sum() * system.horizon
    return int(min(paths, max(job_budget(system, paths) / jobs_per_path, _MIN_PATHS)))


def selection_seed(seed: int) -> int:
    """Return the seed of the jobs that strategies are selected on. No reported result uses those jobs."""
    return seed + _SELECTION_SEED_OFFSET


@dataclass(frozen=True, eq=False)
class Trial:
    """One strategy's results, by replication."""

    strategy: Strategy
    costs: np.ndarray
    class_misses: np.ndarray  # by replication and class: the late share over the allowed one, so ≤ 1 is met
    is_stable: bool = True  # False if a queue kept growing

    @cached_property
    def cost(self) -> float:
        """The mean cost."""
        return float(self.costs.mean())

    @cached_property
    def tightest_misses(self) -> np.ndarray:
        """The miss ratio, by replication, of the class whose target has the least slack."""
        return self.class_misses[:, self.class_misses.mean(axis=0).argmax()]

    @property
    def meets_targets(self) -> bool:
        """Whether the point estimate meets every target."""
        return bool(self.tightest_misses.mean() <= 1)

    @cached_property
    def significantly_meets_targets(self) -> bool:
        """Whether the tightest target has significant slack."""
        return paired_test(1 - self.tightest_misses)


class Contest(NamedTuple):
    """Paired trials of a search's winner and a baseline, to test with a correction for `comparisons`."""

    winner: Trial
    baseline: Trial
    comparisons: int


class Evaluator(ABC):
    """A source of replications. It runs every strategy on the same jobs, and caches the `trials`."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.trials: dict[Strategy, Trial] = {}

    def run(self, strategies: Iterable[Strategy]) -> None:
        """Add a trial of each strategy that has none yet."""
        untried = [strategy for strategy in dict.fromkeys(strategies) if strategy not in self.trials]
        if untried:
            self.trials |= zip(untried, self._evaluate(untried), strict=True)

    @abstractmethod
    def _evaluate(self, strategies: list[Strategy]) -> list[Trial]:
        """Return one trial for each strategy."""

    def contests(self, winner: Strategy, baseline: Strategy) -> Iterator[Contest]:
        """Yield the paired trials on which to test the winner. Winning any one contest suffices."""
        # The winner was picked from all trials, so the Bonferroni correction counts all but the baseline's.
        yield Contest(self.trials[winner], self.trials[baseline], len(self.trials) - 1)


class SimulationEvaluator(Evaluator):
    """Simulates one replication per cross-validation fold, with jobs routed as the held-out rows were."""

    def __init__(
        self, system: System, folds: Mapping[Candidate, Sequence[Candidate]], paths: int, seed: int
    ) -> None:
        super().__init__(system)
        self._folds, self._seed = folds, selection_seed(seed)
        self._fold_count = len(next(iter(folds.values())))
        # Paired differences need fewer jobs than the absolute figures that are reported.
        paths = paths // 2 if system.is_long_run else budgeted_paths(system, paths)
        self._paths_per_fold = max(paths // self._fold_count, 2)

    def contests(self, winner: Strategy, baseline: Strategy) -> Iterator[Contest]:
        """Yield the search's own trials to test at 1%, then trials on fresh jobs that need no correction."""
        comparisons = _STRICT_TEST_FACTOR * (len(self.trials) - 1)
        yield Contest(self.trials[winner], self.trials[baseline], comparisons)
        fresh_winner, fresh_baseline = self._evaluate([winner, baseline], first_replication=self._fold_count)
        yield Contest(fresh_winner, fresh_baseline, comparisons=1)

    def _evaluate(self, strategies: list[Strategy], first_replication: int = 0) -> list[Trial]:
        def simulate_fold(fold: int) -> Sequence[Outcome]:
            arms = [
                strategy.with_candidate(self._folds[strategy.candidate][fold]).arm()
                for strategy in strategies
            ]
            seed = self._seed + (first_replication + fold) * _REPLICATION_SEED_STEP
            runs = min_replications(self.system, self._paths_per_fold)
            return simulate(self.system, arms, paths=self._paths_per_fold, seed=seed, runs=runs).outcomes

        # The first fold runs alone, as it compiles the kernels. Then one fold is set up while another runs.
        with progress("Comparing strategies", self._fold_count) as report, ThreadPoolExecutor(2) as pool:
            by_fold = [simulate_fold(0)]
            for outcomes in pool.map(simulate_fold, range(1, self._fold_count)):
                by_fold.append(outcomes)
                report(len(by_fold))
        by_strategy = zip(*by_fold, strict=True)
        return list(map(self._trial, strategies, by_strategy))

    def _trial(self, strategy: Strategy, outcomes: Sequence[Outcome]) -> Trial:
        system, unknown = self.system, np.full(len(self.system), np.nan)
        jobs = np.array([outcome.jobs for outcome in outcomes])
        shares = [outcome.by_class.within_target if outcome.by_class else unknown for outcome in outcomes]
        on_time = np.where(jobs > 0, shares * jobs, 0)
        class_misses = _misses_by_replication(system, on_time, jobs, attainable_shares(system))
        costs = np.array([outcome.cost for outcome in outcomes])
        return Trial(strategy, costs, class_misses, all(outcome.is_settled for outcome in outcomes))


class LogEvaluator(Evaluator):
    """Replays a log with `serve`. Replication b is the jobs from block_starts[b] to block_starts[b + 1]."""

    def __init__(
        self,
        system: System,
        serve: Callable[[Strategy], Record],
        block_starts: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> None:
        super().__init__(system)
        self._serve, self._block_starts, self._weights = serve, block_starts, weights

    def _evaluate(self, strategies: list[Strategy]) -> list[Trial]:
        trials = []
        for strategy in strategies:
            costs, sums = tally_record(self.system, self._serve(strategy), self._block_starts, self._weights)
            on_time, jobs = service_ratios(self.system, sums)["within_target"]
            trials.append(Trial(strategy, costs, _misses_by_replication(self.system, on_time, jobs)))
        return trials


def _misses_by_replication(
    system: System, on_time: np.ndarray, jobs: np.ndarray, max_shares: np.ndarray | float = 1
) -> np.ndarray:
    """Return miss ratios by replication and class, whose mean is the pooled ratio.

    The pooled share is linearised (the delta method), so replications with few jobs weigh little.
    """
    pooled = divide_or_nan(on_time.sum(axis=0), jobs.sum(axis=0))
    residuals = divide_or_nan(on_time - pooled * jobs, jobs.mean(axis=0))
    return miss_ratios(system, np.minimum(pooled, max_shares) + residuals)


@dataclass(frozen=True, eq=False)
class PolicyResult:
    """The simulated results of one strategy. The arrays are those of the simulator's `Outcome` and `Service`.

    `versus_fcfs` and `versus_pcmu` are the cost minus that of FCFS and of the first pcmu strategy.
    `simulated_regret` is the cost divided by the oracle's. All three have paired standard errors.
    """

    candidate: str
    policy: str
    cost: float
    stderr: float
    curve: np.ndarray
    curve_stderr: np.ndarray
    jobs: np.ndarray
    mean_wait: np.ndarray
    wait_p95: np.ndarray
    wait_p99: np.ndarray
    versus_fcfs: float
    versus_fcfs_stderr: float
    simulated_regret: float
    simulated_regret_stderr: float
    theoretical_regret: float | None
    overall: Service[float] | None = None
    mean_queue_time: np.ndarray | None = None
    mean_queue_time_stderr: np.ndarray | None = None
    queue_time_p95: np.ndarray | None = None
    mean_time_to_decision: np.ndarray | None = None
    mean_time_to_decision_stderr: np.ndarray | None = None
    within_target: np.ndarray | None = None
    within_target_stderr: np.ndarray | None = None
    abandoned: np.ndarray | None = None
    abandoned_stderr: np.ndarray | None = None
    is_settled: bool = True
    versus_pcmu: float | None = None
    versus_pcmu_stderr: float | None = None
    label: str = ""  # the policy's display name


@dataclass(frozen=True, eq=False)
class Comparison:
    """The results of `compare`. `times` index the cost curves, and `classes` the arrays by class."""

    load: float
    times: np.ndarray
    classes: list[str]
    results: list[PolicyResult]

    def for_policy(self, policy: Policy) -> dict[str, PolicyResult]:
        """Return one policy's results, by candidate name."""
        return {result.candidate: result for result in self.results if result.policy == policy.name}


def compare(
    system: System, strategies: Sequence[Strategy], rows: Mapping[str, Rows], **options: Any
) -> Comparison:
    """Simulate the strategies on common random numbers, together with FCFS and the oracle.

    Jobs are drawn from a candidate's `rows` if it has any, and are otherwise routed by its test confusion
    matrix. `options` go to `simulate`, and decide whether reviews are pre-empted. Of a log's days, the later
    ones are used.
    """
    arms = {}
    for strategy in [*(Strategy(strategies[0].candidate, policy) for policy in (ORACLE, FCFS)), *strategies]:
        name, candidate = _arm_name(strategy), strategy.candidate
        actual = (
            rows.get(candidate.name) if strategy.layout is candidate and not candidate.weighs_costs else None
        )
        if name not in arms:
            arms[name] = replace(strategy.arm(actual), name=name, preemptive=None)
        if strategy.policy.is_arrival_order and not candidate.weighs_costs:
            arms[name] = Arm(strategy.policy)  # the classifier makes no difference
    run = simulate(
        on_half(system, LATER),
        list(arms.values()),
        points=_CURVE_POINTS,
        show_progress=True,
        service=True,
        **options,
    )

    pcmu_arm = next((_arm_name(strategy) for strategy in strategies if strategy.policy is PCMU), None)
    results = []
    for strategy in strategies:
        name = _arm_name(strategy)
        outcome = run[name]
        over_oracle = run.ratio(name, ORACLE.name)
        versus_fcfs = run.difference(name, FCFS.name)
        versus_pcmu = run.difference(name, pcmu_arm) if pcmu_arm else None
        results.append(
            PolicyResult(
                candidate=strategy.candidate.name,
                policy=strategy.policy.name,
                cost=outcome.cost,
                stderr=outcome.stderr,
                curve=outcome.curve,
                curve_stderr=outcome.curve_stderr,
                jobs=outcome.jobs,
                mean_wait=outcome.mean_wait,
                wait_p95=outcome.wait_p95,
                wait_p99=outcome.wait_p99,
                versus_fcfs=versus_fcfs.value,
                versus_fcfs_stderr=versus_fcfs.stderr,
                simulated_regret=over_oracle.value,
                simulated_regret_stderr=over_oracle.stderr,
                theoretical_regret=_theoretical_regret(system, strategy),
                overall=outcome.overall,
                is_settled=outcome.is_settled,
                versus_pcmu=versus_pcmu.value if versus_pcmu else None,
                versus_pcmu_stderr=versus_pcmu.stderr if versus_pcmu else None,
                label=strategy.policy.label,
                **vars(outcome.by_class) | {"within_target": simulated_shares(system, outcome)},
            )
        )
    return Comparison(system.load, run.times, system.names, results)


def _arm_name(strategy: Strategy) -> str:
    """Name a strategy's arm. A policy that ignores scores has one arm for all candidates."""
    policy = strategy.policy
    return f"{policy.name} on {strategy.candidate.name}" if policy.uses_scores else policy.name


def _theoretical_regret(system: System, strategy: Strategy) -> float | None:
    policy, banded = strategy.policy, Strategy(strategy.candidate, PCMU)
    if needs_surrogate(system):  # the theory would use quadratic costs in place of the simulated ones
        return None
    if policy.oracle:
        return 1.0
    if not policy.has_limit or strategy.weight_shrinkage:  # its heavy-traffic limit is unknown
        return None
    queues, weights = banded.layout, banded.queue_weights
    return float(
        regret(
            system,
            queues.actual,
            policy.name,
            believed=queues.believed,
            nominal=queues.nominal,
            weights=weights,
        )
    )
