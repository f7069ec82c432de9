"""The table that every format is read into, and its cells as text, categories, numbers and labels."""

import contextlib
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluate.inputs.questions import Answer, Question
from queueing.errors import LimitError
from queueing.names import NON_TOXIC, TOXIC, clean_name, label_key, name_key

# A limit in docs/formats.md.
MAX_ROWS = 50_000_000
LIST_TYPES = (list, tuple, np.ndarray)
NESTED_TYPES = (dict, *LIST_TYPES)
# Bad cells with more distinct values, or longer ones, are unlikely to be marks for a missing value.
_MAX_MISSING_MARKS, _MAX_MARK_LENGTH = 5, 40
_THOUSANDS_POINTS = r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"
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


@dataclass(frozen=True)
class Table:
    """The columns that were read from a source, with conversions whose errors name the row and the column."""

    source: str  # its name in messages
    frame: pd.DataFrame  # columns by `header_key`, indexed by the source's row numbers
    separator: str = ""  # only for delimited text
    in_days: frozenset[str] = frozenset()  # columns in which a workbook holds durations as fractions of a day
    source_headers: dict[str, str] = field(default_factory=dict)  # what messages call each column
    parts: frozenset[str] = frozenset()  # columns that were taken out of a nested value
    decimal: str | None = None  # "point" or "comma", if the user has said

    def __len__(self) -> int:
        return len(self.frame)

    def find(self, *spellings: str) -> str | None:
        """Return the first of these names that is a column, or None."""
        return next((name for name in spellings if name in self.frame), None)

    def header(self, column: str) -> str:
        """Return the name by which the user knows a column."""
        return self.source_headers.get(column, column)

    def refuse(
        self, is_bad: np.ndarray, column: str, problem: str, answers: Iterable[Answer] | None = None
    ) -> None:
        """Raise a `Question` if any row `is_bad`, quoting the first one's cell followed by `problem`.

        Without `answers`, it offers to take the bad cells as missing, if they have few distinct values.
        """
        if not is_bad.any():
            return
        cells = self.frame[column][np.asarray(is_bad)]
        more = f" and {len(cells) - 1:,} more" if len(cells) > 1 else ""
        if isinstance(cells.dtype, pd.CategoricalDtype):
            cells = cells.drop_duplicates()  # long categories would take gigabytes if written out
        texts = _as_text(cells)
        quoted = repr(texts.iloc[0][:60]) if texts.iloc[0].strip() else "(empty)"
        if self.separator and _OBJECT_AS_TEXT.match(texts.iloc[0]):
            problem = "is a nested value written as text. Save the table as JSON Lines or Parquet."
            answers = []
        marks = texts.str.strip().unique() if answers is None else ()
        if 0 < len(marks) <= _MAX_MISSING_MARKS and max(map(len, marks)) <= _MAX_MARK_LENGTH:
            answers = [Answer({f"missing.{self.header(column)}": tuple(mark or "blank" for mark in marks)})]
        place = f"{self.source}, row {cells.index[0]}{more}"
        raise Question(f"{place}: {self.header(column)} {quoted} {problem}", answers or ())

    def refuse_ambiguous_mark(self, is_ambiguous: np.ndarray, column: str, mark: str) -> None:
        """Ask whether `mark` is a decimal or a thousands mark in these cells, unless `decimal` says."""
        if self.decimal is None and is_ambiguous.any():
            cell = self.text(column).iloc[int(is_ambiguous.argmax())].strip()
            whole, fraction = cell.replace(mark, ""), cell.replace(mark, ".")
            readings = (
                {"point": whole, "comma": fraction} if mark == "," else {"point": fraction, "comma": whole}
            )
            answers = [
                Answer({"decimal": name}, f"{cell} is then {value}") for name, value in readings.items()
            ]
            self.refuse(is_ambiguous, column, f"has an ambiguous {mark!r}.", answers)

    def refuse_thousands_point(self, column: str, rows: np.ndarray) -> None:
        """Ask about 10.000 among whole numbers. Only a decimal comma would show it to be ten thousand."""
        if self.separator not in ("", ","):
            cells = self.text(column).str.strip()
            is_whole = cells.str.fullmatch(r"\d+").to_numpy(bool)
            is_ambiguous = cells.str.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+").to_numpy(bool)
            if is_whole[rows].any() and (is_whole | is_ambiguous | (cells == "").to_numpy(bool))[rows].all():
                self.refuse_ambiguous_mark(is_ambiguous & rows, column, ".")

    def text(self, column: str) -> pd.Series:
        """Return the cells as strings, with "" for a missing one and for an empty list or object."""
        return _as_text(self.frame[column])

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
        self.refuse(~np.isfinite(values), column, "is not a number.")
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
        # Only text can have thousands points: a workbook's or JSON's own numbers are written with a point.
        if self.decimal == "comma" and self.separator:
            with_points = cells[cells.str.contains(".", regex=False)]
            if len(with_points) and with_points.str.fullmatch(_THOUSANDS_POINTS).all():
                return self._parse_localised_numbers(column, cells), is_blank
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
        problem = "is not a binary label, such as 0/1, true/false, yes/no or a fraction."
        self.refuse(~((values >= 0) & (values <= 1)), column, problem)
        return values >= 0.5

    def splits(self, column: str) -> pd.Categorical:
        """Return the cells as train, val or test, from spellings such as "Validation set" and "dev"."""
        names = self.names(column)
        splits = map(split_named, names.categories)
        codes = np.array([_SPLITS.index(split) if split else -1 for split in splits])[names.codes]
        self.refuse(codes < 0, column, "is not a split, such as train, val or test.")
        return pd.Categorical.from_codes(codes, _SPLITS)

    def _factorize_categorical(self, column: str) -> tuple[np.ndarray, "Table"]:
        """Return each row's code, and a table of the distinct values, so that each is converted only once."""
        codes = pd.factorize(self.frame[column].cat.codes)[0]
        first_rows = _as_text(self.frame[column].drop_duplicates())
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
        seems_comma = (has_comma & ~may_be_thousands).any() or (self.separator == ";" and has_comma.any())
        if self.decimal == "point":
            cells = cells.mask(may_be_thousands, cells.str.replace(",", ""))
        elif seems_comma or (self.decimal == "comma" and (self.separator or has_comma.any())):
            has_thousands_points = cells.str.fullmatch(_THOUSANDS_POINTS)
            cells = cells.mask(has_thousands_points, cells.str.replace(".", "")).str.replace(",", ".")
        elif has_comma.any():
            if not cells.str.contains(r"\.|,.*,").any():  # a decimal point or a second comma would settle it
                self.refuse_ambiguous_mark(has_comma, column, ",")
            cells = cells.str.replace(",", "")

        is_number = cells.str.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
        values = pa.array(cells.where(is_number)).cast(pa.float64()).to_numpy(zero_copy_only=False)
        return values / np.where(is_percent, 100, 1)


