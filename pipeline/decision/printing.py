"""The decision in the terminal."""

import textwrap

from pipeline.console import say, say_wrapped, show_table
from pipeline.decision.parts import Part

# With more columns than this, each header is folded, so that the table fits a terminal.
_FEW, _HEADER_WIDTH = 3, 13


def show_parts(parts: list[Part]) -> None:
    for part in parts:
        say(f"\n{part.title}")
        say_wrapped(part.lines)
        if part.table:
            headers, rows = part.table
            show_table(None, headers if len(headers) <= _FEW else list(map(_folded, headers)), rows)
        say_wrapped(part.after)
        if part.command:
            say(f"    {part.command}")


def _folded(header: str) -> str:
    return textwrap.fill(header, _HEADER_WIDTH)
