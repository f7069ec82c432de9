"""Download the data and the starting model, so that later stages need no network."""

from dataclasses import dataclass
from pathlib import Path

from pipeline.checks import check_before_work
from pipeline.console import say
from pipeline.models.trained import load_comments
from pipeline.run import Run


@dataclass(frozen=True)
class Fetched:
    """In words: the comments, and where the starting model is."""

    data: str
    model: str


def execute(run: Run) -> Fetched | None:
    check_before_work(run, run.settings.listed_stages)
    if not run.settings.has_models:
        return None
    from huggingface_hub.constants import HF_HUB_CACHE

    from train.model.pretrained import load_pretrained

    data, model = run.once(load_comments).description, run.settings.train.model
    load_pretrained(model)
    return Fetched(data, f"the folder {model}" if Path(model).is_dir() else f"{model}, in {HF_HUB_CACHE}")


def show(run: Run, fetched: Fetched | None) -> None:
    if fetched:
        say(f"Data: {fetched.data}\nModel: {fetched.model}\nA node that sees these files needs no network.")
    else:
        say("This run needs no download.")
