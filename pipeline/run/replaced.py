"""Keep a scheduler or a trained model in replaced/NUMBER/ before another takes its place."""

import json
import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path

from pipeline.console import warn
from pipeline.exports import priorities_beside, write_plan
from pipeline.run.json_form import plain
from queueing.files import atomic, remove
from queueing.scheduler.plan import Plan


def replace_plan(path: Path, plan: Plan) -> list[str]:
    """As `write_plan`, but with any other plan that was there kept."""
    if path.exists() and not _holds(path, plan):
        warn(
            f"{path} now holds another plan. The one that it replaces is kept as {_keep_plan(path)}. To try "
            "a what-if and leave the plan alone, give it another run_dir, or a copy of this one."
        )
    return write_plan(path, plan)


def withdraw_plan(path: Path) -> None:
    if path.exists():
        warn(f"{path} no longer fits these results. It is kept as {_keep_plan(path)}.")
    remove(path)
    remove(priorities_beside(path))


def _holds(path: Path, plan: Plan) -> bool:
    with suppress(ValueError):
        return bool(json.loads(path.read_bytes()) == plain(plan.document()))
    return False


def _keep_plan(path: Path) -> Path:
    return keep(path, priorities_beside(path)) / path.name


def keep(path: Path, *beside: Path) -> Path:
    """Copy a file and any of these neighbours, unless that file was kept before. Return the folder."""
    for number in count(1):
        copy = path.parent / "replaced" / str(number) / path.name
        if not copy.parent.exists() or (copy.exists() and copy.read_bytes() == path.read_bytes()):
            break
    if not copy.exists():
        with atomic(copy.parent) as scratch:
            scratch.mkdir()
            for source in filter(Path.exists, (path, *beside)):
                (shutil.copytree if source.is_dir() else shutil.copyfile)(source, scratch / source.name)
    return copy.parent
