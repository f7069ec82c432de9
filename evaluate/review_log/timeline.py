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
    """Each row's arrival, start and end.

    `times`, by role, are seconds that never jump. `clock` is the arrivals on the team's own clock.

    They count from 1970 if `is_dated`. `zone` names the clock, where the log or the settings tell it.
    """

    times: dict[str, np.ndarray]
    clock: np.ndarray
    is_dated: bool
    zone: str | None


def read_timeline(columns: Columns, notes: list[str]) -> Timeline:
    """Read the columns of timestamps onto one line of time.

    A start or end that was found by its header alone, and cannot be read, is dropped from `columns`.
    """
    options = columns.options
    zone = find_zone(options.time_zone) if options.time_zone else None
    reader = InstantReader(columns.table, options.arrival_unit, options.date_order, zone)
    parsed = {}
    for role in (role for role in INSTANTS if role in columns.by_role):
        try:
            parsed[role] = _with_other_half(reader, columns, role)
        except InputError as error:
            if role == "arrival_time" or columns.is_needed(role):
                raise
            notes.append(f"{columns.by_role.pop(role)[0]} is not used. {error}")
    by_header = reader.resolve({columns.by_role[role][0]: times for role, times in parsed.items()})
    instants = {role: by_header[columns.by_role[role][0]] for role in parsed}

    arrival = before = instants["arrival_time"]
    problem = "has no date. Name its date's column too, as in log.columns: {arrival_time: [day, clock]}."
    columns.table.refuse(arrival.lacks_date, columns.by_role["arrival_time"][0], problem)
    for role in list(instants)[1:]:
        instants[role] = _on_the_day_of(instants[role], before, arrival)
        before = instants[role]
    timeline = _on_one_line(columns, instants, zone)
    read = {header for role in instants for header in columns.by_role[role]}
    others = {
        header for role, headers in columns.by_role.items() if role not in instants for header in headers
    }
    for header in read - others - set(columns.outputs.values()):  # their text is most of a log's size
        del columns.table.frame[header]
    release_memory()
    return timeline


def _with_other_half(reader: InstantReader, columns: Columns, role: str) -> ParsedTimes:
    """A date alone looks for its clock time in another column, and a clock time for its date."""
    parsed = reader.parse(columns.by_role[role])
    is_clock = bool(np.any(parsed.lacks_date))
    if len(columns.by_role[role]) > 1 or not (is_clock or _is_at_midnight(parsed)):
        return parsed
    for other in columns.other_halves(role):
        pair = (other, columns.by_role[role][0]) if is_clock else (columns.by_role[role][0], other)
        try:
            date, clock = reader.parse(pair[:1]), reader.parse_clock(pair[1])
        except InputError:
            if is_clock:
                raise
            continue
        if _is_at_midnight(date) and np.any(clock.lacks_date):
            columns.by_role[role] = pair
            return reader.parse(pair)
    return parsed


def _is_at_midnight(parsed: ParsedTimes) -> bool:
    return parsed.is_dated and not np.any(parsed.lacks_date) and not np.nan_to_num(parsed.seconds % DAY).any()


def _on_the_day_of(times: Instants, before: Instants, arrival: Instants) -> Instants:
    """A clock time alone is the first such time after the job's previous one."""
    previous = np.where(np.isnan(before.wall), arrival.wall, before.wall) - _SKEW
    wall = np.where(times.lacks_date, previous + (times.wall - previous) % DAY, times.wall)
    offset = np.where(times.lacks_date & np.isnan(times.offset), arrival.offset, times.offset)
    return replace(times, wall=wall, offset=offset)


def _on_one_line(columns: Columns, instants: dict[str, Instants], zone: ZoneInfo | None) -> Timeline:
    arrival = instants["arrival_time"]
    offsets = set()
    for role_instants in instants.values():
        offsets |= set(pd.unique(role_instants.offset[~np.isnan(role_instants.offset + role_instants.wall)]))
    if not arrival.is_dated or not (offsets or zone or columns.options.written_zone):
        return Timeline(
            {role: role_instants.wall for role, role_instants in instants.items()},
            arrival.wall,
            arrival.is_dated,
            None,
        )

    utc, written_in = {}, find_zone(columns.options.written_zone) if columns.options.written_zone else zone
    for role, role_instants in instants.items():
        is_bare = np.isnan(role_instants.offset) & ~np.isnan(role_instants.wall)
        if not written_in and offsets != {0}:
            problem = "has no zone, and other times have. Set log.time_zone to its zone, as in Europe/Paris."
            columns.table.refuse(is_bare, columns.by_role[role][0], problem)
        assumed = (
            utc_offsets(written_in, role_instants.wall, is_utc=False) if written_in and is_bare.any() else 0.0
        )
        utc[role] = role_instants.wall - np.where(is_bare, assumed, role_instants.offset)
    arrived = utc["arrival_time"]
    team_offsets = (
        utc_offsets(zone, arrived, is_utc=True) if zone else _team_offsets(arrived, arrival.wall - arrived)
    )
    usual = _commonest(team_offsets[~np.isnan(arrived)])
    name = zone.key if zone else f"UTC{usual / 3600:+g}" if usual else "UTC"
    name = "local time" if not zone and np.ptp(team_offsets[~np.isnan(arrived)]) > 1 else name
    return Timeline({role: times + usual for role, times in utc.items()}, arrived + team_offsets, True, name)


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
