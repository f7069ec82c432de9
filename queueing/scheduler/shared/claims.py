"""Choosing the next job, and taking it before another worker does.

A claim reads the front of each queue, works out the plan's order, and takes the first job of that order
that nobody else is taking. So its time depends on the number of queues, and not on the backlog.

On SQLite both steps are one transaction. On PostgreSQL they are two statements, and the second skips the
jobs that others have locked. If it finds none, the claim looks again: only a look that shows every queue
empty gives None.

What becomes of a claim. Each change is one statement that names the claim's token, so it happens once.

A job whose lease has run out waits again, but keeps its token until another claim. So a review that ends
late still counts, unless the job has gone to someone else.
"""

import json
import re
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

from sqlalchemy import (
    BigInteger,
    ClauseElement,
    FromClause,
    Integer,
    Select,
    bindparam,
    case,
    exists,
    literal_column,
    select,
    true,
)
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from queueing.errors import InputError, LeaseLost, StorageError
from queueing.scheduler.shared import connection as connections
from queueing.scheduler.shared import plans
from queueing.scheduler.shared.connection import Connection, Row
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.plans import InForce
from queueing.scheduler.shared.records import NOW, Claim, SharedJob, given_id, real_time
from queueing.scheduler.shared.schema import (
    CANCELLED,
    CLAIMED,
    DONE,
    IS_CLAIMED,
    IS_WAITING,
    REVISION,
    SET_ASIDE,
    UNFINISHED,
    WAITING,
    is_in_state,
    jobs,
    plans_queue,
    queues,
    settings,
    word,
)


class _BytesToSend(FunctionElement[int]):
    """The size of a job's score and payload, where they must cross a socket."""

    type = Integer()
    inherit_cache = True


@compiles(_BytesToSend)
def _count_bytes(element: _BytesToSend, compiler: Any, **options: Any) -> str:
    return (
        "0"
        if compiler.dialect.name == "sqlite"
        else "octet_length(score) + coalesce(octet_length(payload), 0)"
    )


HAS_LAPSED = IS_CLAIMED & (jobs.c.lease_ends <= NOW)
NEW_END = NOW + bindparam("lease", type_=BigInteger)
# PostgreSQL buffers 8 kB of a reply. It would send more before the commit, and wait on the client while it
# locks the job. So a larger score or payload is left out here, and read afterwards.
_IS_SMALL = _BytesToSend() <= literal_column("4096")
OF_CLAIM = (
    *jobs.c["number", "token", "reviewer", "lease_ends", "lapses", "id", "id_kind", "group_name", "arrival"],
    *(case((_IS_SMALL, column)) for column in jobs.c["score", "payload"]),
)

# So many job numbers fit the same buffer.
_LAPSED_AT_ONCE = 200
_GONE = "The claim's job is not here. It was pruned, or belongs to another database."
_TOKEN = re.compile(r"([0-9]{1,18})-([0-9a-f]{32})")
_IS_JOB = jobs.c.number == bindparam("job")
_HELD = jobs.update().where(_IS_JOB, jobs.c.token == bindparam("held"), is_in_state(*UNFINISHED))
_EXTEND = _HELD.values(state=word(CLAIMED), lease_ends=NEW_END).returning(*OF_CLAIM)
_RELEASE = _HELD.values(state=word(WAITING), token=None).returning(jobs.c.number)
_COMPLETE = _HELD.values(state=word(DONE), ended=NOW, label=bindparam("found")).returning(jobs.c.number)

_IS_LAST_ATTEMPT = jobs.c.lapses + 1 >= select(settings.c.max_attempts).scalar_subquery()
_TAKE_BACK = (
    jobs.update()
    .where(_IS_JOB, is_in_state(CLAIMED), jobs.c.lease_ends <= NOW)
    .values(state=case((_IS_LAST_ATTEMPT, word(SET_ASIDE)), else_=word(WAITING)), lapses=jobs.c.lapses + 1)
    .returning(jobs.c.number)
)
_LAPSED = select(jobs.c.number).where(HAS_LAPSED).limit(_LAPSED_AT_ONCE)


def claim_from(connection: Connection, row: Row) -> Claim:
    """Make the claim whose columns `OF_CLAIM` are in `row`."""
    number, token, reviewer, lease_ends, lapses, id, id_kind, group, arrival, score, payload = row
    if score is None:
        if not (rows := connection.read(select(jobs.c.score, jobs.c.payload).where(jobs.c.number == number))):
            raise LeaseLost(_GONE)
        ((score, payload),) = rows
    payload = None if payload is None else json.loads(payload)
    job = SharedJob(given_id(id, id_kind), group, json.loads(score), real_time(arrival), payload)
    return Claim(job, reviewer, real_time(lease_ends), f"{number}-{token}", lapses)


def take_back_lapsed(connection: Connection) -> None:
    """One at a time, as two statements that each locked several queues' lengths could deadlock."""
    while rows := connection.run(_LAPSED):
        for (number,) in rows:
            connection.run(_TAKE_BACK, job=number)
        if len(rows) < _LAPSED_AT_ONCE:
            return


def extend(connection: Connection, claim: Claim | str, lease: int) -> Claim:
    return claim_from(connection, _change(connection, claim, _EXTEND, lease=lease))


def release(connection: Connection, claim: Claim | str) -> None:
    _change(connection, claim, _RELEASE)


def complete(connection: Connection, claim: Claim | str, label: str | None) -> None:
    _change(connection, claim, _COMPLETE, found=label)


def _change(connection: Connection, claim: Claim | str, statement: ClauseElement, **values: Any) -> Row:
    token = claim.token if isinstance(claim, Claim) else claim
    if not (parts := isinstance(token, str) and _TOKEN.fullmatch(token)):
        raise InputError(f"Give the claim that claim() returned, or its token, and not {claim!r:.80}.")
    number, held = int(parts[1]), parts[2]
    if rows := connection.run(statement, job=number, held=held, **values):
        return rows[0]
    columns = jobs.c["id", "id_kind", "state", "token", "reviewer"]
    job = next(iter(connection.read(select(*columns).where(jobs.c.number == number))), None)
    # The number of a job that was pruned may be another's now.
    if job is None or (isinstance(claim, Claim) and given_id(job.id, job.id_kind) != claim.job.id):
        raise LeaseLost(_GONE)
    raise LeaseLost(
        f"Job {given_id(job.id, job.id_kind)!r} {_fate(job, held)}, so this call changed nothing."
    )


def _fate(job: Row, held: str) -> str:
    if job.state == CANCELLED:
        return "was cancelled"
    if job.token == held:
        return "was already completed under this claim"
    if job.token is None:
        return "was given back"
    return f"has since gone to {job.reviewer!r}"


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
                return None if row is None else claim_from(connection, row)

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
                take_back_lapsed(connection)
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
    has_lapsed = exists().where(HAS_LAPSED)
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
            lease_ends=NEW_END,
        )
        .returning(*OF_CLAIM)
    )
