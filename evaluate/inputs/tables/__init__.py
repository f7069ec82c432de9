"""Read a table from delimited text, JSON, Parquet or .xlsx, which may be compressed or in an archive.

Start at `read_table` in `formats.py`. `instants.py` and `durations.py` then read a review log's times.
"""

from evaluate.inputs.tables.formats import peek_headers, read_table
from evaluate.inputs.tables.table import Table, header_key

__all__ = ["Table", "header_key", "peek_headers", "read_table"]
