"""Parquet files."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluate.reader.nested import MAX_PARTS, SAMPLE_ROWS, Row, Sample, add_parts
from evaluate.reader.table import Wanted, check_rows
from queueing.errors import InputError

# The bytes that Arrow holds for one value. A string's are its offset.
_WIDTHS = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "BYTE_ARRAY": 4, "INT64": 8, "DOUBLE": 8, "INT96": 8}
# Python's objects for a batch take several times this.
_BATCH_BYTES = 2**24
_DICTIONARY_ROWS, _DELTA_ROWS = 2**20, 128
_UNCOUNTED_GROWTH = (2, 16)
# Strings that outgrow the file by this much a row are repeats of long values, and stay a dictionary.
_REPEATED_BYTES = 1_000


def parquet_headers(path: Path) -> list[str]:
    with pa.OSFile(str(path)) as source:
        return _open(source).schema_arrow.names


def read_parquet(path: Path, source: Any, needed: Wanted, limit: int) -> tuple[pd.DataFrame, list[str]]:
    try:
        file = _open(source)
        count, headers = file.metadata.num_rows, file.schema_arrow.names
        check_rows(path, count)
        sizes = _Sizes(path, source, file, limit)
        wanted = list(filter(needed, headers))
        whole = [header for header in wanted if not sizes.is_too_long(header)]
        sizes.check(whole)
        repeated = [header for header in whole if sizes.is_repeated(header)]
        table = _open(source, metadata=file.metadata, read_dictionary=repeated).read(whole)
        frame = table.to_pandas(ignore_metadata=True)
        if whole != wanted:  # their cells could be of no use, and `add_parts` says so where that matters
            frame = frame.reindex(range(count)).assign(**dict.fromkeys(set(wanted) - set(whole)))
        frame = frame.set_axis(np.arange(1, len(frame) + 1))
        return add_parts(
            path, frame, headers, _sample(file, sizes), functools.partial(_rows, file, sizes), needed
        )
    except (pa.ArrowException, OSError, OverflowError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from error


def _open(source: Any, **options: Any) -> Any:
    import pyarrow.parquet as pq

    # Spark writes times as INT96. In Arrow's default of nanoseconds, years after 2262 wrap round.
    return pq.ParquetFile(source, coerce_int96_timestamp_unit="us", **options)


class _Sizes:
    """The bytes that columns take once their runs, dictionaries and shared prefixes are written out."""

    def __init__(self, path: Path, source: Any, file: Any, limit: int) -> None:
        self._path, self._source, self._metadata, self._limit = path, source, file.metadata, limit
        self._rows = max(file.metadata.num_rows, 1)
        self._leaves: dict[str, list[int]] = {}
        for leaf, (header, *_) in enumerate(file.reader.column_paths):
            self._leaves.setdefault(header, []).append(leaf)
        self._nested = {field.name for field in file.schema_arrow if pa.types.is_nested(field.type)}
        self._known: dict[str, int] = {}
        # Strings that can grow no more than this are not decoded twice. In a small file, comments are such.
        stored = sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups))
        self._slack = np.clip(limit / max(stored, 1), *_UNCOUNTED_GROWTH)

    def check(self, headers: list[str]) -> None:
        size = 0
        for header in headers:
            size += self._of_column(header)
            if size > self._limit:  # no LimitError, since a reading of fewer columns may do
                limit = f"{self._limit // 2**20:,} MiB"
                raise InputError(f"{self._path} is over the limit of {limit} unpacked. Use a sample of it.")

    def batch_rows(self, headers: list[str]) -> int:
        size = sum(map(self._of_column, headers))
        return max(1, min(SAMPLE_ROWS, _BATCH_BYTES * self._rows // max(size, 1)))

    def is_too_long(self, header: str) -> bool:
        """Whether all that a column holds is in lists that are too long to have parts."""
        counts = (sum(chunk.num_values for chunk in self._chunks(leaf)) for leaf in self._leaves[header])
        return header in self._nested and min(counts) > MAX_PARTS * self._rows

    def is_repeated(self, header: str) -> bool:
        chunks = self._chunks(self._leaves[header][0])
        growth = self._of_column(header) - sum(chunk.total_uncompressed_size for chunk in chunks)
        is_flat = header not in self._nested
        return is_flat and growth > _REPEATED_BYTES * self._rows and not any(map(_is_delta, chunks))

    def _chunks(self, leaf: int) -> list[Any]:
        return [
            self._metadata.row_group(group).column(leaf) for group in range(self._metadata.num_row_groups)
        ]

    def _of_column(self, header: str) -> int:
        """The count stops once it is over the limit."""
        if header not in self._known:
            self._known[header] = 0
            for size in (size for leaf in self._leaves[header] for size in self._of_leaf(leaf)):
                self._known[header] += size
                if self._known[header] > self._limit:
                    break
        return self._known[header]

    def _of_leaf(self, leaf: int) -> Iterator[int]:
        column, chunks = self._metadata.schema.column(leaf), self._chunks(leaf)
        width = _WIDTHS.get(column.physical_type) or column.length
        yield sum(max(chunk.total_uncompressed_size, chunk.num_values * width) for chunk in chunks)
        if column.physical_type != "BYTE_ARRAY":
            return
        for group, chunk in enumerate(chunks):
            yield from self._growth_of_strings(leaf, group, chunk)

    def _growth_of_strings(self, leaf: int, group: int, chunk: Any) -> Iterator[int]:
        """What a row group's strings take beyond their stored size, in batches."""
        stored, is_delta = chunk.total_uncompressed_size, _is_delta(chunk)
        file = _open(self._source, metadata=self._metadata, read_dictionary=[] if is_delta else [leaf])

        def batches(rows: int) -> Iterator[Any]:
            for batch in file.reader.iter_batches(rows, [group], column_indices=[leaf], use_threads=False):
                yield _innermost(batch.column(0))

        if not is_delta:
            # The first row comes with the whole dictionary, whose longest entry bounds the growth.
            dictionary = getattr(next(batches(1), None), "dictionary", ())
            if len(dictionary) and _lengths(dictionary).max() * chunk.num_values <= self._slack * stored:
                return
        for values in batches(_DELTA_ROWS if is_delta else _DICTIONARY_ROWS):
            size = values.nbytes
            if isinstance(values, pa.DictionaryArray):
                size = int(_lengths(values.dictionary)[values.indices.drop_null().to_numpy()].sum())
            yield max(size - stored, 0)
            stored = max(stored - size, 0)


