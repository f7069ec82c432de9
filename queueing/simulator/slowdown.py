"""Service whose speed falls over time."""

import math
from typing import NamedTuple

import numpy as np

from queueing.compiled import inlined
from queueing.system import System


class Slowdown(NamedTuple):
    """Class k is served at speed 1 − slope[k]·min(t, knee[k]). Empty arrays mean constant speed."""

    slope: np.ndarray
    knee: np.ndarray

    @classmethod
    def of(cls, system: System) -> "Slowdown":
        if not system.service_shift:
            return cls(np.empty(0), np.empty(0))
        slope = np.array(system.service_shift.decline) / system.service_rates
        return cls(slope, (1 - system.service_shift.floor) / np.where(slope > 0, slope, np.inf))


@inlined
def work_by(slowdown: Slowdown, k: int, time: float) -> float:
    """The work that could be done on class k from 0 to `time`."""
    ramp = min(time, slowdown.knee[k])
    return time - slowdown.slope[k] * ramp * (time - ramp / 2)


@inlined
def finish_time(slowdown: Slowdown, k: int, now: float, work: float) -> float:
    if len(slowdown.slope) == 0:
        return now + work
    slope, knee = slowdown.slope[k], slowdown.knee[k]
    target, by_knee = work_by(slowdown, k, now) + work, work_by(slowdown, k, knee)
    if target >= by_knee:
        return max(now, knee + (target - by_knee) / (1 - slope * knee))
    return max(now, 2 * target / (1 + math.sqrt(1 - 2 * slope * target)))


@inlined
def work_done(slowdown: Slowdown, k: int, start: float, end: float) -> float:
    return (
        end - start if len(slowdown.slope) == 0 else work_by(slowdown, k, end) - work_by(slowdown, k, start)
    )
