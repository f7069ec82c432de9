"""A stage has no scores to start from. The cause is often a wrong folder, or a setting that was left out."""

import difflib
from pathlib import Path

from pipeline.run.folder import Run
from pipeline.run.stored import RESULT
from queueing.errors import InputError, listed

_START_FROM_SCORES = ("select", "staff", "triage", "confusion")


def no_scores(run: Run) -> InputError:
    """For a run folder with no trained model."""
    for stage in _START_FROM_SCORES:
        if (stored := run.stored(stage, object)) and stored.origin.command:
            same = run.command(f"stage={run.settings.stage}", like=[*stored.origin.command, *run.arguments])
            return InputError(
                f"{run.folder} was made with settings that this command leaves out. With them, it is:\n{same}"
            )
    cause = f"{run.folder} holds no trained model. Give"
    if not run.folder.exists():
        others = _other_folders(run.folder)
        if nearest := difflib.get_close_matches(run.folder.name, others, n=1):
            meant = f"run_dir={others[nearest[0]]}"
            mended = run.command(meant)
            return InputError(
                f"There is no run folder {run.folder}. Did you mean {meant}? Then run:\n{mended}"
            )
        known = f", which may be {listed(others.values())}" if others else ""
        cause = f"There is no run folder {run.folder}. Check run_dir{known}. To start one, give"
    return InputError(f"{cause} scores=FILE, or first run:\n{run.command('stage=train')}")


def _other_folders(folder: Path) -> dict[str, str]:
    """The paths of the run folders beside it or in runs/, by their names."""
    results = (
        path for place in (Path("runs"), folder.parent) for path in sorted(place.glob(f"*/*/{RESULT}"))
    )
    return {path.parents[1].name: str(path.parents[1]) for path in results}
