"""Files for users to open, in which their own names stay text."""

import csv
import io
import re
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import yaml

from pipeline.console import is_missing
from queueing.files import inert, write_json, write_text
from queueing.scheduler.plan import Plan
from queueing.scheduler.ranges import priority_table, why_no_lines
from queueing.system import System
from queueing.system.description import describe

SCHEDULER, QUEUE = "scheduler.json", "queue.yaml"
# A plan that is being checked may be a replay's own, so the fresh one has another name.
FRESH_SCHEDULER = "fresh_scheduler.json"
PRIORITIES = "priorities.csv"


def file_name(name: str) -> str:
    """The name itself if it is safe on any file system, and else a safe one that no other name shares."""
    safe = re.sub(r"[^a-z0-9_.@-]+|^[.-]", "_", name)[:80]
    return name if safe == name else f"{safe}-{zlib.crc32(name.encode()):08x}"


def write_csv(path: Path, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [None if is_missing(cell) else inert(cell) for cell in row] for row in [headers, *rows]
    )
    write_text(path, text.getvalue())


def write_plan(path: Path, plan: Plan, run_id: str) -> list[str]:
    """Write the scheduler, and its table of priorities if it has one. Return the files' names."""
    write_json(path, plan.document() | {"run": run_id})
    if why_no_lines(plan):
        return [path.name]
    table, (headers, rows) = priorities_beside(path), priority_table(plan)
    write_csv(table, [*headers, "model", "run"], [[*row, plan.model, run_id] for row in rows])
    return [path.name, table.name]


def priorities_beside(scheduler: Path) -> Path:
    return scheduler.with_name(scheduler.name.replace(SCHEDULER, PRIORITIES))


def write_queue_file(path: Path, system: System, run_id: str, plan: Plan | None) -> None:
    queue = _without_blanks(describe(system))
    text = yaml.safe_dump(queue, sort_keys=False, default_flow_style=None, allow_unicode=True)
    # The name's repr has no line break to end the comment.
    model = f", whose plan is for the model {plan.model!r}" if plan else ""
    write_text(path, f"# From the run {run_id}{model}.\n{text}")


def _without_blanks(value: Any) -> Any:
    """A queue file is read as text, in which null would be a name."""
    if isinstance(value, dict):
        return {key: _without_blanks(item) for key, item in value.items() if item is not None}
    return [_without_blanks(item) for item in value] if isinstance(value, list | tuple) else value
