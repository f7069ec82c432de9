"""Commands take turns in a run folder, so that each reads and prints its own results."""

import errno
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from pipeline.console import warn
from pipeline.run.publishing import COMMITTED, finish_publishing
from train.cluster.locks import locked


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
