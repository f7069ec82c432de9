"""Number the staffing levels, and find the lowest at which a strategy meets the targets.

The levels come from square-root staffing (Halfin and Whitt, 1981; Jennings, Mandelbaum, Massey and Whitt,
1996). An hour with an offered load of m gets m + β·√m reviewers, rounded, which gives all hours about the
same service. Bisection over β, with a simulation at each level, finds the lowest.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evaluate.comparison.days import on_days, volume_error
from evaluate.comparison.inference import ALPHA, Measurement, critical_value
from evaluate.comparison.targets import miss_ratios
from evaluate.staffing.demand import offered_load
from evaluate.staffing.judge import MAX_LOAD, Judge, min_headroom
from evaluate.staffing.results import StaffingCheck
from queueing.simulator import Arm
from queueing.system import System
from queueing.system.capacity import non_abandoning_load
from queueing.system.shifts import HOURS_A_DAY, MAX_REVIEWERS, shifts_for_head_counts

# Values of β or of the offered load that agree to this many decimals differ only by rounding.
_DECIMALS = 9
# A tiny slope over the day breaks ties, so that hours with equal loads gain their reviewers one at a time.
_TIE_BREAK = 1e-6
# The other constants are conventions, which trade simulation time against the head count's precision.
# The top level should leave hardly any wait: this multiple of the offered load m, plus _TOP_MARGIN·(1 + √m).
# Separate queues need far more, as a job waits whenever its own reviewer is busy.
_TOP_MULTIPLE = {"shared": 3, "dealt": 50}
_TOP_MARGIN = 10
# An hourly schedule is not simulated again if the next level has less than this multiple of its hours.
_SMALL_STEP = 1.05
# The most folds, each of whole weeks, in which a schedule is cross-validated.
_MAX_FOLDS = 4
# A class has its own optimism as far as its late jobs outweigh this many, and otherwise that of all classes.
_PRIOR_LATE_JOBS = 100


class SquareRootLevels:
    """The staffing levels m + β·√m for a system's offered load m, which is by hour or a single number.

    Level 0 is the smallest that might keep up. The next is at the next β where an hour gains a reviewer.
    If `is_flat`, the load is spread evenly over the hours that are open.
    """

    def __init__(self, system: System, is_open: np.ndarray, is_flat: bool = False) -> None:
        self.is_open, self.is_flat = is_open, is_flat
        load = system.work_rate * is_open / is_open.mean() if is_flat else offered_load(system, is_open)
        if len(np.unique(load[load > 0].round(_DECIMALS))) > 1:  # a flat schedule stays flat
            load = load * (1 - _TIE_BREAK * (np.arange(len(load)) % HOURS_A_DAY))
        self.system, self.load, self._sqrt_load = system, load, np.sqrt(load)
        mean_load = system.work_rate
        top_mean = _TOP_MULTIPLE[system.sharing or "shared"] * mean_load + _TOP_MARGIN * (1 + mean_load**0.5)
        top_margin = min(top_mean, MAX_REVIEWERS) - mean_load
        top_counts = np.floor(load + self._sqrt_load * top_margin / self._sqrt_load.mean())
        # An hour gains its n-th reviewer where m + β·√m reaches n − 0.5.
        betas_by_hour = [
            (np.arange(1, count + 1) - 0.5 - m) / np.sqrt(m)
            for m, count in zip(load, top_counts, strict=True)
            if m
        ]
        betas, gained = np.unique(np.concatenate(betas_by_hour).round(_DECIMALS), return_counts=True)
        self.min_on_duty = _min_mean_reviewers(system)
        is_worth_trying = gained.cumsum() / len(load) >= self.min_on_duty
        is_worth_trying[-1] = True  # there is always a top level
        self._betas = betas[is_worth_trying]

    def for_system(self, system: System) -> "SquareRootLevels":
        """Return the levels of the same kind for another system."""
        return SquareRootLevels(system, self.is_open, self.is_flat)

    @property
    def is_hourly(self) -> bool:
        """Whether a level is a count for each hour."""
        return len(self.load) > 1

    @property
    def top(self) -> int:
        """The highest level."""
        return len(self._betas) - 1

    @property
    def first_guess(self) -> int:
        """The level at which β is 1."""
        return min(int(np.searchsorted(self._betas, 1)), self.top)

    def reviewers(self, level: int) -> int | list[int]:
        """Return a level's head count, or one for each hour."""
        beta = self._betas[level] + 10.0**-_DECIMALS  # so that β's rounding cannot lose the new reviewer
        counts = np.maximum(np.floor(self.load + beta * self._sqrt_load + 0.5), 0).astype(int).tolist()
        return counts if self.is_hourly else counts[0]

    def reviewer_hours(self, level: int) -> int:
        """Return the sum of a level's head counts."""
        return int(np.sum(self.reviewers(level)))

    def highest_within(self, reviewer_hours: int) -> int:
        """Return the highest level that needs at most these reviewer-hours, or -1."""
        return bisect_right(range(self.top + 1), reviewer_hours, key=self.reviewer_hours) - 1

    def nearest(self, reviewer_hours: int) -> int:
        """Return the level whose reviewer-hours are nearest to these."""
        below = self.highest_within(reviewer_hours)
        around = max(below, 0), min(below + 1, self.top)
        return min(around, key=lambda level: abs(self.reviewer_hours(level) - reviewer_hours))

    def system_at(self, level: int) -> System:
        """Return the system with a level's reviewers."""
        return with_reviewers(self.system, self.reviewers(level))


def with_reviewers(system: System, reviewers: int | list[int]) -> System:
    """Return the system with this head count, or with shifts that give each hour's."""
    if isinstance(reviewers, int):
        return replace(system, reviewers=reviewers, shifts=())
    return replace(system, reviewers=1, shifts=shifts_for_head_counts(reviewers))


