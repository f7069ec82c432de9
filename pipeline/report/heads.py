"""The part of the report about last-layer heads: the paper's Figures 7 and 9."""

from collections.abc import Iterator

import numpy as np

from evaluate.selection.candidates import Candidate
from pipeline.report.charts import Chart, Series
from pipeline.report.contents import Results
from queueing.theory import regret
from train.heads.recipe import NAMED_HEADS


def _random_heads(results: Results) -> list[Candidate]:
    """Least regret first."""
    return [candidate for candidate in results.candidates.values() if candidate.kind == "head"]


def regret_against_accuracy(results: Results) -> Iterator[Chart]:
    if not (heads := _random_heads(results)):
        return
    base = results.role("base")
    sets = {f"{len(heads)} heads": heads, base.name: [base], "least regret": heads[:1]}
    regrets = {row.name: row.regret for row in results.select.candidates}
    measures = {
        "7a": ("accuracy", lambda candidate: candidate.accuracy(candidate.val_counts)),
        "7b": ("accuracy in the worst queue class", lambda candidate: candidate.val.diagonal().min()),
    }
    caption = "Each dot is a last layer trained under random class weights, on validation data."
    for number, (label, measure) in measures.items():
        series = [
            Series(name, list(map(measure, own)), [regrets[c.name] for c in own])
            for name, own in sets.items()
        ]
        title = f"Figure {number}. Regret against {label}"
        yield Chart(f"figure_{number}", title, caption, "scatter", label, "regret", series)


def training_methods(results: Results) -> Iterator[Chart]:
    if not (heads := _random_heads(results)):
        return
    base, stack = results.role("base"), np.array([head.val for head in heads])
    named = {
        candidate.model.replace("_", " "): candidate
        for candidate in results.candidates.values()
        if candidate.model in NAMED_HEADS and candidate.kind != "bins"
    }
    own_queue = results.select.queue
    queues = [name for name in results.systems if name in (own_queue, "rare_toxic")]
    caption = f"The best head is this queue's, on validation. The regret head was fitted to {own_queue}."
    for letter, queue in zip("ab", queues, strict=False):
        system = results.systems[queue]
        methods = {base.name: base, **named, f"best of {len(heads)}": heads[regret(system, stack).argmin()]}
        series = [Series("validation", list(methods), [regret(system, c.val) for c in methods.values()])]
        if base.test is not None:
            on_test = [regret(system, c.actual, believed=c.val) for c in methods.values()]
            series.append(Series("test", list(methods), on_test))
        title = f"Figure 9{letter}. Training methods, queue {queue}"
        yield Chart(f"figure_9{letter}", title, caption, "dots", "method", "regret", series)
