"""Read a review log, a team's export with a row for each job or change of status, into a `Log`.

`_propose_columns` gives roles to the columns that the settings or their headers name. `_read` then reads the
times (`times.py`) and the classes (`classes.py`), and makes jobs of the rows (`outcomes.py`). If a role is
still vacant, or another column could fill it, `candidates.py` proposes one by its values.
"""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from evaluate.inputs import amounts
from evaluate.inputs.exported_log import adapt_settings, is_exported_log, latest_states
from evaluate.inputs.headers import (
    INSTANTS,
    LOG_ROLE_OF,
    LOG_STEMS,
    PLAIN_TRUTHS,
    SIMULATOR_RECORD,
    may_be_output,
)
from evaluate.inputs.inquiry import Inquiry, Reading
from evaluate.inputs.labels import column_answers, known_labels, system_for
from evaluate.inputs.logs import classes
from evaluate.inputs.logs.candidates import arrival_answers, offer_columns, work_answers
from evaluate.inputs.logs.options import LogMapping, LogOptions
from evaluate.inputs.logs.outcomes import (
    Status,
    check_unreviewed,
    check_words,
    merge_repeats,
    read_statuses,
    settle_outcomes,
)
from evaluate.inputs.logs.times import HALVES, Timeline, other_halves, read_lengths, read_timeline
from evaluate.inputs.mapping import MOST_LISTED, only_rows
from evaluate.inputs.outputs.columns import find_outputs, is_truth, renamed
from evaluate.inputs.tables import Table
from evaluate.inputs.tables.table import release_memory
from evaluate.inputs.times.instants import BLANKS, clean_text, split_unit
from evaluate.review_log.jobs import DAY, NOBODY, UNLABELLED, Log
from evaluate.review_log.period import within_period
from evaluate.review_log.unlabelled import with_every_class
from queueing.errors import InputError
from queueing.names import NON_TOXIC, TOXIC, label_key, name_key
from queueing.system import System
from queueing.system.times import UNITS

_WEEK = 7 * DAY
_THURSDAY = 3  # the weekday of 1 January 1970, with Monday as 0
_NOBODY_WORDS = (*BLANKS, "no_server", "no server", "nobody", "unassigned", "not assigned", "unknown")
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt")  # the first cell of a row of totals


@dataclass(frozen=True)
class Needs:
    """What a log must have: the first two unless the rates are given, and outputs only for a replay."""

    labels: bool = True
    handling: bool = True
    outputs: bool = False


def read_log(path: Path, options: LogOptions, system: System | None, needs: Needs) -> Log:
    """Read a log's file as jobs, or raise `InputError` with any open questions."""
    return with_notes(inquire_log(path, options, system, needs))


def inquire_log(
    path: Path, options: LogOptions, system: System | None, needs: Needs, is_drafting: bool = False
) -> Reading[LogOptions, Log]:
    """Read a log as far as likely answers lead.

    `system` gives the classes, and their mix if the log has no labels. Without it, each label is a class.
    """
    reader = partial(_read, given=system, needs=needs)
    return Inquiry[LogOptions, Log](path, _is_known, reader, is_drafting=is_drafting).read(options)


def with_notes(reading: Reading[LogOptions, Log]) -> Log:
    """Return a settled reading's log, with its warnings."""
    log = reading.settled()
    assert reading.mapping
    offers = {role: reading.in_words(offer) for role, offer in reading.mapping.offers.items()}
    return replace(log, notes=reading.notes + log.notes, offers=offers)


def _is_known(key: str) -> bool:
    stem = split_unit(key)[0]
    return (
        stem in LOG_ROLE_OF
        or stem.endswith(HALVES)
        or key in (*SIMULATOR_RECORD, *PLAIN_TRUTHS)
        or may_be_output(key)
    )


