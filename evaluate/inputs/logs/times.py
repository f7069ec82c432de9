"""Read a log's timestamps onto one axis, across time zones and midnight, and its durations beside them."""

from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evaluate.inputs.evidence import NEARLY_ALL
from evaluate.inputs.headers import INSTANTS
from evaluate.inputs.logs.options import LogMapping
from evaluate.inputs.questions import Answer, Question
from evaluate.inputs.tables import Table
from evaluate.inputs.tables.table import release_memory
from evaluate.inputs.times.dates import ParsedTimes, find_zone, utc_offsets
from evaluate.inputs.times.durations import ROUNDING, DurationReader
from evaluate.inputs.times.instants import (
    DAY,
    SUGGESTED_UNITS,
    InstantReader,
    Instants,
    is_at_midnight,
    split_unit,
)
from queueing.errors import InputError
from queueing.system.times import UNITS, time_in_words

# Words that mark a column as half of a timestamp, alone or attached to a stem: start_date and start_time.
HALVES = ("date", "day", "time", "clock", "timeofday")
# Seconds of clock skew, by convention. A time of day further before the job's last event is on the next day.
CLOCK_SKEW = 300
_HALF_YEAR = 182 * DAY
# Waits of this many reviews' lengths suggest that the two columns differ in their unit. A convention.
_LONGEST_USUAL_WAIT = 100
_COARSEST_STEP = 360  # durations are taken to be rounded to a tenth of an hour at most
_NAME_THE_WORK = (
    "If jobs waited, it overstates the work. Then name the work's own column with "
    "log.columns.handling_time, or the wait's with log.columns.wait_time, or type in each service_rate."
)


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


def is_needed(mapping: LogMapping, role: str) -> bool:
    """Return whether a fault in a column of times stops the reading. If not, the column is given up."""
    return role == "arrival_time" or role in mapping.options.columns or "handling_time" not in mapping.columns


def other_halves(mapping: LogMapping, role: str) -> list[str]:
    """Return the columns that may hold the date of this role's clock time, or the time of its date."""
    column = mapping.columns[role][0]
    stem = split_unit(column)[0]
    for half in HALVES:
        stem = stem.removesuffix(half).removeprefix(half)
    stems = [name for half in HALVES for name in (stem + half, half + stem)]
    stems += HALVES if role == "arrival_time" else ()
    keys = {split_unit(key)[0]: key for key in mapping.source.headers if key != column}
    return [keys[name] for name in dict.fromkeys(stems) if name in keys]


def instant_reader(mapping: LogMapping, table: Table) -> InstantReader:
    """Return a reader of the table's timestamps, with the log's settings."""
    options = mapping.options
    zone = find_zone(options.time_zone) if options.time_zone else None
    return InstantReader(table, options.arrival_unit, options.date_order, zone, mapping.by_column("units"))


def read_timeline(mapping: LogMapping, table: Table) -> Timeline:
    """Read the columns of the arrival, the start and the end."""
    reader, parsed, columns = instant_reader(mapping, table), dict[str, ParsedTimes](), mapping.columns
    keys = {}  # of each role's times in `parsed`
    for role in [role for role in INSTANTS if role in columns]:
        try:
            role_times = _parse(reader, mapping, role, parsed)
            parsed, keys[role] = parsed | role_times, next(iter(role_times))
        except InputError as error:
            answers = error.answers if isinstance(error, Question) else []
            if any("arrival_unit" in answer.settings for answer in answers):
                answers[:0] = _date_answers(mapping, role)  # 930 may be a time of day
            if is_needed(mapping, role):
                raise
            mapping.give_up(role, error)
    order = reader.date_order or reader.infer_date_order(parsed)
    if any(np.ptp(np.nan_to_num(times.days), axis=1).any() for times in parsed.values()):
        mapping.decide("date_order", order, "as set" if reader.date_order else "no other fits the dates")
    by_column = replace(reader, date_order=order).resolve(parsed)
    instants = {role: by_column[key] for role, key in keys.items()}
    first, second = (by_column.get(columns["arrival_time"][n], instants["arrival_time"]) for n in (0, -1))
    if first is not second:  # the later of two counts
        is_later = second.wall - np.nan_to_num(second.offset) > first.wall - np.nan_to_num(first.offset)
        first.wall[is_later], first.offset[is_later] = second.wall[is_later], second.offset[is_later]

    arrival = before = instants["arrival_time"]
    column = columns["arrival_time"][0]
    if arrival.lacks_date.any():
        problem = "has no date. Name its date's column too, as in log.columns: {arrival_time: [day, clock]}."
        table.refuse(arrival.lacks_date, column, problem, _date_answers(mapping, "arrival_time"))
    for role in list(instants)[1:]:
        dated = _on_the_day_of(instants[role], before, arrival)
        instants[role] = before = _without_zero_clocks(mapping, role, dated, arrival)
    release_memory()
    return _on_one_axis(mapping, table, instants, reader.zone)


