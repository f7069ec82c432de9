"""Flattening outputs that come as lists, such as [0.2, 0.8] or [{label, score}, ...], into columns."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from evaluate.inputs.tables import Table, header_key
from evaluate.scores.headers import NAME_IN_LIST, NUMBER_IN_LIST, is_score, says_probability
from queueing.system import MAX_CLASSES

_SAMPLE_ROWS = 20
_LIST_OF_NUMBERS = r"\[[-+.,\deE\s]+\]"
_ENTRY_OF_MODEL = re.compile(r"((?:score|prediction)_.+)\.(\d+)")


def with_plain_columns(table: Table) -> Table:
    """Return the table with outputs that come as lists split into a column for each entry or class."""
    table = _with_entries_marked(table)
    for column in filter(says_probability, list(table.frame)):
        if _holds_written_lists(table, column):
            table = _with_list_split(table, column)
    pairs = _label_score_pairs(table)
    if len(pairs) == 1 and not table.find("predicted_label", "confidence"):
        return _replacing(table, pairs, _as_prediction(table, *pairs[0]))
    if len(pairs) > 1:
        return _replacing(table, pairs, _by_class(table, pairs))
    return table


def _with_entries_marked(table: Table) -> Table:
    """Rename score_x.0 to score_x[0] if it came from a list. A flat score_v1.0 is a model of its own."""
    matches = filter(
        None, (_ENTRY_OF_MODEL.fullmatch(column) for column in table.frame if column in table.parts)
    )
    marked = {match[0]: f"{match[1]}[{match[2]}]" for match in matches}
    headers = {new: table.header(old) for old, new in marked.items()}
    return replace(
        table, frame=table.frame.rename(columns=marked), source_headers=table.source_headers | headers
    )


def _holds_written_lists(table: Table, column: str) -> bool:
    """Return whether a column's first cells are lists written as text, such as [0.2, 0.8] in a CSV."""
    first = table.frame[column].array[:_SAMPLE_ROWS]
    return any(re.fullmatch(_LIST_OF_NUMBERS, str(cell).strip()) for cell in first)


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


def _as_prediction(table: Table, names: str, numbers: str) -> dict[str, tuple[str, pd.Series]]:
    return {
        "predicted_label": (table.header(names), table.frame[names]),
        "confidence": (table.header(numbers), table.frame[numbers]),
    }


def _by_class(table: Table, pairs: list[tuple[str, str]]) -> dict[str, tuple[str, pd.Series]]:
    """Return each class's (header, probabilities), from pairs whose order differs by row.

    A class that a row does not list has probability 0 there.
    """
    by_class: dict[str, np.ndarray] = {}
    for names, numbers in pairs:
        cells, values = table.names(names), table.try_numbers(numbers)[0]
        for code, name in enumerate(cells.categories[:MAX_CLASSES]):
            if name:
                probabilities = by_class.setdefault(name, np.zeros(len(table)))
                probabilities[cells.codes == code] = values[cells.codes == code]
    is_blank = np.isnan(table.try_numbers(pairs[0][1])[0])
    columns = {}
    for name, probabilities in by_class.items():
        probabilities[is_blank] = np.nan
        header = f"{table.header(pairs[0][1]).replace('.0', '')} of {name}"
        columns[f"probability_{header_key(name)}"] = header, pd.Series(probabilities, table.frame.index)
    return columns


def _replacing(table: Table, pairs: list[tuple[str, str]], new: dict[str, tuple[str, pd.Series]]) -> Table:
    frame = table.frame.drop(columns=[column for pair in pairs for column in pair])
    frame = frame.assign(**{column: cells for column, (_, cells) in new.items()})
    headers = {column: header for column, (header, _) in new.items()}
    return replace(table, frame=frame, source_headers=table.source_headers | headers)
