"""Reading a review log, a team's export with a row for each job or change of status, into a `Log`.

`read_log` finds the columns, parses each row's times, class and model outputs, merges rows that share an id,
and infers outcomes. It then trims the period and imputes missing labels. Steps append warnings to `notes`.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from evaluate.inputs.tables.table import release_memory
from evaluate.inputs.times.instants import BLANKS, DAY
from evaluate.review_log import classes
from evaluate.review_log.columns import Columns, find_columns
from evaluate.review_log.jobs import NOBODY, Log
from evaluate.review_log.options import LogOptions
from evaluate.review_log.outcomes import settle_outcomes
from evaluate.review_log.outputs import Outputs, read_outputs, settle_truth
from evaluate.review_log.repeats import merge_repeats
from evaluate.review_log.span import within_period
from evaluate.review_log.statuses import read_statuses
from evaluate.review_log.timeline import Timeline, read_timeline
from evaluate.review_log.unlabelled import with_every_class
from evaluate.review_log.work import read_lengths, take_instants_as_ends
from queueing.errors import InputError
from queueing.names import label_key, name_key
from queueing.system import System
from queueing.system.times import UNITS

_WEEK = 7 * DAY
_THURSDAY = 3  # the weekday of 1 January 1970, with Monday as 0
_NOBODY_WORDS = (*BLANKS, "no_server", "no server", "nobody", "unassigned", "unknown")


def read_log(
    path: Path, options: LogOptions, system: System, *, needs_labels: bool, needs_handling: bool
) -> Log:
    """Read a log's file as jobs. `system` gives the classes, and their mix if the log has no labels.

    `needs_labels` and `needs_handling` make a log without those an error, as no other source has the rates.
    """
    log = _read(find_columns(path, options), system, needs_labels, needs_handling)
    release_memory()
    return with_every_class(_without_long_reviews(within_period(log, options), options), system, needs_labels)


def _read(columns: Columns, system: System, needs_labels: bool, needs_handling: bool) -> Log:
    notes = list(columns.notes)
    if "arrival_time" not in columns.by_role:
        raise columns.missing("arrival_time")
    if "label" not in columns.by_role and needs_labels and len(system) > len(system.groups):
        raise columns.missing("label")
    take_instants_as_ends(columns)
    timeline = read_timeline(columns, notes)
    settle_truth(columns, system, notes)
    group, true_class = classes.read_classes(columns, system, notes)
    is_kept = _has_arrival(columns, timeline, notes) & (true_class != classes.LEFT_OUT)
    if not is_kept.any():
        raise InputError(
            f"{columns.table.source} has no job of the queue's classes. Check log.columns.label."
        )

    outputs = read_outputs(columns, system, group, true_class, is_kept)
    values = _as_columns(outputs)
    values |= {"group": group, "true_class": np.where(true_class >= 0, true_class, np.nan)}
    rows = pd.DataFrame(_rows(columns, timeline, notes) | values, copy=False)
    if columns.is_simulator_record:
        rows = _paths_end_to_end(rows, columns, system)
    jobs = settle_outcomes(
        merge_repeats(rows if is_kept.all() else rows[is_kept], columns, notes), columns, notes
    )

    if needs_handling and jobs.handling.isna().all() and "handling_time" not in columns.by_role:
        advice = ", or start_time and end_time; or type in each service_rate"
        if {"id", "outcome"} <= set(columns.by_role):
            advice += "; or, if rows are changes of status, explain those with log.outcomes"
        raise columns.missing("handling_time", advice)
    return _as_log(jobs, columns, timeline, outputs, notes)


def _as_columns(outputs: Outputs) -> dict[str, np.ndarray]:
    """Flatten the outputs to float columns with NaN for a blank, so that a job's rows can be merged."""
    columns = {}
    for model, values in outputs.values.items():
        if values.dtype.kind != "f":
            values = np.where(values >= 0, values, np.nan)
        for k, label_values in enumerate(values.reshape(len(values), -1).T):
            columns[_output_column(model, k)] = label_values
    return columns


def _output_column(model: str, label: int = 0) -> str:
    return f"output {label} of {model}"


def read_labels(path: Path, options: LogOptions) -> list[str]:
    """Return a log's distinct labels, or ["job"] if it has none, to serve as classes without a queue."""
    columns = find_columns(path, options)
    names = columns.table.names(column, label_key).categories if (column := columns.get("label")) else []
    return sorted(name for name in names if name_key(name) not in BLANKS) or ["job"]


