"""The `pcmu` command. It installs as `_pcmu`, a name that no file of a user's is likely to hide."""

import sys
from pathlib import Path


def main() -> None:
    # PYTHONPATH may name the working folder, where a user's own pipeline.py would be found before ours.
    here, original = Path.cwd(), list(sys.path)
    sys.path.sort(key=lambda entry: Path(entry).resolve() == here)
    from pipeline.start import start

    sys.path[:] = original
    start()
