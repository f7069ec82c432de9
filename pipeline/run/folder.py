"""The run folder. Each piece of work has a folder with a result.json, and is redone only when stale."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from pipeline.console import say, warn
from pipeline.run.fingerprints import fingerprint
from pipeline.run.json_form import plain
from pipeline.settings import Settings
from queueing.files import read_json, remove_unfinished, stamp, write_json
from train.cluster.locks import locked

FORMAT_VERSION = 1
RESULT = "result.json"
_LIBRARIES = ("pcmu", "numpy", "scipy", "pandas", "numba", "torch", "transformers", "accelerate")

Result = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Run:
    """`given` holds the keys that the command line set."""

    settings: Settings
    given: frozenset[str] = frozenset()
    _shared: dict[Any, Any] = field(default_factory=dict)

    @property
    def folder(self) -> Path:
        return Path(self.settings.run_dir).expanduser()

    def once(self, make: Callable[["Run"], Any]) -> Any:
        """`make(run)`, worked out once for all the stages of this command."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return self._shared[make]

    def result(self, name: str) -> Result | None:
        path = self.folder / name / RESULT
        return read_json(path, FORMAT_VERSION) if path.exists() else None

    def is_whole(self, name: str, result: Result) -> bool:
        return all(stamp(self.folder / name / file) == kept for file, kept in result["files"].items())

    def finished(self, name: str, settings: dict[str, Any], inputs: dict[str, Any]) -> Result | None:
        """The result in folder `name`, if it was made from these settings and inputs and is whole."""
        result = self.result(name)
        if result and result["fingerprint"] == fingerprint(settings, inputs) and self.is_whole(name, result):
            return result
        return None

    def step(
        self,
        name: str,
        settings: dict[str, Any],
        inputs: dict[str, Any],
        work: Callable[[Path], Result],
        *,
        wait: bool = True,
    ) -> Result:
        """The result in folder `name`. `work(folder)` makes it, and lists what it wrote under "files".

        `settings` and `inputs` are all that the result depends on. If another run is at the same work, this
        one waits its turn, or without `wait` is refused.
        """
        if result := self.finished(name, settings, inputs):
            say(f"{name}: up to date")
            return result
        folder = self.folder / name
        waiting = partial(warn, f"Waiting for another run that is working in {folder}.")
        with locked(folder, wait=wait, on_wait=waiting):
            if result := self.finished(name, settings, inputs):
                return result
            remove_unfinished(folder)
            made = plain(work(folder))
            header = {
                "format_version": FORMAT_VERSION,
                "fingerprint": fingerprint(settings, inputs),
                "settings": plain(settings),
                "inputs": plain(inputs),
                "versions": _versions(),
            }
            files = {file: stamp(folder / file) for file in made.pop("files", [])}
            result = header | made | {"files": files}
            write_json(folder / RESULT, result)
        return result


def files_under(folder: Path, *names: str) -> list[str]:
    paths = (path for name in names for path in sorted((folder / name).rglob("*")))
    return [path.relative_to(folder).as_posix() for path in paths if path.is_file()]


def _versions() -> dict[str, str]:
    versions = {}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions
