"""How many reviewers the jobs would keep busy in each hour, if none had to wait for one."""

import math

import numpy as np

from queueing.system import System
from queueing.system.shifts import HOURS_A_DAY, HOURS_A_WEEK
from queueing.system.times import one_hour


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
