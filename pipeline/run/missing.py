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
        cause = f"There is no run folder {run.folder}. {_other_folders(run.folder)} To start one, give"
    return InputError(f"{cause} scores=FILE, or first run:\n{run.command('stage=train')}")


def _other_folders(folder: Path) -> str:
    places = dict.fromkeys((folder.parent, Path("runs")))
    others = sorted({str(path.parents[1]) for place in places for path in place.glob(f"*/*/{RESULT}")})
    by_name = {Path(other).name: other for other in others}
    if nearest := difflib.get_close_matches(folder.name, by_name, n=1):
        return f"Did you mean run_dir={by_name[nearest[0]]}?"
    return f"Check run_dir, which may be {listed(others)}." if others else "Check run_dir."
