"""What a replay finds. Times are in the log's time unit, and an interval is a 95% one."""

from dataclasses import dataclass, field
from typing import Any

from evaluate.comparison.bootstrap import Period
from evaluate.comparison.inference import Interval
from evaluate.review_log.summary import LogSummary
from evaluate.staffing import StaffedPlan


@dataclass(frozen=True)
class Served:
    """The service that all jobs got. Times are over served jobs, and shares are of arrivals.

    `unfinished` jobs still waited when the log ended. Such a job counts towards `within_target` only if it
    had missed the target by then.
    """

    mean_queue_time: float
    queue_time_p95: float
    mean_time_to_decision: float
    within_target: float
    abandoned: float
    unfinished: float


@dataclass(frozen=True)
class Replayed:
    """One policy on some of the log's days, or the record itself. The lists are by class.

    `cost` is per time unit, and `saving` is the share of FCFS's cost that it spares. `intervals` has those of
    these two and of the figures in `overall`, unless there are too few days.
    """

    policy: str
    candidate: str | None
    cost: float
    saving: float
    overall: Served
    intervals: dict[str, Interval]
    mean_queue_time: list[float]
    queue_time_p95: list[float]
    mean_time_to_decision: list[float]
    within_target: list[float]
    within_target_intervals: list[Interval | None]
    abandoned: list[float]


@dataclass(frozen=True)
class Agreement:
    """One policy's replay against the record, over the whole log. `trust` is good, rough or poor.

    `error` is relative, and of the mean queue time. `same_wait` is the share of jobs with the very same wait
    and fate.
    """

    policy: str
    replayed: Served
    error: float
    hourly_correlation: float
    same_wait: float
    trust: str


@dataclass(frozen=True)
class Check:
    """`nearest` is an order that fits the record better than FCFS does, if the team had another order.

    `out_of_order` is the share of reviews that began before an older job's, and `kept_apart` that for which
    a reviewer had stood idle meanwhile. `trust` is of the whole replay, and `doubts` say what lowered it.
    `modelled` is FCFS on the system that `select` plans on, with drawn jobs. The lists have the 168 hours
    from Monday.
    """

    recorded: Served
    fcfs: Agreement
    nearest: Agreement | None
    out_of_order: float
    kept_apart: float
    trust: str
    doubts: list[str]
    modelled: Served | None
    served_by_hour: list[int]
    recorded_by_hour: list[float]
    replayed_by_hour: list[float]


@dataclass(frozen=True)
class Rival:
    """Another strategy on a plan's `judged_on` days, and the share of its cost that the plan saves."""

    result: Replayed
    saving: float
    interval: Interval | None


@dataclass(frozen=True)
class FittedPlan:
    """Chosen on the earlier days, judged on the later. Rivals are the baselines, recorded and deployed."""

    plan: StaffedPlan
    fitted_on: Period
    judged_on: Period
    result: Replayed
    rivals: dict[str, Rival]
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Change:
    """`kind` is arrival_rate, service_rate, mix (a queue's share of jobs), confusion (an entry of Q) or
    unscored.

    It is of the whole log, unless it has drifted only `since` a day.
    """

    kind: str
    name: str
    planned: float
    observed: float
    interval: Interval | None
    has_drifted: bool
    since: str | None = None


@dataclass(frozen=True)
class Drift:
    """`saving` is that of planning afresh, on the later days. The flags are None with too few days.

    `lately` is the deployed plan on the `recent` days: since any new drift, or else the later ones.
    """

    policy: str
    has_drifted: bool | None
    changes: list[Change]
    saving: float | None
    interval: Interval | None
    should_replan: bool | None
    recent: Period
    lately: Replayed


@dataclass(frozen=True)
class Replay:
    """`recorded`, `record` and `results` are of the same `days`. `check` needs the log's start times.

    `queue` describes the team, with what the log supplied. `reviewers` is log or queue_file, and `scores`
    is the source of a `Sorting`. `unlabelled_from` is the day from which scored jobs have few labels.
    """

    log: LogSummary
    queue: dict[str, Any]
    classes: list[str]
    reviewers: str
    is_dealt: bool
    scores: str
    days: Period
    recorded: Served
    record: Replayed | None
    results: list[Replayed]
    check: Check | None
    plan: FittedPlan | None
    drift: Drift | None
    unlabelled_from: str | None
    notes: list[str]
    reading: list[str] = field(default_factory=list)

    @property
    def knows_classes(self) -> bool:
        """Whether classes count as known on arrival, as there are no scores."""
        return self.scores == "known"
