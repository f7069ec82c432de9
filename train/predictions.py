"""The work of `stage=score`: write a model's scores, WILDS leaderboard files and features for `heads.py`."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from evaluate.accuracy import AccuracySummary, accuracy_summary
from evaluate.inputs.scores.trained import score_columns
from queueing.files import atomic
from train.cluster.processes import await_files
from train.data.comments import Comments
from train.data.sources import write_leaderboard
from train.device import detect_hardware, make_accelerator, report_hardware
from train.heads import FeatureWriter
from train.model.classifier import score_rows
from train.model.loading import load_saved_model
from train.recipes import Recipe


def write_predictions(
    comments: Comments,
    recipe: Recipe,
    folder: Path,
    cache: Path,
    seed: int,
    save_features: bool,
    val_scores: np.ndarray | None,
) -> dict[str, AccuracySummary]:
    """Score with `recipe.model`, write the outputs into `folder`, and return each held-out split's accuracy.

    Every rank must call this. Only rank 0 writes, and the others return an empty dict. `cache` is the token
    cache, and `seed` only names files. Training's `val_scores` are reused unless features are saved.
    """
    accelerator = make_accelerator(recipe.device)
    await_files(Path(recipe.model))
    hardware = detect_hardware(accelerator.device, recipe.precision)
    report_hardware(f"Scoring with {folder.name}", hardware)
    classifier = load_saved_model(Path(recipe.model), hardware.precision, recipe.fast_path)
    tokens = classifier.to(accelerator.device).tokenize(comments.rows.text, recipe.max_tokens, cache)

    is_held_out = comments.rows.split.isin(("val", "test")).to_numpy()
    shape = (len(comments.rows), len(comments.many_labels)) if comments.many_labels else len(comments.rows)
    scores = np.full(shape, np.nan)
    # The sweep also needs the features of the training rows that would join the queue.
    is_needed = is_held_out | (comments.in_queue & save_features)
    if val_scores is not None and not save_features:
        scores[comments.positions("val")] = val_scores
        is_needed[comments.positions("val")] = False
    rows = np.flatnonzero(is_needed)
    with ExitStack() as stack:
        on_features = None
        if save_features and accelerator.is_main_process:
            scratch = stack.enter_context(atomic(folder / "features"))
            has_bias = classifier.last_layer.bias is not None
            writer = FeatureWriter(scratch, comments, rows, classifier.head(), has_bias)
            on_features = stack.enter_context(writer).write
        elif save_features:
            on_features = _ignore_features
        scores[rows] = score_rows(classifier, tokens, rows, accelerator, on_features)
    if not accelerator.is_main_process:
        return {}

    table = comments.without_text().assign(**score_columns("score", scores, comments.label_names))
    with atomic(folder / "scores.parquet") as scratch:
        table[is_held_out].to_parquet(scratch, index=False)
    summaries = {}
    with atomic(folder / "leaderboard") as scratch:
        for split in ("val", "test"):
            rows = comments.positions(split)
            if len(rows):
                summaries[split] = accuracy_summary(
                    scores[rows], comments.rows.iloc[rows], comments.mentions.iloc[rows], comments.label_names
                )
                write_leaderboard(scratch, split, seed, scores[rows])
    return summaries


def _ignore_features(positions: np.ndarray, inputs: np.ndarray) -> None:
    """Stand in for the writer on the other ranks, so that `score_rows` sends their features to rank 0."""
