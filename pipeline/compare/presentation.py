"""Turn pooled rows into tables and charts."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pipeline.compare.measures import COST, SAVING
from pipeline.compare.pooling import Pooled
from pipeline.exports import safe_file_name
from pipeline.report.content import Axis, Chart, Series, Table
from pipeline.report.formatting import REGRET_NAMES, REGRET_UNIT, capitalised, joined
from pipeline.run.results import ComparedRow, PooledMeasure

_MAX_SERIES = 8  # as many as a chart has colours
_MAX_TERMINAL_MEASURES = 4
# The measures that the terminal shows first, if there are any.
_HEADLINES = (
    *("test_accuracy", "plan_cost", f"{SAVING}fcfs", "staff_reviewers", "replay_saving"),
    *("triage_total_cost", "plan_cv_regret", "plan_test_regret_age", "regret", "test_regret"),
    *("bins_test_regret_age", "accuracy"),
)
_HEADLINE_NAMES = {
    "regret": REGRET_NAMES["regret"],
    "accuracy": "validation accuracy",
    "bins_test_regret_age": "test regret with bins",
}


@dataclass(frozen=True)
class _Quantity:
    """Measures in one unit, which can share a chart. A key that ends in "_" is a prefix, before a policy."""

    name: str
    axis: Axis
    headers: dict[str, str]
    is_share: bool = False

    def header(self, key: str) -> str | None:
        """Return the header of the measure `key`, or None if it is not of this quantity."""
        for prefix, header in self.headers.items():
            if key == prefix or (prefix.endswith("_") and key.startswith(prefix)):
                return header + key.removeprefix(prefix)
        return None


@dataclass(frozen=True)
class _Topic:
    """The quantities and the choices that share a table."""

    title: str
    quantities: tuple[_Quantity, ...]
    choices: dict[str, str]
    note: str


_COST = _Quantity("cost", Axis("simulated cost", "cost units"), {COST: "", "plan_cost": "the plan"})
_SAVING = _Quantity("saving", Axis("the plan's saving", "%"), {SAVING: "over "}, is_share=True)
_REGRETS = {"regret": REGRET_NAMES["regret"], "test_regret": "test regret"}
_PLAN_REGRETS = {f"plan_{key}": f"plan's {REGRET_NAMES[key]}" for key in ("cv_regret", "test_regret_age")}
_PAPER_CHOICE_REGRETS = {key: f"{name} of paper's choice" for key, name in _REGRETS.items()}
_BINS_REGRETS = {"bins_cv_regret": "held-out, with bins", "bins_test_regret_age": "test by age, with bins"}
_REGRET = _Quantity("regret", Axis("regret", REGRET_UNIT), _REGRETS | _PLAN_REGRETS)
_STAFF = {"staff_reviewers": "reviewers with the plan", "staff_fcfs_reviewers": "reviewers with fcfs"}
_LEVELS = {"triage_filter_level": "filter level", "triage_toxic_level": "toxic level"}
_TRIAGE_COSTS = {"triage_total_cost": "total cost", "triage_test_total_cost": "test total cost"}
_ACCURACIES = {
    "accuracy": "validation accuracy",
    "test_accuracy": "test accuracy",
    "test_worst_group_accuracy": "test worst-group accuracy",
}
_RUN_TOPICS = (
    _Topic(
        "Simulated cost of each policy",
        (_COST,),
        {},
        "A policy runs on the base model, or on simulate.candidates. Pre-emption follows the settings.",
    ),
    _Topic(
        "The plan's saving, in per cent",
        (_SAVING,),
        {},
        "Savings are without pre-emption.",
    ),
    _Topic(
        "Regret of the paper's choice of classifier, and of the plan",
        (_REGRET,),
        {},
        "A regret of 1 is perfect. Each seed chooses on validation data, and is measured on its own choice.",
    ),
    _Topic(
        "What was chosen",
        (),
        {"selected": "the paper's choice", "plan": "the plan"},
        "Where seeds differ, the number that made each choice is in brackets.",
    ),
    _Topic(
        "Mean number of reviewers on duty",
        (_Quantity("reviewers", Axis("reviewers on duty"), _STAFF),),
        {"staff_plan": "plan"},
        "",
    ),
    _Topic(
        "Replay of the log",
        (
            _Quantity("replay_cost", Axis("replayed cost", "cost units"), {f"replay_{COST}": "cost of "}),
            _Quantity("replay_saving", Axis("saving", "%"), {"replay_saving": "plan's saving (%)"}, True),
        ),
        {"replay_plan": "plan"},
        "The saving is over fcfs, on held-out days.",
    ),
    _Topic(
        "Triage",
        (
            _Quantity("triage_level", Axis("level", "score"), _LEVELS),
            _Quantity("triage_reviewers", Axis("reviewers"), {"triage_reviewers": "reviewers"}),
            _Quantity("triage_cost", Axis("total cost", "cost units"), _TRIAGE_COSTS),
        ),
        {},
        "",
    ),
)
_MODEL_TOPICS = (
    _Topic(
        "Accuracy of the trained models, in per cent",
        (_Quantity("model_accuracy", Axis("accuracy", "%"), _ACCURACIES, is_share=True),),
        {},
        "",
    ),
    _Topic(
        "Regret of the trained models",
        (_Quantity("model_regret", Axis("regret", REGRET_UNIT), _REGRETS | _BINS_REGRETS),),
        {"threshold": "threshold"},
        "A regret of 1 is perfect. Without bins, a model is cut at the best on validation data of the run's "
        "thresholds, by default only 0.5.",
    ),
)


@dataclass(frozen=True)
class Presentation:
    """The tables and charts of `pooled`, whose rows are trained models or else runs."""

    pooled: Pooled
    has_models: bool

    @property
    def _topics(self) -> tuple[_Topic, ...]:
        return _MODEL_TOPICS if self.has_models else _RUN_TOPICS

    @property
    def _measure_keys(self) -> list[str]:
        return list(dict.fromkeys(key for row in self.pooled.rows for key in row.measures))

    def _headers(self, quantity: _Quantity) -> dict[str, str]:
        return {key: header for key in self._measure_keys if (header := quantity.header(key))}

    def as_csv(self) -> tuple[list[str], list[list[Any]]]:
        """Return the headers and rows of a table of everything, in plain numbers."""
        rows = self.pooled.rows
        columns: dict[str, list[Any]] = {
            key: [_plain(row.settings[key]) for row in rows] for key in rows[0].settings
        }
        columns["seeds"] = [row.seeds for row in rows]
        for key in dict.fromkeys(key for row in rows for key in row.choices):
            columns[key] = [_choice(row.choices.get(key)) for row in rows]
        for key in self._measure_keys:
            measures = [row.measures.get(key) for row in rows]
            columns[key] = [m and m.mean for m in measures]
            for end, suffix in enumerate(("low", "high")):
                columns[f"{key}_{suffix}"] = [m and m.interval and m.interval[end] for m in measures]
            columns[f"{key}_seeds"] = [m.seeds if m else 0 for m in measures]
        columns["folders"] = ["; ".join(row.folders) for row in rows]
        return list(columns), list(map(list, zip(*columns.values(), strict=True)))

    def tables(self, name: str) -> Iterator[Table]:
        """Yield a table for each topic that has figures. Its first columns are the settings."""
        for topic in self._topics:
            headers = {key: (q, header) for q in topic.quantities for key, header in self._headers(q).items()}
            choices = {
                header: [_choice(row.choices.get(key)) for row in self.pooled.rows]
                for key, header in topic.choices.items()
            }
            if headers or any(map(any, choices.values())):
                subject = topic.quantities[0].name if topic.quantities else "choice"
                yield self._table(f"{name}_{subject}", topic.title, headers, choices, topic.note)

    def headline_table(self) -> Table:
        """Return the few measures that the terminal shows."""
        quantities = {key: q for topic in self._topics for q in topic.quantities for key in self._headers(q)}
        keys = [key for key in _HEADLINES if key in quantities] or list(quantities)
        names = _HEADLINE_NAMES | ({} if self.has_models else _PLAN_REGRETS | _PAPER_CHOICE_REGRETS)
        headers = {
            key: (
                quantities[key],
                names.get(key, key.replace("_", " ")) + " (%)" * quantities[key].is_share,
            )
            for key in keys[:_MAX_TERMINAL_MEASURES]
        }
        return self._table("", "Trained models" if self.has_models else "Runs", headers, {}, "")

    def _table(
        self, name: str, title: str, headers: dict[str, tuple[_Quantity, str]], choices: dict, note: str
    ) -> Table:
        rows = self.pooled.rows
        columns: dict[str, list] = {
            key: [_label(row.settings[key]) for row in rows] for key in self.pooled.keys
        }
        columns["seeds"] = [_seed_counts(row, list(headers)) if headers else None for row in rows]
        columns |= choices
        for key, (quantity, header) in headers.items():
            columns[header] = _cells([row.measures.get(key) for row in rows], quantity.is_share)
        measures = [row.measures[key] for row in rows for key in headers if key in row.measures]
        caption = f"{note} {self._interval_note(measures)}".strip() if measures else note
        return Table.from_columns(name, title, columns, caption=" ".join([caption, *self.pooled.credits]))

    def _interval_note(self, measures: list[PooledMeasure]) -> str:
        if all(measure.seeds == 1 for measure in measures):
            return "With one seed there is no confidence interval."
        if not any(measure.interval for measure in measures):
            return (
                "The figures in this table are the same for every seed, so they have no confidence interval."
            )
        covered = [] if self.has_models else ["the simulated jobs", "the folds"]
        covered += ["training"] if self.pooled.covers_training else []
        left_out = "" if self.pooled.covers_training else "the models' training and "
        note = (
            f"Means over seeds ± the half-width of a 95% Student's t interval, which covers "
            f"{joined(covered)}. It leaves out {left_out}the data's sampling error."
        )
        if not all(measure.interval for measure in measures):
            note += " A figure without one has one seed, or is the same for all."
        return note

    def charts(self) -> Iterator[Chart]:
        """Yield each measure against a numeric setting if there is one, and else by row."""
        rows, keys = self.pooled.rows, self.pooled.keys
        numeric = [key for key in keys if all(_is_number(row.settings[key]) for row in rows)]
        x_key = max(numeric, key=lambda key: len({row.settings[key] for row in rows}), default=None)
        lines: dict[str, list[ComparedRow]] = defaultdict(list)
        for row in rows:
            lines[", ".join(f"{k}={_label(row.settings[k])}" for k in keys if k != x_key)].append(row)
        if len(lines) > _MAX_SERIES or len(lines) == len(rows):
            x_key, lines = None, {"": rows}
        for quantity in (quantity for topic in self._topics for quantity in topic.quantities):
            headers = self._headers(quantity)
            if len(lines) == 1 and 0 < len(headers) <= _MAX_SERIES:  # a series for each measure
                series = {header: (key, rows) for key, header in headers.items()}
                yield self._chart(quantity.name, quantity.axis.label, quantity, x_key, series)
                continue
            for key, header in headers.items():  # a chart for each measure
                series = {label or header: (key, line) for label, line in lines.items()}
                name = safe_file_name(f"model_{key}" if self.has_models else key)
                subject = header if quantity.axis.label in header else f"{quantity.axis.label}: {header}"
                yield self._chart(name, subject, quantity, x_key, series)

    def _chart(
        self,
        name: str,
        subject: str,
        quantity: _Quantity,
        x_key: str | None,
        rows_by_series: dict[str, tuple[str, list[ComparedRow]]],
    ) -> Chart:
        keys, series, scale = self.pooled.keys, [], 100 if quantity.is_share else 1
        for label, (key, rows) in rows_by_series.items():
            if x_key:
                rows = sorted(rows, key=lambda row: row.settings[x_key])
            x = [r.settings[x_key] if x_key else ", ".join(_label(r.settings[k]) for k in keys) for r in rows]
            measures = [row.measures.get(key) for row in rows]
            ends = [m.interval if m and m.interval else (math.nan, math.nan) for m in measures]
            low, high = ([scale * interval[end] for interval in ends] for end in (0, 1))
            series.append(Series(label, x, [scale * m.mean if m else math.nan for m in measures], low, high))
        title = f"{capitalised(subject)}, by {x_key or joined(keys)}" if keys else capitalised(subject)
        if any(not math.isnan(low) for line in series for low in line.low):
            title += ", with 95% intervals over seeds"
        x_axis = Axis(x_key or (keys[0] if len(keys) == 1 else "settings"))
        return Chart(name, title, "sweep" if x_key else "dots", x_axis, quantity.axis, series)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _plain(value: Any) -> Any:
    return value if value is None or _is_number(value) else _label(value)


def _label(value: Any) -> str:
    """Write a setting's value as it is typed."""
    if isinstance(value, list):
        return f"[{', '.join(map(_label, value))}]"
    if _is_number(value):
        return f"{value:.10g}"
    return value if isinstance(value, str) else "not set" if value is None else json.dumps(value)


