"""Draw a `Chart` with matplotlib, in one style. `_DRAW` has a function for each kind of chart."""

import io
import logging
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import EngFormatter, MaxNLocator
from matplotlib.transforms import ScaledTranslation
from rich.cells import cell_len, set_cell_size

from pipeline.report.content import Chart
from pipeline.report.fonts import find_fallbacks
from pipeline.report.formatting import number
from queueing.system.shifts import DAYS, HOURS_A_DAY, HOURS_A_WEEK

# A figure's width and usual height, and a line of text's height, in inches.
_SIZE, _LINE_HEIGHT = (5.4, 3.6), 0.2
_DPI = 160
# The characters of a title that fit the figure's width.
_TITLE_WIDTH = 60
# Okabe and Ito's colours. Markers and dashes repeat the distinction for print.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#999999")
_MARKERS = "os^Dv<>P"
_DASHES = ("-", "--", "-.", ":")
# A sweep's series stand this many inches apart. One whose values span this factor gets a log axis.
_DODGE, _LOG_AXIS_RANGE = 0.035, 20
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


def save_chart(chart: Chart, png: Path, pdf: Path) -> bytes:
    """Draw a chart to both files. Return a PNG without the title, which the page sets as text."""
    with _style_for(chart.text()):
        figure = Figure(_SIZE, dpi=_DPI, layout="constrained")
        handles = _DRAW[chart.kind](chart, figure.subplots())
        if len(handles) > 1 or chart.kind in ("lines", "sweep"):
            _add_legend(figure, handles, [_shortened(series.label) for series in chart.series])
        title_height = _add_title(figure, chart.title)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pixels = np.array(canvas.buffer_rgba())
        figure.set_layout_engine(None)  # the PNG's layout serves the PDF too, which saves drawing twice
        figure.savefig(pdf, metadata={"CreationDate": None})
    imsave(png, pixels, dpi=_DPI, pil_kwargs={"compress_level": 2})  # quick, as the page does not embed it
    untitled = io.BytesIO()
    imsave(untitled, pixels[round(title_height * _DPI) :], format="png")
    return untitled.getvalue()


def _add_legend(figure: Figure, handles: list[Any], labels: list[str]) -> None:
    """Put the legend below the axes, in as many columns as fit."""
    width = max(map(cell_len, labels))
    columns = 4 if width < 11 else 3 if width < 17 else 2
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, columnspacing=1.2)
    figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * math.ceil(len(labels) / columns))


def _add_title(figure: Figure, title: str) -> float:
    """Write the title in a new band above the axes. Return the band's height in inches."""
    # The limit is in cells, and a Chinese character takes two.
    lines = textwrap.wrap(title, _TITLE_WIDTH * len(title) // cell_len(title))
    band = _LINE_HEIGHT * (len(lines) + 0.5)
    height = figure.get_figheight() + band
    figure.set_figheight(height)
    figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - band / height))
    figure.text(0.015, 1 - _LINE_HEIGHT / 3 / height, "\n".join(lines), va="top", size=11)
    return band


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


def _shortened(name: str) -> str:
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
        axes.vlines(series.x, *series.intervals(), color=style["color"], linewidth=1)
    if all(isinstance(x, int) for x in chart.series[0].x):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel=str(chart.x_axis), ylabel=str(chart.y_axis))
    axes.grid(axis="y")
    return handles


def _sweep(chart: Chart, axes: Axes) -> list[Any]:
    """Draw lines with a tick at each value, side by side so that their intervals do not hide each other."""
    values = sorted({x for series in chart.series for x in series.x})
    if 0 < _LOG_AXIS_RANGE * values[0] <= values[-1]:
        axes.set_xscale("log")
    handles = []
    for n, series in enumerate(chart.series):
        style: dict[str, Any] = {"color": _COLOURS[n], "linewidth": 1.2}
        (line,) = axes.plot(series.x, _floats(series.y), _MARKERS[n] + _DASHES[n % 4], markersize=4, **style)
        bars = axes.vlines(series.x, *series.intervals(), **style)
        shift = (n - (len(chart.series) - 1) / 2) * _DODGE
        for artist in (line, bars):
            artist.set_transform(axes.transData + ScaledTranslation(shift, 0, axes.figure.dpi_scale_trans))
        handles.append(line)
    ticks = values[:: len(values) // 9 + 1]
    axes.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])
    axes.minorticks_off()
    axes.set(xlabel=str(chart.x_axis), ylabel=str(chart.y_axis))
    axes.grid(axis="y")
    return handles


def _hours(chart: Chart, axes: Axes) -> list[Any]:
    """Draw counts that hold for the hour that starts at each x, over a day or a week."""
    handles = []
    for n, series in enumerate(chart.series):
        style: dict[str, Any] = {"color": _COLOURS[n], "linestyle": _DASHES[n % 4], "linewidth": 1.2}
        handles.append(axes.stairs(series.y, baseline=None, **style))
    hours = len(chart.series[0].x)
    axes.set_xticks(range(0, hours + 1, 3))
    if hours == HOURS_A_WEEK:
        _name_days(axes)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=str(chart.x_axis), ylabel=str(chart.y_axis), xlim=(0, hours), ylim=(0, None))
    axes.grid(axis="y")
    return handles