def _date_answers(mapping: LogMapping, role: str) -> list[Answer]:
    """Return the columns that may hold the date of a role's time of day: the arrival's, or unused ones."""
    dates = mapping.columns["arrival_time"][:-1] if role != "arrival_time" else ()
    dates += tuple(
        key
        for key, profile in mapping.profiles.items()
        if profile.matches(r"\d[-/. ]\w+[-/. ]\d|^\d{5,8}$") and not profile.is_identifier
    )
    return [
        mapping.answer(role, [key, mapping.columns[role][0]], "a date and its time of day") for key in dates
    ]


def _parse(
    reader: InstantReader, mapping: LogMapping, role: str, earlier: Container[str]
) -> dict[str, ParsedTimes]:
    """Parse a role's columns, joining a bare date or time of day with its other half if that is found.

    A date that the `earlier` times have used is left off, as the job may have run past midnight.
    """
    column, *others = mapping.columns[role]
    if len(others) == 1 and column in earlier:
        return {others[0]: reader.parse_clock(others[0])}
    if others and role == "arrival_time":  # two whole timestamps, as when a job is created and then falls due
        with suppress(InputError):
            both = {key: reader.parse([key]) for key in (column, *others)}
            if all(_is_whole_timestamp(times) for times in both.values()):
                return both
    parsed = reader.parse([column, *others])
    is_clock = bool(np.any(parsed.lacks_date))
    for other in other_halves(mapping, role) if not others and (is_clock or is_at_midnight(parsed)) else ():
        pair = (other, column) if is_clock else (column, other)
        try:
            date, clock = reader.parse(pair[:1]), reader.parse_clock(pair[1])
        except InputError:
            if is_clock:
                raise
            continue
        if is_at_midnight(date) and np.any(clock.lacks_date):
            mapping.use(role, pair, "a date and its time of day, by their headers")
            return {pair[0]: reader.parse(pair)}
    return {column: parsed}


def _is_whole_timestamp(times: ParsedTimes) -> bool:
    """Return whether a column has times of day, on real dates and not a spreadsheet's dummy one."""
    days = times.days[times.date_codes, 0] + times.seconds // DAY
    return not (np.any(times.lacks_date) or is_at_midnight(times)) and bool(np.nanmax(days, initial=0) > 365)


def _on_the_day_of(times: Instants, before: Instants, arrival: Instants) -> Instants:
    """Give each bare time of day the date that puts it soonest after the job's previous event."""
    if not times.lacks_date.any():
        return times
    previous = np.where(np.isnan(before.wall), arrival.wall, before.wall) - CLOCK_SKEW
    wall = np.where(times.lacks_date, previous + (times.wall - previous) % DAY, times.wall)
    offset = np.where(times.lacks_date & np.isnan(times.offset), arrival.offset, times.offset)
    return replace(times, wall=wall, offset=offset)


