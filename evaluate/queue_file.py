"""Read a queue file: YAML that describes the job classes and the reviewers.

The file may name a review log, from which missing rates are estimated. `open_queue` parses the file into a
`QueueFile`, whose `load` reads the log and builds the `System`. `read_queue` does both.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from evaluate.inputs.logs.options import KEYS as LOG_KEYS
from evaluate.inputs.logs.options import LogOptions, options_from
from evaluate.inputs.logs.reading import Needs, read_log
from evaluate.inputs.options import NO_COLUMN, SCALE_KEYS, TABLE_KEYS, ReadOptions
from evaluate.inputs.tables.streams import find_encoding, read_bytes
from evaluate.review_log.days import MIN_DAYS, recorded_days, rounding_notes, whole_days
from evaluate.review_log.jobs import Log
from evaluate.review_log.learning import fill_in
from evaluate.review_log.summary import LogSummary, summarise
from evaluate.score_table import ScoreTable, with_weights_like
from queueing.errors import InputError, LimitError, require_choice, require_positive
from queueing.names import Labels, as_labels, name_key
from queueing.system import System
from queueing.system.cost_ratio import with_cost_ratio
from queueing.system.description import (
    MAX_SHIFTS,
    OPTIONAL_CLASS_KEYS,
    RATE_KEYS,
    SYSTEM_KEYS,
    check_keys,
    class_entries,
    describe,
    error_location,
    is_team,
    parse_number,
    system_from,
)
from queueing.system.shifts import HOURS_A_DAY
from queueing.system.times import one_hour, unit_name

# The limits of docs/formats.md. They also stop a small file whose aliases expand without bound.
_MAX_BYTES, _MAX_DEPTH = 2**20, 10
_EXPANDS_TOO_FAR = "with its aliases written out, the file is over the limit of 1 MiB"
# The default horizon is one time unit if that holds `_USUAL_JOBS` arrivals, and else the time in which
# `_DEFAULT_JOBS` arrive. These are conventions, which keep a simulated path near the paper's in length.
_USUAL_JOBS, _DEFAULT_JOBS = (50, 10_000), 100
# These keys describe a horizon, and so a team in the long run drops them.
_HORIZON_KEYS = ("horizon", "arrival_shift", "service_shift")
# A log says little about a class of far more jobs, and is slow to scale to them. A convention.
_MAX_GROWTH = 20
LOG_DAYS, TYPICAL_WEEK = "log_days", "typical_week"
_LOGGER = logging.getLogger("pcmu")


def read_queue(path: str | Path, *, positive: Labels | None = None) -> System:
    """Read a queue file as a `System`. Rates and times keep the file's unit.

    With `sharing` or `shifts` the system is the whole team. Without them it is one reviewer, so the arrival
    rates are divided by `reviewers`. With a log of two weeks, a team's simulations resample its `days`. A
    summary of any review log goes to the logger "pcmu", with a warning for each guess. `positive`, the labels
    that count as 1, overrides the file's key of that name.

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
    return load_and_log(open_queue(path).with_positive(positive))


def load_and_log(file: QueueFile) -> System:
    """Return a queue file's system, and send the summary of any review log to the logger."""
    system, summary = file.load()
    if summary:
        by_class = [job_class.in_words(summary.time_unit) for job_class in summary.classes]
        _LOGGER.info(" ".join([*summary.sentences, *by_class]))
        for note in summary.notes:
            _LOGGER.warning(note)
    return system


