"""The part of the report about the classifiers: the paper's Tables 3 and 4, confusion and training."""

from collections.abc import Iterator

from pipeline.report.charts import Chart, Series
from pipeline.report.contents import Listing, Results

_MOST_COLUMNS = 12


def accuracy(results: Results) -> Iterator[Chart | Listing]:
    names = results.system.names
    plain = [c for c in results.candidates.values() if c.kind in ("threshold", "prediction")][:_MOST_COLUMNS]
    plain.sort(key=lambda candidate: candidate.name)
    for number, split, word in ((3, "test", "test"), (4, "val", "validation")):
        if (counts := getattr(plain[0], f"{split}_counts")) is not None:
            sizes = counts.sum(axis=1).tolist() if plain[0].counted else [None] * len(names)
            columns = [getattr(candidate, split).diagonal().tolist() for candidate in plain]
            caption = "The share of each true class that is predicted correctly."
            yield Listing(
                f"table_{number}",
                f"Table {number}. Accuracy by class on {word} data",
                caption if plain[0].counted else f"{caption} These figures are the paper's.",
                ("class", "rows", *(candidate.name for candidate in plain)),
                list(zip(names, sizes, *columns, strict=True)),
            )
    for role in ("selected", "recommended"):
        candidate = results.role(role)
        queues = candidate.queue_names(results.system)
        series = [Series(name, queues, row) for name, row in zip(names, candidate.val.tolist(), strict=True)]
        title = f"Confusion matrix of {candidate.name} ({role})"
        yield Chart(f"confusion_{role}", title, "On validation data.", "heat", "queue", "true class", series)


def training(results: Results) -> Iterator[Chart | Listing]:
    if not results.training:
        return
    rows = [
        (model["name"], split, part["count"], part["accuracy"], part["auc"], *part["worst_group"].values())
        for model in results.score["models"]
        for split in ("val", "test")
        if (part := model.get(split))
    ]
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
    yield Listing(
        "models", "The fine-tuned models", "At threshold 0.5, on all comments of the split.", headers, rows
    )
    models = dict(list(results.training.items())[:8])

    def series(key: str, x: str, y: str) -> list[Series]:
        return [
            Series(name, [p[x] for p in model[key]], [p[y] for p in model[key]])
            for name, model in models.items()
        ]

    caption = "The mean over each logging window of the rows drawn, which differ between objectives."
    yield Chart(
        "training_loss",
        "Training loss",
        caption,
        "lines",
        "step",
        "cross-entropy",
        series("curve", "step", "loss"),
    )
    worst = series("epochs", "epoch", "worst_group_accuracy")
    caption = "On validation data. The best epoch is the one kept."
    yield Chart(
        "training_accuracy",
        "Worst-group accuracy by epoch",
        caption,
        "lines",
        "epoch",
        "worst identity group's accuracy",
        worst,
    )
