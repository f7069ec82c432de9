"""Score the validation and test comments with each model, and join the scores into one table."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.console import warn
from pipeline.models.plan import planned_objectives
from pipeline.models.trained import load_comments, unscored_models, usable_models
from pipeline.run import Run
from pipeline.run.folder import files_under
from pipeline.run.results import ModelAccuracy, ScoredModel, ScoreResult, TrainedModel
from pipeline.run.stored import Stored
from queueing.errors import require_choice
from queueing.files import atomic
from train.cluster.workers import on_every_process
from train.device.allocator import keep_freed_memory
from train.fine_tuning.recipe import VAL_SCORES

TABLE = "scores.parquet"


def score_models(run: Run) -> Stored[ScoreResult]:
    models = run.once(usable_models)
    base = run.settings.sweep.model or next(iter(models))
    if _is_one_of_many(run):
        left_to_others = set(unscored_models(run)) - set(run.once(planned_objectives))
        models = {name: model for name, model in models.items() if name not in left_to_others}
    else:
        require_choice("sweep.model", base, models)
    scored = {}
    for name, model in models.items():
        # Features that are there stay: they cost a pass over the training rows.
        before = run.stored(f"score/{name}", ScoredModel)
        features = name == base or (before is not None and before.result.features)
        work = partial(_score, run, name, model, features)
        settings, inputs = {"features": features}, {"model": model.identity}
        scored[name] = run.step(f"score/{name}", ScoredModel, settings, inputs, work)
    base = base if base in scored else next(iter(scored))

    def join(folder: Path) -> tuple[ScoreResult, list[str]]:
        tables = {name: pd.read_parquet(stored.folder / TABLE) for name, stored in scored.items()}
        columns = {f"score_{name}": table.score for name, table in tables.items()}
        with atomic(folder / TABLE) as scratch:
            tables[base].drop(columns="score").assign(**columns).to_parquet(scratch, index=False)
        accuracies = [
            ModelAccuracy(name, models[name].result.family, **own.result.splits)
            for name, own in scored.items()
        ]
        return ScoreResult(accuracies, base, scored[base].result.data), [TABLE]

    identities = {name: own.identity for name, own in scored.items()}
    return run.step("score", ScoreResult, {"base": base}, identities, join)


def _is_one_of_many(run: Run) -> bool:
    """Whether this is a multirun's job that ends with scoring, and so needs no model but its own."""
    return bool(run.settings.swept) and run.settings.stages_to_run == ["train", "score"]


def _score(
    run: Run, name: str, model: Stored[TrainedModel], features: bool, folder: Path
) -> tuple[ScoredModel, list[str]]:
    import torch

    from train.data.tokens import token_cache
    from train.predictions import write_predictions

    hardware = model.result.hardware
    if hardware and hardware.device == "cuda" and not torch.cuda.is_available():
        there = run.command("stage=score")
        warn(f"{name} was trained on a GPU, and scoring here may take hours. On a GPU node, run: {there}")
    on_every_process(keep_freed_memory)
    comments, trained = run.once(load_comments), model.origin.settings
    recipe = replace(
        run.settings.train,
        model=str(model.folder / "model"),
        max_tokens=trained["train.max_tokens"],
        precision=trained["train.precision"],
    )
    val = np.load(model.folder / VAL_SCORES) if VAL_SCORES in model.files else None
    splits = on_every_process(
        write_predictions, comments, recipe, folder, token_cache(run.folder), trained["seed"], features, val
    )
    files = [TABLE, *files_under(folder, "leaderboard", "features")]
    return ScoredModel(splits, features, comments.description), files
