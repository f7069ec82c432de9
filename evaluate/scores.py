"""A score table, read and matched to the classes of a queue."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from evaluate.reader import Table, read_table
from queueing.errors import InputError, suggest
from queueing.names import NON_TOXIC, TOXIC, label_key, name_key
from queueing.scheduler.plan import probability
from queueing.system import System
from queueing.system.classes import is_binary

MAX_MODELS = 2_000
# The name of the model in a column called plain `score` or `prediction`.
ONLY_MODEL = "model"
OUTPUTS = ("score", "prediction")

Source: TypeAlias = str | Path | pd.DataFrame | Mapping[str, ArrayLike]


@dataclass(frozen=True, eq=False)
class Sample:
    """One split. A model's values are scores (floats) or the positions of predicted classes (integers)."""

    true_class: np.ndarray
    group: np.ndarray
    values: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.true_class)

    def has_scores(self, model: str) -> bool:
        return self.values[model].dtype.kind == "f"


@dataclass(frozen=True, eq=False)
class ScoreTable:
    """Choices are made on `val`. `test` is None when nothing is held out."""

    system: System
    val: Sample
    test: Sample | None
    notes: list[str]
    logits: bool = False


def base_model(names: Iterable[str]) -> str:
    """The ERM model, or else the first."""
    return min(names, key=lambda name: (name != "erm", not name.startswith("erm")))


def is_output(key: str) -> bool:
    """Whether a column holds a model's scores or predictions."""
    return key.partition("_")[0] in OUTPUTS


def model_of(output: str) -> str:
    return output.partition("_")[2] or ONLY_MODEL


def _is_wanted(key: str) -> bool:
    return key in ("label", "group", "split") or is_output(key)


def read_scores(
    source: Source, system: System, columns: Mapping[str, str] | None = None, logits: bool = False
) -> ScoreTable:
    if isinstance(source, Mapping):
        arrays = {name: np.asarray(values) for name, values in source.items()}
        if len({len(values) for values in arrays.values()}) > 1:
            raise InputError("The label, score and other arrays must all have the same length.")
        source = pd.DataFrame(arrays)
    table = read_table(source, _is_wanted, {k: v for k, v in (columns or {}).items() if k != "id"})
    table.require("label")
    notes: list[str] = []
    splits = split_rows(table, notes)
    used = np.any(list(splits.values()), axis=0)
    group = match_groups(table, system, used, notes)
    used &= group >= 0
    true_class = match_classes(table, "label", system, group, used)
    values = {
        model: _scores(table, column, logits)
        if column.startswith("score")
        else match_classes(table, column, system, group, used)
        for model, column in _model_columns(table, system, notes).items()
    }
    samples = {}
    for split, rows in splits.items():
        rows = np.flatnonzero(rows & used)
        samples[split] = Sample(true_class[rows], group[rows], {name: v[rows] for name, v in values.items()})
        require_every_class(samples[split].true_class, system, f"{table.source} has no {split} rows")
    return ScoreTable(system, samples["val"], samples.get("test"), notes, logits)


def split_rows(table: Table, notes: list[str]) -> dict[str, np.ndarray]:
    if not table.find("split"):
        notes.append("There is no split column, so every row is used and no figure is held out.")
        return {"val": np.ones(len(table), bool)}
    split = table.splits("split")
    masks = [mask for name in ("val", "test") if (mask := np.asarray(split == name)).any()]
    if not masks:
        raise InputError(f"{table.source} has only train rows. Score rows that the model has not seen.")
    if left_out := int((split == "train").sum()):
        notes.append(f"{left_out:,} train rows are left out, as the model has seen them.")
    if len(masks) == 1:
        notes.append("There is only one split to choose on, so no figure is held out.")
    return dict(zip(("val", "test"), masks, strict=False))


