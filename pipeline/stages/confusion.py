"""The confusion stage: export each candidate's validation and test confusion matrices."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from evaluate.candidates import Candidate, normalise_counts
from pipeline.console import show_table
from pipeline.exports import safe_file_name, write_csv
from pipeline.inputs import (
    load_candidates,
    load_system,
    load_table,
    scores_identity,
    show_notes,
    show_reading,
)
from pipeline.run import Run
from pipeline.run.folder import files_under
from pipeline.run.results import CandidateConfusion, ConfusionResult, SplitConfusion
from pipeline.run.stored import Stored
from queueing.files import atomic
from queueing.system import System

_ROWS_SHOWN = 20


def execute(run: Run) -> Stored[ConfusionResult]:
    """Count each candidate's confusion matrices, and write them as CSV."""
    system = run.once(load_system)

    def export(folder: Path) -> tuple[ConfusionResult, list[str]]:
        candidates = [_confusion(candidate, system) for candidate in run.once(load_candidates)]
        with atomic(folder / "matrices") as scratch:
            for candidate in candidates:
                _write_matrices(scratch, candidate, system.names)
        result = ConfusionResult(system.names, candidates)
        if not run.settings.published:
            result = replace(result, reading=run.once(load_table).reading, notes=run.once(load_table).notes)
        return result, files_under(folder, "matrices")

    inputs = run.once(scores_identity) | {"classes": system.names}
    if system.positive:
        inputs["positive"] = system.positive_labels
    return run.step("confusion", ConfusionResult, {"thresholds": run.settings.thresholds}, inputs, export)


def _confusion(candidate: Candidate, system: System) -> CandidateConfusion:
    def on_split(counts: np.ndarray) -> SplitConfusion:
        return SplitConfusion(
            matrix=normalise_counts(counts),
            counts=counts if candidate.counted else None,
            accuracy=candidate.accuracy(counts),
        )

    test = None if candidate.test_counts is None else on_split(candidate.test_counts)
    queues = candidate.queue_names(system)
    return CandidateConfusion(candidate.name, candidate.kind, queues, on_split(candidate.val_counts), test)


def _write_matrices(folder: Path, candidate: CandidateConfusion, classes: list[str]) -> None:
    tables = {"val_matrix": candidate.val.matrix, "val_counts": candidate.val.counts}
    if candidate.test:
        tables |= {"test_matrix": candidate.test.matrix, "test_counts": candidate.test.counts}
    for suffix, values in tables.items():
        if values is not None:
            rows = ([name, *row] for name, row in zip(classes, values.tolist(), strict=True))
            path = folder / f"{safe_file_name(candidate.name)}_{suffix}.csv"
            write_csv(path, ["true class", *candidate.predicted_classes], rows)


def show(run: Run, stored: Stored[ConfusionResult]) -> None:
    """Print how the score table was read, and any notes."""
    show_reading(run, stored.result.reading)
    show_notes(run, stored.result.notes)


def show_tables(run: Run, stored: Stored[ConfusionResult]) -> None:
    """Print the accuracy of each candidate without bins, overall and in its worst class."""
    rows = []
    for candidate in stored.result.candidates:
        if candidate.kind != "bins":  # bins are not classes, so their diagonal is not a recall
            val, recall = candidate.val, candidate.val.matrix.diagonal()
            worst = int(recall.argmin())
            count = None if val.counts is None else int(val.counts[worst].sum())
            rows.append(
                (candidate.name, val.accuracy, stored.result.classes[worst], float(recall[worst]), count)
            )
    headers = ("candidate", "val accuracy", "worst queue class", "its accuracy", "its rows")
    show_table(f"Confusion matrices, in {stored.folder / 'matrices'}", headers, rows[:_ROWS_SHOWN])
