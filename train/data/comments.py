"""Labelled comments, from the WILDS file, Kaggle's raw Jigsaw files or a user's own table."""

import hashlib
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from evaluate.inputs import labels
from evaluate.inputs.evidence import FEW_VALUES
from evaluate.inputs.headers import PLAIN_TRUTHS, PREDICTIONS, TEXT_HEADERS
from evaluate.inputs.inquiry import Inquiry
from evaluate.inputs.mapping import PROFILE_ROWS, ColumnMapping
from evaluate.inputs.options import ReadOptions
from evaluate.inputs.outputs.columns import renamed
from evaluate.inputs.questions import Answer, Question
from evaluate.inputs.tables import Table, header_key
from evaluate.inputs.tables.grid import HEAD_ROWS
from queueing.errors import InputError, quoted_list, require_count, suggest
from queueing.names import label_key, name_key, names_of_1_and_0
from queueing.system.presets import GROUPS

SPLITS = ("train", "val", "test")
# The identities of CivilComments-WILDS.
IDENTITIES = ("male", "female", "LGBTQ", "christian", "muslim", "other_religions", "black", "white")
# WILDS makes each of these identities by merging several of Kaggle's columns.
_KAGGLE_PARTS = {
    "LGBTQ": (
        "homosexual_gay_or_lesbian",
        "bisexual",
        "other_sexual_orientation",
        "transgender",
        "other_gender",
    ),
    "other_religions": ("jewish", "hindu", "buddhist", "atheist", "other_religion"),
}
LABEL_HEADERS = ("label", "toxicity", "target", "toxic")
_OPTIONAL_ROLES = ("group", "split", "id", "sample_weight")
_IDENTITY_HEADERS = (
    *map(header_key, IDENTITIES),
    *(part for parts in _KAGGLE_PARTS.values() for part in parts),
)
_KNOWN_HEADERS = (*TEXT_HEADERS, *LABEL_HEADERS, *_OPTIONAL_ROLES, *_IDENTITY_HEADERS)
# Rows are hashed in chunks to bound memory. The size is part of every fingerprint, so it must not change.
_HASH_CHUNK_ROWS = 20_000


@dataclass(frozen=True)
class _Options(ReadOptions):
    prefix: ClassVar[str] = "data."


@dataclass(frozen=True)
class Comments:
    """A data set of labelled comments.

    `rows` has the columns id, text, label, split, group and perhaps sample_weight. A group and a label make a
    class of the review queue, and a comment with the group "" stays out of it. `mentions` has a boolean
    column for each identity, such as "muslim".

    A label is 0 or 1, and `positive` lists the file's labels that became 1, if they have names. With over two
    labels, it is a position in `many_labels`. `reading` and `notes` tell the user how the file was read.
    """

    rows: pd.DataFrame
    mentions: pd.DataFrame
    description: str
    positive: tuple[str, ...] = ()
    many_labels: tuple[str, ...] = ()
    reading: str = ""
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.require_every_label("val")

    def require_every_label(self, split: str) -> None:
        """Raise `InputError` unless the split has rows of every label."""
        present = set(self.rows.label[self.rows.split == split].unique())
        if not (absent := [name for label, name in enumerate(self.label_names) if label not in present]):
            return
        if self.many_labels:
            needed = f"every label, and has none of {absent[0]!r}. Add some, or correct that label"
        else:
            name_0, name_1 = self.label_names if self.positive else ("label 0", "label 1")
            needed = f"{name_1} and of {name_0}"
        raise InputError(f"{self.description}: the {split} split needs rows of {needed}.")

    @property
    def label_names(self) -> tuple[str, ...]:
        """The name of each label, from label 0 up."""
        return self.many_labels or names_of_1_and_0(self.positive)[::-1]

    def sample_weights(self) -> np.ndarray | None:
        """Return each row's weight in the loss, with a mean of 1 over the training rows, or None if equal."""
        if "sample_weight" not in self.rows:
            return None
        weights = self.rows.sample_weight.to_numpy()
        return weights / weights[self.positions("train")].mean()

    def without_text(self) -> pd.DataFrame:
        """Return the id, label, split and group, as a score table has them. Over two labels go by name."""
        table = self.rows[["id", "label", "split", "group"]]
        if self.many_labels:
            return table.assign(label=pd.Categorical.from_codes(table.label, self.many_labels))
        return table

    def positions(self, *splits: str) -> np.ndarray:
        """Return the positions of the rows in these splits."""
        return np.flatnonzero(self.rows.split.isin(splits))

    @property
    def in_queue(self) -> np.ndarray:
        """A mask of the rows that join the queue: those with a group, or all if the data has no groups."""
        has_group = (self.rows.group != "").to_numpy(bool)
        return has_group if has_group.any() else np.ones_like(has_group)

    def fingerprint(self) -> str:
        """Return a SHA-256 of the rows and their mentions."""
        digest = hashlib.sha256(repr([*self.mentions, *self.many_labels]).encode())
        for start in range(0, len(self.rows), _HASH_CHUNK_ROWS):
            for frame in (self.rows, self.mentions):
                if frame.shape[1]:
                    chunk = frame.iloc[start : start + _HASH_CHUNK_ROWS]
                    digest.update(pd.util.hash_pandas_object(chunk, index=False).to_numpy().tobytes())
        return digest.hexdigest()

    def subset(self, size: int) -> "Comments":
        """Return about `size` rows, stratified by split, group and label, with a row of every stratum."""
        require_count("data.subset", size)
        if size >= len(self.rows):
            return self
        rng, samples = np.random.default_rng(0), []
        for stratum in self.rows.groupby(["split", "group", "label"], observed=True).indices.values():
            count = max(1, round(len(stratum) * size / len(self.rows)))
            samples.append(rng.permutation(stratum)[:count])
        positions = np.sort(np.concatenate(samples))
        return replace(
            self,
            rows=self.rows.iloc[positions].reset_index(drop=True),
            mentions=self.mentions.iloc[positions].reset_index(drop=True),
            description=f"a stratified subset of {len(positions):,} rows from {self.description}",
        )


