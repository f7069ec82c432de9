"""The part of the report about the classifiers: the paper's Tables 3 and 4, confusion and training."""

from collections.abc import Iterator

from evaluate.candidates import Role
from pipeline.decision.findings import Results
from pipeline.report.charts import Chart, Series
from pipeline.report.items import Listing
from pipeline.wording.accuracy import accuracy_over_seeds, accuracy_table
from queueing.policies import policy_named
from train.recipes import NAMED_HEADS

_MOST_COLUMNS = 10
_MOST_CURVES = 8


def accuracy(results: Results) -> Iterator[Listing]:
    names = results.system.names
    plain = [c for c in results.candidates.values() if c.kind in ("threshold", "prediction")]
    plain = [c for c in plain if not (results.training and c.model in NAMED_HEADS)][:_MOST_COLUMNS]
    plain.sort(key=lambda candidate: candidate.name)
    for number, split, word in ((3, "test", "test"), (4, "val", "validation")):
        if (counts := getattr(plain[0], f"{split}_counts")) is not None:
            sizes = counts.sum(axis=1).tolist() if plain[0].counted else [None] * len(names)
            columns = [getattr(candidate, split).diagonal().tolist() for candidate in plain]
            caption = "The share of each true class that is predicted correctly."
            yield Listing(
                f"accuracy_{split}",
                f"Accuracy by class on {word} data",
                caption if plain[0].counted else f"{caption} These figures are the paper's.",
                ("class", "rows", *(candidate.name for candidate in plain)),
                list(zip(names, sizes, *columns, strict=True)),
                number=f"Table {number}",
            )


def confusion(results: Results) -> Iterator[Chart]:
    """Of the plan, and in a reproduction of the paper's choice too."""
    uses_scores = policy_named(results.select.recommended.policy).uses_scores
    roles: dict[Role, str] = {"recommended": "the plan"} if uses_scores else {}
    if results.is_reproduction and not (roles and results.role("selected") is results.role("recommended")):
        roles["selected"] = "the paper's choice"
    for role, words in roles.items():
        candidate = results.role(role)
        queues = candidate.queue_names(results.system)
        shares = zip(results.system.names, candidate.val.tolist(), strict=True)
        series = [Series(name, queues, row) for name, row in shares]
        title, caption = f"Confusion matrix of {words}, {candidate.name}", "On validation data."
        if candidate.kind == "bins":
            caption += " Bin 1 has the lowest scores."
        yield Chart(f"confusion_{role}", title, caption, "heat", "queue", "true class", series)


def training(results: Results) -> Iterator[Chart | Listing]:
    if not results.training:
        return
    caption = "At threshold 0.5, on all comments of the split."
    yield Listing("models", "The fine-tuned models", caption, *accuracy_table(results.scored))
    caption = "Each figure is a mean ± a standard deviation, at threshold 0.5."
    yield Listing("models_over_seeds", "The models over seeds", caption, *accuracy_over_seeds(results.scored))

    losses, accuracies = [], []
    for name, model in list(results.training.items())[:_MOST_CURVES]:
        losses.append(Series(name, [p.step for p in model.curve], [p.loss for p in model.curve]))
        worst = [epoch.worst_group_accuracy for epoch in model.epochs]
        accuracies.append(Series(name, [epoch.epoch for epoch in model.epochs], worst))
    caption = "The mean over each logging window of the rows drawn, which differ between objectives."
    yield Chart("training_loss", "Training loss", caption, "lines", "step", "cross-entropy", losses)
    title, caption = "Worst-group accuracy by epoch", "On validation data. The best epoch is the one kept."
    yield Chart(
        "training_accuracy", title, caption, "lines", "epoch", "worst identity group's accuracy", accuracies
    )
