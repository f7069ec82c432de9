"""When each row arrived, started and ended, on one line of time."""

from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evaluate.reader.dates import ParsedTimes, find_zone, utc_offsets
from evaluate.reader.instants import DAY, InstantReader, Instants
from evaluate.reader.table import release_memory
from evaluate.review_log.columns import INSTANTS, Columns
from queueing.errors import InputError

# A clock time that is earlier than the one before it by more than this is on the next day.
_SKEW = 300
_HALF_YEAR = 182 * DAY


@dataclass(frozen=True, eq=False)
class Timeline:
    """`times`, by role, are seconds that never jump. `clock` is the arrivals on the team's own clock.

    They count from 1970 if `is_dated`. `zone` names the clock, where the log or the settings tell it.
    """

    times: dict[str, np.ndarray]
    clock: np.ndarray
    is_dated: bool
    zone: str | None


def read_timeline(columns: Columns, notes: list[str]) -> Timeline:
    """A start or end that was found by its header alone, and cannot be read, is dropped from `columns`."""
    options = columns.options
    zone = find_zone(options.time_zone) if options.time_zone else None
    reader = InstantReader(columns.table, options.arrival_unit, options.date_order, zone)
    written = {}
    for role in (role for role in INSTANTS if role in columns.found):
        try:
            written[role] = _with_other_half(reader, columns, role)
        except InputError as error:
            if role == "arrival_time" or columns.is_needed(role):
                raise
            notes.append(f"{columns.found.pop(role)[0]} is not used. {error}")
    by_header = reader.resolve({columns.found[role][0]: own for role, own in written.items()})
    instants = {role: by_header[columns.found[role][0]] for role in written}

    arrival = before = instants["arrival_time"]
    problem = "has no date. Name its date's column too, as in log.columns: {arrival_time: [day, clock]}."
    columns.table.refuse(arrival.lacks_date, columns.found["arrival_time"][0], problem)
    for role in list(instants)[1:]:
        instants[role] = _on_the_day_of(instants[role], before, arrival)
        before = instants[role]
    timeline = _on_one_line(columns, instants, zone)
    read = {header for role in instants for header in columns.found[role]}
    others = {header for role, headers in columns.found.items() if role not in instants for header in headers}
    for header in read - others - set(columns.outputs.values()):  # their text is most of a log's size
        del columns.table.frame[header]
    release_memory()
    return timeline


def _with_other_half(reader: InstantReader, columns: Columns, role: str) -> ParsedTimes:
    """A date alone looks for its clock time in another column, and a clock time for its date."""
    written = reader.parse(columns.found[role])
    is_clock = bool(np.any(written.lacks_date))
    if len(columns.found[role]) > 1 or not (is_clock or _is_at_midnight(written)):
        return written
    for other in columns.other_halves(role):
        pair = (other, columns.found[role][0]) if is_clock else (columns.found[role][0], other)
        try:
            date, clock = reader.parse(pair[:1]), reader.parse_clock(pair[1])
        except InputError:
            if is_clock:
                raise
            continue
        if _is_at_midnight(date) and np.any(clock.lacks_date):
            columns.found[role] = pair
            return reader.parse(pair)
    return written


def _is_at_midnight(written: ParsedTimes) -> bool:
    return (
        written.is_dated and not np.any(written.lacks_date) and not np.nan_to_num(written.seconds % DAY).any()
    )


def _on_the_day_of(own: Instants, before: Instants, arrival: Instants) -> Instants:
    """A clock time alone is the first such time after the job's previous one."""
    previous = np.where(np.isnan(before.wall), arrival.wall, before.wall) - _SKEW
    wall = np.where(own.lacks_date, previous + (own.wall - previous) % DAY, own.wall)
    offset = np.where(own.lacks_date & np.isnan(own.offset), arrival.offset, own.offset)
    return replace(own, wall=wall, offset=offset)


def _on_one_line(columns: Columns, instants: dict[str, Instants], zone: ZoneInfo | None) -> Timeline:
    arrival = instants["arrival_time"]
    offsets = set()
    for own in instants.values():
        offsets |= set(pd.unique(own.offset[~np.isnan(own.offset + own.wall)]))
    if not arrival.is_dated or not (offsets or zone or columns.options.written_zone):
        return Timeline(
            {role: own.wall for role, own in instants.items()}, arrival.wall, arrival.is_dated, None
        )

    utc, written_in = {}, find_zone(columns.options.written_zone) if columns.options.written_zone else zone
    for role, own in instants.items():
        is_bare = np.isnan(own.offset) & ~np.isnan(own.wall)
        if not written_in and offsets != {0}:
            problem = "has no zone, and other times have. Set log.time_zone to its zone, as in Europe/Paris."
            columns.table.refuse(is_bare, columns.found[role][0], problem)
        assumed = utc_offsets(written_in, own.wall, is_utc=False) if written_in and is_bare.any() else 0.0
        utc[role] = own.wall - np.where(is_bare, assumed, own.offset)
    arrived = utc["arrival_time"]
    shown = (
        utc_offsets(zone, arrived, is_utc=True) if zone else _team_offsets(arrived, arrival.wall - arrived)
    )
    usual = _commonest(shown[~np.isnan(arrived)])
    name = zone.key if zone else f"UTC{usual / 3600:+g}" if usual else "UTC"
    name = "local time" if not zone and np.ptp(shown[~np.isnan(arrived)]) > 1 else name
    return Timeline({role: times + usual for role, times in utc.items()}, arrived + shown, True, name)


def _team_offsets(utc: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Those that were written, if they change only as summer time does. Else they are the senders'."""
    known = np.flatnonzero(~np.isnan(utc))
    if not len(known):
        return offsets
    changes = np.count_nonzero(np.diff(offsets[known[np.argsort(utc[known], kind="stable")]]))
    is_seasonal = changes <= 2 + np.ptp(utc[known]) / _HALF_YEAR
    return offsets if is_seasonal else np.full(len(utc), _commonest(offsets[known]))


def _commonest(values: np.ndarray) -> float:
    return float(pd.Series(values.round()).mode()[0]) if len(values) else 0.0