def _min_mean_reviewers(system: System) -> float:
    """Return a lower bound on the team's size. A class that may abandon needs only its target's share.

    The others need significantly more than the work of a log's days, as their backlog would grow for ever.
    """
    required = [c.target.share if c.target else 0.0 for c in system.classes]
    impatient_loads = system.arrival_rates / system.service_rates * (system.abandonment_rates > 0)
    patient_load = non_abandoning_load(system)
    margin = min_headroom(system) + critical_value(math.inf, 2 * ALPHA) * volume_error(system)
    return max(patient_load * (1 + margin) / MAX_LOAD, patient_load + float(impatient_loads @ required))


def bisect_outwards(guess: int, top: int, is_enough: Callable[[int], bool]) -> int:
    """Return the lowest level from 0 that is enough, assuming that all higher ones are, and `top` at least.

    It steps away from `guess` in doubling strides, and then bisects. This avoids slow runs at high loads.
    """
    too_few, enough = -1, top
    level, stride = min(guess, top - 1), 1
    while enough - too_few > 1:
        if not too_few < level < enough:
            level = (too_few + enough) // 2
        if is_enough(level):
            enough, level = level, level - stride
        else:
            too_few, level = level, level + stride
        stride *= 2
    return enough


class LevelSearch:
    """Finds the lowest level at which a strategy meets the targets, assuming that higher levels do too."""

    def __init__(self, levels: SquareRootLevels, arm: Arm, paths: int, seed: int) -> None:
        self.levels, self.judge = (
            levels,
            Judge(levels.system, arm, paths, seed, volume_error=volume_error(levels.system)),
        )
        self._checks: dict[int, StaffingCheck] = {}
        self._needs_optimism = bool(levels.system.days and levels.is_hourly and not levels.is_flat)

    def lowest(self, guess: int) -> "Staffing":
        """Return the lowest level that meets the targets, or the top level if none does."""
        top = self.levels.top
        if self._needs_optimism:
            guess = bisect_outwards(guess, top, self._pilot_meets_targets)
            self.judge = self._cross_validated_judge(guess)
            self._checks, self._needs_optimism = {}, False
        if self.levels.is_hourly:  # its levels are many and close, so pilot runs first find where to look
            guess = bisect_outwards(guess, top, self._pilot_meets_targets)
        return Staffing(self, bisect_outwards(guess, top, lambda level: self.check(level).meets_targets))

    def check(self, level: int) -> StaffingCheck:
        """Simulate a level. The result is cached."""
        if level not in self._checks:
            levels = self.levels
            next_hours = levels.reviewer_hours(min(level + 1, levels.top))
            is_close = levels.is_hourly and next_hours < levels.reviewer_hours(level) * _SMALL_STEP
            self._checks[level] = self.judge.check(levels.system_at(level), levels.reviewers(level), is_close)
        return self._checks[level]

    def _pilot_meets_targets(self, level: int) -> bool:
        if check := self._checks.get(level):
            return bool(check.is_settled and miss_ratios(self.levels.system, check.within_target).max() <= 1)
        return self.judge.seems_enough(self.levels.system_at(level))

    def _cross_validated_judge(self, level: int) -> Judge:
        """Cross-validate a level by weeks, and return a judge that knows how optimistic a fitted schedule is.

        Each fold is served by this schedule, and by one of as many hours that was fitted without the fold.
        The gap is scaled down because that fit had fewer days, as in Burman's (1989) correction.
        """
        levels, days = self.levels, self.levels.system.days
        assert days
        folds, judge = int(np.clip(days.weeks.min(), 2, _MAX_FOLDS)), replace(self.judge, volume_error=0.0)
        # Each class's jobs by fold, and its late ones under the two schedules.
        jobs, late = np.zeros((folds, len(levels.system))), np.zeros((folds, 2, len(levels.system)))
        for fold in range(folds):
            is_held_out = days.week % folds == fold
            if not (days.jobs[is_held_out].any() and days.jobs[~is_held_out].any()):
                continue
            refitted = levels.for_system(replace(levels.system, days=days.only(~is_held_out)))
            schedules = (
                levels.reviewers(level),
                refitted.reviewers(refitted.nearest(levels.reviewer_hours(level))),
            )
            held_out = days.only(is_held_out)
            system = on_days(levels.system, held_out)
            shares = [judge.shares(with_reviewers(system, counts), 1 / folds) for counts in schedules]
            if shares[0] is not None and shares[1] is not None:
                jobs[fold] = np.bincount(held_out.true_class, minlength=len(system))
                late[fold] = np.nan_to_num(1 - np.array(shares)) * jobs[fold]
        gap = Measurement.of_mean((late[:, 1] - late[:, 0]).sum(axis=1))
        jobs, late = jobs.sum(axis=0), late.sum(axis=0)
        pooled = np.array([1, (late[1].sum() + 1) / (late[0].sum() + 1)])[:, None]
        fitted_odds, new_odds = (late + _PRIOR_LATE_JOBS * pooled) / (jobs - late + _PRIOR_LATE_JOBS)
        optimism = np.maximum(new_odds / fitted_odds, 1) ** ((2 * folds - 2) / (2 * folds - 1))
        error = min(gap.stderr / gap.value, 1) if gap.value > 0 else 0
        return replace(self.judge, optimism=optimism, optimism_error=error)


class Staffing(NamedTuple):
    """A level that a search found."""

    search: LevelSearch
    level: int

    @property
    def reviewers(self) -> int | list[int]:
        """Its head count, or one for each hour."""
        return self.search.levels.reviewers(self.level)

    @property
    def reported_levels(self) -> list[int]:
        """This level and any next lower one."""
        return [level for level in (self.level, self.level - 1) if level >= 0]
