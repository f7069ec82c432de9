"""Read Parquet files, through Arrow.

Run-length, dictionary and delta encodings let a small file decode to any size, so `_File` works out
the size of the needed columns before they are read.
"""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluate.inputs.tables.nested import (
    MAX_PARTS,
    SAMPLE_ROWS,
    NestedSample,
    Part,
    extract_parts,
    open_fields,
)
from evaluate.inputs.tables.opened import Layout, OpenTable, check_no_table_is_named, key_headers
from evaluate.inputs.tables.streams import MAX_BYTES
from evaluate.inputs.tables.table import check_rows
from queueing.errors import InputError

# The bytes that Arrow holds for one value of each physical type. A string's are its offset.
_VALUE_BYTES = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "BYTE_ARRAY": 4, "INT64": 8, "DOUBLE": 8, "INT96": 8}
# The rest are conventions that trade speed against memory. scripts/benchmarks/limits.py measures both.
# The decoded size of a batch of nested cells. As Python objects they take several times as much.
_BATCH_BYTES = 2**24
# Rows in a batch when strings are measured. Dictionary codes are small, but delta strings come in full.
_DICTIONARY_BATCH_ROWS, _DELTA_BATCH_ROWS = 2**20, 128
# Strings are not measured if decoding can grow them by at most some factor. These are that factor's bounds.
_UNMEASURED_GROWTH = (2, 16)
# A column that decoding grows by this many bytes a row repeats long strings, so it stays dictionary-encoded.
_REPEATED_BYTES_PER_ROW = 1_000
# A preview leaves out a column that takes more than its share of this, unless its cells are short.
_PREVIEW_BYTES = 2**28
_UNREAD = "(too large to read)"


def open_parquet(path: Path, data: bytes | None, layout: Layout) -> OpenTable:
    """Open the table in `data` or, if that is None, in the file at `path`."""
    check_no_table_is_named(path, layout)
    location = str(path.absolute())

    @contextlib.contextmanager
    def reopen() -> Iterator[_File]:
        with pa.OSFile(location) if data is None else pa.BufferReader(data) as source:
            try:
                yield _File(path, source, measured)
            except (pa.ArrowException, OSError, OverflowError) as error:
                raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from error

    def read(columns: dict[str, Part], rows: int | None) -> pd.DataFrame:
        with reopen() as file:
            return _read_columns(path, file, columns, rows)

    measured: dict[str, int] = {}
    with reopen() as file:
        row_count = file.parquet.metadata.num_rows
        check_rows(path, row_count)
        return open_fields(str(path), list(file.leaves), _sample_nested(file), row_count, layout, read)


def read_parquet_headers(path: Path) -> list[str]:
    """Return the names of the top-level columns, from the file's footer."""
    with pa.OSFile(str(path)) as source:
        return _open(source).schema_arrow.names


def _open(source: Any, **options: Any) -> Any:
    import pyarrow.parquet as pq

    # Spark writes times as INT96. In Arrow's default of nanoseconds, years after 2262 overflow.
    return pq.ParquetFile(source, coerce_int96_timestamp_unit="us", **options)


