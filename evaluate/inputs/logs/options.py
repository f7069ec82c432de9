"""Parse and check the keys under `log` in a queue file, which docs/inputs.md describes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeAlias

import pandas as pd

from evaluate.inputs.headers import INSTANTS, LOG_ROLE_OF, LOG_STEMS, OUTPUTS, is_output_role
from evaluate.inputs.mapping import ColumnMapping
from evaluate.inputs.options import EVERY, SCALE_KEYS, TABLE_KEYS, ReadOptions, plain_value
from evaluate.inputs.times.dates import DATE_ORDERS, find_zone
from evaluate.inputs.times.instants import split_unit
from queueing.errors import InputError, require_choice, require_positive, suggest
from queueing.files import as_yaml
from queueing.names import clean_name, label_key, name_key
from queueing.system.description import parse_number
from queueing.system.times import read_time, unit_name, unit_seconds

KEYS = (
    *(
        *TABLE_KEYS,
        *SCALE_KEYS,
        "time_unit",
        "handling_unit",
        "arrival_unit",
        "units",
        "date_order",
        "time_zone",
    ),
    *(
        "written_zone",
        "hours_a_day",
        "longest_review",
        "outcomes",
        "repeated_ids",
        "other_classes",
        "from",
        "to",
    ),
)
# In the order of a job's life. The first leaves it to the job's times.
OUTCOMES = ("infer", "waiting", "open", "in_review", "cancelled", "gave_up", "done")
LEAVE_OUT = "leave_out"


@dataclass(frozen=True)
class LogOptions(ReadOptions):
    """The settings for reading a log. `first_day` and `last_day` are `from` and `to`, in days since 1970."""

    prefix: ClassVar[str] = "log."

    time_unit: str = "hour"
    handling_unit: str | None = None
    arrival_unit: str | None = None
    units: dict[str, str] = field(default_factory=dict)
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

    def __post_init__(self) -> None:
        super().__post_init__()
        units = {"handling_unit": self.handling_unit, "arrival_unit": self.arrival_unit}
        for key, unit in (units | {f"units.{header}": unit for header, unit in self.units.items()}).items():
            if unit is not None:
                unit_seconds(f"log.{key}", unit)
        for key, choices in (("date_order", DATE_ORDERS), ("repeated_ids", ("sum", "longest", "separate"))):
            if getattr(self, key) is not None:
                require_choice(f"log.{key}", getattr(self, key), choices)
        for key in ("time_zone", "written_zone"):
            if getattr(self, key) is not None:
                find_zone(getattr(self, key), f"log.{key}")
        for key in ("longest_review", "hours_a_day"):
            if getattr(self, key) is not None:
                require_positive(f"log.{key}", getattr(self, key))
        for meaning in self.outcomes.values():
            require_choice("log.outcomes", meaning, OUTCOMES)
        if (self.hours_a_day or 0) > 24:
            raise InputError(f"log.hours_a_day must be at most 24, not {self.hours_a_day:g}.")

    def spell(self, settings: Mapping[str, Any]) -> str:
        """Return settings as they are set in a queue file, or in the command if they can be."""
        values: dict[str, Any] = {}
        for key, value in settings.items():
            name, _, entry = key.partition(".")
            if entry not in ("", EVERY) and name != "columns":
                values.setdefault(name, {})[entry] = plain_value(key, value)
            else:
                values[key.removesuffix(f".{EVERY}")] = plain_value(key, value)
        return " and ".join(
            ReadOptions().spell({key: value})
            if key in (*SCALE_KEYS, "positive", "combine")
            else f"log.{key} to {as_yaml(value)}"
            for key, value in values.items()
        )


LogMapping: TypeAlias = ColumnMapping[LogOptions]


def options_from(settings: dict[str, Any]) -> LogOptions:
    """Build the options from the mapping under `log` in a queue file."""
    unit_seconds("log.time_unit", settings.get("time_unit", "hour"))
    time_unit = unit_name(settings.get("time_unit", "hour"))
    other_classes = settings.get("other_classes") or {}
    pooled = other_classes if isinstance(other_classes, dict) else {EVERY: other_classes}
    outcomes = _entries(settings, "outcomes", "your words to ours, as in {Aufgelegt: gave_up}")
    options = LogOptions.parse(
        settings,
        time_unit=time_unit,
        units=_entries(settings, "units", "columns to units, as in {wait_time: milliseconds}"),
        hours_a_day=parse_number(settings.get("hours_a_day")),
        longest_review=read_time("log.longest_review", settings.get("longest_review"), time_unit),
        outcomes={theirs: ours.replace(" ", "_") for theirs, ours in outcomes.items() if ours},
        other_classes={
            label_key(theirs): LEAVE_OUT if name_key(ours) in (LEAVE_OUT, "leave out") else clean_name(ours)
            for theirs, ours in pooled.items()
        },
        first_day=read_day("log.from", settings.get("from")),
        last_day=read_day("log.to", settings.get("to")),
        **{key: clean_name(settings.get(key)) or None for key in ("time_zone", "written_zone")},
        **{
            key: name_key(settings.get(key)) or None
            for key in ("handling_unit", "arrival_unit", "date_order", "repeated_ids")
        },
    )
    columns, handling_unit = {}, options.handling_unit
    for ours, headers in options.columns.items():  # a role may be spelled as its header is: handling_minutes
        stem, unit = split_unit(ours)
        role = LOG_ROLE_OF.get(stem, ours)
        if headers and role not in LOG_STEMS and not is_output_role(role):
            raise InputError(
                f"log.columns.{ours} is not a column that is read. {suggest(ours, [*LOG_STEMS, *OUTPUTS])}"
            )
        if len(headers) > (2 if role in INSTANTS else 1) and role != "handling_time":
            raise InputError(
                f"log.columns.{ours} lists too many. Only a time takes two, and only handling_time more."
            )
        columns[role] = headers
        handling_unit = handling_unit or (unit if role == "handling_time" else None)
    return replace(options, columns=columns, handling_unit=handling_unit)


def _entries(settings: dict[str, Any], key: str, example: str) -> dict[str, str]:
    if not isinstance(entries := settings.get(key) or {}, dict):
        raise InputError(f"log.{key} maps {example}.")
    return {theirs: name_key(ours) for theirs, ours in entries.items()}


def read_day(key: str, value: Any) -> int | None:
    """Return a date such as 2026-03-01 as days since 1970, or None if it is blank. An error names `key`."""
    if value in (None, ""):
        return None
    day = pd.to_datetime(str(value), format="%Y-%m-%d", errors="coerce")
    if pd.isna(day):
        raise InputError(f"{key} must be a date such as 2026-03-01, not {value!r}.")
    return (day - pd.Timestamp(0)).days
