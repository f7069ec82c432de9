"""A column of durations: which unit its numbers have, and how long its days are.

One duration that is written out: a clock time such as 0:01:30, or text such as 1m 30s and PT90S.
"""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from evaluate.reader.instants import DAY, filled_text, split_unit
from evaluate.reader.table import Table
from queueing.errors import InputError
from queueing.system.times import UNITS, time_in_words, unit_seconds

_NUMBER = r"\d+(?:[.,]\d+)?"
_CLOCK = re.compile(rf"(?:(\d+)(?: ?d(?:ays?)? \+?|[.: ](?=\d+:\d+:)))?(?:(\d+):)?(\d+):({_NUMBER})")
_PART = re.compile(rf"({_NUMBER}) *([a-z]+)\.? *")
# Spreadsheets and databases show a duration as a time on their own first days.
_FIRST_DAYS = re.compile(r"(1899-12-3[01]|1900-0[12]-\d\d|1970-0[12]-\d\d)[ t](.*)")
_DAY_ZERO = re.compile(r"^(12/30|30[/.]12)[/.]1899 ")
_HALF_DAY = re.compile(r"(\d+)(:.*?) ?([ap])m")
_OTHER_NAMES = {
    "week": "w wk wks",
    "day": "tag tage jour jours",
    "hour": "std stunde stunden heure heures hora horas",
    "minute": "minuten minuto minutos mn",
    "second": "sek sekunde sekunden seconde secondes seg segundos",
}
_UNITS = UNITS | {name: UNITS[unit] for unit, names in _OTHER_NAMES.items() for name in names.split()}
_WORKING_DAYS = 5


def parts_of(text: str) -> list[tuple[float, str, float]]:
    """Each amount, with its unit's name and length. The length is NaN for a word that is no unit."""
    return [(_amount(amount), name, _UNITS.get(name, np.nan)) for amount, name in _PART.findall(text)]


def seconds_of(text: str, day: float, has_hours_first: bool) -> float:
    """`text` is in lower case, with single spaces. NaN if it is no duration."""
    if dated := _FIRST_DAYS.fullmatch(text):
        return _days_from_zero(dated[1]) * DAY + seconds_of(dated[2], day, True)
    if (undated := _DAY_ZERO.sub("", text)) != text:
        return seconds_of(undated, day, True)
    if half := _HALF_DAY.fullmatch(text):
        return seconds_of(f"{int(half[1]) % 12 + 12 * (half[3] == 'p')}{half[2]}", day, True)
    if clock := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = map(_amount, clock.groups())
        is_short = clock[2] is None and (has_hours_first or clock[1] is not None)
        return DAY * days + (3600 * hours + 60 * minutes + seconds) * (60 if is_short else 1)
    if re.match(r"p[\dt]", text):
        if re.match(r"p[^t]*m", text):  # months
            return np.nan
        text = text[1:].replace("t", "")
    text = re.sub(r"(working|business) ", "", re.sub(r"(?<=\dh)(\d\d)$", r"\1m", text))
    if not text or _PART.sub("", text):
        return np.nan
    week = UNITS["week"] if day == DAY else _WORKING_DAYS * day
    long_units: dict[float, float] = {DAY: day, UNITS["week"]: week}
    return sum(amount * long_units.get(length, length) for amount, _, length in parts_of(text))


def _days_from_zero(date: str) -> float:
    try:
        shown = datetime.fromisoformat(date)
    except ValueError:
        return np.nan
    zero = datetime(1970, 1, 1) if shown.year == 1970 else datetime(1899, 12, 31)
    return max((shown - zero).days, 0)


def _amount(text: str | None) -> float:
    return float((text or "0").replace(",", "."))


