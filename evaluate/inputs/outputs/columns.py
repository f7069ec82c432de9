"""Pick the columns that may hold a model's outputs, give them our names, and tell the truth from them."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from evaluate.inputs.evidence import STRONG_Z, is_cut_from, ranking
from evaluate.inputs.headers import (
    NAME_IN_LIST,
    NUMBER_IN_LIST,
    PLAIN_TRUTHS,
    is_output,
    is_output_role,
    is_score,
    may_be_output,
    says_probability,
)
from evaluate.inputs.labels import vocabulary_of
from evaluate.inputs.mapping import ColumnMapping, only_rows
from evaluate.inputs.questions import Question
from evaluate.inputs.tables import Table, header_key
from evaluate.inputs.times.instants import BLANKS
from queueing.system import MAX_CLASSES, System

_LIST_OF_NUMBERS = r"\[[-+.,\deE\s]+\]"
_ENTRY_OF_MODEL = re.compile(r"((?:score|prediction)_.+)\.(\d+)")
# The rows that show lists, and the rows and the outputs that show the truth. They bound the time.
_LIST_ROWS, _TRUTH_ROWS, _MOST_SCORES = 20, 5_000, 8


def find_outputs(mapping: ColumnMapping, only_ours: bool = False) -> dict[str, str]:
    """Return the columns that may hold outputs, by the name under which `models.py` is to see each."""
    source, stated, names = mapping.source, mapping.options.columns, {}
    for role, headers in stated.items():
        if headers and is_output_role(role):
            # The entries of a list that is written as text, such as probs[1], are split off later.
            whole = None if source.find(headers[0]) else source.find(re.sub(r"\[\d+\]$", "", headers[0]))
            mapping.assign(role, None, [whole] if whole else None)
            names[whole or role] = mapping.columns[role][0]
    for key in mapping.free:
        if is_output(key) or (may_be_output(key) and not only_ours):
            if is_output(key) and f"{key}#2" in source.headers:
                mapping.assign(key, key)  # asks which
            names[key] = key
    position = {key: position for position, key in enumerate(source.headers)}
    return dict(sorted(names.items(), key=lambda item: position.get(item[1], 0)))


def renamed(table: Table, names: dict[str, str]) -> Table:
    """Return a table of the columns in `names`, each under its key there."""
    columns = {name: table.frame[key] for name, key in names.items()}
    headers = {name: table.header(key) for name, key in names.items()}
    return replace(table, frame=pd.DataFrame(columns, table.frame.index, copy=False), source_headers=headers)


def with_plain_columns(mapping: ColumnMapping, table: Table) -> Table:
    """Return the table with outputs that come as lists split into a column for each entry or class."""
    marked = {}  # score_x.0 becomes score_x[0] if it came from a list. A flat score_v1.0 is its own model
    for column in table.frame:
        entry = _ENTRY_OF_MODEL.fullmatch(column) if column in table.parts else None
        marked[f"{entry[1]}[{entry[2]}]" if entry else column] = column
    table = renamed(table, marked)
    for column in filter(says_probability, list(table.frame)):
        first_cells = table.frame[column].array[:_LIST_ROWS]
        if any(re.fullmatch(_LIST_OF_NUMBERS, str(cell).strip()) for cell in first_cells):
            table = _with_list_split(table, column)
    stated = {header_key(theirs[0]): ours for ours, theirs in mapping.options.columns.items() if theirs}
    if entries := {key: ours for key, ours in stated.items() if key.endswith("]") and key in table.frame}:
        table = renamed(table, {entries.get(column, column): column for column in table.frame})
    pairs = _label_score_pairs(table)
    if len(pairs) == 1 and not table.find("predicted_label", "confidence"):
        names = dict(zip(pairs[0], ("predicted_label", "confidence"), strict=True))
        return renamed(table, {names.get(column, column): column for column in table.frame})
    return _by_class(table, pairs) if len(pairs) > 1 else table


def _with_list_split(table: Table, column: str) -> Table:
    cells = table.text(column).str.strip("[] ").str.replace(r"[,\s]+", ",", regex=True)
    entries = cells.str.split(",", n=MAX_CLASSES, expand=True)
    if entries.shape[1] == 1:
        return replace(table, frame=table.frame.assign(**{column: entries[0]}))
    columns = {f"{column}[{position}]": entries[position] for position in entries}
    headers = {f"{column}[{position}]": f"{table.header(column)}[{position}]" for position in entries}
    frame = table.frame.drop(columns=column).assign(**columns)
    return replace(table, frame=frame, source_headers=table.source_headers | headers)


def _label_score_pairs(table: Table) -> list[tuple[str, str]]:
    """Return pairs of nested columns, such as (output.0.label, output.0.score)."""
    if table.find("score"):
        return []
    nested = [column for column in table.frame if "." in column and not is_score(column)]
    names = {match.groups(): column for column in nested if (match := NAME_IN_LIST.fullmatch(column))}
    numbers = {match.groups(): column for column in nested if (match := NUMBER_IN_LIST.fullmatch(column))}
    return [(names[place], numbers[place]) for place in names if place in numbers]


def _by_class(table: Table, pairs: list[tuple[str, str]]) -> Table:
    """Replace pairs whose order differs by row with a column for each class, of 0 where a row lacks it."""
    by_class: dict[str, np.ndarray] = {}
    for names, numbers in pairs:
        cells, values = table.names(names), table.try_numbers(numbers)[0]
        for code, name in enumerate(cells.categories[:MAX_CLASSES]):
            if name:
                probabilities = by_class.setdefault(name, np.zeros(len(table)))
                probabilities[cells.codes == code] = values[cells.codes == code]
    is_blank, headers = np.isnan(table.try_numbers(pairs[0][1])[0]), dict(table.source_headers)
    frame = table.frame.drop(columns=[column for pair in pairs for column in pair])
    for name, probabilities in by_class.items():
        frame[column := f"probability_{header_key(name)}"] = np.where(is_blank, np.nan, probabilities)
        headers[column] = f"{table.header(pairs[0][1]).replace('.0', '')} of {name}"
    return replace(table, frame=frame, source_headers=headers)


def is_truth(mapping: ColumnMapping, table: Table, alternative: str, system: System) -> bool:
    """Return whether a column such as y_true is the truth, and `label` a prediction, as in many tools.

    "label" loses only if there is evidence that it is a prediction, or `alternative` can mean nothing else.
    """
    sample = only_rows(table, np.arange(0, len(table), len(table) // _TRUTH_ROWS + 1))
    label, other = _keys(sample, "label", system), _keys(sample, alternative, system)
    is_filled = ~np.isin(other, BLANKS)
    if (label == other)[is_filled].all():
        return False
    spellings = vocabulary_of(system, (), may_be_encoded=False).spellings
    labels = [*system.labels, *spellings, *(np.unique(label) if system.pools_labels else ())]
    is_plain, fits = alternative in PLAIN_TRUTHS, bool(np.isin(other[is_filled], labels).all())
    is_prediction = _is_models_output(sample, label)
    if is_plain and (is_prediction or (fits and is_filled.all())):
        return True
    are_renamed = _is_confidence(sample) and len(np.unique(other)) <= len(system.labels)
    # A flag such as `gold` may be 1/0, yet unrelated to the label.
    are_related = abs(ranking(_is_commonest(label) * 1.0, _is_commonest(other)).z) > STRONG_Z
    if (fits or are_renamed) and is_prediction and are_related:
        return True
    if is_plain or fits:
        problem = (
            f"{table.header('label')!r} is taken as the truth, and {table.header(alternative)!r} differs."
        )
        mapping.notes.append(
            Question(problem, [mapping.answer("label", [alternative], "if that is the truth")])
        )
    return False


def _keys(sample: Table, column: str, system: System) -> np.ndarray:
    """Return each cell's label key. A fraction of raters is rounded to 1 or 0."""
    names, vocabulary = sample.names(column), vocabulary_of(system, (), may_be_encoded=False)
    keys = np.array([vocabulary.key_of(name) for name in names.categories])[names.codes]
    values = sample.try_numbers(column)[0]
    return np.where((values > 0) & (values < 1), np.where(values >= 0.5, "1", "0"), keys)


