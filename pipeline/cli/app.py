"""The command line: Hydra composes the settings, and a user's mistake becomes a line or two on stderr."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pipeline.cli.arguments import MULTIRUN_FLAGS, as_typed, how_to_resume, prepare_arguments
from pipeline.installation import MODEL_PACKAGES, require_full_install, version
from queueing.errors import InputError, install_command, suggest
from queueing.files import without_drafts
from train.cluster.signals import Interrupted

_OF_A_QUEUE_FILE = ("reviewers", "sharing", "shifts", "time_unit", "classes")


@hydra.main(config_path="pkg://conf", config_name="config", version_base="1.3")
def launch(config: DictConfig) -> None:
    from pipeline.console import warn
    from pipeline.run import Run
    from pipeline.settings import read_settings
    from pipeline.stages import run_stages
    from train.cluster.workers import join_srun_tasks, lead

    context = HydraConfig.get()
    arguments = tuple(map(as_typed, context.overrides.task))
    is_multirun, is_submitit = context.mode == RunMode.MULTIRUN, "submitit" in context.launcher["_target_"]

    def work() -> None:
        if is_submitit and not is_multirun:
            warn("A launcher submits jobs only with -m. This command runs here.")
        run_stages(Run(read_settings(settings), arguments))

    shares_process = is_multirun and not is_submitit
    with _letting_other_jobs_run(context.job.num) if shares_process else _plain_errors():
        settings = OmegaConf.to_container(config, resolve=True)
        # A run_dir that holds the time would differ between the tasks of one command.
        join_srun_tasks((arguments, cast(dict, settings) | {"run_dir": None}))
        lead(work)


def main() -> None:
    if "--version" in sys.argv[1:]:  # Hydra would give its own
        print(f"pcmu {version()}")
        return
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then passes errors on and prints nothing
    with _plain_errors():
        sys.argv[1:] = prepare_arguments(sys.argv[1:])
        if any("launcher" in argument or argument in MULTIRUN_FLAGS for argument in sys.argv[1:]):
            _install_launchers()
        launch()


def _install_launchers() -> None:
    Plugins.instance()  # its search defines the plugins' classes anew, so it comes before we extend them
    with suppress(ModuleNotFoundError):  # they are an extra, whose absence Hydra reports
        from pipeline.cli.launcher import install

        install()


@contextmanager
def _letting_other_jobs_run(number: int) -> Iterator[None]:
    """Hydra keeps a job's error until the last job ends, and then raises only the first."""
    try:
        yield
    except Interrupted as stop:
        _exit_on(stop)
    except Exception as error:
        print(f"Job {number} failed: {error}", file=sys.stderr)
        raise


def _exit_on(stop: Interrupted) -> NoReturn:
    print(f"{stop} {how_to_resume()}", file=sys.stderr)
    sys.exit(128 + stop.number)


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        with _naming_the_full_install():
            yield
    except InputError as error:
        sys.exit(f"Error: {error}")
    except (HydraException, OmegaConfBaseException) as error:
        sys.exit(f"Error: {_explain(error)}")
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except OSError as error:
        if not error.strerror:
            raise
        place = without_drafts(error.filename) if error.filename else "the run folder"
        sys.exit(f"Error: {place}: {error.strerror}. Finished work is intact; fix this and run it again.")
    except Interrupted as stop:
        _exit_on(stop)
    except KeyboardInterrupt:
        print(f"Stopped. {how_to_resume()}", file=sys.stderr)
        sys.exit(130)


@contextmanager
def _naming_the_full_install() -> Iterator[None]:
    """Any stage may find that a model is due to be scored or exported."""
    try:
        yield
    except ModuleNotFoundError as error:
        if str(error.name).partition(".")[0] in MODEL_PACKAGES:
            require_full_install()
        raise


def _explain(error: Exception) -> str:
    first = str(error).strip().partition("\n")[0]
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        return f"{group}: {option!r} is not known. {suggest(option, error.options)}"
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read {error.override!r}. Write key=value, a list as key=[a,b], and odd text in quotes."
        )
    if "hydra.launcher." in first and not any(a.startswith("hydra/launcher=") for a in sys.argv):
        return "The hydra.launcher settings need a launcher. Add -m hydra/launcher=slurm"
    if unknown := re.match(r"Could not override '([^']+)'", first):
        if unknown[1].removeprefix("queue.") in _OF_A_QUEUE_FILE:
            return f"{unknown[1]!r} is not a setting. Put it in a queue file, and give queue_file=FILE."
        with hydra.initialize_config_module("conf", version_base="1.3"):
            known = _keys(OmegaConf.to_container(hydra.compose("config")))
        return f"{unknown[1]!r} is not a setting. {suggest(unknown[1], [*known, 'experiment'])}"
    if "Ambiguous value" in first:
        return f"{first}. Write a list as key=[a,b], or add -m for a multirun."
    if "submitit" in first:
        return f"This launcher needs an extra. Run:\n{install_command('slurm')}"
    return f"{first.rstrip('.')}. See --help."


def _keys(node: Any) -> list[str]:
    if not isinstance(node, dict):
        return []
    return [*node, *(f"{name}.{key}" for name, child in node.items() for key in _keys(child))]
