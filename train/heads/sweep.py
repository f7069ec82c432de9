"""The sweep of Section 6: heads under random, cost and cost/frequency weights, and one fitted to regret."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evaluate.candidates import shares
from evaluate.reader import read_table
from evaluate.scores.rows import classes_of_flags, match_groups, require_every_class
from queueing.scheduler.intake import probability
from queueing.system import System
from queueing.theory import quadratic_stand_in, regret
from train.heads.features import Features
from train.heads.fitting import TrainingRows, fit_heads, fit_regret_head
from train.heads.recipe import SweepRecipe

# Scores are kept for this many random heads, which is enough to compare the leaders row by row.
_KEPT = 10
_CHUNK_ROWS = 8_192


@dataclass(frozen=True)
class Sweep:
    """`counts` holds each split's confusion counts by head. `scores` is the leading heads' score table."""

    names: list[str]
    heads: np.ndarray
    loss_weights: np.ndarray
    counts: dict[str, np.ndarray]
    scores: pd.DataFrame
    steps: int
    unconverged: int


def sweep_heads(features: Features, system: System, recipe: SweepRecipe, seed: int) -> Sweep:
    table = read_table(features.rows, ("label", "group").__contains__)
    group = match_groups(table, system, np.ones(len(table), bool), [])
    true_class = classes_of_flags(system, group, table.flags("label"))
    splits = {
        split: np.flatnonzero((features.rows.split == split) & (group >= 0))
        for split in ("train", "val", "test")
        if (features.rows.split == split).any()
    }
    for split, rows in splits.items():
        require_every_class(true_class[rows], system, f"The data has no {split} rows")
    train = splits.pop("train")
    labels, has_bias = features.rows.label.to_numpy(), bool(features.head[-1])  # no trained bias is exactly 0
    training = TrainingRows(features.inputs[train], labels[train], true_class[train], has_bias)
    costs, frequencies = quadratic_stand_in(system), np.bincount(training.true_class) / len(train)
    random = np.random.default_rng(seed).uniform(0, recipe.max_weight, (recipe.heads, len(system)))
    weights = np.vstack([random, costs, costs / frequencies])
    fitted = fit_heads(training, features.head, weights, recipe, seed)
    heads = np.vstack([fitted.heads, fit_regret_head(training, features.head, system, recipe, seed)])
    names = recipe.names
    counts = {split: _count(features, rows, true_class, heads, system) for split, rows in splits.items()}
    leaders = np.argsort(regret(system, shares(counts["val"][: recipe.heads])), kind="stable")[:_KEPT]
    kept = [*leaders, *range(recipe.heads, len(heads))]
    held_out = np.flatnonzero(features.rows.split != "train")
    scores = np.vstack([probability(_logits(features, rows, heads[kept])) for rows in _chunks(held_out)])
    columns = {f"score_{names[head]}": column for head, column in zip(kept, scores.T, strict=True)}
    leading = features.rows.iloc[held_out].assign(**columns)
    return Sweep(names, heads, weights, counts, leading, fitted.steps, int((~fitted.is_converged).sum()))


def _chunks(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, len(rows) // _CHUNK_ROWS + 1)


def _logits(features: Features, rows: np.ndarray, heads: np.ndarray) -> np.ndarray:
    return features.inputs[rows] @ heads[:, :-1].T + heads[:, -1]


def _count(
    features: Features, rows: np.ndarray, true_class: np.ndarray, heads: np.ndarray, system: System
) -> np.ndarray:
    counts = np.zeros((len(heads), len(system), len(system)), int)
    for toxic, safe in system.binary_pairs():
        for k in (toxic, safe):
            own = rows[true_class[rows] == k]
            counts[:, k, toxic] = sum(
                (_logits(features, part, heads) >= 0).sum(axis=0) for part in _chunks(own)
            )
            counts[:, k, safe] = len(own) - counts[:, k, toxic]
    return counts
