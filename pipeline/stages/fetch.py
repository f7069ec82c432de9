"""Download the data and the starting model, so that later stages need no network."""

from pathlib import Path

from pipeline.checks import check_before_work
from pipeline.console import say
from pipeline.models.trained import load_comments
from pipeline.run import Run
from pipeline.run.folder import Result


def execute(run: Run) -> Result:
    settings, found = run.settings, {}
    check_before_work(run, settings.listed_stages)
    if settings.has_models:
        from huggingface_hub.constants import HF_HUB_CACHE

        from train.model.pretrained import load_pretrained

        model = settings.train.model
        found["Data"] = run.once(load_comments).description
        load_pretrained(model)
        found["Model"] = f"the folder {model}" if Path(model).is_dir() else f"{model}, in {HF_HUB_CACHE}"
    return found


def show(run: Run, result: Result) -> None:
    for name, place in result.items():
        say(f"{name}: {place}")
    say("A node that sees these files needs no network." if result else "This run needs no download.")
