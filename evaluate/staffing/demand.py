"""The offered load by hour: how many reviewers the work keeps busy, in the hours that the team is open."""

import math

import numpy as np

from queueing.system import System
from queueing.system.shifts import DAYS, HOURS_A_DAY, HOURS_A_WEEK
from queueing.system.times import one_hour

# Ways to pool the weekdays, as the group of each, from the simplest. The third is used for lack of days.
_POOLINGS = np.array([[0] * 7, [0, 0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 0, 1, 2], range(7)])


def work_profile(system: System) -> np.ndarray:
    """Return the relative work of each hour of a day or a week, or no hours if it is steady.

    A log's profile is a level times a daily shape. Each is pooled over the weekdays as leave-one-out
    cross-validation favours, since a month has only four of each. Days count in proportion to their work, as
    they do in a service level, so that a holiday does not lower its weekday.
    """
    if not (system.days and system.arrival_profile):
        return np.array(system.arrival_profile)
    work = system.days.hourly_work(system.arrival_rates, system.service_rates)
    daily, weekday, week = work.sum(axis=1), system.days.weekday, system.days.week
    # A busy week would hide the differences between weekdays, so each is scaled to a usual one.
    usual = (np.bincount(weekday, daily**2) / np.bincount(weekday, daily).clip(1e-300))[weekday] * (daily > 0)
    scaled = daily * (np.bincount(week, usual) / np.bincount(week, daily).clip(1e-300))[week]
    # Square roots give quiet and busy days, and hours, errors of a like size.
    level = _pooled_means(np.sqrt(scaled)[:, None], daily, weekday) ** 2
    shape = _pooled_means(work / daily[:, None].clip(1e-300), daily, weekday)
    by_day = level * shape
    return by_day[0] if np.allclose(by_day, by_day[0]) else by_day.ravel()


def _pooled_means(values: np.ndarray, weights: np.ndarray, weekday: np.ndarray) -> np.ndarray:
    """Return each weekday's weighted mean of the days' rows, under the pooling that predicts days best.

    A simpler pooling is preferred if it is within a standard error of that one (Breiman et al., 1984).
    """
    is_used = weights > 0
    values, weights, weekday = values[is_used], weights[is_used, None], weekday[is_used]
    counts, errors, means = np.bincount(weekday, minlength=len(DAYS)), [], []
    for pooling in _POOLINGS:
        is_member = pooling[:, None] == pooling[weekday]  # by weekday and day
        sums, totals = is_member @ (weights * values), is_member @ weights
        from_others = (sums[weekday] - weights * values) / (totals[weekday] - weights).clip(1e-300)
        # A weekday's only day cannot judge the pooling that leaves it alone.
        errors.append(((values - from_others) ** 2)[counts[weekday] > 1].sum(axis=1))
        means.append(sums / totals.clip(1e-300) * (counts > 0)[:, None])
    if (counts > 1).sum() <= (counts == 1).sum():
        return means[2]
    excess = np.array(errors) - min(errors, key=sum)
    return means[int((excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(excess.shape[1])).argmax())]


def open_steps(system: System, steps_an_hour: int) -> np.ndarray:
    """Return whether a shift covers any part of each step of a week. Without shifts, all are open."""
    is_open = np.full(HOURS_A_WEEK * steps_an_hour, not system.shifts)
    for shift in system.shifts:
        for start, end in np.multiply(shift.intervals, steps_an_hour) if shift.reviewers else ():
            is_open[np.arange(math.floor(start), math.ceil(end)) % len(is_open)] = True
    return is_open


def open_hours(system: System) -> np.ndarray:
    """Return whether a shift covers any part of each hour: of a day if all days are alike, else of a week."""
    is_open = open_steps(system, 1)
    days = is_open.reshape(-1, HOURS_A_DAY)
    return days[0] if (days == days[0]).all() and len(work_profile(system)) < HOURS_A_WEEK else is_open


def offered_load(system: System, is_open: np.ndarray) -> np.ndarray:
    """Return the mean number of busy reviewers in each hour, or one number if all are open and alike."""
    if not system.arrival_profile and is_open.all():
        return np.array([system.work_rate])
    load = _lagged_load(system, len(is_open))
    if is_open.all():
        return load
    shortest_target = min(job_class.target.within for job_class in system.classes if job_class.target)
    clearing_hours = math.ceil(round(shortest_target / one_hour(system.time_unit), 6))
    return _carry_over_closed_hours(load, is_open, clearing_hours)


def _lagged_load(system: System, hours: int) -> np.ndarray:
    """Delay the arrival profile by the mean age of a review in progress, E[S²] / 2E[S].

    The load of an infinite-server queue lags by this much (Eick, Massey and Whitt, 1993).
    """
    profile = work_profile(system)
    profile = np.resize(profile if len(profile) else 1.0, HOURS_A_WEEK).reshape(-1, hours).mean(axis=0)
    second_moments = sum(
        c.arrival_rate * (1 + c.service.variance) / c.service_rate**2 for c in system.classes
    )
    whole_hours, fraction = divmod(second_moments / 2 / system.work_rate / one_hour(system.time_unit), 1)
    short_lag, long_lag = np.roll(profile, int(whole_hours)), np.roll(profile, int(whole_hours) + 1)
    return system.work_rate * ((1 - fraction) * short_lag + fraction * long_lag) / profile.mean()


def _carry_over_closed_hours(load: np.ndarray, is_open: np.ndarray, clearing_hours: int) -> np.ndarray:
    """Spread the load of each closed period evenly over the first `clearing_hours` open hours after it."""
    hours, carried = len(load), load * is_open
    for opening in np.flatnonzero(is_open & ~np.roll(is_open, 1)):
        hours_after = (opening + np.arange(hours)) % hours
        hours_before = (opening - 1 - np.arange(hours)) % hours
        closed_for, open_for = is_open[hours_before].argmax(), is_open[hours_after].argmin()
        clearing = hours_after[: max(min(open_for, clearing_hours), 1)]
        carried[clearing] += load[hours_before[:closed_for]].sum() / len(clearing)
    return carried