def _propose_columns(mapping: LogMapping, system: System | None) -> tuple[Table, dict[str, str]]:
    """Give roles to columns by the settings and the headers. Return their table, and those of any outputs."""
    adapt_settings(mapping)
    stated, headers = mapping.options.columns, mapping.source.headers
    for role in [role for role in stated if role in LOG_STEMS]:
        mapping.assign(role, None)
    named = {mapping.source.find(header) for headers in stated.values() for header in headers}
    stems = {key: split_unit(key) for key in mapping.free if key not in named}
    for role in [role for role in LOG_STEMS if role not in stated]:
        ranks = {  # "time (s)" is a duration, and not an arrival
            key: (LOG_STEMS[role].index(stem), unit is not None)
            for key, (stem, unit) in stems.items()
            if stem in LOG_STEMS[role] and not (unit and stem == "time")
        }
        mapping.assign(role, min(ranks, key=ranks.__getitem__, default=None))
    mapping.columns = {role: mapping.columns[role] for role in LOG_STEMS if role in mapping.columns}
    amounts.find_signals(mapping, system is None or system.is_binary, must_have=False)
    is_turned_off = any(may_be_output(role) and not keys for role, keys in stated.items())
    names = find_outputs(mapping, only_ours=is_turned_off)  # then the user wants no other to be looked for
    names = dict(sorted(names.items(), key=lambda item: item[0] in stated))
    keys = {*names.values(), *(key for keys in mapping.columns.values() for key in keys)}
    keys |= {key for role in INSTANTS if role in mapping.columns for key in other_halves(mapping, role)}
    keys |= set(headers) & {"label", *PLAIN_TRUTHS, *SIMULATOR_RECORD * _is_simulator_record(mapping)}
    table = mapping.load([*(key for key in headers if key in keys), *keys])

    if is_exported_log(mapping):
        table = latest_states(mapping, table)
        mapping.options = replace(mapping.options, repeated_ids="separate")
    else:
        table = _without_non_jobs(table)
    if _is_simulator_record(mapping):
        mapping.options = replace(mapping.options, arrival_unit=mapping.options.time_unit)
    if (column := mapping.get("handling_time")) and "end_time" not in stated and _holds_dates(table, column):
        mapping.use("end_time", mapping.columns["handling_time"], "it holds dates, and not durations")
        mapping.use("handling_time", (), "its column holds dates")
    alternative = next((key for key in PLAIN_TRUTHS if key in table.frame), None)
    if mapping.get("label") == "label" and "label" not in stated and alternative:
        compared = renamed(table, names | {key: key for key in ("label", alternative)})
        if is_truth(mapping, compared, alternative, system or system_for((TOXIC, NON_TOXIC), ())):
            mapping.use("label", [alternative], "the column called label is a prediction")
    if mapping.get("label") and "label" in mapping.unused and names:
        names["label"] = "label"
    first = only_rows(table, np.arange(1))
    is_filled = {key: first.text(key).iloc[0] or table.text(key).str.len().any() for key in names.values()}
    return table, {name: key for name, key in names.items() if is_filled[key]}


def _is_simulator_record(mapping: LogMapping) -> bool:
    return tuple(mapping.source.headers) == SIMULATOR_RECORD


def _holds_dates(table: Table, column: str) -> bool:
    """Return whether a column holds dates. Spreadsheets write a duration as one in 1899, 1900 or 1970."""
    text, is_blank = clean_text(only_rows(table, np.arange(min(len(table), 2_000))), column)
    is_date = text.str.contains(r"\b(?:19[7-9]|20\d)\d\b.*\d:\d\d|\d/\d+/\d")
    is_date &= ~text.str.contains(r"\b(?:1899|1900|1970)\b")
    return bool(is_date.sum() > (~is_blank).sum() / 2)


def _without_non_jobs(table: Table) -> Table:
    """Drop a last row of totals, and the repeated headers of exports that were pasted below the first."""
    if table.frame.shape[1] < 2:
        return table
    is_other = np.full(len(table), all(dtype.kind not in "fiMm" for dtype in table.frame.dtypes.iloc[:2]))
    for column in table.frame.columns[:2]:
        if is_other.any():
            is_other &= (table.text(column).str.strip("\ufeff \t") == table.header(column)).to_numpy(bool)
    last = only_rows(table, np.array([len(table) - 1]))
    cells = [name_key(last.text(column).iloc[0]).rstrip(":") for column in last.frame]
    is_other[-1] |= next(filter(None, cells), "") in _TOTALS
    return table if is_other.all() else only_rows(table, ~is_other)


