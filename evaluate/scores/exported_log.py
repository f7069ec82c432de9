"""Recognising the log that pcmu's shared scheduler exports, which states the scale of its scores."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from evaluate.inputs.tables import Table, header_key, read_table
from evaluate.scores.context import Scale
from evaluate.scores.headers import is_output
from evaluate.scores.labels import MISSING
from queueing.errors import InputError, quoted_list
from queueing.files import ESCAPED_FORMULA
from queueing.names import name_key
from queueing.system import System

# The columns that identify an export. Its user may have added others, or dropped the empty ones.
_SIGNATURE = ("id", "arrival_time", "outcome", "scale", "lapses")
_SCALES = {"probability": Scale(), "percent": Scale(percent=True), "logit": Scale(logits=True)}
ROUNDED_ID = r"\d[.,]\d{1,5}E\+\d\d"  # a long id that a spreadsheet has rounded, such as 1.23457E+15
# If a larger share of jobs is left out, warn of selection bias. A convention.
_FEW_LEFT_OUT = 0.05


@dataclass(frozen=True, eq=False)
class ExportedLog:
    """A scheduler's log, with one row for each job. `scale` is None if the file does not say."""

    table: Table
    scale: Scale | None
    notes: list[str]


def as_exported_log(source: str | Path | pd.DataFrame, table: Table) -> ExportedLog | None:
    """Return the source as a scheduler's log, or None if it is not one. `table` is what was read of it."""
    if not set(_SIGNATURE) <= set(map(header_key, table.headers)):
        return None
    job_states = read_table(source, _SIGNATURE.__contains__)
    is_header = job_states.text("outcome").str.strip() == "outcome"  # from concatenated exports
    job_states = replace(job_states, frame=job_states.frame[~is_header])
    rows, notes = _latest_rows(job_states), []
    if repeats := len(job_states) - len(rows):
        notes.append(f"Exports overlap in {repeats:,} rows. Each job counts once, in its latest state.")
    table = replace(table, frame=table.frame[table.frame.index.isin(rows)])
    return ExportedLog(_unescaped(table), _scale(job_states), notes)


def _latest_rows(table: Table) -> pd.Index:
    """Return each job's latest row. Jobs match by id and arrival, as a pruned job's id can be reused."""
    if table.text("id").str.fullmatch(ROUNDED_ID).any():  # a spreadsheet has made different ids alike
        return table.frame.index
    jobs = pd.DataFrame({column: table.text(column) for column in ("id", "arrival_time")})
    has_ended = table.text("outcome").isin(["done", "cancelled"])
    return jobs.loc[has_ended.sort_values(kind="stable").index].drop_duplicates(keep="last").index


def _scale(table: Table) -> Scale | None:
    names = set(map(name_key, table.names("scale").categories)) - set(MISSING)
    if len(names) > 1 or not names <= set(_SCALES):
        raise InputError(
            f"{table.source}: scale holds {quoted_list(sorted(names))}, and must be just one of "
            f"{quoted_list(_SCALES)}. Keep the rows of one kind."
        )
    return _SCALES[names.pop()] if names else None


def _unescaped(table: Table) -> Table:
    """Remove the leading quote that keeps a spreadsheet from running -1 or @night as a formula."""
    names = [column for column in ("group", "label", "prediction") if column in table.frame]
    plain = {column: table.text(column).str.replace(ESCAPED_FORMULA, r"\1", regex=True) for column in names}
    return replace(table, frame=table.frame.assign(**plain))


def labelled_jobs(table: Table, truth: str, system: System, notes: list[str]) -> Table:
    """Return the rows that have both a label and a score, and note how many do not."""
    outputs = [column for column in table.frame if is_output(column)]
    blanks = list(set(MISSING) - set(system.labels))  # R saves an empty cell as NA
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
        notes.append(note)
    return replace(table, frame=table.frame[is_complete])
