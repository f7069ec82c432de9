"""Loading a log's table, and assigning its columns to roles such as arrival_time, label or reviewer.

`find_columns` follows `log.columns`, which maps pcmu's names (`ours`) to the user's headers (`theirs`), and
matches the other headers by spelling. A header's *stem* is its letters and digits, without any unit.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from evaluate.inputs.tables import Table, header_key, read_table
from evaluate.inputs.times.durations import DurationReader
from evaluate.inputs.times.instants import InstantReader, clean_text, split_unit
from evaluate.review_log.options import LogOptions
from evaluate.scores.exported_log import as_exported_log
from evaluate.scores.headers import OUTPUTS, PLAIN_TRUTHS, is_output, may_be_output
from queueing.errors import InputError, suggest, suppress_unless_limit
from queueing.names import name_key

# The stems that each role is known by, in order of preference.
_SPELLINGS = {
    "arrival_time": "arrivaltime arrival arrived arrivedat createdat timestamp created createdtime createdon "
    "createddate creationtime creationdate opened openedat received receivedat submitted submittedat "
    "queuedat enqueuedat arrivaldate datetime date time",
    "start_time": "starttime start started startedat servicestart reviewstart answeredat claimedat startdate",
    "end_time": "endtime end ended endedat finish finished finishedat finishtime serviceend reviewend "
    "completed completedat resolved resolvedat closed closedat closeddate enddate",
    # A call's duration may include its wait, so any plainer name comes first.
    "handling_time": "handlingtime handling handletime servicetime totalhandle reviewtime timespent talktime "
    "totaltalk bill duration",
    "wait_time": "waittime wait waitingtime queuetime timeinqueue totalqueue",
    "label": "label trueclass class",
    "group": "group",
    "id": "id jobid ticketid callid caseid issuekey ticketnumber casenumber contactid conversationid",
    "outcome": "outcome status state disposition abandoned isabandoned",
    "reviewer": "reviewer reviewerid agent agentid agentname assignee moderator operator server",
}
_STEMS = {role: stems.split() for role, stems in _SPELLINGS.items()}
_ROLE_OF = {stem: role for role, stems in _STEMS.items() for stem in stems}
INSTANTS = ("arrival_time", "start_time", "end_time")
# Words that mark a column as half of a timestamp, alone or attached to a stem: start_date and start_time.
_HALVES = ("date", "day", "time", "clock", "timeofday")
# The columns of `simulate/jobs.csv`.
SIMULATOR_RECORD = ("path", "class", "queue", "arrival", "start", "finish", "in_service", "counted")
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt")  # the first cell of a row of totals
_SAMPLE_ROWS, _MOST_OFFERED = 500, 12


@dataclass(frozen=True, eq=False)
class Columns:
    """A log's table, and the role of each column. Later steps of reading amend `by_role` and `outputs`.

    `by_role` has the headers of each role, and `named` the roles that `log.columns` gave. `outputs` maps
    pcmu's name for a classifier's column, such as score_new, to its header. `output_problem` says why the
    classifier's columns could not be read.
    """

    table: Table
    options: LogOptions
    by_role: dict[str, tuple[str, ...]]
    named: frozenset[str]
    outputs: dict[str, str]
    output_problem: str | None = None
    notes: tuple[str, ...] = ()

    def get(self, role: str) -> str | None:
        """Return the first column of a role, or None."""
        return self.by_role[role][0] if role in self.by_role else None

    def is_needed(self, role: str) -> bool:
        """Return whether an error in a start or end column is fatal. If not, the column is dropped."""
        return role in self.named or "handling_time" not in self.by_role

    @property
    def is_simulator_record(self) -> bool:
        """Whether the log is the simulator's `jobs.csv`."""
        return self.table.headers == SIMULATOR_RECORD

    def other_halves(self, role: str) -> list[str]:
        """Return the columns that may hold the date of this role's clock time, or the time of its date."""
        role_column = self.by_role[role][0]
        stem = split_unit(role_column)[0]
        for half in _HALVES:
            stem = stem.removesuffix(half).removeprefix(half)
        stems = [name for half in _HALVES for name in (stem + half, half + stem)]
        stems += _HALVES if role == "arrival_time" else ()
        headers = {split_unit(header)[0]: header for header in self.table.frame if header != role_column}
        return [headers[name] for name in dict.fromkeys(stems) if name in headers]

    def missing(self, role: str, advice: str = "") -> InputError:
        """Return the error for a role with no column. It lists the columns whose cells would fit."""
        in_use = {header for headers in self.by_role.values() for header in headers}
        headers = [header for header in self.table.headers if header.strip()]
        free = [header for header in headers if header_key(header) not in in_use]
        fitting = _fitting(Path(self.table.source), role, free)
        hints = [f"These could be it: {', '.join(fitting[:_MOST_OFFERED])}."] if fitting else []
        if role == "handling_time" and (
            times := _fitting(Path(self.table.source), "end_time", free, least=2)
        ):
            hints.append(f"These could be a start or an end: {', '.join(times[:_MOST_OFFERED])}.")
        hint = " ".join(hints) or suggest(role, headers)
        return InputError(
            f"{self.table.source} has no {role!r} column. Name yours with log.columns.{role}{advice}. {hint}"
        )