def _read_columns(path: Path, file: "_File", columns: dict[str, Part], rows: int | None) -> pd.DataFrame:
    row_count = file.parquet.metadata.num_rows
    index = pd.RangeIndex(1, 1 + (row_count if rows is None else min(rows, row_count)))
    budget = max(_PREVIEW_BYTES // max(len(columns), 4), _REPEATED_BYTES_PER_ROW * len(index))
    readable = {
        key: part
        for key, part in columns.items()
        if not any(map(file.has_only_long_lists, part.fields))
        and (rows is None or all(file.may_preview(header, len(index), budget) for header in part.fields))
    }
    wholes = {key: part.fields[0] for key, part in readable.items() if part.is_whole}
    cells = {}
    if wholes and len(index):
        headers = list(wholes.values())
        if rows is None:
            file.check_limit(headers)
            table = file.read(headers, list(filter(file.repeats_long_strings, headers)))
            series = [column.to_pandas() for column in table]
        else:
            batch = next(file.batches(headers, rows, list(filter(file.may_be_dictionary, headers))))
            types = dict(zip(file.leaves, file.parquet.schema_arrow.types, strict=True))
            series = [_preview(batch[header], types[header], budget) for header in headers]
        cells = {key: column.set_axis(index) for key, column in zip(wholes, series, strict=True)}
    if parts := {key: part for key, part in readable.items() if key not in wholes}:
        fields = list(dict.fromkeys(header for part in parts.values() for header in part.fields))
        file.check_limit(fields if rows is None else [])
        records = (
            row for batch in file.batches(fields, file.batch_rows(fields)) for row in batch.to_pylist()
        )
        cells.update(extract_parts(path, parts, enumerate(records, 1), rows).items())
    return pd.DataFrame({key: cells.get(key, _UNREAD) for key in columns}, index, copy=False)


def _preview(values: Any, stored_type: Any, budget: int) -> pd.Series:
    """Convert a column's first rows, unless they are too large or out of pandas' range."""
    with contextlib.suppress(ValueError, OverflowError, NotImplementedError):
        if values.type == stored_type and not pa.types.is_dictionary(stored_type):
            return values.to_pandas()
        if sum(_decoded_size(chunk) for chunk in values.chunks) <= budget:
            return values.cast(stored_type).to_pandas()
    return pd.Series([_UNREAD] * len(values))


def _sample_nested(file: "_File") -> NestedSample:
    """Sample the first batch of rows in which each nested column has a value."""
    row_count = file.parquet.metadata.num_rows
    sample = NestedSample()
    # Parquet columns have one type, so a column counts as nested in every row. Long lists are not sampled.
    sample.counts.update(dict.fromkeys(filter(file.has_only_long_lists, file.nested), row_count))
    headers = [header for header in file.nested if header not in sample.counts]
    for batch in file.batches(headers, file.batch_rows(headers)) if headers else ():
        filled = {header for header in headers if batch[header].null_count < len(batch)}
        if not filled <= set(sample.counts):
            sample.rows += batch.to_pylist()
            sample.counts.update(dict.fromkeys(filled, row_count))
        if len(sample.counts) == len(file.nested):
            break
    return sample


class _File:
    """An open Parquet file, and the bytes that each column takes once it is decoded.

    In Parquet's terms, a nested column has several *leaves*, and a leaf has a *chunk* in each row group.
    """

    def __init__(self, path: Path, source: Any, measured: dict[str, int]) -> None:
        self.parquet = file = _open(source)
        self._path, self._source, self._metadata, self._sizes = path, source, file.metadata, measured
        self._row_count = max(file.metadata.num_rows, 1)
        # Names may repeat, so columns are read by the numbers of their leaves.
        types = dict(zip(key_headers(file.schema_arrow.names).values(), file.schema_arrow.types, strict=True))
        numbers = itertools.count()
        self.leaves = {
            name: list(itertools.islice(numbers, _leaf_count(kind))) for name, kind in types.items()
        }
        self.nested = [name for name, kind in types.items() if pa.types.is_nested(kind)]
        # Measuring strings costs a second decoding, so tolerate more growth in a file far under the limit.
        stored = sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups))
        self._unmeasured_growth = np.clip(MAX_BYTES / max(stored, 1), *_UNMEASURED_GROWTH)

    def read(self, headers: list[str], as_dictionary: list[str]) -> Any:
        """Return these columns as an Arrow table."""
        leaves = [leaf for header in headers for leaf in self.leaves[header]]
        return self._reader(as_dictionary).read_all(column_indices=leaves)

    def batches(self, headers: list[str], rows: int, as_dictionary: Iterable[str] = ()) -> Iterator[Any]:
        """Yield these columns as Arrow tables of `rows` rows, and then the rest."""
        leaves = [leaf for header in headers for leaf in self.leaves[header]]
        reader, held = self._reader(as_dictionary), []
        # A dictionary belongs to one row group, so a batch cannot span groups.
        for group in range(self._metadata.num_row_groups):
            for batch in reader.iter_batches(rows, [group], column_indices=leaves, use_threads=False):
                held.append(batch)
                if sum(map(len, held)) >= rows:
                    table = pa.Table.from_batches(held)
                    yield table.slice(0, rows).rename_columns(headers)
                    held = table.slice(rows).to_batches()
        if held:
            yield pa.Table.from_batches(held).rename_columns(headers)

    def check_limit(self, headers: list[str]) -> None:
        """Refuse the file if these columns together are over the size limit."""
        size = 0
        for header in headers:
            size += self._column_size(header)
            if size > MAX_BYTES:  # not a LimitError, since a reading of fewer columns may succeed
                limit = f"{MAX_BYTES // 2**20:,} MiB"
                raise InputError(f"{self._path} is over the limit of {limit} unpacked. Use a sample of it.")

    def batch_rows(self, headers: list[str]) -> int:
        """Return how many rows of these columns to turn into Python objects at once."""
        size = sum(map(self._column_size, headers))
        return max(1, min(SAMPLE_ROWS, _BATCH_BYTES * self._row_count // max(size, 1)))

    def has_only_long_lists(self, header: str) -> bool:
        """Return whether a column holds only lists that are too long to flatten, such as embeddings."""
        counts = (sum(chunk.num_values for chunk in self._chunks(leaf)) for leaf in self.leaves[header])
        return header in self.nested and min(counts) > MAX_PARTS * self._row_count

    def may_preview(self, header: str, rows: int, budget: int) -> bool:
        """Return whether a column's first rows should fit the budget. A dictionary is measured once read."""
        if self.may_be_dictionary(header):
            return True
        size = self._column_size(header)
        return size <= MAX_BYTES and size * rows / self._row_count <= budget

    def may_be_dictionary(self, header: str) -> bool:
        """Return whether a column is of flat strings that can be read as a dictionary."""
        leaf = self.leaves[header][0]
        is_string = (
            header not in self.nested and self._metadata.schema.column(leaf).physical_type == "BYTE_ARRAY"
        )
        return is_string and not any(map(_is_delta_encoded, self._chunks(leaf)))

    def repeats_long_strings(self, header: str) -> bool:
        """Return whether a flat column is far smaller as a dictionary, and can be read as one."""
        stored = sum(chunk.total_uncompressed_size for chunk in self._chunks(self.leaves[header][0]))
        growth = self._column_size(header) - stored
        return self.may_be_dictionary(header) and growth > _REPEATED_BYTES_PER_ROW * self._row_count

    def _reader(self, as_dictionary: Iterable[str]) -> Any:
        leaves = [self.leaves[header][0] for header in as_dictionary]
        return _open(self._source, metadata=self._metadata, read_dictionary=leaves).reader

    def _chunks(self, leaf: int) -> list[Any]:
        groups = range(self._metadata.num_row_groups)
        return [self._metadata.row_group(group).column(leaf) for group in groups]

    def _column_size(self, header: str) -> int:
        """Return the decoded size, counted only until it passes the limit."""
        if header not in self._sizes:
            size = 0
            for piece in (piece for leaf in self.leaves[header] for piece in self._leaf_sizes(leaf)):
                size += piece
                if size > MAX_BYTES:
                    break
            self._sizes[header] = size
        return self._sizes[header]

    def _leaf_sizes(self, leaf: int) -> Iterator[int]:
        """Yield sizes that add up to the leaf's: first what the metadata tells, then what must be decoded."""
        column, chunks = self._metadata.schema.column(leaf), self._chunks(leaf)
        value_bytes = _VALUE_BYTES.get(column.physical_type) or column.length
        yield sum(max(chunk.total_uncompressed_size, chunk.num_values * value_bytes) for chunk in chunks)
        if column.physical_type == "BYTE_ARRAY":
            for group, chunk in enumerate(chunks):
                yield from self._string_growth(leaf, group, chunk)

    def _string_growth(self, leaf: int, group: int, chunk: Any) -> Iterator[int]:
        """Yield, batch by batch, the bytes that a chunk's strings take beyond their stored size."""
        stored, is_delta = chunk.total_uncompressed_size, _is_delta_encoded(chunk)
        file = _open(self._source, metadata=self._metadata, read_dictionary=[] if is_delta else [leaf])

        def batches(rows: int) -> Iterator[Any]:
            for batch in file.reader.iter_batches(rows, [group], column_indices=[leaf], use_threads=False):
                yield _leaf_values(batch.column(0))

        if not is_delta:
            # The first row comes with the whole dictionary, whose longest entry bounds the growth.
            dictionary = getattr(next(batches(1), None), "dictionary", ())
            if len(dictionary):
                upper_bound = _string_lengths(dictionary).max() * chunk.num_values
                if upper_bound <= self._unmeasured_growth * stored:
                    return
        for values in batches(_DELTA_BATCH_ROWS if is_delta else _DICTIONARY_BATCH_ROWS):
            size = _decoded_size(values)
            yield max(size - stored, 0)
            stored = max(stored - size, 0)


def _is_delta_encoded(chunk: Any) -> bool:
    """Return whether the chunk has an encoding that Arrow cannot read as a dictionary."""
    return any(encoding.startswith("DELTA") for encoding in chunk.encodings)


def _decoded_size(values: Any) -> int:
    if not isinstance(values, pa.DictionaryArray):
        return values.nbytes
    return int(_string_lengths(values.dictionary)[values.indices.drop_null().to_numpy()].sum())


def _leaf_count(kind: Any) -> int:
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaf_count(kind.field(child).type) for child in range(kind.num_fields)) or 1


def _leaf_values(values: Any) -> Any:
    while pa.types.is_nested(values.type) or isinstance(values, pa.ExtensionArray):
        if isinstance(values, pa.ExtensionArray):
            values = values.storage
        else:
            values = values.field(0) if pa.types.is_struct(values.type) else values.values
    return values


def _string_lengths(strings: Any) -> np.ndarray:
    import pyarrow.compute as pc

    return pc.binary_length(strings).to_numpy().astype(np.int64)
