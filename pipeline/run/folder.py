"""Each piece of work has a folder with a result.json, and is redone only when stale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from pipeline.commands import by_key, with_changes
from pipeline.console import say, warn
from pipeline.installation import command
from pipeline.run.changes import why_redone
from pipeline.run.fingerprints import fingerprint
from pipeline.run.stale_report import mark_if_stale
from pipeline.run.stored import RESULT, Origin, Result, Stored, load, store
from pipeline.settings import Settings
from queueing.files import remove_unfinished
from train.cluster.locks import locked


@dataclass(frozen=True, eq=False)
class Run:
    """One command on a run folder. `arguments` are its settings as they were typed."""

    settings: Settings
    arguments: tuple[str, ...] = ()
    _shared: dict[Any, Any] = field(default_factory=dict)
    _said: set[str] = field(default_factory=set)

    @property
    def folder(self) -> Path:
        return Path(self.settings.run_dir).expanduser()

    @property
    def given(self) -> frozenset[str]:
        """The keys that the command line set."""
        return frozenset(by_key(self.arguments))

    @property
    def has_settings(self) -> bool:
        """Whether the command says more than what to do and where."""
        return bool(self.given - {"stage", "run_dir"})

    def command(self, *changes: str, like: Sequence[str] | None = None, without: Sequence[str] = ()) -> str:
        """A line to paste: this command, or another's settings on this folder, with these changes."""
        arguments = self.arguments if like is None else [*like, f"run_dir={self.settings.run_dir}"]
        return command(*with_changes(arguments, changes, without))

    def is_unsaid(self, text: str) -> bool:
        """True only the first time, as several stages of one command may come to the same words."""
        is_new = text not in self._said
        self._said.add(text)
        return is_new

    def note_once(self, note: str) -> None:
        if self.is_unsaid(note):
            warn(note)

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
        quiet: bool = False,
    ) -> Stored[Result]:
        """The result in folder `name`. `work(folder)` makes it, and also returns the files that it wrote.

        `settings` and `inputs` are all that the result depends on. If another run is at the same work, this
        one waits its turn, or without `wait` is refused. `quiet` work does not say whether it is redone.
        """
        if stored := self.finished(name, kind, settings, inputs):
            if not quiet:
                say(f"{name}: up to date")
            return stored
        folder = self.folder / name
        waiting = partial(warn, f"Waiting for another run that is working in {folder}.")
        with locked(folder, wait=wait, on_wait=waiting):
            if stored := self.finished(name, kind, settings, inputs):
                return stored
            origin = Origin(fingerprint(name, settings, inputs), settings, inputs, list(self.arguments))
            if (before := self.stored(name, kind)) and not quiet:
                say(f"{name}: {why_redone(name, before.origin, origin)}")
            remove_unfinished(folder)
            result, files = work(folder)
            store(folder, origin, result, files)
            # Later stages then see the same values whether or not this command did the work.
            stored = load(folder, kind)
        self._mark_report(name, stored.identity)
        return stored

    def _mark_report(self, name: str, identity: str) -> None:
        redo = self.command("stage=report", like=())
        is_stale = mark_if_stale(self.folder / "report", name, identity, redo)
        if is_stale and "report" not in self.settings.stages_to_run:
            self.note_once(f"The report is now out of date, and is marked so. To renew it, run: {redo}")


def files_under(folder: Path, *names: str) -> list[str]:
    paths = (path for name in names for path in sorted((folder / name).rglob("*")))
    return [path.relative_to(folder).as_posix() for path in paths if path.is_file()]
