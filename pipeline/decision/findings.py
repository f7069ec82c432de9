"""What a decision and a report are made from: those of a run folder's results that belong together."""

from dataclasses import dataclass
from pathlib import Path

from evaluate.candidates import Candidate, Role
from evaluate.replay.results import Replay
from evaluate.selection import Saving
from evaluate.staffing import HeadCount
from evaluate.triage import TriagePlan
from pipeline.inputs import stored_candidates, stored_system
from pipeline.models import usable_dqn
from pipeline.run import Run
from pipeline.run.results import (
    DqnResult,
    ModelAccuracy,
    ScoreResult,
    SelectResult,
    SimulateResult,
    TrainedModel,
)
from pipeline.run.stored import Stored
from pipeline.wording.team import load_warning
from queueing.scheduler.plan import Plan
from queueing.system import System
from queueing.system.presets import PAPERS_QUEUES, preset


@dataclass(frozen=True)
class Results:
    """A selection, and the run's other results that belong with it."""

    select: SelectResult
    simulate: SimulateResult | None
    dqn: DqnResult | None
    scored: list[ModelAccuracy]
    training: dict[str, TrainedModel]
    candidates: dict[str, Candidate]
    systems: dict[str, System]  # the run's own queue first
    is_preemptive: bool  # in `simulate`
    accounting: str  # in `simulate`

    @property
    def system(self) -> System:
        return next(iter(self.systems.values()))

    @property
    def savings(self) -> dict[str, Saving]:
        """Those of `simulate` if it ran, as it has more paths."""
        if self.simulate and not self.simulate.has_rough_savings:
            return self.simulate.savings
        return self.select.recommended.savings

    @property
    def savings_accounting(self) -> str:
        return self.accounting if self.simulate and not self.simulate.has_rough_savings else "horizon"

    @property
    def preemption(self) -> str:
        return "with pre-emption" if self.is_preemptive else "without pre-emption"

    @property
    def is_reproduction(self) -> bool:
        """Whether the queue is one of the paper's own, with its ten classes."""
        return self.select.queue in PAPERS_QUEUES

    def role(self, name: Role) -> Candidate:
        return self.candidates[self.select.roles[name]]

    def thresholds_of(self, model: str) -> list[Candidate]:
        """A model's threshold candidates, lowest first."""
        own = [c for c in self.candidates.values() if c.model == model and c.kind == "threshold"]
        return sorted(own, key=lambda candidate: candidate.routes[0].cuts)


@dataclass(frozen=True)
class StaffResults:
    head_count: HeadCount
    system: System


@dataclass(frozen=True)
class TriageResults:
    plan: TriagePlan
    case: str
    has_own_queue: bool


@dataclass(frozen=True)
class Findings:
    """`stored` has the work that the others were read from, by stage."""

    run: Run
    stored: dict[str, Stored]
    results: Results | None
    staff: StaffResults | None
    triage: TriageResults | None
    replay: Replay | None

    @property
    def is_reproduction(self) -> bool:
        if self.results:
            return self.results.is_reproduction
        return bool(self.triage and not (self.triage.has_own_queue or self.staff or self.replay))

    @property
    def notes(self) -> list[str]:
        """Which column was taken as what, and each stage's notes."""
        notes = []
        if self.results:
            notes += [
                *self.results.select.reading,
                *self.results.select.notes,
                *load_warning(self.results.system),
            ]
        if self.staff:
            notes += [*self.staff.head_count.reading, *self.staff.head_count.notes]
        if self.replay:
            notes += [*self.replay.reading, *self.replay.log.notes, *self.replay.notes]
        return notes

    def path(self, stage: str, file: str) -> Path:
        return self.stored[stage].folder / file

    def plan(self, stage: str, file: str) -> Plan | None:
        """None unless the file is as that stage wrote it."""
        return Plan.load(self.path(stage, file)) if self.stored[stage].has_file(file) else None

    def command(self, *changes: str, without: tuple[str, ...] = ()) -> str:
        """With this command's settings, or else with those that made the results."""
        if self.run.has_settings:
            return self.run.command(*changes, without=without)
        made_by = (self.stored.get("simulate") or next(iter(self.stored.values()))).origin.command
        line = self.run.command(*changes, like=made_by or (), without=without)
        return line if made_by is not None else f"{line}  # add the settings that made this folder"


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

    def traits(described: dict) -> list[str]:
        return sorted(
            str([entry.get(key) for key in ("service_rate", "cost", "target")])
            for entry in described["classes"]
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
