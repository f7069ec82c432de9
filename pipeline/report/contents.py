"""What a report is made from, and what it is made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from evaluate.selection.candidates import Candidate
from pipeline.run.folder import Result
from queueing.system import System


@dataclass(frozen=True)
class Results:
    """The stored results of a run. A stage that it does not hold is empty."""

    select: Result
    simulate: Result
    dqn: Result
    triage: Result
    score: Result
    training: dict[str, Result]
    candidates: dict[str, Candidate]
    systems: dict[str, System]  # the run's own queue first

    @property
    def system(self) -> System:
        return next(iter(self.systems.values()))

    def role(self, name: str) -> Candidate:
        return self.candidates[self.select["roles"][name]]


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
