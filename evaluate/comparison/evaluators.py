"""Try strategies on common random numbers: on simulated jobs, or on a log's days.

Simulate strategies on common random numbers, beside what the theory expects.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.inference import paired_test, ratio
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import ceilings, misses, simulated_shares
from queueing.policies import FCFS, ORACLE, PCMU, Policy
from queueing.policies.policy import Rule
from queueing.progress import progress
from queueing.simulator import Arm, simulate
from queueing.simulator.jobs import Rows
from queueing.simulator.outcomes import Outcome, Record
from queueing.simulator.replay import tally_record
from queueing.simulator.service import JOBS_PER_PATH, Service, fewest_runs, fractions
from queueing.system import System
from queueing.theory import regret
from queueing.theory.limit import needs_stand_in

# The paper's paths hold about this many jobs.
_JOBS_PER_SHORT_PATH = 200
# The seeds of the replications lie this far apart, beyond any that a setting gives.
_SEED_STEP = 2**33
# A winner needs no fresh jobs if it passes the corrected test at 1%, which is this many times under 5%.
_STRICTER = 5


def affordable_jobs(system: System, paths: int) -> int:
    """Return about how many jobs a setting of `paths` buys."""
    return paths * (JOBS_PER_PATH if system.is_long_run else _JOBS_PER_SHORT_PATH)


def affordable_paths(system: System, paths: int) -> int:
    """Return fewer paths when each is long, so that the work stays that of `paths` short ones."""
    if system.is_long_run:  # there, paths already stand for a number of jobs
        return paths
    jobs = system.arrival_rates.sum() * system.horizon
    return int(min(paths, max(affordable_jobs(system, paths) / jobs, 10)))


def choosing_seed(seed: int) -> int:
    """Return the seed of the jobs that choices are made on. No setting gives it, so no report sees them."""
    return seed + 2**32


@dataclass(frozen=True, eq=False)
class Trial:
    """One strategy's results, by replication. `misses` are those of `targets.misses`, also by class."""

    strategy: Strategy
    costs: np.ndarray
    misses: np.ndarray
    is_stable: bool = True

    @cached_property
    def cost(self) -> float:
        return float(self.costs.mean())

    @cached_property
    def tightest(self) -> np.ndarray:
        """The `misses` of the class that has the least slack."""
        return self.misses[:, self.misses.mean(axis=0).argmax()]

    @property
    def meets_targets(self) -> bool:
        return bool(self.tightest.mean() <= 1)

    @cached_property
    def is_shown_to_meet_targets(self) -> bool:
        return paired_test(1 - self.tightest)


def _misses(
    system: System, on_time: np.ndarray, jobs: np.ndarray, most: np.ndarray | float = 1
) -> np.ndarray:
    """Linearise the pooled share by replication, so that one with few jobs of a class counts for little."""
    pooled = ratio(on_time.sum(axis=0), jobs.sum(axis=0))
    return misses(system, np.minimum(pooled, most) + ratio(on_time - pooled * jobs, jobs.mean(axis=0)))