def queue_groups(mentions: pd.DataFrame) -> np.ndarray:
    """Return which of the paper's five identities each comment mentions, or "" if none or several."""
    mentioned = mentions.reindex(columns=list(GROUPS), fill_value=False).to_numpy(bool)
    return np.where(mentioned.sum(axis=1) == 1, np.array(GROUPS)[mentioned.argmax(axis=1)], "")


def read_comments(
    source: str | Path | pd.DataFrame,
    columns: Mapping[str, str] | None = None,
    positive: Sequence[str] = (),
    name: str | None = None,
    **settings: Any,
) -> Comments:
    """Read comments from a file, or from a frame that messages call `name`.

    `columns` maps our column names to the source's. `positive` lists the named labels that count as 1. The
    groups come from a `group` column, or else from the identity columns. `settings` are the other
    `TABLE_KEYS`.
    """
    options = _Options.parse({"columns": columns, "positive": positive, **settings})
    reading = Inquiry(source, _KNOWN_HEADERS.__contains__, _read, name).read(options)
    return replace(reading.settled(), notes=tuple(reading.notes))


def _propose_columns(mapping: ColumnMapping) -> Table:
    """Give each column its role, and return a table of them under the roles' names."""
    stated, source = mapping.options.columns, mapping.source
    for role in stated:
        if role not in _KNOWN_HEADERS:
            hint = suggest(role, _KNOWN_HEADERS)
            raise InputError(f"data.columns.{role} is not a column that is read from {source.name}. {hint}")
        mapping.assign(role, None)
    free = mapping.free
    for role, headers in (("text", TEXT_HEADERS), ("label", LABEL_HEADERS)):
        header = next(
            (key for key in headers if key in mapping.columns or key in free or key in source.wholes), ""
        )
        if header in mapping.columns:
            mapping.columns[role] = mapping.columns.pop(header)
        elif header in free:
            mapping.assign(role, header)
    for role in (*_OPTIONAL_ROLES, *_IDENTITY_HEADERS):
        if role in _OPTIONAL_ROLES or "group" not in mapping.columns:
            mapping.assign(role, role if role in free or (role == "id" and role in source.wholes) else None)
    if "text" not in mapping.columns:
        raise mapping.lacks("text", _text_answers(mapping))
    if "label" not in mapping.columns:
        raise mapping.lacks("label", labels.column_answers(mapping, "label", labels.known_labels(None)))
    names = {role: keys[0] for role, keys in mapping.columns.items()}
    return renamed(mapping.load(names.values()), names)


