"""The few kinds of chart that the report uses, in one style. Each can also give its numbers as a table."""

import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from queueing.system.shifts import DAYS, HOURS_A_DAY, HOURS_A_WEEK

# Okabe and Ito's colours. Markers and dashes repeat the distinction for print.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#999999")
_MARKERS = "os^Dv<>P"
_DASHES = ("-", "--", "-.", ":")
_STYLE = {
    "text.parse_math": False,  # a name such as $x$ stays text
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "pdf.fonttype": 42,
}


@dataclass(frozen=True)
class Series:
    """`error` is half the length of each error bar. Bars and dots have names for `x`."""

    label: str
    x: Sequence[Any]
    y: Sequence[Any]
    error: Sequence[Any] | None = None


@dataclass(frozen=True)
class Chart:
    """A heat map has one series for each row."""

    name: str
    title: str
    caption: str
    kind: Literal["lines", "week", "scatter", "histogram", "bars", "dots", "heat"]
    x_label: str
    y_label: str
    series: Sequence[Series]

    def table(self) -> tuple[list[str], list[tuple[Any, ...]]]:
        rows = [
            (series.label, *point)
            for series in self.series
            for point in zip(series.x, series.y, series.error or [None] * len(series.x), strict=True)
        ]
        first, value = (self.y_label, "share") if self.kind == "heat" else ("series", self.y_label)
        return [first, self.x_label, value, "error bar"], rows

    def save(self, *paths: Path) -> None:
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = Figure((5.4, 3.6), layout="constrained")
            axes = figure.subplots()
            handles = _DRAW[self.kind](self, axes)
            if len(handles) > 1 or self.kind == "lines":
                labels = [_short(series.label) for series in self.series]
                columns = 4 if max(map(len, labels)) < 11 else 3 if max(map(len, labels)) < 17 else 2
                figure.legend(handles, labels, loc="outside upper center", ncols=columns, columnspacing=1.2)
                figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(labels) // columns))
            for path in paths:
                figure.savefig(
                    path, dpi=160, metadata={"CreationDate": None} if path.suffix == ".pdf" else None
                )
                figure.set_layout_engine("none")  # the first file's layout serves the rest


def _short(name: str) -> str:
    return name if len(name) <= 34 else f"{name[:20]}…{name[-13:]}"


def _floats(values: Sequence[Any] | None) -> Any:
    return None if values is None else np.array(values, float)


def _lines(chart: Chart, axes: Axes) -> list[Any]:
    handles = []
    for n, series in enumerate(chart.series):
        style: dict[str, Any] = {"color": _COLOURS[n % 8], "marker": _MARKERS[n % 8], "markersize": 4}
        if len(series.x) == 1 or chart.kind == "scatter":
            many = len(series.x) > 1
            style |= {"linestyle": "none", "markersize": 3.5 if many else 8, "alpha": 0.45 if many else 1}
        else:
            style |= {"linestyle": _DASHES[n % 4], "markevery": max(len(series.x) // 10, 1), "linewidth": 1.4}
        handles.append(
            axes.errorbar(series.x, _floats(series.y), _floats(series.error), capsize=2, **style)[0]
        )
    if all(isinstance(x, int) for x in chart.series[0].x):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    axes.grid(axis="y")
    return handles


def _week(chart: Chart, axes: Axes) -> list[Any]:
    """Lines over the 168 hours from Monday, with a gap where an hour has no value."""
    handles = []
    for n, series in enumerate(chart.series):
        style: dict[str, Any] = {"color": _COLOURS[n], "linestyle": _DASHES[n], "linewidth": 1.1}
        handles += axes.plot(np.add(series.x, 0.5), _floats(series.y), marker=".", markersize=2, **style)
    midnights = np.arange(0, HOURS_A_WEEK + 1, HOURS_A_DAY)
    axes.set_xticks(midnights, [""] * len(midnights))
    axes.set_xticks(midnights[:-1] + HOURS_A_DAY / 2, [day[:3].title() for day in DAYS], minor=True)
    axes.tick_params(axis="x", which="minor", length=0)
    axes.set(ylabel=chart.y_label, xlim=(0, HOURS_A_WEEK), ylim=(0, None))
    axes.grid()
    return handles


def _histogram(chart: Chart, axes: Axes) -> list[Any]:
    """The first series holds the bins' centres and counts, and any others mark one place each."""
    bins, *marks = chart.series
    handles: list[Any] = [axes.bar(bins.x, bins.y, 0.92 * (bins.x[1] - bins.x[0]), color=_COLOURS[0])]
    handles += [
        axes.axvline(m.x[0], color=_COLOURS[n], linestyle=_DASHES[n % 4]) for n, m in enumerate(marks, 1)
    ]
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    return handles


def _by_name(chart: Chart, axes: Axes) -> list[Any]:
    """Bars start at 0. Dots suit values that differ little."""
    names, count, handles = chart.series[0].x, len(chart.series), []
    for n, series in enumerate(chart.series):
        thickness = (0.8 if chart.kind == "bars" else 0.45) / count
        places = np.arange(len(names)) + (n - (count - 1) / 2) * thickness
        values, errors = _floats(series.y), _floats(series.error)
        drawn: Any
        if chart.kind == "bars":
            drawn = axes.barh(places, values, thickness, xerr=errors, color=_COLOURS[n], capsize=2)
            axes.bar_label(
                drawn,
                fmt=lambda value: f"{value:,.0f}" if abs(value) >= 1e3 else f"{value:#.3g}",
                padding=3,
                size=8,
            )
        else:
            drawn = axes.errorbar(values, places, xerr=errors, fmt=_MARKERS[n], color=_COLOURS[n], capsize=2)[
                0
            ]
        handles.append(drawn)
    axes.set_yticks(range(len(names)), [_short(name) for name in names], size=9)
    axes.set(xlabel=textwrap.fill(chart.y_label, 42), ylim=(len(names) - 0.5, -0.5))
    axes.margins(x=0.25)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if max(map(abs, axes.get_xlim())) >= 1e5:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(axis="x")
    axes.figure.set_figheight(max(2.6, 0.9 + len(names) * (0.16 + 0.12 * count)))  # type: ignore[union-attr]
    return handles


def _heat(chart: Chart, axes: Axes) -> list[Any]:
    values, columns = np.array([series.y for series in chart.series]), chart.series[0].x
    image = axes.imshow(values, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    rows = [series.label for series in chart.series]
    for axis, names in ((axes.xaxis, columns), (axes.yaxis, rows)):
        step = len(names) // 21 + 1
        axis.set_ticks(range(0, len(names), step), [_short(name) for name in names[::step]], size=8)
    axes.tick_params(axis="x", rotation=90)
    if max(values.shape) <= 12:
        for (row, column), value in np.ndenumerate(values):
            if value:
                colour = "white" if value > 0.55 else "black"
                axes.text(column, row, f"{value:.2f}", ha="center", va="center", size=7, color=colour)
    axes.figure.colorbar(image, label="share of the true class")
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    axes.figure.set_figheight(4.6)  # type: ignore[union-attr]
    return []


_DRAW = {
    "lines": _lines,
    "week": _week,
    "scatter": _lines,
    "histogram": _histogram,
    "bars": _by_name,
    "dots": _by_name,
    "heat": _heat,
}
