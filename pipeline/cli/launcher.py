"""Subclasses of Hydra's submitit launchers and of its sweeper.

Unlike Hydra's own, these size each job's request to the work that it will do, run one task for each GPU, and
make a job fail when its work does.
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
from omegaconf import open_dict
from submitit.core.utils import FailedJobError, FailedSubmissionError, UncompletedJobError

from pipeline.cli.arguments import as_typed
from pipeline.cli.job_folders import models_owner
from pipeline.cli.jobs import SubmittedJob, wait_for
from pipeline.commands import setting_key
from pipeline.console import say, warn
from pipeline.inputs import asks_to_train
from pipeline.models import unscored_models
from pipeline.run import Run
from queueing.errors import InputError
from train.cluster.processes import LOOPBACK, rendezvous_port
from train.cluster.signals import REQUEUE_COUNT_VARIABLE

_GPU_STAGES = {"preflight", "train", "score"}
# A Q-network trains on one thread. The memory is a convention: ample for torch and so small a network.
_DQN_JOB_RESOURCES = {"cpus_per_task": 1, "mem_gb": 4}
_DEFAULT_MEM_GB = 32  # as in conf/hydra/launcher/slurm.yaml
# For each of our defaults, the sbatch options that request the same resource. Slurm refuses both together.
_CONFLICTING_OPTIONS = {
    "gpus_per_node": ("gres", "gpus", "gpus_per_task", "gpus_per_node"),
    "cpus_per_task": ("cpus_per_gpu", "cpus_per_task"),
    "mem_gb": ("mem", "mem_per_gpu", "mem_per_cpu"),
}
# Jobs that differ only in these keys need the same resources, so only one of them is composed and checked.
_INDEX_KEYS = ("seed", "dqn.setting")


def install() -> None:
    """Register our classes under the names of Hydra's, as it loads plugins from `hydra_plugins` only."""
    for original, replacement in (
        (submitit_launcher.LocalLauncher, LocalLauncher),
        (submitit_launcher.SlurmLauncher, SlurmLauncher),
        (BasicSweeper, Sweeper),
    ):
        Plugins.instance().class_name_to_class[f"{original.__module__}.{original.__name__}"] = replacement


