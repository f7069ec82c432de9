"""experiment=team also runs on a user's own files, for which some of its stages may have no answer.

A stage that the command itself names is always run, and says what it lacks.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from evaluate.queue_file import open_queue
from pipeline.console import warn
from pipeline.run import Run
from queueing.errors import InputError


def _names_no_stage(run: Run) -> bool:
    return run.settings.example and run.settings.stage == "all" and "stages" not in run.given


def without_idle_stages(run: Run) -> Run:
    settings = run.settings
    if not (_names_no_stage(run) and settings.queue_file):
        return run
    file, idle = open_queue(settings.queue_file), {}
    if not file.outline.has_targets:
        idle["staff"] = "The queue file has no target, so there is no head count."
    if not (file.log_path or settings.replay.log):
        idle["replay"] = "The queue file names no log, so there is no replay."
    for note in idle.values():
        warn(note)
    stages = [stage for stage in settings.stages if stage not in idle]
    return replace(run, settings=replace(settings, stages=stages))


def refusals(run: Run) -> dict[str, str]:
    """For `run.once`: why each stage that this command went on without gave no answer."""
    return {}


@contextmanager
def going_on_without(run: Run, stage: str) -> Iterator[None]:
    """A target that no team can meet leaves no head count, but there is still a plan to deploy."""
    try:
        yield
    except InputError as error:
        if not (stage == "staff" and _names_no_stage(run)):
            raise
        run.once(refusals)[stage] = str(error)
