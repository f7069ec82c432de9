"""The shared scheduler's status: its queues, claims, dead-lettered jobs and service levels.

It is read from one snapshot, which does not block workers. In the public records, durations are in seconds
and times are datetimes in UTC.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Select, func, select

from queueing.names import name_key
from queueing.scheduler.ranges import score_ranges
from queueing.scheduler.shared import claims, plans
from queueing.scheduler.shared.connection import Row
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.plans import PlanRevision
from queueing.scheduler.shared.records import NOW, SECOND, JobId, decode_id, decode_time
from queueing.scheduler.shared.schema import (
    CANCELLED,
    CURRENT_REVISION,
    DONE,
    IS_CLAIMED,
    IS_DEAD_LETTERED,
    IS_WAITING,
    decode_queue,
    jobs,
    queues,
)
from queueing.system.times import time_in_words

# A printed status lists at most this many claims, and as many dead-lettered jobs, so as to fit a screen.
_MAX_JOBS_SHOWN = 10
_DAY = 86_400 * SECOND

_COUNT_WAITING_AND_CLAIMED = select(
    select(func.sum(queues.c.waiting)).scalar_subquery(),
    select(func.count()).where(IS_CLAIMED).scalar_subquery(),
)
_SELECT_CLAIMED = (
    select(*jobs.c["id", "id_kind", "reviewer", "started", "lease_ends"])
    .where(IS_CLAIMED)
    .order_by(jobs.c.started)
)
_SELECT_DEAD_LETTERED = (
    select(*jobs.c["id", "id_kind", "reviewer", "lapses", "arrival"])
    .where(IS_DEAD_LETTERED)
    .order_by(jobs.c.number)
)


@dataclass(frozen=True)
class QueueStatus:
    """One queue, in which `depth` jobs wait.

    `scores` describes its score range. `overdue` counts the jobs older than the group's tightest target.
    """

    group: str | None
    scores: str
    depth: int
    oldest_age: float | None
    overdue: int


@dataclass(frozen=True)
class ClaimStatus:
    """A claimed job, with how long its reviewer has held it and how long its lease has left."""

    id: JobId
    reviewer: str
    held_for: float
    expires_in: float


@dataclass(frozen=True)
class SetAside:
    """A dead-lettered job. Its lease expired `lapses` times, the last time with this `reviewer`."""

    id: JobId
    reviewer: str
    lapses: int
    age: float


@dataclass(frozen=True)
class TargetStatus:
    """One class's service level target (SLA): a `share` of its jobs end `within` a time of their arrival.

    With `until: start`, the time instead runs to the claim under which the job was done.

    `done` counts the jobs that reviewers labelled as this class. `within_target` is the share done in time.
    """

    name: str
    within: float
    share: float
    done: int
    within_target: float | None


@dataclass(frozen=True)
class Status:
    """The state of the scheduler at `time`, by the database's clock. Print it for a line on each queue.

    `set_aside` lists the dead-lettered jobs. The later fields cover the jobs that ended after `since`. Of
    these, `with_target` had a service level target, and the share `within_target` met it. An unlabelled job
    gets its group's tightest target, and a cancelled one misses it. For waiting jobs, read `overdue`.
    """

    time: datetime
    plan: str
    waiting: int
    overdue: int
    queues: list[QueueStatus]
    claims: list[ClaimStatus]
    set_aside: list[SetAside]
    since: datetime
    done: int
    cancelled: int
    with_target: int
    within_target: float | None
    targets: list[TargetStatus]

    def __repr__(self) -> str:
        service_level = "" if self.within_target is None else f", {self.within_target:.1%} within target"
        return (
            f"<Status at {self.time:%Y-%m-%d %H:%M} UTC: {self.waiting:,} waiting in {len(self.queues):,} "
            f"queues ({self.overdue:,} overdue), {len(self.claims):,} claimed, {len(self.set_aside):,} set "
            f"aside, {self.done:,} done, {self.cancelled:,} cancelled{service_level}. Plan: {self.plan}>"
        )

    def __str__(self) -> str:
        overdue = f" ({self.overdue:,} overdue)" if self.overdue else ""
        lines = [
            f"{self.waiting:,} waiting{overdue}, {len(self.claims):,} claimed, "
            f"{len(self.set_aside):,} set aside. Plan: {self.plan}."
        ]
        for queue in self.queues:
            if queue.oldest_age is not None:
                name, age = ", ".join(filter(None, [queue.group, queue.scores])), _duration(queue.oldest_age)
                lines.append(f"  {name}: {queue.depth:,} waiting, the oldest for {age}")
        lines += _truncate(
            [
                f"  {claim.id!r} is with {claim.reviewer!r}, for {_duration(claim.held_for)} so far"
                for claim in self.claims
            ]
        )
        lines += _truncate(
            [f"  {job.id!r} is set aside: {job.lapses} leases expired" for job in self.set_aside]
        )
        lines.append(
            f"Since {self.since:%Y-%m-%d %H:%M} UTC: {self.done:,} done, {self.cancelled:,} cancelled."
        )
        if self.within_target is not None:
            lines.append(
                f"Within target: {self.within_target:.1%} of the {self.with_target:,} "
                "that have or may have one."
            )
        for target in self.targets:
            if target.within_target is not None:
                lines.append(
                    f"  {target.name}: {target.within_target:.1%} of {target.done:,} within "
                    f"{_duration(target.within)}, for a target of {100 * target.share:g}%"
                )
        return "\n".join(lines)


class _EndedJobs(NamedTuple):  # the last fields of `Status`
    done: int
    cancelled: int
    with_target: int
    within_target: float | None
    targets: list[TargetStatus]


class _Limit(NamedTuple):
    microseconds: int
    is_until_start: bool


class _TimeLimits:
    """The time limits of the plan's service level targets.

    `by_class` is keyed by (group, label). The query of ended jobs has a column for each distinct limit, as
    listed in `of_classes`. The query of waiting jobs has one for each group's tightest, as in `of_groups`.
    """

    def __init__(self, current: PlanRevision) -> None:
        self.system = current.plan.system
        self.by_class = {
            job_class.key: _Limit(
                round(job_class.target.within * current.unit_microseconds), job_class.target.is_until_start
            )
            for job_class in self.system.classes
            if job_class.target
        }
        self.of_classes = sorted(set(self.by_class.values()))
        self.of_groups = sorted(
            {limit for limit in map(self.tightest, self.system.groups) if limit is not None}
        )

    def group_key(self, group: str | None) -> str:
        return "" if self.system.groups == [""] else name_key(group)  # [""] means that there are no groups

    def tightest(self, group: str | None) -> _Limit | None:
        key = self.group_key(group)
        limits = (limit for (class_group, _), limit in self.by_class.items() if class_group == key)
        return min(limits, default=None)


def count_active_jobs(database: Database) -> int:
    """Count the jobs that wait or are claimed."""
    with database.connection() as connection:
        claims.expire_leases(connection)  # some jobs may be due to be dead-lettered
        ((waiting, claimed),) = connection.run(_COUNT_WAITING_AND_CLAIMED)
    return int(waiting + claimed)


def fetch_status(database: Database, since: int | None) -> Status:
    """Read the status now, with the jobs that ended `since` a stored time, or else in the last day."""
    with database.connection() as connection:
        claims.expire_leases(connection)
        while True:  # the queries depend on the plan, so retry if it changes meanwhile
            current = plans.fetch_current_plan(connection)
            ((asked_at,),) = connection.read(select(NOW))
            limits = _TimeLimits(current)
            window_start = asked_at - _DAY if since is None else since
            ((revision, now),), queue_rows, claimed, dead_lettered, ended_rows = connection.read_snapshot(
                select(CURRENT_REVISION, NOW),
                _queues_query(limits, asked_at),
                _SELECT_CLAIMED,
                _SELECT_DEAD_LETTERED,
                _ended_jobs_query(limits, window_start),
            )
            if revision == current.revision:
                break
    queue_statuses = _summarise_queues(queue_rows, current, limits, now)
    return Status(
        time=decode_time(now),
        plan=f"{current.plan.model} with {current.plan.policy}, revision {current.revision}",
        waiting=sum(queue.depth for queue in queue_statuses),
        overdue=sum(queue.overdue for queue in queue_statuses),
        queues=queue_statuses,
        claims=[
            ClaimStatus(decode_id(id, kind), reviewer, (now - started) / SECOND, (lease_ends - now) / SECOND)
            for id, kind, reviewer, started, lease_ends in claimed
        ],
        set_aside=[
            SetAside(decode_id(id, kind), reviewer, lapses, (now - arrival) / SECOND)
            for id, kind, reviewer, lapses, arrival in dead_lettered
        ],
        since=decode_time(window_start),
        **_summarise_ended_jobs(ended_rows, limits)._asdict(),
    )


def _queues_query(limits: _TimeLimits, now: int) -> Select:
    """Select each stored queue's length, its first arrival, and how many of its jobs are past each limit."""
    in_queue = IS_WAITING & (jobs.c.queue == queues.c.queue)
    first_arrival = select(func.min(jobs.c.arrival)).where(in_queue)
    older = [
        select(func.count()).where(in_queue, jobs.c.arrival < now - time) for time, _ in limits.of_groups
    ]
    return select(queues, *(query.scalar_subquery() for query in (first_arrival, *older)))


def _summarise_queues(
    rows: list[Row], current: PlanRevision, limits: _TimeLimits, now: int
) -> list[QueueStatus]:
    rows_by_queue = defaultdict(list)  # during a plan update, a queue's jobs are in several stored queues
    for stored_queue, *values in rows:
        rows_by_queue[decode_queue(stored_queue, current.revision)].append(values)
    statuses = []
    for score_range in score_ranges(current.plan):
        depths, first_arrivals, *past_limit = zip(*rows_by_queue[score_range.queue], strict=True)
        first_arrival = min((time for time in first_arrivals if time is not None), default=None)
        age = None if first_arrival is None else max(now - first_arrival, 0) / SECOND
        limit = limits.tightest(score_range.group)
        overdue = 0 if limit is None else sum(past_limit[limits.of_groups.index(limit)])
        statuses.append(
            QueueStatus(score_range.group or None, score_range.description, sum(depths), age, overdue)
        )
    return statuses


def _ended_jobs_query(limits: _TimeLimits, since: int) -> Select:
    """Count the jobs that ended, by state, group and label: all of them, and those within each limit."""
    keys = jobs.c["state", "group_name", "label"]
    in_time = [
        func.count().filter((jobs.c.started if is_until_start else jobs.c.ended) - jobs.c.arrival <= time)
        for time, is_until_start in limits.of_classes
    ]
    return select(*keys, func.count(), *in_time).where(jobs.c.ended >= since).group_by(*keys)


