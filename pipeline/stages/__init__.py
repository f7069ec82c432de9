"""One module a stage. Its `execute(run)` does the work, after its prerequisites, and `show` prints it."""

from importlib import import_module

from pipeline.run import Run
from train.processes import is_main_process, leave_together

_DISTRIBUTED = ("train", "score")


def run_stages(run: Run) -> None:
    from pipeline.inputs import load_system, uses_own_models

    settings = run.settings
    stages = [settings.stage]
    if settings.stage == "all":
        model_stages = (*_DISTRIBUTED, "sweep")
        stages = [name for name in settings.stages if uses_own_models(run) or name not in model_stages]
        run.once(load_system)  # a mistake in the queue should not wait for the training to end

    def run_each(names: list[str]) -> None:
        for name in names:
            stage = import_module(f"pipeline.stages.{name}")
            stage.show(run, run.once(stage.execute))

    main = is_main_process()
    run_each([name for name in stages if name in _DISTRIBUTED])
    leave_together()
    if main:
        run_each([name for name in stages if name not in _DISTRIBUTED])
