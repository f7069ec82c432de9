"""Load an object of the user's own, named as FILE.py:NAME or module:NAME."""

import hashlib
import sys
import traceback
from importlib import import_module
from inspect import ismodule
from pathlib import Path
from types import ModuleType

from queueing.errors import InputError, suggest


def is_reference(name: str) -> bool:
    return ":" in name


def load_reference(reference: str, key: str) -> object:
    """Run the file or import the module, and return its object. Errors name the setting `key`."""
    module, name = _load_module(reference, key), reference.rpartition(":")[2]
    if not hasattr(module, name):
        public = [other for other, value in vars(module).items() if other[0] != "_" and not ismodule(value)]
        raise InputError(f"{key}: {reference.rpartition(':')[0]} has no {name!r}. {suggest(name, public)}")
    return getattr(module, name)


def source_digest(reference: str, key: str) -> str:
    """Digest the file that a reference names, so that an edit to it redoes the work that used it."""
    return _digest(Path(_load_module(reference, key).__file__ or "").read_bytes())


def describe_failure(error: BaseException) -> str:
    """Put what the user's code raised in one line, with its place."""
    frames = [] if isinstance(error, SyntaxError | ImportError) else traceback.extract_tb(error.__traceback__)
    place = "".join(f" ({Path(frame.filename).name}, line {frame.lineno})" for frame in frames[-1:])
    return " ".join(f"{type(error).__name__}: {error}{place}".split())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _load_module(reference: str, key: str) -> ModuleType:
    place = reference.rpartition(":")[0]
    path = Path(place).expanduser().resolve() if place.endswith(".py") else None
    if path and not path.is_file():
        raise InputError(f"{key}: there is no file {place}. Check the path.")
    # As under `python FILE.py` or `python -m module`, but last, so that it hides no installed package.
    if (folder := str(path.parent if path else Path.cwd())) not in sys.path:
        sys.path.append(folder)
    try:
        return _run_file(path) if path else import_module(place)
    except (Exception, SystemExit) as error:
        raise InputError(f"{key}: {place} could not be loaded. {describe_failure(error)}") from error


def _run_file(path: Path) -> ModuleType:
    """Run it once for each content. Python's bytecode cache would miss a quick edit of the same length."""
    source = path.read_bytes()
    name = f"pcmu_user_{_digest(bytes(path) + source)}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
