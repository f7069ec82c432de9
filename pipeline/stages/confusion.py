"""Export each candidate's confusion matrix, validation and test apart."""

from pathlib import Path

import numpy as np

from evaluate.selection.candidates import shares
from pipeline.console import show_table
from pipeline.exports import file_name, write_csv
from pipeline.inputs import load_candidates, load_system, source_identity
from pipeline.run import Run
from pipeline.run.folder import Result, files_under
from queueing.files import atomic


def execute(run: Run) -> Result:
    system = run.once(load_system)

    def export(folder: Path) -> Result:
        candidates, entries = run.once(load_candidates), []
        with atomic(folder / "matrices") as scratch:
            for candidate in candidates:
                queues, splits = candidate.queue_names(system), {}
                for split, counts in (("val", candidate.val_counts), ("test", candidate.test_counts)):
                    if counts is None:
                        continue
                    forms = {"matrix": shares(counts)} | ({"counts": counts} if candidate.counted else {})
                    for form, values in forms.items():
                        rows = ([name, *row] for name, row in zip(system.names, values.tolist(), strict=True))
                        path = scratch / f"{file_name(candidate.name)}_{split}_{form}.csv"
                        write_csv(path, ["true class", *queues], rows)
                    splits[split] = forms | {"accuracy": candidate.accuracy(counts)}
                entries.append(
                    {"name": candidate.name, "kind": candidate.kind, "predicted_classes": queues} | splits
                )
        return {"classes": system.names, "candidates": entries, "files": files_under(folder, "matrices")}

    inputs = run.once(source_identity) | {"classes": system.names}
    return run.step("confusion", {"thresholds": run.settings.thresholds}, inputs, export)


def show(run: Run, result: Result) -> None:
    rows = []
    for candidate in result["candidates"]:
        if candidate["kind"] != "bins":
            val, recall = candidate["val"], np.diagonal(candidate["val"]["matrix"])
            worst = int(recall.argmin())
            count = sum(val["counts"][worst]) if "counts" in val else None
            rows.append(
                (candidate["name"], val["accuracy"], result["classes"][worst], float(recall[worst]), count)
            )
    headers = ("candidate", "val accuracy", "worst queue class", "its accuracy", "its rows")
    show_table(f"Confusion matrices, in {run.folder / 'confusion' / 'matrices'}", headers, rows[:20])
