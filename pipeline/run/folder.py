"""`Run`, which every stage receives: one command's settings and its cached results in the run folder.

A run is made of steps: a stage, or one model or Q-network within a stage. Each step has a subfolder with a
result.json. `Run.step` redoes a step only when its settings, its inputs or its files have changed.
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
    RunLock,
    back_up_replaced_plans,
    drafting,
    finish_publishing,
    mark_report_if_stale,
    publish,
)
from pipeline.run.stored import RESULT, Origin, Result, Stored, explain_rerun, fingerprint, load, store
from pipeline.settings import Settings
from queueing.errors import InputError
from queueing.files import read_json, write_json
from train.cluster.locks import locked
from train.recipes import CHECKPOINT

# A convention: enough to survive a pre-emption or two, yet soon stops work that never fits the time limit.
_MAX_REQUEUES_WITHOUT_PROGRESS = 3
_REQUEUE_RECORD_VERSION = 1
# A change to any of these files counts as progress.
_PROGRESS_FILES = ("*/result.json", "*/*/result.json", f"train/*/{CHECKPOINT}", "cache/tokens-*")


@dataclass(frozen=True, eq=False)
class Run:
    """One command on a run folder. `arguments` are its Hydra overrides, as they were typed."""

    settings: Settings
    arguments: tuple[str, ...] = ()
    _memo: dict[Any, Any] = field(default_factory=dict)
    _printed: set[str] = field(default_factory=set)

    @property
    def folder(self) -> Path:
        """The run folder."""
        return Path(self.settings.run_dir).expanduser()

    @cached_property
    def lock(self) -> RunLock:
        """The lock on the whole run folder, which `step` acquires and the end of the command releases."""
        return RunLock(self.folder)

    @property
    def is_single_dqn_trial(self) -> bool:
        """Whether the command trains a single Q-network, as each job of a grid search does."""
        return self.settings.stages_to_run == ["dqn"] and self.settings.dqn.setting is not None

    @property
    def overridden_keys(self) -> frozenset[str]:
        """The keys that the command line set."""
        return frozenset(by_key(self.arguments))

    @property
    def has_overrides(self) -> bool:
        """Whether the command line set any key besides `stage` and `run_dir`."""
        return bool(self.overridden_keys - {"stage", "run_dir"})

    def command(self, *changes: str, like: Sequence[str] | None = None, without: Sequence[str] = ()) -> str:
        """Return a command line to suggest: this one with `changes`, and less the keys in `without`.

        With `like`, start from those arguments instead, on this run folder.
        """
        arguments = self.arguments if like is None else [*like, f"run_dir={self.settings.run_dir}"]
        return command(*with_changes(arguments, changes, without))

    def is_new_message(self, text: str) -> bool:
        """Record `text` and return whether it is new, so that stages do not repeat each other's messages."""
        is_new = text not in self._printed
        self._printed.add(text)
        return is_new

    def warn_once(self, note: str) -> None:
        """Print a warning, unless this command has already printed it."""
        if self.is_new_message(note):
            warn(note)

    def once(self, compute: Callable[["Run"], Result]) -> Result:
        """Return `compute(self)`, memoised for all the stages of this command."""
        if compute not in self._memo:
            self._memo[compute] = compute(self)
        return self._memo[compute]

    def has_result(self, name: str) -> bool:
        """Return whether step `name` has a result.json."""
        return (self.folder / name / RESULT).exists()

    def stored(self, name: str, kind: type[Result]) -> Stored[Result] | None:
        """Return the stored result of step `name`, up to date or not, or None if there is none."""
        try:
            return load(self.folder / name, kind)
        except InputError:
            if self.has_result(name):  # checked after the failure, as another job may be replacing the file
                raise
            return None

    def up_to_date(
        self, name: str, kind: type[Result], settings: dict[str, Any], inputs: dict[str, Any]
    ) -> Stored[Result] | None:
        """Return the stored result of step `name` if it has these settings and inputs, and intact files."""
        stored = self.stored(name, kind)
        if stored and stored.origin.fingerprint == fingerprint(name, settings, inputs) and stored.is_intact():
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
        """Return the result of a step, and compute it first unless the stored one is up to date.

        Args:
            name: The step's subfolder, such as "select" or "train/erm".
            kind: The dataclass of its result.
            settings: Every setting that the result depends on.
            inputs: A digest or a description of everything else that it depends on.
            work: Takes an empty draft folder, and returns the result and the files that it wrote there.
            retired: Files of an earlier result to delete, unless `work` writes them again.
            wait: Whether to wait for another process that is running this step, or else to raise.
            quiet: Do not print whether the step is redone.
        """
        # Training and the steps of single models skip the run lock, so that their jobs can run in parallel.
        needs_run_lock = "/" not in name and name != "train"
        if needs_run_lock and not self.is_single_dqn_trial:  # a Q-network's job locks only to redo a step
            self.lock.acquire()
        if stored := self.up_to_date(name, kind, settings, inputs):
            if not quiet:
                say(f"{name}: up to date")
            return stored
        if needs_run_lock:
            self.lock.acquire()
        folder = self.folder / name
        announce_wait = partial(warn, f"Waiting for another run that is working in {folder}.")
        with locked(folder, wait=wait, on_wait=announce_wait) as require_held:
            finish_publishing(folder)
            if stored := self.up_to_date(name, kind, settings, inputs):  # done by the lock's last holder
                return stored
            origin = Origin(fingerprint(name, settings, inputs), settings, inputs, list(self.arguments))
            previous = self.stored(name, kind)
            if previous and not quiet:
                say(f"{name}: {explain_rerun(name, previous.origin, origin)}")
            with drafting(folder) as draft:
                result, files = work(draft)
                store(draft, origin, result, files)
                require_held()
                self.lock.require_held()
                notes = back_up_replaced_plans(folder, draft, retired)
                self._invalidate_report(name, load(draft, kind).identity)
                publish(draft, retired)
            for note in notes:
                warn(note)
            # Read it back, so that later stages see the same values whether or not the step was cached.
            return load(folder, kind)

    def _invalidate_report(self, name: str, identity: str) -> None:
        redo_command = self.command("stage=report", like=())
        is_stale = mark_report_if_stale(self.folder / "report", name, identity, redo_command)
        if is_stale and "report" not in self.settings.stages_to_run:
            self.warn_once(
                f"The report is now out of date, and is marked so. To renew it, run: {redo_command}"
            )


