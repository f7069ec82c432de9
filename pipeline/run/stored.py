"""One result.json: what a piece of work was made from, what it wrote, and its result.

How a corrected result reaches old run folders.

A fingerprint covers settings and inputs, and not the code. So a change that alters what a stage stores
must raise that stage's revision here. The stage is then redone, and so is all that was made from it.

Only cheap work has a revision, because an upgrade must never train again. That leaves out train/MODEL,
score/MODEL, sweep and dqn/setting_NNN. Here, train, score and dqn are the summaries of such work. It is
redone only when its own inputs change, as a Q-network's would if its confusion matrix were corrected.

Short digests that stand for settings, inputs and results.

Why stored work is redone, in words.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from typing import Any, Generic, TypeVar

from pipeline.commands import by_key
from pipeline.run.json_form import plain, typed
from queueing.errors import InputError
from queueing.files import damaged, read_json, stamp, write_json
from queueing.system.presets import PRESETS

FIRST_REVISION = 1
REVISIONS = {
    "train": 1,
    "score": 1,
    "confusion": 3,
    "select": 8,
    "dqn": 1,
    "simulate": 6,
    "staff": 3,
    "replay": 3,
    "triage": 3,
    "report": 9,
}
# These run another stage's code, and do not read its files.
_USES_CODE_OF = {
    "select": ("confusion",),
    "staff": ("confusion", "select"),
    "replay": ("confusion", "select"),
}


def revision(name: str) -> int:
    """Of the work in folder `name`."""
    own = REVISIONS.get(name, FIRST_REVISION)
    return own + sum(REVISIONS[other] - FIRST_REVISION for other in _USES_CODE_OF.get(name, ()))


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True).encode()).hexdigest()[:20]


def fingerprint(name: str, settings: dict[str, Any], inputs: dict[str, Any]) -> str:
    """For the work in folder `name`. Released fingerprints have no revision, and stand for the first."""
    number = revision(name)
    return digest([settings, inputs] if number == FIRST_REVISION else [settings, inputs, number])


def file_digest(path: str | Path) -> str:
    try:
        with Path(path).expanduser().open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:20]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from error


def run_id(name: str, settings: dict[str, Any], inputs: dict[str, Any]) -> str:
    """Name the work in the files that it exports: its stage, and the start of its result's fingerprint."""
    return f"{name}-{fingerprint(name, settings, inputs)[:12]}"


FORMAT_VERSION = 1
RESULT = "result.json"
_LIBRARIES = ("pcmu", "numpy", "scipy", "pandas", "numba", "torch", "transformers", "accelerate")

Result = TypeVar("Result")


@dataclass(frozen=True)
class Origin:
    """`settings` and `inputs` are all that a result depends on, and `fingerprint` stands for them.

    `command` has the settings as they were typed. Results of earlier releases lack it.
    """

    fingerprint: str
    settings: dict[str, Any]
    inputs: dict[str, Any]
    command: list[str] | None = None

    def has_other_revision(self, name: str) -> bool:
        """Whether this release would give the work in folder `name` another result from the same origin."""
        return self.fingerprint != fingerprint(name, self.settings, self.inputs)


@dataclass(frozen=True)
class Stored(Generic[Result]):
    """`files` has the stamp of each file that the work wrote in `folder`."""

    folder: Path
    origin: Origin
    files: dict[str, str | None]
    _kind: type[Result]
    _document: dict[str, Any]

    @cached_property
    def result(self) -> Result:
        """Read only when it is wanted, so that work which is due to be redone may have any shape."""
        with refusing_damage(self.folder / RESULT):
            return typed(self._kind, self._document)

    @property
    def identity(self) -> str:
        """Stands for the result and its files among the inputs of later work."""
        return digest([self.origin.fingerprint, self.files])

    def has_file(self, file: str) -> bool:
        """As the work wrote it."""
        return file in self.files and stamp(self.folder / file) == self.files[file]

    def is_whole(self) -> bool:
        return all(map(self.has_file, self.files))


