"""Reading how the scheduler is doing, without holding up its workers."""

from collections import Counter
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, func, select

from queueing.names import name_key
from queueing.scheduler.ranges import ranges_of
from queueing.scheduler.shared import leases, plans
from queueing.scheduler.shared.clock import NOW, SECOND, real_time
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.plans import InForce
from queueing.scheduler.shared.schema import (
    CANCELLED,
    DONE,
    IS_CLAIMED,
    IS_SET_ASIDE,
    IS_WAITING,
    jobs,
    queues,
)
from queueing.scheduler.shared.status import ClaimStatus, QueueStatus, SetAside, Status, TargetStatus
from queueing.scheduler.shared.values import given_id

_DAY = 86_400 * SECOND
_LENGTH = select(
    select(func.sum(queues.c.waiting)).scalar_subquery(),
    select(func.count()).where(IS_CLAIMED).scalar_subquery(),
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

    def group_key(self, group: str | None) -> str:
        return "" if self.system.groups == [""] else name_key(group)

    def tightest(self, group: str | None) -> int | None:
        key = self.group_key(group)
        return min((limit for (own, _), limit in self.by_class.items() if own == key), default=None)


def length(database: Database) -> int:
    with database.connected() as connection:
        leases.take_back_lapsed(connection)  # some may be due to be set aside
        waiting, claimed = connection.execute(_LENGTH).one()
    return int(waiting + claimed)


def status(database: Database, since: int | None) -> Status:
    with database.connected() as connection:
        leases.take_back_lapsed(connection)
    with database.snapshot() as connection:
        in_force = plans.in_force(connection)
        now, limits = connection.execute(select(NOW)).scalar_one(), _Limits(in_force)
        since = now - _DAY if since is None else since
        waiting = _queues(connection, in_force, limits, now)
        return Status(
            real_time(now),
            f"{in_force.plan.model} with {in_force.plan.policy}, revision {in_force.revision}",
            sum(queue.depth for queue in waiting),
            sum(queue.overdue for queue in waiting),
            waiting,
            _claims(connection, now),
            _set_aside(connection, now),
            real_time(since),
            *_ended(connection, limits, since),
        )


def _queues(connection: Connection, in_force: InForce, limits: _Limits, now: int) -> list[QueueStatus]:
    in_queue = IS_WAITING & (jobs.c.queue == queues.c.queue)
    first_arrival = select(func.min(jobs.c.arrival)).where(in_queue).scalar_subquery()
    fronts = {queue: front for queue, *front in connection.execute(select(queues, first_arrival))}
    older = select(func.count()).where(
        IS_WAITING, jobs.c.queue == bindparam("of"), jobs.c.arrival < bindparam("due")
    )
    found = []
    for own in ranges_of(in_force.plan):
        (depth, arrival), limit = fronts[own.queue], limits.tightest(own.group)
        age, overdue = None if arrival is None else max(now - arrival, 0) / SECOND, 0
        if depth and limit is not None:
            overdue = connection.execute(older, {"of": own.queue, "due": now - limit}).scalar_one()
        found.append(QueueStatus(own.group or None, own.in_words, depth, age, overdue))
    return found


def _claims(connection: Connection, now: int) -> list[ClaimStatus]:
    columns = jobs.c["id", "id_kind", "reviewer", "started", "lease_ends"]
    rows = connection.execute(select(*columns).where(IS_CLAIMED).order_by(jobs.c.started))
    return [
        ClaimStatus(given_id(id, kind), reviewer, (now - started) / SECOND, (lease_ends - now) / SECOND)
        for id, kind, reviewer, started, lease_ends in rows
    ]


def _set_aside(connection: Connection, now: int) -> list[SetAside]:
    columns = jobs.c["id", "id_kind", "reviewer", "lapses", "arrival"]
    rows = connection.execute(select(*columns).where(IS_SET_ASIDE).order_by(jobs.c.number))
    return [
        SetAside(given_id(id, kind), reviewer, lapses, (now - arrival) / SECOND)
        for id, kind, reviewer, lapses, arrival in rows
    ]


def _ended(connection: Connection, limits: _Limits, since: int) -> _Ended:
    times, kinds = sorted(set(limits.by_class.values())), jobs.c["state", "group_name", "label"]
    in_time = [func.count().filter(jobs.c.ended - jobs.c.arrival <= limit) for limit in times]
    query = select(*kinds, func.count(), *in_time).where(jobs.c.ended >= since).group_by(*kinds)

    # By class, with None for the jobs whose class is not known.
    states, judged, met = Counter[str](), Counter[object](), Counter[object]()
    for state, group, label, count, *within in connection.execute(query):
        states[state] += count
        key = None if label is None else (limits.group_key(group), limits.system.label_of(label))
        limit = limits.tightest(group) if key is None else limits.by_class.get(key)
        if limit is not None:
            judged[key] += count
            met[key] += within[times.index(limit)] if state == DONE else 0

    targets = []
    for name, own in zip(limits.system.names, limits.system.classes, strict=True):
        if own.target:
            seconds, done = limits.by_class[own.key] / SECOND, judged[own.key]
            targets.append(TargetStatus(name, seconds, own.target.share, done, _share(met[own.key], done)))
    share = _share(met.total(), judged.total())
    return _Ended(states[DONE], states[CANCELLED], judged.total(), share, targets)


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None
