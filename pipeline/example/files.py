"""Write the example's files into the run folder. One that is there is left alone."""

from importlib import resources
from pathlib import Path

import numpy as np

from pipeline.console import say, warn
from pipeline.example.generation import generate_log, generate_scores
from pipeline.installation import command
from pipeline.run import Run
from queueing.files import write_text

FOLDER, SCORES, LOG, QUEUE = "inputs", "generated_scores.csv", "generated_log.csv", "team.yaml"
# The shifts of team.yaml, by the hour.
_ON_DUTY = (*[2] * 7, 4, 4, *[5] * 9, *[4] * 5, 2)


def is_generated(run: Run, path: str | None, name: str) -> bool:
    """Whether a setting's path is that of the example's file of this name."""
    return run.settings.example and Path(path or "").expanduser() == run.folder / FOLDER / name


def write_example(run: Run) -> None:
    """The files do not depend on `seed`, so that seeds can be compared."""
    folder = run.folder / FOLDER
    has_scores = is_generated(run, run.settings.scores, SCORES)
    has_team = is_generated(run, run.settings.queue_file, QUEUE)
    if has_scores and not (folder / SCORES).exists():
        write_text(folder / SCORES, generate_scores(np.random.default_rng(0)).to_csv(index=False))
    if has_team and not (folder / QUEUE).exists():
        write_text(folder / QUEUE, resources.files(__package__).joinpath(QUEUE).read_text("utf-8"))
    if has_team and not (folder / LOG).exists():
        write_text(folder / LOG, generate_log(np.random.default_rng(1), _ON_DUTY).to_csv(index=False))
    if has_scores and has_team:
        say(f"This team is generated. Copy its three files from {folder}, make them your own, and run:")
        say(f"    {command('experiment=team', 'scores=FILE', 'queue_file=FILE', 'run_dir=runs/mine')}")
    elif has_scores or has_team:
        key = "scores" if has_scores else "queue_file"
        warn(f"{key} is still the generated example's, so do not deploy this plan. Give {key}=FILE too.")
