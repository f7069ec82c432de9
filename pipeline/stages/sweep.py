"""Train the last-layer heads, and offer them to `select` as candidates."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from evaluate.candidates import Candidate, count_splits, shares, threshold_name, threshold_routes
from evaluate.scores import ScoreTable, read_own_scores
from pipeline.console import say, show_table
from pipeline.inputs import load_system, load_table, show_notes, uses_own_models
from pipeline.models import TABLE, score_models
from pipeline.report.formatting import REGRET_NAMES
from pipeline.run import Run
from pipeline.run.results import SweepResult
from pipeline.run.stored import Stored
from queueing.errors import InputError
from queueing.files import atomic
from queueing.system.description import describe
from queueing.theory import regret
from train.heads import Features
from train.recipes import NAMED_HEADS

HEADS = "heads.npy"


def execute(run: Run) -> Stored[SweepResult]:
    if not uses_own_models(run):
        raise InputError(
            "The sweep retrains a model's last layer, and this run has no model. Run stage=train first."
        )
    settings, system, scored = run.settings, run.once(load_system), run.once(score_models)
    base = scored.result.base

    def work(folder: Path) -> tuple[SweepResult, list[str]]:
        from train.heads import sweep_heads

        features = Features.load(scored.folder / base / "features")
        sweep = sweep_heads(features, system, settings.sweep, settings.seed)
        with atomic(folder / HEADS) as scratch:
            np.save(scratch, sweep.heads)
        with atomic(folder / TABLE) as scratch:
            sweep.scores.to_parquet(scratch, index=False)
        result = SweepResult(
            base=base,
            classes=system.names,
            names=sweep.names,
            loss_weights=sweep.loss_weights,
            counts=sweep.counts,
            distinct=len(_heads_by_matrix(sweep.counts)),
            steps=sweep.steps,
            unconverged=sweep.unconverged,
        )
        return result, [HEADS, TABLE]

    # The scores' inputs are the identities of the scored models.
    inputs = {"features": scored.origin.inputs[base], "queue": describe(system)}
    return run.step("sweep", SweepResult, {"sweep": settings.sweep, "seed": settings.seed}, inputs, work)


def load_heads(run: Run) -> tuple[list[Candidate], ScoreTable]:
    """The heads as candidates, and the run's score table with the leading heads added."""
    stored, system, table = run.once(execute), run.once(load_system), run.once(load_table)
    names, counts = stored.result.names, stored.result.counts
    if clash := set(names) & set(table.val.values):
        raise InputError(f"The model name {min(clash)!r} is also a head's. Train it with another model_name.")
    leading = read_own_scores(stored.folder / TABLE, system)

    routes, nominal, candidates = threshold_routes(system, 0.5), np.arange(len(system)), []
    for position, name in enumerate(names):
        if name in leading.val.values:
            val, test = count_splits(leading, name, routes)
        else:
            val, test = counts["val"][position], counts["test"][position] if "test" in counts else None
        kind = "threshold" if name in NAMED_HEADS else "head"
        candidates.append(Candidate(threshold_name(name, 0.5), name, kind, routes, val, test, nominal))
    return candidates, _side_by_side(table, leading)


def _side_by_side(table: ScoreTable, more: ScoreTable) -> ScoreTable:
    """The models of two tables of the same rows."""
    val, test = replace(table.val, values=table.val.values | more.val.values), None
    if table.test and more.test:
        test = replace(table.test, values=table.test.values | more.test.values)
    return replace(table, val=val, test=test)


def _heads_by_matrix(counts: dict[str, np.ndarray]) -> np.ndarray:
    """Count the heads that share each distinct validation confusion matrix."""
    return np.unique(counts["val"], axis=0, return_counts=True)[1]


def notes(result: SweepResult) -> list[str]:
    """Warn if most heads are alike, or have not converged."""
    heads, weighted = len(result.names), len(result.loss_weights)
    after, advice = "", "Try more epochs, more rows or another model."
    if is_unconverged := 2 * (result.unconverged or 0) > weighted:
        after = f" after only {result.steps:,} optimiser step{'s' * (result.steps != 1)}"
        advice = "Raise sweep.epochs, or change sweep.lr."
    if 2 * (alike := int(_heads_by_matrix(result.counts).max())) > heads:
        share, compared = ("All", "nothing") if alike == heads else (f"{alike:,} of", "little")
        finding = f"{share} {heads:,} heads have the same validation confusion matrix{after}"
        return [f"{finding}, so the sweep has compared {compared}. {advice}"]
    if is_unconverged:
        finding = f"{result.unconverged:,} of the {weighted:,} weighted heads have not converged{after}"
        return [f"{finding}, so the sweep does not show all that their weights can do. {advice}"]
    return []


def show(run: Run, stored: Stored[SweepResult]) -> None:
    result, distinct = stored.result, len(_heads_by_matrix(stored.result.counts))
    matrices = f"{distinct:,} distinct validation confusion matri{'ces' if distinct > 1 else 'x'}"
    say(f"Swept {len(result.names):,} new last layers, or heads, on {result.base}, with {matrices}.")
    show_notes(run, notes(result))


def show_tables(run: Run, stored: Stored[SweepResult]) -> None:
    regrets = np.asarray(regret(run.once(load_system), shares(stored.result.counts["val"])))
    random = len(regrets) - len(NAMED_HEADS)
    rows = list(zip(NAMED_HEADS, regrets[random:].tolist(), strict=True))
    if random:
        spread = np.quantile(regrets[:random], (0, 0.5, 1)).tolist()
        rows += zip((f"best of {random}", "median", "worst"), spread, strict=True)
    show_table(f"Last-layer heads on {stored.result.base}", ("head", REGRET_NAMES["regret"]), rows)
