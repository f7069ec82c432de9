"""Time zones: as cells write them, and the team's own."""

import re
from datetime import datetime
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from queueing.errors import InputError, suggest

_HOURS = {
    0: "Z UT UTC GMT WET",
    1: "BST CET MEZ WEST WAT",
    2: "CEST MESZ EET SAST CAT",
    3: "EEST MSK EAT IDT",
    8: "SGT HKT AWST PHT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
    -3: "ADT BRT ART",
    -4: "EDT",
    -5: "EST CDT",
    -6: "MDT",
    -7: "MST PDT",
    -8: "PST AKDT",
    -9: "AKST",
    -10: "HST",
}
_OFFSETS = {name: hours * 3600 for hours, names in _HOURS.items() for name in names.split()}
# These name several zones. A second name in the log tells which is meant.
_BESIDE = {
    "CST": dict.fromkeys(("CDT", "EST", "EDT", "MST", "MDT", "PST", "PDT"), -6),
    "AST": {"ADT": -4},
    "IST": {"GMT": 1, "IDT": 2},
}
_OFFSET = r"(?:UTC|GMT|Z)? ?([+-])(\d{1,2})(?::?([0-5]\d))?"
_REGION = r"[A-Z][A-Za-z]+/[A-Z][\w/+-]+"
_MARK = re.compile(
    rf"\s*(?:{_OFFSET}(?: [A-Z]{{2,5}})?|\[?({_REGION})\]?|\(?([A-Z]{{2,5}}|Z|z|utc|gmt)\)?)(?!\w)"
)


def split_zone(text: str) -> tuple[str, str]:
    """What follows a clock time, as its zone and the rest. An offset is given in seconds."""
    if not (found := _MARK.match(text)):
        return "", text
    sign, hours, minutes, region, name = found.groups()
    rest = re.sub(r"\(.*\)|\[.*\]", "", text[found.end() :])
    if sign:
        return f"{sign}{int(hours) * 3600 + int(minutes or 0) * 60}", rest
    return region or name.upper(), rest


@cache
def _zone_names() -> set[str]:
    """Finding them opens every zone's file."""
    return available_timezones()


def find_zone(name: str, key: str = "log.time_zone") -> ZoneInfo:
    known = {zone.casefold(): zone for zone in _zone_names()}
    if name.casefold() not in known:
        hint = suggest(name, sorted(known.values()))
        raise InputError(f"{key}: {name!r} is not a zone such as Europe/Paris. {hint}")
    return ZoneInfo(known[name.casefold()])


def offset_of(mark: str, all_marks: set[str], team: ZoneInfo | None) -> float | ZoneInfo | None:
    """A fixed offset in seconds, or a zone with summer time. None if the mark does not tell."""
    if mark[0] in "+-":
        return float(mark)
    if "/" in mark:
        return ZoneInfo(mark) if mark in _zone_names() else None
    for month in (1, 7) if team else ():
        moment = datetime(2025, month, 15, tzinfo=team)
        if moment.tzname() == mark:
            return (moment.utcoffset() or pd.Timedelta(0)).total_seconds()
    beside = [hours * 3600 for other, hours in _BESIDE.get(mark, {}).items() if other in all_marks]
    return beside[0] if beside else _OFFSETS.get(mark)


def offsets_in(zone: ZoneInfo, seconds: np.ndarray, *, is_utc: bool) -> np.ndarray:
    """The zone's offset at these times, which are in UTC or on its own clocks."""
    # Clocks change on the quarter hour, so each quarter is looked up once.
    codes, quarters = pd.factorize(np.nan_to_num(seconds).clip(0, 5e9) // 900)
    moments = [
        datetime.fromtimestamp(quarter * 900, zone if is_utc else ZoneInfo("UTC")) for quarter in quarters
    ]
    offsets = [moment.replace(tzinfo=zone).utcoffset() or pd.Timedelta(0) for moment in moments]
    return np.array([offset.total_seconds() for offset in offsets])[codes]