class _Launcher(submitit_launcher.BaseSubmititLauncher):
    """`launch` runs in the submitting process. submitit pickles the launcher, and calls it in each job."""

    requeues = 0

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Sequence[JobReturn]:
        """Submit the jobs as one array, and wait for them."""
        assert self.config is not None
        runs = self._representative_runs(job_overrides)
        overridden = {setting_key(override) for override in self.config.hydra.overrides.hydra}
        params = _fit_resources(self.params, overridden, runs)
        hydra_state = Singleton.get_state()
        # The arguments of the base class's __call__.
        calls = [
            (list(overrides), "hydra.sweep.dir", number, f"job_id_for_{number}", hydra_state)
            for number, overrides in enumerate(job_overrides, initial_job_idx)
        ]
        try:
            handles = self._executor(params).map_array(self, *zip(*calls, strict=True))
        except (FailedJobError, FailedSubmissionError) as error:
            lines = [line for line in str(error).splitlines() if line.strip()]
            raise InputError(
                f"The jobs were not accepted: {' '.join(lines[-3:])} Check the hydra.launcher settings."
            ) from error
        labels = _job_labels(job_overrides)
        jobs = [SubmittedJob(handle, label) for handle, label in zip(handles, labels, strict=True)]
        wait_for(jobs, on_slurm=self._EXECUTOR == "slurm", gpus=_gpus_per_node(params) * params["nodes"])
        if all(run.settings.stage == "preflight" for run in runs):  # its only result is what it prints
            for job in jobs:
                say(job.output())
        return [JobReturn(overrides=overrides, status=JobStatus.COMPLETED) for overrides in job_overrides]

    def __call__(self, sweep_overrides: list[str], *arguments: Any, **options: Any) -> JobReturn:
        """Run one job, and exit if it fails. Hydra returns an error as a value, which looks like success."""
        os.environ |= _torchrun_environment()
        os.environ[REQUEUE_COUNT_VARIABLE] = str(self.requeues)
        sys.argv[1:] = sweep_overrides  # for resume_advice
        job_return = super().__call__(sweep_overrides, *arguments, **options)
        try:
            _ = job_return.return_value  # raises the job's error
        except UncompletedJobError as error:
            sys.exit(f"Error: {error} To resume, submit it again, without train.restart=true.")
        except Exception:
            traceback.print_exc()
            sys.exit(1)
        return job_return

    def checkpoint(self, *arguments: Any, **options: Any) -> Any:
        """Count a requeue. submitit calls this on a time limit or a pre-emption."""
        self.requeues += 1
        return super().checkpoint(*arguments, **options)

    def _representative_runs(self, job_overrides: Sequence[Sequence[str]]) -> list[Run]:
        """Return a `Run` for each representative job whose settings are valid. Raise if there is none."""
        runs, errors = [], []
        for number in _representative_jobs(job_overrides):
            try:
                runs.append(self._compose(job_overrides[number], number))
            except InputError as error:
                errors.append(error)
        if not runs:
            raise errors[0]
        return runs

    def _compose(self, overrides: Sequence[str], number: int) -> Run:
        """Return a job's run, whose settings may refer to `${hydra:job.num}`."""
        assert self.config is not None and self.hydra_context is not None
        config = self.hydra_context.config_loader.load_sweep_config(self.config, list(overrides))
        with open_dict(config):
            config.hydra.job.id = config.hydra.job.num = number
        hydra_config = HydraConfig.instance()
        previous = hydra_config.cfg
        hydra_config.set_config(config)
        try:
            return models_owner(config, tuple(map(as_typed, overrides)))
        finally:
            hydra_config.cfg = previous

    def _executor(self, params: dict[str, Any]) -> submitit.Executor:
        # submitit wants the cluster's name before each parameter that is not common to all clusters.
        prefix, common = f"{self._EXECUTOR}_", {field.name for field in fields(BaseQueueConf)}
        job_params = {key if key in common else prefix + key: value for key, value in params.items()}
        folder = job_params.pop("submitit_folder")
        options = {key: job_params.pop(key) for key in list(job_params) if key.endswith("max_num_timeout")}
        if self._EXECUTOR == "slurm" and params["cpus_per_task"]:  # some releases of srun do not inherit it
            job_params["slurm_srun_args"] = [f"--cpus-per-task={params['cpus_per_task']}"]
        if os.environ.get("PYTHONSAFEPATH"):  # some clusters pass no variables on to a job
            options[f"{prefix}python"] = shlex.join([sys.executable, "-P"])
        try:
            executor = submitit.AutoExecutor(folder, cluster=self._EXECUTOR, **options)
        except RuntimeError as error:
            raise InputError(f"{error} To run the jobs here, use hydra/launcher=local.") from error
        executor.update_parameters(**job_params)
        return executor


class LocalLauncher(_Launcher):
    """Runs each job as a process on this machine."""

    _EXECUTOR = "local"


class SlurmLauncher(_Launcher):
    """Submits the jobs to Slurm."""

    _EXECUTOR = "slurm"


class Sweeper(BasicSweeper):
    """Hydra's grid sweeper, with a quicker check of large grids."""

    def validate_batch_is_legal(self, batch: Sequence[Sequence[str]]) -> None:
        """Compose only the representative jobs. Composing all takes minutes for the grid of Q-networks."""
        super().validate_batch_is_legal([batch[number] for number in _representative_jobs(batch)])


def _representative_jobs(job_overrides: Sequence[Sequence[str]]) -> list[int]:
    """Return the number of the first job in each group of jobs that differ only in `_INDEX_KEYS`."""
    first_of_group: dict[tuple[str, ...], int] = {}
    for number, overrides in enumerate(job_overrides):
        group = tuple(override for override in overrides if setting_key(override) not in _INDEX_KEYS)
        first_of_group.setdefault(group, number)
    return list(first_of_group.values())


def _job_labels(job_overrides: Sequence[Sequence[str]]) -> list[str]:
    """Label each job with its overrides, less those that all jobs share."""
    shared = set.intersection(*map(set, job_overrides))
    return [
        " ".join(override for override in filter_overrides(overrides) if override not in shared)
        for overrides in job_overrides
    ]


