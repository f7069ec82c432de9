"""The few kinds of chart that the report uses, in one style. Each can also give its numbers as a table."""

import logging
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator
from rich.cells import cell_len, set_cell_size

from pipeline.console import figure as figure_in_words
from pipeline.report.fonts import find_fallbacks
from queueing.system.shifts import DAYS, HOURS_A_DAY, HOURS_A_WEEK
from queueing.system.times import UNITS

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
}


@dataclass(frozen=True)
class Series:
    """Each point's interval runs from `low` to `high`. Bars, dots and differences have names for `x`."""

    label: str
    x: Sequence[Any]
    y: Sequence[Any]
    low: Any = None
    high: Any = None

    @classmethod
    def within_two_errors(
        cls, label: str, x: Sequence[Any], points: Sequence[tuple[float, float]]
    ) -> "Series":
        """From pairs of a value and its standard error."""
        values, errors = np.array(points, float).reshape(-1, 2).T
        return cls(label, x, values.tolist(), values - 2 * errors, values + 2 * errors)

    def ends(self) -> np.ndarray:
        """Low and high, by point. They are NaN where there is no interval."""
        return (
            np.full((2, len(self.x)), np.nan) if self.low is None else np.array([self.low, self.high], float)
        )


@dataclass(frozen=True)
class Chart:
    """A heat map has one series for each row. `number` is the paper's for it, such as "Figure 5a"."""

    name: str
    title: str
    caption: str
    kind: Literal["lines", "hours", "week", "scatter", "histogram", "bars", "dots", "differences", "heat"]
    x_label: str
    y_label: str
    series: Sequence[Series]
    number: str = ""

    def table(self) -> tuple[list[str], list[tuple[Any, ...]]]:
        rows = [
            (series.label, *point)
            for series in self.series
            for point in zip(series.x, series.y, *series.ends().tolist(), strict=True)
        ]
        first, value = (self.y_label, "share") if self.kind == "heat" else ("series", self.y_label)
        return [first, self.x_label, value, "interval from", "interval to"], rows

    def text(self) -> str:
        """Return all the names and labels that are drawn."""
        names = [
            name for series in self.series for name in (series.label, *series.x) if isinstance(name, str)
        ]
        return " ".join([self.x_label, self.y_label, *names])

    def has_something(self) -> bool:
        """Whether there is a difference to see, and for lines a line."""
        values = np.array([y for series in self.series for y in series.y], float)
        values = values[np.isfinite(values)]
        if self.kind == "differences":
            return bool(values.any())
        if self.kind == "lines" and all(len(series.x) < 2 for series in self.series):
            return False
        return len(values) > 1 and not np.allclose(values, values[0], rtol=1e-6, atol=0)

    def save(self, *paths: Path) -> None:
        with _style_for(self.text()):
            figure = Figure((5.4, 3.6), layout="constrained")
            axes = figure.subplots()
            handles = _DRAW[self.kind](self, axes)
            if len(handles) > 1 or self.kind == "lines":
                labels = [_short(series.label) for series in self.series]
                width = max(map(cell_len, labels))
                columns = 4 if width < 11 else 3 if width < 17 else 2
                figure.legend(handles, labels, loc="outside upper center", ncols=columns, columnspacing=1.2)
                figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(labels) // columns))
            for path in paths:
                figure.savefig(
                    path, dpi=160, metadata={"CreationDate": None} if path.suffix == ".pdf" else None
                )
                figure.set_layout_engine("none")  # the first file's layout serves the rest


@contextmanager
def _style_for(text: str) -> Iterator[None]:
    """Set the style, with fonts for this text. `font_notes` replaces matplotlib's warnings about them."""
    fallbacks = find_fallbacks(text)
    style: dict[Any, Any] = _STYLE | {
        "font.family": [*matplotlib.rcParams["font.family"], *fallbacks.families],
        "pdf.fonttype": 42 if fallbacks.are_truetype else 3,
    }
    log = logging.getLogger("matplotlib.font_manager")  # it warns of each font that has no regular weight
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with matplotlib.rc_context(style), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            yield
    finally:
        log.setLevel(level)


def in_readable_unit(times: np.ndarray, time_unit: str | None) -> tuple[np.ndarray, str]:
    """The times in the largest unit in which some come to 5, and that unit for the end of a label."""
    if not time_unit:
        return times, ""
    seconds = times * UNITS[time_unit]
    fitting = (
        name for name in ("days", "hours", "minutes") if np.nanmax(seconds, initial=0) >= 5 * UNITS[name]
    )
    unit = next(fitting, "seconds")
    return seconds / UNITS[unit], f" ({unit})"


