"""One result.json: what a piece of work was made from, what it wrote, and its result."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from typing import Any, Generic, TypeVar

from pipeline.run.fingerprints import digest, fingerprint
from pipeline.run.json_form import plain, typed
from queueing.files import damaged, read_json, stamp, write_json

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
