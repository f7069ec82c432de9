"""A triage plan and its checks. Costs are over the horizon."""

from dataclasses import dataclass, field

import numpy as np

from queueing.triage.staffing import Staffing


@dataclass(frozen=True)
class CostParts:
    filtering: float
    hiring: float
    misclassification: float
    queueing: float


@dataclass(frozen=True, eq=False)
class Flows:
    """The arrival rates that go each way, each as (toxic, non-toxic)."""

    filtered: np.ndarray
    unflagged: np.ndarray
    flagged: np.ndarray
    removed: np.ndarray


@dataclass(frozen=True)
class BaselinePoint:
    """The filter level that a target precision gives, and its cost. Both are None if no level reaches it."""

    precision: float
    filter_level: float | None
    total_cost: float | None


@dataclass(frozen=True)
class Case:
    """One panel of the paper's Figure 10."""

    filter_level: float
    total_cost: float
    baseline: list[BaselinePoint]


@dataclass(frozen=True)
class SimulatedCheck:
    """The queueing cost at a load of 1 with its error, the total that it gives, and the long-run staffing."""

    queueing: float
    stderr: float
    total_cost: float
    staffing: Staffing


@dataclass(frozen=True)
class Unreviewed:
    """Of `rows` rows of label 1, `passed` score under the filter level. That `share` has a 95% `interval`.

    They are test rows if `is_held_out`, and else the validation rows.
    """

    share: float
    interval: tuple[float, float]
    passed: int
    rows: int
    is_held_out: bool


@dataclass(frozen=True)
class TriagePlan:
    """`reviewers` is the paper's fractional head count. `rows` counts those that chose the levels.

    `staffing` is for a team with this `sharing`, and is None if nothing is reviewed. `simulated` has a check
    for dealt and for shared queues. `classes` has what labels 1 and 0 are called. Levels are probabilities,
    whatever the `scale` that the table had its scores on.
    """

    model: str
    filter_level: float
    toxic_level: float
    removal_level: float | None
    reviewers: float
    total_cost: float
    test_total_cost: float | None
    costs: CostParts
    flows: Flows
    baseline: list[BaselinePoint]
    cases: dict[str, Case]
    notes: list[str]
    staffing: Staffing | None
    simulated: dict[str, SimulatedCheck] | None
    rows: int
    sharing: str = "dealt"
    time_unit: str | None = None
    reading: list[str] = field(default_factory=list)
    classes: tuple[str, str] = ("toxic", "non-toxic")
    harmful_unreviewed: Unreviewed | None = None
    scale: str = "probability"
