"""The models in a run folder: find the trained ones, plan new ones, score them, and store Q-networks.

A classifier is trained in train/MODEL and scored in score/MODEL. A Q-network is trained in dqn/setting_NNN. A
stored model's `origin` has the settings and inputs that it was made from. In a Hydra multirun,
`settings.swept` lists the keys that vary between the jobs.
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
from evaluate.inputs.headers import is_score
from evaluate.inputs.options import TABLE_KEYS
from pipeline.console import say_wrapped, warn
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
from queueing.errors import InputError, quoted_list, require_choice
from queueing.files import atomic
from queueing.policies.network import network_policy
from queueing.policies.policy import ResolvedPolicy
from train.cluster.workers import on_every_process
from train.data.comments import Comments
from train.data.sources import DataSource
from train.objectives import Objective
from train.recipes import (
    TORCH_EPSILON,
    VAL_SCORES,
    Recipe,
    settings_identity,
    stored_setting,
    unfinished_identity,
)

SCORE_TABLE = "scores.parquet"
NETWORK = "network.safetensors"

_NETWORK_LAYERS = 3  # two hidden layers and the output, as train/dqn.py builds them
# When a multirun varies one of these keys, its value becomes part of the model's name.
_NAMING_PREFIXES = ("seed", "train.", "objective.")
# These are too long for a name, or may differ only in letter case and punctuation.
_HASHED_IN_NAMES = ("train.prompt", "train.answers")
# The stages whose stored command shows where a run without models got its scores.
_STAGES_READING_SCORES = ("select", "staff", "triage", "confusion")

Models = dict[str, Stored[TrainedModel]]


def trained_models(run: Run) -> Models:
    """Return the finished models by name, ERM first."""
    names = [path.parent.name for path in (run.folder / "train").glob(f"*/{RESULT}")]
    names.sort(key=lambda name: (not name.startswith("erm"), name))
    return {name: model for name in names if (model := run.stored(f"train/{name}", TrainedModel))}


def usable_models(run: Run) -> Models:
    """Return the trained models that match the command's data and settings. Raise if there is none."""
    models = trained_models(run)
    if not models:
        raise _no_scores_error(run)
    data_fingerprint = _data_fingerprint(run, models)
    usable, last_reason = {}, ""
    for name, model in models.items():
        reason = _why_unusable(run, name, model, data_fingerprint)
        if not reason:
            usable[name] = model
            continue
        last_reason = reason
        if len(models) > 1:
            hint = " To compare all the models, leave out the train.* settings." if "train." in reason else ""
            warn(f"{reason}, so it is left out.{hint}")
    if not usable:
        # Without the model's own data settings, training would replace it with a model of the default data.
        trained_with = _newest_first(models)[0].origin.command or []
        retrain = run.command("stage=train", like=[*trained_with, *run.arguments])
        raise InputError(
            f"{last_reason}. Give the settings that it was trained with, or scores=FILE, or run:\n{retrain}"
        )
    return usable


def data_source(run: Run) -> DataSource:
    """Return the source of the comments. A later stage that names none reuses that of the newest model."""
    names_data = any(key.split(".")[0] == "data" for key in run.overridden_keys)
    if names_data or {"fetch", "preflight", "train"}.intersection(run.settings.stages_to_run):
        return run.settings.data
    models = _newest_first(trained_models(run))
    if not models:
        return run.settings.data
    model_source = models[0].result.source
    # An experiment overrides the model's source only with a data set of another name. Its older runs thus
    # stay usable when its other data settings change.
    names_another_kind = "experiment" in run.overridden_keys and model_source.name != run.settings.data.name
    return run.settings.data if names_another_kind else model_source


def load_comments(run: Run) -> Comments:
    """Load the labelled comments from the run's `data_source`, and say how a user's were read."""
    source = data_source(run)
    comments = source.load()
    if source.path and run.is_new_message(comments.reading):
        say_wrapped([comments.reading], is_indented=False)
    for note in comments.notes:
        run.warn_once(note)
    return comments


def _newest_first(models: Models) -> list[Stored[TrainedModel]]:
    return sorted(models.values(), key=lambda model: -model.result.finished)


def _why_unusable(
    run: Run, name: str, model: Stored[TrainedModel], data_fingerprint: str | None
) -> str | None:
    if model.origin.inputs["data"] != data_fingerprint:
        return f"{name} was trained on other data"
    for setting, requested in run.settings.train.identity().items():
        key = f"train.{setting}"
        trained_with = stored_setting(model.origin.settings, key)
        if key in run.overridden_keys and key not in run.settings.swept and trained_with != requested:
            return f"{name} was trained with {key}={trained_with}"
    return None if model.is_intact() else f"The files of {name} are missing or changed"


