"""The sweep stage: retrain the base model's last layer under many class weights.

Each new last layer is a head, and becomes a candidate for `select`.
"""

from pathlib import Path

import numpy as np

from evaluate.candidates import (
    Candidate,
    count_splits,
    normalise_counts,
    prediction_routes,
    threshold_name,
    threshold_routes,
)
from evaluate.inputs.scores import read_trained_scores
from evaluate.score_table import ScoreTable
from pipeline.console import say, show_table
from pipeline.inputs import load_system, load_table, show_notes, uses_trained_models
from pipeline.models import SCORE_TABLE, score_models
from pipeline.report.formatting import REGRET_NAMES
from pipeline.run import Run
from pipeline.run.results import SweepResult
from pipeline.run.stored import Stored
from queueing.errors import InputError
from queueing.files import atomic
from queueing.system.description import describe
from queueing.theory import regret
from train.recipes import NAMED_HEADS

HEADS = "heads.npy"


def execute(run: Run) -> Stored[SweepResult]:
    """Train the heads on the base model's saved features, unless they are up to date."""
    if not uses_trained_models(run):
        raise InputError(
            "The sweep retrains a model's last layer, and this run has no model. Run stage=train first."
        )
    settings, system, scored = run.settings, run.once(load_system), run.once(score_models)
    base = scored.result.base

    def work(folder: Path) -> tuple[SweepResult, list[str]]:
        from train.heads import Features, sweep_heads

        features = Features.load(scored.folder / base / "features")
        sweep = sweep_heads(features, system, settings.sweep, settings.seed)
        with atomic(folder / HEADS) as scratch:
            np.save(scratch, sweep.heads)
        with atomic(folder / SCORE_TABLE) as scratch:
            sweep.scores.to_parquet(scratch, index=False)
        result = SweepResult(
            base=base,
            classes=system.names,
            names=sweep.names,
            loss_weights=sweep.loss_weights,
            counts=sweep.counts,
            distinct=len(_heads_per_matrix(sweep.counts)),
            steps=sweep.steps,
            unconverged=sweep.unconverged,
        )
        return result, [HEADS, SCORE_TABLE]

    # The score step's inputs have each model's identity. Only the base model's matters here.
    inputs = {"features": scored.origin.inputs[base], "queue": describe(system)}
    return run.step("sweep", SweepResult, {"sweep": settings.sweep, "seed": settings.seed}, inputs, work)


def load_heads(run: Run) -> tuple[list[Candidate], ScoreTable]:
    """Return the heads as candidates, and the run's score table with the best heads' scores added.

    The sweep keeps per-row scores only for the best heads. The others have just their confusion counts.
    """
    stored, system, table = run.once(execute), run.once(load_system), run.once(load_table)
    names, counts = stored.result.names, stored.result.counts
    if clash := set(names) & set(table.val.values):
        raise InputError(f"The model name {min(clash)!r} is also a head's. Train it with another model_name.")
    head_scores = read_trained_scores(stored.folder / SCORE_TABLE, system)

    is_binary = system.is_binary
    routes = threshold_routes(system, 0.5) if is_binary else prediction_routes(system)
    nominal_classes = np.arange(len(system))  # without bins, queue k stands for class k
    named_kind = "threshold" if is_binary else "prediction"
    candidates = []
    for i, name in enumerate(names):
        if name in head_scores.val.values:
            val, test = count_splits(head_scores, name, routes)
        else:
            val = counts["val"][i]
            test = counts["test"][i] if "test" in counts else None
        kind = named_kind if name in NAMED_HEADS else "head"  # "head" marks random class weights
        candidate_name = threshold_name(name, 0.5) if is_binary else name
        candidates.append(Candidate(candidate_name, name, kind, routes, val, test, nominal_classes))
    return candidates, table.with_models_of(head_scores)


def _heads_per_matrix(counts: dict[str, np.ndarray]) -> np.ndarray:
    """Count the heads that share each distinct validation confusion matrix."""
    return np.unique(counts["val"], axis=0, return_counts=True)[1]


def notes(result: SweepResult) -> list[str]:
    """Return a warning if most heads have the same confusion matrix, or have not converged."""
    n_heads, n_weighted = len(result.names), len(result.loss_weights)
    n_identical = int(_heads_per_matrix(result.counts).max())
    most_unconverged = (result.unconverged or 0) > n_weighted / 2
    if most_unconverged:
        when = f" after only {result.steps:,} optimiser {'step' if result.steps == 1 else 'steps'}"
        advice = "Raise sweep.epochs, or change sweep.lr."
    else:
        when, advice = "", "Try more epochs, more rows or another model."
    if n_identical > n_heads / 2:
        how_many, compared = (
            ("All", "nothing") if n_identical == n_heads else (f"{n_identical:,} of", "little")
        )
        finding = f"{how_many} {n_heads:,} heads have the same validation confusion matrix{when}"
        return [f"{finding}, so the sweep has compared {compared}. {advice}"]
    if most_unconverged:
        finding = f"{result.unconverged:,} of the {n_weighted:,} weighted heads have not converged{when}"
        return [f"{finding}, so the sweep does not show all that their weights can do. {advice}"]
    return []


def show(run: Run, stored: Stored[SweepResult]) -> None:
    """Print how many heads were trained and how many differ, with any warning."""
    result = stored.result
    n_distinct = len(_heads_per_matrix(result.counts))
    matrices = f"{n_distinct:,} distinct validation confusion {'matrices' if n_distinct > 1 else 'matrix'}"
    say(f"Swept {len(result.names):,} new last layers, or heads, on {result.base}, with {matrices}.")
    show_notes(run, notes(result))


def show_tables(run: Run, stored: Stored[SweepResult]) -> None:
    """Print the validation regret of each named head, and its range over the randomly weighted ones."""
    regrets = np.asarray(regret(run.once(load_system), normalise_counts(stored.result.counts["val"])))
    n_random = len(regrets) - len(NAMED_HEADS)  # the named heads come last
    rows = list(zip(NAMED_HEADS, regrets[n_random:].tolist(), strict=True))
    if n_random:
        quantiles = np.quantile(regrets[:n_random], (0, 0.5, 1)).tolist()
        rows += zip((f"best of {n_random}", "median", "worst"), quantiles, strict=True)
    show_table(f"Last-layer heads on {stored.result.base}", ("head", REGRET_NAMES["regret"]), rows)
