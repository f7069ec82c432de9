"""Choosing the next job, and taking it before another worker does.

A claim reads the front of each queue, works out the plan's order, and takes the first job of that order
that nobody else is taking. So its time depends on the number of queues, and not on the backlog.

On SQLite both steps are one transaction. On PostgreSQL they are two statements, and the second skips the
jobs that others have locked. If it finds none, the claim looks again: only a look that shows every queue
empty gives None.
"""

import secrets
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from sqlalchemy import (
    BigInteger,
    ClauseElement,
    FromClause,
    Select,
    bindparam,
    case,
    exists,
    literal_column,
    select,
    true,
)

from queueing.errors import LeaseLost, StorageError
from queueing.scheduler.shared import connection as connections
from queueing.scheduler.shared import leases, plans
from queueing.scheduler.shared.clock import NOW
from queueing.scheduler.shared.connection import Connection, Row
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.plans import InForce
from queueing.scheduler.shared.records import Claim
from queueing.scheduler.shared.schema import (
    CLAIMED,
    IS_WAITING,
    REVISION,
    WAITING,
    is_in_state,
    jobs,
    plans_queue,
    queues,
    word,
)

# A claim tries one job of the order at first, and more at once while other workers are often quicker.
_GROWTH, _DEEPEST, _CALM_CLAIMS = 4, 16, 10
_PAUSE = 0.002
# A look of this many rows, about 32 kB, fits a socket's buffers. A longer one is read with no lock held.
_SHORT_LOOK = 320


@dataclass(frozen=True)
class _Look:
    """The queues at one instant. `oldest` has the arrival and number of their first jobs, oldest last."""

    revision: int
    now: int
    has_lapsed_leases: bool
    has_transit_queues: bool
    lengths: dict[int, int]
    oldest: dict[int, list[tuple[int, int]]]


