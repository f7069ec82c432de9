"""The part of the report about last-layer heads: the paper's Figures 7 and 9."""

from collections.abc import Iterator

import numpy as np

from evaluate.candidates import Candidate
from evaluate.selection.regret_errors import regret_interval
from pipeline.decision.findings import Results
from pipeline.report.charts import Chart, Series
from pipeline.wording.names import REGRETS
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
    distinct = len({head.val_counts.tobytes() for head in heads})
    caption += f" Distinct confusion matrices among them: {distinct:,}."
    for number, (label, measure) in measures.items():
        series = [
            Series(name, list(map(measure, own)), [regrets[c.name] for c in own])
            for name, own in sets.items()
        ]
        name, title = f"heads_by_{label.split()[-1]}", f"Regret against {label}"
        yield Chart(name, title, caption, "scatter", label, REGRETS["regret"], series, f"Figure {number}")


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
    queues = {} if own_queue == "rare_toxic" else {"a": own_queue}
    if results.is_reproduction and "rare_toxic" in results.systems:
        queues["b"] = "rare_toxic"
    caption = f"The best head is this queue's, on validation. The regret head was fitted to {own_queue!r}."
    caption += " The 95% intervals are each method's own, over the rows' noise, for one seed of training."
    for letter, queue in queues.items():
        system = results.systems[queue]
        of_heads = regret(system, stack)
        methods = {base.name: base, **named, f"best of {len(heads)}": (best := heads[of_heads.argmin()])}
        ends = [regret_interval(system, c, rivals=of_heads.tolist() * (c is best)) for c in methods.values()]
        regrets = [regret(system, c.val) for c in methods.values()]
        series = [Series(REGRETS["regret"], list(methods), regrets, *np.transpose(ends))]
        if base.test is not None:
            ends = [regret_interval(system, c, on_test=True) for c in methods.values()]
            regrets = [regret(system, c.actual, believed=c.val) for c in methods.values()]
            series.append(Series(REGRETS["test_regret"], list(methods), regrets, *np.transpose(ends)))
        title = f"Training methods, queue {queue}"
        yield Chart(
            "training_methods", title, caption, "dots", "method", "regret", series, f"Figure 9{letter}"
        )
