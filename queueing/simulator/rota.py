"""Who is on duty when, in a form that compiled code reads."""

import math
from typing import NamedTuple

import numpy as np

from queueing.compiled import inlined
from queueing.system import System
from queueing.system.shifts import HOURS_A_WEEK
from queueing.system.times import one_hour


class Rota(NamedTuple):
    """`always` reviewers never go home. reviewers[i] more work from start[i] to end[i] in every `period`.

    Spells are in order of start, and are numbered on from the period before time 0.
    """

    always: int
    start: np.ndarray
    end: np.ndarray
    reviewers: np.ndarray
    period: float

    @classmethod
    def steady(cls, reviewers: int) -> "Rota":
        return cls(int(reviewers), np.empty(0), np.empty(0), np.empty(0, np.int64), math.inf)

    @classmethod
    def of_shifts(cls, system: System) -> "Rota":
        hour = one_hour(system.time_unit)
        spells = sorted((*spell, shift.reviewers) for shift in system.shifts for spell in shift.spells)
        start, end, count = np.array(spells).T
        ends = end - start < HOURS_A_WEEK
        always = int(count[~ends].sum())
        return cls(always, start[ends] * hour, end[ends] * hour, count[ends].astype(int), HOURS_A_WEEK * hour)

    def most_at_once(self, duration: float) -> int:
        """A bound on the reviewers that a loop holds, as it may notice late that one has gone home."""
        return self.always + int(self.reviewers.sum()) * (int(duration / self.period) + 4)


@inlined
def spell_times(rota: Rota, spell: int) -> tuple[float, float]:
    """Its start and end, which are infinite if the rota has no spells."""
    if len(rota.start) == 0:
        return math.inf, math.inf
    periods, at = divmod(spell, len(rota.start))
    offset = (periods - 1) * rota.period
    return offset + rota.start[at], offset + rota.end[at]


@inlined
def spell_count(rota: Rota, spell: int) -> int:
    return rota.reviewers[spell % len(rota.start)]
