"""The `pcmu` command. It installs as `_pcmu`, a name that no file of a user's is likely to hide."""

import sys
from pathlib import Path


def main() -> None:
    # PYTHONPATH may name a folder with a user's own pipeline.py, so for this one import, ours comes first.
    original = list(sys.path)
    sys.path.sort(key=lambda entry: not Path(entry, "pipeline", "start.py").is_file())
    from pipeline.start import start

    sys.path[:] = original
    start()
