"""Inferring whether each job was served, abandoned or is open, and filling in its missing times."""

import numpy as np
import pandas as pd

from evaluate.review_log.columns import Columns
from evaluate.review_log.jobs import ABANDONED, OPEN, SERVED
from evaluate.review_log.statuses import Status
from queueing.errors import InputError

# Conventions: the seconds of clock skew to forgive, and the share of times that may be further out of order.
_CLOCK_SKEW, _MOST_FAULTY = 2, 0.05
_DISAGREEMENT = 0.2  # warn if handling times differ from end − start by this share in total


def settle_outcomes(jobs: pd.DataFrame, columns: Columns, notes: list[str]) -> pd.DataFrame:
    """Return the jobs with `outcome`, `start`, `end` and `handling` as `Log` defines them."""
    arrival, status, logged_handling = (jobs[name].to_numpy() for name in ("arrival", "status", "handling"))
    start = _not_before(jobs.start.to_numpy(), arrival, jobs, columns, "start_time", notes)
    has_starts = not np.isnan(start).all()
    end = _not_before(jobs.end.to_numpy(), np.fmax(start, arrival), jobs, columns, "end_time", notes)
    _compare_lengths(logged_handling, end - start, columns, notes)
    stopped_waiting = arrival + jobs.wait.to_numpy()

    # A review of zero length, shorter than the clock's resolution, counts if it has a reviewer or is done.
    is_confirmed = jobs.reviewer.notna().to_numpy() | (status == Status.DONE)
    began = start if has_starts else stopped_waiting
    elapsed = np.where((end > began) | is_confirmed, end - began, np.nan)
    handling = np.where(
        logged_handling > 0, logged_handling, np.nan if "handling_time" in columns.by_role else elapsed
    )
    handling[handling < 0] = np.nan
    has_work = ~np.isnan(handling) | (elapsed > 0)

    is_unfinished = np.isin(status, (Status.WAITING, Status.OPEN, Status.IN_REVIEW))
    # With no status, a job abandoned if it ended without starting, or waited and had zero handling time.
    no_status = status == Status.UNKNOWN
    ends_unstarted = no_status & has_starts & np.isnan(jobs.start.to_numpy()) & ~np.isnan(end)
    only_waited = no_status & ~np.isnan(stopped_waiting) & (logged_handling == 0) & ~is_confirmed
    may_abandon = (status == Status.MAY_HAVE_LEFT) | ends_unstarted | only_waited
    has_abandoned = (status == Status.GAVE_UP) | (may_abandon & ~has_work)
    logs_work = has_starts or "handling_time" in columns.by_role
    is_done = (status == Status.DONE) | (no_status & (~np.isnan(end) | (not logs_work)))
    is_served = ~has_abandoned & (has_work | is_done | ~np.isnan(start))

    if (has_work & is_served & ~is_unfinished).any():
        handling[is_unfinished & np.isnan(end)] = np.nan  # the time so far is not the whole review's
    handling[~is_served] = np.nan
    abandoned_at = _abandonment_times(has_abandoned, arrival, stopped_waiting, end, start)
    # Derive a missing start from the wait, or else from the end and the handling time.
    if not has_starts:
        start = np.where(np.isnan(stopped_waiting), np.maximum(end - handling, arrival), stopped_waiting)
    end = np.where(has_abandoned, abandoned_at, np.where(np.isnan(end), start + handling, end))

    outcome = np.select([has_abandoned, is_served], [ABANDONED, SERVED], OPEN).astype(np.int8)
    if guessed := np.count_nonzero(has_abandoned & no_status):
        notes.append(
            f"Jobs that ended with no review are taken to have given up: {guessed:,} of {len(jobs):,}."
        )
    if untimed := np.count_nonzero(np.isnan(handling) & ~has_abandoned) * logs_work:
        notes.append(
            "Jobs that are open, or have a blank or zero handling time, count as arrivals and stay out of "
            f"the handling times: {untimed:,} of {len(jobs):,}."
        )
    start, end = np.where(is_served, start, np.nan), np.where(outcome == OPEN, np.nan, end)
    return jobs.assign(outcome=outcome, start=start, end=end, handling=handling)


def _abandonment_times(has_abandoned: np.ndarray, arrival: np.ndarray, *sources: np.ndarray) -> np.ndarray:
    """Return abandonment times from the first source that has them. Some tools log all such waits as 0."""
    abandoned_at = np.full(len(arrival), np.nan)
    for times in sources:
        if (times > arrival)[has_abandoned].any():
            abandoned_at = np.where(np.isnan(abandoned_at), times, abandoned_at)
    return abandoned_at


def _not_before(
    times: np.ndarray, earlier: np.ndarray, jobs: pd.DataFrame, columns: Columns, role: str, notes: list[str]
) -> np.ndarray:
    """Clip `times` to `earlier`. Blank a few that are out of order; if many are, reject the column."""
    is_faulty, column = times < earlier - _CLOCK_SKEW, columns.get(role) or columns.by_role["arrival_time"][0]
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
