"""Judge by simulation whether a team meets its targets under one strategy."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from evaluate.comparison.evaluators import budgeted_paths, job_budget
from evaluate.comparison.targets import (
    miss_ratios,
    required_shares,
    simulated_intervals,
    simulated_shares,
    verdicts,
)
from evaluate.staffing.results import StaffingCheck
from queueing.simulator import Arm, simulate
from queueing.simulator.outcomes import Simulation
from queueing.simulator.service import min_replications
from queueing.system import System
from queueing.system.capacity import non_abandoning_load

# A class needs enough simulated jobs for this many to be late, the usual minimum for a binomial count.
_MIN_LATE_JOBS = 10
# The other constants are conventions, most of which trade simulation time against the head count's precision.
# At a higher load the steady state takes too long to reach, and a small error in a rate would swamp the team.
MAX_LOAD = 0.99
# Where days vary, a team must meet the targets with this share more jobs.
MIN_HEADROOM = 0.01
# An inconclusive team is simulated again with these multiples of the jobs. Each halves the standard error.
_SAMPLE_MULTIPLES = (1, 4, 16)
# A pilot simulation has this many times fewer jobs.
_PILOT_DIVISOR = 8


def min_headroom(system: System) -> float:
    """Return the headroom that a team must have, beyond meeting its targets significantly."""
    return MIN_HEADROOM if system.has_varying_days else 0.0


@dataclass(frozen=True, eq=False)
class Judge:
    """Simulates teams for one `system` under one strategy.

    A schedule does better on the days that it was fitted to than on others. `optimism` has the factor, by
    class, by which that understates the odds of being late. All results are corrected by it. They are also
    averaged over the log's volume plus and minus `volume_error`, as a log that was too quiet costs more
    service than one that was too busy gains.
    """

    system: System
    arm: Arm
    paths: int
    seed: int
    optimism: np.ndarray | float = 1.0
    optimism_error: float = 0.0  # the relative standard error of its logarithm
    volume_error: float = 0.0

    @cached_property
    def _paths(self) -> int:
        """`paths`, raised for the sake of any rare class."""
        class_mix = self.system.arrival_rates / self.system.arrival_rates.sum()
        jobs = max(
            _MIN_LATE_JOBS / (1 - share) / class_mix[k] for k, share in required_shares(self.system).items()
        )
        return int(np.clip(jobs / job_budget(self.system, 1), self.paths, self.paths * _SAMPLE_MULTIPLES[-1]))

    def run(self, team: System, paths: float = 1, runs: int | None = None) -> Simulation:
        """Simulate a team, on this multiple of the usual jobs."""
        count = max(budgeted_paths(team, int(self._paths * paths)), 2)
        return simulate(team, [self.arm], paths=count, seed=self.seed, runs=runs, show_progress=True)

    def check(self, team: System, reviewers: int | list[int], is_close_call_cheap: bool) -> StaffingCheck:
        """Simulate a team, with more jobs while the result is inconclusive, unless little hangs on that."""
        for multiple in _SAMPLE_MULTIPLES:
            check, is_conclusive = self._check(team, reviewers, multiple)
            if is_conclusive or is_close_call_cheap:
                break
        if check.meets_targets and (headroom := min_headroom(team)):
            return replace(check, meets_targets=self.worst_miss(team.at_volume(1 + headroom), multiple) <= 1)
        return check

    def seems_enough(self, team: System) -> bool:
        """Return whether a short pilot simulation meets the targets."""
        return self.worst_miss(team.at_volume(1 + min_headroom(team)), 1 / _PILOT_DIVISOR) <= 1

    def worst_miss(self, team: System, paths: float = 1) -> float:
        """Return the miss ratio of the tightest target. All jobs of an overloaded team count as late."""
        shares = self.shares(team, paths)
        return float(miss_ratios(team, np.zeros(len(team)) if shares is None else shares).max())

    def shares(self, team: System, paths: float = 1) -> np.ndarray | None:
        """Return each class's share within target, or None if the team cannot keep up, or barely can."""
        if non_abandoning_load(team) > MAX_LOAD * team.on_duty * (1 + 1e-9):
            return None
        if self.volume_error:
            exact, total = replace(self, optimism=1.0, volume_error=0.0), np.zeros(len(team))
            for volume in (1 - self.volume_error, 1 + self.volume_error):
                shares = exact.shares(team.at_volume(volume), paths / 2)
                total += 0 if shares is None else shares
            return self._corrected(total / 2)
        # No standard error is wanted, and ten replications of a long log would be far over the budget.
        runs = min_replications(team, int(self._paths * paths)) if team.days else None
        outcome = self.run(team, paths, runs)[0]
        return self._corrected(simulated_shares(team, outcome)) if outcome.is_settled else None

    def _corrected(self, shares: np.ndarray) -> np.ndarray:
        return shares / (1 + (self.optimism - 1) * (1 - shares))

    def _check(self, team: System, reviewers: int | list[int], paths: int) -> tuple[StaffingCheck, bool]:
        """Return a team's check, and whether it is conclusive after correcting for repeated testing."""
        run = self.run(team, paths)
        outcome = run[0]
        assert outcome.by_class
        simulated = self._corrected(simulated_shares(team, outcome))
        averaged = self.shares(team, paths) if self.volume_error else None
        loss = 0 if averaged is None else np.nan_to_num(simulated - averaged).clip(0)
        shares = (simulated - loss).tolist()

        def intervals(comparisons: int) -> list[tuple[float, float]]:
            ends = np.transpose(simulated_intervals(team, outcome, run.paths - 1, comparisons))
            return [(low, high) for low, high in (self._corrected(ends) - loss).clip(0).T.tolist()]

        all_met = set(verdicts(team, shares, intervals(1)).values()) == {"met"}
        check = StaffingCheck(
            policy=outcome.name,
            reviewers=reviewers,
            load=team.load,
            meets_targets=outcome.is_settled and all_met,
            within_target=shares,
            within_target_stderr=outcome.by_class.within_target_stderr.tolist(),
            abandoned=outcome.by_class.abandoned.tolist(),
            mean_time_to_decision=outcome.by_class.mean_time_to_decision.tolist(),
            overall=outcome.overall,
            is_settled=outcome.is_settled,
            within_target_intervals=intervals(1),
        )
        corrected = verdicts(team, shares, intervals(len(_SAMPLE_MULTIPLES))).values()
        return check, "missed" in corrected or "not shown" not in corrected
