"""The candidates that `select` stores for later stages."""

from pathlib import Path

from evaluate.candidates import Candidate
from pipeline.run.folder import Run
from pipeline.run.json_form import plain, typed
from pipeline.run.stored import FORMAT_VERSION, refusing_damage
from queueing.files import read_json, write_json

CANDIDATES = "candidates.json"


def store_candidates(folder: Path, candidates: list[Candidate]) -> None:
    write_json(folder / CANDIDATES, {"format_version": FORMAT_VERSION, "candidates": plain(candidates)})


def stored_candidates(run: Run) -> dict[str, Candidate]:
    """By name, in the order of their ranking."""
    path = run.folder / "select" / CANDIDATES
    document = read_json(path, FORMAT_VERSION)
    with refusing_damage(path):
        return {entry["name"]: typed(Candidate, entry) for entry in document["candidates"]}
