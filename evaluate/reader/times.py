"""Instants and durations as people export them, in seconds."""

import re
import warnings

import numpy as np
import pandas as pd

from evaluate.reader.table import Table
from queueing.errors import InputError, require_choice
from queueing.system.times import UNITS, unit_seconds

_NUMBER = r"\d+(?:[.,]\d+)?"
_SHORT_DATE = r"^(\d{1,2})([./-])(\d{1,2})[./-](\d{4}|\d{2})\b,?"


def durations(table: Table, column: str, unit: str | None) -> np.ndarray:
    """Numbers in `unit`, clock times such as 0:01:30 or 1:30, or text such as 1m 30s and PT90S."""
    if pd.api.types.is_timedelta64_dtype(table.frame[column]):
        seconds = table.frame[column].dt.total_seconds().to_numpy(float)
    else:
        numbers = table.try_numbers(column)[0]
        bare = ~np.isnan(numbers)
        if unit is None:
            table.refuse(bare, column, "has no unit. Set log.handling_unit, for example to seconds.")
        scale = unit_seconds("log.handling_unit", unit or "s")
        codes, cells = pd.factorize(table.text(column)[~bare])
        seconds = numbers * scale
        seconds[~bare] = np.array([_duration(cell, scale) for cell in cells])[codes]
    table.refuse(
        ~(np.isfinite(seconds) & (seconds >= 0)), column, "is not a duration. Write it as 0:01:30 or 90s."
    )
    return seconds


def _duration(cell: str, scale: float) -> float:
    """Two-part clock times are minutes and seconds, unless the unit is the hour."""
    text = cell.strip().lower().replace(", ", " ")
    if clock := re.fullmatch(rf"(?:(\d+) days? )?(?:(\d+):)?(\d+):({_NUMBER})", text):
        days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in clock.groups())
        total = 86_400 * days + 3600 * hours + 60 * minutes + seconds
        return total * (60 if clock[2] is None and scale == 3600 else 1)
    if text.startswith("p"):
        text = text[1:].replace("t", "")
    parts = re.findall(rf"({_NUMBER}) *([a-z]+) *", text)
    if not parts or re.sub(rf"{_NUMBER} *[a-z]+ *", "", text):
        return np.nan
    return sum(float(amount.replace(",", ".")) * UNITS.get(name, np.nan) for amount, name in parts)


def instants(table: Table, column: str, unit: str | None, date_order: str | None) -> np.ndarray:
    """Dates with times, Unix times, or numbers in `unit`."""
    if pd.api.types.is_datetime64_any_dtype(table.frame[column]):
        times = pd.to_datetime(table.frame[column], utc=True)
    elif not np.isnan(table.try_numbers(column)[0]).all():
        return _numeric_instants(table, column, unit)
    else:
        text = _year_first(table, column, date_order)
        undated = text.str.match(r"\d{1,2}:|\D*$").to_numpy(bool)  # pandas would fill in today's date
        table.refuse(undated, column, "has no date. Export the date too.")
        times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
        with warnings.catch_warnings(action="ignore"):
            written = pd.to_datetime(text[times.isna()], format="mixed", utc=True, errors="coerce")
        times = times.fillna(written.dt.as_unit("us"))
    table.refuse(times.isna().to_numpy(), column, "is not a time. Write it as 2026-03-01 14:05:00.")
    return (times - times.min()).dt.total_seconds().to_numpy(float)


def _numeric_instants(table: Table, column: str, unit: str | None) -> np.ndarray:
    numbers = table.numbers(column)
    if unit is not None:
        return numbers * unit_seconds("log.arrival_unit", unit)
    for per_second in (1, 1e3, 1e6, 1e9):
        if numbers.min() / per_second > 5e8 and numbers.max() / per_second < 5e9:  # 1985 to 2128
            return numbers / per_second
    raise InputError(
        f"{table.source}: {column} holds numbers that are not Unix times. "
        "Set log.arrival_unit, for example to seconds, or to days for spreadsheet dates."
    )


def _year_first(table: Table, column: str, date_order: str | None) -> pd.Series:
    """Rewrite dates such as 3/4/2026, with one order of day and month for the whole column."""
    text = table.text(column).str.strip().astype(object)
    parts = text.str.extract(_SHORT_DATE).dropna()
    if date_order is not None:
        require_choice("log.date_order", date_order, ("dmy", "mdy"))
    if parts.empty:
        return text
    first, second = parts[0].astype(int), parts[2].astype(int)
    if date_order is None:
        day_first, month_first = first.max() > 12 or (parts[1] == ".").all(), second.max() > 12
        one_day = len(parts.drop_duplicates()) == 1 and len(parts) == len(text)
        if day_first == month_first and not one_day:
            problem = "may have the day or the month first. Set log.date_order to dmy or mdy."
            table.refuse(text.index.isin(parts.index), column, problem)
        date_order = "mdy" if month_first else "dmy"
    day, month = (0, 2) if date_order == "dmy" else (2, 0)
    dates = ("20" + parts[3]).str[-4:] + "-" + parts[month].str.zfill(2) + "-" + parts[day].str.zfill(2)
    table.refuse(
        text.index.isin(parts.index[parts[month].astype(int) > 12]), column, f"is not in {date_order} order."
    )
    text[parts.index] = dates + text[parts.index].str.replace(_SHORT_DATE, "", regex=True)
    return text
