"""A step's result.json: its result, the files that it wrote, and the fingerprint that is its cache key.

A fingerprint covers settings and inputs, but not code. A change to the code that alters what a stage stores
must therefore raise the stage's number in `REVISIONS`. Old run folders then redo that stage and all that
depends on it.

An upgrade must never retrain, so train/MODEL, score/MODEL, sweep and dqn/setting_NNN have no revision. The
revisions of train, score and dqn apply only to those stages' summaries.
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

from evaluate.inputs.options import PARSING_KEYS, SCALE_KEYS
from pipeline.commands import by_key
from pipeline.run.json_form import from_jsonable, to_jsonable
from queueing.errors import InputError
from queueing.files import damaged_file_error, quick_checksum, read_json, write_json
from queueing.system.presets import PRESETS

RESULT = "result.json"
FORMAT_VERSION = 1

_FIRST_REVISION, _MAX_REVISION = 1, 200  # the last only bounds a search
REVISIONS = {
    "train": 1,
    "score": 1,
    "confusion": 5,
    "select": 10,
    "dqn": 1,
    "simulate": 9,
    "staff": 4,
    "replay": 4,
    "triage": 4,
    "report": 12,
    "compare": 1,
}
# These stages call another's code without reading its files, so they must follow its revision too.
_USES_CODE_OF = {
    "select": ("confusion",),
    "staff": ("confusion", "select"),
    "replay": ("confusion", "select"),
}

_DIGEST_CHARS = 20  # hex digits of SHA-256, or 80 bits. Stored fingerprints depend on it.
_RECORDED_LIBRARIES = ("pcmu", "numpy", "scipy", "pandas", "numba", "torch", "transformers", "accelerate")

_MAX_REASONS = 4  # for redoing a step; a convention that keeps the message to a line or two
_QUEUE_KEYS = ("queue", "queue.load", "queue.horizon", "queue.cost_ratio", "queue_file", "positive")
_SCORE_KEYS = ("scores", *SCALE_KEYS, "positive", *PARSING_KEYS, "combine")
# For each key of a step's inputs: what messages call it, and the settings that can change it.
_INPUT_DESCRIPTIONS: dict[str, tuple[str, tuple[str, ...]]] = {
    **dict.fromkeys(("queue", "one_of", "team", "classes", "queue_file"), ("the queue", _QUEUE_KEYS)),
    **dict.fromkeys(("source", "columns", *_SCORE_KEYS), ("the scores", _SCORE_KEYS)),
    **dict.fromkeys(PRESETS, ("the other queues", ("other_queues", *_QUEUE_KEYS))),
    **{stage: (stage, ()) for stage in (*REVISIONS, "sweep")},
    "log": ("the log", ()),
    "days": ("the log's days", ()),
    "log_weights": ("the log's weights", ()),
    "runs": ("the runs", ()),
    "policies": ("your own policies", ()),
    "plan": ("the deployed plan", ()),
}

Result = TypeVar("Result")


@dataclass(frozen=True)
class Origin:
    """The provenance of a result: all the `settings` and `inputs` that it depends on, and their hash.

    `command` has the overrides as they were typed. Results of earlier releases lack it.
    """

    fingerprint: str
    settings: dict[str, Any]
    inputs: dict[str, Any]
    command: list[str] | None = None

    def has_other_revision(self, name: str) -> bool:
        """Return whether the result was made by another revision of step `name` than this release's."""
        return self.fingerprint != fingerprint(name, self.settings, self.inputs)

    def revision(self) -> int | None:
        """Return the revision that made the result, or None if the fingerprint fits none."""
        revisions = range(_FIRST_REVISION, _MAX_REVISION)
        return next(
            (n for n in revisions if _hashed(self.settings, self.inputs, n) == self.fingerprint), None
        )


@dataclass(frozen=True)
class Stored(Generic[Result]):
    """A loaded result.json. `files` has the size and checksum of each file written in `folder`."""

    folder: Path
    origin: Origin
    files: dict[str, str | None]
    _kind: type[Result]
    _document: dict[str, Any]

    @cached_property
    def result(self) -> Result:
        """The typed result. It is parsed lazily, because a stale one may have an outdated shape."""
        with reporting_damage(self.folder / RESULT):
            return from_jsonable(self._kind, self._document)

    @property
    def identity(self) -> str:
        """A digest of the fingerprint and the files, which later steps list among their inputs."""
        return digest([self.origin.fingerprint, self.files])

    def has_file(self, file: str) -> bool:
        """Return whether the step wrote this file, and it is unchanged."""
        return file in self.files and quick_checksum(self.folder / file) == self.files[file]

    def is_intact(self) -> bool:
        """Return whether every file that the step wrote is unchanged."""
        return all(map(self.has_file, self.files))


def load(folder: Path, kind: type[Result]) -> Stored[Result]:
    """Read the result.json in `folder`, whose result is a `kind`."""
    document = read_json(folder / RESULT, FORMAT_VERSION)
    with reporting_damage(folder / RESULT):
        return Stored(folder, from_jsonable(Origin, document), document["files"], kind, document)


