"""A report whose results have since been redone says so at its top."""

import html
from contextlib import suppress
from pathlib import Path

from pipeline.run.stored import load
from queueing.errors import InputError
from queueing.files import write_text

PAGE = "index.html"
_BODY = "<body>"
# The style is inline, as the reports of earlier releases are marked too.
_BANNER = '<p id="stale" role="alert" style="background:#ffe3d9;border:2px solid #b33c00;padding:1rem">'


def mark_if_stale(folder: Path, stage: str, identity: str, redo: str) -> bool:
    """Whether the report in `folder` shows other results of this stage. `redo` is the command to renew it."""
    # A report that is absent or damaged must not stop another stage.
    with suppress(InputError, FileNotFoundError):
        if load(folder, object).origin.inputs.get(stage, identity) == identity:
            return False
        cause = f"The stage {stage} has been redone since, so the plan on disk may not be the one below."
        add_banner(folder, f"{cause} Run:", redo)
        return True
    return False


def add_banner(folder: Path, words: str, command: str) -> None:
    page = (folder / PAGE).read_text("utf-8")
    if _BANNER not in page:
        advice = f"{html.escape(words)} <code>{html.escape(command)}</code>"
        banner = f"{_BANNER}<strong>This report is out of date.</strong> {advice}</p>"
        write_text(folder / PAGE, page.replace(_BODY, f"{_BODY}\n{banner}", 1))