def match_groups(table: Table, system: System, used: np.ndarray, notes: list[str]) -> np.ndarray:
    """Each row's position in `system.groups`, or -1 for a row that stays out of the queue."""
    names = table.names("group") if table.find("group") else None
    if system.groups == [""]:
        if names is not None and any(names.categories):
            notes.append("The queue has no groups, so the rows of all groups are pooled.")
        return np.zeros(len(table), np.int16)
    if names is None or not any(names.categories):
        raise InputError(
            f"{table.source} has no groups, and the queue has ({system.groups[0]!r} first). Name your column "
            "with columns.group, or use a queue without groups, such as queue=two_class."
        )
    known = {name_key(name): position for position, name in enumerate(system.groups)} | {"": -1}
    group = np.array([known.get(name_key(name), -2) for name in names.categories], np.int16)[names.codes]
    if (unknown := (group == -2) & used).any():
        hint = suggest(names[int(unknown.argmax())], system.groups)
        table.refuse(unknown, "group", f"is not in the queue. Add it there, or correct it. {hint}")
    if left_out := int(((group == -1) & used).sum()):
        notes.append(f"{left_out:,} rows have no group and stay out of the queue.")
    for position in np.flatnonzero(np.bincount(group[group >= 0], minlength=len(system.groups)) == 0):
        hint = suggest(system.groups[position], filter(None, names.categories))
        raise InputError(
            f"{table.source} has no rows of the queue's group {system.groups[position]!r}. {hint}"
        )
    return group


def match_classes(
    table: Table, column: str, system: System, group: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """The position of the class that each used row's cell names, within the row's group."""
    labels = list(dict.fromkeys(job_class.key[1] for job_class in system.classes))
    if is_binary(system.classes):
        label = np.where(table.flags(column), labels.index(TOXIC), labels.index(NON_TOXIC))
    else:
        names = table.names(column, label_key)
        known = {key: position for position, key in enumerate(labels)}
        label = np.array([known.get(label_key(name), -1) for name in names.categories])[names.codes]
    groups = [name_key(name) for name in system.groups]
    positions = np.full((len(groups), len(labels) + 1), -1, np.int16)
    for k, job_class in enumerate(system.classes):
        positions[groups.index(job_class.key[0]), labels.index(job_class.key[1])] = k
    found = positions[np.maximum(group, 0), label]
    if (unknown := (found < 0) & used).any():
        row = int(unknown.argmax())
        options = [system.classes[k].label for k in positions[group[row]] if k >= 0]
        hint = suggest(table.text(column).iloc[row], options)
        table.refuse(unknown, column, f"is not a class of the queue. Add it there, or correct it. {hint}")
    return found


def require_every_class(true_class: np.ndarray, system: System, subject: str) -> None:
    for k in np.flatnonzero(np.bincount(true_class, minlength=len(system)) == 0):
        raise InputError(
            f"{subject} of class {system.names[k]!r}. Add some, or take the class out of the queue."
        )


def _model_columns(table: Table, system: System, notes: list[str]) -> dict[str, str]:
    binary = {job_class.key[1] for job_class in system.classes} <= {TOXIC, NON_TOXIC}
    kinds = ("score", "prediction") if binary else ("prediction", "score")
    models: dict[str, str] = {}
    for kind in kinds:
        for column in (name for name in table.frame if name.partition("_")[0] == kind):
            model = model_of(column)
            # Beside named predictions, score columns are the confidence in them.
            if model in models or (kind == "score" and not binary and models):
                notes.append(f"Column {column!r} is not used.")
            else:
                models[model] = column
    if not models:
        table.require(kinds[0])
    if len(models) > MAX_MODELS:
        raise InputError(f"{table.source} has {len(models):,} models, over the limit of {MAX_MODELS:,}.")
    if any(column.startswith("score") for column in models.values()):
        system.binary_pairs()
    return models


def _scores(table: Table, column: str, logits: bool) -> np.ndarray:
    values = table.numbers(column)
    if logits:
        return probability(values)
    table.refuse(
        (values < 0) | (values > 1), column, "is outside 0 to 1. If these are logits, set logits=true."
    )
    return values