def _choice(counts: dict[str, int] | None) -> str | None:
    """Name the choice, or else each one with the number of seeds that made it."""
    if not counts:
        return None
    return "; ".join(name if len(counts) == 1 else f"{name} ({count})" for name, count in counts.items())


def _seed_counts(row: ComparedRow, keys: list[str]) -> str:
    """Write the number of seeds behind these measures, as a range if some have fewer."""
    counts = [row.measures[key].seeds for key in keys if key in row.measures] or [0]
    return "–".join(map(str, sorted({min(counts), max(counts)})))


def _cells(measures: list[PooledMeasure | None], is_share: bool) -> list[str | None]:
    """Write a column as mean ± half-width, with four digits in its largest mean, or a share to 0.1%."""
    scale = 100 if is_share else 1
    largest = max((abs(measure.mean) for measure in measures if measure), default=0) or 1
    digits = 1 if is_share else max(3 - math.floor(math.log10(largest)), 0)
    cells: list[str | None] = []
    for measure in measures:
        cell = None if measure is None else f"{scale * measure.mean:,.{digits}f}"
        if measure and measure.interval:  # rounded up, so that it is never shown as 0
            half_width = math.ceil(scale * (measure.interval[1] - measure.mean) * 10**digits) / 10**digits
            cell = f"{cell} ± {half_width:,.{digits}f}"
        cells.append(cell)
    return cells
