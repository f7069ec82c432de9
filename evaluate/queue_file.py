"""A queue file: YAML that lists the classes, with their rates typed in or estimated from a review log."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from evaluate.reader.decoding import find_encoding, read_bytes
from evaluate.review_log import estimate_rates
from queueing.errors import InputError, require_positive
from queueing.system import System
from queueing.system.description import (
    OPTIONAL_CLASS_KEYS,
    SYSTEM_KEYS,
    check_keys,
    class_entries,
    is_team,
    located,
    number,
    system_from,
)
from queueing.system.times import one_hour, unit_name

_MAX_BYTES = 2**20
_LOG_KEYS = ("columns", "time_unit", "handling_unit", "arrival_unit", "date_order")
# Without a horizon, one time unit is used if it holds this many jobs, and else the time for 100.
_USUAL_JOBS = (50, 10_000)


class _Loader(yaml.BaseLoader):
    """Every value is text, so a group called `no`, `null` or `007` keeps its name."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        merged: dict[Any, Any] = {}
        own = super().construct_mapping(node, deep)
        keys = [key.value for key, _ in node.value]
        if len(own) < len(keys):
            repeated = next(key for key in keys if keys.count(key) > 1)
            raise yaml.MarkedYAMLError(problem=f"{repeated!r} is given twice", problem_mark=node.start_mark)
        shared = own.pop("<<", [])
        for part in shared if isinstance(shared, list) else [shared]:
            merged = (part if isinstance(part, dict) else {"<<": part}) | merged
        return merged | own


def read_queue(path: str | Path) -> System:
    """Read a queue file as a `System`. Rates and times keep the file's unit.

    With `sharing` or `shifts` it is the whole team's. Without them it is what one reviewer faces, so the
    arrival rates are divided among the `reviewers`.

    >>> from pathlib import Path
    >>> from evaluate.queue_file import read_queue
    >>> _ = Path("team.yaml").write_text('''
    ... reviewers: 2
    ... classes:
    ...   - {label: 1, arrival_rate: 40, service_rate: 50, cost: 15}
    ...   - {label: 0, arrival_rate: 200, service_rate: 200, cost: 1}
    ... ''')
    >>> read_queue("team.yaml").arrival_rates
    array([ 20., 100.])
    """
    path = Path(path).expanduser()
    data = read_bytes(path, _MAX_BYTES)
    try:
        content = yaml.load(data.decode(find_encoding(data, path)).expandtabs(2), _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", "not YAML")
        raise InputError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: {problem}. Fix the YAML."
        ) from error
    with located(path):
        found = check_keys(content, ["classes"], (*SYSTEM_KEYS, "log"))
        if (log := found.pop("log", None)) is not None:
            found["classes"] = _with_rates(found, log, path.parent)
        return system_from(found) if is_team(found) else _one_reviewer(found)


def _one_reviewer(found: dict[str, Any]) -> System:
    """As in the paper, jobs are dealt at random, so each reviewer sees a share of the arrivals."""
    reviewers = number(found.pop("reviewers", 1))
    require_positive("reviewers", reviewers)
    system = system_from(found)
    classes = [replace(c, arrival_rate=c.arrival_rate / reviewers) for c in system.classes]
    system = replace(system, classes=classes, one_of=reviewers)
    if "horizon" in found:
        return system
    if system.arrival_profile:
        return replace(system, horizon=len(system.arrival_profile) * one_hour(system.time_unit))
    rate = float(system.arrival_rates.sum())
    return system if _USUAL_JOBS[0] <= rate <= _USUAL_JOBS[1] else replace(system, horizon=100 / rate)


def _with_rates(found: dict[str, Any], log: Any, folder: Path) -> list[dict[str, Any]]:
    """The classes. A rate that is typed in stays."""
    clock = {"time_unit": unit_name(found["time_unit"])} if "time_unit" in found else {}
    with located("log"):
        log = clock | check_keys({"path": log} if isinstance(log, str) else log, ["path"], _LOG_KEYS)
        if clock and unit_name(log["time_unit"]) != clock["time_unit"]:
            raise InputError("time_unit differs from the file's own. Remove this one.")
    classes = []
    for position, entry in enumerate(class_entries(found["classes"]), 1):
        with located(f"class {position}"):
            classes.append(
                check_keys(entry, ["label"], [*OPTIONAL_CLASS_KEYS, "arrival_rate", "service_rate"])
            )
    unrated = [entry | {"arrival_rate": 1, "service_rate": 1} for entry in classes]
    outline = system_from(clock | {"classes": unrated})
    rates = estimate_rates(folder / Path(str(log.pop("path"))).expanduser(), outline, **log)
    return [
        {"arrival_rate": a, "service_rate": s} | entry for entry, a, s in zip(classes, *rates, strict=True)
    ]