def _text_answers(mapping: ColumnMapping, shortest: float = 0) -> list[Answer]:
    """Return the unused columns of sentences whose mean length is over `shortest`."""
    lengths = {
        key: len("".join(profile.counts)) / len(profile.cells)
        for key, profile in mapping.profiles.items()
        if profile.matches(r"[^\d\s:-] +\D|[^\x00-\u2e7f]{5}")
    }
    return [
        mapping.answer("text", [key], "it holds sentences", order=length)
        for key, length in lengths.items()
        if length > shortest
    ]


def _offer_columns(mapping: ColumnMapping, text: pd.Series, has_many_labels: bool) -> None:
    """Offer a split, and alternatives to a text or a label that was found by its header."""
    stated = mapping.options.columns
    labels.offer_splits(mapping)
    if "text" not in stated:
        mapping.offer("text", _text_answers(mapping, 2 * text.iloc[:PROFILE_ROWS].str.len().mean()))
    if "label" in stated:
        return
    answers = [
        mapping.answer("label", [key], "by its header")
        for key, profile in mapping.profiles.items()
        if key in (*LABEL_HEADERS, *PLAIN_TRUTHS) or key.endswith("_label")
        if key not in PREDICTIONS and all(profile.cells)
    ]
    if has_many_labels and mapping.unused and not answers:
        binary = labels.column_answers(mapping, "label", labels.known_labels(None))
        answers = [answer for answer in binary if answer.support]
    mapping.offer("label", answers)


def _check_rows(mapping: ColumnMapping, table: Table, text: pd.Series, has_many_labels: bool) -> None:
    """Warn of a first row that may be the header, and of rows that stray quote marks may have joined."""
    names, separator = table.names("label"), mapping.source.separator
    if len(names.categories) > FEW_VALUES:
        return
    if has_many_labels and len(names) > HEAD_ROWS and np.count_nonzero(names.codes == names.codes[0]) == 1:
        mapping.notes.append(
            f"Only the first row has the label {names[0]!r}. If that row is the header, below a title, name "
            "its cells in data.columns."
        )
    if separator and not mapping.options.quotes:
        joined, mark = text[text.str.contains("\n", regex=False)], re.escape(separator)
        label = "|".join(map(re.escape, names.categories))
        labelled = re.compile(rf"^(?:{label}){mark}|{mark}(?:{label})(?:{mark}|$)", re.MULTILINE)
        if len(joined) and all(len(labelled.findall(cell)) >= cell.count("\n") for cell in joined):
            problem = (
                f"{len(joined):,} comments span lines that look like rows that stray quote marks have joined."
            )
            mapping.notes.append(Question(problem, [Answer({"quotes": "literal"}, "only if they are rows")]))


def _read(mapping: ColumnMapping) -> Comments:
    table, positive = _propose_columns(mapping), mapping.options.positive
    for role in ("label", "split"):
        table = labels.labelled_rows(mapping, table, role, mapping.get(role))
    text = table.text("text").str.replace("\r\n", "\n")
    if not any(comment.strip() for comment in text):
        raise InputError(f"{table.source}: {table.header('text')!r} is empty. Check data.columns.text.")
    label, many_labels = _read_labels(mapping, table)
    if table.find("group"):
        names = table.names("group")
        group = np.asarray(names)
        mentions = pd.DataFrame({spelling: group == spelling for spelling in names.categories if spelling})
    else:
        mentions = _read_identities(table)
        group = queue_groups(mentions.reindex(range(len(table))))
    split, split_note = _assign_splits(table, text)
    ids = table.text("id").array if table.find("id") else np.arange(len(table))
    rows = pd.DataFrame({"id": ids, "text": text.array, "label": label.astype(np.int8)})
    rows = rows.assign(split=split, group=group)
    description = f"{len(rows):,} comments in {table.source}{split_note}"
    if (weights := _read_sample_weights(table, split == "train")) is not None:
        rows, description = rows.assign(sample_weight=weights), f"{description}, weighted by sample_weight"
    if many_labels:
        description += f", with the labels {quoted_list(many_labels)}"
    _offer_columns(mapping, text, bool(many_labels))
    _check_rows(mapping, table, text, bool(many_labels))
    roles = ", ".join(
        f"{table.header(role)!r} is the {role}"
        for role in ("text", "label", *_OPTIONAL_ROLES)
        if role in table.frame
    )
    if positive:
        zeros = [
            name
            for name in table.names("label", label_key).categories
            if label_key(name) not in map(label_key, positive)
        ]
        roles += f"; {quoted_list(positive)} count as 1, and {quoted_list(sorted(zeros), 30)} as 0"
    reading = f"In {table.source}, {roles}. {mapping.unused_in_words()}".strip()
    return Comments(rows, mentions.reindex(rows.index), description, positive, many_labels, reading)