def _data_fingerprint(run: Run, models: Models) -> str | None:
    """Return the fingerprint of the run's comments, or None if it cannot be known.

    Loading the comments is slow. So reuse the fingerprint that a model of the same source recorded, unless
    the data file has changed since.
    """
    source = data_source(run)
    if source.name == "hub":  # a data set has no single file that shows a change
        return _comments_fingerprint(run)
    current_digest = file_digest(source.file) if source.file and source.file.exists() else None
    source_key = attrgetter("name", "subset", "positive", *TABLE_KEYS)
    for model in _newest_first(models):
        same_source = source_key(model.result.source) == source_key(source)
        if same_source and current_digest in (None, model.result.source_digest):
            return model.origin.inputs["data"]
    return _comments_fingerprint(run) if current_digest else None


def _comments_fingerprint(run: Run) -> str:
    return run.once(load_comments).fingerprint()[:16]  # truncated as checkpoints record it


def _no_scores_error(run: Run) -> InputError:
    """Explain a run with no model and no scores. The usual cause is an omitted setting or a wrong folder."""
    for stage in _STAGES_READING_SCORES:
        stored = run.stored(stage, object)
        if stored and stored.origin.command:
            arguments = [*stored.origin.command, *run.arguments]
            fixed = run.command(f"stage={run.settings.stage}", like=arguments)
            cause = f"{run.folder} was made with settings that this command leaves out."
            return InputError(f"{cause} With them, it is:\n{fixed}")
    advice = f"scores=FILE, or first run:\n{run.command('stage=train')}"
    if run.folder.exists():
        return InputError(f"{run.folder} holds no trained model. Give {advice}")
    missing, nearby = f"There is no run folder {run.folder}.", _nearby_run_folders(run.folder)
    if matches := difflib.get_close_matches(run.folder.name, nearby, n=1):
        correction = f"run_dir={nearby[matches[0]]}"
        return InputError(f"{missing} Did you mean {correction}? Then run:\n{run.command(correction)}")
    choices = f", which may be {quoted_list(nearby.values())}" if nearby else ""
    return InputError(f"{missing} Check run_dir{choices}. To start one, give {advice}")


def _nearby_run_folders(folder: Path) -> dict[str, str]:
    """Return the paths of the run folders in runs/ or beside `folder`, by name."""
    results = [*sorted(Path("runs").glob(f"*/*/{RESULT}")), *sorted(folder.parent.glob(f"*/*/{RESULT}"))]
    return {path.parents[1].name: str(path.parents[1]) for path in results}


@dataclass(frozen=True)
class PlannedModel:
    """A model that the train stage is to produce. `settings` and `inputs` make up its fingerprint."""

    name: str
    objective: Objective
    recipe: Recipe
    settings: dict[str, Any]
    inputs: dict[str, Any]

    @property
    def step_name(self) -> str:
        """The model's subfolder of the run folder."""
        return f"train/{self.name}"

    @property
    def checkpoint_identity(self) -> dict[str, Any]:
        """What a checkpoint must have recorded for this model to resume from it."""
        return self.settings | {"data": self.inputs["data"]}

    def is_finished(self, run: Run) -> bool:
        """Return whether the run folder holds this model, up to date."""
        return run.up_to_date(self.step_name, TrainedModel, self.settings, self.inputs) is not None

    def is_resumable(self, run: Run) -> bool:
        """Return whether training would resume from a checkpoint in the run folder."""
        has_checkpoint = unfinished_identity(run.folder / self.step_name) == self.checkpoint_identity
        return has_checkpoint and not self.recipe.restart


def planned_objectives(run: Run) -> dict[str, Objective]:
    """Return the objective of each model to train, by the model's name. This loads no data."""
    settings = run.settings
    if settings.objectives and "objective" not in run.overridden_keys:
        objectives = [replace(settings.objective, name=name) for name in settings.objectives]
    else:
        objectives = [settings.objective]
    if settings.model_name and len(objectives) > 1:
        raise InputError("model_name names one model. Add objective=erm, or leave it out.")
    return {_model_name(run, objective): objective for objective in objectives}