def _read(mapping: LogMapping, given: System | None, needs: Needs) -> Log:
    table, names = _propose_columns(mapping, given)
    options, column = mapping.options, mapping.get("label")
    if "arrival_time" not in mapping.columns:
        raise mapping.lacks("arrival_time", arrival_answers(mapping))
    timeline = read_timeline(mapping, table)
    has_arrival = _has_arrival(mapping, table, timeline)
    labels = classes.labels_in(table, column) if column and not given else []
    system = given or system_for(labels or ["job"], options.positive)
    system = replace(system, positive=options.positive) if options.positive else system
    if not column and needs.labels and len(system) > len(system.groups):
        raise mapping.lacks("label", column_answers(mapping, "label", known_labels(system)))
    group, true_class = classes.read_classes(mapping, table, system, _is_simulator_record(mapping))
    true_class[~has_arrival] = classes.LEFT_OUT
    if not (is_kept := true_class != classes.LEFT_OUT).any():
        raise InputError(f"{table.source} has no job of the queue's classes. Check log.columns.label.")

    context = classes.outputs_context(mapping, table, names, system, true_class)
    outputs = classes.read_log_outputs(context, names, group, needs.outputs)
    values = {"group": group, "true_class": np.where(true_class >= 0, true_class, np.nan)} | _as_columns(
        outputs
    )
    if (weight := amounts.read_weights(mapping, table, is_kept)) is not None:
        values["weight"] = weight
    signal_keys = amounts.find_signals(mapping, system.is_binary, must_have=False)
    if (signals := amounts.read_signals(mapping, table, signal_keys, is_kept)) is not None:
        values |= {f"{amounts.SIGNALS} {position}": column for position, column in enumerate(signals.T)}
    rows = pd.DataFrame(_times_and_statuses(mapping, table, timeline) | values, copy=False)
    if _is_simulator_record(mapping):
        rows = _paths_end_to_end(rows, table, system)
        mapping.columns |= {"path": ("path",), "queue": ("queue",)}
    rows = merge_repeats(rows if is_kept.all() else rows[is_kept], mapping, table)
    jobs = settle_outcomes(rows, mapping, table)
    if needs.handling and jobs.handling.isna().all() and "handling_time" not in mapping.columns:
        advice = ", nor a start_time and an end_time, and not every class has a service_rate"
        if {"id", "outcome"} <= set(mapping.columns):
            advice += ". If rows are changes of status, explain those with log.outcomes"
        raise mapping.lacks("handling_time", work_answers(mapping), advice)

    check_words(mapping, table, jobs)
    check_unreviewed(mapping, table, jobs)
    if mapping.unused and not (_is_simulator_record(mapping) or is_exported_log(mapping)):
        offer_columns(mapping, jobs.set_axis(table.frame.index[jobs.index]), given)
    log = within_period(_as_log(jobs, mapping, table, timeline, outputs), options.first_day, options.last_day)
    release_memory()
    log = replace(log, labels=tuple(str(job_class.label) for job_class in system.classes))
    return with_every_class(_without_long_reviews(log, options), system, needs.labels)


def _as_columns(outputs: classes.Outputs) -> dict[str, np.ndarray]:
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


def _without_long_reviews(log: Log, options: LogOptions) -> Log:
    if options.longest_review is None:
        return log
    is_long = log.handling > options.longest_review * UNITS[options.time_unit]
    log.notes.append(f"Reviews over log.longest_review count as blank: {is_long.sum():,} of {len(log):,}.")
    return replace(
        log, handling=np.where(is_long, np.nan, log.handling), end=np.where(is_long, np.nan, log.end)
    )


def _has_arrival(mapping: LogMapping, table: Table, timeline: Timeline) -> np.ndarray:
    """Return which rows have an arrival time. Refuse the log unless most do."""
    is_known, column = ~np.isnan(timeline.clock), mapping.columns["arrival_time"][0]
    if is_known.sum() <= len(is_known) / 2:
        problem = "is blank or a placeholder, as in most rows. Check log.columns.arrival_time."
        table.refuse(~is_known, column, problem, arrival_answers(mapping))
    if count := np.count_nonzero(~is_known):
        row = table.frame.index[is_known.argmin()]
        mapping.notes.append(
            f"In {count:,} rows, such as row {row}, {column} is blank or a placeholder. They are left out."
        )
    return is_known


