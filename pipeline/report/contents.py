"""What a report is made from, and what it is made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from evaluate.selection import Saving
from evaluate.selection.candidates import Candidate, Role
from evaluate.staffing.results import HeadCount
from evaluate.triage.results import TriagePlan
from pipeline.run.results import DqnResult, ModelAccuracy, SelectResult, SimulateResult, TrainedModel
from queueing.system import System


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

    @property
    def system(self) -> System:
        return next(iter(self.systems.values()))

    @property
    def savings(self) -> dict[str, Saving]:
        """Those of `simulate` if it ran, as it has more paths."""
        return self.simulate.savings if self.simulate else self.select.recommended.savings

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


@dataclass(frozen=True)
class Listing:
    """A table of the report. The page shows the first `shown` rows, and the CSV holds them all."""

    name: str
    title: str
    caption: str
    headers: Sequence[str]
    rows: Sequence[Sequence[Any]]
    shown: int = 20
    digits: int = 3

    def table(self) -> tuple[Sequence[str], Sequence[Sequence[Any]]]:
        return self.headers, self.rows
