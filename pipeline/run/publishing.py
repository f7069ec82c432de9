"""A piece of work's files take the place of the last ones together, or not at all.

The work writes into a draft. One rename commits that, and its files then move into place, which whoever next
takes the folder's lock finishes after a crash. The old files go before the new come, so none ever mix.

Commands take turns in a run folder, so that each reads and prints its own results.

Keep a scheduler or a trained model in replaced/NUMBER/ before another takes its place.

A report whose results have since been redone says so at its top.
"""

import errno
import html
import json
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path

from pipeline.console import warn
from pipeline.exports import FRESH_SCHEDULER, SCHEDULER, priorities_beside
from pipeline.run.stored import RESULT, load
from queueing.errors import InputError
from queueing.files import atomic, remove, remove_unfinished, unfinished_path, write_text
from train.cluster.locks import locked

COMMITTED = ".publishing"
# Beside the draft. It has an empty file for each name that is to go and has no successor.
_RETIRED = ".retired"


@contextmanager
def drafting(folder: Path) -> Iterator[Path]:
    """Yield an empty folder of the same name to write in. The caller holds the lock of `folder`."""
    remove_unfinished(folder)
    draft = unfinished_path(folder) / folder.name
    draft.mkdir(parents=True)
    try:
        yield draft
    finally:
        remove(draft.parent)


def publish(draft: Path, retired: Iterable[str]) -> None:
    """Put the draft's files in place, and delete the `retired` ones that it has not written anew."""
    folder = draft.parents[1]
    (draft.parent / _RETIRED).mkdir()
    for name in retired:
        if not (draft / name).exists():
            (draft.parent / _RETIRED / name).touch()
    draft.parent.rename(folder / COMMITTED)
    try:
        finish_publishing(folder)
    except BaseException:  # such as Ctrl-C, which must not leave files missing
        finish_publishing(folder)
        raise


def finish_publishing(folder: Path) -> None:
    """Move what was committed into place. The caller holds the folder's lock."""
    committed = folder / COMMITTED
    if committed not in folder.iterdir():  # an NFS client may remember that it does not exist
        return
    # The folder may have been renamed since.
    drafted = [path for path in committed.glob("*/*") if path.parent.name != _RETIRED]
    # A service may load the scheduler at any moment, so that is replaced in one step and is never absent.
    drafted.sort(key=lambda path: (path.name == RESULT, not path.name.endswith(SCHEDULER)))
    replaced_at_once = drafted[:1] if drafted and drafted[0].is_file() else []
    for path in [*reversed(drafted), *committed.glob(f"{_RETIRED}/*")]:
        if path not in replaced_at_once and (folder / path.name).exists():
            (folder / path.name).rename(unfinished_path(folder))
    for path in drafted:
        path.replace(folder / path.name)
    committed.rename(unfinished_path(folder))
    remove_unfinished(folder)


class Turn:
    """One command's hold on the folder's lock."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, ExitStack()
        self._require_held: Callable[[], None] | None = None

    def take(self) -> None:
        """Wait for the lock, and finish what a killed command was publishing."""
        if self._require_held:
            return
        waiting = partial(warn, f"Waiting for another command that is working in {self._folder}.")
        try:
            self._require_held = self._lock.enter_context(locked(self._folder / ".turn", on_wait=waiting))
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EROFS):
                raise
            return  # a folder that is read-only can still show its results
        # The wildcard lists each stage's folder, which makes an NFS client forget what it remembers of it.
        for stage in filter(Path.is_dir, list(self._folder.iterdir())):
            for committed in [*stage.glob(f"{COMMITTED}*"), *stage.glob(f"*/{COMMITTED}")]:
                with locked(committed.parent):
                    finish_publishing(committed.parent)

    def release(self) -> None:
        self._require_held = None
        self._lock.close()

    def require_held(self) -> None:
        if self._require_held:
            self._require_held()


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


PAGE = "index.html"
_BODY = "<body>"
# The style is inline, as the reports of earlier releases are marked too.
_BANNER = '<p id="stale" role="alert" style="background:#ffe3d9;border:2px solid #b33c00;padding:1rem">'


def mark_if_stale(folder: Path, stage: str, identity: str, redo: str) -> bool:
    """Whether the report in `folder` shows other results of this stage. `redo` is the command to renew it."""
    # A report that is absent or damaged must not stop another stage.
    with suppress(InputError, FileNotFoundError):
        if load(folder, object).origin.inputs.get(stage, identity) == identity:
            return False
        cause = f"The stage {stage} has been redone since, so the plan on disk may not be the one below."
        add_banner(folder, f"{cause} Run:", redo)
        return True
    return False


def add_banner(folder: Path, words: str, command: str) -> None:
    page = (folder / PAGE).read_text("utf-8")
    if _BANNER not in page:
        advice = f"{html.escape(words)} <code>{html.escape(command)}</code>"
        banner = f"{_BANNER}<strong>This report is out of date.</strong> {advice}</p>"
        write_text(folder / PAGE, page.replace(_BODY, f"{_BODY}\n{banner}", 1))
