"""Render tables and the summary in the terminal."""

import textwrap

from pipeline import console
from pipeline.report.content import Command, Summary, Table

# Headers are folded to this width, so that a table of five baselines fits 100 columns.
_HEADER_WIDTH = 13


def show_table(table: Table, with_title: bool = True) -> None:
    """Print a table and its caption, unless it has no rows."""
    if not table.is_informative():
        return
    headers, rows = table.excerpt()
    if len(headers) > 3:
        headers = [textwrap.fill(header, _HEADER_WIDTH, break_long_words=False) for header in headers]
    console.show_table(table.title if with_title else None, headers, rows, table.digits)
    console.say_wrapped(filter(None, [table.caption]))


def show_summary(summary: Summary, read_more: str) -> None:
    """Print the decision, its table, the warnings and assumptions, and which files to open next."""
    console.say("\nDecision")
    _show_paragraphs(summary.actions)
    if summary.table:
        show_table(summary.table, with_title=False)
    _show_paragraphs(summary.outcomes)
    _show_paragraphs(summary.warnings, label="Warning: ")
    if summary.assumptions:
        _show_paragraphs([" ".join(summary.assumptions)], label="Assumptions: ")
    console.say(f"\n{read_more}")
    if summary.scheduler:
        console.say(f"{summary.scheduler_label} {summary.scheduler}")


def _show_paragraphs(paragraphs: list[str], label: str = "") -> None:
    for paragraph in paragraphs:
        if isinstance(paragraph, Command):
            console.say(2 * console.INDENT + paragraph)
        else:
            console.say_wrapped([label + paragraph], is_indented=not label)
