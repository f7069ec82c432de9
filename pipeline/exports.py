"""Write the files that users take from a run: CSV tables, schedulers and queue files."""

import csv
import io
import re
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import yaml

from pipeline.console import is_missing
from queueing.files import escape_formula, write_json, write_text
from queueing.scheduler.plan import Plan
from queueing.scheduler.ranges import curve_table, priority_table, why_no_curve_table, why_no_priority_table
from queueing.system import System
from queueing.system.description import describe

SCHEDULER, QUEUE, ROSTER = "scheduler.json", "queue.yaml", "roster.csv"
# The plan that a replay fits during a drift check. Its own name keeps it from overwriting the checked plan.
FRESH_SCHEDULER = "fresh_scheduler.json"
PRIORITIES, CURVES = "priorities.csv", "priority_curves.csv"
SQL_TABLES = [PRIORITIES, CURVES]

_MAX_NAME_LENGTH = 80  # leaves room for suffixes within the usual limit of 255 bytes


def safe_file_name(name: str) -> str:
    """Return `name` if it is safe on any file system, and else a safe form with a checksum of `name`."""
    safe = re.sub(r"[^a-z0-9_.@-]+|^[.-]", "_", name)[:_MAX_NAME_LENGTH]
    return name if safe == name else f"{safe}-{zlib.crc32(name.encode()):08x}"


def write_csv(path: Path, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table. Missing values are blank, and text that a spreadsheet would run is escaped."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [None if is_missing(cell) else escape_formula(cell) for cell in row] for row in [headers, *rows]
    )
    write_text(path, text.getvalue())


def write_plan(path: Path, plan: Plan, run_id: str) -> list[str]:
    """Write a scheduler file, and the plan's priorities as CSV if a table can hold them. Return the names."""
    write_json(path, plan.to_document() | {"run": run_id})
    if not (name := sql_table_name(plan)):
        return [path.name]
    table_path = beside(path, name)
    headers, rows = (priority_table if name == PRIORITIES else curve_table)(plan)
    write_csv(table_path, [*headers, "model", "run"], [[*row, plan.model, run_id] for row in rows])
    return [path.name, table_path.name]


def sql_table_name(plan: Plan) -> str | None:
    """Return which of `SQL_TABLES` holds the plan, if either can."""
    return None if why_no_curve_table(plan) else CURVES if why_no_priority_table(plan) else PRIORITIES


def beside(scheduler: Path, table: str) -> Path:
    """Return the path of a scheduler file's table, which is one of `SQL_TABLES`."""
    return scheduler.with_name(scheduler.name.replace(SCHEDULER, table))


def write_queue_file(path: Path, system: System, run_id: str, plan: Plan | None, remark: str = "") -> None:
    """Write `system` as a queue file, under comments with its run, its plan's model and any remark."""
    queue = _without_nulls(describe(system))
    text = yaml.safe_dump(queue, sort_keys=False, default_flow_style=None, allow_unicode=True)
    # repr escapes any line break in the name, which would end the comment.
    model = f", whose plan is for the model {plan.model!r}" if plan else ""
    comments = [f"From the run {run_id}{model}.", *[remark] * bool(remark)]
    write_text(path, "".join(f"# {comment}\n" for comment in comments) + text)


def _without_nulls(value: Any) -> Any:
    """Drop the keys whose value is None. A queue file is read as text, so null would be taken as a name."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list | tuple) else value
