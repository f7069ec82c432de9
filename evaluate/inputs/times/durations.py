"""Read a column of durations: numbers in some unit, clock times such as 0:01:30, or text such as 1m 30s.

`DurationReader` infers from the whole column the unit of its bare numbers, the length of its days, and
whether 1:30 is hours or minutes. `_parse_duration` then reads each distinct cell.
"""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from evaluate.inputs.tables.table import Table
from evaluate.inputs.times.instants import DAY, SUGGESTED_UNITS, clean_text, split_unit
from queueing.errors import InputError
from queueing.system.times import UNITS, time_in_words, unit_seconds

# What ticket trackers mean by 1d and 1w. These are Jira's defaults.
_WORKING_HOURS_A_DAY, _WORKING_DAYS_A_WEEK = 8, 5
# The number that tools write for a duration that is not known.
_PLACEHOLDER = -1
# These bounds are conventions, set wide so that they rule out only a unit that is plainly wrong.
# A unit is suggested if it puts the median review time and the offered load, in reviewers, within them.
_MIN_REVIEW_SECONDS, _MAX_REVIEW_SECONDS = 1, 30 * DAY
_MIN_OFFERED_LOAD, _MAX_OFFERED_LOAD = 0.02, 20_000
# A unit is refused if reviews take under a second at a load below 0.001, or last over 10 logs' lengths.
_ABSURD_OFFERED_LOAD, _ABSURD_LOG_SPANS = 1e-3, 10

_NUMBER = r"\d+(?:[.,]\d+)?"
# Optional days and hours, then minutes and seconds: 1:30, 0:01:30, 1 day 2:00:00, 1.02:00:00.
_CLOCK = re.compile(rf"(?:(\d+)(?: ?d(?:ays?)? \+?|[.: ](?=\d+:\d+:)))?(?:(\d+):)?(\d+):({_NUMBER})")
_TERM = re.compile(rf"({_NUMBER}) *([a-z]+)\.? *")
# Spreadsheets and databases show a duration as a timestamp that long after their epoch.
_DATE_NEAR_EPOCH = re.compile(r"(1899-12-3[01]|1900-0[12]-\d\d|1970-0[12]-\d\d)[ t](.*)")
_SPREADSHEET_EPOCH = re.compile(r"^(12/30|30[/.]12)[/.]1899 ")
_AM_PM = re.compile(r"(\d+)(:.*?) ?([ap])m")
_OTHER_UNIT_NAMES = {
    "week": "w wk wks",
    "day": "tag tage jour jours",
    "hour": "std stunde stunden heure heures hora horas",
    "minute": "minuten minuto minutos mn",
    "second": "sek sekunde sekunden seconde secondes seg segundos",
}
_UNIT_SECONDS = UNITS | {
    name: UNITS[unit] for unit, names in _OTHER_UNIT_NAMES.items() for name in names.split()
}


