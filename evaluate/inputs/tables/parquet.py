"""Read Parquet files, through Arrow.

Run-length, dictionary and delta encodings let a small file decode to any size, so `_DecodedSizes` works out
the size of the needed columns before they are read.
"""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from evaluate.inputs.tables.nested import MAX_PARTS, SAMPLE_ROWS, NestedSample, Row, flatten
from evaluate.inputs.tables.streams import MAX_BYTES
from evaluate.inputs.tables.table import ColumnFilter, RawTable, check_rows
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


def read_parquet(path: Path, data: bytes | None, is_needed: ColumnFilter) -> RawTable:
    """Read the needed columns from `data` or, if that is None, from the file at `path`."""
    with pa.OSFile(str(path)) if data is None else pa.BufferReader(data) as source:
        try:
            return _read_columns(path, source, is_needed)
        except (pa.ArrowException, OSError, OverflowError) as error:
            raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from error


def read_parquet_headers(path: Path) -> list[str]:
    """Return the names of the top-level columns, from the file's footer."""
    with pa.OSFile(str(path)) as source:
        return _open(source).schema_arrow.names


def _open(source: Any, **options: Any) -> Any:
    import pyarrow.parquet as pq

    # Spark writes times as INT96. In Arrow's default of nanoseconds, years after 2262 overflow.
    return pq.ParquetFile(source, coerce_int96_timestamp_unit="us", **options)


def _read_columns(path: Path, source: Any, is_needed: ColumnFilter) -> RawTable:
    file = _open(source)
    row_count, headers = file.metadata.num_rows, file.schema_arrow.names
    check_rows(path, row_count)
    sizes = _DecodedSizes(path, source, file)
    needed = list(filter(is_needed, headers))
    readable = [header for header in needed if not sizes.has_only_long_lists(header)]
    sizes.check_limit(readable)

    as_dictionary = list(filter(sizes.repeats_long_strings, readable))
    table = _open(source, metadata=file.metadata, read_dictionary=as_dictionary).read(readable)
    frame = table.to_pandas(ignore_metadata=True)
    if unread := set(needed) - set(readable):  # left empty: `check_single_values` refuses any that matters
        frame = frame.reindex(range(row_count)).assign(**dict.fromkeys(unread))
    frame = frame.set_axis(np.arange(1, len(frame) + 1))
    read_rows = functools.partial(_read_rows, file, sizes)
    return flatten(path, frame, headers, _sample_nested(file, sizes), read_rows, is_needed)


def _sample_nested(file: Any, sizes: "_DecodedSizes") -> NestedSample:
    """Sample the first batch of rows in which each nested column has a value."""
    row_count = file.metadata.num_rows
    sample = NestedSample()
    # Parquet columns have one type, so a column counts as nested in every row. Long lists are not sampled.
    sample.counts.update(dict.fromkeys(filter(sizes.has_only_long_lists, sizes.nested), row_count))
    headers = [header for header in sizes.nested if header not in sample.counts]
    if not headers:
        return sample
    for batch in file.iter_batches(sizes.batch_rows(headers), columns=headers):
        filled = {header for header in headers if batch[header].null_count < len(batch)}
        if not filled <= set(sample.counts):
            sample.rows += batch.to_pylist()
            sample.counts.update(dict.fromkeys(filled, row_count))
        if len(sample.counts) == len(sizes.nested):
            break
    return sample


def _read_rows(file: Any, sizes: "_DecodedSizes", headers: list[str]) -> Iterator[Row]:
    sizes.check_limit(headers)
    for batch in file.iter_batches(sizes.batch_rows(headers), columns=headers):
        yield from batch.to_pylist()


class _DecodedSizes:
    """The bytes that each column takes once it is decoded.

    In Parquet's terms, a nested column has several *leaves*, and a leaf has a *chunk* in each row group.
    """

    def __init__(self, path: Path, source: Any, file: Any) -> None:
        self._path, self._source, self._metadata = path, source, file.metadata
        self._row_count = max(file.metadata.num_rows, 1)
        self._leaves: dict[str, list[int]] = {}
        for leaf, (header, *_) in enumerate(file.reader.column_paths):
            self._leaves.setdefault(header, []).append(leaf)
        self.nested = [field.name for field in file.schema_arrow if pa.types.is_nested(field.type)]
        self._sizes: dict[str, int] = {}
        # Measuring strings costs a second decoding, so tolerate more growth in a file far under the limit.
        stored = sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups))
        self._unmeasured_growth = np.clip(MAX_BYTES / max(stored, 1), *_UNMEASURED_GROWTH)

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
        counts = (sum(chunk.num_values for chunk in self._chunks(leaf)) for leaf in self._leaves[header])
        return header in self.nested and min(counts) > MAX_PARTS * self._row_count

    def repeats_long_strings(self, header: str) -> bool:
        """Return whether a flat column is far smaller as a dictionary, and can be read as one."""
        chunks = self._chunks(self._leaves[header][0])
        if header in self.nested or any(map(_is_delta_encoded, chunks)):
            return False
        growth = self._column_size(header) - sum(chunk.total_uncompressed_size for chunk in chunks)
        return growth > _REPEATED_BYTES_PER_ROW * self._row_count

    def _chunks(self, leaf: int) -> list[Any]:
        groups = range(self._metadata.num_row_groups)
        return [self._metadata.row_group(group).column(leaf) for group in groups]

    def _column_size(self, header: str) -> int:
        """Return the decoded size, counted only until it passes the limit."""
        if header not in self._sizes:
            size = 0
            for piece in (piece for leaf in self._leaves[header] for piece in self._leaf_sizes(leaf)):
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
            size = values.nbytes
            if isinstance(values, pa.DictionaryArray):
                size = int(_string_lengths(values.dictionary)[values.indices.drop_null().to_numpy()].sum())
            yield max(size - stored, 0)
            stored = max(stored - size, 0)


def _is_delta_encoded(chunk: Any) -> bool:
    """Return whether the chunk has an encoding that Arrow cannot read as a dictionary."""
    return any(encoding.startswith("DELTA") for encoding in chunk.encodings)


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
