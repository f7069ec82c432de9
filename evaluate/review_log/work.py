"""Reading each row's handling time and wait from a log's duration columns."""

import re

import numpy as np

from evaluate.inputs.tables import header_key
from evaluate.inputs.times.durations import DurationReader
from evaluate.inputs.times.instants import clean_text, split_unit
from evaluate.review_log.columns import Columns
from evaluate.review_log.statuses import Status
from evaluate.review_log.timeline import Timeline
from queueing.errors import InputError

_MORE_WORK = re.compile(r"hold|wrap|acw|after(call|contact)")  # acw is after-call work
# Conventions: the seconds by which rounded times may disagree, and the share of rows that shows a pattern.
_ROUNDING, _NEARLY_ALL = 2, 0.9


def take_instants_as_ends(columns: Columns) -> None:
    """Reassign a handling-time column that holds dates, such as "review time", to the end_time role."""
    column = columns.get("handling_time")
    if column is None or "end_time" in columns.named:
        return
    text, blank = clean_text(columns.table, column)
    sample = text[~blank].iloc[:100]
    # Spreadsheets write a duration as a date in 1899, 1900 or 1970, so those years do not count.
    is_date = sample.str.contains(r"\b(?:19[7-9]|20\d)\d\b.*\d:\d\d|\d/\d+/\d") & ~sample.str.contains(
        r"\b(?:1899|1900|1970)\b"
    )
    if len(sample) and is_date.mean() > 0.5:
        columns.by_role["end_time"] = columns.by_role.pop("handling_time")


def read_lengths(
    columns: Columns, timeline: Timeline, status: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the handling times and the waits, in seconds, with NaN for what the log lacks."""
    options, span = columns.options, np.nanmax(timeline.clock) - np.nanmin(timeline.clock)
    reader = DurationReader(columns.table, options.handling_unit, options.hours_a_day, span, notes)
    has_ends = {"start_time", "end_time"} <= set(timeline.times)
    handling = _summed(reader, columns, "handling_time", is_needed=not has_ends)
    wait = _summed(reader, columns, "wait_time", is_needed=False)
    if len(columns.by_role.get("handling_time", ())) == 1:
        handling = _without_wait(handling, wait, status, columns, timeline, notes)
        _point_to_more_work(columns, notes)
    return handling, wait


def _summed(reader: DurationReader, columns: Columns, role: str, is_needed: bool) -> np.ndarray:
    """Return the sum of a role's duration columns. An optional one that is unreadable is dropped."""
    total = np.full(len(columns.table), np.nan)
    try:
        for column in columns.by_role.get(role, ()):
            part = reader.read(column, is_work=role == "handling_time")
            total = np.where(np.isnan(total), part, total + np.nan_to_num(part))
    except InputError as error:
        if is_needed or role in columns.named:
            raise
        reader.notes.append(f"{columns.by_role.pop(role)[0]} is not used. {error}")
    return total


def _without_wait(
    handling: np.ndarray,
    wait: np.ndarray,
    status: np.ndarray,
    columns: Columns,
    timeline: Timeline,
    notes: list[str],
) -> np.ndarray:
    """Subtract the wait from handling times that include it, as a call's "duration" may.

    The signs are that the duration equals end − arrival, or that abandoned calls have a duration too.
    """
    times, column = timeline.times, columns.by_role["handling_time"][0]
    wait = times["start_time"] - times["arrival_time"] if "start_time" in times else wait
    has_waited = (wait > 2 * _ROUNDING) & (handling > 0) & (status != Status.GAVE_UP)
    sojourn = times.get("end_time", np.nan) - times["arrival_time"]
    is_sojourn = np.abs(handling - sojourn) <= _ROUNDING
    covers_wait = not has_waited.any() or (handling >= wait - _ROUNDING)[has_waited].all()
    unserved = handling[status == Status.GAVE_UP]
    counts_unserved = (
        "duration" in column and len(unserved) and (unserved > 0).mean() > _NEARLY_ALL and covers_wait
    )
    if has_waited.any() and (is_sojourn[has_waited].mean() > _NEARLY_ALL or counts_unserved):
        notes.append(f"{column} includes the wait, which is taken off it.")
        return np.maximum(handling - np.where(status == Status.GAVE_UP, 0, np.nan_to_num(wait)), 0)
    if counts_unserved:
        notes.append(
            f"Jobs that gave up have a {column} too, so it may include the wait. If so, name the work's own "
            "column with log.columns.handling_time, or the wait's with log.columns.wait_time."
        )
    return handling


def _point_to_more_work(columns: Columns, notes: list[str]) -> None:
    """Note any hold or wrap-up columns if only the talk time is read as work."""
    column = columns.by_role["handling_time"][0]
    stems = {header: split_unit(header_key(header))[0] for header in columns.table.headers}
    others = [header for header, stem in stems.items() if _MORE_WORK.search(stem) and "threshold" not in stem]
    if others and "talk" in column:
        notes.append(
            f"{', '.join(others)} may be work too. To add it, list each column in log.columns.handling_time."
        )