def _read_labels(mapping: ColumnMapping, table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each row's label as a number, and the labels' names if there are over two."""
    positive = mapping.options.positive
    if not positive and len(labels.named_labels(table, "label")) <= 2:
        return labels.read_flags(table, "label"), ()
    names = table.names("label", label_key)
    labels.require_positive_rows(table, "label", names, positive, "data.positive")
    if positive:
        is_positive = np.array([label_key(name) in map(label_key, positive) for name in names.categories])[
            names.codes
        ]
        labels.check_pooled_labels(mapping, table, "label", is_positive, None)
        return is_positive, ()
    placeholders = labels.placeholders_among(names.categories)
    if placeholders and mapping.get("label") not in mapping.by_column("missing"):
        answers = labels.placeholder_answers(table.header("label"), placeholders)
        table.refuse(np.asarray(names.isin(["-1", "-1.0"])), "label", "often means no label.", answers)
        problem = (
            f"{table.source}: {quoted_list(placeholders)} often means no label, and is a class of its own."
        )
        mapping.notes.append(Question(problem, answers))
    ordered = _in_label_order(names.categories, table.frame["label"])
    return names.reorder_categories(ordered).codes, tuple(ordered)


def _in_label_order(names: Sequence[str], cells: pd.Series) -> list[str]:
    """Sort labels as an ordered categorical column declares, or else numbers by value and names by letter."""
    if isinstance(cells.dtype, pd.CategoricalDtype) and cells.cat.ordered:
        declared = list(map(label_key, cells.cat.categories))
        return sorted(names, key=lambda label: declared.index(label_key(label)))
    if all(re.fullmatch(r"\d+(\.0)?", label) for label in names):
        return sorted(names, key=float)
    return sorted(names, key=name_key)


def _read_sample_weights(table: Table, is_train: np.ndarray) -> np.ndarray | None:
    """Return the training rows' weights and 1 for other rows, or None if there are none or all are equal."""
    if not (table.find("sample_weight") and is_train.any()):
        return None
    weights = np.where(is_train, table.try_numbers("sample_weight")[0], 1.0)
    is_valid = np.isfinite(weights) & (weights >= 0)
    table.refuse(
        ~is_valid, "sample_weight", "is not a number from 0 up.", [Answer({"columns.sample_weight": ()})]
    )
    table.refuse_thousands_point("sample_weight", is_train)
    if not weights[is_train].any():
        raise InputError(f"{table.source}: every training row has a sample_weight of 0. Remove the column.")
    return weights if np.ptp(weights[is_train]) else None


def _read_identities(table: Table) -> pd.DataFrame:
    """Return a boolean column for each identity that the table has, under WILDS's name or Kaggle's."""
    mentions = {}
    for identity in IDENTITIES:
        if column := table.find(header_key(identity)):
            columns = [column]
        else:
            columns = [part for part in _KAGGLE_PARTS.get(identity, ()) if table.find(part)]
        if columns:
            mentions[identity] = np.any([table.flags(column, empty=0) for column in columns], axis=0)
    return pd.DataFrame(mentions)


def _assign_splits(table: Table, text: pd.Series) -> tuple[np.ndarray, str]:
    """Return each row's split, and a note if any were made. Hashing the text keeps duplicates together."""
    has_splits = table.find("split")
    split = np.array(table.splits("split"), object) if has_splits else np.full(len(table), "train", object)
    if "val" in split:
        return split, ""
    percentile = np.array([zlib.crc32(comment.encode()) % 100 for comment in text])
    split[(split == "train") & (percentile < 15)] = "val"
    if has_splits:
        return split, " (15% of train held out as val)"
    split[percentile >= 85] = "test"
    return split, " (split 70/15/15 by a hash of the text)"
