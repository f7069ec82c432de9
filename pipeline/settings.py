"""Convert Hydra's composed config to typed settings, which validate themselves.

Each dataclass mirrors a group of conf/config.yaml, and docs/settings.md explains every key. Field names are
the keys, and they enter fingerprints, so never rename one.
"""

import re
import types
import typing
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

from evaluate.inputs.logs.options import read_day
from evaluate.inputs.options import SCALE_KEYS, TABLE_KEYS, ReadOptions
from evaluate.selection import SelectOptions
from pipeline.commands import unescape_key
from queueing.errors import InputError, is_number, require_choice, require_count, require_positive, suggest
from queueing.simulator.service import ACCOUNTINGS
from queueing.system.presets import PRESETS
from queueing.triage import TriageParameters
from train.data.sources import DataSource
from train.objectives import Objective
from train.recipes import DQN_GRID, Recipe, SweepRecipe

STAGES = (
    *("fetch", "preflight", "train", "score", "confusion", "sweep"),
    *("select", "dqn", "simulate", "staff", "replay", "triage", "report", "compare", "init"),
)
_FIRST_STAGES = STAGES[:4]  # these run first and in this order, wherever `stages` lists them
# These need a model, so they are skipped when the scores come from elsewhere.
_MODEL_STAGES = ("train", "score", "sweep")
_TYPE_DESCRIPTIONS = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "text",
    tuple: "a pair [a,b]",
}


@dataclass(frozen=True)
class QueueSettings:
    """`queue.*`: a preset queue, and optional changes to the horizon, the load and the costs."""

    name: str
    horizon: float | None
    load: float | None
    cost_ratio: float | None

    def __post_init__(self) -> None:
        require_choice("queue", self.name, PRESETS)
        for key in ("horizon", "load", "cost_ratio"):
            if getattr(self, key) is not None:
                require_positive(f"queue.{key}", getattr(self, key))


@dataclass(frozen=True)
class SimulateSettings:
    """`simulate.*`: what to simulate, and with how many replications (`paths`)."""

    paths: int
    policies: list[str]
    candidates: list[str] | None
    jobs: str
    accounting: str
    preemptive: bool
    record: bool
    threads: int | None

    def __post_init__(self) -> None:
        require_count("simulate.paths", self.paths, least=2)
        require_choice("simulate.jobs", self.jobs, ("matrix", "rows"))
        require_choice("simulate.accounting", self.accounting, ACCOUNTINGS)
        if not self.policies or self.candidates == []:
            raise InputError("simulate.policies and simulate.candidates each need at least one name.")


@dataclass(frozen=True)
class DqnSettings:
    """`dqn.*`: train the first `settings` points of the hyperparameter grid, or only point `setting`."""

    settings: int
    setting: int | None
    steps: int
    paths: int
    candidate: str | None
    mask: bool

    def __post_init__(self) -> None:
        require_count("dqn.settings", self.settings, most=len(DQN_GRID))
        require_count("dqn.setting", self.setting or 0, least=0, most=len(DQN_GRID) - 1)
        require_count("dqn.steps", self.steps)
        require_count("dqn.paths", self.paths, least=2)

    @property
    def numbers(self) -> list[int]:
        """The positions in the grid that this command trains."""
        return list(range(self.settings)) if self.setting is None else [self.setting]


@dataclass(frozen=True)
class TargetSettings:
    """`staff.target.*`: a service level target, as a queue file writes it."""

    within: str | None
    share: str | None
    until: str


@dataclass(frozen=True)
class StaffSettings:
    """`staff.*`: the lengths of shift that can be hired, and the target of a log that has no queue file."""

    shift_hours: list[float] | None
    target: TargetSettings


@dataclass(frozen=True)
class ReplaySettings:
    """`replay.*`: the log to replay, and a deployed plan to check for drift."""

    log: str | None
    plan: str | None
    since: str | None
    reviewers: str
    record: bool

    def __post_init__(self) -> None:
        read_day("replay.since", self.since)
        require_choice("replay.reviewers", self.reviewers, ("log", "queue_file"))


@dataclass(frozen=True)
class TriageSettings:
    """`triage.*`: the search for a filter level and a head count, and the costs that it weighs."""

    name: str
    model: str | None
    filter_range: tuple[float, float]
    filter_level: float | None
    toxic_level: float
    joint: bool
    load: float | None
    paths: int
    economy: TriageParameters

    def __post_init__(self) -> None:
        if self.paths != 0:  # 0 skips the simulation
            require_count("triage.paths", self.paths, least=2)


