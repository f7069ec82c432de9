"""The entry point of both `pcmu` and `python -m pipeline`.

Our packages have names that are common among users' files, such as train.py and conf/. So this module imports
none of them until it has made sure that no file of the user's shadows one.
"""

import os
import sys
from itertools import takewhile
from pathlib import Path

_PACKAGES = ("conf", "pipeline", "train", "evaluate", "queueing")
_ROOT = Path(__file__).resolve().parents[1]


def start() -> None:
    """Take the user's folders off the import path if they shadow our packages, and run the command line."""
    user_folders = {Path.cwd(), *map(_resolve, _pythonpath_entries())}
    searched_before_ours = list(takewhile(lambda folder: folder != _ROOT, map(_resolve, sys.path)))
    for folder in searched_before_ours:
        if folder in user_folders and _shadows_a_package(folder):
            _remove_from_path(folder)
    if Path.cwd() not in map(_resolve, sys.path):
        # A multirun's jobs start by `python -m`, which would put the working folder on their path.
        os.environ["PYTHONSAFEPATH"] = "1"

    from pipeline.cli import main

    main()


def _resolve(entry: str) -> Path:
    return Path(entry).resolve()


def _pythonpath_entries() -> list[str]:
    return os.environ["PYTHONPATH"].split(os.pathsep) if os.environ.get("PYTHONPATH") else []


def _shadows_a_package(folder: Path) -> bool:
    return any((folder / f"{name}.py").exists() or any(folder.glob(f"{name}/*.py")) for name in _PACKAGES)


def _remove_from_path(folder: Path) -> None:
    """Remove a folder from the import path of this process, and of the processes that it starts."""
    sys.path[:] = [entry for entry in sys.path if _resolve(entry) != folder]
    os.environ["PYTHONPATH"] = os.pathsep.join(
        entry for entry in _pythonpath_entries() if _resolve(entry) != folder
    )
