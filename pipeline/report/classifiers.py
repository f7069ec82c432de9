"""The classifiers themselves: their accuracy, confusion matrices and training curves."""

from collections.abc import Iterator, Sequence

import numpy as np

from evaluate.candidates import Role
from evaluate.selection.ranking import families, mean_and_sd
from pipeline.report.content import Axis, Chart, Item, Section, Series, Table
from pipeline.report.findings import SelectionResults
from pipeline.report.selection import spread_in_words
from pipeline.run.results import ModelAccuracy
from queueing.policies import policy_named
from queueing.theory.limit import surrogate_costs
from train.recipes import NAMED_HEADS

# As many as fit a table, and as a chart has colours.
_MAX_COLUMNS, _MAX_CURVES = 10, 8


def section(results: SelectionResults) -> Section:
    """Build the section on the classifiers."""
    items: list[Item] = [*_class_accuracy_tables(results), *_confusion_charts(results)]
    if results.training:
        items += [accuracy_table(results.scored), seeds_table(results.scored), *_training_charts(results)]
    return Section("The classifiers", items=items)


def accuracy_table(models: Sequence[ModelAccuracy]) -> Table:
    """Tabulate each trained model's accuracy on each split."""
    rows = []
    for model in models:
        for split, summary in model.splits.items():
            overall, worst = (summary.count, summary.accuracy, summary.auc), summary.worst_group
            rows.append((model.name, split, *overall, worst.name, worst.accuracy, worst.count))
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
    return Table(
        "models",
        "Accuracy of the likeliest label, on all comments of the split",
        headers,
        rows,
        max_rows=len(rows),
        digits=4,
    )


def seeds_table(models: Sequence[ModelAccuracy]) -> Table:
    """Tabulate the accuracy of the models that differ only in their seed."""
    splits_of = {model.name: model.splits for model in models}
    rows = []
    for family, names in families(splits_of).items():
        for split in ("val", "test"):
            seeds = [splits_of[name][split] for name in names if split in splits_of[name]]
            if len(seeds) > 1:
                columns = zip(*((s.accuracy, s.auc, s.worst_group.accuracy) for s in seeds), strict=True)
                rows.append((family, split, len(seeds), *(spread_in_words(mean_and_sd(c)) for c in columns)))
    headers = ("model", "split", "seeds", "accuracy", "AUC", "worst identity group's accuracy")
    return Table("models_over_seeds", "Its mean ± its standard deviation over seeds", headers, rows)


def _class_accuracy_tables(results: SelectionResults) -> Iterator[Table]:
    """Yield the paper's Tables 3 and 4: each class's accuracy under each candidate without bins."""
    classes = results.system.names
    candidates = [c for c in results.candidates.values() if c.kind in ("threshold", "prediction")]
    candidates = [c for c in candidates if not (results.training and c.model in NAMED_HEADS)][:_MAX_COLUMNS]
    candidates.sort(key=lambda candidate: candidate.name)
    has_rows = candidates[0].counted
    caption = "The share of each true class that is predicted correctly."
    if not has_rows:
        caption += " These figures are the paper's."
    for table_number, split, split_name in ((3, "test", "test"), (4, "val", "validation")):
        if (counts := getattr(candidates[0], f"{split}_counts")) is None:
            continue
        sizes = counts.sum(axis=1).tolist() if has_rows else [None] * len(classes)
        recalls = [getattr(candidate, split).diagonal().tolist() for candidate in candidates]
        yield Table(
            f"accuracy_{split}",
            f"Accuracy by class on {split_name} data",
            ("class", "rows", *(candidate.name for candidate in candidates)),
            list(zip(classes, sizes, *recalls, strict=True)),
            caption,
            number=f"Table {table_number}",
        )


def _confusion_charts(results: SelectionResults) -> Iterator[Chart]:
    """Yield the plan's confusion matrix and, in a reproduction, that of the paper's choice."""
    system, uses_scores = results.system, policy_named(results.select.recommended.policy).uses_scores
    roles: dict[Role, str] = {"recommended": "the plan"} if uses_scores else {}
    if results.is_reproduction and not (roles and results.role("selected") is results.role("recommended")):
        roles["selected"] = "the paper's choice"
    costliest = int(np.argmax(surrogate_costs(system)))
    for role, role_name in roles.items():
        candidate = results.role(role)
        queues, shares = candidate.queue_names(system), candidate.val[costliest]
        caption = f"The confusion matrix of {candidate.name}, on validation data."
        if candidate.kind == "bins":
            caption += " Bin 1 has the lowest scores."
        yield Chart(
            f"confusion_{role}",
            f"Under {role_name}, {shares.max():.0%} of {system.names[costliest]} jobs join the queue "
            f"{queues[shares.argmax()]!r}",
            "heat",
            Axis("queue"),
            Axis("true class"),
            [
                Series(name, queues, row)
                for name, row in zip(system.names, candidate.val.tolist(), strict=True)
            ],
            caption,
        )


def _training_charts(results: SelectionResults) -> Iterator[Chart]:
    losses, accuracies = [], []
    for name, model in list(results.training.items())[:_MAX_CURVES]:
        if model.curve:
            losses.append(Series(name, [p.step for p in model.curve], [p.loss for p in model.curve]))
        if model.best_epoch:
            worst_group = [epoch.worst_group_accuracy for epoch in model.epochs]
            accuracies.append(Series(name, [epoch.epoch for epoch in model.epochs], worst_group))
    if losses:
        first = losses[0]
        yield Chart(
            "training_loss",
            f"The training loss of {first.label} goes from {first.y[0]:.3f} to {first.y[-1]:.3f}",
            "lines",
            Axis("step", "optimiser steps"),
            Axis("loss", "nats, for cross-entropy"),
            losses,
            "The mean over each logging window. The rows drawn and the loss may differ between objectives.",
        )
    if accuracies:
        best = max(accuracies, key=lambda series: max(series.y))
        yield Chart(
            "training_accuracy",
            f"Of these models, {best.label} reaches the best worst-group accuracy, {max(best.y):.1%}",
            "lines",
            Axis("epoch"),
            Axis("worst identity group's accuracy", "share correct"),
            accuracies,
            "On validation data. The best epoch is the one kept.",
        )