@dataclass(frozen=True)
class Settings:
    """All the settings of one command."""

    stage: str
    stages: list[str]
    run_dir: str
    seed: int
    objectives: list[str] | None
    model_name: str | None
    scores: str | None
    columns: dict[str, str]
    missing: dict[str, list[str]]
    header: bool | None
    table: str | None
    quotes: str | None
    decimal: str | None
    logits: bool
    percent: bool | None
    positive: list[str] | None
    combine: list[str] | None
    published: bool
    example: bool
    thresholds: list[float]
    queue_file: str | None
    other_queues: list[str]
    swept: list[str]
    data: DataSource
    objective: Objective
    train: Recipe
    sweep: SweepRecipe
    queue: QueueSettings
    select: SelectOptions
    simulate: SimulateSettings
    dqn: DqnSettings
    staff: StaffSettings
    replay: ReplaySettings
    triage: TriageSettings
    # Not a key: whether `scores` is compared with the run's models. `with_models_beside_scores` decides it.
    keeps_models: bool = False

    def __post_init__(self) -> None:
        require_choice("stage", self.stage, (*STAGES, "all"))
        require_count("seed", self.seed, least=0, most=2**32 - 1)
        for stage in self.stages:
            require_choice("stages", stage, STAGES)
        for name in self.other_queues:
            require_choice("other_queues", name, PRESETS)
        _ = self.score_options  # raises on a wrong value
        if not self.run_dir:
            raise InputError("run_dir is empty. Name a folder.")
        if self.model_name is not None and not re.fullmatch(r"[a-z0-9][a-z0-9_.-]{0,79}", self.model_name):
            raise InputError(
                f"model_name {self.model_name!r} names a folder. Use a-z, 0-9, '_', '.' and '-'."
            )

    @property
    def score_options(self) -> ReadOptions:
        """The settings with which `scores` is read."""
        return ReadOptions.parse({key: getattr(self, key) for key in (*TABLE_KEYS, *SCALE_KEYS, "combine")})

    def given(self, keys: Iterable[str]) -> dict[str, Any]:
        """Return those of these settings that are neither null nor an empty mapping."""
        return {key: value for key in keys if (value := getattr(self, key)) not in (None, {})}

    @property
    def has_models(self) -> bool:
        """Whether any scores come from models in the run folder."""
        return self.keeps_models or not (self.scores or self.published)

    @property
    def listed_stages(self) -> list[str]:
        """The stages that `stage=all` runs, in order."""
        names = [name for name in self.stages if self.has_models or name not in _MODEL_STAGES]
        # All the later stages tie, so the stable sort keeps them as listed.
        return sorted(names, key=lambda name: min(STAGES.index(name), len(_FIRST_STAGES)))

    @property
    def stages_to_run(self) -> list[str]:
        """The stages that this command runs, in order."""
        return self.listed_stages if self.stage == "all" else [self.stage]


def read_settings(config: Any) -> Settings:
    """Convert a resolved config to `Settings`. Raise `InputError` for a wrong key or value."""
    return _convert(Settings, config, "")


def _convert(annotation: Any, value: Any, key: str) -> Any:
    """Convert the value of the setting `key` to its annotated type."""
    origin, args = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):  # X | None
        return None if value is None else _convert(args[0], value, key)
    if is_dataclass(annotation) and isinstance(value, dict):
        return _convert_group(annotation, value, key)
    if origin in (list, Sequence):
        items = value if isinstance(value, list) else [value]  # a lone value stands for a list of one
        return [_convert(args[0], item, key) for item in items]
    if origin is tuple and isinstance(value, list) and len(value) == len(args):
        return tuple(_convert(arg, item, key) for arg, item in zip(args, value, strict=True))
    if origin is dict and isinstance(value, dict):
        entries = {unescape_key(str(name)): item for name, item in value.items()}
        return {name: _convert(args[1], item, f"{key}.{name}") for name, item in entries.items()}
    if annotation is int and is_number(value) and value == int(value):
        return int(value)
    if annotation in (float, str) and is_number(value):
        return annotation(value)
    if annotation is str and isinstance(value, bool) and key.endswith("positive"):  # a label such as true
        return str(value).lower()
    if annotation in (str, bool) and isinstance(value, annotation):
        return value
    expected = _TYPE_DESCRIPTIONS.get(origin or annotation, "a group of settings")
    raise InputError(f"{key} must be {expected}, not {value!r}.")


def _convert_group(group_class: Any, values: dict[str, Any], key: str) -> Any:
    prefix = f"{key}." if key else ""
    annotations = {field.name: field.type for field in fields(group_class) if field.name != "keeps_models"}
    if unknown := [name for name in values if name not in annotations]:
        raise InputError(f"{prefix + unknown[0]!r} is not a setting. {suggest(unknown[0], annotations)}")
    if missing := [name for name in annotations if name not in values]:
        raise InputError(f"The setting {prefix + missing[0]} is missing. Give it a value.")
    converted = {name: _convert(annotations[name], values[name], prefix + name) for name in annotations}
    return group_class(**converted)
