"""The staffings that are tried, from the fewest reviewers that could do to more than can be needed.

An hour whose jobs would keep m reviewers busy gets m + β·√m, rounded, which gives all hours about the same
service. Each step of the ladder is the next β at which some hour gains a reviewer.
"""

from bisect import bisect_right
from dataclasses import replace

import numpy as np

from queueing.system import System
from queueing.system.capacity import staying_work
from queueing.system.shifts import HOURS_A_DAY, MAX_REVIEWERS, shifts_for

# Nearer to 1, the long run takes too long to reach, and a small error in a rate would swamp the team.
_MOST_LOAD = 0.99
# The top step has this many reviewers for each that is busy, and some to spare.
_AMPLE, _SPARE = {"shared": 3, "dealt": 50}, 10
_DIGITS = 9
# Of a day's hours that have the same work, the earlier gains first. A flat rota stays flat.
_TILT = 1e-6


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
