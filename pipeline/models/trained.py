"""The models that a run folder holds, and the comments they were trained on."""

from pipeline.console import warn
from pipeline.run import Run
from pipeline.run.fingerprints import file_digest
from pipeline.run.missing import no_scores
from pipeline.run.results import ScoredModel, TrainedModel
from pipeline.run.stored import RESULT, Stored
from queueing.errors import InputError
from train.data.comments import Comments
from train.data.sources import DataSource
from train.fine_tuning.recipe import recorded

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
