"""The stored results of a replay. Times are in the log's time unit, and confidence intervals are 95%."""

from dataclasses import dataclass, field
from typing import Any

from evaluate.comparison.baselines import headline_baseline
from evaluate.comparison.bootstrap import Period
from evaluate.comparison.inference import Interval
from evaluate.review_log.summary import LogSummary
from evaluate.staffing import PlanSummary
from queueing.simulator.service import LightJobs


@dataclass(frozen=True)
class ServiceSummary:
    """The service over all classes. Times are over the served jobs, and shares are of arrivals.

    `unfinished` jobs were still waiting when the log ended. Such a job enters `within_target` only if it had
    missed its target by then.
    """

    mean_queue_time: float
    queue_time_p95: float
    mean_time_to_decision: float
    within_target: float
    abandoned: float
    unfinished: float


@dataclass(frozen=True)
class ReplayedStrategy:
    """The results of one strategy, or of the log's own record, on a range of days. The lists are by class."""

    policy: str
    candidate: str | None
    cost: float  # per time unit
    saving: float  # as a share of FCFS's cost
    overall: ServiceSummary
    intervals: dict[str, Interval]  # of cost, saving and the fields of `overall`; empty with too few days
    mean_queue_time: list[float]
    queue_time_p95: list[float]
    mean_time_to_decision: list[float]
    within_target: list[float]
    within_target_intervals: list[Interval | None]
    abandoned: list[float]
    light_jobs: LightJobs | None = None
    misses_target: bool = False  # significantly


@dataclass(frozen=True)
class Agreement:
    """How well one policy's replay matches the log's record, over the whole log."""

    policy: str
    replayed: ServiceSummary
    error: float  # the relative error of the mean queue time
    hourly_correlation: float  # of the mean queue times, by hour of arrival
    same_wait: float  # the share of jobs with exactly the recorded wait and outcome
    trust: str  # good, rough or poor


@dataclass(frozen=True)
class ReplayValidation:
    """The validation of the replay against the log's record. The lists have the 168 hours from Monday."""

    recorded: ServiceSummary
    fcfs: Agreement
    nearest: Agreement | None  # a policy that matches better than FCFS, if the team did not follow FCFS
    out_of_order: float  # the share of reviews that began before an older job's
    kept_apart: float  # the share that were out of order and met an idle reviewer, as with separate queues
    trust: str  # in the replay as a whole: good, rough or poor
    doubts: list[str]  # the warnings that limit trust to rough: few_jobs, kept_apart or left_open
    modelled: ServiceSummary | None  # FCFS, simulated on a typical week
    served_by_hour: list[int]
    recorded_by_hour: list[float]  # the mean queue time in the record
    replayed_by_hour: list[float]  # and in the FCFS replay


@dataclass(frozen=True)
class BaselineComparison:
    """A baseline's result on a plan's held-out days, and the share of its cost that the plan saves."""

    result: ReplayedStrategy
    saving: float
    interval: Interval | None


@dataclass(frozen=True)
class FittedPlan:
    """A plan that was fitted on the log's earlier days, and its result on the held-out later days."""

    plan: PlanSummary
    fitted_on: Period
    judged_on: Period
    result: ReplayedStrategy
    rivals: dict[str, BaselineComparison]  # the baselines by name, "recorded" and "deployed"
    warnings: list[str] = field(default_factory=list)

    @property
    def baseline(self) -> str:
        """The key in `rivals` that the headline uses: today, or else the best baseline."""
        return str(headline_baseline({name: rival.result for name, rival in self.rivals.items()}))


@dataclass(frozen=True)
class Change:
    """One quantity that was tested for drift, with the value that the plan assumes and the value in the log.

    `kind` is arrival_rate, service_rate, mix (a queue's share of the jobs), confusion (an entry of the
    confusion matrix) or unscored (the share of jobs with no score).
    """

    kind: str
    name: str
    planned: float
    observed: float
    interval: Interval | None
    has_drifted: bool
    since: str | None = None  # the date of a change point, if `observed` covers only the days since


@dataclass(frozen=True)
class Drift:
    """Whether the log has drifted from a deployed plan. The flags are None with too few days."""

    policy: str
    has_drifted: bool | None
    changes: list[Change]
    saving: float | None  # of a refitted plan over the deployed one, on the held-out days
    interval: Interval | None
    should_replan: bool | None
    recent: Period  # the days since the change point, or else the held-out days
    lately: ReplayedStrategy  # the deployed plan's result on those days


@dataclass(frozen=True)
class Replay:
    """The result of the replay stage."""

    log: LogSummary
    queue: dict[str, Any]  # the team as a queue file describes it, with the values that the log supplied
    classes: list[str]
    reviewers: str  # their source: log or queue_file
    is_dealt: bool  # whether each reviewer has a separate queue
    scores: str  # their source: see `Routing.source`
    days: Period  # the days that `recorded`, `record` and `results` cover
    recorded: ServiceSummary  # what really happened
    record: ReplayedStrategy | None  # the same with its cost, or None if the log lacks too many times
    results: list[ReplayedStrategy]
    check: ReplayValidation | None  # None if the log has no start times
    plan: FittedPlan | None
    drift: Drift | None
    unlabelled_from: str | None  # the date from which few of the scored jobs have labels
    notes: list[str]
    reading: list[str] = field(default_factory=list)  # how the scores were read
    borrows_weights: bool = False  # from the score table, as the log has none
    plans_on_days: bool = False  # whether select and staff use the log's days, and not a typical week

    @property
    def knows_classes(self) -> bool:
        """Whether classes count as known on arrival, as there are no scores."""
        return self.scores == "known"