@dataclass(frozen=True, eq=False)
class QueueFile:
    """A parsed queue file, whose log has not been read yet.

    Attributes:
        name: What error messages call the file.
        declared: The file's keys and values, apart from `log`, `scores` and `demand`.
        log_path: The review log that supplies the rest, to be read with `log_options`.
        log_keys: The keys under `log`, as they were written.
        score_settings: The keys under `scores`, as the settings of a command.
        is_from_plan: Whether it was made from a deployed plan's system, and not written by a user.
        demand: What simulated jobs follow, if the file says so.
    """

    name: str
    declared: dict[str, Any]
    log_path: Path | None = None
    log_options: LogOptions = field(default_factory=LogOptions)
    is_from_plan: bool = False
    log_keys: dict[str, Any] = field(default_factory=dict)
    score_settings: dict[str, Any] = field(default_factory=dict)
    demand: str | None = None

    @cached_property
    def outline(self) -> System:
        """The system as declared, with a placeholder of 1 for each value that a log may supply."""
        classes = []
        for entry in self.declared["classes"]:
            placeholders = dict.fromkeys(RATE_KEYS, 1)
            if "abandonment_cost" in entry and is_team(self.declared):
                placeholders["patience"] = 1
            classes.append(placeholders | entry)
        defaults = {"time_unit": self.log_options.time_unit} if is_team(self.declared) else {}
        with error_location(self.name):
            return _build_system(defaults | self.declared | {"classes": classes})

    def as_team(self, default_sharing: str) -> QueueFile:
        """Convert the file to a long-run team's. One that is already a team's keeps its own sharing."""
        entries = {key: value for key, value in self.declared.items() if key not in _HORIZON_KEYS}
        if not is_team(entries):
            entries["sharing"] = default_sharing
            if "reviewers" in entries:
                entries["reviewers"] = max(round(self.outline.one_of), 1)
        return replace(self, declared=entries)

    def with_positive(self, positive: Labels | None) -> QueueFile:
        """Return a copy in which `positive`, if given, replaces the labels that count as 1."""
        labels = as_labels(positive)
        return replace(self, declared=self.declared | {"positive": list(labels)}) if labels else self

    def with_scale(self, logits: bool, percent: bool | None) -> QueueFile:
        """Return a copy in which `logits` or `percent`, if given, is the scale of the log's scores."""
        is_given = logits or percent is not None
        return (
            replace(self, log_options=replace(self.log_options, logits=logits, percent=percent))
            if is_given
            else self
        )

    def with_combine(self, columns: Sequence[str]) -> QueueFile:
        """Return a copy whose log is read with these columns to combine."""
        return replace(self, log_options=replace(self.log_options, combine=tuple(columns)))

    def with_table_settings(self, settings: dict[str, Any]) -> QueueFile:
        """Return a copy whose log is read with those of a command's `TABLE_KEYS` that are set."""
        given, changes = options_from(settings), {}
        for key in settings:
            if (value := getattr(given, key)) is not None:
                changes[key] = getattr(self.log_options, key) | value if isinstance(value, dict) else value
        return replace(self, log_options=replace(self.log_options, **changes))

    def with_cost_ratio(self, ratio: float) -> QueueFile:
        """Return a copy in which the positive classes' costs are multiplied by `ratio`."""
        scaled = describe(with_cost_ratio(self.outline, ratio))["classes"]
        classes = [
            entry | {key: costs[key] for key in ("cost", "abandonment_cost") if key in costs}
            for entry, costs in zip(self.declared["classes"], scaled, strict=True)
        ]
        return replace(self, declared=self.declared | {"classes": classes})

    def load(self) -> tuple[System, LogSummary | None]:
        """Read the log, if there is one, and return the complete system and what the log showed."""
        return self._loaded[:2]

    @property
    def log_weights(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The true class and the weight of each of the log's jobs, if it has weights."""
        return self._loaded[2]

    @cached_property
    def _loaded(self) -> tuple[System, LogSummary | None, tuple[np.ndarray, np.ndarray] | None]:
        if self.log_path is None:
            if self.demand == LOG_DAYS:
                raise InputError(f"{self.name}: demand: log_days needs a log. Add log: FILE.")
            return self.system(None), None, None
        log = self.read_log(self.log_path)
        system = self.system(log)
        summary = self.summary(log, system)
        obstacle = self._obstacle_to_log_days(log, system)
        if obstacle and self.demand == LOG_DAYS:
            raise InputError(f"{self.name}: demand is log_days, but {obstacle}.")
        if self.resamples_days(log, system):
            if system.daily_variation:
                summary.notes.append("The log's own days are resampled, so daily_variation is not used.")
            days = recorded_days(log, system, self.declared)
            system = replace(system, days=days, daily_variation=0.0)
            summary.notes.extend(rounding_notes(log, system))
        elif is_team(self.declared) and not self.demand:
            summary.sentences.append(f"Its days are not resampled, as {obstacle}.")
        return system, summary, None if log.weight is None else (log.true_class, log.weight)

    def resamples_days(self, log: Log, system: System) -> bool:
        """Return whether the file's simulations follow the days of its log, if that is like this one."""
        return bool(
            self.log_path and self.demand != TYPICAL_WEEK and not self._obstacle_to_log_days(log, system)
        )

    def _obstacle_to_log_days(self, log: Log, system: System) -> str | None:
        """Say why the log's days cannot be resampled, or should not be unless the file asks for that."""
        if not system.is_long_run:
            return "that needs sharing or shifts, and no horizon"
        if not log.has_times_of_day:
            return "the log has no times of day"
        if not len(days := whole_days(log)):
            return f"the log covers under {MIN_DAYS} days"
        if absent := np.setdiff1d(range(len(system)), log.true_class[np.isin(log.day, days)]).tolist():
            return f"the log's whole days have no job of class {system.names[absent[0]]!r}"
        logged_rates = np.bincount(log.true_class) / len(days) / (HOURS_A_DAY * one_hour(system.time_unit))
        if (system.arrival_rates > _MAX_GROWTH * logged_rates).any():
            return f"an arrival_rate is over {_MAX_GROWTH} times the log's"
        typed = [key for key in ("arrival_profile", "arrivals") if key in self.declared]
        return f"the queue file has its own {typed[0]}" if typed and not self.demand else None

    def lend_weights(self, table: ScoreTable) -> ScoreTable:
        """Return the table with weights like the log's, if only the log has any."""
        return (
            with_weights_like(table, *self.log_weights)
            if table.val.weight is None and self.log_weights
            else table
        )

    def read_log(self, path: Path, fallback: System | None = None, *, needs_outputs: bool = False) -> Log:
        """Read a review log. It needs labels and handling times unless the file or `fallback` has rates."""
        needs = Needs(False, False, needs_outputs) if fallback else self.needs(needs_outputs)
        return read_log(path, self.log_options, fallback or self.outline, needs)

    def needs(self, outputs: bool) -> Needs:
        """Return what a log must have to supply the rates that the file lacks."""
        labels, handling = (any(key not in entry for entry in self.declared["classes"]) for key in RATE_KEYS)
        return Needs(labels, handling, outputs)

    def system(self, log: Log | None, fallback: System | None = None) -> System:
        """Build the system, with missing values estimated from `log`, or failing that from `fallback`."""
        description = self.declared
        if log:
            description = fill_in(self.declared, self.outline, log, self.log_options.time_unit, fallback)
        with error_location(self.name):
            return _build_system(description)

    def summary(self, log: Log, system: System) -> LogSummary:
        """Summarise what was learned from the log."""
        return summarise(log, system, self.declared, self.log_options.time_unit)


def open_queue(path: str | Path) -> QueueFile:
    """Parse a queue file and check its keys, without reading its log."""
    path = Path(path).expanduser()
    content = _parse_yaml(path)
    with error_location(path):
        description = check_keys(content, ["classes"], (*SYSTEM_KEYS, "log", "scores", "demand"))
        classes = []
        for position, entry in enumerate(class_entries(description["classes"]), 1):
            with error_location(f"class {position}"):
                classes.append(_check_class(entry))
        _check_expansion(description)
        log = _check_log(description.pop("log", {}), description)
        log_path = path.parent / Path(str(log["path"])).expanduser() if log.get("path") else None
        scores = _score_settings(path, description.pop("scores", {}))
        demand = name_key(description.pop("demand")).replace(" ", "_") if "demand" in description else None
        require_choice("demand", LOG_DAYS if demand is None else demand, (LOG_DAYS, TYPICAL_WEEK))
        declared = description | {"classes": classes}
        return QueueFile(
            str(path),
            declared,
            log_path,
            options_from(log),
            log_keys=log,
            score_settings=scores,
            demand=demand,
        )


def _score_settings(path: Path, scores: Any) -> dict[str, Any]:
    """Return the keys under `scores`, which may be just a path, with the types that a command gives them."""
    with error_location("scores"):
        keys = check_keys(
            {"path": scores} if isinstance(scores, str) else scores,
            [],
            ("path", "combine", *TABLE_KEYS, *SCALE_KEYS),
        )
        options = ReadOptions.parse(keys)
    settings = {key: getattr(options, key) for key in keys if key != "path"}
    settings["columns"] = {ours: next(iter(theirs), NO_COLUMN) for ours, theirs in options.columns.items()}
    settings["missing"] = {header: list(values) for header, values in options.missing.items()}
    return settings | (
        {"scores": str(path.parent / Path(str(keys["path"])).expanduser())} if keys.get("path") else {}
    )


class _Loader(yaml.BaseLoader):
    """A YAML loader that keeps every value as text, so a group called `no`, `null` or `007` keeps its name.

    It adds merge keys (<<), and refuses duplicate keys and outsize lists.
    """

    merged_keys = 0  # a running count, which bounds how far merges can expand the file

    def compose_node(self, parent: Any, index: Any) -> Any:
        # PyYAML takes 5 s and more for 1 MiB, so stop early at a list longer than any valid one.
        if isinstance(index, int) and index > MAX_SHIFTS:
            problem = f"this list has over {MAX_SHIFTS:,} entries, which no key takes"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=parent.start_mark)
        return super().compose_node(parent, index)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        mapping = super().construct_mapping(node, deep)
        if len(mapping) < len(node.value):
            repeated = Counter(key.value for key, _ in node.value).most_common(1)[0][0]
            raise yaml.MarkedYAMLError(problem=f"{repeated!r} is given twice", problem_mark=node.start_mark)
        sources = mapping.pop("<<", [])
        merged: dict[Any, Any] = {}
        # In reverse, because the first of several merged mappings wins.
        for source in reversed(sources) if isinstance(sources, list) else [sources]:
            self.merged_keys += len(source)
            if self.merged_keys > _MAX_BYTES:
                raise yaml.MarkedYAMLError(problem=_EXPANDS_TOO_FAR, problem_mark=node.start_mark)
            merged |= source if isinstance(source, dict) else {"<<": source}
        return merged | mapping


