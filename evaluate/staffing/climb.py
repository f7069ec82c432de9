"""Find by simulation the lowest step of a ladder at which one way to serve meets the targets."""

import numpy as np

from evaluate.selection.savings import affordable_paths
from evaluate.selection.service_levels import overall_of
from evaluate.staffing.ladder import Ladder
from evaluate.staffing.results import Check
from queueing.errors import InputError
from queueing.simulator import Arm, simulate
from queueing.system import System

# A target counts as met, or as missed, by this many standard errors.
_MARGIN = 2
# A staffing that is too close to call is run again with this many times the jobs.
_MORE_JOBS = (4, 16)
_FINE_STEP = 1.05
_FEWEST_JOBS = 30


class Climb:
    """More reviewers are taken never to give worse service."""

    def __init__(self, ladder: Ladder, arm: Arm, paths: int, seed: int) -> None:
        self.ladder, self._arm, self._paths, self._seed = ladder, arm, paths, seed
        self._shares = np.array([c.target.share if c.target else np.nan for c in ladder.system.classes])
        self._checks: dict[int, Check] = {}

    def lowest(self, guess: int) -> int:
        """The top, if no step meets them. Strides double away from `guess`, as high loads are slow to run."""
        misses, meets, step, stride = -1, self.ladder.top, guess, 1
        while misses < step < meets:
            if self.check(step).meets_targets:
                meets, step = step, step - stride
            else:
                misses, step = step, step + stride
            stride *= 2
        while meets - misses > 1:
            step = (misses + meets) // 2
            misses, meets = (misses, step) if self.check(step).meets_targets else (step, meets)
        return meets

    def check(self, step: int) -> Check:
        if step not in self._checks:
            check = self._simulate(step, self._paths)
            for times in () if self._is_fine(step) else _MORE_JOBS:
                if self._is_close(check):
                    check = self._simulate(step, self._paths * times)
            self._checks[step] = check
        return self._checks[step]

    def with_next_smaller(self, step: int) -> list[Check]:
        return [self.check(each) for each in (step, step - 1) if each >= 0]

    def _is_fine(self, step: int) -> bool:
        """By hour some step is always close, and to take the next costs little."""
        own, above = (np.sum(self.ladder.reviewers(min(each, self.ladder.top))) for each in (step, step + 1))
        return self.ladder.is_by_hour and above < own * _FINE_STEP

    def _is_close(self, check: Check) -> bool:
        """The errors are rough, so more jobs are run from twice the margin."""
        room, margin = self._shares - check.within_target, 2 * _MARGIN * np.array(check.within_target_stderr)
        return bool((abs(room) < margin).any() and not (room > margin).any())

    def _simulate(self, step: int, paths: int) -> Check:
        system = self.ladder.staffed(step)
        paths = max(affordable_paths(system, paths), 2)
        outcome = simulate(system, [self._arm], paths=paths, seed=self._seed, show_progress=True)[0]
        _require_enough_jobs(system, outcome.jobs)
        assert outcome.by_class
        reached, errors = outcome.by_class.within_target, outcome.by_class.within_target_stderr
        return Check(
            policy=outcome.name,
            reviewers=self.ladder.reviewers(step),
            load=system.load,
            meets_targets=outcome.is_settled and not (reached - _MARGIN * errors < self._shares).any(),
            within_target=reached.tolist(),
            within_target_stderr=errors.tolist(),
            abandoned=outcome.by_class.abandoned.tolist(),
            mean_time_to_decision=outcome.by_class.mean_time_to_decision.tolist(),
            overall=overall_of(outcome),
            is_settled=outcome.is_settled,
        )


def _require_enough_jobs(system: System, jobs: np.ndarray) -> None:
    """A few jobs that are all on time would have no error, and pass for a target surely met."""
    for name, job_class, count in zip(system.names, system.classes, jobs, strict=True):
        if job_class.target and count < _FEWEST_JOBS:
            raise InputError(
                f"Only {count} {name} jobs were simulated, too few to judge their target. Raise "
                "select.paths, or take that target out."
            )
