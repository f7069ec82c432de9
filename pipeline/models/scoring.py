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
from pipeline.run.fingerprints import identity
from pipeline.run.folder import Result, files_under
from queueing.errors import require_choice
from queueing.files import atomic
from train.cluster.workers import on_every_process
from train.device.allocator import keep_freed_memory
from train.fine_tuning.recipe import VAL_SCORES

TABLE = "scores.parquet"


def score_models(run: Run) -> Result:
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
        features = name == base or bool((run.result(f"score/{name}") or {}).get("features"))
        work = partial(_score, run, name, model, features)
        settings, inputs = {"features": features}, {"model": identity(model)}
        scored[name] = run.step(f"score/{name}", settings, inputs, work)
    base = base if base in scored else next(iter(scored))

    def join(folder: Path) -> Result:
        tables = {name: pd.read_parquet(folder / name / TABLE) for name in scored}
        columns = {f"score_{name}": table.score for name, table in tables.items()}
        with atomic(folder / TABLE) as scratch:
            tables[base].drop(columns="score").assign(**columns).to_parquet(scratch, index=False)
        summary = [
            {"name": name, "family": models[name]["family"]} | result["splits"]
            for name, result in scored.items()
        ]
        return {"models": summary, "base": base, "data": scored[base]["data"], "files": [TABLE]}

    return run.step(
        "score", {"base": base}, {name: identity(result) for name, result in scored.items()}, join
    )


def _is_one_of_many(run: Run) -> bool:
    """Whether this is a multirun's job that ends with scoring, and so needs no model but its own."""
    return bool(run.settings.swept) and run.settings.stages_to_run == ["train", "score"]


def _score(run: Run, name: str, model: Result, features: bool, folder: Path) -> Result:
    import torch

    from train.predictions import write_predictions

    if model.get("hardware", {}).get("device") == "cuda" and not torch.cuda.is_available():
        warn(f"{name} was trained on a GPU, and scoring here may take hours. Run stage=score on a GPU node.")
    on_every_process(keep_freed_memory)
    comments, trained = run.once(load_comments), model["settings"]
    recipe = replace(
        run.settings.train,
        model=str(run.folder / "train" / name / "model"),
        max_tokens=trained["train.max_tokens"],
        precision=trained["train.precision"],
    )
    val = np.load(run.folder / "train" / name / VAL_SCORES) if VAL_SCORES in model["files"] else None
    splits = on_every_process(
        write_predictions, comments, recipe, folder, run.folder / "cache", trained["seed"], features, val
    )
    files = [TABLE, *files_under(folder, "leaderboard", "features")]
    return {"splits": splits, "features": features, "data": comments.description, "files": files}
