"""The fetch stage: download the data and the starting model, and tokenise, for offline GPU jobs."""

from dataclasses import dataclass
from pathlib import Path

from pipeline.checks import check_before_work
from pipeline.console import say
from pipeline.models import load_comments
from pipeline.run import Run


@dataclass(frozen=True)
class Fetched:
    """What was fetched: descriptions of the comments and the starting model, and the token cache."""

    data: str
    model: str
    tokens: Path


def execute(run: Run) -> Fetched | None:
    """Fill the caches. Return None if the run uses no model, and so needs no download."""
    check_before_work(run, run.settings.listed_stages)
    if not run.settings.has_models:
        return None
    from huggingface_hub.constants import HF_HUB_CACHE

    from train.data.tokens import token_cache
    from train.model.loading import load_starting_model

    comments, recipe, cache = run.once(load_comments), run.settings.train, token_cache(run.folder)
    load_starting_model(recipe, comments.label_names).tokenize(comments.rows.text, recipe.max_tokens, cache)
    is_folder = Path(recipe.model).is_dir()
    model = f"the folder {recipe.model}" if is_folder else f"{recipe.model}, in {HF_HUB_CACHE}"
    return Fetched(comments.description, model, cache)


def show(run: Run, fetched: Fetched | None) -> None:
    """Print where the files are."""
    if fetched:
        say(f"Data: {fetched.data}\nModel: {fetched.model}\nTokens: {fetched.tokens}")
        say("A node that sees these files needs no network.")
    else:
        say("This run needs no download.")