def _is_delta(chunk: Any) -> bool:
    """Arrow cannot read these encodings as a dictionary."""
    return any(encoding.startswith("DELTA") for encoding in chunk.encodings)


def _innermost(values: Any) -> Any:
    while pa.types.is_nested(values.type) or isinstance(values, pa.ExtensionArray):
        if isinstance(values, pa.ExtensionArray):
            values = values.storage
        else:
            values = values.field(0) if pa.types.is_struct(values.type) else values.values
    return values


def _lengths(strings: Any) -> np.ndarray:
    import pyarrow.compute as pc

    return pc.binary_length(strings).to_numpy().astype(np.int64)


def _sample(file: Any, sizes: _Sizes) -> Sample:
    """The first rows in which each nested column is filled."""
    every_nested = [field.name for field in file.schema_arrow if pa.types.is_nested(field.type)]
    sample = Sample()
    sample.counts.update(dict.fromkeys(filter(sizes.is_too_long, every_nested), file.metadata.num_rows))
    nested = [name for name in every_nested if name not in sample.counts]
    for batch in file.iter_batches(sizes.batch_rows(nested), columns=nested) if nested else ():
        filled = {name for name in nested if batch[name].null_count < len(batch)}
        if not filled <= set(sample.counts):
            sample.rows += batch.to_pylist()
            sample.counts.update(dict.fromkeys(filled, file.metadata.num_rows))
        if len(sample.counts) == len(every_nested):
            break
    return sample


def _rows(file: Any, sizes: _Sizes, headers: list[str]) -> Iterator[Row]:
    sizes.check(headers)
    for batch in file.iter_batches(sizes.batch_rows(headers), columns=headers):
        yield from batch.to_pylist()
