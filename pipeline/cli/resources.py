"""Fit what a multirun's jobs ask of the cluster to the work that they will do."""

import re
from typing import Any

from pipeline.console import warn
from pipeline.models.trained import unscored_models
from pipeline.run import Run
from queueing.errors import InputError

_GPU_STAGES = {"preflight", "train", "score"}
# A Q-network trains on one thread.
_ONE_NETWORK = {"cpus_per_task": 1, "mem_gb": 4}
# Slurm refuses a default of ours beside any of these other ways to ask for the same thing.
_OTHER_WAYS = {
    "gpus_per_node": ("gres", "gpus", "gpus_per_task", "gpus_per_node"),
    "cpus_per_task": ("cpus_per_gpu", "cpus_per_task"),
    "mem_gb": ("mem", "mem_per_gpu", "mem_per_cpu"),
}
_DEFAULT_MEM_GB = 32  # as in conf/hydra/launcher/slurm.yaml


def fit_resources(params: dict[str, Any], given: set[str], runs: list[Run]) -> dict[str, Any]:
    """Return the launcher's parameters for these runs. The keys in `given`, from the command line, stand."""

    def unless_given(**values: Any) -> dict[str, Any]:
        return {key: value for key, value in values.items() if f"hydra.launcher.{key}" not in given}

    params = dict(params)
    for key, other_ways in _OTHER_WAYS.items():
        if _sbatch_options(params | {key: None}).keys() & other_ways:
            params |= unless_given(**{key: None})
    if params["gpus_per_node"] and not _need_gpus(runs):
        params |= unless_given(gpus_per_node=None)
        if all(run.settings.stage == "dqn" and run.settings.dqn.setting is not None for run in runs):
            params |= unless_given(**{key: value for key, value in _ONE_NETWORK.items() if params[key]})
    params["gpus_per_node"] = params["gpus_per_node"] or None  # Slurm refuses a count of 0

    options = _sbatch_options(params)
    if "ntasks" in options:
        raise InputError("The launcher counts tasks by node. Set hydra.launcher.tasks_per_node, not ntasks.")
    if params["tasks_per_node"] == 1 and (gpus := gpus_per_node(params)):
        params |= unless_given(tasks_per_node=max(gpus // _count(options.get("gpus_per_task", 1)), 1))
    if params["mem_gb"] == _DEFAULT_MEM_GB:
        params |= unless_given(mem_gb=_DEFAULT_MEM_GB * max(gpus_per_node(params), 1))
    return params


def gpus_per_node(params: dict[str, Any]) -> int:
    """Count the GPUs that the launcher's parameters ask for on each node, in whichever of Slurm's ways."""
    options = _sbatch_options(params)
    if "gpus_per_node" in options:
        return _count(options["gpus_per_node"])
    if "gres" in options:
        return _count(options["gres"])
    if "gpus" in options:
        gpus, rest = divmod(_count(options["gpus"]), params["nodes"])
        if rest:
            raise InputError(
                f"gpus={options['gpus']} cannot be shared evenly by {params['nodes']} nodes. Set "
                "hydra.launcher.gpus_per_node in its place."
            )
        return gpus
    return _count(options.get("gpus_per_task", 0)) * params["tasks_per_node"]


def _sbatch_options(params: dict[str, Any]) -> dict[str, Any]:
    """Merge in `additional_parameters`. Only options that are set remain, and of `gres` only the GPUs."""
    more = {key.replace("-", "_"): value for key, value in params.get("additional_parameters", {}).items()}
    options = params | more
    entries = str(options.get("gres") or "").split(",")
    options["gres"] = ",".join(entry for entry in entries if re.match(r"(gres[:/])?gpu(:|$)", entry))
    return {key: value for key, value in options.items() if value}


def _count(request: object) -> int:
    """Add up a request such as 4, a100:4 or gpu:a100:2,gpu:v100. An entry with no count is one GPU."""
    counts = (entry.rpartition(":")[2] for entry in str(request).split(","))
    return sum(int(count) if count.isdigit() else 1 for count in counts)


def _need_gpus(runs: list[Run]) -> bool:
    if any(_GPU_STAGES.intersection(run.settings.stages_to_run) for run in runs):
        return True
    for run in runs:
        if run.settings.has_models and (names := unscored_models(run)):
            warn(f"{names[0]} is not scored yet, so the jobs ask for GPUs. To spare them, run stage=score.")
            return True
    return False
