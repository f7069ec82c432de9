"""The Hydra application: compose the settings, run the stages, and report errors without a traceback."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pipeline.cli.arguments import MULTIRUN_FLAGS, as_typed, prepare_arguments, resume_advice
from pipeline.installation import MODEL_PACKAGES, require_full_install, version
from queueing.errors import InputError, install_command, suggest
from queueing.files import final_path
from train.cluster.signals import Interrupted

# Keys of a queue file that users try as settings.
_QUEUE_FILE_KEYS = ("reviewers", "sharing", "shifts", "time_unit", "classes")
# By the shell's convention, a process that signal n stops exits with 128 + n.
_SIGNAL_EXIT_BASE = 128
_SIGINT, _SIGPIPE = 2, 13  # their numbers in POSIX


def main() -> None:
    """Run the command in `sys.argv`."""
    if "--version" in sys.argv[1:]:  # Hydra would print its own version
        print(f"pcmu {version()}")
        return
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then re-raises errors and prints nothing
    with _exiting_on_user_errors():
        sys.argv[1:] = prepare_arguments(sys.argv[1:])
        if any("launcher" in argument or argument in MULTIRUN_FLAGS for argument in sys.argv[1:]):
            _install_launchers()
        launch()


@hydra.main(config_path="pkg://conf", config_name="config", version_base="1.3")
def launch(config: DictConfig) -> None:
    """Run the stages of one job. Hydra calls this once, or once for each job of a multirun."""
    # Imported here, so that --help and a mistyped key answer quickly.
    from pipeline.cli.job_folders import prepare_folder, resolve_job
    from pipeline.console import warn
    from pipeline.run import Run
    from pipeline.settings import read_settings
    from pipeline.stages import run_stages
    from train.cluster.workers import join_srun_tasks, run_as_leader

    hydra_config = HydraConfig.get()
    is_multirun = hydra_config.mode == RunMode.MULTIRUN
    uses_submitit = "submitit" in hydra_config.launcher["_target_"]

    def run_job() -> None:
        if uses_submitit and not is_multirun:
            warn("A launcher submits jobs only with -m. This command runs here.")
        run = Run(read_settings(settings), arguments)
        prepare_folder(run, config)
        run_stages(run)

    jobs_share_process = is_multirun and not uses_submitit
    with _printing_job_error(hydra_config.job.num) if jobs_share_process else _exiting_on_user_errors():
        settings, arguments = resolve_job(config, tuple(map(as_typed, hydra_config.overrides.task)))
        # srun's tasks form one job if their commands match. Ignore run_dir, which may contain a timestamp.
        join_srun_tasks((arguments, settings | {"run_dir": None}))
        run_as_leader(run_job)


def _install_launchers() -> None:
    Plugins.instance()  # plugin discovery redefines the plugins' classes, so it must precede our subclasses
    with suppress(ModuleNotFoundError):  # the launchers are an extra, whose absence Hydra reports
        from pipeline.cli.launcher import install

        install()


@contextmanager
def _printing_job_error(job_number: int) -> Iterator[None]:
    """Print a job's error at once. Hydra runs the remaining jobs, and then raises only the first error."""
    try:
        yield
    except Interrupted as interruption:
        _exit_on_signal(interruption)
    except Exception as error:
        print(f"Job {job_number} failed: {error}", file=sys.stderr)
        raise


@contextmanager
def _exiting_on_user_errors() -> Iterator[None]:
    """Turn an error that the user can fix into a short message and a non-zero exit status."""
    try:
        with _suggesting_full_install():
            yield
    except InputError as error:
        sys.exit(f"Error: {error}")
    except (HydraException, OmegaConfBaseException) as error:
        sys.exit(f"Error: {_explain_hydra_error(error)}")
    except BrokenPipeError:  # the reader, such as `head`, has closed the pipe
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit would fail too
        sys.exit(_SIGNAL_EXIT_BASE + _SIGPIPE)
    except OSError as error:
        if not error.strerror:
            raise
        path = final_path(error.filename) if error.filename else "the run folder"
        sys.exit(f"Error: {path}: {error.strerror}. Finished work is intact; fix this and run it again.")
    except Interrupted as interruption:
        _exit_on_signal(interruption)
    except KeyboardInterrupt:
        print(f"Stopped. {resume_advice()}", file=sys.stderr)
        sys.exit(_SIGNAL_EXIT_BASE + _SIGINT)


def _exit_on_signal(interruption: Interrupted) -> NoReturn:
    print(f"{interruption} {resume_advice()}", file=sys.stderr)
    sys.exit(_SIGNAL_EXIT_BASE + interruption.number)


@contextmanager
def _suggesting_full_install() -> Iterator[None]:
    """Explain a failed import of torch or the like. Any stage may have to score or export a model."""
    try:
        yield
    except ModuleNotFoundError as error:
        if str(error.name).partition(".")[0] in MODEL_PACKAGES:
            require_full_install()
        raise


def _explain_hydra_error(error: Exception) -> str:
    """Reword an error of Hydra or OmegaConf as its cause and its fix."""
    first_line = str(error).strip().partition("\n")[0]
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        return f"{group}: {option!r} is not known. {suggest(option, error.options)}"
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read {error.override!r}. Write key=value, a list as key=[a,b], and odd text in quotes."
        )
    has_launcher = any(argument.startswith("hydra/launcher=") for argument in sys.argv)
    if "hydra.launcher." in first_line and not has_launcher:
        return "The hydra.launcher settings need a launcher. Add -m hydra/launcher=slurm"
    if match := re.match(r"Could not override '([^']+)'", first_line):
        return _explain_unknown_key(match[1])
    if "Ambiguous value" in first_line:
        return f"{first_line}. Write a list as key=[a,b], or add -m for a multirun."
    if "submitit" in first_line:
        return f"This launcher needs an extra. Run:\n{install_command('slurm')}"
    return f"{first_line.rstrip('.')}. See --help."


def _explain_unknown_key(key: str) -> str:
    if key.removeprefix("queue.") in _QUEUE_FILE_KEYS:
        return f"{key!r} is not a setting. Put it in a queue file, and give queue_file=FILE."
    with hydra.initialize_config_module("conf", version_base="1.3"):
        known_keys = _dotted_keys(OmegaConf.to_container(hydra.compose("config")))
    return f"{key!r} is not a setting. {suggest(key, [*known_keys, 'experiment'])}"


def _dotted_keys(config: Any) -> list[str]:
    """Return the keys of a nested dictionary at every depth, such as `train` and `train.lr`."""
    if not isinstance(config, dict):
        return []
    nested = [f"{name}.{key}" for name, child in config.items() for key in _dotted_keys(child)]
    return [*config, *nested]
