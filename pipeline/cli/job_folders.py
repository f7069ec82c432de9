"""Give each job of a multirun a run folder of its own, where the jobs would overwrite each other in one."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from pipeline.commands import by_key, unescape_key
from pipeline.console import warn
from pipeline.exports import safe_file_name
from pipeline.models import trained_models
from pipeline.run import Run
from pipeline.settings import read_settings

# Jobs that vary only these share run_dir, because each value gets a subfolder of a stage.
_SHARING_PREFIXES = ("seed", "objective", "train.", "dqn.setting", "model_name", "stage")
# Jobs that differ only in these are parts of one run.
_PARTS_OF_A_RUN = ("stage", "stages", "dqn.setting")
# Jobs that train, and differ in one of these, train different models.
_TRAINING_PREFIXES = ("seed", "objective", "train.", "model_name", "data", "experiment")
_SEEDED_STAGES = {"select", "simulate", "staff", "replay", "triage"}
_MAX_NAME_LENGTH = 200  # file systems allow 255 bytes


def resolve_job(config: DictConfig, arguments: tuple[str, ...]) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Return a job's resolved settings and its arguments, both with the run folder that it works in."""
    config = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    if _needs_own_folder(swept := _swept(config)) and config.run_dir:
        run_dir = str(Path(str(config.run_dir), _folder_name(swept, arguments, config.seed)))
        config = config.copy()
        # Before resolving, as other settings may refer to run_dir.
        config.run_dir, config.swept = run_dir.replace("${", r"\${"), []
        arguments = tuple((by_key(arguments) | {"run_dir": f"run_dir={run_dir}"}).values())
    return cast(dict, OmegaConf.to_container(config, resolve=True)), arguments


def prepare_folder(run: Run, config: DictConfig) -> None:
    """Make a job's own folder, with links to the models in run_dir unless it trains others."""
    swept, stages = _swept(config), run.settings.stages_to_run
    if not _needs_own_folder(swept):
        if "seed" in swept and "train" not in stages and _SEEDED_STAGES.intersection(stages):
            warn(
                f"These jobs share {run.folder}, which keeps only the last seed's results. To keep all, add "
                f"'run_dir={run.folder}/${{seed}}'"
            )
        return
    run.folder.mkdir(parents=True, exist_ok=True)  # so that `compare` can name a job that fails at once
    trains_others = "train" in stages and any(key.startswith(_TRAINING_PREFIXES) for key in swept)
    shared = [] if trains_others else shared_models(run, config)
    train = run.folder / "train"
    if not shared:
        if "train" in stages:  # it must not train through links that an earlier command left
            for link in filter(Path.is_symlink, [train, *run.folder.glob("score/*")]):
                link.unlink()
            if run.settings.has_models and not trains_others:
                warn("Each job trains the same models. To train them once, first run stage=train without -m.")
    elif train.is_symlink() or not train.exists():
        _link(train, Path("..", "train"))
        for name in shared:  # each job joins the models' scores in a table of its own
            (run.folder.parent / "score" / name).mkdir(parents=True, exist_ok=True)
            _link(run.folder / "score" / name, Path("..", "..", "score", name))


def shared_models(run: Run, config: DictConfig) -> list[str]:
    """Return the names of the models in the folder above a job's own."""
    return list(trained_models(_parent(run))) if _needs_own_folder(_swept(config)) else []


def models_owner(config: DictConfig, arguments: tuple[str, ...]) -> Run:
    """Return the job's run, on the folder whose models it will use."""
    run = Run(read_settings(resolve_job(config, arguments)[0]), arguments)
    return _parent(run) if shared_models(run, config) and not (run.folder / "train").exists() else run


def _parent(run: Run) -> Run:
    return Run(replace(run.settings, run_dir=str(run.folder.parent)), run.arguments)


def _swept(config: DictConfig) -> list[str]:
    return list(map(str, config.swept)) if OmegaConf.is_list(config.swept) else []


def _needs_own_folder(swept: list[str]) -> bool:
    return not all(key.startswith(_SHARING_PREFIXES) for key in swept)


def _folder_name(swept: list[str], arguments: tuple[str, ...], seed: object) -> str:
    """Name a folder as in queue.load=0.8,seed=1. It always has the seed, so that more can be added later."""
    values = {key: argument.partition("=")[2] for key, argument in by_key(arguments).items()}
    keys = sorted(set(swept) - {"seed", *_PARTS_OF_A_RUN})
    # A column's key is stored escaped, and typed as it is.
    pairs = [(key, values.get(key, values.get(unescape_key(key), ""))) for key in keys]
    parts = [
        f"{key.replace('/', '.')}={safe_file_name(value)}" for key, value in [*pairs, ("seed", str(seed))]
    ]
    name = ",".join(parts)
    return name if len(name) <= _MAX_NAME_LENGTH else safe_file_name(name)


def _link(link: Path, target: Path) -> None:
    link.parent.mkdir(exist_ok=True)
    with suppress(FileExistsError):
        link.symlink_to(target, target_is_directory=True)
