"""Hydra's submitit launchers, with jobs that fail when their work does and that can use several GPUs.

Fit what a multirun's jobs ask of the cluster to the work that they will do.
"""

import os
import re
import shlex
import sys
import traceback
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import submitit
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus, filter_overrides
from hydra_plugins.hydra_submitit_launcher import submitit_launcher
from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf
from omegaconf import OmegaConf, open_dict
from submitit.core.utils import FailedJobError, FailedSubmissionError, UncompletedJobError

from pipeline.cli.jobs import Submitted, wait_for
from pipeline.commands import setting_key
from pipeline.console import say, warn
from pipeline.models import unscored_models
from pipeline.run import Run
from pipeline.settings import read_settings
from queueing.errors import InputError
from train.cluster.processes import LOOPBACK, meeting_port
from train.cluster.signals import LOCAL_COUNT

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


_NUMBERS = ("seed", "dqn.setting")


class _Launcher(submitit_launcher.BaseSubmititLauncher):
    requeues = 0

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Sequence[JobReturn]:
        """On the submitting side: submit the jobs, and wait for them."""
        assert self.config is not None
        runs = self._kinds_of_run(job_overrides)
        given = {setting_key(override) for override in self.config.hydra.overrides.hydra}
        params = fit_resources(self.params, given, runs)
        state = Singleton.get_state()
        calls = [
            (list(overrides), "hydra.sweep.dir", number, f"job_id_for_{number}", state)
            for number, overrides in enumerate(job_overrides, initial_job_idx)
        ]
        try:
            jobs = self._executor(params).map_array(self, *zip(*calls, strict=True))
        except (FailedJobError, FailedSubmissionError) as error:
            reasons = [line for line in str(error).splitlines() if line.strip()]
            raise InputError(
                f"The jobs were not accepted: {' '.join(reasons[-3:])} Check the hydra.launcher settings."
            ) from error
        submitted = [Submitted(*pair) for pair in zip(jobs, _labels(job_overrides), strict=True)]
        wait_for(submitted, on_slurm=self._EXECUTOR == "slurm", gpus=gpus_per_node(params) * params["nodes"])
        if all(run.settings.stage == "preflight" for run in runs):  # its output is all that it makes
            for job in submitted:
                say(job.output())
        return [JobReturn(overrides=overrides, status=JobStatus.COMPLETED) for overrides in job_overrides]

    def _kinds_of_run(self, job_overrides: Sequence[Sequence[str]]) -> list[Run]:
        """If no job could start, none is submitted."""
        runs, mistakes = [], []
        for number in _one_of_each_kind(job_overrides):
            try:
                runs.append(Run(read_settings(self._compose(job_overrides[number], number))))
            except InputError as error:
                mistakes.append(error)
        if not runs:
            raise mistakes[0]
        return runs

    def _compose(self, overrides: Sequence[str], number: int) -> Any:
        """A job's settings, which may refer to its own number."""
        assert self.config is not None and self.hydra_context is not None
        config = self.hydra_context.config_loader.load_sweep_config(self.config, list(overrides))
        with open_dict(config):
            config.hydra.job.id = config.hydra.job.num = number
        current = HydraConfig.instance()
        before = current.cfg
        current.set_config(config)
        try:
            settings = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
            return OmegaConf.to_container(settings, resolve=True)
        finally:
            current.cfg = before

    def _executor(self, params: dict[str, Any]) -> submitit.Executor:
        """submitit wants the cluster's name before each parameter that is not common to all clusters."""
        common = {field.name for field in fields(BaseQueueConf)}
        named = {key if key in common else f"{self._EXECUTOR}_{key}": value for key, value in params.items()}
        folder = named.pop("submitit_folder")
        options = {key: named.pop(key) for key in list(named) if key.endswith("max_num_timeout")}
        if self._EXECUTOR == "slurm" and params["cpus_per_task"]:  # some releases of srun do not inherit it
            named["slurm_srun_args"] = [f"--cpus-per-task={params['cpus_per_task']}"]
        if os.environ.get("PYTHONSAFEPATH"):  # some clusters pass no variables on to a job
            options[f"{self._EXECUTOR}_python"] = shlex.join([sys.executable, "-P"])
        try:
            executor = submitit.AutoExecutor(folder, cluster=self._EXECUTOR, **options)
        except RuntimeError as error:
            raise InputError(f"{error} To run the jobs here, use hydra/launcher=local.") from error
        executor.update_parameters(**named)
        return executor

    def __call__(self, sweep_overrides: list[str], *arguments: Any, **options: Any) -> JobReturn:
        """In the job. Hydra returns an error as a value, which would end the job as a success."""
        os.environ |= _place_in_job()
        os.environ[LOCAL_COUNT] = str(self.requeues)
        sys.argv[1:] = sweep_overrides  # the advice on how to resume depends on them
        returned = super().__call__(sweep_overrides, *arguments, **options)
        try:
            _ = returned.return_value
        except UncompletedJobError as error:
            sys.exit(f"Error: {error} To resume, submit it again, without train.restart=true.")
        except Exception:
            traceback.print_exc()
            sys.exit(1)
        return returned

    def checkpoint(self, *arguments: Any, **options: Any) -> Any:
        self.requeues += 1
        return super().checkpoint(*arguments, **options)


class LocalLauncher(_Launcher):
    _EXECUTOR = "local"


class SlurmLauncher(_Launcher):
    _EXECUTOR = "slurm"


class Sweeper(BasicSweeper):
    def validate_batch_is_legal(self, batch: Sequence[Sequence[str]]) -> None:
        """Hydra would compose every job first, which takes minutes for the grid of Q-networks."""
        super().validate_batch_is_legal([batch[number] for number in _one_of_each_kind(batch)])


def install() -> None:
    """Hydra takes plugins from `hydra_plugins` only, so ours stand in under the names of its own."""
    for theirs, ours in (
        (submitit_launcher.LocalLauncher, LocalLauncher),
        (submitit_launcher.SlurmLauncher, SlurmLauncher),
        (BasicSweeper, Sweeper),
    ):
        Plugins.instance().class_name_to_class[f"{theirs.__module__}.{theirs.__name__}"] = ours


def _one_of_each_kind(job_overrides: Sequence[Sequence[str]]) -> list[int]:
    """The first of the jobs that differ only in a number."""
    kinds: dict[tuple[str, ...], int] = {}
    for number, overrides in enumerate(job_overrides):
        kinds.setdefault(tuple(o for o in overrides if setting_key(o) not in _NUMBERS), number)
    return list(kinds.values())


def _place_in_job() -> dict[str, str]:
    """The variables that torchrun would set."""
    job = submitit.JobEnvironment()
    return {
        "RANK": str(job.global_rank),
        "LOCAL_RANK": str(job.local_rank),
        "WORLD_SIZE": str(job.num_tasks),
        "MASTER_ADDR": job.hostnames[0] if job.num_nodes > 1 else LOOPBACK,
        "MASTER_PORT": meeting_port(job.raw_job_id),
    }


def _labels(job_overrides: Sequence[Sequence[str]]) -> list[str]:
    """Each job's settings, less those that all jobs have."""
    shared = set.intersection(*map(set, job_overrides))
    return [" ".join(o for o in filter_overrides(own) if o not in shared) for own in job_overrides]