def _without_zero_clocks(mapping: LogMapping, role: str, times: Instants, arrival: Instants) -> Instants:
    """Blank each 0:00:00 that is before the arrival, or as a bare time far later than any other job's."""
    is_midnight, delay = times.wall % DAY == 0, times.wall - arrival.wall
    if not (times.is_dated and 0 < is_midnight.sum() < np.count_nonzero(~np.isnan(delay))):
        return times
    is_late = times.lacks_date & (delay > CLOCK_SKEW + 2 * np.nanmax(delay[~is_midnight], initial=0))
    is_blank = is_midnight & (is_late | ((delay < -CLOCK_SKEW) & np.isnan(times.offset + arrival.offset)))
    if is_blank.any():
        header = mapping.headers(mapping.columns[role])[-1]
        mapping.notes.append(
            f"In {is_blank.sum():,} rows, {header} is 0:00:00, far from the arrival, and is taken as blank."
        )
    return replace(times, wall=np.where(is_blank, np.nan, times.wall))


def _on_one_axis(
    mapping: LogMapping, table: Table, instants: dict[str, Instants], zone: ZoneInfo | None
) -> Timeline:
    """Convert wall-clock times to the team's usual UTC offset. With no zone known, leave them as is."""
    arrival = instants["arrival_time"]
    offsets = set()
    for stamps in instants.values():
        offsets |= set(pd.unique(stamps.offset[~np.isnan(stamps.offset + stamps.wall)]))
    if not arrival.is_dated or not (offsets or zone or mapping.options.written_zone):
        return Timeline(
            {role: stamps.wall for role, stamps in instants.items()},
            arrival.wall,
            arrival.is_dated,
            None,
        )

    utc, written_in = {}, find_zone(mapping.options.written_zone) if mapping.options.written_zone else zone
    for role, stamps in instants.items():
        lacks_zone = np.isnan(stamps.offset) & ~np.isnan(stamps.wall)
        if not written_in and offsets != {0}:
            problem = "has no zone, and other times have. Set log.time_zone to its zone, as in Europe/Paris."
            table.refuse(lacks_zone, mapping.columns[role][0], problem, ())
        if not written_in and lacks_zone.any():
            mapping.notes.append(
                f"Times with no zone in {mapping.headers(mapping.columns[role])[-1]} are taken as UTC, like "
                "the others. If they are local, set log.time_zone."
            )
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


