"""The report stage: gather the stored results, run any that are missing, and write report/index.html."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from evaluate.queue_file import open_queue
from pipeline.console import warn
from pipeline.example import tolerated_errors
from pipeline.inputs import has_scores
from pipeline.models import trained_models, unscored_models
from pipeline.report.findings import RESULT_TYPES, Findings, StoredStages, keep_consistent
from pipeline.report.fonts import fonts_identity
from pipeline.report.page import write_report
from pipeline.run import Run
from pipeline.run.folder import files_under
from pipeline.run.publishing import PAGE, add_stale_banner
from pipeline.run.results import DqnResult, ReportResult, ScoreResult, SelectResult, SimulateResult
from pipeline.run.stored import Stored
from pipeline.stages import replay, select, simulate

_MODELS_CHANGED = (
    "The models or their scores have changed since the plan was chosen, so it may not fit them. Run:"
)


def execute(run: Run) -> Stored[ReportResult]:
    """Write the report, unless the stored one already shows the current results."""
    findings, notes = run.once(reported)
    identities = {stage: stored.identity for stage, stored in findings.stored.items()}
    if _ranks_trained_models(findings.stored.get("select")):  # retraining then marks the page as stale
        identities |= {f"train/{name}": model.identity for name, model in trained_models(run).items()}
    work = partial(_write, findings, notes)
    # The page names the scheduler's path, so a folder that has moved gets a new one.
    step_settings = {"run_dir": run.settings.run_dir, "refused": run.once(tolerated_errors)}
    step_inputs = {**identities, "notes": notes, "fonts": fonts_identity()}
    return run.step("report", ReportResult, step_settings, step_inputs, work, quiet=True)


def reported(run: Run) -> tuple[Findings, list[str]]:
    """Return the results to report, and notes on what is left out or outdated."""
    stages, notes = keep_consistent(run, _load_or_run(run))
    return Findings.gather(run, stages), notes + _staleness_notes(run, stages)


def _load_or_run(run: Run) -> StoredStages:
    """Load the stored stages. If there is no decision yet, or the command has settings, update them first."""
    stages, wants_selection = StoredStages.load(run, set(RESULT_TYPES)), run.has_overrides
    if stages.staff and not (stages.staff.result.has_classifier or has_scores(run)):
        return stages  # a team with no classifier has nothing to select
    if _asks_for_replay(run):
        stages = replace(stages, replay=run.once(replay.execute))
        wants_selection = "select" in run.settings.stages_to_run or bool(has_scores(run) and stages.select)
    if not wants_selection and (stages.select or stages.triage or stages.staff or stages.replay):
        return stages
    selection, simulation = run.once(select.execute), stages.simulate
    is_stale = (
        not simulation
        or simulation.origin.inputs["select"] != selection.identity
        or simulation.origin.has_other_revision("simulate")
        or _has_replaced_network(run, simulation)
    )
    if is_stale or any(key.startswith("simulate.") for key in run.overridden_keys):
        run.once(simulate.execute)
    return StoredStages.load(run, set(RESULT_TYPES))


def _asks_for_replay(run: Run) -> bool:
    """Return whether the command asks for a replay, or has a log and no scores to select from."""
    if "replay" in run.settings.stages_to_run or any(
        key.startswith("replay.") for key in run.overridden_keys
    ):
        return True
    file = run.settings.queue_file
    return bool(file and not has_scores(run) and open_queue(file).log_path)


def _staleness_notes(run: Run, stages: StoredStages) -> list[str]:
    notes = [
        f"The stored {stage} results come from another release, and this one's differ. "
        + _redo_advice(run, stored)
        for stage, stored in stages.by_stage().items()
        if stored.origin.has_other_revision(stage)
    ]
    if stages.simulate and _has_replaced_network(run, stages.simulate):
        replaced = "The stored simulate results use a Q-network that has since been replaced."
        notes.append(f"{replaced} {_redo_advice(run, stages.simulate)}")
    if redo := _reselect_command(run, stages.select):
        notes.append(f"{_MODELS_CHANGED} {redo}")
    return notes


def _ranks_trained_models(selection: Stored[SelectResult] | None) -> bool:
    """Return whether trained models were candidates. None is exported if a score table's model beat them."""
    return bool(selection and (selection.result.models or "table" in selection.origin.inputs["source"]))


def _reselect_command(run: Run, selection: Stored[SelectResult] | None) -> str | None:
    """Return the command that redoes `select` if the models or their scores have changed, and else None."""
    if not (selection and _ranks_trained_models(selection) and (scores := run.stored("score", ScoreResult))):
        return None
    retrained_models = scores.origin.inputs.keys() & unscored_models(run)
    if not retrained_models and scores.identity == selection.origin.inputs["source"]["scores"]:
        return None
    arguments = [arg for arg in selection.origin.command or [] if not arg.startswith("train.")]
    return run.command("stage=select", like=arguments)


def _redo_advice(run: Run, stored: Stored) -> str:
    if stored.origin.command is None:
        return "Repeat the command that made them."
    return f"Run: {run.command(f'stage={stored.folder.name}', like=stored.origin.command)}"


def _has_replaced_network(run: Run, simulation: Stored[SimulateResult]) -> bool:
    simulated_identity, dqn = simulation.origin.inputs["dqn"], run.stored("dqn", DqnResult)
    return bool(simulated_identity and dqn and dqn.identity != simulated_identity)


def _write(findings: Findings, notes: list[str], folder: Path) -> tuple[ReportResult, list[str]]:
    result = write_report(findings, folder, notes)
    if redo := _reselect_command(findings.run, findings.stored.get("select")):
        add_stale_banner(folder, _MODELS_CHANGED, redo)
    return result, [PAGE, *files_under(folder, "figures")]


def show(run: Run, stored: Stored[ReportResult]) -> None:
    """Print the report's notes."""
    for note in stored.result.notes:
        warn(note)