@dataclass(frozen=True)
class DurationReader:
    """A reader of durations, with the settings `log.handling_unit` and `log.hours_a_day`.

    `span` is the log's length in seconds, used to detect a wrong unit. Assumptions are appended to `notes`.
    """

    table: Table
    unit: str | None
    hours_a_day: float | None
    span: float
    notes: list[str]

    def read(self, column: str, *, is_work: bool = True) -> np.ndarray:
        """Return seconds, with NaN for a blank cell. Only handling times (`is_work`) have working days."""
        cells = self.table.frame[column]
        if pd.api.types.is_timedelta64_dtype(cells):
            seconds, is_blank = cells.dt.total_seconds().to_numpy(float), cells.isna().to_numpy()
        else:
            seconds, is_blank = self._parse_cells(column, is_work)
        is_duration = np.isfinite(seconds) & (seconds >= 0)
        self.table.refuse(~is_duration & ~is_blank, column, "is not a duration. Write it as 0:01:30 or 90s.")
        return np.where(is_blank, np.nan, seconds)

    def _parse_cells(self, column: str, is_work: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the seconds of a column that may mix numbers and text, and a mask of its blank cells."""
        text, is_blank = clean_text(self.table, column)
        unit = split_unit(column)[1] or self.unit or ("day" if column in self.table.in_days else None)
        numbers = self._parse_numbers(column, text, is_blank)
        is_text = np.isnan(numbers) & ~is_blank
        is_blank = is_blank | (numbers == _PLACEHOLDER)
        seconds = self._to_seconds(column, numbers, unit, is_work) if (numbers > 0).any() else numbers

        codes, cells = pd.factorize(text[is_text].str.lower())
        spellings = [" ".join(cell.replace(", ", " ").replace(" and ", " ").split()) for cell in cells]
        spellings = _undo_spreadsheet_seconds(spellings)
        day_seconds = self._infer_day_seconds(column, spellings) if is_work else DAY
        has_hours_first = self._has_hours_first(column, spellings, unit)
        parsed = [_parse_duration(cell, day_seconds, has_hours_first) for cell in spellings]
        seconds[is_text] = np.array(parsed)[codes]
        return seconds, is_blank

    def _parse_numbers(self, column: str, text: pd.Series, is_blank: np.ndarray) -> np.ndarray:
        """Return the cells that are numbers. Among integers such as 303, both 4.084 and 4,084 are 4084."""
        is_grouped = text.str.fullmatch(r"[1-9]\d{0,2}((,\d{3})+|(\.\d{3})+)").to_numpy(bool)
        if is_grouped.any():
            # The brackets are needed: before pandas 2.3.3, fullmatch did not anchor every alternative.
            is_small_integer = text.str.fullmatch(r"(\d{1,3}|-1)").to_numpy(bool)
            # Among numbers that really have three decimals, far fewer would be whole.
            many_are_whole = is_small_integer.sum() > is_grouped.sum() / 10
            if (is_grouped | is_small_integer | is_blank).all() and many_are_whole:
                self.notes.append(
                    f"In {column}, the mark in {text.iloc[is_grouped.argmax()]} is taken to part thousands."
                )
                digits = text.mask(is_blank).str.replace("[.,]", "", regex=True)
                return digits.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan, copy=True)
        return self.table.try_numbers(column)[0]

    def _to_seconds(self, column: str, numbers: np.ndarray, unit: str | None, is_work: bool) -> np.ndarray:
        if packed_format := re.search(r"(?<![a-z:])(hhmmss|mmss|hhmm)", column):
            hours, mmss = np.divmod(numbers * (100 if packed_format[1] == "hhmm" else 1), 10_000)
            return hours * 3600 + mmss // 100 * 60 + mmss % 100
        scale = unit_seconds("log.handling_unit", unit) if unit else None
        if scale == DAY and is_work and column not in self.table.in_days:
            one_day = "1 working day" if re.search("business|work(ing)?_day", column) else "1 day"
            scale = self._infer_day_seconds(column, [one_day])
        if scale is None or (is_work and self._is_absurd(numbers * scale)):
            raise self._unit_error(column, numbers, unit)
        return numbers * scale

    def _is_absurd(self, seconds: np.ndarray) -> bool:
        median = np.median(seconds[seconds > 0])
        is_too_short = median < _MIN_REVIEW_SECONDS and np.nansum(seconds) < _ABSURD_OFFERED_LOAD * self.span
        is_too_long = self.span > 0 and median > _ABSURD_LOG_SPANS * self.span
        return bool(is_too_short or is_too_long)

    def _unit_error(self, column: str, numbers: np.ndarray, unit: str | None) -> InputError:
        """Return the error for a missing or absurd unit, which suggests the plausible ones."""
        median = np.median(numbers[numbers > 0])
        load_if_seconds = np.nansum(numbers) / max(self.span, 1)
        options = [
            f"{name} (typically {time_in_words(median * UNITS[name], 'second')})"
            for name in SUGGESTED_UNITS
            if _MIN_REVIEW_SECONDS <= median * UNITS[name] <= _MAX_REVIEW_SECONDS
            and _MIN_OFFERED_LOAD <= load_if_seconds * UNITS[name] <= _MAX_OFFERED_LOAD
        ]
        problem = "holds numbers with no unit"
        if unit:
            review = time_in_words(median * unit_seconds("", unit), "second")
            span = time_in_words(self.span, "second")
            problem = f"cannot be in {unit}: a review would take {review}, in a log of {span}"
        fix = "Correct the header's unit" if split_unit(column)[1] else "Set log.handling_unit"
        if options:
            fix += f" to {' or '.join(options)}"
        return InputError(f"{self.table.source}: {column} {problem}. {fix}.")

    def _infer_day_seconds(self, column: str, spellings: list[str]) -> float:
        """Return the length of a day in this column: `hours_a_day`, a working day, or 24 hours."""
        terms = [term for cell in spellings if ":" not in cell for term in _split_terms(cell)]
        working_words = {"working", "business"}
        day_words = {term.unit for term in terms if term.unit in working_words or term.unit_seconds >= DAY}
        if self.hours_a_day or not day_words:
            return (self.hours_a_day or 24) * UNITS["hour"]
        # A ticket tracker writes 1d for a working day, and so never shows 8 hours or more beside it.
        most_hours = max((term.amount for term in terms if term.unit_seconds == UNITS["hour"]), default=0)
        is_iso = any(cell.startswith("p") for cell in spellings)
        is_from_tracker = day_words <= {"d", "w"} and not is_iso and most_hours < _WORKING_HOURS_A_DAY
        hours = _WORKING_HOURS_A_DAY if is_from_tracker or day_words & working_words else 24
        self.notes.append(f"In {column}, a day is taken as {hours} hours. If not, set log.hours_a_day.")
        return hours * UNITS["hour"]

    def _has_hours_first(self, column: str, spellings: list[str], unit: str | None) -> bool:
        """Return whether 1:30 is hours and minutes, and not minutes and seconds."""
        if re.search(r"h:mm(?!:)", column) or (unit and UNITS[unit] == UNITS["hour"]):
            return True
        if not unit and "m:ss" not in column and any(cell.count(":") == 1 for cell in spellings):
            self.notes.append(
                f"In {column}, 1:30 is taken as 90 seconds. For 90 minutes, set log.handling_unit: hours."
            )
        return False


def _undo_spreadsheet_seconds(spellings: list[str]) -> list[str]:
    """Drop the ":00" that a spreadsheet adds past 24 hours: it saves 5:28 as it is, but 25:10 as 25:10:00."""
    three_part = [cell for cell in spellings if cell.count(":") == 2]
    all_were_extended = all(re.fullmatch(r"(2[4-9]|[3-9]\d|\d{3,}):\d\d:00", cell) for cell in three_part)
    if three_part and all_were_extended and any(cell.count(":") == 1 for cell in spellings):
        return [cell.removesuffix(":00") if cell.count(":") == 2 else cell for cell in spellings]
    return spellings


def _parse_duration(text: str, day_seconds: float, has_hours_first: bool) -> float:
    """Return the seconds in a cell, or NaN if it is no duration. `text` is lower case, with single spaces."""
    if dated := _DATE_NEAR_EPOCH.fullmatch(text):
        return _days_after_epoch(dated[1]) * DAY + _parse_duration(
            dated[2], day_seconds, has_hours_first=True
        )
    if epoch := _SPREADSHEET_EPOCH.match(text):
        return _parse_duration(text[epoch.end() :], day_seconds, has_hours_first=True)
    if am_pm := _AM_PM.fullmatch(text):
        hour = int(am_pm[1]) % 12 + (12 if am_pm[3] == "p" else 0)
        return _parse_duration(f"{hour}{am_pm[2]}", day_seconds, has_hours_first=True)
    if clock := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = map(_parse_amount, clock.groups())
        has_days, has_two_parts = clock[1] is not None, clock[2] is None
        scale = 60 if has_two_parts and (has_hours_first or has_days) else 1  # h:mm was matched as m:ss
        return DAY * days + (3600 * hours + 60 * minutes + seconds) * scale

    if re.match(r"p[\dt]", text):  # ISO 8601, as in PT1H30M
        if re.match(r"p[^t]*m", text):  # months, which have no fixed length
            return np.nan
        text = text[1:].replace("t", "")
    text = re.sub(r"(?<=\dh)(\d\d)$", r"\1m", text)  # 1h30
    text = re.sub(r"(working|business) ", "", text)
    if not text or _TERM.sub("", text):  # some of the text is not an amount with a unit
        return np.nan
    week_seconds = UNITS["week"] if day_seconds == DAY else _WORKING_DAYS_A_WEEK * day_seconds
    adjusted: dict[float, float] = {DAY: day_seconds, UNITS["week"]: week_seconds}
    return sum(
        term.amount * adjusted.get(term.unit_seconds, term.unit_seconds) for term in _split_terms(text)
    )


class _Term(NamedTuple):
    """An amount with its unit, such as "30 min". `unit_seconds` is NaN for a word that is no unit."""

    amount: float
    unit: str
    unit_seconds: float


def _split_terms(text: str) -> list[_Term]:
    return [
        _Term(_parse_amount(amount), unit, _UNIT_SECONDS.get(unit, np.nan))
        for amount, unit in _TERM.findall(text)
    ]


def _days_after_epoch(iso_date: str) -> float:
    try:
        moment = datetime.fromisoformat(iso_date)
    except ValueError:
        return np.nan
    epoch = datetime(1970, 1, 1) if moment.year == 1970 else datetime(1899, 12, 31)
    return max((moment - epoch).days, 0)


def _parse_amount(text: str | None) -> float:
    return float((text or "0").replace(",", "."))
