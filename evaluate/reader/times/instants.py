"""A log's columns of instants, read together so that they share one order of dates and one clock."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evaluate.reader.table import Table, release_memory
from evaluate.reader.times.cells import DAY, filled_text, split_unit
from evaluate.reader.times.dates import ORDERS, possible_orders
from evaluate.reader.times.numbers import clock_from_numbers, from_numbers
from evaluate.reader.times.written import Written, from_datetimes, from_text
from evaluate.reader.times.zones import offset_of, offsets_in
from queueing.errors import InputError

# Earlier and later times than 1971 to 2098 stand for "not known".
_KNOWN = (365 * DAY, 47_117 * DAY)
_EXAMPLE = "Write it as 2026-03-01 14:05:00."


@dataclass(frozen=True, eq=False)
class Instants:
    """Seconds from 1970 as the clock showed them, and that clock's offset from UTC, or NaN if not given.

    `wall` is NaN for a blank cell or a placeholder. Where a row `lacks_date`, it is the time of day.
    """

    wall: np.ndarray
    offset: np.ndarray
    lacks_date: np.ndarray
    is_dated: bool


@dataclass(frozen=True)
class InstantReader:
    table: Table
    unit: str | None = None
    date_order: str | None = None
    zone: ZoneInfo | None = None

    def split(self, columns: Sequence[str]) -> Written:
        """One column, or a date's and a clock time's."""
        written = self._split_one(columns[0])
        if len(columns) == 1:
            return written
        clock = self.split_clock(columns[1])
        if np.any(written.lacks_date) and not np.any(clock.lacks_date):
            return self.split(columns[::-1])
        # A spreadsheet may keep some date under a time of day, or midnight under a date.
        seconds = written.seconds // DAY * DAY + clock.seconds % DAY
        blank = written.blank | clock.blank
        return replace(written, seconds=seconds, blank=blank, marks=clock.marks, zone=clock.zone)

    def split_clock(self, column: str) -> Written:
        """A column in which numbers are times of day."""
        return self._split_one(column, is_clock=True)

    def _split_one(self, column: str, *, is_clock: bool = False) -> Written:
        table = self.table
        if pd.api.types.is_datetime64_any_dtype(table.frame[column]):
            return from_datetimes(table.frame[column])
        text, blank = filled_text(table, column)
        some = text[~blank].iloc[:: max(len(text) // 50, 1)]
        written: Written | None
        if len(some) and some.str.fullmatch(r"[-+]?[\d,]*\d[.,]?\d*([eE][-+]?\d+)?").mean() > 0.5:
            is_rounded = text.str.fullmatch(r"\d[.,]\d{1,5}E\+(09|1\d)").to_numpy(bool)
            if is_rounded.any() and text.nunique() < len(text) / 2:
                table.refuse(is_rounded, column, "was rounded by a spreadsheet. Export the times as text.")
            numbers, unit = table.try_numbers(column)[0], self.unit or split_unit(column)[1]
            if is_clock:
                written = clock_from_numbers(numbers, blank)
            else:
                written = from_numbers(numbers, blank, unit, self.date_order, f"{table.source}: {column}")
        else:
            written = from_text(text, blank | text.isin(("0", "-1")).to_numpy(bool))
        release_memory()
        if written is None:
            raise InputError(f"{table.source}: {column} does not hold times of day. Write them as 14:05:00.")
        if written.is_half_swapped:
            raise InputError(
                f"{table.source}: a spreadsheet has read only the days up to 12 in {column} as dates, and "
                "swapped them with their months. Use the file as it was first exported."
            )
        if written.marks == ("",) and written.is_dated and re.search(r"(?<![a-z])(utc|gmt)\W*$", column):
            written = replace(written, marks=("+0",))
        is_unread = np.isnan(written.seconds) | np.isnan(written.days).all(axis=1)[written.date]
        table.refuse(is_unread & ~written.blank, column, f"is not a time with its date and year. {_EXAMPLE}")
        return written

    def resolve(self, columns: Mapping[str, Written]) -> dict[str, Instants]:
        """`columns` are by header."""
        order = self.date_order or self._find_order(columns)
        marks = {mark for written in columns.values() for mark in written.marks if mark}
        resolved = {}
        for column, written in columns.items():
            wall = written.days[written.date, ORDERS.index(order)] * DAY + written.seconds
            self.table.refuse(np.isnan(wall) & ~written.blank, column, f"is not in {order} order.")
            lacks_date = np.broadcast_to(written.lacks_date, wall.shape)
            if written.is_dated:
                wall[~lacks_date & ((wall < _KNOWN[0]) | (wall > _KNOWN[1]))] = np.nan
            offset = self._offsets(column, written, wall, marks)
            resolved[column] = Instants(wall, offset, lacks_date, written.is_dated)
        return resolved

    def _find_order(self, columns: Mapping[str, Written]) -> str:
        days = np.unique(np.concatenate([written.days for written in columns.values()]), axis=0)
        orders = possible_orders(days)
        readings = days[:, [ORDERS.index(order) for order in orders]]
        if len(np.unique(readings[readings[:, 0] > 0, 0])) > 1:  # one day's log is as long either way
            for column, written in columns.items():
                own = written.days[:, [ORDERS.index(order) for order in orders]]
                differs = np.broadcast_to((np.ptp(own, axis=1) > 0)[written.date], written.blank.shape)
                problem = f"can be read in more than one order. Set log.date_order to {' or '.join(orders)}."
                self.table.refuse(differs, column, problem)
        return orders[0]

    def _offsets(self, column: str, written: Written, wall: np.ndarray, all_marks: set[str]) -> np.ndarray:
        offsets = np.full(len(wall), np.nan)
        for position, mark in enumerate(written.marks):
            if not mark:
                continue
            rows = np.broadcast_to(written.zone == position, wall.shape)
            found = offset_of(mark, all_marks, self.zone)
            if isinstance(found, ZoneInfo):
                offsets[rows] = offsets_in(found, wall[rows], is_utc=False)
            elif found is not None:
                offsets[rows] = found
            elif len(all_marks) > 1 or self.zone:  # alone, it is simply the team's clock
                problem = "has a zone that is unclear. Set log.time_zone to it, as in Asia/Kolkata."
                self.table.refuse(rows, column, problem)
        return offsets
