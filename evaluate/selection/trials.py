"""Try ways to serve on the team's own system, with jobs that follow the held-out validation folds."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from evaluate.selection.savings import affordable_paths, choosing_seed
from evaluate.selection.validation import Validated
from evaluate.selection.ways import Way
from queueing.progress import progress
from queueing.simulator import simulate
from queueing.simulator.outcomes import Outcome
from queueing.system import System

# A difference counts if it is over this many standard errors.
_NOISE = 2
# The seeds of the folds lie this far apart, beyond any that a setting gives.
_FOLD_STEP = 2**33


@dataclass(frozen=True, eq=False)
class Trial:
    """`costs` are by fold. `misses`, by fold and class, is the share that missed a target over the share
    that may. So a target is met at 1 or under, and a class without one has 0. Folds that are not `alike` may
    differ in cost by far more than any two ways do, as a log's days can.
    """

    way: Way
    costs: np.ndarray
    misses: np.ndarray
    is_settled: bool
    alike: bool = True

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    @property
    def tightest(self) -> np.ndarray:
        """The `misses`, by fold, of the class that has the least room."""
        return self.misses[:, self.misses.mean(axis=0).argmax()]

    @property
    def meets_targets(self) -> bool:
        return bool(self.tightest.mean() <= 1)

    @property
    def surely_meets_targets(self) -> bool:
        return not self.tightest.any() or is_above_noise(1 - self.tightest)


def is_above_noise(gains: np.ndarray) -> bool:
    """Each fold has rows and jobs of its own, so the spread over folds holds the noise of both."""
    return bool(gains.mean() > _NOISE * gains.std(ddof=1) / np.sqrt(len(gains)))


class Trials(ABC):
    """Every way sees the same jobs, whenever it is tried. Without `minds_cost`, only the targets count."""

    def __init__(self, system: System, minds_cost: bool) -> None:
        self.system, self.minds_cost = system, minds_cost
        self.done: dict[Way, Trial] = {}

    def run(self, ways: Iterable[Way]) -> None:
        if new := [way for way in dict.fromkeys(ways) if way not in self.done]:
            self.done |= {trial.way: trial for trial in self.try_out(new)}

    @abstractmethod
    def try_out(self, ways: list[Way]) -> list[Trial]: ...


class SimulatedTrials(Trials):
    def __init__(
        self, system: System, short_list: Sequence[Validated], paths: int, seed: int, minds_cost: bool
    ) -> None:
        super().__init__(system, minds_cost)
        self._folds = {found.candidate: found.folds for found in short_list}
        self._fold_count, self._seed = len(short_list[0].folds), choosing_seed(seed)
        # Paired costs need fewer jobs than the figures that are reported.
        paths = paths // 2 if system.is_long_run else affordable_paths(system, paths)
        self._paths = max(paths // self._fold_count, 2)

    def try_out(self, ways: list[Way]) -> list[Trial]:
        by_fold = []
        with progress("Trying serving orders", self._fold_count) as report:
            for fold in range(self._fold_count):
                by_fold.append(self._simulate(ways, fold))
                report(fold + 1)
        return [
            Trial(
                way,
                costs=np.array([outcome.cost for outcome in outcomes]),
                misses=np.array([misses(self.system, outcome) for outcome in outcomes]),
                is_settled=all(outcome.is_settled for outcome in outcomes),
            )
            for way, outcomes in zip(ways, zip(*by_fold, strict=True), strict=True)
        ]

    def _simulate(self, ways: list[Way], fold: int) -> tuple[Outcome, ...]:
        arms = [way._replace(candidate=self._folds[way.candidate][fold]).arm() for way in ways]
        seed, runs = self._seed + fold * _FOLD_STEP, 2 if self.system.is_long_run else None
        return simulate(self.system, arms, paths=self._paths, seed=seed, runs=runs).outcomes


def misses(system: System, outcome: Outcome) -> np.ndarray:
    """By class, the share that missed its target over the share that may."""
    if outcome.by_class is None:
        return np.zeros(len(system))
    return target_misses(system, outcome.by_class.within_target)


def target_misses(system: System, within_target: np.ndarray) -> np.ndarray:
    """The same from the shares within target, whose last axis is the class."""
    allowed = np.array([1 - c.target.share if c.target else 1.0 for c in system.classes])
    return np.nan_to_num(1 - within_target) / allowed
