"""Where `pcmu` and `python -m pipeline` both begin.

Our packages have names that are common among users' own files, such as train.py and conf/. So this module
imports none of them until it has made sure that the working folder cannot stand in for one.
"""

import os
import sys
from pathlib import Path

_PACKAGES = ("conf", "pipeline", "train", "evaluate", "queueing")


def start() -> None:
    if _hides_a_package(Path.cwd()):
        _drop_working_folder()
    if not any(map(_is_working_folder, sys.path)):
        # A multirun's jobs start by `python -m`, which would put the folder back.
        os.environ["PYTHONSAFEPATH"] = "1"

    from pipeline.cli import main

    main()


def _hides_a_package(folder: Path) -> bool:
    is_our_own = folder == Path(__file__).resolve().parents[1]
    names = [*_PACKAGES, *(f"{name}.py" for name in _PACKAGES)]
    return not is_our_own and any((folder / name).exists() for name in names)


def _is_working_folder(entry: str) -> bool:
    return Path(entry).resolve() == Path.cwd()


def _drop_working_folder() -> None:
    """From this process's import path, and from that of the processes that it starts."""
    sys.path[:] = [entry for entry in sys.path if not _is_working_folder(entry)]
    if "PYTHONPATH" in os.environ:
        entries = os.environ["PYTHONPATH"].split(os.pathsep)
        os.environ["PYTHONPATH"] = os.pathsep.join(
            entry for entry in entries if not _is_working_folder(entry)
        )
