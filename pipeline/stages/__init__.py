"""One module a stage. Its `execute(run)` does the work, after its prerequisites, and `show` prints it."""

from importlib import import_module

from pipeline.run import Run

# These run first, whatever their place in the list.
_FIRST = ("train", "score")


def run_stages(run: Run) -> None:
    from pipeline.inputs import load_system, uses_own_models

    settings = run.settings
    stages = [settings.stage]
    if settings.stage == "all":
        model_stages = (*_FIRST, "sweep")
        stages = [name for name in settings.stages if uses_own_models(run) or name not in model_stages]
        run.once(load_system)  # a mistake in the queue should not wait for the training to end
    for name in sorted(stages, key=lambda name: name not in _FIRST):
        stage = import_module(f"pipeline.stages.{name}")
        stage.show(run, run.once(stage.execute))
