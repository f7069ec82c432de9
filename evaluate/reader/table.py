"""A table's cells as text, names, numbers and labels, with errors that name the row.

From rows of cells to columns: find the header, and keep the rows below it.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from queueing.errors import InputError, LimitError, suggest
from queueing.names import NON_TOXIC, TOXIC, label_key, name_key, tidy

MAX_ROWS = 50_000_000
HEADER_SEARCH_ROWS = 50
_CHUNK_ROWS = 2_000
# Whether a column is to be read, by its header.
Wanted = Callable[[str], bool]


def check_rows(name: object, count: int) -> None:
    if count > MAX_ROWS:
        raise LimitError(f"{name} is over the limit of {MAX_ROWS:,} rows. Use a sample of it.")


def find_header(rows: Iterable[Sequence[str]], needed: Wanted) -> tuple[tuple[int, int], int]:
    """The best match among the rows, and its position."""
    head = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    matches = [(sum(map(needed, set(row))), sum(bool(cell.strip()) for cell in row)) for row in head]
    if not any(known for known, _ in matches):
        matches = [(0, _width_as_header(row)) for row in head]
    best = max(matches, default=(0, 0))
    return best, matches.index(best) if matches else 0


def _width_as_header(row: Sequence[str]) -> int:
    """The filled cells, and the empty ones before them, which head index columns."""
    filled = [position for position, cell in enumerate(row) if cell.strip()]
    is_title = len(filled) == 1 and filled[0] > 1
    return len(filled) if is_title or not filled else filled[0] + len(filled)


def collect(
    path: Path, records: Iterator[list[str]], start: int, needed: Wanted
) -> tuple[pd.DataFrame, list[str]]:
    """Text cells by column, indexed by the row number that a spreadsheet shows."""
    headers = next(records, [])
    width = len(headers)
    keep = [position for position, header in enumerate(headers) if needed(header)]
    chunks: list[list[pa.Array]] = [[] for _ in keep]
    numbers = [np.empty(0, np.int64)]
    first = start + 2
    while rows := list(itertools.islice(records, _CHUNK_ROWS)):
        filled = [bool("".join(row).strip()) for row in rows]
        numbers.append(first + np.flatnonzero(filled))
        first += len(rows)
        check_rows(path, first - start - 2)
        rows = list(itertools.compress(rows, filled))
        for number, row in zip(numbers[-1].tolist(), rows, strict=True):
            if len(row) != width:
                if "".join(row[width:]).strip():
                    raise InputError(
                        f"{path}, row {number}: {len(row)} cells under a header of {width}. "
                        "Put quotes around cells that hold the separator."
                    )
                row[:] = (row + [""] * width)[:width]
        for chunk, position in zip(chunks, keep, strict=True):
            chunk.append(pa.array([row[position] for row in rows], pa.large_string()))
    cells = {
        position: pd.arrays.ArrowStringArray(pa.chunked_array(chunk, pa.large_string()))
        for position, chunk in zip(keep, chunks, strict=True)
    }
    frame = pd.DataFrame(cells, index=np.concatenate(numbers))
    return frame.set_axis([headers[position] for position in keep], axis=1), headers


_SPLITS = {"train": "train", "training": "train", "test": "test", "testing": "test"} | dict.fromkeys(
    ("val", "valid", "validation", "dev"), "val"
)
_WRITTEN_OBJECT = re.compile(r"""\[*\{['"]""")
# What a Chinese or Japanese keyboard types.
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－＋％", "0123456789.-+%")


def release_memory() -> None:
    """Arrow keeps what it has freed, where numpy cannot use it. For a large table that is hundreds of MB."""
    pa.default_memory_pool().release_unused()


def header_key(header: object) -> str:
    return name_key(header).replace(" ", "_")


@dataclass(frozen=True)
class Table:
    """`frame` has tidied headers, and the source's row numbers as its index.

    `in_days` names the columns in which a workbook holds durations as bare fractions of a day.
    `own_headers` has the user's header for each column, where messages are to use that.
    `parts` names the columns that were taken out of a nested value.
    """

    source: str
    frame: pd.DataFrame
    headers: tuple[str, ...]
    separator: str = ""
    in_days: frozenset[str] = frozenset()
    own_headers: dict[str, str] = field(default_factory=dict)
    parts: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.frame)

    def find(self, *spellings: str) -> str | None:
        return next((name for name in spellings if name in self.frame), None)

    def header(self, column: str) -> str:
        return self.own_headers.get(column, column)

    def require(self, *spellings: str) -> str:
        if name := self.find(*spellings):
            return name
        hint = suggest(spellings[0], filter(None, map(tidy, self.headers)))
        raise InputError(
            f"{self.source} has no {spellings[0]!r} column. Name yours with columns.{spellings[0]}. {hint}"
        )

    def refuse(self, bad: np.ndarray, column: str, problem: str) -> None:
        """Raise for the first row marked `bad`, if there is one."""
        if not bad.any():
            return
        position, others = int(bad.argmax()), int(bad.sum()) - 1
        cell = self.frame[column].iloc[[position]].astype("string").fillna("").iloc[0]
        more = f" and {others:,} more" if others else ""
        shown = repr(cell[:60]) if cell.strip() else "(empty)"
        row = self.frame.index[position]
        if self.separator and _WRITTEN_OBJECT.match(cell):
            problem = "is a nested value written as text. Save the table as JSON Lines or Parquet."
        raise InputError(f"{self.source}, row {row}{more}: {self.header(column)} {shown} {problem}")

    def text(self, column: str) -> pd.Series:
        return self.frame[column].astype("string[pyarrow]").fillna("")

    def names(self, column: str, key: Callable[[object], str] = name_key) -> pd.Categorical:
        """Cells as categories. Cells with the same `key` share the first one's spelling."""
        if isinstance(self.frame[column].dtype, np.dtype) and self.frame[column].dtype.kind in "iub":
            codes, cells = pd.factorize(self.frame[column])  # spares writing every number as text
        elif isinstance(self.frame[column].dtype, pd.CategoricalDtype):
            codes, distinct = self._distinct(column)
            cells = distinct.text(column)
        else:
            codes, cells = pd.factorize(self.text(column))
        spelling: dict[str, str] = {}
        names = [spelling.setdefault(key(cell), tidy(cell)) for cell in cells]
        merged, categories = pd.factorize(np.array(names, dtype=object))
        return pd.Categorical.from_codes(merged[codes], categories)

    def _distinct(self, column: str) -> tuple[np.ndarray, "Table"]:
        """Code a categorical column by a table of each value's first row, so no repeat is written out."""
        codes = pd.factorize(self.frame[column].cat.codes)[0]
        first_rows = self.frame[column].drop_duplicates().astype("string[pyarrow]")
        return codes, replace(self, frame=first_rows.to_frame())

    def numbers(self, column: str, *, empty: float | None = None) -> np.ndarray:
        """Finite numbers. An empty cell reads as `empty`, or is an error."""
        values, blank = self.try_numbers(column)
        if empty is not None:
            values[blank] = empty
        self.refuse(~np.isfinite(values), column, "is not a number. Fill it in or remove the row.")
        return values

    def try_numbers(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Numbers, NaN where a cell is not one; and which cells are empty."""
        cells = self.frame[column]
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy(float, na_value=np.nan, copy=True), cells.isna().to_numpy()
        if isinstance(cells.dtype, pd.CategoricalDtype):
            codes, distinct = self._distinct(column)
            values, blank = distinct.try_numbers(column)
            return values[codes], blank[codes]
        cells = self.text(column).str.strip()
        blank = (cells == "").to_numpy(bool)
        try:
            values = pa.array(cells.mask(blank)).cast(pa.float64()).to_numpy(zero_copy_only=False)
            return np.array(values), blank
        except pa.ArrowInvalid:
            return self._written_numbers(column, cells), blank

    def _written_numbers(self, column: str, cells: pd.Series) -> np.ndarray:
        """Numbers with decimal commas, grouped thousands, a typeset minus, wide digits or a per cent sign."""
        if cells.str.contains("[０-９]").any():
            cells = cells.str.translate(_FULL_WIDTH)
        percent = cells.str.endswith("%").to_numpy(bool)
        cells = cells.str.replace("[%'’ \u00a0\u202f]", "", regex=True).str.replace("−", "-")
        comma = cells.str.fullmatch(r"[-+]?[\d.,]*,[\d.]*([eE][-+]?\d+)?").to_numpy(bool)
        grouped = cells.str.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?").to_numpy(bool)
        if (comma & ~grouped).any() or (self.separator == ";" and comma.any()):
            thousands = cells.str.fullmatch(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?")
            cells = cells.mask(thousands, cells.str.replace(".", "")).str.replace(",", ".")
        elif comma.any():
            if not cells.str.contains(r"\.|,.*,").any():
                self.refuse(
                    comma, column, "may hold a decimal or a thousands comma. Write it as 1234 or 1.234."
                )
            cells = cells.str.replace(",", "")
        valid = cells.str.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
        values = pa.array(cells.where(valid)).cast(pa.float64()).to_numpy(zero_copy_only=False)
        return values / np.where(percent, 100, 1)

    def flags(self, column: str, *, empty: float | None = None) -> np.ndarray:
        """Binary labels from 0/1, words, or rater fractions (0.5 and over is 1)."""
        values, blank = self.try_numbers(column)
        if (np.isnan(values) & ~blank).any():
            names = self.names(column, label_key)
            words = np.array([{TOXIC: 1, NON_TOXIC: 0}.get(label_key(n), np.nan) for n in names.categories])
            values = np.where(np.isnan(values), words[names.codes], values)
        if empty is not None:
            values[blank] = empty
        problem = "is not a binary label. Use 0/1, true/false, yes/no or a fraction."
        self.refuse(~((values >= 0) & (values <= 1)), column, problem)
        return values >= 0.5

    def splits(self, column: str) -> pd.Categorical:
        names = self.names(column)
        known = [_SPLITS.get(re.sub(r"[ _]set$", "", name_key(name))) for name in names.categories]
        codes = np.array([("train", "val", "test").index(k) if k else -1 for k in known])[names.codes]
        self.refuse(codes < 0, column, "is not a split. Use train, val or test.")
        return pd.Categorical.from_codes(codes, ["train", "val", "test"])
