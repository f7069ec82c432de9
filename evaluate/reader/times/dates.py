"""Written dates, and the one order of day, month and year that a whole log has."""

import re
import unicodedata
from datetime import date

import numpy as np

from queueing.system.shifts import DAYS

ORDERS = ("dmy", "mdy", "ymd")
# What a date such as 0000-00-00 reads as. Like any day before 1971, it stands for "not known".
PLACEHOLDER = -1e6
_EPOCH = date(1970, 1, 1).toordinal()
_LAST_SHORT_YEAR = 68
# In English, German, French, Spanish, Italian, Portuguese and Dutch. A word may stop after three letters.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_OTHER_WEEKDAYS = (
    "montag dienstag mittwoch donnerstag freitag samstag sonntag lundi mardi mercredi jeudi vendredi samedi "
    "dimanche lunes martes miercoles jueves viernes sabado domingo lunedi martedi mercoledi giovedi venerdi "
    "sabato domenica maandag dinsdag woensdag donderdag vrijdag zaterdag zondag"
)
_FILLERS = ("t", "at", "of", "on", "de", "um", "a", "uhr", "st", "nd", "rd", "th", "er", "年", "月", "日")
# A reading is absurd if it spreads the log over so many days, and so many times as many as another does.
_ABSURD_DAYS, _ABSURD_FACTOR = 360, 10


def day_number(year: int, month: int, day: int) -> float:
    """Days from 1970, or NaN if there is no such date."""
    if year < 100:
        year += 2000 if year <= _LAST_SHORT_YEAR else 1900
    try:
        return date(year, month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return np.nan


def readings(text: str) -> list[float]:
    """The day number under each of `ORDERS`. A date that shows its own order has the same in all."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(c))
    numbers, month, weekday = re.findall(r"[0-9]+", plain), None, None
    for word in re.findall(r"[^\W\d_]+", plain):
        if word in _FILLERS:
            continue
        months = [n for n, names in enumerate(_MONTHS, 1) if len(word) > 2 and _begins(word, names)]
        weekdays = [n for n, name in enumerate(DAYS) if len(word) > 1 and name.startswith(word)]
        if len(months) == 1:
            month = months[0]
        elif weekdays:
            weekday = weekdays[0]
        elif len(word) < 2 or not _begins(word, _OTHER_WEEKDAYS):
            return [np.nan] * len(ORDERS)
    days = _with_named_month(numbers, month) if month and len(numbers) < 3 else _in_figures(numbers)
    if re.search(r"\d\.\s?\d+\.", plain) and not np.isnan(days[0]):
        days[1] = days[0] if days[1] == days[0] else np.nan  # dates with points have the day first
    on_weekday = [day if (day + 3) % 7 == weekday else np.nan for day in days]
    return days if np.isnan(on_weekday).all() else on_weekday


def _begins(word: str, names: str) -> bool:
    return any(name.startswith(word) for name in names.split())


def _with_named_month(numbers: list[str], month: int) -> list[float]:
    if len(numbers) != 2:
        return [np.nan] * len(ORDERS)
    first, last = map(int, numbers)
    day_first, year_first = day_number(last, month, first), day_number(first, month, last)
    if len(numbers[0]) > 2 or len(numbers[1]) > 2:
        return [year_first if len(numbers[0]) > 2 else day_first] * len(ORDERS)
    return [day_first, day_first, year_first]


def _in_figures(numbers: list[str]) -> list[float]:
    if len(numbers) == 1 and len(digits := numbers[0]) in (6, 8):
        has_year_first = len(digits) == 8 and not np.isnan(
            _in_figures([digits[:4], digits[4:6], digits[6:]])[0]
        )
        cut = 4 if has_year_first and digits.startswith(("19", "20", "00", "99")) else 2
        numbers = [digits[:cut], digits[cut : cut + 2], digits[cut + 2 :]]
    if len(numbers) != 3:
        return [np.nan] * len(ORDERS)
    first, middle, last = map(int, numbers)
    if {numbers[0], numbers[2]} & {"0000", "0001", "1900"} or not (first or middle or last):
        return [PLACEHOLDER] * len(ORDERS)
    if len(numbers[0]) > 2:
        return [day_number(first, middle, last)] * len(ORDERS)
    year_first = day_number(first, middle, last) if len(numbers[2]) <= 2 else np.nan
    return [day_number(last, middle, first), day_number(last, first, middle), year_first]


def possible_orders(days: np.ndarray) -> list[str]:
    """The orders that fit all `days`, which has the readings of each date. Those that agree count once.

    If none fits them all, it is the one that fits most.
    """
    days = days[~np.isnan(days).all(axis=1)]
    misfits = np.isnan(days).sum(axis=0)
    if misfits.min() > 0 or not len(days):
        return [ORDERS[misfits.argmin()]]
    spans: dict[str, float] = {}
    for position in np.flatnonzero(misfits == 0):
        own = days[:, position]
        if not any(np.array_equal(own, days[:, ORDERS.index(order)]) for order in spans):
            known = own[own > 0]
            spans[ORDERS[position]] = (
                np.ptp(np.quantile(known, (0.05, 0.95), method="nearest")) if len(known) else 0
            )
    most = max(_ABSURD_DAYS, _ABSURD_FACTOR * min(spans.values()))
    return [order for order, span in spans.items() if span <= most]
