"""One duration that is written out: a clock time such as 0:01:30, or text such as 1m 30s and PT90S."""

import re
from datetime import datetime

import numpy as np

from evaluate.reader.times.cells import DAY
from queueing.system.times import UNITS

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
