"""Turn hourly head counts into a roster of shifts that can be hired.

The cheapest cover is Dantzig's (1954) integer programme. It overshoots in most hours, so shifts are then
dropped, the least missed first, for as long as the targets hold.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from evaluate.staffing.demand import open_hours, open_steps
from evaluate.staffing.levels import Staffing, bisect_outwards
from evaluate.staffing.results import StaffingCheck
from queueing.errors import InputError, is_number
from queueing.system import Shift, System
from queueing.system.shifts import HOURS_A_DAY, shift_from

# Shifts last a multiple of this many hours, and there are at most this many lengths. Both bound the solver's
# time.
_HALF_HOUR, _MAX_LENGTHS = 0.5, 12
# Among covers of equal hours, these small costs prefer fewer shifts, and time within the opening hours.
_SHIFT_COST, _CLOSED_HOUR_COST = 1e-3, 1e-2
# The solver stops within this share of the optimum. The limit on nodes, unlike one on time, is repeatable.
_SOLVER_OPTIONS = {"mip_rel_gap": 1e-3, "node_limit": 1_000}


class Roster(NamedTuple):
    """A team on shifts, its mean number on duty in each hour, and its simulated service."""

    team: System
    on_duty: list[float]
    check: StaffingCheck
    closed_hours: float  # reviewer-hours that lie outside the opening hours


def check_shift_hours(lengths: Sequence[float]) -> None:
    """Raise InputError unless these are lengths that a shift can have."""
    is_valid = all(
        is_number(hours) and 1 <= hours <= HOURS_A_DAY and not hours % _HALF_HOUR for hours in lengths
    )
    if not (is_valid and 1 <= len(lengths) <= _MAX_LENGTHS):
        raise InputError(
            f"staff.shift_hours takes 1 to {_MAX_LENGTHS} lengths, in whole or half hours from 1 to 24, as "
            "in [8,4]."
        )


@dataclass(frozen=True)
class ShiftOptions:
    """Every shift of these `lengths` that could start in a cycle of `hours`, which is a day or a week.

    Shifts start on whole steps, and the methods' arrays are by step.
    """

    lengths: tuple[float, ...]
    hours: int
    steps_an_hour: int = 1

    @cached_property
    def spans(self) -> np.ndarray:
        """Each option's start and length, in hours."""
        starts = np.arange(self.hours * self.steps_an_hour) / self.steps_an_hour
        return np.array([(start, length) for start in starts for length in self.lengths])

    @cached_property
    def covers(self) -> np.ndarray:
        """Whether each option is on duty in each step of the cycle, as (steps, options)."""
        times = np.arange(self.hours * self.steps_an_hour)[:, None] / self.steps_an_hour
        return ((times - self.spans[:, 0]) % self.hours < self.spans[:, 1]).astype(float)

    def cheapest_cover(self, needed: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Return how many of each option put at least `needed` on duty in each hour, in the fewest hours."""
        from scipy.optimize import LinearConstraint, milp  # slow to import

        costs = self.spans[:, 1] + _SHIFT_COST + _CLOSED_HOUR_COST * self.closed_hours(is_open)
        enough = LinearConstraint(self.covers, needed)
        return milp(costs, constraints=enough, integrality=1, options=_SOLVER_OPTIONS).x.round().astype(int)

    def closed_hours(self, is_open: np.ndarray) -> np.ndarray:
        """Return the time that each option spends outside the opening hours."""
        return ~is_open @ self.covers / self.steps_an_hour

    def order_of_dropping(self, counts: np.ndarray, needed: np.ndarray, fewest: np.ndarray) -> list[int]:
        """List the shifts from the least missed. None is listed that would leave an hour under `fewest`.

        In square-root staffing, an hour's chance of a wait falls about exponentially with its surplus over
        √(head count). That times its head count measures its late jobs, whose rise per hour saved is least.
        """
        counts, order = counts.copy(), list[int]()
        scale = np.sqrt(needed.clip(1))
        while True:
            on_duty = self.covers @ counts
            rise = needed * np.exp(((needed - on_duty) / scale).clip(max=50)) * np.expm1(1 / scale)
            is_last = (on_duty <= fewest) @ self.covers > 0
            harm = np.where((counts > 0) & ~is_last, rise @ self.covers / self.spans[:, 1], np.inf)
            if harm.min() == np.inf:
                return order
            order.append(int(harm.argmin()))
            counts[order[-1]] -= 1

    def shifts(self, counts: np.ndarray) -> list[Shift]:
        """Return the options that are used, as a queue file's shifts."""
        return [
            shift_from(start, length, count, self.hours)
            for (start, length), count in zip(self.spans, counts.tolist(), strict=True)
            if count
        ]


def make_roster(staffing: Staffing, lengths: Sequence[float]) -> Roster:
    """Cover a staffing with shifts of these lengths, and drop as many as the targets allow."""
    levels, judge = staffing.search.levels, staffing.search.judge
    hours = len(levels.is_open)
    is_closed_half = (
        (open_steps(levels.system, 1).repeat(2) & ~open_steps(levels.system, 2))
        .reshape(-1, 2 * hours)
        .all(axis=0)
    )
    if (levels.is_open & ~open_hours(levels.system)).any():  # the targets needed longer opening hours
        is_closed_half[:] = False
    steps = 2 if is_closed_half.any() or any(length % 1 for length in lengths) else 1
    options = ShiftOptions(tuple(sorted(set(lengths), reverse=True)), hours, steps)

    def by_step(by_hour: int | list[int] | np.ndarray) -> np.ndarray:
        return np.resize(by_hour, hours).repeat(steps) * ~is_closed_half[:: 2 // steps]

    is_open = by_step(levels.reviewers(levels.top)) > 0

    def roster_of(counts: np.ndarray) -> Roster:
        team = replace(levels.system, reviewers=1, shifts=options.shifts(counts))
        on_duty = (options.covers @ counts).reshape(options.hours, -1).mean(axis=1)
        check = judge.check(team, np.floor(on_duty).astype(int).tolist(), is_close_call_cheap=True)
        return Roster(team, on_duty.tolist(), check, float(options.closed_hours(is_open) @ counts))

    # A cover nearly always meets the targets, but not if it is exact or leaves out closed half hours.
    @cache
    def cover_of(levels_up: int) -> np.ndarray:
        return options.cheapest_cover(by_step(levels.reviewers(staffing.level + levels_up)), is_open)

    levels_up = bisect_outwards(
        0, levels.top - staffing.level, lambda up: roster_of(cover_of(up)).check.meets_targets
    )
    cover, needed = cover_of(levels_up), by_step(levels.reviewers(staffing.level + levels_up))
    # An hour under its offered load would be given up for the sake of the others.
    order = options.order_of_dropping(cover, needed, np.minimum(needed, by_step(np.ceil(levels.load))))

    def keeping(kept: int) -> np.ndarray:
        return cover - np.bincount(np.array(order[: len(order) - kept], int), minlength=len(cover))

    @cache
    def is_enough(kept: int) -> bool:
        counts = keeping(kept)
        can_keep_up = counts @ options.spans[:, 1] / options.hours >= levels.min_on_duty
        return bool(can_keep_up and roster_of(counts).check.meets_targets)

    # Start where the roster has the schedule's hours.
    guess = len(order) - int(
        options.spans[order, 1].cumsum().searchsorted(cover @ options.spans[:, 1] - needed.sum() / steps)
    )
    return roster_of(keeping(bisect_outwards(guess, len(order), is_enough)))
