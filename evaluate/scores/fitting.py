"""Suggesting, in the error for a missing column, which other columns have cells of the right kind."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from evaluate.inputs.tables import Table
from queueing.errors import InputError, suggest
from queueing.names import label_key
from queueing.scheduler.intake import snap_to_scale
from queueing.system import System

# Conventions: the rows to inspect, the columns to suggest, and the distinct values of a plausible label.
_SAMPLE_ROWS, _MOST_OFFERED, _MOST_LABELS = 2_000, 12, 20
# Rates how well a column's cells suit a role: 2 if clearly, 1 if possibly, and 0 if not.
Fit = Callable[[Table, str], int]


def fitting_columns(free: list[Table], fit: Fit) -> list[str]:
    """Return the headers of the columns that fit, the likeliest first. `free` holds the unused columns."""
    fits = {}
    for table in free:
        sample = replace(table, frame=table.frame.iloc[:: len(table) // _SAMPLE_ROWS + 1])
        for column in sample.frame:
            with suppress(InputError):
                fits[table.header(column)] = fit(sample, column)
    return sorted((header for header in fits if fits[header]), key=lambda header: -fits[header])


def offer(fitting: list[str]) -> str:
    """Return a sentence that suggests these columns."""
    return f"These could be it: {', '.join(fitting[:_MOST_OFFERED])}."


def missing_column(role: str, setting: str, table: Table, free: list[Table], fit: Fit) -> InputError:
    """Return the error for a role with no column, which suggests the columns whose cells would fit."""
    fitting = fitting_columns(free, fit)
    hint = suggest(role, filter(None, table.headers))
    if fitting:
        nearest = suggest(role, fitting)
        hint = f"{nearest} {offer(fitting)}" if nearest.startswith("Did you mean") else offer(fitting)
    return InputError(f"{table.source} has no {role!r} column. Name yours with {setting}.{role}. {hint}")


def fit_as_label(system: System | None) -> Fit:
    """Return a `Fit` for a column of the system's labels, or of binary labels if there is no system."""
    known = {*system.labels, *map(label_key, system.positive_labels)} if system else {"0", "1"}

    def fit(sample: Table, column: str) -> int:
        keys = set(map(label_key, sample.names(column).categories)) - {""}
        if len(keys) > 1 and keys <= known:
            return 2
        return int(1 < len(keys) <= min(_MOST_LABELS, len(sample) / 2))

    return fit


def fit_as_score(sample: Table, column: str) -> int:
    """Rate a column as scores: 2 for fractions from 0 to 1, 1 for other plausible numbers, and else 0."""
    values, blank = sample.try_numbers(column)
    values = snap_to_scale(values[~blank])
    if not len(values) or np.isnan(values).any():
        return 0
    if (values % 1 > 0).any():
        return 2 if values.min() >= 0 and values.max() <= 1 else 1
    is_row_number = len(np.unique(values)) == len(values)
    return int(values.min() >= 0 and 1 < values.max() <= 100 and not is_row_number)


def fit_as_text(sample: Table, column: str) -> int:
    """Rate a column as comments: 1 if most cells have several words, and else 0."""
    return int(sample.text(column).str.strip().str.contains(r"[^\d\s:-] +\D").mean() > 0.5)
