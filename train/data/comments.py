"""Labelled comments, from the WILDS file, Kaggle's raw Jigsaw files or a user's own table."""

import hashlib
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from evaluate.reader import Table, header_key, read_table
from evaluate.scores.fitting import Fit, fit_as_label, fit_as_text, missing_column
from evaluate.scores.labels import read_flags, require_positive_rows
from evaluate.scores.sources import Opened, with_own_headers
from queueing.errors import InputError, require_count
from queueing.names import label_key, names_of_1_and_0
from queueing.system.presets import GROUPS

IDENTITIES = ("male", "female", "LGBTQ", "christian", "muslim", "other_religions", "black", "white")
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
_TEXT = ("text", "comment_text", "comment")
_LABEL = ("label", "toxicity", "target", "toxic")
_COLUMNS = {*_TEXT, *_LABEL, "group", "split", "id", *map(header_key, IDENTITIES)}.union(
    *_KAGGLE_PARTS.values()
)
SPLITS = ("train", "val", "test")


@dataclass(frozen=True)
class Comments:
    """`rows` has id, text, label, split and group; `mentions` has one true/false column per identity.

    `group` is the queue's group, and is empty for a comment that stays out of the queue. `positive` has the
    file's labels that became 1, if they had their own names.
    """

    rows: pd.DataFrame
    mentions: pd.DataFrame
    description: str
    positive: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for split in ("train", "val"):
            if self.rows.label[self.rows.split == split].nunique() < 2:
                one, zero = self.label_names if self.positive else ("label 1", "label 0")
                raise InputError(f"{self.description}: the {split} split needs rows of {one} and of {zero}.")

    @property
    def label_names(self) -> tuple[str, str]:
        """What labels 1 and 0 are called."""
        return names_of_1_and_0(self.positive)

    def positions(self, *splits: str) -> np.ndarray:
        return np.flatnonzero(self.rows.split.isin(splits))

    @property
    def in_queue(self) -> np.ndarray:
        grouped = (self.rows.group != "").to_numpy(bool)
        return grouped if grouped.any() else ~grouped

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr(list(self.mentions)).encode())
        for start in range(0, len(self.rows), 20_000):
            for frame in (self.rows, self.mentions):
                if frame.shape[1]:
                    part = frame.iloc[start : start + 20_000]
                    digest.update(pd.util.hash_pandas_object(part, index=False).to_numpy().tobytes())
        return digest.hexdigest()

    def subset(self, size: int) -> "Comments":
        """About `size` rows in proportion, with at least one of each split, group and label."""
        require_count("data.subset", size)
        if size >= len(self.rows):
            return self
        random = np.random.default_rng(0)
        strata = self.rows.groupby(["split", "group", "label"], observed=True).indices.values()
        picks = [random.permutation(s)[: max(1, round(len(s) * size / len(self.rows)))] for s in strata]
        keep = np.sort(np.concatenate(picks))
        return replace(
            self,
            rows=self.rows.iloc[keep].reset_index(drop=True),
            mentions=self.mentions.iloc[keep].reset_index(drop=True),
            description=f"a stratified subset of {len(keep):,} rows from {self.description}",
        )


def queue_groups(mentions: pd.DataFrame) -> np.ndarray:
    """The paper's group for comments that mention exactly one of its five, else empty."""
    five = mentions.reindex(columns=list(GROUPS), fill_value=False).to_numpy(bool)
    return np.where(five.sum(axis=1) == 1, np.array(GROUPS)[five.argmax(axis=1)], "")


def read_comments(
    source: str | Path | pd.DataFrame, columns: Mapping[str, str] | None = None, positive: Sequence[str] = ()
) -> Comments:
    table = read_table(source, _COLUMNS.__contains__, columns)
    column = table.find(*_TEXT)
    label_column = table.find(*_LABEL)
    if not column:
        raise _missing("text", fit_as_text, source, table)
    if not label_column:
        raise _missing("label", fit_as_label(None), source, table)
    text = table.text(column).str.replace("\r\n", "\n")
    if not any(comment.strip() for comment in text):
        raise InputError(
            f"{table.source}: the column '{column}' is empty. Name yours with data.columns.text."
        )
    label = _read_labels(table, label_column, positive)
    if table.find("group"):
        names = table.names("group")
        group = np.asarray(names)
        mentions = pd.DataFrame({name: group == name for name in names.categories if name})
    else:
        mentions = _read_identities(table)
        group = queue_groups(mentions.reindex(range(len(table))))
    split, remark = _assign_splits(table, text)
    ids = table.text("id").array if table.find("id") else np.arange(len(table))
    rows = pd.DataFrame({"id": ids, "text": text.array, "label": label.astype(np.int8)})
    return Comments(
        rows.assign(split=split, group=group),
        mentions.reindex(rows.index),
        f"{len(rows):,} comments in {table.source}{remark}",
        tuple(positive),
    )


def _missing(role: str, fit: Fit, source: str | Path | pd.DataFrame, table: Table) -> InputError:
    unread = Opened(source, with_own_headers(table, {}), frozenset()).other_columns()
    return missing_column(role, "data.columns", table, [unread] if unread else [], fit)


def _read_labels(table: Table, column: str, positive: Sequence[str]) -> np.ndarray:
    if not positive:
        return read_flags(table, column, "data.positive")
    names = table.names(column, label_key)
    require_positive_rows(table, column, names, positive, "data.positive")
    keys = set(map(label_key, positive))
    return np.array([label_key(name) in keys for name in names.categories])[names.codes]


def _read_identities(table: Table) -> pd.DataFrame:
    found = {}
    for identity in IDENTITIES:
        whole = table.find(header_key(identity))
        parts = [whole] if whole else [part for part in _KAGGLE_PARTS.get(identity, ()) if table.find(part)]
        if parts:
            found[identity] = np.any([table.flags(part, empty=0) for part in parts], axis=0)
    return pd.DataFrame(found)


def _assign_splits(table: Table, text: pd.Series) -> tuple[np.ndarray, str]:
    """Fill in missing splits by a hash of the text, so that duplicates never straddle two."""
    given = table.find("split")
    split = np.array(table.splits("split"), dtype=object) if given else np.full(len(table), "train", object)
    if "val" in split:
        return split, ""
    draw = np.array([zlib.crc32(comment.encode()) % 100 for comment in text])
    split[(split == "train") & (draw < 15)] = "val"
    if given:
        return split, " (15% of train held out as val)"
    split[draw >= 85] = "test"
    return split, " (split 70/15/15 by a hash of the text)"
