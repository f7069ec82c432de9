"""The Q-networks that a run folder holds.

The models that a run folder holds, and the comments they were trained on.

What the train stage will train: each model's name and recipe, given what the run folder holds.

Score the validation and test comments with each model, and join the scores into one table.
"""

import difflib
import re
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from safetensors.numpy import load_file, save_file

from evaluate.candidates import Candidate
from pipeline.console import warn
from pipeline.run import Run
from pipeline.run.folder import files_under
from pipeline.run.results import (
    DqnResult,
    ModelAccuracy,
    ScoredModel,
    ScoreResult,
    TrainedModel,
    TrainedNetwork,
)
from pipeline.run.stored import RESULT, Stored, digest, file_digest
from queueing.errors import InputError, listed, require_choice
from queueing.files import atomic
from queueing.policies.network import network_policy
from queueing.policies.policy import Rule
from train.cluster.workers import on_every_process
from train.data.comments import Comments
from train.data.sources import DataSource
from train.device import keep_freed_memory
from train.objectives import Objective
from train.recipes import TORCH_EPSILON, VAL_SCORES, Recipe, recorded, settings_identity, unfinished_identity

Models = dict[str, Stored[TrainedModel]]


def trained_models(run: Run) -> Models:
    """Finished models by name, ERM first."""
    names = [path.parent.name for path in (run.folder / "train").glob(f"*/{RESULT}")]
    names.sort(key=lambda name: (not name.startswith("erm"), name))
    return {name: model for name in names if (model := run.stored(f"train/{name}", TrainedModel))}


def unscored_models(run: Run) -> list[str]:
    unscored = []
    for name, model in trained_models(run).items():
        scored = run.stored(f"score/{name}", ScoredModel)
        if not scored or scored.origin.inputs != {"model": model.identity}:
            unscored.append(name)
    return unscored


def data_source(run: Run) -> DataSource:
    """A later stage that names no data goes on with that of the newest model.

    An experiment names only the kind of data, so its older runs stay usable when its preset changes.
    """
    is_named = any(key.split(".")[0] == "data" for key in run.given)
    if is_named or {"fetch", "preflight", "train"}.intersection(run.settings.stages_to_run):
        return run.settings.data
    models = _newest_first(trained_models(run))
    if not models:
        return run.settings.data
    stored = models[0].result.source
    names_another_kind = "experiment" in run.given and stored.name != run.settings.data.name
    return run.settings.data if names_another_kind else stored


def load_comments(run: Run) -> Comments:
    return data_source(run).load()


def usable_models(run: Run) -> Models:
    """The models that match the data and the settings given. With none, name the command to run first."""
    if not (models := trained_models(run)):
        raise no_scores(run)
    usable, reason, data = {}, "", _data_fingerprint(run, models)
    for name, model in models.items():
        if objection := _objection(run, name, model, data):
            reason = objection
            if len(models) > 1:
                remedy = " To compare all the models, leave out the train.* settings." * ("train." in reason)
                warn(f"{reason}, so it is left out.{remedy}")
        else:
            usable[name] = model
    if not usable:
        # Without its data settings, training would replace the model with one of the default data.
        made_by = _newest_first(models)[0].origin.command or []
        train = run.command("stage=train", like=[*made_by, *run.arguments])
        raise InputError(
            f"{reason}. Give the settings that it was trained with, or scores=FILE, or run:\n{train}"
        )
    return usable


def _objection(run: Run, name: str, model: Stored[TrainedModel], data: str | None) -> str | None:
    if model.origin.inputs["data"] != data:
        return f"{name} was trained on other data"
    for setting, asked in run.settings.train.identity().items():
        key = f"train.{setting}"
        used = recorded(model.origin.settings, key)
        if key in run.given and key not in run.settings.swept and used != asked:
            return f"{name} was trained with {key}={used}"
    return None if model.is_whole() else f"The files of {name} are missing or changed"


