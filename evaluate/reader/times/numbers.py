"""Instants that are numbers: Unix times, packed digits, spreadsheet dates, or a count of some unit."""

import numpy as np
import pandas as pd

from evaluate.reader.times.cells import DAY
from evaluate.reader.times.dates import ORDERS, readings
from evaluate.reader.times.written import Written
from queueing.errors import InputError
from queueing.system.times import UNITS, time_in_words, unit_seconds

_UTC = ("+0",)
_UNIX = (5e8, 5e9)  # 1985 to 2128
_LIKELY_UNIX = 2.2e9  # 2039
# A spreadsheet's days, for 2000 to 2040 and for any likely year. Its day 25,569 is 1 January 1970.
_LIKELY_SHEET_DAYS, _SHEET_DAYS, _SHEET_EPOCH = (36_526, 51_136), (26_000, 80_000), 25_569
# By the number of digits, how many of them may be the clock time's.
_CLOCK_DIGITS = {
    5: (0,),
    6: (0,),
    7: (0,),
    8: (0,),
    9: (4,),
    10: (2, 4),
    11: (6,),
    12: (4, 6),
    14: (6,),
    17: (9,),
}
_LIKELY_DAYS = (365, 47_482)  # 1971 to 2099
# So many distinct Unix times are never all packed dates by chance.
_NO_CHANCE = 30
_LIKELY_SPAN = (600, 20 * 365 * DAY)
# Tools write these for a time that is not known.
_UNKNOWN = (0, -1)


def from_numbers(
    numbers: np.ndarray, blank: np.ndarray, unit: str | None, date_order: str | None, subject: str
) -> Written:
    """`subject` names the file and the column in a question."""
    is_known = np.isfinite(numbers) & ~np.isin(numbers, _UNKNOWN)
    known, dated = numbers[is_known], np.where(is_known, numbers, np.nan)
    unknown = blank | np.isin(numbers, _UNKNOWN)
    if not len(known):
        return Written(numbers, blank, is_dated=False) if unit else Written(dated, unknown)
    low, high = np.quantile(known, (0.02, 0.98), method="nearest")  # without any placeholders
    packed = _packed(dated, unknown, date_order)
    if unit is not None:
        scale = unit_seconds("log.arrival_unit", unit)
        if packed and np.ptp(known) * scale < _LIKELY_SPAN[0]:
            raise InputError(
                f"{subject} holds dates such as {low:.0f}, and not {unit}. Remove log.arrival_unit."
            )
        if _within(low * scale, high * scale, _UNIX) and scale <= 1:
            return Written(dated * scale, unknown, marks=_UTC)
        if _within(low, high, _SHEET_DAYS) and scale == DAY:
            return _sheet_dates(dated, unknown)
        return Written(numbers * scale, blank, is_dated=False)

    per_second = next((n for n in (1, 1e3, 1e6, 1e9) if _within(low / n, high / n, _UNIX)), None)
    if packed and (not per_second or date_order or low > _LIKELY_UNIX or len(pd.unique(known)) >= _NO_CHANCE):
        return packed
    if packed:
        raise InputError(
            f"{subject} may hold Unix times or packed dates, as {low:.0f} is both. Set log.arrival_unit: "
            "seconds for the first, or log.date_order: ymd for the second."
        )
    if per_second:
        return Written(dated / per_second, unknown, marks=_UTC)
    if _within(low, high, _LIKELY_SHEET_DAYS) and (known % 1).any() and high - low < _LIKELY_SPAN[0]:
        return _sheet_dates(dated, unknown)
    raise InputError(f"{subject} holds numbers that are not Unix times or dates. {_advice(np.ptp(known))}")


def clock_from_numbers(numbers: np.ndarray, blank: np.ndarray) -> Written | None:
    """Times of day, as fractions of it or as digits such as 830 and 83000. None if they are neither."""
    most = np.nanmax(numbers, initial=0)
    if most < 1:
        return Written((numbers * DAY).round(3), blank, lacks_date=True)
    if most <= 24 and _are_hours_and_minutes(numbers[~np.isnan(numbers)]):
        return Written(_packed_clock((numbers * 100).round(), 4), blank, lacks_date=True)
    if most <= 24:
        return Written(numbers * UNITS["hour"], blank, lacks_date=True)
    seconds = _packed_clock(numbers, 4 if most <= 2400 else 6)
    return (
        Written(seconds, blank, lacks_date=True) if (np.isnan(seconds) == np.isnan(numbers)).all() else None
    )


def _are_hours_and_minutes(numbers: np.ndarray) -> bool:
    """As in 16.59. Among a few decimal hours, some would have more digits or end in over 59."""
    hundredths = (numbers % 1 * 100).round(6)
    return len(pd.unique(hundredths)) > 3 and bool(((hundredths < 60) & (hundredths % 1 == 0)).all())


def _within(low: float, high: float, limits: tuple[float, float]) -> bool:
    return limits[0] < low and high < limits[1]


def _sheet_dates(days: np.ndarray, blank: np.ndarray) -> Written:
    return Written(((days - _SHEET_EPOCH) * DAY).round(3), blank)


def _advice(span: float) -> str:
    units = [
        f"{name} (the log then spans {time_in_words(span * UNITS[name], 'second')})"
        for name in ("milliseconds", "seconds", "minutes", "hours", "days")
        if _LIKELY_SPAN[0] <= span * UNITS[name] <= _LIKELY_SPAN[1]
    ]
    return f"Set log.arrival_unit{' to ' if units else ''}{' or '.join(units)}."


def _packed(numbers: np.ndarray, blank: np.ndarray, date_order: str | None) -> Written | None:
    """Such as 260305 or 20260305083000, if every number is one. Six digits of date have the year first."""
    known = ~np.isnan(numbers)
    if (numbers[known] % 1).any() or numbers[known].min() < 0:
        return None
    digits = len(f"{numbers[known].max():.0f}")
    for clock_digits in _CLOCK_DIGITS.get(digits, ()):
        width = 6 if digits - clock_digits <= 6 else 8
        dates, clock = np.divmod(np.nan_to_num(numbers, nan=numbers[known][0]), 10.0**clock_digits)
        seconds = _packed_clock(clock, clock_digits)
        codes, distinct = pd.factorize(dates)
        if np.isnan(seconds).any() or len(distinct) > _LIKELY_DAYS[1]:
            continue
        days = np.array([readings(f"{date:0{width}.0f}") for date in distinct])
        if width == 6 and date_order is None:
            days = days[:, [ORDERS.index("ymd")] * len(ORDERS)]
        is_likely = (days >= _LIKELY_DAYS[0]) & (days < _LIKELY_DAYS[1])
        if is_likely.all(axis=0).any() and (digits != 5 or date_order):
            return Written(np.where(known, seconds, np.nan), blank, days, codes)
    return None


def _packed_clock(numbers: np.ndarray, digits: int) -> np.ndarray:
    hours, rest = np.divmod(numbers * 10.0 ** (6 - digits), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    return np.where(
        (hours < 24) & (minutes < 60) & (seconds < 60), hours * 3600 + minutes * 60 + seconds, np.nan
    )
