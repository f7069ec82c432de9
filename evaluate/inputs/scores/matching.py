"""Read a user's score table for the comments that trained models were scored on, so that all compare.

Models are compared on the same rows, so the table must have every held-out comment of the queue. The comments
give the split and the group, and the table's labels, if it has any, must agree with theirs.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from evaluate.inputs.headers import TEXT_HEADERS
from evaluate.inputs.inquiry import Inquiry
from evaluate.inputs.mapping import ColumnMapping
from evaluate.inputs.options import ReadOptions
from evaluate.inputs.questions import Question
from evaluate.inputs.scores.reading import TRUTH, is_score_header, propose_columns, read_columns, with_notes
from evaluate.inputs.scores.rows import match_groups, split_rows
from evaluate.inputs.scores.trained import TrainedRows
from evaluate.inputs.tables import Table
from evaluate.score_table import Sample, ScoreTable
from queueing.errors import InputError
from queueing.system import System


def read_matching_scores(
    path: Path, comments: pd.DataFrame, system: System, options: ReadOptions
) -> ScoreTable:
    """Return the table's models on the rows of `comments`, in their order. Raise if the rows do not match.

    `comments` has all splits, with a `text` column beside those that `trained.py` describes.
    """
    return with_notes(
        Inquiry[ReadOptions, ScoreTable](
            path, is_score_header, lambda mapping: _read(mapping, comments, system)
        ).read(options)
    )


def _read(mapping: ColumnMapping, comments: pd.DataFrame, system: System) -> ScoreTable:
    (table, names), known = propose_columns(mapping, system), TrainedRows.read(comments, system)
    has_labels = TRUTH in table.frame
    needed = np.flatnonzero((comments.split != "train") & (known.group >= 0))
    method, positions = _find_rows(mapping, table, comments, needed)
    if table.find("split"):
        was_trained_on = np.isin(np.arange(len(table)), positions) & (table.splits("split") == "train")
        table.refuse(
            was_trained_on, "split", "is held out in the comments. Score rows that neither has seen.", ()
        )

    def spread(values: np.ndarray, elsewhere: str) -> np.ndarray:
        column = np.full(len(table), elsewhere, object)
        column[positions] = values[needed]
        return column

    frame = table.frame.assign(
        split=spread(comments.split.to_numpy(), "train"), group=spread(comments.group.to_numpy(), "")
    )
    if not has_labels:
        system = replace(system, positive=()) if system.pools_labels else system  # these labels are 1 and 0
        labels = np.array([str(job_class.label) for job_class in system.classes])
        frame[TRUTH] = spread(labels[known.true_class], labels[0])
    table, row_notes = replace(table, frame=frame), list[str | Question]()
    scores = read_columns(mapping, table, names, system)
    if len(scores.val) + len(scores.test or ()) < len(needed):
        raise InputError(f"{table.source} needs a label and a score for every held-out comment.")
    # The notes on splits and groups are about the columns made here, so they are dropped.
    split_rows(table, row_notes)
    match_groups(table, system, np.zeros(len(table), bool), row_notes)

    def in_comments_order(sample: Sample, split: str) -> Sample:
        is_in_split = comments.split.to_numpy()[needed] == split
        order = positions[is_in_split].argsort().argsort()  # the sample has the table's order
        true_class = known.true_class[needed][is_in_split]
        if (differs := sample.true_class[order] != true_class).any():
            raise InputError(
                f"{table.source}, row {frame.index[positions[is_in_split][differs.argmax()]]}: its label is "
                f"not that of the comment with the same {method}. {differs.sum():,} {split} rows differ."
            )
        return replace(sample.only(order), weight=None)

    reading = [*scores.reading[1:], f"The rows of {table.source} are matched to the comments by {method}."]
    test = scores.test and in_comments_order(scores.test, "test")
    mapping.notes = [note for note in mapping.notes if note not in row_notes]
    if scores.val.weight is not None:
        mapping.notes.append("Weights are not used beside trained models. For them, use another run_dir.")
    return replace(scores, val=in_comments_order(scores.val, "val"), test=test, reading=reading)


def _find_rows(
    mapping: ColumnMapping, table: Table, comments: pd.DataFrame, needed: np.ndarray
) -> tuple[str, np.ndarray]:
    """Return what the rows are matched by, and the table's position of each `needed` comment."""
    has_labels, failure = TRUTH in table.frame, ""
    keys = dict(_keys(mapping, comments, has_labels))
    for method, (table_keys, comment_keys) in keys.items():
        needed_keys = comment_keys.iloc[needed]
        if table_keys.duplicated().any() and table.find("split"):  # ids may start again in each split
            table_keys = table_keys.where(np.asarray(table.splits("split") != "train"))
        if method == "id" and (needed_keys.duplicated().any() or table_keys.dropna().duplicated().any()):
            failure = failure or "some ids occur twice"
            continue
        # Copies of one text are paired in their order, which counts any in the train split if the table does.
        has_all_copies = table_keys.notna().sum() >= len(comments)
        wanted = _numbered(comment_keys)[needed] if has_all_copies else _numbered(needed_keys)
        positions = _numbered(table_keys).get_indexer(wanted)
        if (positions < 0).any():
            first = str(needed_keys.iloc[positions.argmin()])[:40]
            failure = failure or f"it lacks {(positions < 0).sum():,} of them by {method}, such as {first!r}"
        elif "text" in keys and _has_other_texts(*keys["text"], positions, needed):
            failure = failure or "its ids are those of other texts"
        else:
            return method, positions
    # With nothing to match by, only the labels can confirm that the rows are in one order.
    if has_labels and not failure:
        for rows in (np.arange(len(comments)), np.flatnonzero(comments.split != "train"), needed):
            if len(rows) == len(table):
                return "position", np.searchsorted(rows, needed)
    raise InputError(
        f"{table.source} needs a row for each of the {len(needed):,} held-out comments, and "
        f"{failure or 'they share no id or text column'}. Score them all, under the comments' own id or text."
    )


def _has_other_texts(
    table: pd.Series, comments: pd.Series, positions: np.ndarray, needed: np.ndarray
) -> bool:
    """Return whether any matched row has the text of another comment. A text that was only edited passes."""
    matched = table.iloc[positions]
    return bool((matched.isin(comments) & (matched.to_numpy() != comments.iloc[needed].to_numpy())).any())


def _keys(
    mapping: ColumnMapping, comments: pd.DataFrame, has_labels: bool
) -> Iterator[tuple[str, tuple[pd.Series, pd.Series]]]:
    """Yield each way to match rows: its name, and the keys of the table and of the comments."""
    for role, headers in (("id", ("id",)), ("text", TEXT_HEADERS)):
        mapping.assign(role, next((key for key in headers if key in mapping.unused), None))
    # Comments without ids are numbered from 0. Only labels could show that the table counts otherwise.
    if (column := mapping.get("id")) and (has_labels or comments.id.dtype.kind != "i"):
        ids = mapping.load([column]).text(column), comments.id.astype("string[pyarrow]")
        yield "id", (ids[0].str.strip(), ids[1].str.strip())
    if column := mapping.get("text"):
        texts = mapping.load([column]).text(column), comments.text.astype("string[pyarrow]")
        table_texts, comment_texts = (text.str.replace("\r\n", "\n").str.strip() for text in texts)
        yield "text", (table_texts, comment_texts)


def _numbered(keys: pd.Series) -> pd.MultiIndex:
    """Pair each key with its number among its copies, which makes it unique."""
    return pd.MultiIndex.from_arrays([keys, keys.groupby(keys.to_numpy(), dropna=False).cumcount()])
