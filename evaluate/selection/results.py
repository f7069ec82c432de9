"""What `select` returns."""

from dataclasses import asdict, dataclass, field

import pandas as pd

from evaluate.selection.candidates import Candidate, Role
from evaluate.selection.ranking import Ranked, SeedSummary
from evaluate.selection.savings import Saving
from evaluate.selection.uncertainty import Sensitivity
from evaluate.selection.validation import Validated
from queueing.scheduler import Scheduler
from queueing.scheduler.plan import Plan


@dataclass(frozen=True)
class Recommendation:
    """`cuts` are by group. `policy_costs` are the cross-validated costs that chose `policy`."""

    candidate: str
    model: str
    policy: str
    cuts: dict[str, tuple[float, ...]]
    cv_regret: float | None
    policy_costs: dict[str, float]
    savings: dict[str, Saving]


@dataclass(frozen=True, eq=False)
class Internals:
    """What the pipeline stores beside a selection: the plan, and the candidates with their counts.

    It is not part of the public interface.
    """

    plan: Plan
    roles: dict[Role, Candidate]
    candidates: list[Candidate]
    validated: dict[str, Validated]


@dataclass(frozen=True, eq=False)
class Selection:
    """`selected` is the paper's choice: least validation regret among the threshold candidates."""

    selected: str
    recommended: Recommendation
    candidates: list[Ranked]
    verdict: list[str]
    sensitivity: list[Sensitivity]
    seeds: list[SeedSummary]
    notes: list[str]
    internals: Internals = field(repr=False)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(map(asdict, self.candidates)).set_index("name")

    def scheduler(self) -> Scheduler:
        """An empty scheduler that follows the recommendation."""
        return Scheduler(self.internals.plan)
