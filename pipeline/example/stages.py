"""experiment=team also runs on a user's own files, which may give some stages nothing to do."""

from dataclasses import replace

from evaluate.queue_file import open_queue
from pipeline.console import warn
from pipeline.run import Run


def without_idle_stages(run: Run) -> Run:
    """A stage that the command names is kept, and says itself what it lacks."""
    settings = run.settings
    if settings.stage != "all" or "stages" in run.given or not settings.queue_file:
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
