"""Try strategies on common random numbers: on simulated jobs, or on a log's days."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.inference import paired_test, ratio
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import ceilings, misses
from queueing.progress import progress
from queueing.simulator import simulate
from queueing.simulator.long_run import JOBS_PER_PATH, fewest_runs
from queueing.simulator.outcomes import Outcome, Record
from queueing.simulator.replay import tally_record
from queueing.simulator.service import fractions
from queueing.system import System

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
