"""Load the user's own code, such as a policy, from a reference of the form FILE.py:NAME or module:NAME."""

import ast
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
    """Return a hash of the file that a reference names, and of the files beside it that it imports.

    An edit to any of them then redoes the work that used the code.
    """
    module = _load_module(reference.rpartition(":")[0], key)
    files = [Path(module.__file__ or "")]
    package_depth = module.__name__.count(".") + hasattr(module, "__path__")
    root = files[0].parents[package_depth]
    if root.name not in ("site-packages", "dist-packages"):  # an installed library imports thousands
        for file in files:  # the list grows as the loop runs
            files += [imported for imported in _local_imports(file, root) if imported not in files]
    return _digest(b"".join(file.read_bytes() for file in files))


def _local_imports(file: Path, root: Path) -> list[Path]:
    """Return the source files below `root` that a file imports, other than those of pcmu itself."""
    targets: list[Path] = []
    for node in ast.walk(ast.parse(file.read_bytes() if file.suffix == ".py" else "")):
        if isinstance(node, ast.Import):
            targets += [root.joinpath(*alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            package = (file.parents[node.level - 1] if node.level else root).joinpath(
                *(node.module or "").split(".")
            )
            targets += [package, *(package / alias.name for alias in node.names)]
    ours = [Path(__file__).parents[1] / package for package in ("queueing", "evaluate", "train", "pipeline")]
    sources = (path for target in targets for path in (Path(f"{target}.py"), target / "__init__.py"))
    return [
        path for path in dict.fromkeys(sources) if path.is_file() and not any(map(path.is_relative_to, ours))
    ]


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
