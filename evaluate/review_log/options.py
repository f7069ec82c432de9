"""The keys under `log` in a queue file."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from evaluate.reader.times.dates import ORDERS
from evaluate.reader.times.zones import find_zone
from queueing.errors import InputError, require_choice, require_positive
from queueing.names import label_key, name_key, tidy
from queueing.system.description import number
from queueing.system.times import unit_name, unit_seconds

KEYS = (
    *("columns", "time_unit", "handling_unit", "arrival_unit", "date_order", "time_zone", "hours_a_day"),
    *("gave_up", "repeated_ids", "other_classes", "from", "to"),
)
LEAVE_OUT = "leave_out"
# In `other_classes`, this stands for every label that is not listed.
ANY_LABEL = "*"


@dataclass(frozen=True)
class LogOptions:
    """`columns` maps our names to one or two of the file's, or to none. Days are counted from 1970."""

    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)
    time_unit: str = "hour"
    handling_unit: str | None = None
    arrival_unit: str | None = None
    date_order: str | None = None
    time_zone: str | None = None
    hours_a_day: float | None = None
    gave_up: tuple[str, ...] = ()
    repeated_ids: str | None = None
    other_classes: dict[str, str] = field(default_factory=dict)
    first_day: int | None = None
    last_day: int | None = None

    def __post_init__(self) -> None:
        for key in ("handling_unit", "arrival_unit"):
            if getattr(self, key) is not None:
                unit_seconds(f"log.{key}", getattr(self, key))
        if self.date_order is not None:
            require_choice("log.date_order", self.date_order, ORDERS)
        if self.repeated_ids is not None:
            require_choice("log.repeated_ids", self.repeated_ids, ("sum", "longest", "separate"))
        if self.time_zone is not None:
            find_zone(self.time_zone)
        if self.hours_a_day is not None:
            require_positive("log.hours_a_day", self.hours_a_day)
            if self.hours_a_day > 24:
                raise InputError(f"log.hours_a_day must be at most 24, not {self.hours_a_day:g}.")


def options_from(found: dict[str, Any]) -> LogOptions:
    words = {
        key: name_key(found[key]) or None
        for key in ("handling_unit", "arrival_unit", "date_order", "repeated_ids")
        if key in found
    }
    unit_seconds("log.time_unit", found.get("time_unit", "hour"))
    return LogOptions(
        columns=_columns(found.get("columns") or {}),
        time_unit=unit_name(found.get("time_unit", "hour")),
        time_zone=tidy(found.get("time_zone")) or None,
        hours_a_day=number(found.get("hours_a_day")),
        gave_up=tuple(map(name_key, _listed(found.get("gave_up") or []))),
        other_classes=_other_classes(found.get("other_classes") or {}),
        first_day=_day("from", found.get("from")),
        last_day=_day("to", found.get("to")),
        **words,
    )


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _columns(value: Any) -> dict[str, tuple[str, ...]]:
    if not isinstance(value, dict):
        raise InputError("log.columns maps our names to yours, as in {arrival_time: Created}.")
    return {
        ours: tuple(str(header) for header in _listed(theirs) if name_key(header) not in ("", "none", "null"))
        for ours, theirs in value.items()
    }


def _other_classes(value: Any) -> dict[str, str]:
    pairs = value if isinstance(value, dict) else {ANY_LABEL: value}
    is_left_out = (LEAVE_OUT, "leave out")
    return {
        label_key(theirs): LEAVE_OUT if name_key(ours) in is_left_out else tidy(ours)
        for theirs, ours in pairs.items()
    }


def _day(key: str, value: Any) -> int | None:
    if value in (None, ""):
        return None
    day = pd.to_datetime(str(value), format="%Y-%m-%d", errors="coerce")
    if pd.isna(day):
        raise InputError(f"log.{key} must be a date such as 2026-03-01, not {value!r}.")
    return (day - pd.Timestamp(0)).days