def _parse_yaml(path: Path) -> Any:
    try:
        data = read_bytes(path, _MAX_BYTES)
    except LimitError:
        raise LimitError(f"{path} is over the limit of 1 MiB for a queue file. Check the path.") from None
    try:
        return yaml.load(data.decode(find_encoding(data, path)).expandtabs(2), _Loader)
    except RecursionError as error:
        raise InputError(f"{path}: nested too deeply. Fix the YAML.") from error
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else path
        raise InputError(f"{place}: {getattr(error, 'problem', 'not YAML')}. Fix the YAML.") from error


def _check_class(entry: Any) -> dict[str, Any]:
    job_class = check_keys(entry, ["label"], [*OPTIONAL_CLASS_KEYS, *RATE_KEYS])
    for key in RATE_KEYS:
        if isinstance(job_class.get(key), list | dict):
            raise InputError(f"{key} must be a number, not a list or a mapping.")
    return job_class


def _check_expansion(description: dict[str, Any]) -> None:
    """Refuse values that aliases make too large or too deep, before anything copies or prints them."""
    size = 0
    for key, value in description.items():
        level = [value]  # breadth first
        for _ in range(_MAX_DEPTH):
            size += sum(map(len, level))
            if size > _MAX_BYTES:
                raise InputError(f"{key}: {_EXPANDS_TOO_FAR}. Use fewer aliases.")
            flattened = [[*node, *node.values()] if isinstance(node, dict) else node for node in level]
            level = [child for node in flattened if isinstance(node, list) for child in node]
        if level:
            raise InputError(f"{key} is nested over {_MAX_DEPTH} levels deep. Fix the YAML.")


