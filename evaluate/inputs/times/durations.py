"""Read a column of durations: numbers in some unit, clock times such as 0:01:30, or text such as 1m 30s.

`DurationReader` infers from the whole column the unit of its bare numbers, the length of its days, and
whether 1:30 is hours or minutes. `_parse_duration` then reads each distinct cell.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from evaluate.inputs.questions import Answer, Question
from evaluate.inputs.tables.table import Table
from evaluate.inputs.times.instants import DAY, SUGGESTED_UNITS, clean_text, split_unit
from queueing.system.times import UNITS, time_in_words, unit_seconds

# What ticket trackers mean by 1d and 1w. These are Jira's defaults.
_WORKING_HOURS_A_DAY, _WORKING_DAYS_A_WEEK = 8, 5
# The number that tools write for a duration that is not known.
_PLACEHOLDER = -1
# These bounds are conventions, set wide so that they rule out only a unit that is plainly wrong.
# A unit is suggested if the median review and the offered load are within them; last, if the load is low.
_MIN_REVIEW_SECONDS, _MAX_REVIEW_SECONDS = 1, 30 * DAY
_MIN_OFFERED_LOAD, _MAX_OFFERED_LOAD = 0.02, 20_000
# A unit is refused if reviews take under a second at a load below 0.001, or last over 10 logs' lengths.
_ABSURD_OFFERED_LOAD, _ABSURD_LOG_SPANS = 1e-3, 10
# Durations fit the timestamps if they exceed them in at most 2% of the first rows, and equal them in 5%.
_COMPARED_ROWS, _MOST_EXCEEDING, _FEWEST_EQUAL = 2_000, 0.02, 0.05
ROUNDING = 2  # the seconds by which rounded times may disagree

_NUMBER = r"\d+(?:[.,]\d+)?"
# Optional days and hours, then minutes and seconds: 1:30, 0:01:30, 1 day 2:00:00, 1.02:00:00, 1-02:00:00.
_CLOCK = re.compile(rf"(?:(\d+)(?: ?d(?:ays?)? \+?|[-.: ](?=\d+:\d+:)))?(?:(\d+):)?(\d+):({_NUMBER})")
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
    """A reader of durations, with `log.handling_unit`, `log.hours_a_day` and, by column, `log.units`.

    `span` is the log's length in seconds, used to detect a wrong unit. Assumptions are appended to `notes`.
    `decided` gets the unit of each column of bare numbers, with any evidence for it in the file.
    """

    table: Table
    unit: str | None
    hours_a_day: float | None
    span: float
    notes: list[str | Question]
    units: Mapping[str, str] = field(default_factory=dict)
    decided: dict[str, tuple[str, str]] = field(default_factory=dict)

    def read(self, column: str, gaps: Sequence[np.ndarray] = (), *, is_work: bool = True) -> np.ndarray:
        """Return seconds, with NaN for a blank cell. Only handling times (`is_work`) have working days.

        `gaps` are the differences of timestamps that the durations may equal, which shows their unit.
        """
        cells = self.table.frame[column]
        if pd.api.types.is_timedelta64_dtype(cells):
            seconds, is_blank = cells.dt.total_seconds().to_numpy(float), cells.isna().to_numpy()
        else:
            seconds, is_blank = self._parse_cells(column, gaps, is_work)
        is_duration = np.isfinite(seconds) & (seconds >= 0)
        self.table.refuse(~is_duration & ~is_blank, column, "is not a duration. Write it as 0:01:30 or 90s.")
        return np.where(is_blank, np.nan, seconds)

    def _parse_cells(
        self, column: str, gaps: Sequence[np.ndarray], is_work: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the seconds of a column that may mix numbers and text, and a mask of its blank cells."""
        text, is_blank = clean_text(self.table, column)
        unit = self.units.get(column) or split_unit(column)[1] or self.unit
        unit = unit or ("day" if column in self.table.in_days else None)
        numbers = self._parse_numbers(column, text, is_blank)
        is_text = np.isnan(numbers) & ~is_blank
        is_blank = is_blank | (numbers == _PLACEHOLDER)
        top, header = np.nanmax(numbers, initial=0), self.table.header(column)
        if re.fullmatch(r"9{3,}\.0", f"{top:.1f}") and (count := np.count_nonzero(numbers == top)) > 2:
            answer = Answer({f"missing.{header}": (f"{top:.0f}",)}, "if that means unknown", 1)
            self.notes.append(
                Question(f"{header} is {top:.0f} in {count:,} rows, and counts in full.", [answer])
            )
        seconds = self._to_seconds(column, numbers, unit, gaps, is_work) if (numbers > 0).any() else numbers
        if not is_text.any():
            return seconds, is_blank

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
        if is_grouped.any() and not self.table.decimal:
            # The brackets are needed: before pandas 2.3.3, fullmatch did not anchor every alternative.
            is_small_integer = text.str.fullmatch(r"(\d{1,3}|-1)").to_numpy(bool)
            # Among numbers that really have three decimals, far fewer would be whole.
            many_are_whole = is_small_integer.sum() > is_grouped.sum() / 10
            # Nor would a writer keep the zero of 4.780, and drop those of 303.000.
            keeps_zeros = text[is_grouped].str.endswith("0").any() and text.str.fullmatch(r"[1-9]\d\d").any()
            if (is_grouped | is_small_integer | is_blank).all() and (many_are_whole or keeps_zeros):
                self.notes.append(
                    f"In {column}, the mark in {text.iloc[is_grouped.argmax()]} is taken to part thousands. "
                    "If not, set log.decimal."
                )
                digits = text.mask(is_blank).str.replace("[.,]", "", regex=True)
                return digits.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan, copy=True)
        return self.table.try_numbers(column)[0]

    def _to_seconds(
        self, column: str, numbers: np.ndarray, unit: str | None, gaps: Sequence[np.ndarray], is_work: bool
    ) -> np.ndarray:
        if packed_format := re.search(r"(?<![a-z:])(hhmmss|mmss|hhmm)", column):
            hours, mmss = np.divmod(numbers * (100 if packed_format[1] == "hhmm" else 1), 10_000)
            return hours * 3600 + mmss // 100 * 60 + mmss % 100
        header, fits = self.table.header(column), {} if column in self.units else fitting_units(numbers, gaps)
        is_own = column in self.units or bool(split_unit(column)[1])
        evidence = "by its header" if is_own and column not in self.units else ""
        if len(fits) == 1:
            ((fitting, share),) = fits.items()
            evidence = f"it then matches the timestamps in {share:.0%} of the rows"
            if not unit or (not is_own and not is_work):  # handling_unit says little of a wait
                unit = fitting
            elif UNITS[fitting] != unit_seconds("", unit):
                problem = f"{self.table.source}: {header} does not match the timestamps if it is in {unit}."
                raise Question(problem, [Answer({f"units.{header}": fitting}, evidence, 1)])
        scale = unit_seconds("log.handling_unit", unit) if unit else None
        if scale == DAY and is_work and column not in self.table.in_days and "days" not in fits:
            one_day = "1 working day" if re.search("business|work(ing)?_day", column) else "1 day"
            scale = self._infer_day_seconds(column, [one_day])
        if not unit or not scale or (is_work and not fits and self._is_absurd(numbers * scale)):
            raise self._unit_question(column, numbers, unit, is_own or not is_work)
        self.decided[column] = unit, evidence
        return numbers * scale

    def _is_absurd(self, seconds: np.ndarray) -> bool:
        median = np.median(seconds[seconds > 0])
        is_too_short = median < _MIN_REVIEW_SECONDS and np.nansum(seconds) < _ABSURD_OFFERED_LOAD * self.span
        is_too_long = self.span > 0 and median > _ABSURD_LOG_SPANS * self.span
        return bool(is_too_short or is_too_long)

    def _unit_question(self, column: str, numbers: np.ndarray, unit: str | None, is_own: bool) -> Question:
        """Return the question for a missing or absurd unit. With `is_own`, it is about this column alone."""
        header, median = self.table.header(column), np.median(numbers[numbers > 0])
        key = f"units.{header}" if is_own else "handling_unit"
        load_if_seconds = np.nansum(numbers) / max(self.span, 1)
        units = [
            Answer(
                {key: name},
                f"typically {time_in_words(median * UNITS[name], 'second')}",
                order=load >= _MIN_OFFERED_LOAD,
            )
            for name in SUGGESTED_UNITS
            if _MIN_REVIEW_SECONDS <= median * UNITS[name] <= _MAX_REVIEW_SECONDS
            and (load := load_if_seconds * UNITS[name]) <= _MAX_OFFERED_LOAD
        ]
        problem = "holds numbers with no unit."
        if unit:
            review = time_in_words(median * unit_seconds("", unit), "second")
            problem = (
                f"does not fit the arrivals if it is in {unit}: a review would take {review}, and all jobs "
                f"arrive within {time_in_words(self.span, 'second')}."
            )
        return Question(
            f"{self.table.source}: {header} {problem}", units, "Set its unit in log.units." * (not unit)
        )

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


