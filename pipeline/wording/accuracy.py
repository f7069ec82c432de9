"""The trained models' accuracy, as a table."""

from collections.abc import Sequence

from evaluate.selection.ranking import families, spread
from pipeline.console import Table
from pipeline.run.results import ModelAccuracy
from pipeline.wording.ranking import spread_in_words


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


def accuracy_over_seeds(models: Sequence[ModelAccuracy]) -> Table:
    """Return a row for each split of the models that differ only in their seed."""
    by_name = {model.name: model.splits for model in models}
    rows: list[tuple[object, ...]] = []
    for family, names in families(by_name).items():
        for split in ("val", "test"):
            if len(seeds := [by_name[name][split] for name in names if split in by_name[name]]) > 1:
                figures = zip(*((s.accuracy, s.auc, s.worst_group.accuracy) for s in seeds), strict=True)
                rows.append(
                    (family, split, len(seeds), *(spread_in_words(spread(column)) for column in figures))
                )
    return ("model", "split", "seeds", "accuracy", "AUC", "worst identity group's accuracy"), rows
