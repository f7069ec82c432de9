"""Parsing and validating the keys under `log` in a queue file, which docs/inputs.md describes."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from evaluate.inputs.times.dates import DATE_ORDERS, find_zone
from evaluate.scores.context import Scale
from queueing.errors import InputError, require_choice, require_positive
from queueing.names import clean_name, label_key, name_key
from queueing.system.description import parse_number
from queueing.system.times import read_time, unit_name, unit_seconds

KEYS = (
    *("columns", "time_unit", "handling_unit", "arrival_unit", "date_order", "time_zone", "hours_a_day"),
    *("written_zone", "longest_review", "outcomes", "repeated_ids", "other_classes", "from", "to"),
)
OUTCOMES = ("waiting", "in_review", "done", "gave_up")
LEAVE_OUT = "leave_out"
# Special keys of `other_classes`: every label that is not listed, and an empty label.
ANY_LABEL, BLANK = "*", "blank"


@dataclass(frozen=True)
class LogOptions:
    """The settings for reading a log.

    `columns` maps pcmu's column names to the file's headers; an empty tuple turns a column off. `first_day`
    and `last_day` are `from` and `to`, in days since 1970. `scale` comes from the command or a deployed plan.
    """

    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)
    time_unit: str = "hour"
    handling_unit: str | None = None
    arrival_unit: str | None = None
    date_order: str | None = None
    time_zone: str | None = None
    hours_a_day: float | None = None
    written_zone: str | None = None
    longest_review: float | None = None
    outcomes: dict[str, str] = field(default_factory=dict)
    repeated_ids: str | None = None
    other_classes: dict[str, str] = field(default_factory=dict)
    first_day: int | None = None
    last_day: int | None = None
    scale: Scale = field(default_factory=Scale)

    def __post_init__(self) -> None:
        for key in ("handling_unit", "arrival_unit"):
            if getattr(self, key) is not None:
                unit_seconds(f"log.{key}", getattr(self, key))
        if self.date_order is not None:
            require_choice("log.date_order", self.date_order, DATE_ORDERS)
        if self.repeated_ids is not None:
            require_choice("log.repeated_ids", self.repeated_ids, ("sum", "longest", "separate"))
        for key in ("time_zone", "written_zone"):
            if getattr(self, key) is not None:
                find_zone(getattr(self, key), f"log.{key}")
        if self.longest_review is not None:
            require_positive("log.longest_review", self.longest_review)
        for meaning in self.outcomes.values():
            require_choice("log.outcomes", meaning, OUTCOMES)
        if self.hours_a_day is not None:
            require_positive("log.hours_a_day", self.hours_a_day)
            if self.hours_a_day > 24:
                raise InputError(f"log.hours_a_day must be at most 24, not {self.hours_a_day:g}.")


def options_from(settings: dict[str, Any]) -> LogOptions:
    """Build the options from the mapping under `log` in a queue file."""
    choices: dict[str, Any] = {
        key: name_key(settings[key]) or None
        for key in ("handling_unit", "arrival_unit", "date_order", "repeated_ids")
        if key in settings
    }
    unit_seconds("log.time_unit", settings.get("time_unit", "hour"))
    time_unit = unit_name(settings.get("time_unit", "hour"))
    return LogOptions(
        columns=_columns(settings.get("columns") or {}),
        time_unit=time_unit,
        time_zone=clean_name(settings.get("time_zone")) or None,
        hours_a_day=parse_number(settings.get("hours_a_day")),
        written_zone=clean_name(settings.get("written_zone")) or None,
        longest_review=read_time("log.longest_review", settings.get("longest_review"), time_unit),
        outcomes=_outcomes(settings.get("outcomes") or {}),
        other_classes=_other_classes(settings.get("other_classes") or {}),
        first_day=read_day("log.from", settings.get("from")),
        last_day=read_day("log.to", settings.get("to")),
        **choices,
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


def _outcomes(value: Any) -> dict[str, str]:
    if not isinstance(value, dict):
        raise InputError("log.outcomes maps your words to ours, as in {Aufgelegt: gave_up}.")
    return {name_key(theirs): name_key(ours).replace(" ", "_") for theirs, ours in value.items()}


def _other_classes(value: Any) -> dict[str, str]:
    pairs = value if isinstance(value, dict) else {ANY_LABEL: value}
    is_left_out = (LEAVE_OUT, "leave out")
    return {
        label_key(theirs): LEAVE_OUT if name_key(ours) in is_left_out else clean_name(ours)
        for theirs, ours in pairs.items()
    }


def read_day(key: str, value: Any) -> int | None:
    """Return a date such as 2026-03-01 as days since 1970, or None if it is blank. An error names `key`."""
    if value in (None, ""):
        return None
    day = pd.to_datetime(str(value), format="%Y-%m-%d", errors="coerce")
    if pd.isna(day):
        raise InputError(f"{key} must be a date such as 2026-03-01, not {value!r}.")
    return (day - pd.Timestamp(0)).days
