"""The staff stage: find the fewest reviewers that meet the service level targets, and export their plan."""

from functools import partial
from pathlib import Path

from evaluate.staffing import HeadCount, find_head_count
from pipeline import inputs
from pipeline.exports import QUEUE, SCHEDULER, SQL_TABLES, write_plan, write_queue_file
from pipeline.report import staffing, terminal
from pipeline.report.findings import StaffResults
from pipeline.run import Run
from pipeline.run.stored import Stored, run_id


def execute(run: Run) -> Stored[HeadCount]:
    """Find the head count, unless the run folder has one for these settings and inputs."""
    settings, system = run.settings, run.once(inputs.load_system)
    step_settings = {"thresholds": settings.thresholds, "select": settings.select, "seed": settings.seed}
    step_inputs = {"source": run.once(inputs.scores_identity), **inputs.queue_identity(system)}
    step_inputs |= inputs.policy_identity(settings.select.policies) | inputs.log_weights_identity(run)
    work = partial(_staff, run, run_id("staff", step_settings, step_inputs))
    return run.step("staff", HeadCount, step_settings, step_inputs, work, retired=SQL_TABLES)


def _staff(run: Run, run_name: str, folder: Path) -> tuple[HeadCount, list[str]]:
    settings, system = run.settings, run.once(inputs.load_system)
    table = None if settings.published else run.once(inputs.load_table)
    head_count, plan = find_head_count(
        system, run.once(inputs.load_candidates), table, settings.select, settings.seed
    )
    write_queue_file(folder / QUEUE, plan.system, run_name, plan)
    return head_count, [*write_plan(folder / SCHEDULER, plan, run_name), QUEUE]


def show(run: Run, stored: Stored[HeadCount]) -> None:
    """Print how the scores were read, and the notes that the summary will not repeat as warnings."""
    inputs.show_reading(run, stored.result.reading)
    inputs.show_notes(run, [note for note in stored.result.notes if note not in stored.result.warnings])


def show_tables(run: Run, stored: Stored[HeadCount]) -> None:
    """Print an hourly staffing schedule, or else the simulations that a constant head count rests on."""
    if isinstance(stored.result.reviewers, list):  # a head count for each hour
        terminal.show_table(staffing.schedule_table(stored.result))
    else:
        system = run.once(inputs.load_system)
        terminal.show_table(staffing.checks_table(StaffResults(stored.result, system)))
