"""Which of a run folder's stored results belong together."""

from dataclasses import dataclass

from evaluate.replay.results import Replay
from evaluate.staffing.results import HeadCount
from evaluate.triage.results import TriagePlan
from pipeline.decision.findings import Findings, Results, StaffResults, TriageResults
from pipeline.inputs import stored_system
from pipeline.models.networks import usable_dqn
from pipeline.run import Run
from pipeline.run.candidates import stored_candidates
from pipeline.run.results import DqnResult, ScoreResult, SelectResult, SimulateResult, TrainedModel
from pipeline.run.stored import Stored
from queueing.system.presets import preset


@dataclass(frozen=True)
class Held:
    """Stored work, under the names of its stages."""

    select: Stored[SelectResult] | None = None
    simulate: Stored[SimulateResult] | None = None
    dqn: Stored[DqnResult] | None = None
    triage: Stored[TriagePlan] | None = None
    score: Stored[ScoreResult] | None = None
    staff: Stored[HeadCount] | None = None
    replay: Stored[Replay] | None = None

    @classmethod
    def of(cls, run: Run, stages: set[str]) -> "Held":
        return cls(**{stage: run.stored(stage, kind) for stage, kind in KINDS.items() if stage in stages})

    def by_stage(self) -> dict[str, Stored]:
        return {stage: stored for stage, stored in vars(self).items() if stored}


KINDS: dict[str, type] = {
    "select": SelectResult,
    "simulate": SimulateResult,
    "dqn": DqnResult,
    "triage": TriagePlan,
    "score": ScoreResult,
    "staff": HeadCount,
    "replay": Replay,
}


def belonging_together(run: Run, held: Held) -> tuple[Held, list[str]]:
    """What was made from the same inputs as the selection, and a note on each of the others."""
    if not held.select:
        return Held(triage=held.triage, staff=held.staff, replay=held.replay), []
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
    if "replay" in kept and not _has_same_classes(kept["replay"].result.queue, inputs["queue"]):
        notes.append("The replay and the selection rest on different logs or queues.")
    return Held(**kept), notes


def _has_same_classes(queue: dict, other: dict) -> bool:
    """Arrival rates are left out, as a what-if scales those of the selection alone."""

    def traits(own: dict) -> list[str]:
        return sorted(
            str([entry.get(key) for key in ("service_rate", "cost", "target")]) for entry in own["classes"]
        )

    return traits(queue) == traits(other)


def findings_of(run: Run, held: Held) -> Findings:
    """`held` has only what belongs together."""
    triage = staff = None
    if held.triage:
        origin = held.triage.origin
        triage = TriageResults(
            held.triage.result, origin.settings["triage"]["name"], "queue" in origin.inputs
        )
    if held.staff:
        staff = StaffResults(held.staff.result, stored_system(held.staff.origin.inputs))
    return Findings(
        run=run,
        stored=held.by_stage(),
        results=_results(run, held),
        staff=staff,
        triage=triage,
        replay=held.replay.result if held.replay else None,
    )


def _results(run: Run, held: Held) -> Results | None:
    if not held.select:
        return None
    systems = {held.select.result.queue: stored_system(held.select.origin.inputs)}
    simulated = held.simulate.origin.settings["simulate"] if held.simulate else {}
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
        is_preemptive=bool(simulated.get("preemptive")),
        accounting=simulated.get("accounting", "horizon"),
    )
