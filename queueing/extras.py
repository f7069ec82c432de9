"""How to install what is missing."""

import shlex
import sys
from importlib import metadata


def install_command(extra: str | None = None) -> str:
    """A line to paste. It names this interpreter, as another's pip would look for pcmu on PyPI."""
    try:
        project = metadata.distribution("pcmu").name
    except metadata.PackageNotFoundError:  # this runs from a checkout
        project = "."
    return shlex.join([sys.executable, "-m", "pip", "install", f"{project}[{extra}]" if extra else project])