def _name_days(axes: Axes) -> None:
    midnights = np.arange(0, HOURS_A_WEEK + 1, HOURS_A_DAY)
    axes.set_xticks(midnights, [""] * len(midnights))
    axes.set_xticks(midnights[:-1] + HOURS_A_DAY / 2, [day[:3].title() for day in DAYS], minor=True)
    axes.tick_params(axis="x", which="minor", length=0)


def _week(chart: Chart, axes: Axes) -> list[Any]:
    """Draw lines over the 168 hours from Monday, with a gap where an hour has no value."""
    handles = []
    for n, series in enumerate(chart.series):
        style: dict[str, Any] = {"color": _COLOURS[n], "linestyle": _DASHES[n], "linewidth": 1.1}
        handles += axes.plot(np.add(series.x, 0.5), _floats(series.y), marker=".", markersize=2, **style)
    _name_days(axes)
    axes.set(xlabel="hour of arrival, by day of the week", ylabel=str(chart.y_axis))
    axes.set(xlim=(0, HOURS_A_WEEK), ylim=(0, None))
    axes.grid()
    return handles


def _histogram(chart: Chart, axes: Axes) -> list[Any]:
    """Draw the first series as bins, from their centres and counts. Any other marks one value."""
    bins, *marks = chart.series
    handles: list[Any] = [axes.bar(bins.x, bins.y, 0.92 * (bins.x[1] - bins.x[0]), color=_COLOURS[0])]
    handles += [
        axes.axvline(m.x[0], color=_COLOURS[n], linestyle=_DASHES[n % 4]) for n, m in enumerate(marks, 1)
    ]
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=str(chart.x_axis), ylabel=str(chart.y_axis))
    return handles


def _positions(chart: Chart, width: float) -> list[np.ndarray]:
    """Return each series' positions down the axis of names, side by side within this width."""
    count, names = len(chart.series), np.arange(len(chart.series[0].x))
    return [names + (n - (count - 1) / 2) * width / count for n in range(count)]


def _bars(chart: Chart, axes: Axes) -> list[Any]:
    handles = []
    for n, (series, positions) in enumerate(zip(chart.series, _positions(chart, 0.8), strict=True)):
        handles.append(
            axes.barh(positions, _floats(series.y), 0.8 / len(chart.series), color=_COLOURS[n % 8])
        )
        is_count = all(isinstance(value, int) for value in series.y)
        axes.bar_label(handles[-1], fmt="{:,.0f}" if is_count else number, padding=3, size=8)
    axes.margins(x=0.25)
    _label_rows(chart, axes)
    return handles


def _dots(chart: Chart, axes: Axes) -> list[Any]:
    """Draw values that differ little. An interval need not be centred on its dot, or even hold it."""
    handles = []
    for n, (series, positions) in enumerate(zip(chart.series, _positions(chart, 0.6), strict=True)):
        axes.hlines(positions, *series.intervals(), color=_COLOURS[n], linewidth=1.6)
        axes.plot(series.intervals().ravel(), np.tile(positions, 2), "|", color=_COLOURS[n], markersize=8)
        handles += axes.plot(_floats(series.y), positions, _MARKERS[n], color=_COLOURS[n], markersize=4.5)
    _label_rows(chart, axes)
    return handles


def _differences(chart: Chart, axes: Axes) -> list[Any]:
    """Draw dots beside a line at 0. A difference whose interval crosses it is not significant."""
    axes.axvline(0, color="black", linewidth=1)
    return _dots(chart, axes)


def _label_rows(chart: Chart, axes: Axes) -> None:
    names, count = chart.series[0].x, len(chart.series)
    axes.set_yticks(range(len(names)), [_shortened(name) for name in names], size=9)
    axes.set(xlabel=textwrap.fill(str(chart.y_axis), 42), ylabel=str(chart.x_axis))
    axes.set(ylim=(len(names) - 0.5, -0.5))
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if max(map(abs, axes.get_xlim())) >= 1e5:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(axis="x")
    axes.figure.set_figheight(max(2.4, 0.9 + len(names) * (0.16 + 0.12 * count)))  # type: ignore[union-attr]


def _heat(chart: Chart, axes: Axes) -> list[Any]:
    values, columns = np.array([series.y for series in chart.series]), chart.series[0].x
    image = axes.imshow(values, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    rows = [series.label for series in chart.series]
    for axis, names in ((axes.xaxis, columns), (axes.yaxis, rows)):
        step = len(names) // 21 + 1
        axis.set_ticks(range(0, len(names), step), [_shortened(name) for name in names[::step]], size=8)
    axes.tick_params(axis="x", rotation=90)
    if max(values.shape) <= 12:
        for (row, column), value in np.ndenumerate(values):
            if value:
                colour = "white" if value > 0.55 else "black"
                axes.text(column, row, f"{value:.2f}", ha="center", va="center", size=7, color=colour)
    axes.figure.colorbar(image, label="share of the true class")
    axes.set(xlabel=str(chart.x_axis), ylabel=str(chart.y_axis))
    axes.figure.set_figheight(4.6)  # type: ignore[union-attr]
    return []


_DRAW = {
    "lines": _lines,
    "sweep": _sweep,
    "hours": _hours,
    "week": _week,
    "scatter": _lines,
    "histogram": _histogram,
    "bars": _bars,
    "dots": _dots,
    "differences": _differences,
    "heat": _heat,
}
