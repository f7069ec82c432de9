"""Find by simulation the lowest step of a ladder at which one strategy meets the targets."""

from collections.abc import Callable

import numpy as np

from evaluate.comparison.evaluators import affordable_jobs, affordable_paths
from evaluate.comparison.targets import asked_shares, misses, simulated_intervals, simulated_shares, verdicts
from evaluate.staffing.ladder import Ladder
from evaluate.staffing.results import Check
from queueing.simulator import Arm, simulate
from queueing.system import System

# A staffing that is too close to call is run again with more jobs: these many times the usual number.
_EFFORTS = (1, 4, 16)
_FINE_STEP = 1.05
# A rough check has this many times fewer jobs.
_ROUGH = 8
# A class needs enough jobs for this many to miss its target, the usual minimum for a binomial count.
_ALLOWED_MISSES = 10


class Climb:
    """More reviewers are taken never to give worse service."""

    def __init__(self, ladder: Ladder, arm: Arm, paths: int, seed: int) -> None:
        self.ladder, self._arm, self._seed = ladder, arm, seed
        self._paths = int(np.clip(_paths_for_rare_classes(ladder.system), paths, paths * _EFFORTS[-1]))
        self._checks: dict[int, Check] = {}

    def lowest(self, guess: int) -> int:
        """Return the lowest step that meets the targets, or else the top."""
        if self.ladder.is_by_hour:  # its steps are many and small, so a rough search finds where to look
            guess = self._bisect(guess, self._seems_to_meet)
        return self._bisect(guess, lambda step: self.check(step).meets_targets)

    def _seems_to_meet(self, step: int) -> bool:
        check = self._checks.get(step) or self._simulate(step, self._paths // _ROUGH)[0]
        return bool(check.is_settled and misses(self.ladder.system, check.within_target).max() <= 1)

    def _bisect(self, guess: int, is_enough: Callable[[int], bool]) -> int:
        """Strides first double away from `guess`, as high loads are slow to run."""
        too_few, enough, step, stride = -1, self.ladder.top, min(guess, self.ladder.top - 1), 1
        while enough - too_few > 1:
            step = step if too_few < step < enough else (too_few + enough) // 2
            too_few, enough = (too_few, step) if is_enough(step) else (step, enough)
            step, stride = step + (stride if step == too_few else -stride), 2 * stride
        return enough

    def check(self, step: int) -> Check:
        if step not in self._checks:
            for effort in _EFFORTS:
                self._checks[step], is_clear = self._simulate(step, self._paths * effort)
                if is_clear or self._is_fine(step):
                    break
        return self._checks[step]

    def with_next_smaller(self, step: int) -> list[Check]:
        return [self.check(each) for each in (step, step - 1) if each >= 0]

    def _is_fine(self, step: int) -> bool:
        """By hour some step is always close, and to take the next costs little."""
        own, above = (np.sum(self.ladder.reviewers(min(each, self.ladder.top))) for each in (step, step + 1))
        return self.ladder.is_by_hour and above < own * _FINE_STEP

    def _simulate(self, step: int, paths: int) -> tuple[Check, bool]:
        """Check a step, and say whether the verdict holds when all the looks at it are allowed for."""
        system = self.ladder.staffed(step)
        paths = max(affordable_paths(system, paths), 2)
        run = simulate(system, [self._arm], paths=paths, seed=self._seed, show_progress=True)
        outcome, reached = run[0], simulated_shares(system, run[0]).tolist()
        assert outcome.by_class
        intervals, over_looks = (
            simulated_intervals(system, outcome, run.paths - 1, n) for n in (1, len(_EFFORTS))
        )
        check = Check(
            policy=outcome.name,
            reviewers=self.ladder.reviewers(step),
            load=system.load,
            meets_targets=outcome.is_settled
            and set(verdicts(system, reached, intervals).values()) == {"met"},
            within_target=reached,
            within_target_stderr=outcome.by_class.within_target_stderr.tolist(),
            abandoned=outcome.by_class.abandoned.tolist(),
            mean_time_to_decision=outcome.by_class.mean_time_to_decision.tolist(),
            overall=outcome.overall,
            is_settled=outcome.is_settled,
            within_target_intervals=intervals,
        )
        judged = verdicts(system, reached, over_looks).values()
        return check, "missed" in judged or "not shown" not in judged


def _paths_for_rare_classes(system: System) -> float:
    mix = system.arrival_rates / system.arrival_rates.sum()
    jobs = max(_ALLOWED_MISSES / (1 - share) / mix[k] for k, share in asked_shares(system).items())
    return jobs / affordable_jobs(system, 1)
