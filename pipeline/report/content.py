"""The plain data that topic modules build, and that the terminal and the page render."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from pipeline.console import is_missing


class Command(str):
    """A paragraph that is a command to paste, and so is never wrapped."""


@dataclass(frozen=True)
class Table:
    """A table whose first column holds the rows' names.

    `name` is its CSV file's, and its anchor on the page. The page shows the first `max_rows` rows, with
    `digits` decimal places, and the CSV has them all. `csv_table` replaces it there, if the CSV has other
    columns. `number` is the paper's for it, such as "Table 3".
    """

    name: str
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    max_rows: int = 20
    digits: int = 3
    number: str = ""
    csv_table: "Table | None" = None

    @classmethod
    def from_columns(
        cls, name: str, title: str, columns: Mapping[str, Sequence[Any]], **options: Any
    ) -> "Table":
        """Make a table from its columns by header, without those that hold only None."""
        filled = {header: cells for header, cells in columns.items() if any(c is not None for c in cells)}
        return cls(name, title, list(filled), list(zip(*filled.values(), strict=True)), **options)

    def as_csv(self) -> tuple[Sequence[str], Sequence[Sequence[Any]]]:
        """Return the headers and rows of its CSV file."""
        table = self.csv_table or self
        return table.headers, table.rows

    def excerpt(self) -> tuple[list[str], list[list[Any]]]:
        """Return the headers and the first `max_rows` rows, without the columns that are empty there."""
        rows = self.rows[: self.max_rows]
        filled = [n for n in range(len(self.headers)) if not all(is_missing(row[n]) for row in rows)]
        return [self.headers[n] for n in filled], [[row[n] for n in filled] for row in rows]

    def is_informative(self) -> bool:
        """Return whether it has any rows."""
        return bool(self.rows)


class Axis(NamedTuple):
    """What a chart's axis measures. The `label` alone heads its column of the CSV."""

    label: str
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label


@dataclass(frozen=True)
class Series:
    """One line or set of points, with each point's interval from `low` to `high`. `x` may hold names."""

    label: str
    x: Sequence[Any]
    y: Sequence[Any]
    low: Any = None
    high: Any = None

    @classmethod
    def from_estimates(
        cls, label: str, x: Sequence[Any], estimates: Sequence[tuple[float, float]]
    ) -> "Series":
        """Make a series from (mean, standard error) pairs, with intervals of two standard errors."""
        means, errors = np.array(estimates, float).reshape(-1, 2).T
        return cls(label, x, means.tolist(), means - 2 * errors, means + 2 * errors)

    def intervals(self) -> np.ndarray:
        """Return the low ends and the high ends as two rows, with NaN where a point has no interval."""
        if self.low is None:
            return np.full((2, len(self.x)), np.nan)
        return np.array([self.low, self.high], float)


ChartKind = Literal[
    "lines", "sweep", "hours", "week", "scatter", "histogram", "bars", "dots", "differences", "heat"
]


@dataclass(frozen=True)
class Chart:
    """A chart, whose `title` states its finding. `name` and `number` are as in `Table`.

    Bars, dots and differences have names for x, which run down the side. A heat map has a series a row.
    A sweep is lines over the few values of a setting.
    """

    name: str
    title: str
    kind: ChartKind
    x_axis: Axis
    y_axis: Axis
    series: Sequence[Series]
    caption: str = ""
    number: str = ""

    def as_csv(self) -> tuple[list[str], list[tuple[Any, ...]]]:
        """Return the headers and rows of its CSV file, with a row for each point."""
        rows = [
            (series.label, *point)
            for series in self.series
            for point in zip(series.x, series.y, *series.intervals().tolist(), strict=True)
        ]
        first, value = (self.y_axis.label, "share") if self.kind == "heat" else ("series", self.y_axis.label)
        return [first, self.x_axis.label, value, "interval from", "interval to"], rows

    def text(self) -> str:
        """Return all the text that is drawn, for which fonts must be found."""
        names = [name for s in self.series for name in (s.label, *s.x) if isinstance(name, str)]
        return " ".join([self.title, str(self.x_axis), str(self.y_axis), *names])

    def is_informative(self) -> bool:
        """Return whether there is a difference to see and, in a line chart, a line."""
        values = np.array([y for series in self.series for y in series.y], float)
        values = values[np.isfinite(values)]
        if self.kind == "differences":
            return bool(values.any())
        if self.kind == "lines" and all(len(series.x) < 2 for series in self.series):
            return False
        return len(values) > 1 and not np.allclose(values, values[0], rtol=1e-6, atol=0)


Item = Chart | Table


@dataclass(frozen=True)
class Section:
    """One topic. On the page it is folded away unless it `is_open`."""

    title: str
    paragraphs: list[str] = field(default_factory=list)
    items: list[Item] = field(default_factory=list)
    is_open: bool = False


class KeyFigure(NamedTuple):
    """A number that the page shows large, what it measures, and a comparison or confidence interval."""

    value: str
    label: str
    detail: str = ""


@dataclass
class Summary:
    """The decision, with which a command ends and the page opens. Each topic adds its part.

    `actions` say what to do, and `outcomes` what that achieves. Only the page has the `headline`, the
    `key_figures` and the `chart`. `scheduler` is the one file to deploy, if there is any.
    """

    headline: str = ""
    actions: list[str] = field(default_factory=list)
    key_figures: list[KeyFigure] = field(default_factory=list)
    chart: Chart | None = None
    table: Table | None = None
    outcomes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    scheduler: Path | None = None
    scheduler_label: str = "The scheduler to deploy is"