_WORKING_HOURS = 8
_UNKNOWN = -1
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
        in_days = "day" if column in self.table.in_days else None
        unit = split_unit(column)[1] or self.unit or in_days
        numbers = self._numbers(column, text, blank)
        blank, written = blank | (numbers == _UNKNOWN), np.isnan(numbers) & ~blank
        seconds = self._in_seconds(column, numbers, unit, is_work) if (numbers > 0).any() else numbers

        codes, cells = pd.factorize(text[written].str.lower())
        spellings = _as_typed(
            [" ".join(cell.replace(", ", " ").replace(" and ", " ").split()) for cell in cells]
        )
        day = self._day(column, spellings) if is_work else DAY
        in_hours = self._has_hours_first(column, spellings, unit)
        seconds[written] = np.array([seconds_of(cell, day, in_hours) for cell in spellings])[codes]
        return seconds, blank

    def _numbers(self, column: str, text: pd.Series, blank: np.ndarray) -> np.ndarray:
        """Among plain numbers such as 303, 4.084 and 4,084 are thousands."""
        is_grouped = text.str.fullmatch(r"[1-9]\d{0,2}((,\d{3})+|(\.\d{3})+)").to_numpy(bool)
        if is_grouped.any():
            # Before pandas 2.3.3, fullmatch anchors only the last alternative of one that is not grouped.
            is_plain = text.str.fullmatch(r"(\d{1,3}|-1)").to_numpy(bool)
            if (is_grouped | is_plain | blank).all() and is_plain.sum() > is_grouped.sum() / 10:
                self.notes.append(
                    f"In {column}, the mark in {text.iloc[is_grouped.argmax()]} is taken to part thousands."
                )
                digits = text.mask(blank).str.replace("[.,]", "", regex=True)
                return digits.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan, copy=True)
        return self.table.try_numbers(column)[0]

    def _in_seconds(self, column: str, numbers: np.ndarray, unit: str | None, is_work: bool) -> np.ndarray:
        if packed := re.search(r"(?<![a-z:])(hhmmss|mmss|hhmm)", column):
            hours, rest = np.divmod(numbers * (100 if packed[1] == "hhmm" else 1), 10_000)
            return hours * 3600 + rest // 100 * 60 + rest % 100
        scale = unit_seconds("log.handling_unit", unit) if unit else None
        if scale == DAY and is_work and column not in self.table.in_days:
            scale = self._day(
                column, ["1 working day" if re.search("business|work(ing)?_day", column) else "1 day"]
            )
        if scale is None or (is_work and self._is_absurd(numbers * scale)):
            raise self._asking_for_unit(column, numbers, unit)
        return numbers * scale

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
        setting = "Correct the header's unit" if split_unit(column)[1] else "Set log.handling_unit"
        return InputError(f"{self.table.source}: {column} {problem}. {setting}{advice}.")

    def _day(self, column: str, spellings: list[str]) -> float:
        """Ticket tools write 1d for a working day, and so never show 8 hours or more beside it."""
        parts = [part for cell in spellings if ":" not in cell for part in parts_of(cell)]
        names = {name for _, name, length in parts if name in ("working", "business") or length >= DAY}
        if self.hours_a_day or not names:
            return (self.hours_a_day or 24) * UNITS["hour"]
        hours = [amount for amount, _, length in parts if length == UNITS["hour"]]
        is_iso = any(cell.startswith("p") for cell in spellings)
        is_tracker = names <= {"d", "w"} and not is_iso and max(hours, default=0) < _WORKING_HOURS
        taken = _WORKING_HOURS if is_tracker or names & {"working", "business"} else 24
        self.notes.append(f"In {column}, a day is taken as {taken} hours. If not, set log.hours_a_day.")
        return taken * UNITS["hour"]

    def _has_hours_first(self, column: str, spellings: list[str], unit: str | None) -> bool:
        """Whether 1:30 is hours and minutes."""
        if re.search(r"h:mm(?!:)", column) or (unit and UNITS[unit] == UNITS["hour"]):
            return True
        if not unit and "m:ss" not in column and any(cell.count(":") == 1 for cell in spellings):
            self.notes.append(
                f"In {column}, 1:30 is taken as 90 seconds. For 90 minutes, set log.handling_unit: hours."
            )
        return False


def _as_typed(spellings: list[str]) -> list[str]:
    """A spreadsheet that saves 5:28 and 25:10 again leaves the first, and makes the second 25:10:00."""
    long = [cell for cell in spellings if cell.count(":") == 2]
    is_saved_again = all(re.fullmatch(r"(2[4-9]|[3-9]\d|\d{3,}):\d\d:00", cell) for cell in long)
    if long and is_saved_again and any(cell.count(":") == 1 for cell in spellings):
        return [cell.removesuffix(":00") if cell.count(":") == 2 else cell for cell in spellings]
    return spellings