def planned_models(run: Run) -> list[PlannedModel]:
    """Return the models that the train stage is to produce, whether or not they are finished."""
    objectives, recipe = run.once(planned_objectives), run.settings.train
    inputs = {"data": _comments_fingerprint(run), "model": _local_model_digests(recipe.model)}

    def plan(name: str, recipe: Recipe) -> PlannedModel:
        settings = settings_identity(objectives[name], recipe, run.settings.seed)
        return PlannedModel(name, objectives[name], recipe, settings, inputs)

    # A stored model or checkpoint that records no AdamW epsilon was trained with torch's default. It stays
    # valid unless the user asks for another epsilon.
    is_unset = recipe.epsilon == Recipe.epsilon and "train.epsilon" not in run.overridden_keys
    accepts_legacy = is_unset or recipe.epsilon == TORCH_EPSILON
    models = []
    for name in objectives:
        legacy = plan(name, replace(recipe, epsilon=None))
        keeps_legacy = accepts_legacy and (legacy.is_finished(run) or legacy.is_resumable(run))
        models.append(legacy if keeps_legacy else plan(name, recipe))
    return models


def _local_model_digests(model: str) -> dict[str, str]:
    """Return a digest of each file of a starting model in a local folder. A Hub model has none."""
    return {path.name: file_digest(path) for path in sorted(Path(model).glob("*")) if path.is_file()}


def _model_name(run: Run, objective: Objective) -> str:
    """Name a model. In a multirun, each varied setting adds a suffix, the seed last: erm_lr0.0001_seed2."""
    stem = run.settings.model_name or objective.name
    swept_suffixes = _name_suffixes(run, sorted(run.settings.swept, key=lambda key: key == "seed"))
    name = stem + "".join(swept_suffixes)
    is_multirun = "swept" in run.overridden_keys
    if not is_multirun or _matches_settings(run, name, objective):
        return name
    # When one job of a multirun is resubmitted, fewer keys vary. Find its folder, which has more suffixes.
    any_suffix = "|".join(map(re.escape, _name_suffixes(run, sorted(run.overridden_keys))))
    for folder in sorted((run.folder / "train").glob(f"{stem}_*")):
        suffixes_match = re.fullmatch(f"{re.escape(stem)}({any_suffix})+", folder.name)
        has_all_swept = all(f"{suffix}_" in f"{folder.name}_" for suffix in swept_suffixes)
        if suffixes_match and has_all_swept and _matches_settings(run, folder.name, objective) is not False:
            return folder.name
    return name


def _name_suffixes(run: Run, keys: list[str]) -> list[str]:
    suffixes = []
    for key in keys:
        if key.startswith(_NAMING_PREFIXES):
            value = attrgetter(key)(run.settings)
            if key in _HASHED_IN_NAMES and value:
                value = f"-{digest(value)[:6]}"
            suffixes.append(re.sub(r"[^a-z0-9_.-]+", "-", f"_{key.rpartition('.')[2]}{value}".lower()))
    return suffixes


def _matches_settings(run: Run, name: str, objective: Objective) -> bool | None:
    """Return whether a folder's checkpoint or model has this run's settings, or None if it has neither."""
    stored_settings = unfinished_identity(run.folder / "train" / name)
    if not stored_settings and (model := run.stored(f"train/{name}", TrainedModel)):
        stored_settings = model.origin.settings
    if not stored_settings:
        return None
    requested = settings_identity(objective, run.settings.train, run.settings.seed)
    return all(stored_settings.get(key, value) == value for key, value in requested.items())


def unscored_models(run: Run) -> list[str]:
    """Return the names of the trained models whose scores are missing or stale."""
    unscored = []
    for name, model in trained_models(run).items():
        scored = run.stored(f"score/{name}", ScoredModel)
        if not scored or scored.origin.inputs != {"model": model.identity}:
            unscored.append(name)
    return unscored


