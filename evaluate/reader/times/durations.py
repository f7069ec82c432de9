"""A column of durations: which unit its numbers have, and how long its days are."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evaluate.reader.table import Table
from evaluate.reader.times.cells import DAY, filled_text, split_unit
from evaluate.reader.times.spelled_lengths import parts_of, seconds_of
from queueing.errors import InputError
from queueing.system.times import UNITS, time_in_words, unit_seconds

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
