"""Durations: numbers in a unit, clock times such as 0:01:30, or text such as 1m 30s and PT90S."""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from evaluate.reader.table import Table
from evaluate.reader.times.cells import DAY, filled_text, split_unit
from queueing.errors import InputError
from queueing.system.times import UNITS, time_in_words, unit_seconds

_NUMBER = r"\d+(?:[.,]\d+)?"
_CLOCK = re.compile(rf"(?:(\d+)(?: ?d(?:ays?)? \+?|[.: ](?=\d+:\d+:)))?(?:(\d+):)?(\d+):({_NUMBER})")
_PART = re.compile(rf"({_NUMBER}) *([a-z]+)\.? *")
# A spreadsheet shows a duration of over a day as a date in its own first days.
_SHEET_DATE = re.compile(r"(1899-12-3[01]|1900-0[12]-\d\d)[ t]\d\d:\d\d:\d\d(\.\d+)?")
_WORKING_HOURS, _WORKING_DAYS = 8, 5
_UNITS = UNITS | dict.fromkeys(("w", "wk", "wks"), UNITS["week"])
# A unit is offered only if a typical review then takes so long, and keeps so many reviewers busy.
_LIKELY_SECONDS, _LIKELY_BUSY = (1, 30 * DAY), (0.02, 20_000)
_ABSURDLY_IDLE, _ABSURD_SPANS = 1e-3, 10


@dataclass(frozen=True)
class DurationReader:
    """`span` is the log's, in seconds, and tells which units are absurd. Guesses go into `notes`."""

    table: Table
    unit: str | None
    hours_a_day: float | None
    span: float
    notes: list[str]

    def read(self, column: str, *, is_work: bool = True) -> np.ndarray:
        """Seconds, and NaN where a cell is blank. Only work is counted in working days."""
        cells = self.table.frame[column]
        if pd.api.types.is_timedelta64_dtype(cells):
            seconds, blank = cells.dt.total_seconds().to_numpy(float), cells.isna().to_numpy()
        else:
            seconds, blank = self._from_text(column, is_work)
        is_duration = np.isfinite(seconds) & (seconds >= 0)
        self.table.refuse(~is_duration & ~blank, column, "is not a duration. Write it as 0:01:30 or 90s.")
        return np.where(blank, np.nan, seconds)

    def _from_text(self, column: str, is_work: bool) -> tuple[np.ndarray, np.ndarray]:
        text, blank = filled_text(self.table, column)
        own_unit = split_unit(column)[1] or ("day" if column in self.table.in_days else None)
        unit = self.unit or own_unit if is_work else own_unit or self.unit
        seconds = self.table.try_numbers(column)[0]
        written = np.isnan(seconds) & ~blank
        scale = unit_seconds("log.handling_unit", unit) if unit else None
        if (seconds > 0).any():
            if scale is None or (is_work and self._is_absurd(seconds * scale)):
                raise self._asking_for_unit(column, seconds, unit)
            seconds *= scale
        codes, cells = pd.factorize(text[written].str.lower())
        spellings = [" ".join(cell.replace(", ", " ").replace(" and ", " ").split()) for cell in cells]
        day = self._day(column, spellings) if is_work else DAY
        in_hours = self._has_hours_first(column, spellings, scale)
        seconds[written] = np.array([_seconds(cell, day, in_hours) for cell in spellings])[codes]
        return seconds, blank

    def _is_absurd(self, seconds: np.ndarray) -> bool:
        typical = np.median(seconds[seconds > 0])
        is_too_short = typical < 1 and np.nansum(seconds) < _ABSURDLY_IDLE * self.span
        return bool(is_too_short or typical > _ABSURD_SPANS * self.span > 0)

    def _asking_for_unit(self, column: str, numbers: np.ndarray, unit: str | None) -> InputError:
        typical, busy = np.median(numbers[numbers > 0]), np.nansum(numbers) / max(self.span, 1)
        readings = [
            f"{name} (typically {time_in_words(typical * UNITS[name], 'second')})"
            for name in ("milliseconds", "seconds", "minutes", "hours", "days")
            if _LIKELY_SECONDS[0] <= typical * UNITS[name] <= _LIKELY_SECONDS[1]
            and _LIKELY_BUSY[0] <= busy * UNITS[name] <= _LIKELY_BUSY[1]
        ]
        problem = "holds numbers with no unit"
        if unit:
            review, span = (
                time_in_words(time, "second") for time in (typical * unit_seconds("", unit), self.span)
            )
            problem = f"cannot be in {unit}: a review would take {review}, in a log of {span}"
        advice = f" to {' or '.join(readings)}" if readings else ""
        return InputError(f"{self.table.source}: {column} {problem}. Set log.handling_unit{advice}.")

    def _day(self, column: str, spellings: list[str]) -> float:
        """Ticket tools write 1d for a working day, and so never show 8 hours or more beside it."""
        parts = [part for cell in spellings if ":" not in cell for part in _PART.findall(cell)]
        names = {name for _, name in parts if name in ("working", "business") or _UNITS.get(name, 0) >= DAY}
        if self.hours_a_day or not names:
            return (self.hours_a_day or 24) * UNITS["hour"]
        hours = [_amount(amount) for amount, name in parts if _UNITS.get(name) == UNITS["hour"]]
        is_iso = any(cell.startswith("p") for cell in spellings)
        is_tracker = names <= {"d", "w"} and not is_iso and max(hours, default=0) < _WORKING_HOURS
        taken = _WORKING_HOURS if is_tracker or names & {"working", "business"} else 24
        self.notes.append(f"In {column}, a day is taken as {taken} hours. If not, set log.hours_a_day.")
        return taken * UNITS["hour"]

    def _has_hours_first(self, column: str, spellings: list[str], scale: float | None) -> bool:
        """Whether 1:30 is hours and minutes."""
        if re.search(r"h:mm(?!:)", column) or scale == UNITS["hour"]:
            return True
        if not scale and "m:ss" not in column and any(cell.count(":") == 1 for cell in spellings):
            self.notes.append(
                f"In {column}, 1:30 is taken as 90 seconds. For 90 minutes, set log.handling_unit: hours."
            )
        return False


def _amount(text: str | None) -> float:
    return float((text or "0").replace(",", "."))


def _seconds(text: str, day: float, has_hours_first: bool) -> float:
    if clock := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = map(_amount, clock.groups())
        is_short = clock[2] is None and (has_hours_first or clock[1] is not None)
        return DAY * days + (3600 * hours + 60 * minutes + seconds) * (60 if is_short else 1)
    if _SHEET_DATE.fullmatch(text):
        try:
            shown = datetime.fromisoformat(text.upper())
        except ValueError:
            return np.nan
        return (shown - datetime(1899, 12, shown.day if shown.year == 1899 else 31)).total_seconds()
    if re.match(r"p[\dt]", text):
        if re.match(r"p[^t]*m", text):  # months
            return np.nan
        text = text[1:].replace("t", "")
    text = re.sub(r"(working|business) ", "", re.sub(r"(?<=\dh)(\d\d)$", r"\1m", text))
    parts = _PART.findall(text)
    if not parts or _PART.sub("", text):
        return np.nan
    week = UNITS["week"] if day == DAY else _WORKING_DAYS * day
    long_units: dict[float, float] = {DAY: day, UNITS["week"]: week}
    total = 0.0
    for amount, name in parts:
        length = _UNITS.get(name, np.nan)
        total += _amount(amount) * long_units.get(length, length)
    return total
