"""Where `pcmu` and `python -m pipeline` both begin.

Our packages have names that are common among users' own files, such as train.py and conf/. So this module
imports none of them until it has made sure that no file of the user's can stand in for one.
"""

import os
import sys
from itertools import takewhile
from pathlib import Path

_PACKAGES = ("conf", "pipeline", "train", "evaluate", "queueing")
_ROOT = Path(__file__).resolve().parents[1]


def start() -> None:
    users_folders = {Path.cwd(), *map(_folder, _python_path())}
    for folder in list(takewhile(lambda folder: folder != _ROOT, map(_folder, sys.path))):
        if folder in users_folders and _hides_a_package(folder):
            _drop(folder)
    if Path.cwd() not in map(_folder, sys.path):
        # A multirun's jobs start by `python -m`, which would put the working folder on their path.
        os.environ["PYTHONSAFEPATH"] = "1"

    from pipeline.cli import main

    main()


def _folder(entry: str) -> Path:
    return Path(entry).resolve()


def _python_path() -> list[str]:
    return os.environ["PYTHONPATH"].split(os.pathsep) if os.environ.get("PYTHONPATH") else []


def _hides_a_package(folder: Path) -> bool:
    return any((folder / f"{name}.py").exists() or any(folder.glob(f"{name}/*.py")) for name in _PACKAGES)


def _drop(folder: Path) -> None:
    """From this process's import path, and from that of the processes that it starts."""
    sys.path[:] = [entry for entry in sys.path if _folder(entry) != folder]
    os.environ["PYTHONPATH"] = os.pathsep.join(entry for entry in _python_path() if _folder(entry) != folder)
