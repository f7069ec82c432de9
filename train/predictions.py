"""A trained model's outputs on disk: its scores, leaderboard files and last-layer inputs."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from evaluate.accuracy import AccuracySummary, accuracy_summary
from queueing.files import atomic
from train.cluster.processes import await_files
from train.data.comments import Comments
from train.data.sources import write_leaderboard
from train.data.tokens import tokenize
from train.device import announce, make_accelerator, survey
from train.heads import FeatureWriter
from train.model.classifier import Classifier, score_rows
from train.recipes import Recipe


def write_predictions(
    comments: Comments,
    recipe: Recipe,
    folder: Path,
    cache: Path,
    seed: int,
    features: bool,
    val_scores: np.ndarray | None,
) -> dict[str, AccuracySummary]:
    """Score with the model that `recipe` names, and return the accuracy of each split.

    Given `val_scores`, the validation rows are run again only if their features are wanted.
    """
    accelerator = make_accelerator(recipe.device)
    await_files(Path(recipe.model))
    hardware = survey(accelerator.device, recipe.precision)
    announce(f"Scoring with {folder.name}", hardware)
    classifier = Classifier(recipe.model, hardware.precision, recipe.fast_path).to(accelerator.device)
    tokens = tokenize(comments.rows.text, classifier.tokenizer, recipe.max_tokens, cache)
    held_out = comments.rows.split.isin(("val", "test")).to_numpy()
    scores = np.full(len(comments.rows), np.nan)
    if val_scores is not None and not features:
        scores[comments.positions("val")] = val_scores
    # The sweep trains on the training rows that would join the queue.
    rows = np.flatnonzero((held_out | (comments.in_queue & features)) & np.isnan(scores))
    with ExitStack() as stack:
        keep = None
        if features and accelerator.is_main_process:
            scratch = stack.enter_context(atomic(folder / "features"))
            keep = stack.enter_context(FeatureWriter(scratch, comments, rows, classifier.head())).write
        elif features:
            keep = _discard
        scores[rows] = score_rows(classifier, tokens, rows, accelerator, keep)
    if not accelerator.is_main_process:
        return {}
    table = comments.rows.drop(columns="text").assign(score=scores)
    with atomic(folder / "scores.parquet") as scratch:
        table[held_out].to_parquet(scratch, index=False)
    splits = {}
    with atomic(folder / "leaderboard") as scratch:
        for split in ("val", "test"):
            if len(part := comments.positions(split)):
                splits[split] = accuracy_summary(
                    scores[part], table.iloc[part], comments.mentions.iloc[part], comments.label_names
                )
                write_leaderboard(scratch, split, seed, scores[part])
    return splits


def _discard(positions: np.ndarray, inputs: np.ndarray) -> None:
    pass
