"""Load the user's own code, such as a policy, from a reference of the form FILE.py:NAME or module:NAME."""

import hashlib
import sys
import traceback
from importlib import import_module
from inspect import ismodule
from pathlib import Path
from types import ModuleType

from queueing.errors import InputError, suggest


def is_reference(name: str) -> bool:
    """Return whether a name refers to the user's code, and not to something built in."""
    return ":" in name


def load_reference(reference: str, key: str) -> object:
    """Run the file or import the module, and return the named object. Errors name the setting `key`."""
    location, _, name = reference.rpartition(":")
    module = _load_module(location, key)
    if not hasattr(module, name):
        public = [other for other, value in vars(module).items() if other[0] != "_" and not ismodule(value)]
        raise InputError(f"{key}: {location} has no {name!r}. {suggest(name, public)}")
    return getattr(module, name)


def source_digest(reference: str, key: str) -> str:
    """Return a hash of the file that a reference names, so that an edit redoes the work that used it."""
    module = _load_module(reference.rpartition(":")[0], key)
    return _digest(Path(module.__file__ or "").read_bytes())


def describe_failure(error: BaseException) -> str:
    """Describe in one line an exception from the user's code, with its file and line number."""
    frames = [] if isinstance(error, SyntaxError | ImportError) else traceback.extract_tb(error.__traceback__)
    place = "".join(f" ({Path(frame.filename).name}, line {frame.lineno})" for frame in frames[-1:])
    return " ".join(f"{type(error).__name__}: {error}{place}".split())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _load_module(location: str, key: str) -> ModuleType:
    path = Path(location).expanduser().resolve() if location.endswith(".py") else None
    if path and not path.is_file():
        raise InputError(f"{key}: there is no file {location}. Check the path.")
    # Let the code import its neighbours. The folder goes last, so that it hides no installed package.
    folder = str(path.parent if path else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        return _run_file(path) if path else import_module(location)
    except (Exception, SystemExit) as error:
        raise InputError(f"{key}: {location} could not be loaded. {describe_failure(error)}") from error


def _run_file(path: Path) -> ModuleType:
    """Run a file once per version. Python's bytecode cache would miss a quick edit of equal length."""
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
