"""Parquet files."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluate.reader.compression import check_size
from evaluate.reader.nested import SAMPLE_ROWS, Row, Sample, add_parts
from evaluate.reader.records import Wanted, check_rows
from queueing.errors import InputError


def read_parquet(path: Path, data: bytes, needed: Wanted, limit: int) -> tuple[pd.DataFrame, list[str]]:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_rows(path, file.metadata.num_rows)
        headers = file.schema_arrow.names
        whole = list(filter(needed, headers))
        check_size(path, _unpacked_size(file, whole), limit)
        frame = file.read(whole).to_pandas(ignore_metadata=True)
        frame = frame.set_axis(np.arange(1, len(frame) + 1))
        rows_of = functools.partial(_rows, path, file, limit)
        return add_parts(path, frame, headers, _sample(file), rows_of, needed)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from error


def _unpacked_size(file: Any, headers: list[str]) -> int:
    """What the metadata says of these columns. The others are never unpacked."""
    paths = [file.schema.column(position).path for position in range(file.metadata.num_columns)]
    inside = tuple(f"{header}." for header in headers)
    positions = [position for position, path in enumerate(paths) if f"{path}.".startswith(inside)]
    size = 0
    for group in map(file.metadata.row_group, range(file.metadata.num_row_groups)):
        size += sum(group.column(position).total_uncompressed_size for position in positions)
    return size


def _sample(file: Any) -> Sample:
    """The first rows in which each nested column is filled."""
    sample = Sample()
    nested = [field.name for field in file.schema_arrow if pa.types.is_nested(field.type)]
    for batch in file.iter_batches(SAMPLE_ROWS, columns=nested) if nested else ():
        filled = {name for name in nested if batch[name].null_count < len(batch)}
        if not filled <= set(sample.counts):
            sample.rows += batch.to_pylist()
            sample.counts.update(dict.fromkeys(filled, file.metadata.num_rows))
        if len(sample.counts) == len(nested):
            break
    return sample


def _rows(path: Path, file: Any, limit: int, headers: list[str]) -> Iterator[Row]:
    check_size(path, _unpacked_size(file, headers), limit)
    for batch in file.iter_batches(SAMPLE_ROWS, columns=headers):
        yield from batch.to_pylist()
