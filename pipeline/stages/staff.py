"""Find the fewest reviewers that meet the queue's targets, with the classifier and without it."""

from functools import partial
from pathlib import Path

from evaluate.staffing.head_count import count_heads
from evaluate.staffing.results import HeadCount
from pipeline import inputs
from pipeline.console import say, show_table
from pipeline.exports import write_queue_file
from pipeline.run import Run
from pipeline.run.replaced import replace_plan
from pipeline.run.stored import Stored
from pipeline.stages.select import SCHEDULER
from pipeline.wording import staffing as staff_wording
from pipeline.wording.plan import scheduler_takes

QUEUE = "queue.yaml"


def execute(run: Run) -> Stored[HeadCount]:
    settings, system = run.settings, run.once(inputs.load_system)
    used = {"thresholds": settings.thresholds, "select": settings.select, "seed": settings.seed}
    given = {"source": run.once(inputs.source_identity), **inputs.queue_identity(system)}
    return run.step("staff", HeadCount, used, given, partial(_staff, run))


def _staff(run: Run, folder: Path) -> tuple[HeadCount, list[str]]:
    settings, system = run.settings, run.once(inputs.load_system)
    table = None if settings.published else run.once(inputs.load_table)
    found, plan = count_heads(system, run.once(inputs.load_candidates), table, settings.select, settings.seed)
    write_queue_file(folder / QUEUE, plan.system)
    return found, [*replace_plan(folder / SCHEDULER, plan), QUEUE]


def show(run: Run, stored: Stored[HeadCount]) -> None:
    found, system = stored.result, run.once(inputs.load_system)
    inputs.show_reading(run, found.reading)
    inputs.show_notes(run, found.notes)
    if isinstance(found.reviewers, list):
        show_table(staff_wording.ROTA_TITLE, *staff_wording.rota_table(found))
    show_table(staff_wording.CHECKS_TITLE, *staff_wording.checks_table(found, system), digits=2)
    say("\n" + "\n".join(staff_wording.head_count(found, system)))
    say(f"The scheduler for that team is {stored.folder / SCHEDULER}")
    say(scheduler_takes(stored.folder / SCHEDULER))
    say(f"Its queue file is {stored.folder / QUEUE}")
