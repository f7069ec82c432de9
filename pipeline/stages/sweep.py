"""Train the last-layer heads, and offer them to `select` as candidates."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from evaluate.scores import ScoreTable, read_scores
from evaluate.selection.candidates import Candidate, count_splits, shares, threshold_name, threshold_routes
from pipeline.console import show_table
from pipeline.inputs import load_system, load_table, uses_own_models
from pipeline.models.scoring import TABLE, score_models
from pipeline.run import Run
from pipeline.run.fingerprints import identity
from pipeline.run.folder import Result
from queueing.errors import InputError
from queueing.files import atomic
from queueing.system.description import describe
from queueing.theory import regret
from train.heads.features import Features
from train.heads.recipe import NAMED_HEADS

HEADS = "heads.npy"


def execute(run: Run) -> Result:
    if not uses_own_models(run):
        raise InputError(
            "The sweep needs a model's last-layer inputs, which scores lack. Run stage=train first."
        )
    settings, system, base = run.settings, run.once(load_system), run.once(score_models)["base"]

    def work(folder: Path) -> Result:
        from train.heads.sweep import sweep_heads

        features = Features.load(run.folder / "score" / base / "features")
        sweep = sweep_heads(features, system, settings.sweep, settings.seed)
        with atomic(folder / HEADS) as scratch:
            np.save(scratch, sweep.heads)
        with atomic(folder / TABLE) as scratch:
            sweep.scores.to_parquet(scratch, index=False)
        kept = {"names": sweep.names, "loss_weights": sweep.loss_weights, "counts": sweep.counts}
        return {"base": base, "classes": system.names, **kept, "files": [HEADS, TABLE]}

    inputs = {"features": identity(run.result(f"score/{base}") or {}), "queue": describe(system)}
    return run.step("sweep", {"sweep": settings.sweep, "seed": settings.seed}, inputs, work)


def load_heads(run: Run) -> tuple[list[Candidate], ScoreTable]:
    """The heads as candidates, and the run's score table with the leading heads added."""
    result, system, table = run.once(execute), run.once(load_system), run.once(load_table)
    if clash := set(result["names"]) & set(table.val.values):
        raise InputError(f"The model name {min(clash)!r} is also a head's. Train it with another model_name.")
    heads = read_scores(run.folder / "sweep" / TABLE, system)
    val, test = (
        own and more and replace(own, values=own.values | more.values)
        for own, more in ((table.val, heads.val), (table.test, heads.test))
    )
    table = replace(table, val=val or table.val, test=test)
    routes, candidates = threshold_routes(system, 0.5), []
    stored = [
        np.array(result["counts"][split]) if split in result["counts"] else None for split in ("val", "test")
    ]
    for position, name in enumerate(result["names"]):
        if name in heads.val.values:
            counts = count_splits(heads, name, routes)
        else:
            counts = tuple(None if split is None else split[position] for split in stored)  # type: ignore[assignment]
        kind = "threshold" if name in NAMED_HEADS else "head"
        candidates.append(
            Candidate(threshold_name(name, 0.5), name, kind, routes, *counts, np.arange(len(system)))
        )
    return candidates, table


def show(run: Run, result: Result) -> None:
    regrets = regret(run.once(load_system), shares(np.array(result["counts"]["val"])))
    random = len(regrets) - len(NAMED_HEADS)
    rows = list(zip(NAMED_HEADS, regrets[random:].tolist(), strict=True))
    if random:
        spread = np.quantile(regrets[:random], (0, 0.5, 1)).tolist()
        rows += zip((f"best of {random}", "median", "worst"), spread, strict=True)
    show_table(f"Last-layer heads on {result['base']}", ("head", "val regret"), rows)