def read_lengths(
    mapping: LogMapping, table: Table, timeline: Timeline, gave_up: np.ndarray, was_served: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the handling times and the waits, in seconds, with NaN for what the log lacks."""
    options, span = mapping.options, np.nanmax(timeline.clock) - np.nanmin(timeline.clock)
    reader = DurationReader(
        table, options.handling_unit, options.hours_a_day, span, mapping.notes, mapping.by_column("units")
    )
    blank = np.full(len(table), np.nan)
    arrival, start, end = (timeline.times.get(role, blank) for role in INSTANTS)
    gaps = [end - start, end - arrival]
    if column := mapping.get("wait_time"):  # its unit is not yet known
        with suppress(InputError):
            waits = table.try_numbers(column)[0]
            gaps += [end - arrival - waits * UNITS[unit] for unit in SUGGESTED_UNITS]
    handling = _summed(reader, mapping, "handling_time", gaps, is_needed=len(timeline.times) < len(INSTANTS))
    wait = _summed(reader, mapping, "wait_time", [start - arrival, end - arrival - handling], is_needed=False)
    for column, (unit, evidence) in reader.decided.items():
        mapping.units[column] = unit
        if evidence:  # a unit from the settings needs no further line
            mapping.decide(f"units.{table.header(column)}", unit, evidence)
        elif (
            column == mapping.get("wait_time")
            and column not in reader.units
            and "start_time" not in timeline.times
        ):
            _check_waits(mapping, table.header(column), unit, wait, handling, span)
    if len(mapping.columns.get("handling_time", ())) == 1:
        waited = start - arrival if "start_time" in timeline.times else wait
        handling = _without_wait(mapping, handling, waited, end - arrival, gave_up, was_served)
    return handling, wait


def _summed(
    reader: DurationReader, mapping: LogMapping, role: str, gaps: list[np.ndarray], is_needed: bool
) -> np.ndarray:
    """Return the sum of a role's duration columns. An optional one that is unreadable is given up."""
    total, columns = np.full(len(reader.table), np.nan), mapping.columns.get(role, ())
    try:
        for column in columns:
            part = reader.read(column, gaps * (len(columns) == 1), is_work=role == "handling_time")
            total = np.where(np.isnan(total), part, total + np.nan_to_num(part))
    except InputError as error:
        if is_needed or role in mapping.options.columns:
            raise
        mapping.give_up(role, error)
    return total


def _check_waits(
    mapping: LogMapping, header: str, unit: str, wait: np.ndarray, work: np.ndarray, span: float
) -> None:
    """Warn of waits that were given the handling times' unit, and are then far too long for it."""
    mean = float(np.nanmean(wait))
    if 0 < _LONGEST_USUAL_WAIT * np.nansum(work) < np.nansum(wait) or np.mean(wait > span) > 1 - NEARLY_ALL:
        answers = [
            Answer({f"units.{header}": name}, time_in_words(mean * UNITS[name] / UNITS[unit], "second"))
            for name in reversed(SUGGESTED_UNITS)
            if UNITS[name] < UNITS[unit]
        ]
        waits, length = time_in_words(mean, "second"), time_in_words(span, "second")
        problem = f"If {header} is in {unit}, jobs wait {waits} on average, in a log of {length}."
        mapping.notes.append(Question(problem, answers))


def _without_wait(
    mapping: LogMapping,
    handling: np.ndarray,
    wait: np.ndarray,
    sojourn: np.ndarray,
    gave_up: np.ndarray,
    was_served: np.ndarray,
) -> np.ndarray:
    """Subtract the wait from handling times that include it, or warn if they may and it is not known.

    The signs are that the duration equals end − arrival, or that abandoned calls have a duration too.
    """
    (column,) = mapping.columns["handling_time"]
    header, has_waited = mapping.headers([column])[0], (wait > 2 * ROUNDING) & (handling > 0) & ~gave_up
    is_known = (handling > 0) & ~np.isnan(sojourn)
    resolution = ROUNDING if (handling[is_known] % 60).any() and (sojourn[is_known] % 60).any() else 60
    step = min(
        np.gcd.reduce(np.minimum(handling[is_known][:1_000], DAY * 1e6).round().astype(int)), _COARSEST_STEP
    )
    error, unserved = np.abs(handling - sojourn), handling[gave_up]
    is_sojourn = any(
        (rows := has_waited & (wait > 2 * slack)).any() and np.mean(error[rows] <= slack) > NEARLY_ALL
        for slack in (ROUNDING, ROUNDING + step)
    )
    covers_wait = (handling >= wait - ROUNDING)[has_waited].all()
    counts_unserved = (
        "duration" in column and len(unserved) and (unserved > 0).mean() > NEARLY_ALL and covers_wait
    )
    if is_sojourn or (has_waited.any() and counts_unserved):
        mapping.notes.append(f"{header} includes the wait, which is taken off it.")
        never_started = np.isnan(wait) & ~was_served & is_sojourn & (error <= ROUNDING + step)
        wait = np.where(never_started, handling, wait)
        return np.maximum(handling - np.where(gave_up, 0, np.nan_to_num(wait)), 0)
    if counts_unserved:
        mapping.notes.append(
            f"Jobs that gave up have a {header} too, so it may include the wait. {_NAME_THE_WORK}"
        )
    elif (
        np.isnan(wait).all()
        and (error <= max(resolution, ROUNDING + step)).sum() > NEARLY_ALL * is_known.sum() > 0
    ):
        arrival, end = (mapping.headers(mapping.columns[role])[-1] for role in INSTANTS[::2])
        mapping.notes.append(
            f"{header} equals {end} minus {arrival}, so it includes any wait. {_NAME_THE_WORK}"
        )
    return handling
