"""Arrival and service rates from a log of reviewed jobs."""

from pathlib import Path
from typing import Any

import numpy as np

from evaluate.reader import read_table
from evaluate.reader.times.durations import DurationReader
from evaluate.reader.times.instants import InstantReader
from evaluate.scores import match_classes, match_groups, require_every_class
from queueing.errors import InputError
from queueing.system import System
from queueing.system.times import unit_seconds

_ARRIVAL = ("arrival_time", "arrival", "arrived", "arrived_at", "created_at", "timestamp")
_HANDLING = ("handling_time", "handling", "handle_time", "service_time", "duration")
_LABEL = ("label", "true_class", "class")
# A header such as handling_seconds names its own unit.
_WITH_UNIT = {
    f"{name}_{spelling}": unit
    for name in _HANDLING
    for unit in ("ms", "s", "sec", "seconds", "min", "minutes", "h", "hours")
    for spelling in (unit, f"({unit})")
}
_COLUMNS = {*_ARRIVAL, *_HANDLING, *_WITH_UNIT, *_LABEL, "group"}


def estimate_rates(
    path: Path,
    system: System,
    columns: Any = None,
    time_unit: str = "hour",
    handling_unit: str | None = None,
    arrival_unit: str | None = None,
    date_order: str | None = None,
) -> tuple[list[float], list[float]]:
    """Each of the system's classes' arrival and service rate, per `time_unit`."""
    if not isinstance(columns or {}, dict):
        raise InputError("log.columns maps our names to yours, as in {arrival_time: Created}.")
    table = read_table(path, _COLUMNS.__contains__, columns)
    label, arrival, handling = (
        table.require(*spellings, setting="log.columns")
        for spellings in (_LABEL, _ARRIVAL, (*_HANDLING, *_WITH_UNIT))
    )
    everything = np.ones(len(table), bool)
    group = match_groups(table, system, everything, [])
    table.refuse(group < 0, "group", "is missing. Fill it in or remove the row.")
    true_class = match_classes(table, label, system, group, everything)
    require_every_class(true_class, system, f"{path} has no rows")
    unit = unit_seconds("log.time_unit", time_unit)
    reader = InstantReader(table, arrival_unit, date_order)
    times = reader.resolve({arrival: reader.split([arrival])})[arrival]
    table.refuse(np.isnan(times.wall) | times.lacks_date, arrival, "has no date. Export the date too.")
    span = np.ptp(times.wall - np.nan_to_num(times.offset)) / unit
    lengths = DurationReader(table, handling_unit, 24, span * unit, []).read(handling)
    table.refuse(np.isnan(lengths), handling, "is blank. Fill it in.")
    work = np.bincount(true_class, lengths) / unit
    if span == 0:
        raise InputError(f"{path}: every job arrives at the same time. Export the times in full.")
    for k in np.flatnonzero(work == 0):
        raise InputError(f"{path}: class {system.names[k]!r} takes no time at all. Check {handling}.")
    counts = np.bincount(true_class)
    # n arrivals span n − 1 gaps.
    return (counts * (len(table) - 1) / len(table) / span).tolist(), (counts / work).tolist()
