"""Reading a column of true labels, for score tables and for training data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from evaluate.inputs.tables import Table
from evaluate.scores.vocabulary import UNKNOWN, Vocabulary, vocabulary_of
from queueing.errors import InputError, quoted_list
from queueing.names import NON_TOXIC, TOXIC, label_key, name_key
from queueing.system import System

# Missing cells, which must not count as label 0. "none" is left out, as many data sets use it as a label.
MISSING = ("", "nan", "null", "na", "n/a", "#n/a")
_MOST_LABELS = 100  # a column with more values is probably not labels, and is not read as such
_FLAGS = {TOXIC, NON_TOXIC}


def read_labels(
    table: Table, column: str, system: System, *, may_be_encoded: bool = False
) -> tuple[np.ndarray, Vocabulary]:
    """Return each row's position in `System.labels`, or `UNKNOWN`, and the vocabulary of the labels."""
    if system.is_binary and not system.positive:
        vocabulary = vocabulary_of(system, (), may_be_encoded=False)
        positive, negative = map(np.int16, vocabulary.pair)
        return np.where(read_flags(table, column, "positive"), positive, negative), vocabulary
    names = table.names(column, label_key)
    vocabulary = vocabulary_of(system, names.categories, may_be_encoded=may_be_encoded)
    if system.pools_labels and not vocabulary.is_encoded:
        require_positive_rows(table, column, names, system.positive_labels, "positive")
    known = vocabulary.true_positions
    positions = [known.get(vocabulary.key_of(name), UNKNOWN) for name in names.categories]
    return np.array(positions, np.int16)[names.codes], vocabulary


def read_flags(table: Table, column: str, setting: str) -> np.ndarray:
    """Return whether each label is 1. If the labels have other names, the error points to `setting`."""
    try:
        return table.flags(column)
    except InputError as error:
        if not (labels := named_labels(table, column)):
            raise
        names = table.names(column, label_key)
        counts = np.bincount(names.codes)
        rarest = min(labels, key=lambda name: counts[names.categories.get_loc(name)])
        is_named = np.array([label_key(name) not in _FLAGS for name in names.categories])
        row = table.frame.index[is_named[names.codes].argmax()]
        raise InputError(
            f"{table.source}, row {row}: {table.header(column)} is not a binary label. It holds "
            f"{quoted_list(sorted(labels))}. Say which of them count as 1, as in {setting}={rarest}."
        ) from error


def named_labels(table: Table, column: str) -> list[str]:
    """Return a column's distinct labels, or none if it holds 1s and 0s, fractions or too many values."""
    if _has_fractions(table, column):
        return []
    names = table.names(column, label_key)
    labels = [name for name in names.categories if name_key(name) not in MISSING]
    keys = set(map(label_key, labels))
    # A single odd cell among 1s and 0s is a typo, and not a label.
    is_typo = keys >= _FLAGS and np.sort(np.bincount(names.codes))[:-2].sum() <= 1
    return [] if is_typo or keys <= _FLAGS or len(labels) > _MOST_LABELS else labels


def _has_fractions(table: Table, column: str) -> bool:
    values = table.try_numbers(column)[0]
    return bool(((values > 0) & (values < 1)).any())


def require_positive_rows(
    table: Table, column: str, names: pd.Categorical, positive: Sequence[str], setting: str
) -> None:
    """Refuse a blank label, and a positive label that no row has. `names` has the column's cells."""
    is_missing = np.array([name_key(name) in MISSING for name in names.categories])
    table.refuse(is_missing[names.codes], column, "is not a label. Fill it in or remove the row.")
    label_keys = set(map(label_key, names.categories))
    if absent := [label for label in positive if label_key(label) not in label_keys]:
        raise InputError(
            f"{table.source}: no row has the label {absent[0]!r}, which {setting} names. The labels in "
            f"{table.header(column)!r} are {quoted_list(sorted(names.categories))}."
        )
