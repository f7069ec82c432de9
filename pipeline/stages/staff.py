"""Find the fewest reviewers that meet the queue's targets, with the classifier and without it."""

from functools import partial
from pathlib import Path

from evaluate.staffing import HeadCount, count_heads
from pipeline import inputs
from pipeline.console import show_table
from pipeline.exports import PRIORITIES, QUEUE, SCHEDULER, write_plan, write_queue_file
from pipeline.run import Run
from pipeline.run.stored import Stored, run_id
from pipeline.wording import staffing as staff_wording


def execute(run: Run) -> Stored[HeadCount]:
    settings, system = run.settings, run.once(inputs.load_system)
    used = {"thresholds": settings.thresholds, "select": settings.select, "seed": settings.seed}
    given = {"source": run.once(inputs.source_identity), **inputs.queue_identity(system)}
    given |= inputs.policy_identity(settings.select.policies)
    work = partial(_staff, run, run_id("staff", used, given))
    return run.step("staff", HeadCount, used, given, work, retired=[PRIORITIES])


def _staff(run: Run, run_name: str, folder: Path) -> tuple[HeadCount, list[str]]:
    settings, system = run.settings, run.once(inputs.load_system)
    table = None if settings.published else run.once(inputs.load_table)
    head_count, plan = count_heads(
        system, run.once(inputs.load_candidates), table, settings.select, settings.seed
    )
    write_queue_file(folder / QUEUE, plan.system, run_name, plan)
    return head_count, [*write_plan(folder / SCHEDULER, plan, run_name), QUEUE]


def show(run: Run, stored: Stored[HeadCount]) -> None:
    inputs.show_reading(run, stored.result.reading)
    inputs.show_notes(run, [note for note in stored.result.notes if note not in stored.result.warnings])


def show_tables(run: Run, stored: Stored[HeadCount]) -> None:
    found = stored.result
    if isinstance(found.reviewers, list):
        show_table(staff_wording.ROTA_TITLE, *staff_wording.rota_table(found))
    table = staff_wording.checks_table(found, run.once(inputs.load_system))
    show_table(staff_wording.CHECKS_TITLE, *table, digits=2)
