"""Fit what a multirun's jobs ask of the cluster to the work that they will do."""

from typing import Any

from pipeline.console import warn
from pipeline.models.trained import unscored_models
from pipeline.run import Run

_GPU_STAGES = {"preflight", "train", "score"}
# A Q-network trains on one thread.
_ONE_NETWORK = {"cpus_per_task": 1, "mem_gb": 4}


def fit_resources(params: dict[str, Any], given: set[str], runs: list[Run]) -> dict[str, Any]:
    """The launcher's parameters for these runs. The keys in `given`, from the command line, stand."""

    def unless_given(values: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in values.items() if f"hydra.launcher.{key}" not in given}

    params = dict(params)
    if params["gpus_per_node"] and not _need_gpus(runs):
        params |= unless_given({"gpus_per_node": None})
        if all(run.settings.stage == "dqn" and run.settings.dqn.setting is not None for run in runs):
            params |= unless_given(_ONE_NETWORK)
    params["gpus_per_node"] = params["gpus_per_node"] or None  # Slurm refuses a count of 0
    if params["gpus_per_node"] and params["tasks_per_node"] == 1:
        params |= unless_given({"tasks_per_node": params["gpus_per_node"]})
    return params


def _need_gpus(runs: list[Run]) -> bool:
    if any(_GPU_STAGES.intersection(run.settings.stages_to_run) for run in runs):
        return True
    for run in runs:
        if run.settings.has_models and (names := unscored_models(run)):
            warn(f"{names[0]} is not scored yet, so the jobs ask for GPUs. To spare them, run stage=score.")
            return True
    return False
