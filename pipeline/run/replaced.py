"""Keep a scheduler or a trained model in replaced/NUMBER/ before another takes its place."""

import json
import shutil
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from pipeline.exports import FRESH_SCHEDULER, SCHEDULER, priorities_beside
from queueing.files import atomic


def keep_replaced_plans(folder: Path, draft: Path, retired: Sequence[str]) -> list[str]:
    """Keep each scheduler that the draft replaces by another plan, or retires. Return a note on each."""
    notes = []
    for name in (SCHEDULER, FRESH_SCHEDULER):
        old, new = folder / name, draft / name
        if not old.exists() or (_is_same_plan(old, new) if new.exists() else name not in retired):
            continue
        kept = keep(old, priorities_beside(old)) / name
        notes.append(
            f"{old} now holds another plan. The one that it replaces is kept as {kept}. To try a what-if and "
            "leave the plan alone, give it another run_dir, or a copy of this one."
            if new.exists()
            else f"{old} no longer fits these results. It is kept as {kept}."
        )
    return notes


def _is_same_plan(old: Path, new: Path) -> bool:
    try:
        first, second = (json.loads(path.read_bytes()) | {"run": None} for path in (old, new))
    except (TypeError, ValueError):
        return False
    return first == second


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
