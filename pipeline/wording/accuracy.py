"""The trained models' accuracy, as a table."""

from collections.abc import Sequence

from pipeline.console import Table
from pipeline.run.results import ModelAccuracy


def accuracy_table(models: Sequence[ModelAccuracy]) -> Table:
    """The headers, and a row for each model and split."""
    headers = (
        "model",
        "split",
        "rows",
        "accuracy",
        "AUC",
        "worst identity group",
        "its accuracy",
        "its rows",
    )
    rows: list[tuple[object, ...]] = []
    for model in models:
        for split, own in model.splits.items():
            worst = own.worst_group
            rows.append(
                (model.name, split, own.count, own.accuracy, own.auc, worst.name, worst.accuracy, worst.count)
            )
    return headers, rows
