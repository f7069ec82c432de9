"""Signs that a log which could be read may still not mean what it seems to."""

import numpy as np
import pandas as pd

from evaluate.review_log.jobs import SERVED, Log
from queueing.system.times import time_in_words

# A review of over 12 hours, or of so many times its class's median, was probably put down or forgotten.
_LONGEST, _MEDIANS = 12 * 3600, 30
_MUCH_WORK, _MANY_TWINS = 0.2, 0.02
_FEWEST_JOBS = 50


def log_warnings(log: Log) -> list[str]:
    """Return the warnings about a log that could be read."""
    warnings = (left_open(log), _twins(log), _half_day_clock(log))
    return [warning for warning in warnings if warning]


def left_open(log: Log) -> str | None:
    """Return a warning if reviews that look left open hold much of the work."""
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


def _twins(log: Log) -> str | None:
    if "id" in log.columns or not (log.arrival % 60).any():
        return None
    is_twin = (np.diff(log.arrival) == 0) & (np.diff(log.handling) == 0) & (np.diff(log.true_class) == 0)
    if (
        is_twin.sum() <= _MANY_TWINS * (log.outcome == SERVED).sum()
        or len(pd.unique(log.handling)) < _FEWEST_JOBS
    ):
        return None
    return (
        f"{is_twin.mean():.0%} of the rows repeat another's times, as row {log.row[is_twin.argmax() + 1]} "
        "does. If they are one job, name its id with log.columns.id."
    )


def _half_day_clock(log: Log) -> str | None:
    hours = set(pd.unique(log.clock // 3600 % 24))
    if log.monday is None or log.zone or len(log) < _FEWEST_JOBS or not {1, 12} <= hours <= set(range(1, 13)):
        return None
    return "Every job came between 01:00 and 12:59. If the export lost AM and PM, the hours are wrong."
