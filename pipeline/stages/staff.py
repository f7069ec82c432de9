"""The staff stage: find the fewest reviewers that meet the service level targets, and export their plan."""

from functools import partial
from pathlib import Path
from typing import Any

from evaluate.candidates import known_classes
from evaluate.staffing import HeadCount, find_head_count
from pipeline import inputs
from pipeline.exports import QUEUE, ROSTER, SCHEDULER, SQL_TABLES, write_csv, write_plan, write_queue_file
from pipeline.report import staffing, terminal
from pipeline.report.findings import StaffResults
from pipeline.run import Run
from pipeline.run.stored import Stored, run_id

_NOT_THE_DAYS = "Its rates are those of a typical week. For the log's days, copy the team into your own file."


def execute(run: Run) -> Stored[HeadCount]:
    """Find the head count, unless the run folder has one for these settings and inputs."""
    settings, system, team = run.settings, run.once(inputs.load_system), run.once(inputs.load_team)
    step_settings = {"thresholds": settings.thresholds, "select": settings.select, "seed": settings.seed}
    if settings.staff.shift_hours:
        step_settings["staff.shift_hours"] = settings.staff.shift_hours
    step_inputs: dict[str, Any] = {
        "source": run.once(inputs.scores_identity) if inputs.has_scores(run) else None
    }
    step_inputs |= inputs.queue_identity(system) | inputs.days_identity(system)
    if team is not system:
        step_inputs["team"] = inputs.queue_identity(team) | inputs.days_identity(team)
    step_inputs |= inputs.policy_identity(settings.select.policies) | inputs.log_weights_identity(run)
    work = partial(_staff, run, run_id("staff", step_settings, step_inputs))
    return run.step("staff", HeadCount, step_settings, step_inputs, work, retired=SQL_TABLES)


def _staff(run: Run, run_name: str, folder: Path) -> tuple[HeadCount, list[str]]:
    settings, team = run.settings, run.once(inputs.load_team)
    table, candidates = None, [known_classes(team)]
    if inputs.has_scores(run):
        table, candidates = (
            None if settings.published else run.once(inputs.load_table),
            run.once(inputs.load_candidates),
        )
    head_count, plan = find_head_count(
        team, candidates, table, settings.select, settings.seed, settings.staff.shift_hours
    )
    write_queue_file(folder / QUEUE, plan.system, run_name, plan, _NOT_THE_DAYS if team.days else "")
    write_csv(folder / ROSTER, *staffing.roster_table(head_count).as_csv())
    return head_count, [*write_plan(folder / SCHEDULER, plan, run_name), QUEUE, ROSTER]


def show(run: Run, stored: Stored[HeadCount]) -> None:
    """Print how the scores were read, and the notes that the summary will not repeat as warnings."""
    inputs.show_reading(run, stored.result.reading)
    inputs.show_notes(run, [note for note in stored.result.notes if note not in stored.result.warnings])


def show_tables(run: Run, stored: Stored[HeadCount]) -> None:
    """Print an hourly staffing schedule, or else the simulations that a constant head count rests on."""
    if isinstance(stored.result.reviewers, list) or stored.result.on_duty:
        terminal.show_table(staffing.schedule_table(stored.result))
    else:
        terminal.show_table(staffing.checks_table(StaffResults.of(stored)))
