"""Replace a step's files safely, even if a command crashes or two commands overlap.

A step writes into a draft folder, and one atomic rename commits the draft. Its files then move into place;
after a crash, the next holder of the step's lock completes the move. The old files are removed before the new
ones arrive, so a folder never holds a mixture of two results.

Around that, `RunLock` serialises whole commands, a plan or a model is backed up in replaced/NUMBER/ before it
is overwritten, and a report gets a banner when the results that it shows are redone.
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
from pipeline.exports import FRESH_SCHEDULER, SCHEDULER, SQL_TABLES, beside
from pipeline.run.stored import RESULT, load
from queueing.errors import InputError
from queueing.files import atomic, remove, remove_unfinished, unfinished_path, write_text
from train.cluster.locks import locked

PAGE = "index.html"
# A draft's parent is renamed to this when it is committed.
_COMMITTED = ".publishing"
# A folder beside the draft, with a tombstone (an empty file) for each old file to delete.
_TOMBSTONES = ".retired"
# The style is inline, so that it also works in the reports of earlier releases.
_BANNER_TAG = '<p id="stale" role="alert" style="background:#ffe3d9;border:2px solid #b33c00;padding:1rem">'


@contextmanager
def drafting(folder: Path) -> Iterator[Path]:
    """Yield an empty draft folder, with the same name as `folder`. The caller holds the step's lock."""
    remove_unfinished(folder)
    draft = unfinished_path(folder) / folder.name
    draft.mkdir(parents=True)
    try:
        yield draft
    finally:
        remove(draft.parent)


def publish(draft: Path, retired: Iterable[str]) -> None:
    """Commit the draft and move its files into place. Delete the `retired` files that it does not replace."""
    folder, tombstones = draft.parents[1], draft.parent / _TOMBSTONES  # draft is FOLDER/SCRATCH/NAME
    tombstones.mkdir()
    for name in retired:
        if not (draft / name).exists():
            (tombstones / name).touch()
    draft.parent.rename(folder / _COMMITTED)
    try:
        finish_publishing(folder)
    except BaseException:  # such as Ctrl-C, which must not leave files missing
        finish_publishing(folder)
        raise


def finish_publishing(folder: Path) -> None:
    """Move the files of a committed draft into place, if there is one. The caller holds the step's lock."""
    committed = folder / _COMMITTED
    if committed not in folder.iterdir():  # not exists(), which an NFS client may answer from its cache
        return
    # The draft is found by wildcard, as `folder` may have been renamed since the commit.
    new_files = [path for path in committed.glob("*/*") if path.parent.name != _TOMBSTONES]
    # The scheduler arrives first and result.json last. The old files leave in the reverse order.
    new_files.sort(key=lambda path: (path.name == RESULT, not path.name.endswith(SCHEDULER)))
    # A service may load the scheduler at any moment, so the first file is overwritten and is never absent.
    overwritten = new_files[0] if new_files and new_files[0].is_file() else None
    for path in [*reversed(new_files), *committed.glob(f"{_TOMBSTONES}/*")]:
        old_file = folder / path.name
        if path != overwritten and old_file.exists():
            old_file.rename(unfinished_path(folder))  # a hidden scratch path, which is deleted below
    for path in new_files:
        path.replace(folder / path.name)
    committed.rename(unfinished_path(folder))
    remove_unfinished(folder)


class RunLock:
    """A lock on a whole run folder, so that a command reads and prints only its own results."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._exit_stack = ExitStack()
        self._require_held: Callable[[], None] | None = None

    def acquire(self) -> None:
        """Wait for the lock unless it is already held, and publish what a killed command had committed."""
        if self._require_held:
            return
        announce_wait = partial(warn, f"Waiting for another command that is working in {self._folder}.")
        try:
            lock = locked(self._folder / ".turn", on_wait=announce_wait)
            self._require_held = self._exit_stack.enter_context(lock)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EROFS):
                raise
            return  # a read-only folder can still show its results
        for stage_folder in filter(Path.is_dir, list(self._folder.iterdir())):
            # The trailing wildcard forces a listing, which refreshes an NFS client's cache of the folder.
            for committed in [*stage_folder.glob(f"{_COMMITTED}*"), *stage_folder.glob(f"*/{_COMMITTED}")]:
                with locked(committed.parent):
                    finish_publishing(committed.parent)

    def release(self) -> None:
        """Release the lock, if it is held."""
        self._require_held = None
        self._exit_stack.close()

    def require_held(self) -> None:
        """Raise `InputError` if the lock was acquired and then lost to lease expiry."""
        if self._require_held:
            self._require_held()


def back_up(path: Path, *companions: Path) -> Path:
    """Copy a file and its companions to replaced/NUMBER/ beside it, and return that folder.

    If a backup of the same file exists, return its folder instead.
    """
    for number in count(1):
        backup = path.parent / "replaced" / str(number)
        copy = backup / path.name
        if not backup.exists():
            break
        if copy.exists() and copy.read_bytes() == path.read_bytes():
            return backup
    with atomic(backup) as scratch:
        scratch.mkdir()
        for source in (path, *companions):
            if source.is_dir():
                shutil.copytree(source, scratch / source.name)
            elif source.exists():
                shutil.copyfile(source, scratch / source.name)
    return backup


def back_up_replaced_plans(folder: Path, draft: Path, retired: Sequence[str]) -> list[str]:
    """Back up each scheduler file that the draft changes or retires, and return a warning about each."""
    notes = []
    for name in (SCHEDULER, FRESH_SCHEDULER):
        old, new = folder / name, draft / name
        tables = [beside(old, table) for table in SQL_TABLES]
        if not old.exists():
            continue
        if new.exists() and not _is_same_plan(old, new):
            copy = back_up(old, *tables) / name
            notes.append(
                f"{old} now holds another plan. The one that it replaces is kept as {copy}. To try a what-if "
                "and leave the plan alone, give it another run_dir, or a copy of this one."
            )
        elif not new.exists() and name in retired:
            copy = back_up(old, *tables) / name
            notes.append(f"{old} no longer fits these results. It is kept as {copy}.")
    return notes


def _is_same_plan(old: Path, new: Path) -> bool:
    """Compare two scheduler files, apart from the id of the run that wrote them."""
    try:
        old_plan, new_plan = (json.loads(path.read_bytes()) | {"run": None} for path in (old, new))
    except (TypeError, ValueError):  # edited by hand
        return False
    return old_plan == new_plan


def mark_report_if_stale(report_folder: Path, stage: str, identity: str, redo_command: str) -> bool:
    """Add a banner if the report shows a result of `stage` other than `identity`. Return whether it does."""
    # A report that is absent or damaged must not stop another stage.
    with suppress(InputError, FileNotFoundError):
        if load(report_folder, object).origin.inputs.get(stage, identity) == identity:
            return False
        cause = f"The stage {stage} has been redone since, so the plan on disk may not be the one below."
        add_stale_banner(report_folder, f"{cause} Run:", redo_command)
        return True
    return False


def add_stale_banner(report_folder: Path, explanation: str, redo_command: str) -> None:
    """Put an out-of-date banner at the top of the report's page, unless it has one."""
    page = (report_folder / PAGE).read_text("utf-8")
    if _BANNER_TAG not in page:
        advice = f"{html.escape(explanation)} <code>{html.escape(redo_command)}</code>"
        banner = f"{_BANNER_TAG}<strong>This report is out of date.</strong> {advice}</p>"
        write_text(report_folder / PAGE, page.replace("<body>", f"<body>\n{banner}", 1))
