"""Write report/index.html for whatever the run holds."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from evaluate.queue_file import open_queue
from pipeline.console import warn
from pipeline.decision.findings import KINDS, Findings, Held, belonging_together, findings_of
from pipeline.example import refusals
from pipeline.models import trained_models, unscored_models
from pipeline.report.fonts import fonts_identity
from pipeline.report.page import write_report
from pipeline.run import Run
from pipeline.run.folder import files_under
from pipeline.run.publishing import PAGE, add_banner
from pipeline.run.results import DqnResult, ReportResult, ScoreResult, SelectResult, SimulateResult
from pipeline.run.stored import Stored
from pipeline.stages import replay, select, simulate

_OTHER_MODELS = (
    "The models or their scores have changed since the plan was chosen, so it may not fit them. Run:"
)


def execute(run: Run) -> Stored[ReportResult]:
    found, notes = run.once(reported)
    identities = {stage: stored.identity for stage, stored in found.stored.items()}
    if found.results and found.results.select.models:  # so that training one again marks the page
        identities |= {f"train/{name}": model.identity for name, model in trained_models(run).items()}
    work = partial(_write, found, notes)
    # The page names the scheduler's path, so a folder that has moved gets a new one.
    used = {"run_dir": run.settings.run_dir, "refused": run.once(refusals)}
    given = {**identities, "notes": notes, "fonts": fonts_identity()}
    return run.step("report", ReportResult, used, given, work, quiet=True)


def reported(run: Run) -> tuple[Findings, list[str]]:
    """What the report is of, and notes on what is left out or outdated."""
    held, notes = belonging_together(run, _gather(run))
    return findings_of(run, held), notes + _outdated(run, held)


def _gather(run: Run) -> Held:
    """With no settings given, the stored selection stands as it is."""
    held, wants_selection = Held.of(run, set(KINDS)), run.has_settings
    if _asks_for_replay(run):
        held = replace(held, replay=run.once(replay.execute))
        wants_selection = "select" in run.settings.stages_to_run or bool(_has_scores(run) and held.select)
    if not wants_selection and (held.select or held.triage or held.staff or held.replay):
        return held
    selection, simulation = run.once(select.execute), held.simulate
    is_stale = (
        not simulation
        or simulation.origin.inputs["select"] != selection.identity
        or simulation.origin.has_other_revision("simulate")
        or _has_replaced_network(run, simulation)
    )
    if is_stale or any(key.startswith("simulate.") for key in run.given):
        run.once(simulate.execute)
    return Held.of(run, set(KINDS))


def _has_scores(run: Run) -> bool:
    return not run.settings.has_models or (run.folder / "train").exists()


def _asks_for_replay(run: Run) -> bool:
    """By its settings, or by a queue file with a log and nothing to select from."""
    if "replay" in run.settings.stages_to_run or any(key.startswith("replay.") for key in run.given):
        return True
    file = run.settings.queue_file
    return bool(file and not _has_scores(run) and open_queue(file).log_path)


def _outdated(run: Run, held: Held) -> list[str]:
    notes = [
        f"The stored {stage} results come from another release, and this one's differ. {_repeat(run, stored)}"
        for stage, stored in held.by_stage().items()
        if stored.origin.has_other_revision(stage)
    ]
    if held.simulate and _has_replaced_network(run, held.simulate):
        replaced = "The stored simulate results use a Q-network that has since been replaced."
        notes.append(f"{replaced} {_repeat(run, held.simulate)}")
    if redo := _selection_to_redo(run, held.select):
        notes.append(f"{_OTHER_MODELS} {redo}")
    return notes


def _selection_to_redo(run: Run, selection: Stored[SelectResult] | None) -> str | None:
    """Return the command to select again, if the run's models or their scores have changed since."""
    if not (selection and selection.result.models and (scores := run.stored("score", ScoreResult))):
        return None
    is_retrained = scores.origin.inputs.keys() & unscored_models(run)
    if not is_retrained and scores.identity == selection.origin.inputs["source"]["scores"]:
        return None
    settings = [given for given in selection.origin.command or [] if not given.startswith("train.")]
    return run.command("stage=select", like=settings)


def _repeat(run: Run, stored: Stored) -> str:
    if stored.origin.command is None:
        return "Repeat the command that made them."
    return f"Run: {run.command(f'stage={stored.folder.name}', like=stored.origin.command)}"


def _has_replaced_network(run: Run, simulation: Stored[SimulateResult]) -> bool:
    simulated, dqn = simulation.origin.inputs["dqn"], run.stored("dqn", DqnResult)
    return bool(simulated and dqn and dqn.identity != simulated)


def _write(findings: Findings, notes: list[str], folder: Path) -> tuple[ReportResult, list[str]]:
    result = write_report(findings, folder, notes)
    if redo := _selection_to_redo(findings.run, findings.stored.get("select")):
        add_banner(folder, _OTHER_MODELS, redo)
    return result, [PAGE, *files_under(folder, "figures")]


def show(run: Run, stored: Stored[ReportResult]) -> None:
    for note in stored.result.notes:
        warn(note)