def _is_models_output(sample: Table, label: np.ndarray) -> bool:
    """Return whether the `label` column looks like a prediction.

    It does if the table has no other output, or only a confidence, or if a threshold on a score yields it.
    """
    outputs = list(filter(may_be_output, sample.frame))
    if not outputs or _is_confidence(sample):
        return True
    for column in outputs[:_MOST_SCORES]:
        values = sample.try_numbers(column)[0]
        is_highest = label == label[np.nan_to_num(values, nan=-np.inf).argmax()]
        if len(np.unique(values)) > 2 and is_cut_from(values, is_highest):
            return True
    return False


def _is_confidence(sample: Table) -> bool:
    """Return whether the only output is at least 1/K for K labels, as the top probability always is."""
    outputs = list(filter(may_be_output, sample.frame))
    if len(outputs) != 1 or not (is_score(outputs[0]) or outputs[0] == "confidence"):
        return False
    values, label_count = sample.try_numbers(outputs[0])[0], len(sample.names("label").categories)
    values = values[~np.isnan(values)]
    full_scale = 100 if (values > 2).any() else 1
    return bool(len(values) and values.min() >= full_scale / max(label_count, 2))


def _is_commonest(keys: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(keys, return_counts=True)
    return keys == distinct[counts.argmax()]
