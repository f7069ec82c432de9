"""Send a run's settings and metrics to accelerate's trackers, such as MLflow and Weights & Biases."""

import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from accelerate import Accelerator
from accelerate.tracking import LOGGER_TYPE_TO_CLASS, get_available_trackers

from queueing.errors import InputError, suggest

LogMetrics = Callable[[dict[str, float], int], None]  # log(metrics by name, step)

_PROJECT = "pcmu"
# MLflow allows 250 characters in a metric's name, which leaves space for our prefix and checksum.
_MAX_GROUP_LENGTH = 200
# Group names that stay distinct in `mlflow_name` without a checksum: a word, or as in black=1,label=0.
_UNAMBIGUOUS_GROUP = r"\w*|\w+=[^\W_]+(,\w+=[^\W_]+)*"


def require_trackers(names: list[str]) -> None:
    """Raise for a tracker that is unknown or not installed."""
    installed = [str(tracker) for tracker in get_available_trackers()]
    if missing := [name for name in names if name not in installed]:
        raise InputError(f"train.trackers: {missing[0]!r} is not installed. {suggest(missing[0], installed)}")


@contextmanager
def tracking(
    accelerator: Accelerator, names: list[str], folder: Path, settings: dict[str, Any]
) -> Iterator[LogMetrics]:
    """Open a run in each tracker on rank 0, and yield a function that logs metrics to all of them."""
    if not (names and accelerator.is_main_process):
        yield lambda metrics, step: None
        return
    accelerator.log_with = [_make_tracker(name, folder) for name in dict.fromkeys(names)]
    # TensorBoard takes only numbers and text.
    config = {key: value if isinstance(value, int | float) else str(value) for key, value in settings.items()}
    accelerator.init_trackers(_PROJECT, config)

    def log(metrics: dict[str, float], step: int) -> None:
        for tracker in accelerator.trackers:
            rename = mlflow_name if tracker.name == "mlflow" else str
            tracker.log({rename(name): float(value) for name, value in metrics.items()}, step=step)

    try:
        yield log
    finally:
        for tracker in accelerator.trackers:
            tracker.finish()


def _make_tracker(name: str, folder: Path) -> Any:
    tracker_class = LOGGER_TYPE_TO_CLASS[name]
    if name == "mlflow":
        return tracker_class(_PROJECT, run_name=folder.name)
    if name == "wandb":
        options = {
            "name": os.environ.get("WANDB_NAME", folder.name),
            "dir": os.environ.get("WANDB_DIR", folder),
        }
        return tracker_class(os.environ.get("WANDB_PROJECT", _PROJECT), **options)
    if tracker_class.requires_logging_directory:
        return tracker_class("logs", folder)
    return tracker_class(_PROJECT)


def mlflow_name(name: str) -> str:
    """Spell a metric's name as MLflow allows. A checksum keeps apart names that lose characters."""
    metric, slash, group = name.partition("/")
    safe_group = re.sub(r"[^\w-]", "_", group.replace(",", "-"))[:_MAX_GROUP_LENGTH]
    if len(group) > _MAX_GROUP_LENGTH or not re.fullmatch(_UNAMBIGUOUS_GROUP, group):
        safe_group += f"-{zlib.crc32(group.encode()):08x}"
    return f"{metric}{slash}{safe_group}"