def find_columns(path: Path, options: LogOptions) -> Columns:
    """Read a log's table, and give each role the column that `log.columns` or its header names."""
    named, outputs = {}, {}
    for ours, theirs in options.columns.items():
        (stem, unit), headers = split_unit(header_key(ours)), tuple(map(header_key, theirs))
        role = _ROLE_OF.get(stem)
        if not role and not is_output(header_key(ours)) and header_key(ours) != "confidence":
            hint = suggest(ours, [*_SPELLINGS, *OUTPUTS])
            raise InputError(f"log.columns.{ours} is not a column that is read from {path}. {hint}")
        if len(headers) > (2 if role in INSTANTS else 1) and role != "handling_time":
            raise InputError(
                f"log.columns.{ours} lists too many. Only a time takes two, and only handling_time more."
            )
        if role:
            named[role] = headers
        else:
            outputs[header_key(ours)] = headers
        if role == "handling_time" and unit and not options.handling_unit:
            options = replace(options, handling_unit=unit)
    named_headers = {header for headers in (*named.values(), *outputs.values()) for header in headers}

    table, problem = _read(path, named_headers, set(outputs))
    for header in sorted(named_headers - set(table.frame)):
        raise InputError(
            f"{path} has no column {header!r}, which log.columns names. {suggest(header, table.headers)}"
        )
    if log := as_exported_log(path, table):
        table = log.table
        options = replace(options, scale=log.scale or options.scale, repeated_ids="separate")
    else:
        table = _without_non_jobs(table)
    free = [header for header in table.frame if header not in named_headers]
    by_role = {role: headers for role in _STEMS if (headers := named.get(role, _by_spelling(role, free)))}
    in_use = {header for headers in by_role.values() for header in headers}
    others = [
        header for header in free if is_output(header) or (may_be_output(header) and header not in in_use)
    ]
    if () in outputs.values():  # the user has turned the classifier's column off, so look for no other
        others = list(filter(is_output, others))
    outputs = {header: (header,) for header in others} | outputs
    if table.headers == SIMULATOR_RECORD:
        options = replace(options, arrival_unit=options.time_unit)
    output_columns = {ours: headers[0] for ours, headers in outputs.items() if headers}
    return Columns(
        table, options, by_role, frozenset(named), output_columns, problem, tuple(log.notes if log else ())
    )


def _read(path: Path, named_headers: set[str], overruled: set[str]) -> tuple[Table, str | None]:
    """Return the table, and any error in the classifier's columns, which are then left out.

    Each attempt reads fewer columns. `overruled` has the outputs that `log.columns` remaps or turns off.
    """

    def is_wanted(key: str) -> bool:
        return key in named_headers or (_may_have_role(key) and key not in overruled)

    def may_matter(key: str) -> bool:
        return is_wanted(key) or key in PLAIN_TRUTHS or (may_be_output(key) and key not in overruled)

    with suppress_unless_limit():
        return read_table(path, may_matter), None
    try:
        return read_table(path, is_wanted), None
    except InputError as error:
        table = read_table(path, lambda key: key in named_headers or (is_wanted(key) and not is_output(key)))
        return table, f"{error} To leave a column out, set it to none in log.columns."


def _without_non_jobs(table: Table) -> Table:
    """Drop a last row of totals, and the repeated headers of exports that were pasted below the first."""
    if table.frame.shape[1] < 2:
        return table
    is_other = np.ones(len(table), bool)
    for column in table.frame.columns[:2]:
        header = next(spelling.strip() for spelling in table.headers if header_key(spelling) == column)
        is_other &= (table.text(column).str.lstrip("\ufeff").str.strip() == header).to_numpy(bool)
    last = [name_key(cell).rstrip(":") for cell in table.frame.iloc[-1] if pd.notna(cell) and name_key(cell)]
    is_other[-1] |= bool(last) and last[0] in _TOTALS
    return replace(table, frame=table.frame[~is_other]) if is_other.any() and not is_other.all() else table


def _may_have_role(key: str) -> bool:
    stem = split_unit(key)[0]
    is_half = stem.endswith(_HALVES) or stem.startswith(_HALVES[:1])
    return stem in _ROLE_OF or is_half or is_output(key) or key in SIMULATOR_RECORD


def _by_spelling(role: str, headers: list[str]) -> tuple[str, ...]:
    """Return the header that best matches a role, if any. "time (s)" is a duration, not an arrival."""
    ranks = {}
    for header in headers:
        stem, unit = split_unit(header)
        if stem in _STEMS[role] and not (unit and stem == "time"):
            ranks[header] = (_STEMS[role].index(stem), unit is not None)
    return (min(ranks, key=ranks.__getitem__),) if ranks else ()


def _fitting(path: Path, role: str, headers: list[str], least: int = 1) -> list[str]:
    """Return the headers whose cells rate at least `least` for a role by `_fit`, the best first."""
    keys = [header_key(header) for header in headers]
    unique = {key: header for key, header in zip(keys, headers, strict=True) if keys.count(key) == 1}
    if not unique:
        return []
    table = read_table(path, unique.__contains__)
    table = replace(table, frame=table.frame.iloc[:_SAMPLE_ROWS])
    fits = {}
    for key in table.frame:
        with suppress(InputError):
            fits[unique[key]] = _fit(table, key, role)
    return sorted((header for header in fits if fits[header] >= least), key=lambda header: -fits[header])


def _fit(table: Table, column: str, role: str) -> int:
    """Rate a column's cells for a role: 2 if they clearly suit it, 1 if they may, and 0 if not."""
    text, blank = clean_text(table, column)
    distinct = text[~blank].nunique()
    is_numeric = not np.isnan(table.try_numbers(column)[0][~blank]).any()
    if role == "label":
        return (1 < distinct <= max((~blank).sum() / 2, 2)) * (2 - is_numeric)
    if is_numeric:
        return int(distinct > 1 and not re.search(r"(?<![a-z])(id|key|number|no)$", column))
    if role in INSTANTS:
        return 2 - bool(np.any(InstantReader(table).parse([column]).lacks_date))
    DurationReader(table, "s", None, 0, []).read(column, is_work=False)  # raises unless they are durations
    return 2
