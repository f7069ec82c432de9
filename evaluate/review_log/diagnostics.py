"""Warnings about a readable log that may mislead, such as reviews left open or waits that outlast it."""

import numpy as np
import pandas as pd

from evaluate.review_log.jobs import NOBODY, OPEN, SERVED, Log
from queueing.system.times import time_in_words

# A review of over 12 hours, or 30 times its class's median, was probably left open. All are conventions.
_LONGEST, _MEDIANS = 12 * 3600, 30
# Warn from these shares: of the work in such reviews, and of served jobs that duplicate the previous row.
_MUCH_WORK, _MANY_COPIES = 0.2, 0.02
_FEWEST_JOBS = 50


def log_warnings(log: Log) -> list[str]:
    """Return the warnings about a log that could be read."""
    warnings = (
        left_open(log),
        _outlasting_waits(log),
        _passed_over(log),
        _overworked(log),
        _duplicates(log),
        _half_day_clock(log),
    )
    return [warning for warning in warnings if warning]


def left_open(log: Log) -> str | None:
    """Return a warning if much of the work is in reviews so long that they were probably left open."""
    typical = pd.Series(log.handling).groupby(log.true_class).transform("median").to_numpy()
    is_elapsed = "handling_time" not in log.columns
    is_long = (log.handling > _MEDIANS * typical) & (typical > 0) | (is_elapsed & (log.handling > _LONGEST))
    if not is_long.any() or (share := log.handling[is_long].sum() / np.nansum(log.handling)) < _MUCH_WORK:
        return None
    return (
        f"{share:.0%} of the work is in very long reviews, from "
        f"{time_in_words(log.handling[is_long].min(), 'second')} up, as in row {log.row[is_long.argmax()]}. "
        "If they were left open or put down overnight, give a column of time spent, or set "
        "log.longest_review."
    )


def _outlasting_waits(log: Log) -> str | None:
    if (share := np.mean(log.waited > log.span)) <= _MUCH_WORK:
        return None
    return (
        f"All jobs arrive within {time_in_words(log.span, 'second')}, and {share:.0%} of them wait longer "
        "than that. If they came as one batch, the arrival rate and the load mean little."
    )


def _passed_over(log: Log) -> str | None:
    """Warn if much of the recorded waiting is by open jobs that are far older than any that was served."""
    age = np.where(log.outcome == OPEN, log.last_moment - log.arrival, 0)
    is_stale = age > _MEDIANS * np.nanmax(log.waited, initial=0)
    if not log.has_starts or age[is_stale].sum() <= _MUCH_WORK * np.nansum(log.waited):
        return None
    return (
        f"Jobs with no review and no end count as waiting until the log ends: {is_stale.sum():,} do so for "
        f"up to {time_in_words(age.max(), 'second')}, as in row {log.row[age.argmax()]}. If they left, say "
        "which outcome means so in log.outcomes."
    )


def _overworked(log: Log) -> str | None:
    """Warn if the reviewers would have had to work for longer than the log lasts."""
    is_owned = (log.reviewer != NOBODY) & (log.handling > 0)
    if is_owned.sum() < _FEWEST_JOBS:
        return None
    span = np.ptp(np.fmax(log.start, log.arrival)[is_owned]) + np.median(log.handling[is_owned])
    at_once = log.handling[is_owned].sum() / span / len(np.unique(log.reviewer[is_owned]))
    if at_once <= 1 + _MUCH_WORK:
        return None
    return (
        f"By these handling times, each reviewer has {at_once:.3g} jobs at once, day and night. Check their "
        "unit, and that they hold no waiting."
    )


def _duplicates(log: Log) -> str | None:
    """Warn of many identical rows, unless times or durations are so coarse that they tie by chance."""
    if "id" in log.columns or not (log.arrival % 60).any():
        return None
    is_copy = (np.diff(log.arrival) == 0) & (np.diff(log.handling) == 0) & (np.diff(log.true_class) == 0)
    if (
        is_copy.sum() <= _MANY_COPIES * (log.outcome == SERVED).sum()
        or len(pd.unique(log.handling)) < _FEWEST_JOBS
    ):
        return None
    return (
        f"{is_copy.mean():.0%} of the rows repeat another's times, as row {log.row[is_copy.argmax() + 1]} "
        "does. If they are one job, name its id with log.columns.id."
    )


def _half_day_clock(log: Log) -> str | None:
    hours = set(pd.unique(log.clock // 3600 % 24))
    if log.monday is None or log.zone or len(log) < _FEWEST_JOBS or not {1, 12} <= hours <= set(range(1, 13)):
        return None
    return "Every job came between 01:00 and 12:59. If the export lost AM and PM, the hours are wrong."
