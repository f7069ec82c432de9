"""The table that every format is read into, and its cells as text, categories, numbers and labels.

`find_header` and `collect_rows` are shared by the readers of delimited text and of workbooks.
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
from queueing.names import NON_TOXIC, TOXIC, clean_name, label_key, name_key

# A limit in docs/formats.md.
MAX_ROWS = 50_000_000
# The header is looked for in this many rows. A convention: more than an export's titles, and quick to try.
HEADER_SEARCH_ROWS = 50
# Rows are turned into Arrow arrays this many at a time, so that few cells are ever Python strings at once.
_CHUNK_ROWS = 2_000
_SPLITS = ["train", "val", "test"]
_SPLIT_SPELLINGS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation", "dev"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}
# The start of a dict, or of a list of dicts, that was written into a CSV cell.
_OBJECT_AS_TEXT = re.compile(r"""\[*\{['"]""")
# Chinese and Japanese keyboards type full-width digits and signs.
_FULL_WIDTH_TO_ASCII = str.maketrans("０１２３４５６７８９．－＋％", "0123456789.-+%")

# Says by a column's header whether it is to be read.
ColumnFilter = Callable[[str], bool]


@dataclass(frozen=True)
class RawTable:
    """What a format's reader returns. `read_table` checks it, renames its columns and makes a `Table` of it.

    `frame` has at least the needed columns, indexed by row number, and `headers` lists every column.
    `unsplit` maps each needed column that is still nested to the names of its first few parts.
    The other fields are as in `Table`.
    """

    frame: pd.DataFrame
    headers: list[str]
    separator: str = ""
    in_days: Sequence[str] = ()
    parts: Sequence[str] = ()
    unsplit: dict[str, list[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    """The columns that were read from a source, with conversions whose errors name the row and the column."""

    source: str  # its name in messages
    frame: pd.DataFrame  # columns by `header_key`, indexed by the source's row numbers
    headers: tuple[str, ...]  # of all the source's columns, as written
    separator: str = ""  # only for delimited text
    in_days: frozenset[str] = frozenset()  # columns in which a workbook holds durations as fractions of a day
    source_headers: dict[str, str] = field(default_factory=dict)  # what messages call a renamed column
    parts: frozenset[str] = frozenset()  # columns that were taken out of a nested value

    def __len__(self) -> int:
        return len(self.frame)

    def find(self, *spellings: str) -> str | None:
        """Return the first of these names that is a column, or None."""
        return next((name for name in spellings if name in self.frame), None)

    def require(self, *spellings: str) -> str:
        """Return the first of these names that is a column, or raise `InputError` with a suggestion."""
        if name := self.find(*spellings):
            return name
        hint = suggest(spellings[0], filter(None, map(clean_name, self.headers)))
        raise InputError(
            f"{self.source} has no {spellings[0]!r} column. Name yours with columns.{spellings[0]}. {hint}"
        )

    def header(self, column: str) -> str:
        """Return the name by which the user knows a column."""
        return self.source_headers.get(column, column)

    def refuse(self, is_bad: np.ndarray, column: str, problem: str) -> None:
        """Raise `InputError` if any row `is_bad`, quoting the first one's cell followed by `problem`."""
        if not is_bad.any():
            return
        position, other_rows = int(is_bad.argmax()), int(is_bad.sum()) - 1
        cell = self.frame[column].iloc[[position]].astype("string").fillna("").iloc[0]
        more = f" and {other_rows:,} more" if other_rows else ""
        quoted = repr(cell[:60]) if cell.strip() else "(empty)"
        row = self.frame.index[position]
        if self.separator and _OBJECT_AS_TEXT.match(cell):
            problem = "is a nested value written as text. Save the table as JSON Lines or Parquet."
        raise InputError(f"{self.source}, row {row}{more}: {self.header(column)} {quoted} {problem}")

    def refuse_ambiguous_mark(self, is_ambiguous: np.ndarray, column: str, mark: str) -> None:
        """Refuse numbers whose `mark` may be a decimal or a thousands mark, spelling the first both ways."""
        if is_ambiguous.any():
            cell = self.text(column).iloc[int(is_ambiguous.argmax())].strip()
            # A fourth decimal after the same mark settles the column's other cells the same way.
            whole, decimal = cell.replace(mark, ""), re.sub(r"[.,]\d{3}", r"\g<0>0", cell)
            advice = f"Write {whole} if it separates thousands, or {decimal} if it is a decimal mark."
            self.refuse(is_ambiguous, column, f"has an ambiguous {mark!r}. {advice}")

    def text(self, column: str) -> pd.Series:
        """Return the cells as strings, with "" for a missing one."""
        return self.frame[column].astype("string[pyarrow]").fillna("")

    def names(self, column: str, key: Callable[[object], str] = name_key) -> pd.Categorical:
        """Return the cells as categories. Cells with the same `key` share the first one's spelling."""
        dtype = self.frame[column].dtype
        if isinstance(dtype, np.dtype) and dtype.kind in "iub":
            codes, cells = pd.factorize(self.frame[column])  # spares writing every integer as text
        elif isinstance(dtype, pd.CategoricalDtype):
            codes, distinct = self._factorize_categorical(column)
            cells = distinct.text(column)
        else:
            codes, cells = pd.factorize(self.text(column))
        first_spelling: dict[str, str] = {}
        names = [first_spelling.setdefault(key(cell), clean_name(cell)) for cell in cells]
        merged_codes, categories = pd.factorize(np.array(names, dtype=object))
        return pd.Categorical.from_codes(merged_codes[codes], categories)

    def numbers(self, column: str, *, empty: float | None = None) -> np.ndarray:
        """Return the cells as finite floats. An empty cell reads as `empty`, or else is an error."""
        values, is_blank = self.try_numbers(column)
        if empty is not None:
            values[is_blank] = empty
        self.refuse(~np.isfinite(values), column, "is not a number. Fill it in or remove the row.")
        return values

    def try_numbers(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells as floats, with NaN for any that is no number, and a mask of the empty cells."""
        cells = self.frame[column]
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy(float, na_value=np.nan, copy=True), cells.isna().to_numpy()
        if isinstance(cells.dtype, pd.CategoricalDtype):
            codes, distinct = self._factorize_categorical(column)
            values, is_blank = distinct.try_numbers(column)
            return values[codes], is_blank[codes]
        cells = self.text(column).str.strip()
        is_blank = (cells == "").to_numpy(bool)
        try:
            values = pa.array(cells.mask(is_blank)).cast(pa.float64()).to_numpy(zero_copy_only=False)
            return np.array(values), is_blank
        except pa.ArrowInvalid:
            return self._parse_localised_numbers(column, cells), is_blank

    def flags(self, column: str, *, empty: float | None = None) -> np.ndarray:
        """Return binary labels, from 0/1, words, or the fraction of raters (0.5 and over is true)."""
        values, is_blank = self.try_numbers(column)
        if (np.isnan(values) & ~is_blank).any():
            words = self.names(column, label_key)
            meanings = {TOXIC: 1, NON_TOXIC: 0}
            word_values = np.array([meanings.get(label_key(word), np.nan) for word in words.categories])
            values = np.where(np.isnan(values), word_values[words.codes], values)
        if empty is not None:
            values[is_blank] = empty
        problem = "is not a binary label. Use 0/1, true/false, yes/no or a fraction."
        self.refuse(~((values >= 0) & (values <= 1)), column, problem)
        return values >= 0.5

    def splits(self, column: str) -> pd.Categorical:
        """Return the cells as train, val or test, from spellings such as "Validation set" and "dev"."""
        names = self.names(column)
        splits = map(split_named, names.categories)
        codes = np.array([_SPLITS.index(split) if split else -1 for split in splits])[names.codes]
        self.refuse(codes < 0, column, "is not a split. Use train, val or test.")
        return pd.Categorical.from_codes(codes, _SPLITS)

    def _factorize_categorical(self, column: str) -> tuple[np.ndarray, "Table"]:
        """Return each row's code, and a table of the distinct values, so that each is converted only once."""
        codes = pd.factorize(self.frame[column].cat.codes)[0]
        first_rows = self.frame[column].drop_duplicates().astype("string[pyarrow]")
        return codes, replace(self, frame=first_rows.to_frame())

    def _parse_localised_numbers(self, column: str, cells: pd.Series) -> np.ndarray:
        """Parse decimal commas, thousands separators, a typeset minus, full-width digits and percentages."""
        if cells.str.contains("[０-９]").any():
            cells = cells.str.translate(_FULL_WIDTH_TO_ASCII)
        is_percent = cells.str.endswith("%").to_numpy(bool)
        cells = cells.str.replace("[%'’ \u00a0\u202f]", "", regex=True).str.replace("−", "-")

        has_comma = cells.str.fullmatch(r"[-+]?[\d.,]*,[\d.]*([eE][-+]?\d+)?").to_numpy(bool)
        may_be_thousands = cells.str.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?").to_numpy(bool)
        # Semicolons separate cells in just those locales where the comma is the decimal mark.
        if (has_comma & ~may_be_thousands).any() or (self.separator == ";" and has_comma.any()):
            has_thousands_points = cells.str.fullmatch(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?")
            cells = cells.mask(has_thousands_points, cells.str.replace(".", "")).str.replace(",", ".")
        elif has_comma.any():
            if not cells.str.contains(r"\.|,.*,").any():  # a decimal point or a second comma would settle it
                self.refuse_ambiguous_mark(has_comma, column, ",")
            cells = cells.str.replace(",", "")

        is_number = cells.str.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
        values = pa.array(cells.where(is_number)).cast(pa.float64()).to_numpy(zero_copy_only=False)
        return values / np.where(is_percent, 100, 1)


def split_named(name: object) -> str | None:
    """Return "train", "val" or "test" for any spelling of these, or else None."""
    return _SPLIT_SPELLINGS.get(re.sub(r"[ _]set$", "", name_key(name)))


def header_key(header: object) -> str:
    """Return the form in which headers are compared: " Talk Time" gives "talk_time"."""
    return name_key(header).replace(" ", "_")


def check_rows(name: object, count: int) -> None:
    """Raise `LimitError` if `count` is more rows than a table may have."""
    if count > MAX_ROWS:
        raise LimitError(f"{name} is over the limit of {MAX_ROWS:,} rows. Use a sample of it.")


def release_memory() -> None:
    """Return Arrow's freed memory to the system, where numpy can use it: hundreds of MB for a large table."""
    pa.default_memory_pool().release_unused()


@dataclass(frozen=True, order=True)
class HeaderMatch:
    """How well a row serves as the header. Rows compare by their needed columns, and then by their width."""

    needed_columns: int
    width: int
    row: int = field(compare=False)


def find_header(rows: Iterable[Sequence[str]], is_needed: ColumnFilter) -> HeaderMatch:
    """Return the best header among the first rows, and the earliest of equals."""
    head = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    matches = [
        HeaderMatch(sum(map(is_needed, set(cells))), sum(bool(cell.strip()) for cell in cells), row)
        for row, cells in enumerate(head)
    ]
    if not any(match.needed_columns for match in matches):
        matches = [HeaderMatch(0, _width_as_header(cells), row) for row, cells in enumerate(head)]
    return max(matches, default=HeaderMatch(0, 0, 0))


def _width_as_header(cells: Sequence[str]) -> int:
    """Count the filled cells, plus leading empty ones, which pandas writes above index columns."""
    filled = [position for position, cell in enumerate(cells) if cell.strip()]
    is_title = len(filled) == 1 and filled[0] > 1  # one indented cell
    return len(filled) if is_title or not filled else filled[0] + len(filled)


def collect_rows(
    path: Path, records: Iterator[list[str]], header_row: int, is_needed: ColumnFilter
) -> RawTable:
    """Gather the needed columns as text, skipping blank rows and padding short ones.

    `records` starts with the header, which is the source's row `header_row`, counted from 0. The index is
    the row number that a spreadsheet shows.
    """
    headers = next(records, [])
    width = len(headers)
    column_chunks: dict[int, list[pa.Array]] = {
        position: [] for position, header in enumerate(headers) if is_needed(header)
    }
    index_chunks = [np.empty(0, np.int64)]
    rows_read = 0
    while rows := list(itertools.islice(records, _CHUNK_ROWS)):
        is_filled = [bool("".join(row).strip()) for row in rows]
        row_numbers = header_row + 2 + rows_read + np.flatnonzero(is_filled)  # past the header, and from 1
        rows_read += len(rows)
        check_rows(path, rows_read)
        rows = list(itertools.compress(rows, is_filled))
        for number, row in zip(row_numbers.tolist(), rows, strict=True):
            if len(row) != width:
                if "".join(row[width:]).strip():
                    raise InputError(
                        f"{path}, row {number}: {len(row)} cells under a header of {width}. "
                        "Put quotes around cells that hold the separator."
                    )
                row[:] = (row + [""] * width)[:width]
        index_chunks.append(row_numbers)
        for position, chunks in column_chunks.items():
            chunks.append(pa.array([row[position] for row in rows], pa.large_string()))
    columns = {
        position: pd.arrays.ArrowStringArray(pa.chunked_array(chunks, pa.large_string()))
        for position, chunks in column_chunks.items()
    }
    frame = pd.DataFrame(columns, index=np.concatenate(index_chunks))
    return RawTable(frame.set_axis([headers[position] for position in columns], axis=1), headers)
