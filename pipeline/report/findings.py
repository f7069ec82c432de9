"""Gather those of a run folder's stored results that belong together, for the summary and the report."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evaluate.candidates import Candidate, Role
from evaluate.replay.results import Replay
from evaluate.selection import Saving
from evaluate.staffing import HeadCount
from evaluate.triage import TriagePlan
from pipeline.inputs import stored_candidates, stored_system
from pipeline.models import usable_dqn
from pipeline.report.content import Command
from pipeline.run import Run
from pipeline.run.json_form import from_jsonable
from pipeline.run.results import (
    DqnResult,
    ModelAccuracy,
    ScoreResult,
    SelectResult,
    SimulateResult,
    TrainedModel,
)
from pipeline.run.stored import Stored
from queueing.scheduler.plan import Plan
from queueing.system import System
from queueing.system.description import system_from
from queueing.system.presets import PAPERS_QUEUES

RESULT_TYPES: dict[str, type] = {
    "select": SelectResult,
    "simulate": SimulateResult,
    "dqn": DqnResult,
    "triage": TriagePlan,
    "score": ScoreResult,
    "staff": HeadCount,
    "replay": Replay,
}


@dataclass(frozen=True)
class StoredStages:
    """The stored work of each stage that has any."""

    select: Stored[SelectResult] | None = None
    simulate: Stored[SimulateResult] | None = None
    dqn: Stored[DqnResult] | None = None
    triage: Stored[TriagePlan] | None = None
    score: Stored[ScoreResult] | None = None
    staff: Stored[HeadCount] | None = None
    replay: Stored[Replay] | None = None

    @classmethod
    def load(cls, run: Run, stages: set[str]) -> "StoredStages":
        """Read these stages' work from the run folder."""
        wanted = {stage: kind for stage, kind in RESULT_TYPES.items() if stage in stages}
        return cls(**{stage: run.stored(stage, kind) for stage, kind in wanted.items()})

    def by_stage(self) -> dict[str, Stored]:
        """Return the work that there is, by its stage's name."""
        return {stage: stored for stage, stored in vars(self).items() if stored}


@dataclass(frozen=True)
class DaysUsed:
    """The `count` of a log's days that simulated jobs followed, and how many are in its `later` half."""

    count: int
    later: int
    has_reviewers: bool  # whether each day brought its own

    @classmethod
    def of(cls, inputs: dict[str, Any]) -> "DaysUsed | None":
        """Read them from a step's inputs."""
        return from_jsonable(cls, inputs["days"]) if "days" in inputs else None


@dataclass(frozen=True)
class SelectionResults:
    """A selection, with the simulation, Q-networks and trained models that go with it."""

    select: SelectResult
    simulate: SimulateResult | None
    dqn: DqnResult | None
    scored: list[ModelAccuracy]
    training: dict[str, TrainedModel]
    candidates: dict[str, Candidate]
    systems: dict[str, System]  # by queue name, the run's own first
    is_preemptive: bool  # in `simulate`
    accounting: str  # in `simulate`
    days: DaysUsed | None = None

    @property
    def system(self) -> System:
        """The system that the selection was made for."""
        return next(iter(self.systems.values()))

    @property
    def savings_stage(self) -> str:
        """The stage whose savings are shown: simulate if it measured them, as it has more paths."""
        return "simulate" if self.simulate and not self.simulate.has_rough_savings else "select"

    @property
    def savings(self) -> dict[str, Saving]:
        """The plan's savings, as `savings_stage` measured them."""
        if self.simulate and self.savings_stage == "simulate":
            return self.simulate.savings
        return self.select.recommended.savings

    @property
    def savings_accounting(self) -> str:
        """How `savings` charge the jobs that still wait at the horizon."""
        return self.accounting if self.savings_stage == "simulate" else "horizon"

    @property
    def preemption(self) -> str:
        """Whether `simulate` pre-empted, in words."""
        return "with pre-emption" if self.is_preemptive else "without pre-emption"

    @property
    def is_reproduction(self) -> bool:
        """Whether the queue is one of the paper's own, with its ten classes."""
        return self.select.queue in PAPERS_QUEUES

    def role(self, name: Role) -> Candidate:
        """Return the candidate in a role, such as "base" or "recommended"."""
        return self.candidates[self.select.roles[name]]

    def thresholds_of(self, model: str) -> list[Candidate]:
        """Return a model's threshold candidates, lowest first."""
        thresholds = [c for c in self.candidates.values() if c.model == model and c.kind == "threshold"]
        return sorted(thresholds, key=lambda candidate: candidate.routes[0].cuts)


@dataclass(frozen=True)
class StaffResults:
    """A head count, and the system of the queue file that it was made for."""

    head_count: HeadCount
    system: System
    days: DaysUsed | None = None

    @classmethod
    def of(cls, stored: Stored[HeadCount]) -> "StaffResults":
        """Read them from the stage's work."""
        inputs = stored.origin.inputs.get("team", stored.origin.inputs)
        return cls(stored.result, stored_system(inputs), DaysUsed.of(inputs))


