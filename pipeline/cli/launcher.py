"""Hydra's submitit launchers, with jobs that fail when their work does and that can use several GPUs."""

import os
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
from pipeline.cli.resources import fit_resources, gpus_per_node
from pipeline.commands import setting_key
from pipeline.console import say
from pipeline.run import Run
from pipeline.settings import read_settings
from queueing.errors import InputError
from train.cluster.requeues import LOCAL_COUNT
from train.cluster.slurm import LOOPBACK, meeting_port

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
