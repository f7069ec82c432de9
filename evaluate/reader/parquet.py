"""Parquet files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluate.reader.records import Wanted, check_rows
from queueing.errors import InputError


def read_parquet(path: Path, data: bytes, needed: Wanted) -> tuple[pd.DataFrame, list[str]]:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_rows(path, file.metadata.num_rows)
        headers = file.schema_arrow.names
        frame = file.read(list(filter(needed, headers))).to_pandas(ignore_metadata=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from error
    return frame.set_axis(np.arange(1, len(frame) + 1)), headers
