"""Score the trained models, and show their accuracy. Later stages also do the scoring, if it is due."""

from pipeline.console import show_table, warn
from pipeline.models.scoring import score_models
from pipeline.run import Run
from pipeline.run.folder import Result


def execute(run: Run) -> Result:
    return run.once(score_models)


def show(run: Run, result: Result) -> None:
    models = result["models"]
    parts = [
        (model["name"], split, model[split])
        for model in models
        for split in ("val", "test")
        if split in model
    ]
    show_table(
        "Accuracy at 0.5",
        ("model", "split", "rows", "accuracy", "AUC", "worst identity group", "its accuracy", "its rows"),
        [
            (name, split, s["count"], s["accuracy"], s["auc"], *s["worst_group"].values())
            for name, split, s in parts
        ],
    )
    split, last = parts[-1][1:]
    show_table(
        f"Accuracy in the queue's classes ({split})",
        ("class", "rows", *(model["name"] for model in models)),
        [
            (cell["name"], cell["count"], *(model[split]["queue_classes"][k]["accuracy"] for model in models))
            for k, cell in enumerate(last["queue_classes"])
        ],
    )
    if last["empty_groups"]:
        warn(f"Identity groups with no {split} rows are left out: {', '.join(last['empty_groups'])}.")
