"""The stored results of the staff stage."""

from dataclasses import dataclass, field
from typing import Any

from evaluate.candidates import PERFECT_MODEL, bins_name
from evaluate.comparison.inference import Interval
from evaluate.comparison.strategy import Strategy
from queueing.simulator.service import Service
from queueing.system import System


@dataclass(frozen=True)
class StaffingCheck:
    """The simulated service at one staffing level under one policy. The lists of figures are by class.

    The standard errors and `within_target_intervals` cover the Monte Carlo error alone. `row_margin` is the
    95% half-width that the rows' sampling error adds to `within_target`, if the policy uses scores. On a
    log's days, `within_target` is what to expect on other days, to which the schedule was not fitted.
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
    is_settled: bool  # False if a queue kept growing
    row_margin: list[float] | None = None
    within_target_intervals: list[Interval] | None = None


@dataclass(frozen=True)
class PlanSummary:
    """A strategy as a stage's result stores it. `cuts` are the scores between its queues, by group."""

    candidate: str
    model: str
    policy: str
    cuts: dict[str, tuple[float, ...]]
    settings: tuple[float, ...]
    description: str = ""

    @classmethod
    def of(cls, strategy: Strategy, system: System) -> "PlanSummary":
        """Summarise a strategy."""
        candidate, policy, settings, _ = strategy
        cuts, description = strategy.cuts_by_group(system), strategy.in_words(system)
        return cls(candidate.name, candidate.model, policy.name, cuts, settings, description)

    @property
    def has_bins(self) -> bool:
        """Whether the candidate cuts its model's scores into bins."""
        return self.candidate == bins_name(self.model)


@dataclass(frozen=True)
class NextMonth:
    """Each class's share within target to expect over 30 days, with its 90% prediction interval."""

    within_target: list[float]
    intervals: list[Interval]


@dataclass(frozen=True)
class Backtest:
    """What a schedule that was made from the log's earlier days alone achieves on its `days` later ones.

    `work` is a later day's over an earlier day's. `within_target` is by class, or None if that team could
    not have kept up.
    """

    days: int
    work: float
    within_target: list[float] | None


@dataclass(frozen=True)
class HeadCount:
    """The fewest reviewers that meet every target, under the `plan` and under each baseline.

    Each count is one number, or a staffing schedule for the 24 hours of a day or the 168 from Monday.
    `roster` has the shifts to work. With `shift_hours` it differs from `reviewers`, and puts `on_duty` in
    each hour. `service`, `next_month` and `headroom`, the further share of volume that still meets the
    targets, are the roster's. Earlier releases stored none of these.
    """

    reviewers: int | list[int]
    fcfs_reviewers: int | list[int]
    shared_fcfs_reviewers: int | list[int] | None  # with one shared queue, if jobs are now dealt
    sharing: str | None  # "shared" for one queue, or "dealt" for a queue per reviewer
    plan: PlanSummary
    checks: list[StaffingCheck]  # the plan's level and FCFS's, each followed by any next lower level
    is_held_out: bool  # whether the plan's count comes from test rows
    notes: list[str]
    reading: list[str] = field(default_factory=list)  # how the score table was read
    rival_reviewers: dict[str, int | list[int]] = field(default_factory=dict)  # the baselines other than FCFS
    warnings: list[str] = field(default_factory=list)  # the notes to read before acting
    roster: list[dict[str, Any]] = field(default_factory=list)
    shift_hours: list[float] | None = None
    on_duty: list[float] | None = None
    service: StaffingCheck | None = None
    headroom: float | None = None
    next_month: NextMonth | None = None  # None without a time unit
    backtest: Backtest | None = None

    @property
    def chosen(self) -> StaffingCheck:
        """The simulated service of the team that is recommended."""
        return self.service or self.checks[0]

    @property
    def has_classifier(self) -> bool:
        """Whether there were scores to plan with."""
        return self.plan.model != PERFECT_MODEL
