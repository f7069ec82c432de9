"""Reading a score table, which has a true label and each model's output in every row.

`read_scores` loads the columns (`sources`), reads the true labels (`truth`, `labels`), finds each row's
split, group and class (`rows`), and reads the outputs (`models`). Each step appends its warnings to `notes`.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from evaluate.inputs.tables import Table, header_key, peek_headers
from evaluate.scores import rows
from evaluate.scores.class_columns import find_class_columns
from evaluate.scores.context import Context, Output, Scale
from evaluate.scores.exported_log import as_exported_log, labelled_jobs
from evaluate.scores.fitting import fit_as_label, fit_as_score, fitting_columns, missing_column
from evaluate.scores.headers import (
    LIKELY_TRUTHS,
    PLAIN_TRUTHS,
    PREDICTIONS,
    endings,
    is_output,
    is_score,
    may_be_output,
    words,
)
from evaluate.scores.labels import read_labels
from evaluate.scores.models import read_models, refuse_too_many_models
from evaluate.scores.samples import Sample, ScoreTable
from evaluate.scores.sources import NAMED_TRUTH, Opened, Source, open_scores
from evaluate.scores.truth import choose_truth
from evaluate.scores.vocabulary import Vocabulary
from evaluate.scores.wording import outputs_in_words, truth_in_words
from queueing.errors import InputError
from queueing.names import label_key
from queueing.system import System


def read_scores(
    source: Source,
    system: System,
    columns: Mapping[str, str] | None = None,
    logits: bool = False,
    percent: bool | None = None,
) -> ScoreTable:
    """Read a score table from a file, a data frame or a dict of arrays, and match its rows to the classes."""
    if isinstance(source, str | Path):
        stated = {header_key(name) for pair in (columns or {}).items() for name in pair}
        keys = [key for key in peek_headers(source, is_output) if key not in stated]
        refuse_too_many_models(source, keys, system)
    return read_opened(open_scores(source, columns), system, Scale(logits, percent))


def read_opened(opened: Opened, system: System, scale: Scale) -> ScoreTable:
    """Read the labels, splits, groups and outputs from a score table's columns."""
    table, notes, logits = opened.table, list[str](), scale.logits
    truth = _truth_column(opened, system, notes)
    if log := as_exported_log(opened.source, table):
        notes += log.notes
        scale, table = log.scale or scale, labelled_jobs(log.table, truth, system, notes)
        opened = replace(opened, table=table)
    splits = rows.split_rows(table, notes)
    used = np.any(list(splits.values()), axis=0)
    group = rows.match_groups(table, system, used, notes)
    used &= group >= 0

    free = [  # the columns that may hold outputs
        column for column in table.frame if column != truth and (may_be_output(column) or column == "label")
    ]
    label, vocabulary = read_labels(table, truth, system, may_be_encoded=_name_positive(table, free, system))
    true_class = rows.class_positions(system, group, label)
    rows.refuse_unknown(table, truth, system, group, (true_class < 0) & used)

    extra_keys: list[str] = []
    if extra := _named_for_classes(opened, vocabulary, under_any_stem=not free and not logits):
        table, extra_keys = _side_by_side(table, extra), list(extra.frame)
    label_like = cache(lambda: fitting_columns(_unused_as_labels(opened, truth), fit_as_label(system)))
    context = Context(table, vocabulary, label, used, scale, opened.stated, notes, label_like=label_like)
    if not (outputs := read_models(context, free + extra_keys)):
        raise _no_model_error(opened, free, system)
    values = {model: _values(context, output, group) for model, output in outputs.items()}
    samples = by_split(table, system, Sample(true_class, group, values), splits, used)
    return ScoreTable(
        system,
        samples["val"],
        samples.get("test"),
        notes,
        forms={model: context.form_of(output) for model, output in outputs.items()},
        reading=[truth_in_words(table, truth, vocabulary), outputs_in_words(table, outputs)],
    )


