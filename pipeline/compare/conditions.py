"""What a stored result depended on, apart from its seed, by the settings that a user would name.

Conditions come from the settings and inputs in a result's fingerprint. Its command only supplies names, so
the same value typed in two ways is one condition, and two files of one name are two.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from pipeline.commands import by_key
from pipeline.inputs import stored_system
from pipeline.run.json_form import to_jsonable
from pipeline.run.results import TrainedModel
from pipeline.run.stored import Origin, Stored, digest
from queueing.system import System
from queueing.system.cost_ratio import with_cost_ratio
from queueing.system.description import describe
from train.recipes import stored_setting

# These change no measure. Each policy has its own measure, so `simulate.policies` only decides which exist.
# A path is left to the digest of its file.
_WITHOUT_EFFECT = (
    *("seed", "simulate.threads", "simulate.record", "simulate.policies"),
    *("replay.record", "replay.log", "replay.plan"),
)
REVISION = " revision"  # after the name of a stage, the key of the revision of its code
_DIGITS = 10  # significant digits kept of a computed number, so that rounding error separates nothing


@dataclass(frozen=True)
class Condition:
    """A setting or an input. Two are the same if their `identity` is, and a table shows the `label`.

    One that `is_derived` is only shown, and one that `is_hidden` only tells samples apart.
    """

    identity: str
    label: Any
    is_derived: bool = False
    is_hidden: bool = False

    @classmethod
    def of(cls, value: Any, label: Any = None) -> "Condition":
        """Make a condition of any JSON value, which is its own label unless one is given."""
        return cls(digest(_rounded(to_jsonable(value))), value if label is None else label)


Conditions = dict[str, Condition]


def _rounded(value: Any) -> Any:
    """Round every number to a float, so that 1 is 1.0, and drop the keys that are not set."""
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return list(map(_rounded, value))
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return float(f"{value:.{_DIGITS}g}") if is_number else value


def typed(origin: Origin, key: str) -> str | None:
    """Return the value of `key` in the command that made a result."""
    value = by_key(origin.command or []).get(key, "").partition("=")[2]
    return value if value not in ("", "null") else None


def of_settings(settings: dict[str, Any], prefix: str = "") -> Conditions:
    """Return settings by their dotted keys. One that is not set is left out, as older results lack it."""
    return {
        key: Condition.of(value)
        for key, value in _flattened(settings, prefix)
        if value is not None and key not in _WITHOUT_EFFECT
    }


def _flattened(settings: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def of_file(origin: Origin, key: str, file_digest: str | None, name: str | None = None) -> Conditions:
    """Return a file's contents as the condition `key`, labelled with its path."""
    if not file_digest:
        return {}
    return {key: Condition.of(file_digest, typed(origin, key) or name or file_digest[:8])}


def of_queue(origin: Origin, name: str | None = None) -> Conditions:
    """Return a result's queue, shown as its load, its horizon, its cost ratio, and all the rest by name."""
    system = stored_system(origin.inputs)
    try:
        ratio = float(typed(origin, "queue.cost_ratio") or 1)
    except ValueError:  # an interpolation. The queues then differ in the rest.
        ratio = 1
    unscaled = with_cost_ratio(system, 1 / ratio) if ratio != 1 else system
    name = name or typed(origin, "queue_file") or typed(origin, "queue") or "the default"
    parts = {
        "queue": Condition.of(_described(unscaled.at_load(1)) | {"horizon": None}, name),
        "queue.load": Condition.of(_rounded(system.load)),
        "queue.horizon": Condition.of("long run" if system.is_long_run else _rounded(system.horizon)),
        "queue.cost_ratio": Condition.of(float(ratio)),
    }
    whole = replace(Condition.of(_described(system), name), is_hidden=True)
    return {key: replace(part, is_derived=True) for key, part in parts.items()} | {"whole queue": whole}


def _described(system: System) -> dict[str, Any]:
    description: dict[str, Any] = describe(system) | {"one_of": system.one_of}
    for job_class, entry in zip(system.classes, description["classes"], strict=True):
        entry["group"], entry["label"] = job_class.key  # a preset's label 1 is a file's "1"
    return description


def of_replay(origin: Origin) -> Conditions:
    """Return the files and the preset that a replay read."""
    inputs = origin.inputs
    files = {"replay.log": inputs["log"], "replay.plan": inputs["plan"], "queue_file": inputs["queue_file"]}
    conditions = of_settings({"replay queue": inputs["queue"]})
    conditions["queue.cost_ratio"] = Condition.of(origin.settings.get("queue.cost_ratio", 1.0))
    for key, file_digest in files.items():
        conditions |= of_file(origin, key, file_digest)
    return conditions


def of_training(model: Stored[TrainedModel]) -> Conditions:
    """Return what a model's weights depended on."""
    settings, inputs, source = model.origin.settings, dict(model.origin.inputs), model.result.source
    name = typed(model.origin, "model_name") or typed(model.origin, "objective") or model.result.family
    conditions = {"model": replace(Condition.of(name), is_derived=True)}
    conditions |= of_settings(settings | {"train.epsilon": stored_setting(settings, "train.epsilon")})
    for key in ("objective.loss", "objective.sampler"):  # the user's code is stored as NAME@DIGEST
        conditions[key] = Condition.of(settings[key], settings[key].partition("@")[0])
    data = typed(model.origin, "data.path") or source.path or source.name
    subset = f", {source.subset} rows" if source.subset else ""
    conditions["data"] = Condition.of(inputs.pop("data"), f"{data}{subset}")
    if files := inputs.pop("model", None):  # a local model
        conditions["train.model"] = Condition.of(files, settings["train.model"])
    return conditions | of_settings(inputs)


def of_models(models: list[Stored[TrainedModel]]) -> Conditions:
    """Return what several models depended on. A setting in which they differ becomes a list."""
    by_model = list(map(of_training, models))
    conditions = {"models": Condition.of(len(models))}
    for key in dict.fromkeys(key for model in by_model for key in model):
        values = [model.get(key, Condition.of(None)) for model in by_model]
        is_shared = len({value.identity for value in values}) == 1
        listed = Condition.of([value.identity for value in values], [value.label for value in values])
        conditions[key] = values[0] if is_shared else replace(listed, is_derived=values[0].is_derived)
    return conditions
