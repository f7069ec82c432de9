"""One module a stage. Its `execute(run)` does the work, after its prerequisites, and `show` prints it."""

from importlib import import_module

from pipeline.checks import check_before_work
from pipeline.run import Run
from pipeline.run.fingerprints import digest
from pipeline.run.requeues import capped_requeues


def run_stages(run: Run) -> None:
    with capped_requeues(run.folder, digest(run.settings)):
        check_before_work(run, run.settings.stages_to_run)
        for name in run.settings.stages_to_run:
            stage = import_module(f"pipeline.stages.{name}")
            stage.show(run, run.once(stage.execute))
