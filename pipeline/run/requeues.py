"""A job that Slurm requeues must make progress in the run folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from queueing.errors import InputError
from queueing.files import read_json, write_json
from train.fine_tuning.recipe import CHECKPOINT

_MOST_WITHOUT_PROGRESS = 3
_FORMAT_VERSION = 1
_SAVED_WORK = ("*/result.json", "*/*/result.json", f"train/*/{CHECKPOINT}", "cache/tokens-*")


@contextmanager
def capped_requeues(run_folder: Path, command: str) -> Iterator[None]:
    """End a Slurm job that has been requeued several times in a row with nothing new saved.

    `command` is a name that tells the commands of one job apart.
    """
    job, count = os.environ.get("SLURM_JOB_ID"), int(os.environ.get("SLURM_RESTART_COUNT") or 0)
    if not (job and count):
        yield
        return
    path = run_folder / ".requeues" / f"{int(job)}-{command}.json"
    last_saved = _last_saved(run_folder)
    before = read_json(path, _FORMAT_VERSION) if path.exists() else None
    if not before or before["last_saved"] != last_saved:
        write_json(path, {"format_version": _FORMAT_VERSION, "last_saved": last_saved, "count": count})
    elif (wasted := count - before["count"]) >= _MOST_WITHOUT_PROGRESS:
        raise InputError(
            f"Job {job} was requeued {wasted} times in a row without saving any work, so it stops here. "
            "To resume, submit it with a longer time limit, and without train.restart=true."
        )
    yield
    path.unlink(missing_ok=True)


def _last_saved(run_folder: Path) -> int:
    times = [0]
    for pattern in _SAVED_WORK:
        for path in run_folder.glob(pattern):
            with suppress(FileNotFoundError):  # another job's checkpoint may go at any time
                times.append(path.stat().st_mtime_ns)
    return max(times)