def _times_and_statuses(mapping: LogMapping, table: Table, timeline: Timeline) -> dict[str, np.ndarray]:
    times, status, blank = timeline.times, read_statuses(mapping, table), np.full(len(table), np.nan)
    reviewer = blank
    if column := mapping.get("reviewer"):
        names = table.names(column, label_key)
        is_somebody = np.array(
            [name_key(name).strip("()[]<>") not in _NOBODY_WORDS for name in names.categories]
        )
        reviewer = np.where(is_somebody[names.codes], names.codes, np.nan)
    was_served = (status == Status.DONE) | ~np.isnan(reviewer)
    handling, wait = read_lengths(mapping, table, timeline, status == Status.GAVE_UP, was_served)
    instants = {role.removesuffix("_time"): times.get(role, blank) for role in INSTANTS}
    lengths = {"handling": handling, "wait": wait}
    return instants | lengths | {"clock": timeline.clock, "status": status, "reviewer": reviewer}


def _paths_end_to_end(rows: pd.DataFrame, table: Table, system: System) -> pd.DataFrame:
    """Join the simulator's replications in time. With shifts or a profile, each starts on a Monday."""
    path = table.numbers("path")
    lengths = rows.end.groupby(path).max()
    if system.shifts or system.arrival_profile:
        lengths = np.ceil(lengths / _WEEK) * _WEEK
    offset = (lengths.cumsum() - lengths)[path].to_numpy()
    return rows.assign(**{name: rows[name] + offset for name in ("arrival", "clock", "start", "end")})


def _as_log(
    jobs: pd.DataFrame, mapping: LogMapping, table: Table, timeline: Timeline, outputs: classes.Outputs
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
    signals = [ordered(name) for name in jobs if name.startswith(amounts.SIGNALS)]
    return Log(
        source=table.source,
        monday=monday if timeline.is_dated else None,
        zone=timeline.zone,
        columns=mapping.columns,
        notes=[],
        row=table.frame.index.to_numpy()[positions],
        arrival=ordered("arrival") - monday * DAY,
        clock=ordered("clock") - monday * DAY,
        start=ordered("start") - monday * DAY,
        end=ordered("end") - monday * DAY,
        handling=ordered("handling"),
        outcome=ordered("outcome"),
        reviewer=as_ints("reviewer", NOBODY),
        group=as_ints("group", 0),
        true_class=as_ints("true_class", UNLABELLED),
        is_labelled=~np.isnan(ordered("true_class")),
        outputs={model: output_of(model, values) for model, values in outputs.values.items()},
        forms=outputs.forms,
        reading=outputs.reading,
        accounting=_accounting(mapping),
        queue=np.asarray(table.names("queue"))[positions] if _is_simulator_record(mapping) else None,
        weight=amounts.with_mean_for_blanks(mapping, ordered("weight")) if "weight" in jobs else None,
        signals=np.column_stack(signals) if signals else None,
    )


def _accounting(mapping: LogMapping) -> str:
    """Return sentences with the role and the unit of each column, and the meaning of each outcome."""
    units = {key: f" (in {unit})" for key, unit in mapping.units.items() if not split_unit(key)[1]}
    roles, meanings = [], []
    for role, keys in list(mapping.columns.items())[:MOST_LISTED]:
        headers = [f"{mapping.headers([key])[0]}{units.get(key, '')}" for key in keys[:MOST_LISTED]]
        roles.append(" + ".join(headers) + f" as {role}" * (keys != (role,)))
    for key, (decided, *_) in mapping.decisions.items():
        if key.startswith("outcomes."):
            meaning = f"as {decided.settings[key]}".replace("as infer", "by its times")
            meanings.append(f"{key.removeprefix('outcomes.')!r} {meaning}")
    outcomes = f"Outcomes read: {', '.join(meanings)}." * bool(meanings)
    return " ".join(filter(None, [f"Columns read: {', '.join(roles)}.", mapping.unused_in_words(), outcomes]))
