"""What one stage stores for later ones: the candidates of `select`, and the trials of `dqn`."""

from pathlib import Path

import numpy as np

from evaluate.selection.candidates import Candidate
from pipeline.run.folder import FORMAT_VERSION, Run
from pipeline.run.json_form import plain
from queueing.files import read_json, write_json
from queueing.scheduler.plan import Route

CANDIDATES = "candidates.json"
_ARRAYS = ("val_counts", "test_counts", "nominal", "smoothed")


def trial_folder(number: int) -> str:
    return f"dqn/setting_{number:03}"


def store_candidates(folder: Path, candidates: list[Candidate]) -> None:
    write_json(folder / CANDIDATES, {"format_version": FORMAT_VERSION, "candidates": plain(candidates)})


def stored_candidates(run: Run) -> dict[str, Candidate]:
    """By name, in the order of their ranking."""
    candidates = {}
    for entry in read_json(run.folder / "select" / CANDIDATES, FORMAT_VERSION)["candidates"]:
        entry |= {key: np.array(entry[key]) for key in _ARRAYS if entry[key] is not None}
        entry["routes"] = tuple(Route(**{k: tuple(v) for k, v in route.items()}) for route in entry["routes"])
        candidates[entry["name"]] = Candidate(**entry)
    return candidates
