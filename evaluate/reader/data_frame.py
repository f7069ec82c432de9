"""A pandas DataFrame, whose cells may hold dicts, lists or arrays."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluate.reader.nested import Row, Sample, add_parts
from evaluate.reader.parts import NESTED
from evaluate.reader.records import Wanted


def read_data_frame(name: str, source: pd.DataFrame, needed: Wanted) -> tuple[pd.DataFrame, list[str]]:
    headers = [str(header) for header in source.columns]
    frame = source.set_axis(headers, axis=1).set_axis(np.arange(1, len(source) + 1))
    nested = {header: column for header, column in frame.items() if _holds_nested_cells(column)}

    def rows_of(fields: list[str]) -> Iterator[Row]:
        for cells in zip(*(nested[field] for field in fields), strict=True):
            yield dict(zip(fields, cells, strict=True))

    sample = Sample()
    for row in rows_of(list(nested)):
        sample.add(row)
    return add_parts(name, frame, headers, sample, rows_of, needed)


def _holds_nested_cells(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.ArrowDtype):
        return pa.types.is_nested(column.dtype.pyarrow_dtype)
    return column.dtype == object and any(
        issubclass(kind, NESTED) for kind in set(map(type, column.to_numpy()))
    )
