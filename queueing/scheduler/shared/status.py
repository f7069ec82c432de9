"""What `status()` returns. Lengths of time are in seconds, and instants are datetimes in UTC.

Reading how the scheduler is doing, without holding up its workers.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Select, func, select

from queueing.names import name_key
from queueing.scheduler.ranges import ranges_of
from queueing.scheduler.shared import claims, plans
from queueing.scheduler.shared.connection import Row
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.plans import InForce
from queueing.scheduler.shared.records import NOW, SECOND, JobId, given_id, real_time
from queueing.scheduler.shared.schema import (
    CANCELLED,
    DONE,
    IS_CLAIMED,
    IS_SET_ASIDE,
    IS_WAITING,
    REVISION,
    jobs,
    plans_queue,
    queues,
)
from queueing.system.times import time_in_words

_SHOWN = 10


@dataclass(frozen=True)
class QueueStatus:
    """`scores` says which of the group's jobs join it. `overdue` have waited past its tightest target."""

    group: str | None
    scores: str
    depth: int
    oldest_age: float | None
    overdue: int


@dataclass(frozen=True)
class ClaimStatus:
    id: JobId
    reviewer: str
    held_for: float
    expires_in: float


@dataclass(frozen=True)
class SetAside:
    """A job whose lease ran out `lapses` times, the last time with this `reviewer`."""

    id: JobId
    reviewer: str
    lapses: int
    age: float


@dataclass(frozen=True)
class TargetStatus:
    """Of the `done` jobs that reviewers gave this class's label, `within_target` ended in time.

    The target is that a `share` of them end `within` a time of their arrival.
    """

    name: str
    within: float
    share: float
    done: int
    within_target: float | None


