"""What the train stage will train: each model's name and recipe, given what the run folder holds."""

import re
from dataclasses import dataclass, replace
from operator import attrgetter
from pathlib import Path
from typing import Any

from pipeline.models.trained import load_comments
from pipeline.run import Run
from pipeline.run.fingerprints import file_digest
from pipeline.run.results import TrainedModel
from queueing.errors import InputError
from train.fine_tuning.objectives import Objective
from train.fine_tuning.recipe import TORCH_EPSILON, Recipe, settings_identity, unfinished_identity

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