class Evaluator(ABC):
    """Tries each strategy once, and all on the same jobs. `trials` has them in the order of trying."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.trials: dict[Strategy, Trial] = {}

    def run(self, strategies: Iterable[Strategy]) -> None:
        if new := [strategy for strategy in dict.fromkeys(strategies) if strategy not in self.trials]:
            self.trials |= zip(new, self._evaluate(new), strict=True)

    @abstractmethod
    def _evaluate(self, strategies: list[Strategy]) -> list[Trial]: ...

    def tests(self, winner: Strategy, baseline: Strategy) -> Iterator[tuple[Trial, Trial, int]]:
        """Yield the trials on which the winner may prove itself, with the comparisons to allow for."""
        yield self.trials[winner], self.trials[baseline], len(self.trials) - 1


class SimulationEvaluator(Evaluator):
    """A replication is a fold: its jobs follow the rows that were held out of that fold's plan."""

    def __init__(
        self, system: System, folds: Mapping[Candidate, Sequence[Candidate]], paths: int, seed: int
    ) -> None:
        super().__init__(system)
        self._folds, self._seed = folds, choosing_seed(seed)
        self._count = len(next(iter(folds.values())))
        # Paired costs need fewer jobs than the figures that are reported.
        paths = paths // 2 if system.is_long_run else affordable_paths(system, paths)
        self._paths = max(paths // self._count, 2)

    def tests(self, winner: Strategy, baseline: Strategy) -> Iterator[tuple[Trial, Trial, int]]:
        """Yield the search's own trials, for a stricter test, and then fresh ones that need no correction."""
        yield self.trials[winner], self.trials[baseline], _STRICTER * (len(self.trials) - 1)
        ours, theirs = self._evaluate([winner, baseline], self._count)
        yield ours, theirs, 1

    def _evaluate(self, strategies: list[Strategy], first_replication: int = 0) -> list[Trial]:
        def outcomes_of(fold: int) -> Sequence[Outcome]:
            arms = [strategy.on(self._folds[strategy.candidate][fold]).arm() for strategy in strategies]
            seed = self._seed + (first_replication + fold) * _SEED_STEP
            runs = fewest_runs(self.system, self._paths)
            return simulate(self.system, arms, paths=self._paths, seed=seed, runs=runs).outcomes

        # The first fold compiles the loops. Of the others, one sets up its arms while another is simulated.
        with progress("Trying serving orders", self._count) as report, ThreadPoolExecutor(2) as pool:
            by_fold = [outcomes_of(0)]
            for outcomes in pool.map(outcomes_of, range(1, self._count)):
                by_fold.append(outcomes)
                report(len(by_fold))
        return list(map(self._trial, strategies, zip(*by_fold, strict=True)))

    def _trial(self, strategy: Strategy, outcomes: Sequence[Outcome]) -> Trial:
        system, jobs = self.system, np.array([outcome.jobs for outcome in outcomes])
        shares = [o.by_class.within_target if o.by_class else np.full(len(system), np.nan) for o in outcomes]
        missed = _misses(system, np.where(jobs > 0, shares * jobs, 0), jobs, ceilings(system))
        costs = np.array([outcome.cost for outcome in outcomes])
        return Trial(strategy, costs, missed, all(outcome.is_settled for outcome in outcomes))


class LogEvaluator(Evaluator):
    """A replication is a block of a log's jobs: block b holds those from starts[b] to starts[b + 1]."""

    def __init__(self, system: System, serve: Callable[[Strategy], Record], starts: np.ndarray) -> None:
        super().__init__(system)
        self._serve, self._starts = serve, starts

    def _evaluate(self, strategies: list[Strategy]) -> list[Trial]:
        trials = []
        for strategy in strategies:
            costs, sums = tally_record(self.system, self._serve(strategy), self._starts)
            on_time, jobs = fractions(self.system, sums)["within_target"]
            trials.append(Trial(strategy, costs, _misses(self.system, on_time, jobs)))
        return trials


_CURVE_POINTS = 10


@dataclass(frozen=True, eq=False)
class PolicyResult:
    """One strategy. The arrays are those of the simulator's `Outcome` and `Service`.

    `versus_fcfs` is the cost less that of FCFS, and `simulated_regret` the cost over the oracle's.
    `versus_pcmu` is the cost less that of pcmu on the first candidate that ran under it. Their errors are of
    the paired figures. `label` is the policy's.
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
    label: str = ""


@dataclass(frozen=True, eq=False)
class Comparison:
    """`times` are those of the cost curves, and `classes` name the entries of the waits."""

    load: float
    times: np.ndarray
    classes: list[str]
    results: list[PolicyResult]

    def under(self, policy: Policy) -> dict[str, PolicyResult]:
        """Return that policy's results, by candidate."""
        return {row.candidate: row for row in self.results if row.policy == policy.name}


def compare(
    system: System, strategies: Sequence[Strategy], rows: Mapping[str, Rows], **options: Any
) -> Comparison:
    """Simulate the strategies. Jobs follow a candidate's `rows` if it has any, and else its test Q.

    `options` go to `simulate`, and say whether to pre-empt.
    """
    arms = {policy.name: Arm(policy) for policy in (ORACLE, FCFS)}
    for strategy in strategies:
        name, candidate = _arm_name(strategy), strategy.candidate
        actual = rows.get(candidate.name, candidate.actual)
        arms.setdefault(name, replace(strategy.arm(), actual=actual, name=name, preemptive=None))
    run = simulate(
        system, list(arms.values()), points=_CURVE_POINTS, show_progress=True, service=True, **options
    )

    pcmu = next((_arm_name(strategy) for strategy in strategies if strategy.policy is PCMU), None)
    results = []
    for strategy in strategies:
        name, (candidate, policy, _) = _arm_name(strategy), strategy
        outcome, over_oracle = run[name], run.ratio(name, ORACLE.name)
        less_fcfs = run.difference(name, FCFS.name)
        less_pcmu = run.difference(name, pcmu) if pcmu else None
        results.append(
            PolicyResult(
                candidate=candidate.name,
                policy=policy.name,
                cost=outcome.cost,
                stderr=outcome.stderr,
                curve=outcome.curve,
                curve_stderr=outcome.curve_stderr,
                jobs=outcome.jobs,
                mean_wait=outcome.mean_wait,
                wait_p95=outcome.wait_p95,
                wait_p99=outcome.wait_p99,
                versus_fcfs=less_fcfs.value,
                versus_fcfs_stderr=less_fcfs.stderr,
                simulated_regret=over_oracle.value,
                simulated_regret_stderr=over_oracle.stderr,
                theoretical_regret=_expected(system, candidate, policy),
                overall=outcome.overall,
                is_settled=outcome.is_settled,
                versus_pcmu=less_pcmu.value if less_pcmu else None,
                versus_pcmu_stderr=less_pcmu.stderr if less_pcmu else None,
                label=policy.label,
                **vars(outcome.by_class) | {"within_target": simulated_shares(system, outcome)},
            )
        )
    return Comparison(system.load, run.times, system.names, results)


def _arm_name(strategy: Strategy) -> str:
    """A policy that uses no scores runs once for all candidates."""
    return strategy.policy.name + f" on {strategy.candidate.name}" * strategy.policy.uses_scores


def _expected(system: System, candidate: Candidate, policy: Rule) -> float | None:
    if needs_stand_in(system):
        return None
    if policy.oracle or not policy.has_limit:
        return 1.0 if policy.oracle else None
    return float(
        regret(system, candidate.actual, policy.name, believed=candidate.believed, nominal=candidate.nominal)
    )