def _short(name: str) -> str:
    """Cut out the middle of a long name. A Chinese character is as wide as two letters."""
    if cell_len(name) <= 34:
        return name
    return f"{set_cell_size(name, 20).rstrip()}…{set_cell_size(name[::-1], 13).rstrip()[::-1]}"


def _floats(values: Sequence[Any]) -> np.ndarray:
    return np.array(values, float)


def _lines(chart: Chart, axes: Axes) -> list[Any]:
    handles = []
    for n, series in enumerate(chart.series):
        style: dict[str, Any] = {"color": _COLOURS[n % 8], "marker": _MARKERS[n % 8], "markersize": 4}
        if len(series.x) == 1 or chart.kind == "scatter":
            many = len(series.x) > 1
            style |= {"linestyle": "none", "markersize": 3.5 if many else 8, "alpha": 0.45 if many else 1}
        else:
            style |= {"linestyle": _DASHES[n % 4], "markevery": max(len(series.x) // 10, 1), "linewidth": 1.4}
        handles += axes.plot(series.x, _floats(series.y), **style)
        axes.vlines(series.x, *series.ends(), color=style["color"], linewidth=1)
    if all(isinstance(x, int) for x in chart.series[0].x):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    axes.grid(axis="y")
    return handles


def _hours(chart: Chart, axes: Axes) -> list[Any]:
    """Counts that hold for the hour that starts at each x, over a day or a week."""
    handles = []
    for n, series in enumerate(chart.series):
        style: dict[str, Any] = {"color": _COLOURS[n], "linestyle": _DASHES[n % 4], "linewidth": 1.6}
        handles.append(axes.stairs(series.y, baseline=None, **style))
    hours = len(chart.series[0].x)
    axes.set_xticks(range(0, hours + 1, 3 if hours == HOURS_A_DAY else HOURS_A_DAY))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label, xlim=(0, hours), ylim=(0, None))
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


def _places(chart: Chart, width: float) -> list[np.ndarray]:
    """Each series' places down the axis of names, side by side within this width."""
    count, names = len(chart.series), np.arange(len(chart.series[0].x))
    return [names + (n - (count - 1) / 2) * width / count for n in range(count)]


def _bars(chart: Chart, axes: Axes) -> list[Any]:
    handles = []
    for n, (series, places) in enumerate(zip(chart.series, _places(chart, 0.8), strict=True)):
        handles.append(axes.barh(places, _floats(series.y), 0.8 / len(chart.series), color=_COLOURS[n]))
        axes.bar_label(handles[-1], fmt=figure_in_words, padding=3, size=8)
    axes.margins(x=0.25)
    _name_the_rows(chart, axes)
    return handles


def _dots(chart: Chart, axes: Axes) -> list[Any]:
    """For values that differ little. An interval need not be centred on its dot, or even hold it."""
    handles = []
    for n, (series, places) in enumerate(zip(chart.series, _places(chart, 0.6), strict=True)):
        axes.hlines(places, *series.ends(), color=_COLOURS[n], linewidth=1.6)
        axes.plot(series.ends().ravel(), np.tile(places, 2), "|", color=_COLOURS[n], markersize=8)
        handles += axes.plot(_floats(series.y), places, _MARKERS[n], color=_COLOURS[n], markersize=4.5)
    _name_the_rows(chart, axes)
    return handles


def _differences(chart: Chart, axes: Axes) -> list[Any]:
    """An interval that crosses the line at 0 shows no difference."""
    axes.axvline(0, color="black", linewidth=1)
    return _dots(chart, axes)


def _name_the_rows(chart: Chart, axes: Axes) -> None:
    names, count = chart.series[0].x, len(chart.series)
    axes.set_yticks(range(len(names)), [_short(name) for name in names], size=9)
    axes.set(xlabel=textwrap.fill(chart.y_label, 42), ylim=(len(names) - 0.5, -0.5))
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if max(map(abs, axes.get_xlim())) >= 1e5:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(axis="x")
    axes.figure.set_figheight(max(2.0, 0.9 + len(names) * (0.16 + 0.12 * count)))  # type: ignore[union-attr]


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
    "hours": _hours,
    "week": _week,
    "scatter": _lines,
    "histogram": _histogram,
    "bars": _bars,
    "dots": _dots,
    "differences": _differences,
    "heat": _heat,
}
