"""One module a stage. Its `execute(run)` does the work, after its prerequisites, and `show` prints it."""

from importlib import import_module

from pipeline.run import Run, digest
from train.requeues import capped_requeues


def run_stages(run: Run) -> None:
    from pipeline.inputs import load_system, uses_own_models

    with capped_requeues(run.folder, digest(run.settings)):
        if run.settings.stage == "all":
            uses_own_models(run)
            run.once(load_system)  # a mistake in the queue should not wait for the training to end
        for name in run.settings.stages_to_run:
            stage = import_module(f"pipeline.stages.{name}")
            stage.show(run, run.once(stage.execute))
