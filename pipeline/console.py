"""What the stages print. Names from a user's file are never read as markup or terminal codes."""

import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def _printable(text: str) -> str:
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "replace").decode(encoding)


def say(text: str) -> None:
    print(_printable(text), flush=True)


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


def show_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 4) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, header in enumerate(headers):
        table.add_column(Text(_printable(header)), justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_printable(cell(value, digits))) for value in row))
    say(f"\n{title}")
    Console(width=None if sys.stdout.isatty() else 200).print(table)
