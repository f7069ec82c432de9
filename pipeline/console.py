"""What the stages print. Names from a user's file are never read as markup or terminal codes."""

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
from rich.table import Table as Grid
from rich.text import Text

# Headers, and rows.
Table = tuple[tuple[str, ...], list[tuple[object, ...]]]

_INDENT = "  "


def _printable(text: str) -> str:
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "replace").decode(encoding)


def say(text: str) -> None:
    print(_printable(text), flush=True)


def say_wrapped(lines: Iterable[str]) -> None:
    """Indented. A file gets each line whole, so that it can be searched."""
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    wrapper = textwrap.TextWrapper(width, _INDENT, _INDENT, break_long_words=False, break_on_hyphens=False)
    for line in lines:
        say(wrapper.fill(line))


def warn(text: str) -> None:
    print(f"Note: {_printable(text)}", file=sys.stderr, flush=True)


def is_missing(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def cell(value: Any, digits: int = 4) -> str:
    if is_missing(value):
        return "–"
    if isinstance(value, float):
        if value and not 1e-2 <= abs(value) < 1e12:
            return f"{value:.3g}"
        return f"{value:,.{digits if abs(value) < 1000 else 1}f}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def share(value: float) -> str:
    return "–" if is_missing(value) else f"{value:.1%}"


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}".rstrip(".")


def show_table(
    title: str | None, headers: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 4
) -> None:
    table = Grid(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for position, header in enumerate(headers):
        table.add_column(Text(_printable(header)), justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_printable(cell(value, digits))) for value in row))
    if title:
        say(f"\n{title}")
    console = Console(width=None if sys.stdout.isatty() else 200)
    console.print(Padding(table, (0, 0, 0, len(_INDENT)), expand=False))