def _torchrun_environment() -> dict[str, str]:
    """Return the variables that torchrun would set for this task."""
    job = submitit.JobEnvironment()
    return {
        "RANK": str(job.global_rank),
        "LOCAL_RANK": str(job.local_rank),
        "WORLD_SIZE": str(job.num_tasks),
        "MASTER_ADDR": job.hostnames[0] if job.num_nodes > 1 else LOOPBACK,
        "MASTER_PORT": rendezvous_port(job.raw_job_id),
    }


def _fit_resources(params: dict[str, Any], overridden: set[str], runs: list[Run]) -> dict[str, Any]:
    """Return the launcher's parameters, sized for these runs. Keys in `overridden` keep the user's values."""
    params = dict(params)

    def set_default(key: str, value: Any) -> None:
        if f"hydra.launcher.{key}" not in overridden:
            params[key] = value

    for key, conflicting in _CONFLICTING_OPTIONS.items():
        if _sbatch_options(params | {key: None}).keys() & conflicting:  # another option already requests it
            set_default(key, None)
    if params["gpus_per_node"] and not _need_gpus(runs):
        set_default("gpus_per_node", None)
        if all(run.settings.stage == "dqn" and run.settings.dqn.setting is not None for run in runs):
            for key, value in _DQN_JOB_RESOURCES.items():
                if params[key]:
                    set_default(key, value)
    params["gpus_per_node"] = params["gpus_per_node"] or None  # Slurm refuses a count of 0

    options = _sbatch_options(params)
    if "ntasks" in options:
        raise InputError("The launcher counts tasks by node. Set hydra.launcher.tasks_per_node, not ntasks.")
    if params["tasks_per_node"] == 1 and (gpus := _gpus_per_node(params)):
        gpus_per_task = _count_gpus(options.get("gpus_per_task", 1))
        set_default("tasks_per_node", max(gpus // gpus_per_task, 1))
    if params["mem_gb"] == _DEFAULT_MEM_GB:  # the default is per GPU
        set_default("mem_gb", _DEFAULT_MEM_GB * max(_gpus_per_node(params), 1))
    return params


def _need_gpus(runs: list[Run]) -> bool:
    if any(_GPU_STAGES.intersection(run.settings.stages_to_run) or asks_to_train(run) for run in runs):
        return True
    for run in runs:
        if not run.settings.published and (names := unscored_models(run)):
            warn(f"{names[0]} is not scored yet, so the jobs ask for GPUs. To spare them, run stage=score.")
            return True
    return False


def _gpus_per_node(params: dict[str, Any]) -> int:
    """Count the GPUs requested on each node, whichever sbatch option requests them."""
    options = _sbatch_options(params)
    if "gpus_per_node" in options:
        return _count_gpus(options["gpus_per_node"])
    if "gres" in options:
        return _count_gpus(options["gres"])
    if "gpus" in options:
        gpus, remainder = divmod(_count_gpus(options["gpus"]), params["nodes"])
        if remainder:
            raise InputError(
                f"gpus={options['gpus']} cannot be shared evenly by {params['nodes']} nodes. Set "
                "hydra.launcher.gpus_per_node in its place."
            )
        return gpus
    return _count_gpus(options.get("gpus_per_task", 0)) * params["tasks_per_node"]


def _sbatch_options(params: dict[str, Any]) -> dict[str, Any]:
    """Return the options that are set, including `additional_parameters`. `gres` keeps only its GPUs."""
    additional = params.get("additional_parameters", {})
    options = params | {key.replace("-", "_"): value for key, value in additional.items()}
    resources = str(options.get("gres") or "").split(",")
    options["gres"] = ",".join(entry for entry in resources if re.match(r"(gres[:/])?gpu(:|$)", entry))
    return {key: value for key, value in options.items() if value}


def _count_gpus(request: object) -> int:
    """Add up a request such as 4, a100:4 or gpu:a100:2,gpu:v100. An entry with no count is one GPU."""
    counts = (entry.rpartition(":")[2] for entry in str(request).split(","))
    return sum(int(count) if count.isdigit() else 1 for count in counts)