class Claimer:
    """Threads may share it. What it remembers is checked at each claim, or only saves time."""

    def __init__(self, database: Database, in_force: InForce) -> None:
        self._database, self._in_force = database, in_force
        self._depth, self._calm_claims = 1, 0

    def claim(self, reviewer: str, lease: int) -> Claim | None:
        while True:
            # A job that is cancelled and pruned before its payload is read is lost to this claim.
            with suppress(LeaseLost), self._database.connected() as connection:
                with connection.as_only_writer():
                    row = self._take(connection, reviewer, lease)
                # Decoded after the commit, a payload that fails uses up its attempts and blocks nobody.
                return None if row is None else leases.claim_from(connection, row)

    def _take(self, connection: Connection, reviewer: str, lease: int) -> Row | None:
        token, give_up_at = secrets.token_hex(16), time.monotonic() + connections.PATIENCE
        while True:
            numbers, skip_locked = self._next_jobs(connection)
            if not numbers:
                return None
            values = {f"job_{place}": number for place, number in enumerate(numbers)}
            taking = _taking(len(numbers), skip_locked)
            if rows := connection.run(
                taking, is_add=False, new_token=token, by=reviewer, lease=lease, **values
            ):
                self._adapt_depth(place=numbers.index(rows[0][0]))
                return rows[0]
            if time.monotonic() > give_up_at:
                raise StorageError(
                    f"Jobs wait in {self._database.address}, but stayed locked for {connections.PATIENCE} s. "
                    "Look for a transaction that was left open, and call again."
                )
            if self._depth == _DEEPEST:
                time.sleep(_PAUSE)
            self._depth, self._calm_claims = min(self._depth * _GROWTH, _DEEPEST), 0

    def _adapt_depth(self, place: int) -> None:
        """`place` is that of the claimed job among those that were tried."""
        less = max(self._depth // _GROWTH, 1)
        self._calm_claims = self._calm_claims + 1 if place < less else 0
        if self._calm_claims >= _CALM_CLAIMS:
            self._depth, self._calm_claims = less, 0

    def _next_jobs(self, connection: Connection) -> tuple[list[int], bool]:
        """Return the jobs to try in turn, and whether those that are locked may be skipped."""
        depth, in_force = self._depth, self._in_force
        while True:
            look = _look(connection, depth, len(in_force.plan.nominal))
            if look.has_lapsed_leases:
                leases.take_back_lapsed(connection)
            elif look.revision != in_force.revision:
                self._in_force = in_force = plans.in_force(connection)
            elif look.has_transit_queues:  # a locked job may only be moving, and must keep its turn
                return _in_order(look, in_force, 1), False
            else:
                return _in_order(look, in_force, depth), True


def _look(connection: Connection, depth: int, queue_count: int) -> _Look:
    query = _looking(connection.dialect.name, depth)
    rows = connection.run(query) if depth * queue_count <= _SHORT_LOOK else connection.read(query)
    revision, now, has_lapsed_leases = rows[0][-3:]
    lengths: dict[int, int] = {}
    oldest: dict[int, list[tuple[int, int]]] = {}
    counted = None
    for stored, length, arrival, number, _, _, _ in rows:
        if number is not None:
            queue = plans_queue(stored, revision)
            if stored != counted:
                lengths[queue], counted = lengths.get(queue, 0) + length, stored
            oldest.setdefault(queue, []).append((arrival, number))
    # Transit queues merge, and a LATERAL's own order is not promised.
    oldest = {queue: sorted(oldest[queue], reverse=True) for queue in sorted(oldest)}
    return _Look(revision, now, has_lapsed_leases, rows[0][0] < 0, lengths, oldest)


def _in_order(look: _Look, in_force: InForce, count: int) -> list[int]:
    """The numbers of the jobs that the in-memory scheduler would hand out next. This uses up the look."""
    order, unit = in_force.order, in_force.unit

    def index(queue: int) -> float:
        arrival, _ = look.oldest[queue][-1]
        return order.index(queue, look.lengths[queue], (look.now - arrival) / unit)

    numbers, indices = list[int](), {queue: index(queue) for queue in look.oldest}
    while indices and len(numbers) < count:
        queue = max(indices, key=indices.__getitem__)  # the first wins a tie
        numbers.append(look.oldest[queue].pop()[1])
        look.lengths[queue] -= 1
        if look.oldest[queue]:
            indices[queue] = index(queue)
        else:
            del indices[queue]
    return numbers


@cache
def _looking(dialect: str, depth: int) -> Select:
    """Each queue with its first jobs. An empty queue has a row too, so there is always one."""
    in_queue = select(jobs.c.arrival, jobs.c.number).where(IS_WAITING, jobs.c.queue == queues.c.queue)
    in_queue = (
        in_queue.order_by(jobs.c.arrival, jobs.c.number).limit(literal_column(str(depth))).correlate(queues)
    )
    first: FromClause
    if dialect == "sqlite":  # it has no LATERAL, and with one claim at a time the depth is always 1
        first, number = jobs.alias("oldest"), in_queue.with_only_columns(jobs.c.number).scalar_subquery()
        fronts = queues.outerjoin(first, first.c.number == number)
    else:
        first = in_queue.lateral("oldest")
        fronts = queues.outerjoin(first, true())
    has_lapsed = exists().where(leases.HAS_LAPSED)
    return (
        select(queues.c.queue, queues.c.waiting, first.c.arrival, first.c.number, REVISION, NOW, has_lapsed)
        .select_from(fronts)
        .order_by(queues.c.queue)
    )


@cache
def _taking(count: int, skip_locked: bool) -> ClauseElement:
    """Claim the first of the jobs `job_0`, `job_1` and so on that still waits."""
    numbers = [bindparam(f"job_{place}", type_=BigInteger) for place in range(count)]
    place = case(*((jobs.c.number == number, place) for place, number in enumerate(numbers)))
    free = select(jobs.c.number).where(jobs.c.number.in_(numbers), is_in_state(WAITING))
    chosen = (
        free.order_by(place if count > 1 else None)
        .limit(literal_column("1"))
        .with_for_update(skip_locked=skip_locked)
        .correlate(None)
    )
    return (
        jobs.update()
        .where(jobs.c.number == chosen.scalar_subquery())
        .values(
            state=word(CLAIMED),
            token=bindparam("new_token"),
            reviewer=bindparam("by"),
            started=NOW,
            lease_ends=leases.NEW_END,
        )
        .returning(*leases.OF_CLAIM)
    )