def files_under(folder: Path, *subfolders: str) -> list[str]:
    """List the files at any depth in these subfolders, as paths relative to `folder`."""
    paths = (path for subfolder in subfolders for path in sorted((folder / subfolder).rglob("*")))
    return [path.relative_to(folder).as_posix() for path in paths if path.is_file()]


@contextmanager
def capped_requeues(run_folder: Path, command_id: str) -> Iterator[None]:
    """Stop a Slurm job that has been requeued several times in a row with nothing new saved.

    `command_id` distinguishes the commands that one job runs.
    """
    job_id = os.environ.get("SLURM_JOB_ID")
    restarts = int(os.environ.get("SLURM_RESTART_COUNT") or 0)
    if not (job_id and restarts):
        yield
        return
    path = run_folder / ".requeues" / f"{int(job_id)}-{command_id}.json"
    last_saved = _last_progress_ns(run_folder)
    record = read_json(path, _REQUEUE_RECORD_VERSION) if path.exists() else None
    if not record or record["last_saved"] != last_saved:
        record = {"format_version": _REQUEUE_RECORD_VERSION, "last_saved": last_saved, "count": restarts}
        write_json(path, record)
    without_progress = restarts - record["count"]
    if without_progress >= _MAX_REQUEUES_WITHOUT_PROGRESS:
        raise InputError(
            f"Job {job_id} was requeued {without_progress} times in a row without saving any work, so it "
            "stops here. To resume, submit it with a longer time limit, and without train.restart=true."
        )
    yield
    path.unlink(missing_ok=True)


def _last_progress_ns(run_folder: Path) -> int:
    modification_times = [0]
    for pattern in _PROGRESS_FILES:
        for path in run_folder.glob(pattern):
            with suppress(FileNotFoundError):  # another job may delete its checkpoint at any time
                modification_times.append(path.stat().st_mtime_ns)
    return max(modification_times)
