"""A queue file: YAML that lists the classes, and a review log that supplies what is not typed in."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml

from evaluate.reader.streams import find_encoding, read_bytes
from evaluate.review_log.jobs import Log
from evaluate.review_log.learning import fill_in
from evaluate.review_log.options import KEYS as LOG_KEYS
from evaluate.review_log.options import LogOptions, options_from
from evaluate.review_log.reading import read_log
from evaluate.review_log.summary import LogSummary, summarise
from queueing.errors import InputError, LimitError, require_positive
from queueing.names import Labels, as_labels
from queueing.system import System
from queueing.system.description import (
    MAX_SHIFTS,
    OPTIONAL_CLASS_KEYS,
    RATE_KEYS,
    SYSTEM_KEYS,
    check_keys,
    class_entries,
    is_team,
    located,
    number,
    system_from,
)
from queueing.system.times import one_hour, unit_name

_MAX_BYTES, _MAX_DEPTH = 2**20, 10
_EXPANDS = "with its aliases written out, the file is over the limit of 1 MiB"
_LOGGER = logging.getLogger("pcmu")
# Without a horizon, one time unit is used if it holds this many jobs, and else the time for 100.
_USUAL_JOBS = (50, 10_000)


class _Loader(yaml.BaseLoader):
    """Every value is text, so a group called `no`, `null` or `007` keeps its name."""

    merged_keys = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        # PyYAML takes 5 s and more for 1 MiB, so it stops at a list that is longer than any key takes.
        if isinstance(index, int) and index > MAX_SHIFTS:
            problem = f"this list has over {MAX_SHIFTS:,} entries, which no key takes"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=parent.start_mark)
        return super().compose_node(parent, index)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        merged: dict[Any, Any] = {}
        own = super().construct_mapping(node, deep)
        if len(own) < len(node.value):
            repeated = Counter(key.value for key, _ in node.value).most_common(1)[0][0]
            raise yaml.MarkedYAMLError(problem=f"{repeated!r} is given twice", problem_mark=node.start_mark)
        shared = own.pop("<<", [])
        for part in reversed(shared) if isinstance(shared, list) else [shared]:
            self.merged_keys += len(part)
            if self.merged_keys > _MAX_BYTES:
                raise yaml.MarkedYAMLError(problem=_EXPANDS, problem_mark=node.start_mark)
            merged |= part if isinstance(part, dict) else {"<<": part}
        return merged | own


def read_queue(path: str | Path, *, positive: Labels | None = None) -> System:
    """Read a queue file as a `System`. Rates and times keep the file's unit.

    With `sharing` or `shifts` it is the whole team's. Without them it is what one reviewer faces, so the
    arrival rates are divided among the `reviewers`. What was understood of a review log goes to the logger
    "pcmu", and any guess as a warning. `positive` takes the place of the file's own.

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
    system, summary = open_queue(path).with_positive(positive).load()
    if summary:
        _LOGGER.info(
            " ".join([*summary.sentences, *(own.in_words(summary.time_unit) for own in summary.classes)])
        )
        for note in summary.notes:
            _LOGGER.warning(note)
    return system


