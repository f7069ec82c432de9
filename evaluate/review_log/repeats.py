"""Merging the rows of a log that share an id, such as a ticket's status changes, into one job."""

import numpy as np
import pandas as pd

from evaluate.review_log.columns import Columns
from evaluate.review_log.statuses import Status
from evaluate.scores.exported_log import ROUNDED_ID

# How each column is aggregated over a job's rows. Any other column keeps its last value that is not blank.
_MERGED = {"arrival": "min", "clock": "min", "start": "min", "end": "max", "status": "max", "wait": "min"}


def merge_repeats(rows: pd.DataFrame, columns: Columns, notes: list[str]) -> pd.DataFrame:
    """Merge the rows that share an id. `rows` is indexed by position in the table, with NaN for blanks."""
    column, merge_rule = columns.get("id"), columns.options.repeated_ids
    if column is None or merge_rule == "separate":
        return rows
    text = columns.table.text(column).str.strip()
    if text.str.fullmatch(ROUNDED_ID).any():
        notes.append(
            f"A spreadsheet has rounded {columns.by_role.pop('id')[0]}, so each row counts as a job of its "
            "own."
        )
        return rows
    ids = pd.factorize(text.mask(text == ""))[0][rows.index]
    is_repeated = (ids >= 0) & (np.bincount(ids + 1)[ids + 1] > 1)  # a blank id is -1
    if not is_repeated.any():
        return rows
    repeated = rows[is_repeated].assign(job=ids[is_repeated]).sort_values("arrival", kind="stable")
    if _are_events(repeated):
        repeated = _with_times_of_events(repeated, column, notes)
    elif merge_rule is None:  # by default, merge only rows that also share an arrival time
        by_arrival = repeated.groupby(["job", "arrival"]).ngroup()
        if reused := by_arrival.nunique() - repeated.job.nunique():
            notes.append(
                f"{reused:,} rows repeat an earlier {column} with another arrival time, and count as jobs "
                "of their own. To merge them, set log.repeated_ids to sum or longest. If they are changes "
                "of status, explain those with log.outcomes."
            )
        repeated["job"] = by_arrival
    merged = _merged(repeated, columns)
    if len(merged) < len(repeated):
        notes.append(
            f"{len(repeated) - len(merged):,} rows repeat another's {column}, and are merged with it."
        )
    return pd.concat([rows[~is_repeated], merged])


def _are_events(repeated: pd.DataFrame) -> bool:
    """Return whether the rows are status changes: most ids advance in both time and status."""
    by_job = repeated.groupby("job")
    first, last = by_job[["arrival", "status"]].first(), by_job[["arrival", "status"]].last()
    moves_on = (
        (first.arrival < last.arrival) & (first.status <= Status.IN_REVIEW) & (first.status < last.status)
    )
    return bool(moves_on.mean() > 0.5)


def _with_times_of_events(repeated: pd.DataFrame, column: str, notes: list[str]) -> pd.DataFrame:
    """Take the start from a job's first in-review row, and the end from its first final status."""
    time, status, job = repeated.arrival, repeated.status, repeated.job
    is_started = status == Status.IN_REVIEW
    if not is_started.any():
        is_started = (status == Status.OPEN) & job.duplicated()  # "open" after the first row
    start = time.where(is_started).groupby(job).transform("min")
    end = time.where(status >= Status.MAY_HAVE_LEFT).groupby(job).transform("min")
    notes.append(
        f"Rows of one {column} are changes of status. A job arrives at its first, and is in review from "
        "when it is taken up until it is first done with."
    )
    times = {"start": repeated.start.fillna(start), "end": repeated.end.fillna(end)}
    return repeated.assign(**times)


def _merged(repeated: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """Aggregate each job's rows, and index the job by its first row's position in the table."""
    by_job = repeated.assign(place=repeated.index).groupby("job")
    merged = by_job.agg(
        {name: _MERGED.get(name, "last") for name in repeated if name != "job"} | {"place": "min"}
    )
    work = repeated.handling.where(repeated.handling > 0).groupby(repeated.job)
    merge_rule = columns.options.repeated_ids
    if merge_rule is None:
        differs = np.isin(np.arange(len(columns.table)), merged.place[work.min() < work.max()])
        problem = (
            "has rows with different handling times. Set log.repeated_ids to sum if each is a part of the "
            "work, to longest if they are running totals, or to separate if they are different jobs."
        )
        columns.table.refuse(differs, columns.by_role["id"][0], problem)
    merged["handling"] = work.sum(min_count=1) if merge_rule == "sum" else work.max()
    return merged.set_index("place")
