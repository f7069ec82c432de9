"""File names and CSV cells made from a user's names, which stay text."""

import csv
import io
import re
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pipeline.console import is_missing
from queueing.files import write_text


def file_name(name: str) -> str:
    """The name itself if it is safe on any file system, and else a safe one that no other name shares."""
    safe = re.sub(r"[^a-z0-9_.@-]+|^[.-]", "_", name)[:80]
    return name if safe == name else f"{safe}-{zlib.crc32(name.encode()):08x}"


def write_csv(path: Path, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [None if is_missing(cell) else _inert(cell) for cell in row] for row in [headers, *rows]
    )
    write_text(path, text.getvalue())


def _inert(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
