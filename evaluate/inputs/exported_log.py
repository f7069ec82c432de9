"""Recognise the log that pcmu's shared scheduler exports, which states the scale of its scores."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from evaluate.inputs.headers import is_output
from evaluate.inputs.labels import MISSING
from evaluate.inputs.mapping import ColumnMapping, only_rows
from evaluate.inputs.tables import Table
from queueing.errors import InputError, quoted_list
from queueing.files import ESCAPED_FORMULA
from queueing.names import name_key
from queueing.scheduler.combination import EXPORT_PREFIX

# The columns that identify an export. Its user may have added others, or dropped the empty ones.
_SIGNATURE = ("id", "arrival_time", "outcome", "scale", "lapses")
ROUNDED_ID = r"\d[.,]\d{1,5}E\+\d\d"  # a long id that a spreadsheet has rounded, such as 1.23457E+15
# If a larger share of jobs is left out, warn of selection bias. A convention.
_FEW_LEFT_OUT = 0.05
_SCALES: dict[str, dict[str, Any]] = {
    "probability": {},
    "percent": {"percent": True},
    "logit": {"logits": True},
}


def is_exported_log(mapping: ColumnMapping) -> bool:
    """Return whether the table is a scheduler's log."""
    return set(_SIGNATURE) <= set(mapping.source.headers)


def adapt_settings(mapping: ColumnMapping) -> None:
    """Adapt to an export the settings that were meant for the table behind its plan."""
    if not is_exported_log(mapping):
        return
    options, source = mapping.options, mapping.source
    columns = {}
    for role, stated in options.columns.items():
        headers = tuple(
            EXPORT_PREFIX + name if source.find(EXPORT_PREFIX + name) else name for name in stated
        )
        if all(map(source.find, headers)):
            columns[role] = headers
    if skipped := [f"{options.prefix}columns.{role}" for role in options.columns if role not in columns]:
        unused = ", ".join(skipped)
        mapping.notes.append(f"{source.name} is a scheduler's log, with its own headers. Not used: {unused}.")
    mapping.options = replace(
        options, columns=columns, combine=options.combine or combined_names(source.headers.values())
    )


def combined_names(headers: Iterable[str]) -> tuple[str, ...]:
    """Return the names of the scores that an export with these headers holds for `combine`."""
    return tuple(header.removeprefix(EXPORT_PREFIX) for header in headers if header.startswith(EXPORT_PREFIX))


def latest_states(mapping: ColumnMapping, table: Table) -> Table:
    """Return the table with one row for each job, and give the mapping the scale that the log states."""
    states = mapping.load(_SIGNATURE)
    states = only_rows(states, np.asarray(states.text("outcome").str.strip() != "outcome"))  # joined exports
    rows = _latest_rows(states)
    if repeats := len(states) - len(rows):
        mapping.notes.append(
            f"Exports overlap in {repeats:,} rows. Each job counts once, in its latest state."
        )
    scales = set(map(name_key, states.names("scale").categories)) - set(MISSING)
    if len(scales) > 1 or not scales <= set(_SCALES):
        raise InputError(
            f"{table.source}: scale holds {quoted_list(sorted(scales))}, and must be just one of "
            f"{quoted_list(_SCALES)}. Keep the rows of one kind."
        )
    for scale in scales:
        mapping.options = replace(mapping.options, **{"logits": False, "percent": None} | _SCALES[scale])
        mapping.columns["scale"] = ("scale",)
    return _unescaped(only_rows(table, rows))


def _latest_rows(table: Table) -> pd.Index:
    """Return each job's latest row. Jobs match by id and arrival, as a pruned job's id can be reused."""
    if table.text("id").str.fullmatch(ROUNDED_ID).any():  # a spreadsheet has made different ids alike
        return table.frame.index
    jobs = pd.DataFrame({column: table.text(column) for column in ("id", "arrival_time")})
    has_ended = table.text("outcome").isin(["done", "cancelled"])
    return jobs.loc[has_ended.sort_values(kind="stable").index].drop_duplicates(keep="last").index


def _unescaped(table: Table) -> Table:
    """Remove the leading quote that keeps a spreadsheet from running -1 or @night as a formula."""
    names = [
        column for column in table.frame if name_key(table.header(column)) in ("group", "label", "prediction")
    ]
    plain = {column: table.text(column).str.replace(ESCAPED_FORMULA, r"\1", regex=True) for column in names}
    return replace(table, frame=table.frame.assign(**plain))


def labelled_jobs(table: Table, truth: str, labels: list[str], mapping: ColumnMapping) -> Table:
    """Return the rows that have both a label and a score, and note how many do not."""
    outputs = [column for column in table.frame if is_output(column)]
    blanks = list(set(MISSING) - set(labels))  # R saves an empty cell as NA
    cells = [table.text(column).str.strip().str.lower() for column in (truth, *outputs[:1])]
    is_filled = [~column_cells.isin(blanks).to_numpy(bool) for column_cells in cells]
    is_complete = np.all(is_filled, axis=0)
    if not is_complete.any():
        raise InputError(
            f"{table.source} has no job with both a label and a score. Have reviewers give the true class, "
            "as in complete(claim, label=1), and export the log again."
        )
    if left_out := np.count_nonzero(~is_complete):
        note = f"Jobs with no label or no score are left out: {left_out:,} of {len(table):,}."
        if left_out > _FEW_LEFT_OUT * len(table):
            note += (
                " If they are those that the plan serves last, the rest misstate how the model sorts each "
                "class. Then export when the backlog is short, or use stage=replay, which keeps them."
            )
        mapping.notes.append(note)
    return only_rows(table, is_complete)