def has_nested_cells(cells: pd.Series) -> bool:
    """Return whether any cell is a list or an object."""
    if isinstance(cells.dtype, pd.ArrowDtype):
        return pa.types.is_nested(cells.dtype.pyarrow_dtype)
    cell_types = set(map(type, cells.to_numpy())) if cells.dtype == object else ()
    return any(issubclass(cell_type, NESTED_TYPES) for cell_type in cell_types)


def item_count(value: Any) -> int:
    """Return the length of a list or an object. An array of no dimensions has none."""
    return len(value) if getattr(value, "ndim", 1) else 0


def _as_text(cells: pd.Series) -> pd.Series:
    if not has_nested_cells(cells):
        with contextlib.suppress(UnicodeError, pa.ArrowException):  # binary cells, or half an emoji in JSON
            return cells.astype("string[pyarrow]").fillna("")
    return pd.Series(list(map(cell_text, cells)), cells.index, "string[pyarrow]", cells.name)


def cell_text(cell: Any) -> str:
    """Return any cell as valid text, with "" for a missing one and for an empty list or object."""
    is_blank = not item_count(cell) if isinstance(cell, NESTED_TYPES) else pd.isna(cell)
    encoded = cell if isinstance(cell, bytes) else str(cell).encode(errors="replace")
    return "" if is_blank else encoded.decode(errors="replace")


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
