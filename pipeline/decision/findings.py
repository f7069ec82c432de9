"""What a decision and a report are made from."""

from dataclasses import dataclass
from pathlib import Path

from evaluate.candidates import Candidate, Role
from evaluate.replay.results import Replay
from evaluate.selection import Saving
from evaluate.staffing.results import HeadCount
from evaluate.triage.results import TriagePlan
from pipeline.run import Run
from pipeline.run.results import DqnResult, ModelAccuracy, SelectResult, SimulateResult, TrainedModel
from pipeline.run.stored import Stored
from pipeline.wording.team import load_warning
from queueing.scheduler.plan import Plan
from queueing.system import System
from queueing.system.presets import PAPERS_QUEUES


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
