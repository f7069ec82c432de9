"""What a report is made of, besides its charts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pipeline.console import Table, is_missing
from pipeline.report.charts import Chart


@dataclass(frozen=True)
class Listing:
    """A table of the report. The page shows the first `shown` rows, and the CSV holds them all.

    `number` is the paper's for it, such as "Table 3". `whole` is for a CSV with other columns.
    """

    name: str
    title: str
    caption: str
    headers: Sequence[str]
    rows: Sequence[Sequence[Any]]
    shown: int = 20
    digits: int = 3
    number: str = ""
    whole: Table | None = None

    def table(self) -> tuple[Sequence[str], Sequence[Sequence[Any]]]:
        return self.whole or (self.headers, self.rows)

    def on_page(self) -> tuple[list[str], list[list[Any]]]:
        """Without the columns that are empty there."""
        rows = self.rows[: self.shown]
        kept = [n for n in range(len(self.headers)) if not all(is_missing(row[n]) for row in rows)]
        return [self.headers[n] for n in kept], [[row[n] for n in kept] for row in rows]

    def has_something(self) -> bool:
        return bool(self.rows)


Item = Chart | Listing


@dataclass(frozen=True)
class Section:
    title: str
    items: list[Item]
    lines: list[str] = field(default_factory=list)
