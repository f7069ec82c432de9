"""The staffings that are tried, and the search for the smallest at which a strategy meets the targets.

An hour whose jobs would keep m reviewers busy gets m + β·√m, rounded, which gives all hours about the same
service. Each step of the ladder is the next β at which some hour gains a reviewer.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from evaluate.comparison.evaluators import affordable_jobs, affordable_paths
from evaluate.comparison.targets import asked_shares, misses, simulated_intervals, simulated_shares, verdicts
from evaluate.staffing.results import Check
from queueing.simulator import Arm, simulate
from queueing.system import System
from queueing.system.capacity import staying_work
from queueing.system.shifts import HOURS_A_DAY, HOURS_A_WEEK, MAX_REVIEWERS, shifts_for
from queueing.system.times import one_hour

# Nearer to 1, the long run takes too long to reach, and a small error in a rate would swamp the team.
_MOST_LOAD = 0.99
# The top step has this many reviewers for each that is busy, and some to spare.
_AMPLE, _SPARE = {"shared": 3, "dealt": 50}, 10
_DIGITS = 9
# Of a day's hours that have the same work, the earlier gains first. A flat rota stays flat.
_TILT = 1e-6
# A staffing that is too close to call is run again with more jobs: these many times the usual number.
_EFFORTS = (1, 4, 16)
_FINE_STEP = 1.05
# A rough check has this many times fewer jobs.
_ROUGH = 8
# A class needs enough jobs for this many to miss its target, the usual minimum for a binomial count.
_ALLOWED_MISSES = 10


def open_hours(system: System) -> np.ndarray:
    """Whether anyone is on duty in some part of each hour: of a day if all are alike, or of a week."""
    is_open = np.full(HOURS_A_WEEK, not system.shifts)
    for shift in system.shifts:
        for start, end in shift.spells if shift.reviewers else ():
            is_open[np.arange(math.floor(start), math.ceil(end)) % HOURS_A_WEEK] = True
    days = is_open.reshape(-1, HOURS_A_DAY)
    return days[0] if (days == days[0]).all() and len(system.arrival_profile) < HOURS_A_WEEK else is_open


def has_part_hours(system: System) -> bool:
    return any(hour % 1 for shift in system.shifts for spell in shift.spells for hour in spell)


def demand(system: System, is_open: np.ndarray) -> np.ndarray:
    """By hour, or one figure if every hour is open and alike."""
    if not system.arrival_profile and is_open.all():
        return np.array([system.work_rate])
    work = _lagged_work(system, len(is_open))
    if is_open.all():
        return work
    tightest = min(job_class.target.within for job_class in system.classes if job_class.target)
    return _carried_over(work, is_open, math.ceil(round(tightest / one_hour(system.time_unit), 6)))


def _lagged_work(system: System, hours: int) -> np.ndarray:
    """Work is done after it arrives, by the mean age of a review that is under way."""
    profile = np.resize(system.arrival_profile or [1.0], hours)
    squares = sum(c.arrival_rate * (1 + c.service.variance) / c.service_rate**2 for c in system.classes)
    whole, part = divmod(squares / 2 / system.work_rate / one_hour(system.time_unit), 1)
    lagged = (1 - part) * np.roll(profile, int(whole)) + part * np.roll(profile, int(whole) + 1)
    return system.work_rate * lagged / profile.mean()


def _carried_over(work: np.ndarray, is_open: np.ndarray, clearing_hours: int) -> np.ndarray:
    """The work of closed hours goes evenly to the first `clearing_hours` that follow them."""
    hours, carried = len(work), work * is_open
    for opening in np.flatnonzero(is_open & ~np.roll(is_open, 1)):
        ahead, behind = (opening + np.arange(hours)) % hours, (opening - 1 - np.arange(hours)) % hours
        closed_for, open_for = is_open[behind].argmax(), is_open[ahead].argmin()
        clearing = ahead[: max(min(open_for, clearing_hours), 1)]
        carried[clearing] += work[behind[:closed_for]].sum() / len(clearing)
    return carried


class Ladder:
    """`demand` has the busy reviewers of each hour, or one figure for all hours."""

    def __init__(self, system: System, demand: np.ndarray) -> None:
        if len(np.unique(demand[demand > 0].round(_DIGITS))) > 1:
            demand = demand * (1 - _TILT * (np.arange(len(demand)) % HOURS_A_DAY))
        self.system, self._demand, self._roots = system, demand, np.sqrt(demand)
        work = system.work_rate
        ample = min(_AMPLE[system.sharing or "shared"] * work + _SPARE * (1 + work**0.5), MAX_REVIEWERS)
        most = np.floor(demand + self._roots * (ample - work) / self._roots.mean())
        rises = [
            (np.arange(1, count + 1) - 0.5 - busy) / np.sqrt(busy)
            for busy, count in zip(demand, most, strict=True)
            if busy
        ]
        rises_at, reviewers = np.unique(np.concatenate(rises).round(_DIGITS), return_counts=True)
        could_do = reviewers.cumsum() / len(demand) >= _least_on_duty(system)
        could_do[-1] = True
        self._steps = rises_at[could_do]

    @property
    def is_by_hour(self) -> bool:
        return len(self._demand) > 1

    @property
    def top(self) -> int:
        return len(self._steps) - 1

    @property
    def usual(self) -> int:
        """The step at which β is 1."""
        return min(int(np.searchsorted(self._steps, 1)), self.top)

    def reviewers(self, step: int) -> int | list[int]:
        beta = self._steps[step] + 10.0**-_DIGITS
        counts = np.maximum(np.floor(self._demand + beta * self._roots + 0.5), 0).astype(int).tolist()
        return counts if self.is_by_hour else counts[0]

    def highest_within(self, total: int) -> int:
        """The last step whose counts sum to at most `total`, or -1."""
        return bisect_right(range(self.top + 1), total, key=lambda step: np.sum(self.reviewers(step))) - 1

    def staffed(self, step: int) -> System:
        reviewers = self.reviewers(step)
        if isinstance(reviewers, int):
            return replace(self.system, reviewers=reviewers, shifts=())
        return replace(self.system, reviewers=1, shifts=shifts_for(reviewers))


def _least_on_duty(system: System) -> float:
    """Of jobs that may leave, only the target's share must be served."""
    shares = [c.target.share if c.target else 0.0 for c in system.classes]
    works = system.arrival_rates / system.service_rates * (system.leaving_rates > 0)
    return max(staying_work(system) / _MOST_LOAD, staying_work(system) + float(works @ shares))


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
        return [self.check(tried) for tried in (step, step - 1) if tried >= 0]

    def _is_fine(self, step: int) -> bool:
        """By hour some step is always close, and to take the next costs little."""
        hours, above = (
            np.sum(self.ladder.reviewers(min(rung, self.ladder.top))) for rung in (step, step + 1)
        )
        return self.ladder.is_by_hour and above < hours * _FINE_STEP

    def _simulate(self, step: int, paths: int) -> tuple[Check, bool]:
        """Check a step, and say whether the verdict holds when all the looks at it are allowed for."""
        system = self.ladder.staffed(step)
        paths = max(affordable_paths(system, paths), 2)
        run = simulate(system, [self._arm], paths=paths, seed=self._seed, show_progress=True)
        outcome, reached = run[0], simulated_shares(system, run[0]).tolist()
        assert outcome.by_class
        intervals = simulated_intervals(system, outcome, run.paths - 1)
        over_looks = simulated_intervals(system, outcome, run.paths - 1, len(_EFFORTS))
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
