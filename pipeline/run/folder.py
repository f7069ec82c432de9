"""Each piece of work has a folder with a result.json, and is redone only when stale.

A job that Slurm requeues must make progress in the run folder.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from pipeline.commands import by_key, with_changes
from pipeline.console import say, warn
from pipeline.installation import command
from pipeline.run.publishing import (
    Turn,
    drafting,
    finish_publishing,
    keep_replaced_plans,
    mark_if_stale,
    publish,
)
from pipeline.run.stored import RESULT, Origin, Result, Stored, fingerprint, load, store, why_redone
from pipeline.settings import Settings
from queueing.errors import InputError
from queueing.files import read_json, write_json
from train.cluster.locks import locked
from train.recipes import CHECKPOINT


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

    @cached_property
    def turn(self) -> Turn:
        return Turn(self.folder)

    @property
    def is_one_network(self) -> bool:
        """Whether this is one of the many jobs that each train a Q-network."""
        return self.settings.stages_to_run == ["dqn"] and self.settings.dqn.setting is not None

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
        try:
            return load(self.folder / name, kind)
        except InputError:
            if self.holds(name):  # asked afterwards, as another job may be replacing it
                raise
            return None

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
        retired: Sequence[str] = (),
        wait: bool = True,
        quiet: bool = False,
    ) -> Stored[Result]:
        """The result in folder `name`. `work(draft)` makes it, and also returns the files that it wrote.

        `settings` and `inputs` are all that the result depends on. Old files that are `retired` go, unless
        the work writes them anew. If another run is at the same work, this one waits, or without `wait` is
        refused. `quiet` work does not say whether it is redone.
        """
        # A model or a network has a folder of its own, so the jobs that make those run side by side.
        needs_turn = "/" not in name and name != "train"
        if needs_turn and not self.is_one_network:
            self.turn.take()
        if stored := self.finished(name, kind, settings, inputs):
            if not quiet:
                say(f"{name}: up to date")
            return stored
        if needs_turn:
            self.turn.take()
        folder = self.folder / name
        waiting = partial(warn, f"Waiting for another run that is working in {folder}.")
        with locked(folder, wait=wait, on_wait=waiting) as require_held:
            finish_publishing(folder)
            if stored := self.finished(name, kind, settings, inputs):
                return stored
            origin = Origin(fingerprint(name, settings, inputs), settings, inputs, list(self.arguments))
            if (before := self.stored(name, kind)) and not quiet:
                say(f"{name}: {why_redone(name, before.origin, origin)}")
            with drafting(folder) as draft:
                store(draft, origin, *work(draft))
                require_held()
                self.turn.require_held()
                notes = keep_replaced_plans(folder, draft, retired)
                self._mark_report(name, load(draft, kind).identity)
                publish(draft, retired)
            for note in notes:
                warn(note)
            # Later stages then see the same values whether or not this command did the work.
            return load(folder, kind)

    def _mark_report(self, name: str, identity: str) -> None:
        redo = self.command("stage=report", like=())
        is_stale = mark_if_stale(self.folder / "report", name, identity, redo)
        if is_stale and "report" not in self.settings.stages_to_run:
            self.note_once(f"The report is now out of date, and is marked so. To renew it, run: {redo}")


def files_under(folder: Path, *names: str) -> list[str]:
    paths = (path for name in names for path in sorted((folder / name).rglob("*")))
    return [path.relative_to(folder).as_posix() for path in paths if path.is_file()]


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
