"""What became of each job, and the times that follow from those that its row gives."""

import numpy as np
import pandas as pd

from evaluate.review_log.columns import Columns
from evaluate.review_log.jobs import ABANDONED, OPEN, SERVED
from evaluate.review_log.statuses import Status
from queueing.errors import InputError

# Clocks differ by this many seconds. Beyond it, times are out of order, and only so many of them may be.
_SKEW, _MOST_FAULTY = 2, 0.05
_DISAGREEMENT = 0.2


def settle_outcomes(jobs: pd.DataFrame, columns: Columns, notes: list[str]) -> pd.DataFrame:
    """Return the jobs with their `outcome`, and `start`, `end` and `handling` as in `Log`."""
    arrival, status, logged_handling = (jobs[name].to_numpy() for name in ("arrival", "status", "handling"))
    start = _not_before(jobs.start.to_numpy(), arrival, jobs, columns, "start_time", notes)
    has_starts = not np.isnan(start).all()
    end = _not_before(jobs.end.to_numpy(), np.fmax(start, arrival), jobs, columns, "end_time", notes)
    _compare_lengths(logged_handling, end - start, columns, notes)
    stopped_waiting = arrival + jobs.wait.to_numpy()

    # A review within one tick of the clock is real if the log names its reviewer, or calls it done.
    is_vouched = jobs.reviewer.notna().to_numpy() | (status == Status.DONE)
    began = start if has_starts else stopped_waiting
    elapsed = np.where((end > began) | is_vouched, end - began, np.nan)
    handling = np.where(
        logged_handling > 0, logged_handling, np.nan if "handling_time" in columns.by_role else elapsed
    )
    handling[handling < 0] = np.nan
    has_work = ~np.isnan(handling) | (elapsed > 0)

    is_unfinished = np.isin(status, (Status.WAITING, Status.OPEN, Status.IN_REVIEW))
    is_silent = status == Status.UNKNOWN
    ends_unstarted = is_silent & has_starts & np.isnan(jobs.start.to_numpy()) & ~np.isnan(end)
    waits_in_vain = is_silent & ~np.isnan(stopped_waiting) & (logged_handling == 0) & ~is_vouched
    may_have_left = (status == Status.MAY_HAVE_LEFT) | ends_unstarted | waits_in_vain
    has_abandoned = (status == Status.GAVE_UP) | (may_have_left & ~has_work)
    tells_of_work = has_starts or "handling_time" in columns.by_role
    is_done = (status == Status.DONE) | (is_silent & (~np.isnan(end) | (not tells_of_work)))
    is_served = ~has_abandoned & (has_work | is_done | ~np.isnan(start))

    if (has_work & is_served & ~is_unfinished).any():
        handling[is_unfinished & np.isnan(end)] = np.nan  # the time so far is not the whole review's
    handling[~is_served] = np.nan
    left_at = _leaving_times(has_abandoned, arrival, stopped_waiting, end, start)
    if not has_starts:
        start = np.where(np.isnan(stopped_waiting), np.maximum(end - handling, arrival), stopped_waiting)
    end = np.where(has_abandoned, left_at, np.where(np.isnan(end), start + handling, end))

    outcome = np.select([has_abandoned, is_served], [ABANDONED, SERVED], OPEN).astype(np.int8)
    if guessed := np.count_nonzero(has_abandoned & is_silent):
        notes.append(
            f"Jobs that ended with no review are taken to have given up: {guessed:,} of {len(jobs):,}."
        )
    if untimed := np.count_nonzero(np.isnan(handling) & ~has_abandoned) * tells_of_work:
        notes.append(
            "Jobs that are open, or have a blank or zero handling time, count as arrivals and stay out of "
            f"the handling times: {untimed:,} of {len(jobs):,}."
        )
    start, end = np.where(is_served, start, np.nan), np.where(outcome == OPEN, np.nan, end)
    return jobs.assign(outcome=outcome, start=start, end=end, handling=handling)


def _leaving_times(has_abandoned: np.ndarray, arrival: np.ndarray, *sources: np.ndarray) -> np.ndarray:
    """From the first of `sources` that tells. Some tools write a wait of 0 for every job that abandoned."""
    left_at = np.full(len(arrival), np.nan)
    for times in sources:
        if (times > arrival)[has_abandoned].any():
            left_at = np.where(np.isnan(left_at), times, left_at)
    return left_at


def _not_before(
    times: np.ndarray, earlier: np.ndarray, jobs: pd.DataFrame, columns: Columns, role: str, notes: list[str]
) -> np.ndarray:
    """A few times that are out of order are faults in the record. Many mean that a column was misread."""
    is_faulty, column = times < earlier - _SKEW, columns.get(role) or columns.by_role["arrival_time"][0]
    if not (count := np.count_nonzero(is_faulty)):
        return np.maximum(times, earlier)
    row = columns.table.frame.index[jobs.index[is_faulty.argmax()]]
    before = "arrival" if role == "start_time" else "start"
    fault = f"In {count:,} rows, such as row {row}, {column} is before the job's {before}"
    if count <= max(_MOST_FAULTY * np.count_nonzero(~np.isnan(times)), 1):
        notes.append(f"{fault}, and is taken as blank.")
        return np.where(is_faulty, np.nan, np.maximum(times, earlier))
    advice = f"If they are on two clocks, set log.time_zone. If not, set log.columns.{role}, perhaps to none."
    if columns.is_needed(role):
        raise InputError(f"{columns.table.source}: {fault}. {advice}")
    columns.by_role.pop(role, None)
    notes.append(f"{fault}, so that column is not used. {advice}")
    return np.full(len(times), np.nan)


def _compare_lengths(handling: np.ndarray, elapsed: np.ndarray, columns: Columns, notes: list[str]) -> None:
    both = (handling > 0) & (elapsed > 0)
    if both.any() and abs((ratio := handling[both].sum() / elapsed[both].sum()) - 1) > _DISAGREEMENT:
        notes.append(
            f"{columns.get('handling_time')} is {ratio:.3g} times the time from start to end, and is taken "
            "as the work. To go by start and end, set log.columns.handling_time to none."
        )
