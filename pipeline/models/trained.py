"""The models that a run folder holds, and the comments they were trained on."""

from pipeline.console import warn
from pipeline.installation import command
from pipeline.run import Run
from pipeline.run.fingerprints import file_digest, identity
from pipeline.run.folder import RESULT, Result
from pipeline.settings import convert
from queueing.errors import InputError
from train.data.comments import Comments
from train.data.sources import DataSource
from train.fine_tuning.recipe import recorded


def trained_models(run: Run) -> dict[str, Result]:
    """Finished models by name, ERM first."""
    names = [path.parent.name for path in (run.folder / "train").glob(f"*/{RESULT}")]
    names.sort(key=lambda name: (not name.startswith("erm"), name))
    return {name: result for name in names if (result := run.result(f"train/{name}"))}


def unscored_models(run: Run) -> list[str]:
    return [
        name
        for name, model in trained_models(run).items()
        if (run.result(f"score/{name}") or {}).get("inputs") != {"model": identity(model)}
    ]


def data_source(run: Run) -> DataSource:
    """A later stage that names no data goes on with that of the newest model.

    An experiment names only the kind of data, so its older runs stay usable when its preset changes.
    """
    named = any(key.split(".")[0] == "data" for key in run.given)
    if (
        run.settings.stage in ("fetch", "preflight", "train", "all")
        or named
        or not (models := trained_models(run))
    ):
        return run.settings.data
    stored = convert(DataSource, max(models.values(), key=lambda model: model["finished"])["source"], "data")
    return (
        run.settings.data if "experiment" in run.given and stored.name != run.settings.data.name else stored
    )


def load_comments(run: Run) -> Comments:
    return data_source(run).load()


def usable_models(run: Run) -> dict[str, Result]:
    """The models that match the data and the settings given. With none, name the command to run first."""
    models, usable, reason = trained_models(run), {}, f"{run.folder} holds no trained model"
    data = _data_fingerprint(run, models) if models else None
    asked = {f"train.{key}": value for key, value in run.settings.train.identity().items()}
    for name, model in models.items():
        changed = [
            key for key in asked if key in run.given and recorded(model["settings"], key) != asked[key]
        ]
        changed = [key for key in changed if key not in run.settings.swept]
        if model["inputs"]["data"] != data:
            reason = f"{name} was trained on other data"
        elif changed:
            reason = f"{name} was trained with {changed[0]}={recorded(model['settings'], changed[0])}"
        elif not run.is_whole(f"train/{name}", model):
            reason = f"The files of {name} are missing or changed"
        else:
            usable[name] = model
            continue
        if len(models) > 1:
            warn(f"{reason}, so it is left out.")
    if not usable:
        raise InputError(
            f"{reason}. Give scores=FILE, or first run with the same settings:\n"
            + command("stage=train", f"run_dir={run.folder}")
        )
    return usable


def _data_fingerprint(run: Run, models: dict[str, Result]) -> str | None:
    """Found without reading the comments when a model's file is unchanged, or is no longer there."""
    source = data_source(run)
    present = source.file is not None and source.file.exists()
    content = file_digest(source.file) if source.file and present else None
    for model in sorted(models.values(), key=lambda model: -model["finished"]):
        same = all(model["source"][key] == getattr(source, key) for key in ("name", "subset", "columns"))
        if same and (not present or content == model["source_digest"]):
            return model["inputs"]["data"]
    return run.once(load_comments).fingerprint()[:16] if present else None