def _summarise_ended_jobs(rows: list[Row], limits: _TimeLimits) -> _EndedJobs:
    by_state = Counter[str]()
    with_target, in_time = Counter[object](), Counter[object]()  # by class, or None for jobs with no label
    for state, group, label, count, *within_limit in rows:
        by_state[state] += count
        key = None if label is None else (limits.group_key(group), limits.system.label_of(label))
        limit = limits.tightest(group) if key is None else limits.by_class.get(key)
        if limit is not None:
            with_target[key] += count
            in_time[key] += within_limit[limits.of_classes.index(limit)] if state == DONE else 0

    targets = []
    for name, job_class in zip(limits.system.names, limits.system.classes, strict=True):
        if job_class.target:
            seconds, done = limits.by_class[job_class.key].microseconds / SECOND, with_target[job_class.key]
            service_level = _share(in_time[job_class.key], done)
            targets.append(TargetStatus(name, seconds, job_class.target.share, done, service_level))
    overall = _share(in_time.total(), with_target.total())
    return _EndedJobs(by_state[DONE], by_state[CANCELLED], with_target.total(), overall, targets)


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None


def _duration(seconds: float) -> str:
    return time_in_words(seconds, "second")


def _truncate(lines: list[str]) -> list[str]:
    hidden = len(lines) - _MAX_JOBS_SHOWN
    return [*lines[:_MAX_JOBS_SHOWN], f"  and {hidden:,} more"] if hidden > 0 else lines
