"""Parsing a log's arrival, start and end columns onto one time axis, across time zones and midnight."""

from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evaluate.inputs.tables.table import release_memory
from evaluate.inputs.times.dates import ParsedTimes, find_zone, utc_offsets
from evaluate.inputs.times.instants import DAY, InstantReader, Instants
from evaluate.review_log.columns import INSTANTS, Columns
from queueing.errors import InputError

# Seconds of clock skew, by convention. A time of day further before the job's last event is on the next day.
_CLOCK_SKEW = 300
_HALF_YEAR = 182 * DAY


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each row's arrival, start and end, in seconds. They count from 1970 if `is_dated`.

    `times` maps each role to times at a fixed UTC offset, so that differences are true durations. `clock` has
    the arrivals in the team's local time, with daylight saving. `zone` names the team's zone, if it is known.
    """

    times: dict[str, np.ndarray]
    clock: np.ndarray
    is_dated: bool
    zone: str | None


def read_timeline(columns: Columns, notes: list[str]) -> Timeline:
    """Read the timestamp columns, and delete their text from `columns.table` to save memory.

    An unreadable start or end column is dropped from `columns`, unless `columns.is_needed` says otherwise.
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
    timeline = _on_one_axis(columns, instants, zone)
    read = {header for role in instants for header in columns.by_role[role]}
    others = {
        header for role, headers in columns.by_role.items() if role not in instants for header in headers
    }
    for header in read - others - set(columns.outputs.values()):
        del columns.table.frame[header]
    release_memory()
    return timeline


def _with_other_half(reader: InstantReader, columns: Columns, role: str) -> ParsedTimes:
    """Parse a role's column, joining a bare date or a bare time of day with its other half if found."""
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
    """Give each bare time of day the date that puts it soonest after the job's previous event."""
    previous = np.where(np.isnan(before.wall), arrival.wall, before.wall) - _CLOCK_SKEW
    wall = np.where(times.lacks_date, previous + (times.wall - previous) % DAY, times.wall)
    offset = np.where(times.lacks_date & np.isnan(times.offset), arrival.offset, times.offset)
    return replace(times, wall=wall, offset=offset)


def _on_one_axis(columns: Columns, instants: dict[str, Instants], zone: ZoneInfo | None) -> Timeline:
    """Convert wall-clock times to the team's usual UTC offset. With no zone known, leave them as is."""
    arrival = instants["arrival_time"]
    offsets = set()
    for stamps in instants.values():
        offsets |= set(pd.unique(stamps.offset[~np.isnan(stamps.offset + stamps.wall)]))
    if not arrival.is_dated or not (offsets or zone or columns.options.written_zone):
        return Timeline(
            {role: stamps.wall for role, stamps in instants.items()},
            arrival.wall,
            arrival.is_dated,
            None,
        )

    utc, written_in = {}, find_zone(columns.options.written_zone) if columns.options.written_zone else zone
    for role, stamps in instants.items():
        lacks_zone = np.isnan(stamps.offset) & ~np.isnan(stamps.wall)
        if not written_in and offsets != {0}:
            problem = "has no zone, and other times have. Set log.time_zone to its zone, as in Europe/Paris."
            columns.table.refuse(lacks_zone, columns.by_role[role][0], problem)
        assumed = (
            utc_offsets(written_in, stamps.wall, is_utc=False) if written_in and lacks_zone.any() else 0.0
        )
        utc[role] = stamps.wall - np.where(lacks_zone, assumed, stamps.offset)
    arrived = utc["arrival_time"]
    team_offsets = (
        utc_offsets(zone, arrived, is_utc=True) if zone else _team_offsets(arrived, arrival.wall - arrived)
    )
    usual = _commonest(team_offsets[~np.isnan(arrived)])
    name = zone.key if zone else f"UTC{usual / 3600:+g}" if usual else "UTC"
    name = "local time" if not zone and np.ptp(team_offsets[~np.isnan(arrived)]) > 1 else name
    return Timeline({role: times + usual for role, times in utc.items()}, arrived + team_offsets, True, name)


def _team_offsets(utc: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the written UTC offsets if they change only seasonally, or else the commonest throughout."""
    known = np.flatnonzero(~np.isnan(utc))
    if not len(known):
        return offsets
    changes = np.count_nonzero(np.diff(offsets[known[np.argsort(utc[known], kind="stable")]]))
    is_seasonal = changes <= 2 + np.ptp(utc[known]) / _HALF_YEAR  # more are the senders' own zones
    return offsets if is_seasonal else np.full(len(utc), _commonest(offsets[known]))


def _commonest(values: np.ndarray) -> float:
    return float(pd.Series(values.round()).mode()[0]) if len(values) else 0.0
