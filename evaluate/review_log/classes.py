"""Matching each row of a log to a group and a true class of the queue, applying `log.other_classes`."""

from dataclasses import replace

import numpy as np

from evaluate.inputs.tables import Table
from evaluate.inputs.times.instants import BLANKS
from evaluate.review_log.columns import Columns
from evaluate.review_log.options import ANY_LABEL, BLANK, LEAVE_OUT
from evaluate.scores import vocabulary as words
from evaluate.scores.vocabulary import Vocabulary, vocabulary_of
from queueing.errors import InputError, quoted_list, suggest
from queueing.names import NON_TOXIC, TOXIC, label_key, name_key
from queueing.system import System, class_name

# In place of a class's position: a blank label, a row to drop, and a label that the queue lacks.
UNLABELLED, LEFT_OUT, _UNKNOWN = -1, -2, -3


def read_classes(columns: Columns, system: System, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's positions in `system.groups` and `system.classes`, or a negative code."""
    table, column, others = columns.table, columns.get("label"), columns.options.other_classes
    if column and (columns.is_simulator_record or (system.groups != [""] and "group" not in columns.by_role)):
        names = table.names(column)
        by_name = {
            name_key(name): k
            for class_names in (paper_names(system), system.names)
            for k, name in enumerate(class_names)
        }
        if set(map(name_key, names.categories)) <= set(by_name):  # full class names, such as forum/toxic
            true_class = np.array([by_name[name_key(name)] for name in names.categories])[names.codes]
            return group_of_class(system)[true_class], true_class
    group = _groups(columns, system)
    if column is None:
        true_class = np.full(len(table), UNLABELLED)
    else:
        vocabulary = vocabulary_of_log(columns, system)
        true_class = _positions(table, column, vocabulary, group)
        # Look up a second time, through `log.other_classes`, the labels that match no class.
        is_other = ((true_class == _UNKNOWN) | ((true_class == UNLABELLED) & (BLANK in others))) & (
            group >= 0
        )
        true_class[is_other] = _positions(table, column, vocabulary, group, others)[is_other]
        advice = "or set log.other_classes to leave_out or to a class to pool it with."
        if system.is_binary and not system.positive and not (true_class >= 0).any():
            advice = "or say with positive which labels count as 1, or set log.other_classes."
        if system.positive:
            _require_positive(table, column, vocabulary, notes)
        _refuse_unknown(table, column, system, np.where(group < 0, 0, true_class), advice)
        if pooled := np.count_nonzero(is_other & (true_class >= 0)):
            notes.append(f"{pooled:,} rows of classes that the queue lacks are pooled by log.other_classes.")
    true_class[group < 0] = LEFT_OUT
    if left_out := np.count_nonzero(true_class == LEFT_OUT):
        notes.append(f"{left_out:,} rows of classes that the queue lacks are left out, and so is their work.")
    return group, true_class


def paper_names(system: System) -> list[str]:
    """Return the class names as earlier releases logged them, with label 1 always called toxic."""
    return [class_name(job_class.group, job_class.label) for job_class in system.classes]


def vocabulary_of_log(columns: Columns, system: System) -> Vocabulary:
    """Return the vocabulary of a log's non-blank labels, with the mapping in `log.other_classes`."""
    column = columns.get("label")
    log_labels = _labels_in(columns.table, column) if column and system.positive else []
    vocabulary, pooled = vocabulary_of(system, log_labels, may_be_encoded=True), {}
    for theirs, ours in columns.options.other_classes.items():
        key = _class_named(ours, system)
        pooled[theirs] = words.BLANK if key == LEAVE_OUT else system.labels.index(key)
    otherwise = pooled.pop(ANY_LABEL, words.UNKNOWN)
    return replace(vocabulary, pooled=pooled, otherwise=otherwise)


def _labels_in(table: Table, column: str) -> list[str]:
    return [name for name in table.names(column, label_key).categories if name_key(name) not in BLANKS]


def _class_named(ours: str, system: System) -> str:
    """Return the key of the queue's label that a value of `log.other_classes` names, or `LEAVE_OUT`."""
    if ours == LEAVE_OUT or label_key(ours) in system.labels:
        return label_key(ours)
    if system.label_of(ours) in system.labels:
        return system.label_of(ours)
    hint = suggest(ours, [LEAVE_OUT, *system.labels])
    raise InputError(f"log.other_classes: {ours!r} is not a class of the queue. {hint}")


def _require_positive(table: Table, column: str, vocabulary: Vocabulary, notes: list[str]) -> None:
    """Note a `positive` label that no row has, or raise if the rows have none of them."""
    system = vocabulary.system
    if not system.pools_labels or vocabulary.is_encoded:
        return
    log_labels = _labels_in(table, column)
    absent = [label for label in system.positive_labels if label_key(label) not in map(label_key, log_labels)]
    if log_labels and absent:
        labels = quoted_list(sorted(log_labels))
        problem = f"no row has the label {absent[0]!r}, which positive names. Its labels are {labels}."
        if len(absent) == len(system.positive_labels):
            raise InputError(f"{table.source}: {problem}")
        notes.append(f"In the log, {problem}")


def group_of_class(system: System) -> np.ndarray:
    """Return each class's position in `system.groups`."""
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
    names, known = (
        table.names(column),
        {name_key(name): position for position, name in enumerate(system.groups)},
    )
    group = np.array([known.get(name_key(name), LEFT_OUT) for name in names.categories])[names.codes]
    if (group < 0).any() and columns.options.other_classes.get(ANY_LABEL) != LEAVE_OUT:
        hint = suggest(names[int(group.argmin())], system.groups)
        problem = f"is not in the queue. Add it there, or set log.other_classes to leave_out. {hint}"
        table.refuse(group < 0, column, problem)
    return group


def _positions(
    table: Table, column: str, vocabulary: Vocabulary, group: np.ndarray, others: dict[str, str] | None = None
) -> np.ndarray:
    """Return each row's class, or a negative code. `others` first remaps labels, as in other_classes."""
    names, system = table.names(column, label_key), vocabulary.system
    keys, codes = [label_key(name) for name in names.categories], names.codes.astype(np.int64)
    if others is not None:
        keys = [BLANK if key in BLANKS and BLANK in others else key for key in keys]
        pooled = [others.get(key, others.get(ANY_LABEL)) for key in keys]
        keys = [_class_named(ours, system) if ours else key for key, ours in zip(keys, pooled, strict=True)]
    elif system.positive:
        known = vocabulary.true_positions
        keys = [system.labels[known[key]] if key in known else key for key in keys]
    elif system.is_binary and not set(keys) <= {TOXIC, NON_TOXIC, ""}:
        fractions = table.try_numbers(column)[0]  # a fraction of raters is rounded to 0 or 1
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
        hint = suggest(
            table.text(column).iloc[unknown.argmax()], [job_class.label for job_class in system.classes]
        )
        table.refuse(unknown, column, f"is not a class of the queue. Add it there, {advice} {hint}")