def store(folder: Path, origin: Origin, result: object, files: list[str]) -> None:
    """Write the result.json in `folder`. The fields of `origin` and `result` share its top level."""
    header = {"format_version": FORMAT_VERSION, **to_jsonable(origin), "versions": _library_versions()}
    checksums = {file: quick_checksum(folder / file) for file in files}
    write_json(folder / RESULT, header | to_jsonable(result) | {"files": checksums})


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Turn an error from parsing a stored file into an `InputError` that names the file."""
    try:
        yield
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise damaged_file_error(path, error) from error


@cache
def _library_versions() -> dict[str, str]:
    versions = {}
    for library in _RECORDED_LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions


def digest(value: Any) -> str:
    """Return a short hash of a value's canonical JSON."""
    return hashlib.sha256(json.dumps(to_jsonable(value), sort_keys=True).encode()).hexdigest()[:_DIGEST_CHARS]


def file_digest(path: str | Path) -> str:
    """Return a short hash of a file's contents."""
    try:
        with Path(path).expanduser().open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:_DIGEST_CHARS]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from error


def fingerprint(name: str, settings: dict[str, Any], inputs: dict[str, Any]) -> str:
    """Return the cache key of step `name`: a hash of its settings, its inputs and its revision."""
    revision = REVISIONS.get(name, _FIRST_REVISION)
    revision += sum(REVISIONS[stage] - _FIRST_REVISION for stage in _USES_CODE_OF.get(name, ()))
    return _hashed(settings, inputs, revision)


def _hashed(settings: dict[str, Any], inputs: dict[str, Any], revision: int) -> str:
    # The first revision is left out, so that fingerprints that were stored without one stay valid.
    return digest([settings, inputs] if revision == _FIRST_REVISION else [settings, inputs, revision])


def run_id(name: str, settings: dict[str, Any], inputs: dict[str, Any]) -> str:
    """Return the id that traces an exported file to its result: the stage and a prefix of its fingerprint."""
    return f"{name}-{fingerprint(name, settings, inputs)[:12]}"


def explain_rerun(name: str, old: Origin, new: Origin) -> str:
    """Return why step `name` is redone, as in "redone, as seed changed from 0 to 1"."""
    if old.fingerprint == new.fingerprint:
        return "redone, as some of its files are missing or changed"
    changes = [*_setting_changes(old.settings, new.settings), *_input_changes(old, new)]
    reasons = list(dict.fromkeys(changes))
    if len(reasons) > _MAX_REASONS:
        reasons[_MAX_REASONS:] = ["and more"]
    if not old.has_other_revision(name):
        return f"redone, as {'; '.join(reasons)}"
    upgrade = "made by another release, so it is redone"
    return f"{upgrade}. Also, {'; '.join(reasons)}" if reasons else upgrade


def _changed_keys(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return [key for key in new | old if to_jsonable(old.get(key)) != to_jsonable(new.get(key))]


def _setting_changes(old: dict[str, Any], new: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key in _changed_keys(old, new):
        old_value, new_value = to_jsonable(old.get(key)), to_jsonable(new.get(key))
        if isinstance(old_value, dict) and isinstance(new_value, dict):
            yield from _setting_changes(old_value, new_value, f"{prefix}{key}.")
        else:
            # A setting that a later release added is recorded only where it differs from its default.
            old_text = _format_setting(old_value) if key in old else "its default"
            new_text = _format_setting(new_value) if key in new else "its default"
            yield f"{prefix}{key} changed from {old_text} to {new_text}"


def _format_setting(value: Any) -> str:
    """Write a value as it is typed on the command line."""
    if isinstance(value, list):
        return f"[{','.join(map(_format_setting, value))}]"
    return value if isinstance(value, str) else json.dumps(value)


def _input_changes(old: Origin, new: Origin) -> Iterator[str]:
    """Describe each changed input, by the arguments that changed it if there are any."""
    for key in _changed_keys(old.inputs, new.inputs):
        description, setting_keys = _INPUT_DESCRIPTIONS.get(key, ("its inputs", ()))
        if argument_changes := list(_argument_changes(old, new, setting_keys)):
            yield from argument_changes
        elif key == "queue" and isinstance(new.inputs.get(key), dict) and key in old.inputs:
            queue_keys = _changed_queue_keys(old.inputs[key], to_jsonable(new.inputs[key]))
            yield f"the queue changed in {', '.join(queue_keys)}"
        else:
            yield f"{description} changed"


def _argument_changes(old: Origin, new: Origin, keys: tuple[str, ...]) -> Iterator[str]:
    if old.command is None or new.command is None:
        return
    old_arguments, new_arguments = by_key(old.command), by_key(new.command)
    for key in keys:
        old_argument, new_argument = old_arguments.get(key), new_arguments.get(key)
        if old_argument != new_argument:
            yield f"{new_argument} is new" if new_argument else f"{old_argument} is no longer given"


def _changed_queue_keys(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Return the keys of a queue file that differ, including those within its classes."""
    keys = _changed_keys(old, new)
    if "classes" in keys and len(old["classes"]) == len(new["classes"]):
        keys.remove("classes")
        for old_class, new_class in zip(old["classes"], new["classes"], strict=True):
            keys += _changed_keys(old_class, new_class)
    return list(dict.fromkeys(keys))
