"""Print to the terminal. Names from a user's file are never read as markup or terminal codes."""

import math
import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

INDENT = "  "
# Longer lines of prose are hard to read, even where the terminal has the width.
_MAX_LINE_WIDTH = 100
# Output that goes to a file has no width of its own. This fits the widest table, a replay's, unfolded.
_FILE_TABLE_WIDTH = 200


def say(text: str) -> None:
    """Print a line to stdout."""
    print(_printable(text), flush=True)


def say_wrapped(paragraphs: Iterable[str], is_indented: bool = True) -> None:
    """Print paragraphs. A file gets each on one line, so that it can be searched."""
    width = min(shutil.get_terminal_size().columns, _MAX_LINE_WIDTH) if sys.stdout.isatty() else sys.maxsize
    wrapper = textwrap.TextWrapper(
        width, INDENT if is_indented else "", INDENT, break_long_words=False, break_on_hyphens=False
    )
    for paragraph in paragraphs:
        say(wrapper.fill(paragraph))


def warn(text: str) -> None:
    """Print a note to stderr."""
    print(f"Note: {_printable(text)}", file=sys.stderr, flush=True)


def show_table(
    title: str | None, headers: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 4
) -> None:
    """Print a table whose first column holds names. Floats get `digits` decimal places."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for position, header in enumerate(headers):
        table.add_column(Text(_printable(header)), justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_printable(format_cell(value, digits))) for value in row))
    if title:
        say(f"\n{title}")
    console = Console(width=None if sys.stdout.isatty() else _FILE_TABLE_WIDTH)
    console.print(Padding(table, (0, 0, 0, len(INDENT)), expand=False))


def is_missing(value: object) -> bool:
    """Return whether a value is None or NaN."""
    return value is None or (isinstance(value, float) and math.isnan(value))


def format_cell(value: Any, digits: int = 4) -> str:
    """Format a table's cell. A very small or very large float gets three significant digits."""
    if is_missing(value):
        return "–"
    if isinstance(value, float):
        if value and not 1e-2 <= abs(value) < 1e12:
            return f"{value:.3g}"
        return f"{value:,.{digits if abs(value) < 1000 else 1}f}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _printable(text: str) -> str:
    """Replace control characters, and those that the terminal's encoding lacks, with question marks."""
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "replace").decode(encoding)