def load(folder: Path, kind: type[Result]) -> Stored[Result]:
    document = read_json(folder / RESULT, FORMAT_VERSION)
    with refusing_damage(folder / RESULT):
        return Stored(folder, typed(Origin, document), document["files"], kind, document)


def store(folder: Path, origin: Origin, result: object, files: list[str]) -> None:
    header = {"format_version": FORMAT_VERSION, **plain(origin), "versions": _versions()}
    stamps = {file: stamp(folder / file) for file in files}
    write_json(folder / RESULT, header | plain(result) | {"files": stamps})


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error


@cache
def _versions() -> dict[str, str]:
    versions = {}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions


_MOST_REASONS = 4
_QUEUE_KEYS = ("queue", "queue.load", "queue.horizon", "queue_file", "positive")
_SCORE_KEYS = ("scores", "logits", "percent", "positive")
# For each input: its name in words, and the settings that may have changed it.
_INPUTS: dict[str, tuple[str, tuple[str, ...]]] = {
    **dict.fromkeys(("queue", "one_of", "classes", "queue_file"), ("the queue", _QUEUE_KEYS)),
    **dict.fromkeys(("source", "columns", *_SCORE_KEYS), ("the scores", _SCORE_KEYS)),
    **dict.fromkeys(PRESETS, ("the other queues", ("other_queues", *_QUEUE_KEYS))),
    **{stage: (stage, ()) for stage in (*REVISIONS, "sweep")},
    "log": ("the log", ()),
    "policies": ("your own policies", ()),
    "plan": ("the deployed plan", ()),
}


def why_redone(name: str, before: Origin, now: Origin) -> str:
    """For the work in folder `name`, in words that follow its name."""
    if before.fingerprint == now.fingerprint:
        return "redone, as some of its files are missing or changed"
    reasons = list(dict.fromkeys([*_in_settings(before.settings, now.settings), *_in_inputs(before, now)]))
    if len(reasons) > _MOST_REASONS:
        reasons[_MOST_REASONS:] = ["and more"]
    if before.has_other_revision(name):
        return "made by another release, so it is redone" + (f". Also, {'; '.join(reasons)}" * bool(reasons))
    return f"redone, as {'; '.join(reasons)}"


def _differing(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    return [key for key in now | before if plain(before.get(key)) != plain(now.get(key))]


def _in_settings(before: dict[str, Any], now: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key in _differing(before, now):
        old, new = plain(before.get(key)), plain(now.get(key))
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _in_settings(old, new, f"{prefix}{key}.")
        else:
            # A setting that was added later is recorded only where it differs from its default.
            old, new = (
                _as_typed(plain(side[key])) if key in side else "its default" for side in (before, now)
            )
            yield f"{prefix}{key} changed from {old} to {new}"


def _as_typed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_as_typed, value))}]"
    return value if isinstance(value, str) else json.dumps(value)


def _in_inputs(before: Origin, now: Origin) -> Iterator[str]:
    for key in _differing(before.inputs, now.inputs):
        words, settings = _INPUTS.get(key, ("its inputs", ()))
        if typed := list(_in_commands(before, now, settings)):
            yield from typed
        elif key == "queue" and isinstance(now.inputs.get(key), dict) and key in before.inputs:
            yield f"the queue changed in {', '.join(_in_queues(before.inputs[key], plain(now.inputs[key])))}"
        else:
            yield f"{words} changed"


def _in_commands(before: Origin, now: Origin, keys: tuple[str, ...]) -> Iterator[str]:
    if before.command is None or now.command is None:
        return
    old, new = by_key(before.command), by_key(now.command)
    for key in keys:
        if old.get(key) != new.get(key):
            yield f"{new[key]} is new" if key in new else f"{old[key]} is no longer given"


def _in_queues(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """The keys of a queue file that differ."""
    keys = _differing(before, now)
    if "classes" in keys and len(before["classes"]) == len(now["classes"]):
        keys.remove("classes")
        for old, new in zip(before["classes"], now["classes"], strict=True):
            keys += _differing(old, new)
    return list(dict.fromkeys(keys))
