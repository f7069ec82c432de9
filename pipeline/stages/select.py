"""The select stage: rank the candidates by regret, recommend a plan, and export it with its models."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from evaluate.candidates import Candidate, Role
from evaluate.selection.decision import decide
from evaluate.selection.validation import profile_models
from pipeline import inputs
from pipeline.exports import SCHEDULER, SQL_TABLES, write_plan
from pipeline.inputs import CANDIDATES, store_candidates, stored_candidates
from pipeline.models import usable_models
from pipeline.report import terminal
from pipeline.report.selection import is_chosen_by_simulation, ranking_table, seeds_table
from pipeline.report.service import load_warning
from pipeline.run import Run
from pipeline.run.folder import files_under
from pipeline.run.results import RowCounts, SelectResult, TrainedModel
from pipeline.run.stored import Stored, run_id
from pipeline.stages import confusion, sweep
from queueing.errors import InputError

_ROWS_SHOWN = 6


def execute(run: Run) -> Stored[SelectResult]:
    """Choose the plan, unless the run folder has one for these settings and inputs."""
    settings, system = run.settings, run.once(inputs.load_system)
    run.once(confusion.execute)
    step_settings = {"thresholds": settings.thresholds, "select": settings.select, "seed": settings.seed}
    step_inputs: dict[str, Any] = {
        "source": run.once(inputs.scores_identity),
        **inputs.queue_identity(system),
        **inputs.days_identity(system),
    }
    step_inputs |= inputs.policy_identity(settings.select.policies) | inputs.log_weights_identity(run)
    if _uses_heads(run):
        step_inputs["sweep"] = run.once(sweep.execute).identity
    work = partial(_select, run, run_id("select", step_settings, step_inputs))
    return run.step(
        "select",
        SelectResult,
        step_settings,
        step_inputs,
        work,
        retired=[*SQL_TABLES, "model", "recommended"],
    )


def _uses_heads(run: Run) -> bool:
    return inputs.uses_trained_models(run) and "sweep" in run.settings.stages


def _select(run: Run, run_name: str, folder: Path) -> tuple[SelectResult, list[str]]:
    settings, system = run.settings, run.once(inputs.load_system)
    candidates = run.once(inputs.load_candidates)
    table = None if settings.published else run.once(inputs.load_table)
    if _uses_heads(run):
        heads, table = sweep.load_heads(run)
        candidates = [*candidates, *heads]
    selection = decide(system, candidates, table, settings.select, settings.seed)

    internals = selection.internals
    plan_files = write_plan(folder / SCHEDULER, internals.plan, run_name)
    store_candidates(folder, internals.candidates)
    models = _export_models(run, internals.roles, folder, run_name)
    result = SelectResult(
        selected=selection.selected,
        recommended=selection.recommended,
        candidates=selection.candidates,
        verdict=selection.verdict,
        sensitivity=selection.sensitivity,
        seeds=selection.seeds,
        notes=selection.notes + (sweep.notes(run.once(sweep.execute).result) if _uses_heads(run) else []),
        roles={role: candidate.name for role, candidate in internals.roles.items()},
        profiles=profile_models(table, internals.validated.values()) if table else [],
        data=inputs.scores_description(run),
        rows=RowCounts(len(table.val), len(table.test or ())) if table else None,
        queue=inputs.queue_name(run),
        load=system.load,
        models=models,
        reading=selection.reading,
        leads=selection.leads,
        more_labels=selection.more_labels,
        warnings=selection.warnings,
        baseline=selection.recommended.baseline,
    )
    return result, [*plan_files, CANDIDATES, *files_under(folder, *set(models.values()))]


def _export_models(run: Run, roles: dict[Role, Candidate], folder: Path, run_name: str) -> dict[Role, str]:
    """Export the selected and the recommended model, if trained here. Return each role's subfolder."""
    if not inputs.uses_trained_models(run):
        return {}
    users_models = run.once(inputs.scores_beside_models).val.values if run.settings.scores else {}
    places: tuple[tuple[Role, str], ...] = (("selected", "model"), ("recommended", "recommended"))
    by_model: dict[str, str] = {}
    for role, subfolder in places:
        if (model := roles[role].model) not in users_models and model not in by_model:
            _export_model(run, roles[role], folder / subfolder, run_name)
            by_model[model] = subfolder
    return {role: by_model[roles[role].model] for role, _ in places if roles[role].model in by_model}


def _export_model(run: Run, candidate: Candidate, target: Path, run_name: str) -> None:
    from train.model.loading import export_model

    model_name, head = candidate.model, None
    if _uses_heads(run):
        sweep_step = run.once(sweep.execute)
        if candidate.model in sweep_step.result.names:
            model_name = sweep_step.result.base
            head = np.load(sweep_step.folder / sweep.HEADS)[sweep_step.result.names.index(candidate.model)]
    threshold = None
    if run.once(inputs.load_system).is_binary:
        # Bins have no single threshold. Any other candidate has one cut, which all its groups share.
        threshold = 0.5 if candidate.kind == "bins" else candidate.routes[0].cuts[0]
    trained = run.once(usable_models)[model_name]
    max_tokens = trained.origin.settings["train.max_tokens"]
    provenance = {"pcmu_model": candidate.model, "pcmu_run": run_name}
    export_model(trained.folder / "model", target, threshold, head, max_tokens, provenance)
    # Training does not take the run lock, so it may have replaced the model during the export.
    if not (latest := run.stored(f"train/{model_name}", TrainedModel)) or latest.identity != trained.identity:
        raise InputError(f"Another command has trained {model_name} again meanwhile. Run this one again.")


def show(run: Run, stored: Stored[SelectResult]) -> None:
    """Print how the scores were read, and the notes that the summary will not repeat as warnings."""
    result, system = stored.result, run.once(inputs.load_system)
    inputs.show_reading(run, result.reading)
    notes = [note for note in result.notes if note not in result.warnings]
    inputs.show_notes(run, [*notes, *load_warning(system)])


def show_tables(run: Run, stored: Stored[SelectResult]) -> None:
    """Print the ranking by regret, unless simulation chose the plan, and the spread over any seeds."""
    result = stored.result
    if not is_chosen_by_simulation(result, run.once(inputs.load_system)):
        terminal.show_table(ranking_table(result, run.once(stored_candidates), _ROWS_SHOWN))
    terminal.show_table(replace(seeds_table(result), max_rows=_ROWS_SHOWN))