def _data_fingerprint(run: Run, models: Models) -> str | None:
    """Found without reading the comments when a model's file is unchanged, or is no longer there."""
    source = data_source(run)
    present = source.file is not None and source.file.exists()
    content = file_digest(source.file) if source.file and present else None
    for model in _newest_first(models):
        own = model.result.source
        same = (own.name, own.subset, own.columns) == (source.name, source.subset, source.columns)
        same = same and own.positive == source.positive
        if same and (not present or content == model.result.source_digest):
            return model.origin.inputs["data"]
    return run.once(load_comments).fingerprint()[:16] if present else None


def _newest_first(models: Models) -> list[Stored[TrainedModel]]:
    return sorted(models.values(), key=lambda model: -model.result.finished)


_IN_NAMES = ("seed", "train.", "objective.")


@dataclass(frozen=True)
class PlannedModel:
    """`settings` and `inputs` are all that the model depends on."""

    name: str
    objective: Objective
    recipe: Recipe
    settings: dict[str, Any]
    inputs: dict[str, Any]

    @property
    def place(self) -> str:
        return f"train/{self.name}"

    @property
    def checkpoint_identity(self) -> dict[str, Any]:
        return self.settings | {"data": self.inputs["data"]}

    def is_finished(self, run: Run) -> bool:
        return run.finished(self.place, TrainedModel, self.settings, self.inputs) is not None


def planned_objectives(run: Run) -> dict[str, Objective]:
    """By the name of the model. This reads no data."""
    settings = run.settings
    names = settings.objectives if settings.objectives and "objective" not in run.given else None
    objectives = [replace(settings.objective, name=name) for name in names or [settings.objective.name]]
    if settings.model_name and len(objectives) > 1:
        raise InputError("model_name names one model. Add objective=erm, or leave it out.")
    return {_model_name(run, objective): objective for objective in objectives}


def planned_models(run: Run) -> list[PlannedModel]:
    objectives, recipe = run.once(planned_objectives), run.settings.train
    inputs = {"data": run.once(load_comments).fingerprint()[:16], "model": _local_model(recipe.model)}

    def plan(name: str, recipe: Recipe) -> PlannedModel:
        settings = settings_identity(objectives[name], recipe, run.settings.seed)
        return PlannedModel(name, objectives[name], recipe, settings, inputs)

    # Stored work that records no epsilon goes on without one, unless another is asked for.
    is_default = recipe.epsilon == Recipe.epsilon and "train.epsilon" not in run.given
    may_keep = is_default or recipe.epsilon == TORCH_EPSILON
    planned = []
    for name in objectives:
        earlier = plan(name, replace(recipe, epsilon=None))
        planned.append(earlier if may_keep and _is_stored(run, earlier) else plan(name, recipe))
    return planned


def _is_stored(run: Run, model: PlannedModel) -> bool:
    if model.is_finished(run):
        return True
    is_begun = unfinished_identity(run.folder / model.place) == model.checkpoint_identity
    return is_begun and not model.recipe.restart


def _local_model(name: str) -> dict[str, str]:
    """A starting model in a folder is an input file like any other."""
    return {path.name: file_digest(path) for path in sorted(Path(name).glob("*")) if path.is_file()}


def _model_name(run: Run, objective: Objective) -> str:
    """In a multirun, each varied setting joins the name: erm_lr0.0001_seed2."""
    stem = run.settings.model_name or objective.name
    varied = _marks(run, sorted(run.settings.swept, key=lambda key: key == "seed"))
    name = stem + "".join(varied)
    is_multirun = "swept" in run.given
    if not is_multirun or _has_settings(run, name, objective):
        return name
    # One job of an earlier multirun, submitted again, varies less than before and must find its folder.
    any_mark = "|".join(map(re.escape, _marks(run, sorted(run.given))))
    for folder in sorted((run.folder / "train").glob(f"{stem}_*")):
        is_named_alike = re.fullmatch(f"{re.escape(stem)}({any_mark})+", folder.name)
        has_varied = all(f"{mark}_" in f"{folder.name}_" for mark in varied)
        if is_named_alike and has_varied and _has_settings(run, folder.name, objective) is not False:
            return folder.name
    return name


