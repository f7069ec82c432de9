"""Each piece of work has a folder with a result.json, and is redone only when stale."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from pipeline.console import say, warn
from pipeline.run.fingerprints import fingerprint
from pipeline.run.stored import RESULT, Origin, Result, Stored, load, store
from pipeline.settings import Settings
from queueing.files import remove_unfinished
from train.cluster.locks import locked


@dataclass(frozen=True, eq=False)
class Run:
    """One command on a run folder. `given` holds the keys that the command line set."""

    settings: Settings
    given: frozenset[str] = frozenset()
    _shared: dict[Any, Any] = field(default_factory=dict)

    @property
    def folder(self) -> Path:
        return Path(self.settings.run_dir).expanduser()

    def once(self, make: Callable[["Run"], Result]) -> Result:
        """`make(run)`, worked out once for all the stages of this command."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return self._shared[make]

    def holds(self, name: str) -> bool:
        return (self.folder / name / RESULT).exists()

    def stored(self, name: str, kind: type[Result]) -> Stored[Result] | None:
        """What folder `name` holds, whatever it was made from."""
        return load(self.folder / name, kind) if self.holds(name) else None

    def finished(
        self, name: str, kind: type[Result], settings: dict[str, Any], inputs: dict[str, Any]
    ) -> Stored[Result] | None:
        """The same, if it was made from these settings and inputs and is whole."""
        stored = self.stored(name, kind)
        if stored and stored.origin.fingerprint == fingerprint(name, settings, inputs) and stored.is_whole():
            return stored
        return None

    def step(
        self,
        name: str,
        kind: type[Result],
        settings: dict[str, Any],
        inputs: dict[str, Any],
        work: Callable[[Path], tuple[Result, list[str]]],
        *,
        wait: bool = True,
    ) -> Stored[Result]:
        """The result in folder `name`. `work(folder)` makes it, and also returns the files that it wrote.

        `settings` and `inputs` are all that the result depends on. If another run is at the same work, this
        one waits its turn, or without `wait` is refused.
        """
        if stored := self.finished(name, kind, settings, inputs):
            say(f"{name}: up to date")
            return stored
        folder = self.folder / name
        waiting = partial(warn, f"Waiting for another run that is working in {folder}.")
        with locked(folder, wait=wait, on_wait=waiting):
            if stored := self.finished(name, kind, settings, inputs):
                return stored
            before = self.stored(name, kind)
            if before and before.origin.has_other_revision(name):
                say(f"{name}: made by another release, so it is redone")
            remove_unfinished(folder)
            result, files = work(folder)
            store(folder, Origin(fingerprint(name, settings, inputs), settings, inputs), result, files)
            # Later stages then see the same values whether or not this command did the work.
            return load(folder, kind)


def files_under(folder: Path, *names: str) -> list[str]:
    paths = (path for name in names for path in sorted((folder / name).rglob("*")))
    return [path.relative_to(folder).as_posix() for path in paths if path.is_file()]