@dataclass(frozen=True, eq=False)
class QueueFile:
    """What is `typed` in, and the log that supplies the rest. `name` says where a mistake is.

    One that `is_plans` stands for a deployed plan's system, and no user typed it.
    """

    name: str
    typed: dict[str, Any]
    log_path: Path | None = None
    log_options: LogOptions = field(default_factory=LogOptions)
    is_plans: bool = False

    @cached_property
    def outline(self) -> System:
        """The typed system, with stand-ins for what a log may supply."""
        stand_ins = dict.fromkeys(RATE_KEYS, 1)
        leaving = {"patience": 1} if is_team(self.typed) else {}
        classes = [
            stand_ins | (leaving if "abandonment_cost" in entry else {}) | entry
            for entry in self.typed["classes"]
        ]
        clock = {"time_unit": self.log_options.time_unit} if is_team(self.typed) else {}
        with located(self.name):
            return _system(clock | self.typed | {"classes": classes})

    def with_positive(self, positive: Labels | None) -> QueueFile:
        """If it is given, it takes the place of the file's own."""
        labels = as_labels(positive)
        return replace(self, typed=self.typed | {"positive": list(labels)}) if labels else self

    def lacks(self, key: str) -> bool:
        return any(key not in entry for entry in self.typed["classes"])

    def load(self) -> tuple[System, LogSummary | None]:
        if self.log_path is None:
            return self.system(None), None
        log = self.read_log(self.log_path)
        system = self.system(log)
        return system, self.summary(log, system)

    def read_log(self, path: Path, otherwise: System | None = None) -> Log:
        """The rates of `otherwise` stand in for labels and handling times that the log lacks."""
        return read_log(
            path,
            self.log_options,
            otherwise or self.outline,
            needs_labels=self.lacks("arrival_rate") and not otherwise,
            needs_handling=self.lacks("service_rate") and not otherwise,
        )

    def system(self, log: Log | None, otherwise: System | None = None) -> System:
        """`otherwise` gives the rates of a class of which the log tells nothing."""
        unit = self.log_options.time_unit
        whole = fill_in(self.typed, self.outline, log, unit, otherwise) if log else self.typed
        with located(self.name):
            return _system(whole)

    def summary(self, log: Log, system: System) -> LogSummary:
        return summarise(log, system, self.typed, self.log_options.time_unit)


def open_queue(path: str | Path) -> QueueFile:
    path = Path(path).expanduser()
    try:
        data = read_bytes(path, _MAX_BYTES)
    except LimitError:
        raise LimitError(f"{path} is over the limit of 1 MiB for a queue file. Check the path.") from None
    try:
        content = yaml.load(data.decode(find_encoding(data, path)).expandtabs(2), _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", "not YAML")
        problem = "nested too deeply" if isinstance(error, RecursionError) else problem
        raise InputError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: {problem}. Fix the YAML."
        ) from error
    with located(path):
        typed = check_keys(content, ["classes"], (*SYSTEM_KEYS, "log"))
        classes = []
        for position, entry in enumerate(class_entries(typed["classes"]), 1):
            with located(f"class {position}"):
                classes.append(check_keys(entry, ["label"], [*OPTIONAL_CLASS_KEYS, *RATE_KEYS]))
                for key in RATE_KEYS:
                    if isinstance(classes[-1].get(key), list | dict):
                        raise InputError(f"{key} must be a number, not a list or a mapping.")
        _check_expansion(typed)
        log = _log_keys(typed.pop("log", {}), typed)
        log_path = path.parent / Path(str(log["path"])).expanduser() if log.get("path") else None
        return QueueFile(str(path), typed | {"classes": classes}, log_path, options_from(log))


def _check_expansion(typed: dict[str, Any]) -> None:
    """Refuse values that aliases make too large or too deep, before anything copies or prints them."""
    size = 0
    for key, value in typed.items():
        level = [value]
        for _ in range(_MAX_DEPTH):
            size += sum(map(len, level))
            if size > _MAX_BYTES:
                raise InputError(f"{key}: {_EXPANDS}. Use fewer aliases.")
            lists = [[*node, *node.values()] if isinstance(node, dict) else node for node in level]
            level = [child for node in lists if isinstance(node, list) for child in node]
        if level:
            raise InputError(f"{key} is nested over {_MAX_DEPTH} levels deep. Fix the YAML.")


def _log_keys(log: Any, typed: dict[str, Any]) -> dict[str, Any]:
    clock = {"time_unit": unit_name(typed["time_unit"])} if "time_unit" in typed else {}
    with located("log"):
        found = clock | check_keys({"path": log} if isinstance(log, str) else log, [], ("path", *LOG_KEYS))
        if clock and unit_name(found["time_unit"]) != clock["time_unit"]:
            raise InputError("time_unit differs from the file's own. Remove this one.")
    return found


def _system(description: dict[str, Any]) -> System:
    return system_from(description) if is_team(description) else _one_reviewer(dict(description))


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
