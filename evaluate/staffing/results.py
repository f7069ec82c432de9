"""A head count, and the simulations that it rests on."""

from dataclasses import dataclass, field

from evaluate.candidates import bins_name
from evaluate.comparison.inference import Interval
from evaluate.comparison.strategy import Strategy
from queueing.simulator.service import Service
from queueing.system import System


@dataclass(frozen=True)
class Check:
    """The service that one staffing gives under one policy. The lists are by class.

    The errors are the simulation's. `row_margin` is the 95% ± that the luck of the rows adds to
    `within_target`, under an order that uses the classifier. `within_target_intervals` leave that out.
    """

    policy: str
    reviewers: int | list[int]
    load: float
    meets_targets: bool
    within_target: list[float]
    within_target_stderr: list[float]
    abandoned: list[float]
    mean_time_to_decision: list[float]
    overall: Service[float] | None
    is_settled: bool
    row_margin: list[float] | None = None
    within_target_intervals: list[Interval] | None = None


@dataclass(frozen=True)
class StaffedPlan:
    """These fields of a `Recommendation`, for the team that was found."""

    candidate: str
    model: str
    policy: str
    cuts: dict[str, tuple[float, ...]]
    settings: tuple[float, ...]
    description: str = ""

    @classmethod
    def of(cls, strategy: Strategy, system: System) -> "StaffedPlan":
        candidate, policy, settings = strategy
        cuts, description = candidate.cuts_by_group(system), policy.in_words(settings, system)
        return cls(candidate.name, candidate.model, policy.name, cuts, settings, description)

    @property
    def has_bins(self) -> bool:
        """Whether the candidate cuts its model's scores into bins."""
        return self.candidate == bins_name(self.model)


@dataclass(frozen=True)
class HeadCount:
    """`reviewers` meet every target under the `plan`, and `fcfs_reviewers` do in order of arrival.

    Each is a number, or a list for the 24 hours of a day or the 168 from Monday. `checks` has both staffings,
    each followed by the next smaller if there is one. Where jobs are dealt, `shared_fcfs_reviewers` is the
    count with one queue. `rival_reviewers` has the counts under the other baselines. `warnings` are those
    of the notes that should be read before acting.
    """

    reviewers: int | list[int]
    fcfs_reviewers: int | list[int]
    shared_fcfs_reviewers: int | list[int] | None
    sharing: str | None
    plan: StaffedPlan
    checks: list[Check]
    is_held_out: bool
    notes: list[str]
    reading: list[str] = field(default_factory=list)
    rival_reviewers: dict[str, int | list[int]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
