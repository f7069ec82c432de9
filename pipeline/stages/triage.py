"""The triage stage: choose the number of reviewers and two score thresholds, at the least total cost.

Jobs below the filter level are never reviewed, and jobs from the toxic level up are flagged.
"""

from dataclasses import replace
from pathlib import Path

from evaluate.inputs.tables import header_key
from evaluate.score_table import base_model
from evaluate.triage import LevelSearch, TriagePlan, binary_system, design_triage, economy_from_queue
from pipeline.console import say, warn
from pipeline.inputs import (
    load_system,
    preset_for,
    queue_identity,
    read_run_scores,
    scores_identity,
    show_notes,
    show_reading,
)
from pipeline.report import terminal
from pipeline.report.triage import levels_table, plan_in_words
from pipeline.run import Run
from queueing.errors import InputError, require_choice
from queueing.triage import TriageParameters


def execute(run: Run) -> TriagePlan:
    """Design the triage. Its rates and costs, the `economy`, come from any queue file and the settings."""
    settings, seed, sharing = run.settings.triage, run.settings.seed, "dealt"
    step_inputs = run.once(scores_identity)
    notes: list[str] = []
    time_unit = None
    if run.settings.queue_file:
        system = run.once(load_system)
        economy, notes = economy_from_queue(system, settings.economy, _overridden_economy_keys(run))
        settings, sharing = replace(settings, economy=economy), system.sharing or sharing
        step_inputs, time_unit = step_inputs | queue_identity(system), system.time_unit
    else:
        system = preset_for(run, "two_class")

    def work(folder: Path) -> tuple[TriagePlan, list[str]]:
        table = read_run_scores(run, binary_system(system))
        model = header_key(settings.model) if settings.model else base_model(table.val.values)
        require_choice("triage.model", model, table.val.values)
        if not table.val.has_scores(model):
            raise InputError(f"Triage needs scores, and {model!r} has only predictions. Add a score column.")
        if table.val.weight is not None:
            notes.append("Triage does not use the weights, and counts every job alike.")
        search = LevelSearch(
            settings.filter_range, settings.filter_level, settings.toxic_level, settings.joint
        )
        plan = design_triage(
            table, model, settings.economy, search, settings.load, settings.paths, seed, sharing
        )
        return replace(plan, notes=notes + plan.notes, time_unit=time_unit), []

    return run.step("triage", TriagePlan, {"triage": settings, "seed": seed}, step_inputs, work).result


def _overridden_economy_keys(run: Run) -> list[str]:
    """Return the `triage.economy` keys that were set, which take precedence over the queue file."""
    defaults, economy = vars(TriageParameters()), vars(run.settings.triage.economy)
    return [
        key
        for key in economy
        if f"triage.economy.{key}" in run.overridden_keys or economy[key] != defaults[key]
    ]


def show(run: Run, plan: TriagePlan) -> None:
    """Print how the scores were read, and any notes. If other stages run too, also print the plan."""
    show_reading(run, plan.reading)
    is_alone = run.settings.stages_to_run == ["triage"]
    show_notes(run, plan.notes if is_alone else [f"In triage: {note}" for note in plan.notes])
    if "queue" in run.overridden_keys and run.settings.stage == "triage":
        warn("Triage takes its rates and costs from triage.economy or a queue_file, and not from a preset.")
    if run.settings.queue.cost_ratio and not run.settings.queue_file:
        warn("queue.cost_ratio does not change triage without a queue_file. Set triage.economy.delay_costs.")
    if not is_alone:
        say(f"Triage: {plan_in_words(plan)[0]}")


def show_tables(run: Run, plan: TriagePlan) -> None:
    """Print the plan's cost beside the baselines'."""
    terminal.show_table(levels_table(plan, run.settings.triage.name))
