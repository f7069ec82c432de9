"""A scheduler may be in use, so one that is replaced or withdrawn is kept in replaced/NUMBER/."""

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
            f"{path} now holds another plan. The one that it replaces is kept as {_keep(path)}. To try a "
            "what-if and leave the plan alone, give it another run_dir, or a copy of this one."
        )
    return write_plan(path, plan)


def withdraw_plan(path: Path) -> None:
    if path.exists():
        warn(f"{path} no longer fits these results. It is kept as {_keep(path)}.")
    remove(path)
    remove(priorities_beside(path))


def _holds(path: Path, plan: Plan) -> bool:
    with suppress(ValueError):
        return bool(json.loads(path.read_bytes()) == plain(plan.document()))
    return False


def _keep(path: Path) -> Path:
    """The copy's path. A plan that was kept before is not kept again."""
    for number in count(1):
        copy = path.parent / "replaced" / str(number) / path.name
        if not copy.parent.exists() or (copy.exists() and copy.read_bytes() == path.read_bytes()):
            break
    if not copy.exists():
        with atomic(copy.parent) as scratch:
            scratch.mkdir()
            for file in filter(Path.exists, (path, priorities_beside(path))):
                shutil.copyfile(file, scratch / file.name)
    return copy