@dataclass(frozen=True)
class TriageResults:
    """A triage plan, for one of the paper's cases or for the user's own queue file."""

    plan: TriagePlan
    case: str
    has_queue_file: bool


@dataclass(frozen=True)
class Findings:
    """All that a summary or a report is made from. `stored` has the work behind the results, by stage."""

    run: Run
    stored: dict[str, Stored]
    selection: SelectionResults | None
    staff: StaffResults | None
    triage: TriageResults | None
    replay: Replay | None

    @classmethod
    def gather(cls, run: Run, stages: StoredStages) -> "Findings":
        """Read the results of stages that are known to belong together."""
        triage = staff = None
        if stages.triage:
            origin = stages.triage.origin
            triage = TriageResults(
                stages.triage.result, origin.settings["triage"]["name"], "queue" in origin.inputs
            )
        if stages.staff:
            staff = StaffResults.of(stages.staff)
        replay = stages.replay.result if stages.replay else None
        return cls(run, stages.by_stage(), _selection_results(run, stages), staff, triage, replay)

    @property
    def is_reproduction(self) -> bool:
        """Whether the run repeats one of the paper's experiments."""
        if self.selection:
            return self.selection.is_reproduction
        return bool(self.triage and not (self.triage.has_queue_file or self.staff or self.replay))

    def path(self, stage: str, file: str) -> Path:
        """Return the path of a file that a stage wrote."""
        return self.stored[stage].folder / file

    def plan(self, stage: str, file: str) -> Plan | None:
        """Load a stage's scheduler file, or return None if it is missing or was changed."""
        return Plan.load(self.path(stage, file)) if self.stored[stage].has_file(file) else None

    def command(self, *changes: str, without: tuple[str, ...] = ()) -> Command:
        """Return a command with this one's settings, or else with those that made the results."""
        if self.run.has_overrides:
            return Command(self.run.command(*changes, without=without))
        made_by = (self.stored.get("simulate") or next(iter(self.stored.values()))).origin.command
        line = self.run.command(*changes, like=made_by or (), without=without)
        return Command(line if made_by is not None else f"{line}  # add the settings that made this folder")


def keep_consistent(run: Run, stages: StoredStages) -> tuple[StoredStages, list[str]]:
    """Keep the work that has the same inputs as the selection. Also return a note on each of the others."""
    if not stages.select:
        return StoredStages(triage=stages.triage, staff=stages.staff, replay=stages.replay), []
    inputs = stages.select.origin.inputs
    source = inputs["source"]
    is_consistent = {
        "select": True,
        "simulate": stages.simulate and stages.simulate.origin.inputs["select"] == stages.select.identity,
        "dqn": stages.dqn and usable_dqn(run, run.once(stored_candidates)),
        "triage": stages.triage and stages.triage.origin.inputs.items() <= (source | inputs).items(),
        "score": stages.score and stages.score.identity == source["scores"],
        "replay": stages.replay and stages.replay.origin.inputs["source"] in (None, source),
        "staff": stages.staff
        and all(
            inputs.get(key) == value for key, value in stages.staff.origin.inputs.items() if key != "team"
        )
        and ("days" in inputs) == ("days" in stages.staff.origin.inputs),
    }
    consistent = {stage: stored for stage, stored in stages.by_stage().items() if is_consistent[stage]}
    left_out = [stage for stage in stages.by_stage() if stage not in consistent]
    notes = [f"The stored {stage} results come from other inputs and are left out." for stage in left_out]
    if "replay" in consistent and _class_traits(consistent["replay"].result.queue) != _class_traits(
        inputs["queue"]
    ):
        notes.append("The replay and the selection rest on different logs or queues.")
    return StoredStages(**consistent), notes


def _class_traits(queue: dict) -> list[str]:
    """List what tells two queues apart. Not arrival rates, as a what-if scales the selection's alone."""
    keys = ("service_rate", "cost", "target")
    return sorted(str([job_class.get(key) for key in keys]) for job_class in queue["classes"])


def _selection_results(run: Run, stages: StoredStages) -> SelectionResults | None:
    if not stages.select:
        return None
    systems = {stages.select.result.queue: stored_system(stages.select.origin.inputs)}
    simulate_settings = stages.simulate.origin.settings["simulate"] if stages.simulate else {}
    if stages.simulate:
        queues = stages.simulate.origin.inputs
        systems |= {name: system_from(queues[name]) for name in stages.simulate.result.other_queues}
    scored = stages.score.result.models if stages.score else []
    trained = {model.name: run.stored(f"train/{model.name}", TrainedModel) for model in scored}
    return SelectionResults(
        select=stages.select.result,
        simulate=stages.simulate.result if stages.simulate else None,
        dqn=stages.dqn.result if stages.dqn else None,
        scored=scored,
        training={name: stored.result for name, stored in trained.items() if stored},
        candidates=run.once(stored_candidates),
        systems=systems,
        is_preemptive=bool(simulate_settings.get("preemptive")),
        accounting=simulate_settings.get("accounting", "horizon"),
        days=DaysUsed.of(stages.select.origin.inputs),
    )
