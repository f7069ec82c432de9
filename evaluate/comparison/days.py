"""Split a log's days into those that choose and those that check, and scale errors to a number of days."""

import math
from dataclasses import replace

import numpy as np

from evaluate.comparison.bootstrap import autocorrelation
from evaluate.comparison.inference import Measurement
from queueing.system import System
from queueing.system.days import RecordedDays
from queueing.system.shifts import DAYS

EARLIER, LATER = 0, 1
# A few bad days carry most lateness, so their variance is less certain than a normal sample's, whose kurtosis
# is 3. `scripts/benchmarks/staffing.py coverage` measures the coverage that this value gives.
_DAILY_KURTOSIS = 5
# A log of one busy day would otherwise have its volume scaled to 0.
_MAX_VOLUME_ERROR = 0.5


def relative_work(system: System, part: RecordedDays) -> float:
    """Return the work of a mean day among some of the system's days, over that of all of them."""
    assert system.days
    rates = system.arrival_rates, system.service_rates
    of_part, of_all = (days.weekly_mean(days.hourly_work(*rates)).sum() for days in (part, system.days))
    return max(float(of_part / of_all), 1e-3)  # a system needs rates above 0


def on_days(system: System, part: RecordedDays) -> System:
    """Return the system with some of its days as they were, and so with their volume."""
    factor = relative_work(system, part)
    return replace(system.at_volume(factor), days=replace(part, arrival_rates=part.arrival_rates * factor))


def on_half(system: System, half: int) -> System:
    """Return the system on the `EARLIER` or `LATER` half of any days that it has.

    They are scaled to the whole log's work, so that the load stays the system's. Days that bring their own
    reviewers stay as they were.
    """
    if not system.days:
        return system
    part = system.days.halves[half]
    if not part.jobs.any():  # the log has a long hole
        return system
    return replace(system, days=part if part.duty else on_days(system, part).days)


def volume_error(system: System) -> float:
    """Return the relative standard error of the mean work of a log's days, or 0 without any."""
    if not (days := system.days):
        return 0.0
    work = days.hourly_work(system.arrival_rates, system.service_rates).sum(axis=1)
    means = np.bincount(days.weekday, work) / days.weeks
    variance = ((work - means[days.weekday]) ** 2).sum() / max(len(days) - len(DAYS), 1)
    return min(float(math.sqrt(variance / len(days)) / max(means.mean(), 1e-300)), _MAX_VOLUME_ERROR)


def day_error(system: System, stderr: float, simulated_jobs: float, *samples: float) -> Measurement:
    """Return the error of a mean over real days, as a measurement of 0 to add to its estimate.

    `stderr` is that of a simulation of independent days. The error is that of a sample with this many jobs,
    or of the difference between two such samples. A log's days are resampled within weekdays, which hides one
    day's variance in each. If their volumes are autocorrelated, the variance grows as for an AR(1) process,
    but at most as if each week were one observation.
    """
    variance, dof = stderr**2 * simulated_jobs * sum(1 / jobs for jobs in samples), math.inf
    if days := system.days:
        is_open = np.isin(days.weekday, days.weekday[days.jobs > 0])
        dof = max(int(is_open.sum()) - len(np.unique(days.weekday[is_open])), 1)
        rho = autocorrelation(days.residuals[is_open][days.number[is_open].argsort()])
        inflation = min((1 + rho) / (1 - rho), len(DAYS))
        poisson_share = min(1 / max(days.jobs.mean() * days.variation**2, 1e-300), 1)  # which is independent
        variance *= is_open.sum() / dof * (poisson_share + (1 - poisson_share) * inflation)
        dof *= 2 / (_DAILY_KURTOSIS - 1)
    return Measurement(0.0, math.sqrt(variance), dof)
