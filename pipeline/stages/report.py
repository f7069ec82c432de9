"""Write report/index.html for whatever the run holds."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from evaluate.queue_file import open_queue
from evaluate.replay.results import Replay
from evaluate.staffing.results import HeadCount
from evaluate.triage.results import TriagePlan
from pipeline.console import say, show_table, warn
from pipeline.inputs import stored_system
from pipeline.models.networks import usable_dqn
from pipeline.report.contents import Results, StaffResults, TriageResults
from pipeline.report.page import write_report
from pipeline.run import Run
from pipeline.run.candidates import stored_candidates
from pipeline.run.folder import files_under
from pipeline.run.results import (
    DqnResult,
    ReportEntry,
    ReportResult,
    ScoreResult,
    SelectResult,
    SimulateResult,
    TrainedModel,
)
from pipeline.run.stored import Stored
from pipeline.stages import replay, select, simulate
from queueing.system.presets import preset


@dataclass(frozen=True)
class _Held:
    """The stored work that a report is made from, under the names of its stages."""

    select: Stored[SelectResult] | None = None
    simulate: Stored[SimulateResult] | None = None
    dqn: Stored[DqnResult] | None = None
    triage: Stored[TriagePlan] | None = None
    score: Stored[ScoreResult] | None = None
    staff: Stored[HeadCount] | None = None
    replay: Stored[Replay] | None = None

    def by_stage(self) -> dict[str, Stored]:
        return {stage: stored for stage, stored in vars(self).items() if stored}


def execute(run: Run) -> Stored[ReportResult]:
    held, notes = _belonging_together(run, _gather(run))
    notes += _outdated(run, held)
    identities = {stage: stored.identity for stage, stored in held.by_stage().items()}
    work = partial(_write, run, held, notes)
    return run.step("report", ReportResult, {}, {**identities, "notes": notes}, work, quiet=True)


def _gather(run: Run) -> _Held:
    """With no settings given, the stored selection stands as it is."""
    selection, simulation = run.stored("select", SelectResult), run.stored("simulate", SimulateResult)
    triage, staff = run.stored("triage", TriagePlan), run.stored("staff", HeadCount)
    replayed = run.stored("replay", Replay)
    wants_selection = bool(run.given - {"stage", "run_dir"})
    if _asks_for_replay(run):
        replayed = run.once(replay.execute)
        wants_selection = "select" in run.settings.stages_to_run or (
            _has_scores(run) and selection is not None
        )
    if wants_selection or not (selection or triage or staff or replayed):
        selection = run.once(select.execute)
        is_stale = (
            not simulation
            or simulation.origin.inputs["select"] != selection.identity
            or simulation.origin.has_other_revision("simulate")
            or _has_replaced_network(run, simulation)
        )
        if is_stale or any(key.startswith("simulate.") for key in run.given):
            simulation = run.once(simulate.execute)
    dqn, scored = run.stored("dqn", DqnResult), run.stored("score", ScoreResult)
    return _Held(selection, simulation, dqn, triage, scored, staff, replayed)


def _has_scores(run: Run) -> bool:
    return not run.settings.has_models or (run.folder / "train").exists()


def _asks_for_replay(run: Run) -> bool:
    """By its settings, or by a queue file with a log and nothing to select from."""
    if "replay" in run.settings.stages_to_run or any(key.startswith("replay.") for key in run.given):
        return True
    file = run.settings.queue_file
    return bool(file and not _has_scores(run) and open_queue(file).log_path)


def _belonging_together(run: Run, held: _Held) -> tuple[_Held, list[str]]:
    """What was made from the same inputs as the selection, and a note on each of the others."""
    if not held.select:
        return _Held(triage=held.triage, staff=held.staff, replay=held.replay), []
    inputs = held.select.origin.inputs
    source = inputs["source"]
    fits = {
        "select": True,
        "simulate": held.simulate and held.simulate.origin.inputs["select"] == held.select.identity,
        "dqn": held.dqn and usable_dqn(run, run.once(stored_candidates)),
        "triage": held.triage and held.triage.origin.inputs.items() <= (source | inputs).items(),
        "score": held.score and held.score.identity == source["scores"],
        "replay": held.replay and held.replay.origin.inputs["source"] in (None, source),
        "staff": held.staff and held.staff.origin.inputs.items() <= inputs.items(),
    }
    kept = {stage: stored for stage, stored in held.by_stage().items() if fits[stage]}
    left_out = [stage for stage in held.by_stage() if stage not in kept]
    notes = [f"The stored {stage} results come from other inputs and are left out." for stage in left_out]
    if "replay" in kept and not _has_same_rates(kept["replay"].result.queue, inputs["queue"]):
        notes.append("The replay and the selection rest on different logs or queues.")
    return _Held(**kept), notes


def _has_same_rates(queue: dict, other: dict) -> bool:
    ours, theirs = (sorted(own["service_rate"] for own in each["classes"]) for each in (queue, other))
    return ours == theirs


def _outdated(run: Run, held: _Held) -> list[str]:
    notes = [
        f"The stored {stage} results come from another release, and this one's differ."
        for stage, stored in held.by_stage().items()
        if stored.origin.has_other_revision(stage)
    ]
    if held.simulate and _has_replaced_network(run, held.simulate):
        notes.append("The stored simulate results use a Q-network that has since been replaced.")
    return [f"{note} Repeat the command that made them." for note in notes]


def _has_replaced_network(run: Run, simulation: Stored[SimulateResult]) -> bool:
    simulated, dqn = simulation.origin.inputs["dqn"], run.stored("dqn", DqnResult)
    return bool(simulated and dqn and dqn.identity != simulated)


def _write(run: Run, held: _Held, notes: list[str], folder: Path) -> tuple[ReportResult, list[str]]:
    triage = None
    if held.triage:
        triage = TriageResults(held.triage.result, case=held.triage.origin.settings["triage"]["name"])
    staff = StaffResults(held.staff.result, stored_system(held.staff.origin.inputs)) if held.staff else None
    replayed = held.replay.result if held.replay else None
    items = write_report(_results(run, held), staff, triage, replayed, folder, notes)
    contents = [ReportEntry(item.name, item.title) for item in items]
    return ReportResult(contents, notes), ["index.html", *files_under(folder, "figures")]


def _results(run: Run, held: _Held) -> Results | None:
    if not held.select:
        return None
    systems = {held.select.result.queue: stored_system(held.select.origin.inputs)}
    if held.simulate:
        systems |= {name: preset(name) for name in held.simulate.result.other_queues}
    scored = held.score.result.models if held.score else []
    trained = {model.name: run.stored(f"train/{model.name}", TrainedModel) for model in scored}
    return Results(
        select=held.select.result,
        simulate=held.simulate.result if held.simulate else None,
        dqn=held.dqn.result if held.dqn else None,
        scored=scored,
        training={name: stored.result for name, stored in trained.items() if stored},
        candidates=run.once(stored_candidates),
        systems=systems,
        is_preemptive=bool(held.simulate and held.simulate.origin.settings["simulate"]["preemptive"]),
    )


def show(run: Run, stored: Stored[ReportResult]) -> None:
    for note in stored.result.notes:
        warn(note)
    counts = [(kind, sum(file.endswith(kind) for file in stored.files)) for kind in (".png", ".pdf", ".csv")]
    show_table(f"Files in {stored.folder / 'figures'}", ("kind", "files"), counts)
    say(f"\nOpen {stored.folder / 'index.html'}")