def score_models(run: Run) -> Stored[ScoreResult]:
    """Score the validation and test comments with each usable model, and join the scores in one table."""
    models = run.once(usable_models)
    base = run.settings.sweep.model or next(iter(models))
    if run.settings.swept and run.settings.stages_to_run == ["train", "score"]:
        # This job of a multirun ends with scoring, so it leaves the other jobs to score their own models.
        other_jobs_models = set(unscored_models(run)) - set(run.once(planned_objectives))
        models = {name: model for name, model in models.items() if name not in other_jobs_models}
    else:
        require_choice("sweep.model", base, models)
    scored = {}
    for name, model in models.items():
        # The sweep needs the base model's last-layer inputs (features). They are slow to compute, so any
        # other model that has them keeps them.
        previous = run.stored(f"score/{name}", ScoredModel)
        with_features = name == base or (previous is not None and previous.result.features)
        work = partial(_score_model, run, name, model, with_features)
        settings, inputs = {"features": with_features}, {"model": model.identity}
        scored[name] = run.step(f"score/{name}", ScoredModel, settings, inputs, work)
    if base not in scored:
        base = next(iter(scored))

    def join_tables(folder: Path) -> tuple[ScoreResult, list[str]]:
        tables = {name: pd.read_parquet(stored.folder / SCORE_TABLE) for name, stored in scored.items()}
        headers = list(filter(is_score, tables[base]))  # score, or score_LABEL for each of many labels
        columns = {
            header.replace("score", f"score_{name}", 1): table[header]
            for name, table in tables.items()
            for header in headers
        }
        with atomic(folder / SCORE_TABLE) as scratch:
            tables[base].drop(columns=headers).assign(**columns).to_parquet(scratch, index=False)
        accuracies = [
            ModelAccuracy(name, models[name].result.family, **stored.result.splits)
            for name, stored in scored.items()
        ]
        return ScoreResult(accuracies, base, scored[base].result.data), [SCORE_TABLE]

    identities = {name: stored.identity for name, stored in scored.items()}
    return run.step("score", ScoreResult, {"base": base}, identities, join_tables)


def _score_model(
    run: Run, name: str, model: Stored[TrainedModel], with_features: bool, folder: Path
) -> tuple[ScoredModel, list[str]]:
    import torch

    from train.data.tokens import token_cache
    from train.device import keep_freed_memory
    from train.predictions import write_predictions

    hardware = model.result.hardware
    if hardware and hardware.device == "cuda" and not torch.cuda.is_available():
        command = run.command("stage=score")
        warn(f"{name} was trained on a GPU, and scoring here may take hours. On a GPU node, run: {command}")
    on_every_process(keep_freed_memory)
    comments, trained_with = run.once(load_comments), model.origin.settings
    recipe = replace(
        run.settings.train,
        model=str(model.folder / "model"),
        max_tokens=trained_with["train.max_tokens"],
        precision=trained_with["train.precision"],
    )
    # Training has already scored the validation rows, at its best epoch.
    val_scores = np.load(model.folder / VAL_SCORES) if VAL_SCORES in model.files else None
    cache, seed = token_cache(run.folder), trained_with["seed"]
    accuracies = on_every_process(
        write_predictions, comments, recipe, folder, cache, seed, with_features, val_scores
    )
    files = [SCORE_TABLE, *files_under(folder, "leaderboard", "features")]
    return ScoredModel(accuracies, with_features, comments.description), files


def trial_folder(number: int) -> str:
    """Return the step name of the Q-network at this position in the hyperparameter grid."""
    return f"dqn/setting_{number:03}"


def save_network(folder: Path, layers: list[tuple[np.ndarray, np.ndarray]]) -> None:
    """Save a Q-network, given as the weight and the bias of each layer."""
    tensors: dict[str, np.ndarray] = {}
    for i, (weight, bias) in enumerate(layers):
        tensors |= {f"{i}.weight": weight, f"{i}.bias": bias}
    with atomic(folder / NETWORK) as scratch:
        save_file(tensors, scratch)


def load_network(run: Run, number: int) -> ResolvedPolicy:
    """Load a trained Q-network as a policy."""
    tensors = load_file(run.folder / trial_folder(number) / NETWORK)
    layers = [(tensors[f"{i}.weight"], tensors[f"{i}.bias"]) for i in range(_NETWORK_LAYERS)]
    trial = run.stored(trial_folder(number), TrainedNetwork)
    mask = trial.origin.settings.get("mask", True) if trial else True  # recorded only when false
    return network_policy(layers, mask=mask)


def usable_dqn(run: Run, candidates: dict[str, Candidate]) -> Stored[DqnResult] | None:
    """Return the result of `dqn` if its best network is intact, and was trained for one of `candidates`."""
    dqn = run.stored("dqn", DqnResult)
    if not dqn or dqn.result.candidate not in candidates:
        return None
    trial = run.stored(trial_folder(dqn.result.best), TrainedNetwork)
    has_same_network = trial and trial.identity in dqn.origin.inputs["trials"] and trial.is_intact()
    has_same_matrix = digest(candidates[dqn.result.candidate].believed) == dqn.origin.inputs["confusion"]
    return dqn if has_same_network and has_same_matrix else None
