"""The one reader for every table: delimited text, JSON, Parquet and .xlsx, plain, compressed or archived."""

from evaluate.reader.formats import peek_headers, read_table
from evaluate.reader.table import Table, header_key

__all__ = ["Table", "header_key", "peek_headers", "read_table"]
