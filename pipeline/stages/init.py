"""The init stage: draft a commented queue file in the run folder, from a log, a score table or both."""

import itertools
from dataclasses import replace
from pathlib import Path

from evaluate.draft import GUESS, OPEN, PLACEHOLDER, Draft, draft_queue
from evaluate.inputs.options import TABLE_KEYS
from evaluate.queue_file import QueueFile, open_queue
from pipeline.console import say, say_wrapped, warn
from pipeline.exports import QUEUE
from pipeline.inputs import show_notes, show_reading
from pipeline.run import Run
from queueing.errors import InputError
from queueing.files import write_text


def execute(run: Run) -> Draft:
    """Write the draft. An earlier one, which may have been edited, is kept under another name."""
    settings, path = run.settings, run.folder / QUEUE
    given = open_queue(settings.queue_file) if settings.queue_file else QueueFile("the command", {})
    given = given.with_positive(settings.positive).with_scale(settings.logits, settings.percent)
    log = Path(settings.replay.log).expanduser() if settings.replay.log else given.log_path
    scores = Path(settings.scores).expanduser() if settings.scores else None
    if not (log or scores):
        raise InputError(
            "stage=init drafts a queue file from your files. Give replay.log=FILE, scores=FILE or both."
        )
    if not scores:
        given = given.with_table_settings(settings.given(TABLE_KEYS))
    draft = draft_queue(run.folder, replace(given, log_path=log), scores, settings.score_options)
    if path.exists() and path.read_bytes() != draft.text.encode():
        names = (path.with_stem(f"{path.stem}.{number}") for number in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
        warn(f"The earlier {path} is kept as {kept}.")
    write_text(path, draft.text)
    return draft


def show(run: Run, draft: Draft) -> None:
    """Print how the files were read, the open questions, and what to do next."""
    path = run.folder / QUEUE
    show_reading(run, draft.reading)
    show_notes(run, draft.notes)
    if draft.questions:
        say("\nOpen questions:")
        say_wrapped(draft.questions)
    marks = [mark for mark in (OPEN, GUESS, PLACEHOLDER) if f"# {mark}" in draft.text]
    steps = f"Go through its lines marked {' or '.join(marks)}, and then run" if marks else "Run"
    stage = "stage=replay" if "log:" in draft.lines else "stage=select"
    say(f"\nThe draft is {path}. {steps}:\n    {run.command(stage, f'queue_file={path}', like=())}")
