"""Each row's group and true class, and what the classifier made of it."""

import numpy as np

from evaluate.reader import Table
from evaluate.reader.times.cells import BLANKS, filled_text
from evaluate.review_log.columns import Columns
from evaluate.review_log.options import ANY_LABEL, BLANK, LEAVE_OUT
from evaluate.scores import model_of
from queueing.errors import InputError, suggest
from queueing.names import NON_TOXIC, TOXIC, label_key, name_key
from queueing.system import System
from queueing.system.classes import is_binary

# In place of a class's position.
UNLABELLED, LEFT_OUT, _UNKNOWN = -1, -2, -3


def read_classes(columns: Columns, system: System, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """By row, the positions of its group and of its class."""
    table, column, others = columns.table, columns.get("label"), columns.options.other_classes
    if column and system.groups != [""] and "group" not in columns.found:
        names = table.names(column)
        by_name = {name_key(name): k for k, name in enumerate(system.names)}
        if set(map(name_key, names.categories)) <= set(by_name):  # such as forum/toxic
            true_class = np.array([by_name[name_key(name)] for name in names.categories])[names.codes]
            return group_of_class(system)[true_class], true_class
    group = _groups(columns, system)
    if column is None:
        true_class = np.full(len(table), UNLABELLED)
    else:
        true_class = _positions(table, column, system, group)
        is_other = ((true_class == _UNKNOWN) | ((true_class == UNLABELLED) & (BLANK in others))) & (
            group >= 0
        )
        true_class[is_other] = _positions(table, column, system, group, others)[is_other]
        advice = "or set log.other_classes to leave_out or to a class to pool it with."
        _refuse_unknown(table, column, system, np.where(group < 0, 0, true_class), advice)
        if pooled := np.count_nonzero(is_other & (true_class >= 0)):
            notes.append(f"{pooled:,} rows of classes that the queue lacks are pooled by log.other_classes.")
    true_class[group < 0] = LEFT_OUT
    if left_out := np.count_nonzero(true_class == LEFT_OUT):
        notes.append(f"{left_out:,} rows of classes that the queue lacks are left out, and so is their work.")
    return group, true_class


def group_of_class(system: System) -> np.ndarray:
    groups = [name_key(name) for name in system.groups]
    return np.array([groups.index(job_class.key[0]) for job_class in system.classes])


def _groups(columns: Columns, system: System) -> np.ndarray:
    table, column = columns.table, columns.get("group")
    if system.groups == [""]:
        return np.zeros(len(table), np.int64)
    if column is None:
        raise InputError(
            f"{table.source} has no groups, and the queue has ({system.groups[0]!r} first). Name your column "
            "with log.columns.group."
        )
    names, known = table.names(column), {name_key(name): at for at, name in enumerate(system.groups)}
    group = np.array([known.get(name_key(name), LEFT_OUT) for name in names.categories])[names.codes]
    if (group < 0).any() and columns.options.other_classes.get(ANY_LABEL) != LEAVE_OUT:
        hint = suggest(names[int(group.argmin())], system.groups)
        problem = f"is not in the queue. Add it there, or set log.other_classes to leave_out. {hint}"
        table.refuse(group < 0, column, problem)
    return group


def _positions(
    table: Table, column: str, system: System, group: np.ndarray, others: dict[str, str] | None = None
) -> np.ndarray:
    """With `others`, the class that each row's label is pooled with."""
    names = table.names(column, label_key)
    keys, codes = [label_key(name) for name in names.categories], names.codes.astype(np.int64)
    labels = list(dict.fromkeys(job_class.key[1] for job_class in system.classes))
    if others is not None:
        for ours in set(others.values()) - {LEAVE_OUT}:
            if label_key(ours) not in labels:
                hint = suggest(ours, [LEAVE_OUT, *labels])
                raise InputError(f"log.other_classes: {ours!r} is not a class of the queue. {hint}")
        keys = [BLANK if key in BLANKS and BLANK in others else key for key in keys]
        keys = [label_key(others.get(key, others.get(ANY_LABEL, key))) for key in keys]
    elif is_binary(system.classes) and not set(keys) <= {TOXIC, NON_TOXIC, ""}:
        fractions = table.try_numbers(column)[0]  # of raters
        codes = np.where((fractions >= 0) & (fractions <= 1), len(keys) + (fractions >= 0.5), codes)
        keys += [NON_TOXIC, TOXIC]

    special = dict.fromkeys(BLANKS, UNLABELLED) | ({LEAVE_OUT: LEFT_OUT} if others else {})
    by_key = {job_class.key: k for k, job_class in enumerate(system.classes)}
    positions = [
        [by_key.get((name_key(name), key), special.get(key, _UNKNOWN)) for key in keys]
        for name in system.groups
    ]
    return np.array(positions)[np.maximum(group, 0), codes]


def _refuse_unknown(table: Table, column: str, system: System, positions: np.ndarray, advice: str) -> None:
    if (unknown := positions == _UNKNOWN).any():
        hint = suggest(table.text(column).iloc[unknown.argmax()], [own.label for own in system.classes])
        table.refuse(unknown, column, f"is not a class of the queue. Add it there, {advice} {hint}")


def output_columns(columns: Columns, system: System) -> dict[str, str]:
    """By model, our name for its column. Scores count where the labels are 1 and 0, and then come first."""
    kinds = ("prediction", "score") if is_binary(system.classes) else ("prediction",)
    return {model_of(ours): ours for kind in kinds for ours in columns.outputs if ours.startswith(kind)}


def read_output(
    columns: Columns, ours: str, system: System, group: np.ndarray, is_kept: np.ndarray
) -> np.ndarray:
    """Scores, or the positions of predicted classes, with NaN for a blank."""
    table, column = columns.table, columns.outputs[ours]
    advice = f"or set log.columns.{ours} to none."
    if ours.startswith("score"):
        values, blank = table.try_numbers(column)[0], filled_text(table, column)[1]
        table.refuse(
            ~np.isfinite(values) & ~blank & is_kept, column, f"is not a number. Correct it, {advice}"
        )
        return values
    positions = _positions(table, column, system, group)
    if others := columns.options.other_classes:
        positions = np.where(
            positions == _UNKNOWN, _positions(table, column, system, group, others), positions
        )
    _refuse_unknown(table, column, system, np.where(is_kept, positions, 0), advice)
    return np.where(positions >= 0, positions, np.nan)
