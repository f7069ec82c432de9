"""Read the plain numbers beside a job's scores: its weight, and the columns that `combine` names."""

from dataclasses import replace

import numpy as np
import pandas as pd

from evaluate.inputs.headers import is_score
from evaluate.inputs.labels import MISSING
from evaluate.inputs.mapping import ColumnMapping, only_rows
from evaluate.inputs.questions import Answer, Question
from evaluate.inputs.tables import Table
from queueing.errors import InputError
from queueing.names import label_key
from queueing.scheduler.combination import EXPORT_PREFIX, FLAGS
from queueing.scheduler.intake import MAX_WEIGHT

# The role of the columns to combine.
SIGNALS = "combine"
_CURRENCY_SIGNS = "$€£¥₹"
_NO_WEIGHT = Answer({"columns.weight": ()}, "to go without weights")


def read_weights(mapping: ColumnMapping, table: Table, used: np.ndarray) -> np.ndarray | None:
    """Return the weight of each of the table's rows, or None if no `used` row has one. A blank is NaN."""
    if not (column := mapping.get("weight")):
        return None
    table = only_rows(mapping.load([column]), table.frame.index)
    weights, is_blank = _numbers(table, column, used)
    is_guess = "weight" not in mapping.options.columns and np.isnan(weights[used]).all()
    if is_guess and not table.text(column)[used].str.contains(r"\d").any():
        mapping.give_up("weight", InputError("It holds no number."))
        return None
    is_valid = (weights >= 0) & (weights <= MAX_WEIGHT)
    try:
        table.refuse(used & ~is_blank & ~is_valid, column, f"is not a number from 0 to {MAX_WEIGHT:g}.")
    except Question as question:
        question.answers = [*question.answers, _NO_WEIGHT]
        raise
    table.refuse(used & ~(weights[used] > 0).any(), column, "is 0 or blank, as in every row.", [_NO_WEIGHT])
    return np.where(is_valid, weights, np.nan)


def with_mean_for_blanks(mapping: ColumnMapping, weights: np.ndarray) -> np.ndarray:
    """Give a job with no weight the mean one, as a scheduler does, and warn."""
    is_blank = np.isnan(weights)
    if is_blank.any():
        mapping.notes.append(
            f"Where {mapping.headers(mapping.columns['weight'])[0]} is blank, in {is_blank.sum():,} of "
            f"{len(weights):,} rows, the mean weight is used. If a blank means 0, write that."
        )
    return np.where(is_blank, np.nanmean(weights), weights)


def find_signals(mapping: ColumnMapping, is_binary: bool, must_have: bool = True) -> list[str]:
    """Return the columns that `combine` names, by their headers or as models, and reserve them.

    With two labels, a column called score_MODEL also stays a model of its own. Unless it `must_have` them, a
    table may have none but such models.
    """
    source = mapping.source
    headers = [
        next(filter(source.find, (EXPORT_PREFIX + name, name, f"score_{name}")), name)
        for name in mapping.options.combine
    ]
    present = [key for key in map(source.find, headers) if key]
    if not must_have and len(present) < len(headers) and all(map(is_score, present)):
        return []
    keys = [mapping.resolve("combine", header) for header in headers]
    if len(set(keys)) < len(keys):
        raise InputError("combine names a column twice. Remove one.")
    if (truth := mapping.get("label") or "label") in keys:
        raise InputError(f"combine names {mapping.headers([truth])[0]!r}, which is the label. Remove it.")
    if reserved := tuple(key for key in keys if not (is_binary and is_score(key))):
        mapping.columns[SIGNALS] = reserved
    return keys


def read_signals(
    mapping: ColumnMapping, table: Table, keys: list[str], used: np.ndarray, needs_values: bool = False
) -> np.ndarray | None:
    """Return these columns, by row and column. A blank is NaN, and true and false are 1 and 0."""
    if not keys:
        return None
    table, columns = only_rows(mapping.load(keys), table.frame.index), []
    for key in keys:
        values, is_blank = _numbers(table, key, used)
        if (is_word := np.isnan(values) & ~is_blank).any():
            words = table.names(key, label_key)
            flags = [FLAGS.get(label_key(word), np.nan) for word in words.categories]
            values = np.where(is_word, np.array(flags)[words.codes], values)
        table.refuse(used & ~is_blank & ~np.isfinite(values), key, "is not a number, which combine needs.")
        if needs_values and is_blank[used].all():
            table.refuse(used, key, "is blank, as in every row. Take it out of combine.", [])
        columns.append(values)
    return np.column_stack(columns)


def _numbers(table: Table, column: str, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do as `Table.try_numbers` does, but drop one currency's sign, and count NA and the like as blank."""
    if not pd.api.types.is_numeric_dtype(table.frame[column]):
        cells = table.text(column)
        signs = [sign for sign in _CURRENCY_SIGNS if cells.str.contains(sign, regex=False).any()]
        if len(signs) == 1:
            plain = cells.str.replace(signs[0], "", regex=False).str.strip()
            table = replace(table, frame=table.frame.assign(**{column: plain}))
    table.refuse_thousands_point(column, used)
    values, is_blank = table.try_numbers(column)
    if (np.isnan(values) & ~is_blank).any():
        is_blank = is_blank | table.text(column).str.strip().str.lower().isin(MISSING).to_numpy(bool)
    return values, is_blank