def _marks(run: Run, keys: list[str]) -> list[str]:
    """What each key adds to a name, such as _seed2."""
    marks = [
        f"_{key.rpartition('.')[2]}{attrgetter(key)(run.settings)}"
        for key in keys
        if key.startswith(_IN_NAMES)
    ]
    return [re.sub(r"[^a-z0-9_.-]+", "-", mark.lower()) for mark in marks]


def _has_settings(run: Run, name: str, objective: Objective) -> bool | None:
    """Whether the work in a model's folder has this run's settings. None if there is no work yet."""
    stored = unfinished_identity(run.folder / "train" / name)
    if not stored and (finished := run.stored(f"train/{name}", TrainedModel)):
        stored = finished.origin.settings
    if not stored:
        return None
    wanted = settings_identity(objective, run.settings.train, run.settings.seed)
    return all(stored.get(key, value) == value for key, value in wanted.items())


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


NETWORK = "network.safetensors"
_LAYERS = 3


def trial_folder(number: int) -> str:
    return f"dqn/setting_{number:03}"


def save_network(folder: Path, layers: list[tuple[np.ndarray, np.ndarray]]) -> None:
    tensors: dict[str, np.ndarray] = {}
    for number, (weight, bias) in enumerate(layers):
        tensors |= {f"{number}.weight": weight, f"{number}.bias": bias}
    with atomic(folder / NETWORK) as scratch:
        save_file(tensors, scratch)


def load_network(run: Run, number: int) -> Rule:
    tensors = load_file(run.folder / trial_folder(number) / NETWORK)
    layers = [(tensors[f"{n}.weight"], tensors[f"{n}.bias"]) for n in range(_LAYERS)]
    trial = run.stored(trial_folder(number), TrainedNetwork)
    return network_policy(layers, mask=not trial or trial.origin.settings.get("mask", True))


def usable_dqn(run: Run, candidates: dict[str, Candidate]) -> Stored[DqnResult] | None:
    """The result of `dqn`, if its network was trained for one of these candidates and is still in place."""
    dqn = run.stored("dqn", DqnResult)
    if not dqn or dqn.result.candidate not in candidates:
        return None
    trial = run.stored(trial_folder(dqn.result.best), TrainedNetwork)
    is_in_place = trial and trial.identity in dqn.origin.inputs["trials"] and trial.is_whole()
    has_same_matrix = digest(candidates[dqn.result.candidate].believed) == dqn.origin.inputs["confusion"]
    return dqn if is_in_place and has_same_matrix else None


_START_FROM_SCORES = ("select", "staff", "triage", "confusion")


def no_scores(run: Run) -> InputError:
    """For a run folder with no trained model."""
    for stage in _START_FROM_SCORES:
        if (stored := run.stored(stage, object)) and stored.origin.command:
            same = run.command(f"stage={run.settings.stage}", like=[*stored.origin.command, *run.arguments])
            return InputError(
                f"{run.folder} was made with settings that this command leaves out. With them, it is:\n{same}"
            )
    cause = f"{run.folder} holds no trained model. Give"
    if not run.folder.exists():
        others = _other_folders(run.folder)
        if nearest := difflib.get_close_matches(run.folder.name, others, n=1):
            meant = f"run_dir={others[nearest[0]]}"
            mended = run.command(meant)
            return InputError(
                f"There is no run folder {run.folder}. Did you mean {meant}? Then run:\n{mended}"
            )
        known = f", which may be {listed(others.values())}" if others else ""
        cause = f"There is no run folder {run.folder}. Check run_dir{known}. To start one, give"
    return InputError(f"{cause} scores=FILE, or first run:\n{run.command('stage=train')}")


def _other_folders(folder: Path) -> dict[str, str]:
    """The paths of the run folders beside it or in runs/, by their names."""
    results = (
        path for place in (Path("runs"), folder.parent) for path in sorted(place.glob(f"*/*/{RESULT}"))
    )
    return {path.parents[1].name: str(path.parents[1]) for path in results}