@dataclass(frozen=True)
class Status:
    """The scheduler at `time`, by the database's clock.

    The fields after `since` are of the jobs that ended since then. `within_target` is a share of those
    `with_target`: a job with no label is held to its group's tightest, and a cancelled one misses it. Jobs
    that still wait are in no share, so read `overdue` too.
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

    def __str__(self) -> str:
        overdue = f" ({self.overdue:,} overdue)" if self.overdue else ""
        lines = [
            f"{self.waiting:,} waiting{overdue}, {len(self.claims):,} claimed, "
            f"{len(self.set_aside):,} set aside. Plan: {self.plan}."
        ]
        for queue in self.queues:
            if queue.oldest_age is not None:
                name = ", ".join(filter(None, [queue.group, queue.scores]))
                lines.append(f"  {name}: {queue.depth:,} waiting, the oldest for {_length(queue.oldest_age)}")
        lines += _first(
            [
                f"  {own.id!r} is with {own.reviewer!r}, for {_length(own.held_for)} so far"
                for own in self.claims
            ]
        )
        lines += _first([f"  {own.id!r} is set aside: {own.lapses} leases ran out" for own in self.set_aside])
        lines.append(
            f"Since {self.since:%Y-%m-%d %H:%M} UTC: {self.done:,} done, {self.cancelled:,} cancelled."
        )
        if self.within_target is not None:
            of = f"of the {self.with_target:,} that have or may have one"
            lines.append(f"Within target: {self.within_target:.1%} {of}.")
        for own in self.targets:
            if own.within_target is not None:
                lines.append(
                    f"  {own.name}: {own.within_target:.1%} of {own.done:,} within {_length(own.within)}, "
                    f"for a target of {100 * own.share:g}%"
                )
        return "\n".join(lines)


def _length(seconds: float) -> str:
    return time_in_words(seconds, "second")


def _first(lines: list[str]) -> list[str]:
    more = len(lines) - _SHOWN
    return [*lines[:_SHOWN], f"  and {more:,} more"] if more > 0 else lines


_DAY = 86_400 * SECOND
_LENGTH = select(
    select(func.sum(queues.c.waiting)).scalar_subquery(),
    select(func.count()).where(IS_CLAIMED).scalar_subquery(),
)
_CLAIMED = (
    select(*jobs.c["id", "id_kind", "reviewer", "started", "lease_ends"])
    .where(IS_CLAIMED)
    .order_by(jobs.c.started)
)
_SET_ASIDE = (
    select(*jobs.c["id", "id_kind", "reviewer", "lapses", "arrival"])
    .where(IS_SET_ASIDE)
    .order_by(jobs.c.number)
)


class _Ended(NamedTuple):
    done: int
    cancelled: int
    with_target: int
    within_target: float | None
    targets: list[TargetStatus]


class _Limits:
    """The targets' times, in the database's microseconds."""

    def __init__(self, in_force: InForce) -> None:
        self.system = in_force.plan.system
        self.by_class = {
            own.key: round(own.target.within * in_force.unit) for own in self.system.classes if own.target
        }
        self.times = sorted(set(self.by_class.values()))
        self.of_groups = sorted(
            {limit for limit in map(self.tightest, self.system.groups) if limit is not None}
        )

    def group_key(self, group: str | None) -> str:
        return "" if self.system.groups == [""] else name_key(group)

    def tightest(self, group: str | None) -> int | None:
        key = self.group_key(group)
        return min((limit for (own, _), limit in self.by_class.items() if own == key), default=None)


def length(database: Database) -> int:
    with database.connected() as connection:
        claims.take_back_lapsed(connection)  # some may be due to be set aside
        ((waiting, claimed),) = connection.run(_LENGTH)
    return int(waiting + claimed)


def status(database: Database, since: int | None) -> Status:
    with database.connected() as connection:
        claims.take_back_lapsed(connection)
        while True:
            in_force, ((asked_at,),) = plans.in_force(connection), connection.read(select(NOW))
            limits, start = _Limits(in_force), asked_at - _DAY if since is None else since
            ((revision, now),), fronts, claimed, set_aside, ended = connection.read_together(
                select(REVISION, NOW),
                _fronts(limits, asked_at),
                _CLAIMED,
                _SET_ASIDE,
                _ended_since(limits, start),
            )
            if revision == in_force.revision:
                break
    waiting = _queues(fronts, in_force, limits, now)
    return Status(
        real_time(now),
        f"{in_force.plan.model} with {in_force.plan.policy}, revision {in_force.revision}",
        sum(queue.depth for queue in waiting),
        sum(queue.overdue for queue in waiting),
        waiting,
        [
            ClaimStatus(given_id(id, kind), reviewer, (now - started) / SECOND, (lease_ends - now) / SECOND)
            for id, kind, reviewer, started, lease_ends in claimed
        ],
        [
            SetAside(given_id(id, kind), reviewer, lapses, (now - arrival) / SECOND)
            for id, kind, reviewer, lapses, arrival in set_aside
        ],
        real_time(start),
        *_ended(ended, limits),
    )


def _fronts(limits: _Limits, now: int) -> Select:
    """Select each stored queue's length, its first arrival, and how many are past each group's target."""
    in_queue = IS_WAITING & (jobs.c.queue == queues.c.queue)
    first_arrival = select(func.min(jobs.c.arrival)).where(in_queue)
    older = [select(func.count()).where(in_queue, jobs.c.arrival < now - limit) for limit in limits.of_groups]
    return select(queues, *(query.scalar_subquery() for query in (first_arrival, *older)))


def _queues(fronts: list[Row], in_force: InForce, limits: _Limits, now: int) -> list[QueueStatus]:
    parts = defaultdict(list)
    for stored, *front in fronts:
        parts[plans_queue(stored, in_force.revision)].append(front)
    statuses = []
    for scores in ranges_of(in_force.plan):
        depths, arrivals, *older = zip(*parts[scores.queue], strict=True)
        first, limit = (
            min((time for time in arrivals if time is not None), default=None),
            limits.tightest(scores.group),
        )
        age = None if first is None else max(now - first, 0) / SECOND
        overdue = 0 if limit is None else sum(older[limits.of_groups.index(limit)])
        statuses.append(QueueStatus(scores.group or None, scores.in_words, sum(depths), age, overdue))
    return statuses


def _ended_since(limits: _Limits, since: int) -> Select:
    kinds = jobs.c["state", "group_name", "label"]
    in_time = [func.count().filter(jobs.c.ended - jobs.c.arrival <= limit) for limit in limits.times]
    return select(*kinds, func.count(), *in_time).where(jobs.c.ended >= since).group_by(*kinds)


def _ended(rows: list[Row], limits: _Limits) -> _Ended:
    # By class, with None for the jobs whose class is not known.
    states, judged, met = Counter[str](), Counter[object](), Counter[object]()
    for state, group, label, count, *within in rows:
        states[state] += count
        key = None if label is None else (limits.group_key(group), limits.system.label_of(label))
        limit = limits.tightest(group) if key is None else limits.by_class.get(key)
        if limit is not None:
            judged[key] += count
            met[key] += within[limits.times.index(limit)] if state == DONE else 0

    targets = []
    for name, own in zip(limits.system.names, limits.system.classes, strict=True):
        if own.target:
            seconds, done = limits.by_class[own.key] / SECOND, judged[own.key]
            targets.append(TargetStatus(name, seconds, own.target.share, done, _share(met[own.key], done)))
    share = _share(met.total(), judged.total())
    return _Ended(states[DONE], states[CANCELLED], judged.total(), share, targets)


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None
