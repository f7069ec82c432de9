"""Trim a log to its period, by `log.from` and `log.to` or by dropping stragglers at either end."""

import numpy as np

from evaluate.review_log.jobs import DAY, Log
from queueing.errors import InputError
from queueing.system.times import time_in_words

# Stragglers are isolated early or late jobs, which would dilute the arrival rate. By convention they are at
# most 5% of the jobs, come at under 10% of the usual rate, and span more than 3 times the longest usual gap
# and more than a long weekend (or the rest of the log, if that is shorter).
_MOST_STRAGGLERS, _THIN_RATE, _GAP_FACTOR, _LONG_WEEKEND = 0.05, 0.1, 3, 4 * DAY
_FEWEST_JOBS = 20
# A gap between arrivals gets a note if it exceeds both this length and this share of the log's span.
_HOLE, _HOLE_SHARE = 5 * DAY, 0.15


def within_period(log: Log, first_day: int | None, last_day: int | None) -> Log:
    """Return the jobs from `log.from` to `log.to`. Where either is not set, drop that end's stragglers."""
    if first_day is not None or last_day is not None:
        log = _between_days(log, first_day, last_day)
    early, late = _stragglers(log.arrival), _stragglers(-log.arrival[::-1])
    early, late = early * (first_day is None), late * (last_day is None)
    for count, job, side, key in ((early, 0, "before", "from"), (late, -1, "after", "to")):
        if count:
            log.notes.append(
                f"{count:,} of {len(log):,} jobs came long {side} the rest, as far as {log.when(job)} "
                f"(row {log.row[job]}), and are left out. To keep them, set log.{key}."
            )
    log = log.only(slice(early, len(log) - late))
    if log.span == 0:
        raise InputError(f"{log.source}: every job arrives at the same time. Export the times in full.")
    gaps = np.diff(log.arrival)
    if gaps.max() > max(_HOLE, _HOLE_SHARE * log.span) and len(log) >= _FEWEST_JOBS:
        log.notes.append(
            f"No job came for {time_in_words(gaps.max(), 'second')} after {log.when(int(gaps.argmax()))}. "
            "That lowers the rates. If the log lacks those days, set log.from or log.to."
        )
    return log


def _between_days(log: Log, first_day: int | None, last_day: int | None) -> Log:
    if log.monday is None:
        raise InputError(f"{log.source} has no dates. Remove log.from and log.to.")
    day = log.monday + log.day
    is_kept = (day >= (first_day or 0)) & (day <= (last_day or day[-1]))
    if not is_kept.any():
        raise InputError(
            f"{log.source} runs from {log.when(0)} to {log.when(-1)}, and has no job from log.from to log.to."
        )
    if left_out := np.count_nonzero(~is_kept):
        log.notes.append(f"{left_out:,} jobs are outside log.from and log.to, and are left out.")
    return log.only(is_kept)


def _stragglers(times: np.ndarray) -> int:
    """Return how many of the first of these sorted times are stragglers."""
    if len(times) < _FEWEST_JOBS:
        return 0
    most = int(_MOST_STRAGGLERS * len(times))
    core = times[most:-most]
    span = core[-1] - core[0]
    elapsed = times[: most + 1] - times[0]
    # Find the prefix that falls furthest short of the jobs expected at `_THIN_RATE` of the core's rate.
    count = int(np.argmax(elapsed * _THIN_RATE * len(core) - np.arange(most + 1) * span))
    is_apart = elapsed[count] > max(_GAP_FACTOR * np.diff(core).max(), min(_LONG_WEEKEND, span))
    return count if is_apart and span > 0 else 0