def _truth_column(opened: Opened, system: System, notes: list[str]) -> str:
    """Return the column of true labels: the one that `columns.label` names, or else the likeliest."""
    table = opened.table
    if "label" in opened.stated:
        return table.require(NAMED_TRUTH, "label")
    alternatives = [column for column in (*PLAIN_TRUTHS, *LIKELY_TRUTHS) if column in table.frame]
    if "label" in table.frame:
        for alternative in alternatives:
            if (
                choose_truth(table, alternative, system, notes, f"columns.label={table.header(alternative)}")
                == alternative
            ):
                return alternative
        return "label"
    if len(alternatives) == 1 or (alternatives and alternatives[0] in PLAIN_TRUTHS):
        return alternatives[0]
    raise missing_column("label", "columns", table, _unused_as_labels(opened), fit_as_label(system))


def _unused_as_labels(opened: Opened, *in_use: str) -> list[Table]:
    """Return tables of the columns that have no role yet, to suggest as the label in a message."""
    others = ("group", "split", *PREDICTIONS, *in_use)
    return _plus_unread(
        opened, [column for column in opened.table.frame if column not in others and not is_output(column)]
    )


def _plus_unread(opened: Opened, free: list[str]) -> list[Table]:
    """Return a table of the `free` columns, and one of the source's unread columns, if it has any."""
    unread = opened.other_columns()
    return [replace(opened.table, frame=opened.table.frame[free]), *([unread] if unread else [])]


def _name_positive(table: Table, columns: list[str], system: System) -> bool:
    """Return whether outputs spell out the `positive` labels. If so, the truth may be coded 1 and 0."""
    if not system.pools_labels:
        return False
    named = {label_key(ending) for column in columns for _, ending in endings(column)}
    for column in set(columns) & {*PREDICTIONS, "label"}:
        named |= set(map(label_key, table.frame[column].drop_duplicates().iloc[:100]))
    return named >= set(map(label_key, system.positive_labels))


def _named_for_classes(opened: Opened, vocabulary: Vocabulary, under_any_stem: bool) -> Table | None:
    """Return unread columns that are named for classes, as in `spam`, or `Classes.spam` under any stem.

    Raters' vote shares also look like the latter, so `under_any_stem` is for a table with no other output.
    """
    keys = list(map(header_key, opened.table.headers))
    class_keys = {key for key in keys if vocabulary.key_in_header(" ".join(words(key)))}
    if under_any_stem:
        class_keys |= {
            key for column_set in find_class_columns(keys, vocabulary) for key in column_set.labels
        }
    if len(class_keys) < 2 or any(map(is_score, opened.table.frame)):
        return None
    return opened.other_columns(class_keys)


def _side_by_side(table: Table, more: Table) -> Table:
    frame = pd.concat([table.frame, more.frame], axis=1)
    return replace(table, frame=frame, source_headers=table.source_headers | more.source_headers)


def _no_model_error(opened: Opened, free: list[str], system: System) -> InputError:
    tables = _plus_unread(opened, free)
    if len(system.labels) == 2:
        return missing_column("score", "columns", opened.table, tables, fit_as_score)
    return missing_column("prediction", "columns", opened.table, tables, fit_as_label(system))


def _values(context: Context, output: Output, group: np.ndarray) -> np.ndarray:
    """Return an output as a `Sample` holds it, in which predictions are classes and not labels."""
    system = context.vocabulary.system
    if output.kind != "prediction":
        if system.is_binary:
            system.binary_pairs()  # refuses a group that lacks a label
        return output.values
    predicted = rows.class_positions(system, group, output.values)
    rows.refuse_unknown(context.table, output.columns[0], system, group, (predicted < 0) & context.used)
    return predicted


def by_split(
    table: Table, system: System, all_rows: Sample, splits: dict[str, np.ndarray], used: np.ndarray
) -> dict[str, Sample]:
    """Divide the `used` rows into a sample for each split, which must have rows of every class."""
    samples = {}
    for split, is_member in splits.items():
        split_rows = np.flatnonzero(is_member & used)
        values = {model: values[split_rows] for model, values in all_rows.values.items()}
        samples[split] = Sample(all_rows.true_class[split_rows], all_rows.group[split_rows], values)
        rows.require_every_class(samples[split].true_class, system, f"{table.source} has no {split} rows")
    return samples
