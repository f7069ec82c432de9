"""Read a table from delimited text, JSON, Parquet or .xlsx, which may be compressed or in an archive.

Start at `open_table` in `formats.py`. It gives an `OpenTable`, whose `load` gives a `Table`.
"""

from evaluate.inputs.tables.formats import open_table, peek_headers
from evaluate.inputs.tables.opened import Layout, OpenTable
from evaluate.inputs.tables.table import Table, header_key

__all__ = ["Layout", "OpenTable", "Table", "header_key", "open_table", "peek_headers"]