def _without_long_reviews(log: Log, options: LogOptions) -> Log:
    if options.longest_review is None:
        return log
    is_long = log.handling > options.longest_review * UNITS[options.time_unit]
    log.notes.append(f"Reviews over log.longest_review count as blank: {is_long.sum():,} of {len(log):,}.")
    return replace(
        log, handling=np.where(is_long, np.nan, log.handling), end=np.where(is_long, np.nan, log.end)
    )


def _has_arrival(columns: Columns, timeline: Timeline, notes: list[str]) -> np.ndarray:
    """Return which rows have an arrival time. Refuse the log unless most do."""
    is_known, column = ~np.isnan(timeline.clock), columns.by_role["arrival_time"][0]
    if is_known.sum() <= len(is_known) / 2:
        problem = "is blank or a placeholder, as in most rows. Check log.columns.arrival_time."
        columns.table.refuse(~is_known, column, problem)
    if count := np.count_nonzero(~is_known):
        row = columns.table.frame.index[is_known.argmin()]
        notes.append(
            f"In {count:,} rows, such as row {row}, {column} is blank or a placeholder. They are left out."
        )
    return is_known


def _rows(columns: Columns, timeline: Timeline, notes: list[str]) -> dict[str, np.ndarray]:
    times, status, blank = timeline.times, read_statuses(columns), np.full(len(columns.table), np.nan)
    handling, wait = read_lengths(columns, timeline, status, notes)
    return {
        "arrival": times["arrival_time"],
        "clock": timeline.clock,
        "start": times.get("start_time", blank),
        "end": times.get("end_time", blank),
        "handling": handling,
        "wait": wait,
        "status": status,
        "reviewer": _reviewers(columns) if "reviewer" in columns.by_role else blank,
    }


def _reviewers(columns: Columns) -> np.ndarray:
    names = columns.table.names(columns.by_role["reviewer"][0], label_key)
    is_somebody = np.array([name_key(name) not in _NOBODY_WORDS for name in names.categories])
    return np.where(is_somebody[names.codes], names.codes, np.nan)


def _paths_end_to_end(rows: pd.DataFrame, columns: Columns, system: System) -> pd.DataFrame:
    """Join the simulator's replications in time. With shifts or a profile, each starts on a Monday."""
    path = columns.table.numbers("path")
    lengths = rows.end.groupby(path).max()
    if system.shifts or system.arrival_profile:
        lengths = np.ceil(lengths / _WEEK) * _WEEK
    offset = (lengths.cumsum() - lengths)[path].to_numpy()
    return rows.assign(**{name: rows[name] + offset for name in ("arrival", "clock", "start", "end")})


def _as_log(
    jobs: pd.DataFrame, columns: Columns, timeline: Timeline, outputs: Outputs, notes: list[str]
) -> Log:
    """Sort the jobs by arrival, and count their times from the Monday on or before the first."""
    order = np.lexsort((jobs.start.to_numpy(), jobs.arrival.to_numpy()))  # ties in order of service
    first_day = int(min(jobs.arrival.min(), jobs.clock.min()) // DAY)
    monday = first_day - (first_day + _THURSDAY * timeline.is_dated) % 7

    def ordered(name: str) -> np.ndarray:
        return jobs[name].to_numpy()[order]

    def as_ints(name: str, blank: int) -> np.ndarray:
        return np.nan_to_num(ordered(name), nan=blank).astype(np.int32)

    def output_of(model: str, by_row: np.ndarray) -> np.ndarray:
        if by_row.ndim == 2:
            return np.column_stack([ordered(_output_column(model, k)) for k in range(by_row.shape[1])])
        return (
            ordered(_output_column(model)) if by_row.dtype.kind == "f" else as_ints(_output_column(model), -1)
        )

    positions = jobs.index.to_numpy()[order]
    return Log(
        source=columns.table.source,
        monday=monday if timeline.is_dated else None,
        zone=timeline.zone,
        columns=columns.by_role | {k: v for k, v in outputs.columns.items() if k != "label"},
        notes=notes,
        row=columns.table.frame.index.to_numpy()[positions],
        arrival=ordered("arrival") - monday * DAY,
        clock=ordered("clock") - monday * DAY,
        start=ordered("start") - monday * DAY,
        end=ordered("end") - monday * DAY,
        handling=ordered("handling"),
        outcome=ordered("outcome"),
        reviewer=as_ints("reviewer", NOBODY),
        group=as_ints("group", 0),
        true_class=as_ints("true_class", classes.UNLABELLED),
        is_labelled=~np.isnan(ordered("true_class")),
        outputs={model: output_of(model, values) for model, values in outputs.values.items()},
        forms=outputs.forms,
        reading=outputs.reading,
        output_notes=outputs.notes,
        output_problem=outputs.problem,
        queue=np.asarray(columns.table.names("queue"))[positions] if columns.is_simulator_record else None,
    )
