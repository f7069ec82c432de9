"""Time units, and the parsing and formatting of times such as 30m."""

import re
from typing import Any

from queueing.errors import InputError, require_choice
from queueing.names import name_key

# Each unit's length in seconds, and its spellings. The last but one, the singular, is its standard name.
_SPELLINGS = {
    1e-3: "ms millisecond milliseconds",
    1: "s sec secs second seconds",
    60: "m min mins minute minutes",
    3600: "h hr hrs hour hours",
    86_400: "d day days",
    604_800: "week weeks",
}
UNITS = {name: seconds for seconds, names in _SPELLINGS.items() for name in names.split()}
_AMOUNT_AND_UNIT = r"(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)\s*"


def unit_seconds(key: str, unit: object) -> float:
    """Return a unit's length in seconds. An error names the setting `key`."""
    require_choice(key, name_key(unit), UNITS)
    return UNITS[name_key(unit)]


def unit_name(unit: object) -> str:
    """Return a unit's standard name, such as "hour" for h, hrs and Hours."""
    return _SPELLINGS[unit_seconds("time_unit", unit)].split()[-2]


def one_hour(time_unit: str | None) -> float:
    """Return an hour's length in `time_unit`. A `System` with shifts or a profile always has a unit."""
    assert time_unit is not None
    return UNITS["hour"] / UNITS[time_unit]


def read_time(key: str, value: Any, time_unit: str | None) -> Any:
    """Parse a bare number, or text such as 30m or 1h 30m, in `time_unit`. Other types pass unchecked."""
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        text = value.strip().lower()
    parts = re.findall(_AMOUNT_AND_UNIT, text) if re.fullmatch(f"(?:{_AMOUNT_AND_UNIT})+", text) else []
    if not parts or any(name not in UNITS for _, name in parts):
        raise InputError(f"{key} must be a number above 0, or a time such as 30m or 2h, not {value!r}.")
    if time_unit is None:
        raise InputError(f"{key} is {value!r}, and the rates have no unit. Add one, as in time_unit: hour.")
    return sum(float(amount) * UNITS[name] for amount, name in parts) / UNITS[time_unit]


def time_in_words(time: float, time_unit: str | None) -> str:
    """Format a time in a unit that suits its size, such as "30 min", or bare without a `time_unit`."""
    if time_unit is None:
        return f"{time:.3g}"
    seconds = time * UNITS[time_unit]
    for name, threshold in (("days", 3 * UNITS["day"]), ("h", 2 * UNITS["hour"]), ("min", UNITS["minute"])):
        if seconds >= threshold * (1 - 1e-9):
            return f"{seconds / UNITS[name]:.3g} {name}"
    return f"{seconds:.3g} s" if seconds >= 1e-3 else "0 s"