def fitting_units(numbers: np.ndarray, gaps: Sequence[np.ndarray]) -> dict[str, float]:
    """Return the units in which durations fit one of the `gaps`, with the share of rows that equal it."""
    numbers, fits = numbers[:_COMPARED_ROWS], dict[str, float]()
    filled = numbers[numbers > 0]
    step = next(
        (step for step in (1, 0.1, 0.01) if np.allclose(filled / step, (filled / step).round(), 0, 1e-6)),
        0.001,
    )
    for gap in (gap[:_COMPARED_ROWS] for gap in gaps):
        is_known = (numbers > 0) & ~np.isnan(gap)
        resolution = ROUNDING if (gap[is_known] % 60).any() else 60
        for unit in SUGGESTED_UNITS:
            tolerance = resolution + step * UNITS[unit]
            excess, is_long = numbers[is_known] * UNITS[unit] - gap[is_known], gap[is_known] > 3 * tolerance
            is_equal = np.abs(excess[is_long]) <= tolerance
            if (
                is_equal.sum() >= max(3, _FEWEST_EQUAL * len(is_equal))
                and np.mean(excess > tolerance) <= _MOST_EXCEEDING
            ):
                fits[unit] = max(fits.get(unit, 0), float(is_equal.mean()))
    return fits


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