def _check_log(log: Any, description: dict[str, Any]) -> dict[str, Any]:
    """Return the keys under `log`, which may be just a path. The log inherits the file's time unit."""
    inherited = {"time_unit": unit_name(description["time_unit"])} if "time_unit" in description else {}
    with error_location("log"):
        keys = inherited | check_keys({"path": log} if isinstance(log, str) else log, [], ("path", *LOG_KEYS))
        if inherited and unit_name(keys["time_unit"]) != inherited["time_unit"]:
            raise InputError("time_unit differs from the file's own. Remove this one.")
    return keys


def _build_system(description: dict[str, Any]) -> System:
    """Build a team's system, or else, as in the paper, that of one reviewer who is dealt a share of jobs."""
    if is_team(description):
        return system_from(description)
    description = dict(description)
    reviewers = parse_number(description.pop("reviewers", 1))
    require_positive("reviewers", reviewers)
    system = system_from(description)
    classes = [replace(c, arrival_rate=c.arrival_rate / reviewers) for c in system.classes]
    system = replace(system, classes=classes, one_of=reviewers)  # `one_of` remembers the team's size

    if "horizon" in description:
        return system
    if system.arrival_profile:  # one cycle of the profile, which has an entry for each hour
        return replace(system, horizon=len(system.arrival_profile) * one_hour(system.time_unit))
    rate = float(system.arrival_rates.sum())
    fewest, most = _USUAL_JOBS
    return system if fewest <= rate <= most else replace(system, horizon=_DEFAULT_JOBS / rate)
