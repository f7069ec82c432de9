"""Claiming the next job under a lease, and extending, releasing or completing the claim.

Claiming uses optimistic concurrency. It reads a snapshot of the head of each queue, ranks those jobs by the
plan, and leases the first that still waits, so its time does not grow with the backlog. On SQLite this is one
transaction. On PostgreSQL it is two statements, and the second skips jobs that others have locked (FOR UPDATE
SKIP LOCKED). A claim that leases nothing starts again, until a snapshot shows every queue empty.

Each later change is one statement that is conditional on the claim's token, so it takes effect at most once.

When a lease expires, the job's `lapses` rises by one, and the job waits again or, at `max_attempts`, is
dead-lettered. It keeps its token until it is claimed again, so a review that ends late still counts.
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
from queueing.scheduler.shared.connection import Connection, Row
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.plans import PlanRevision, fetch_current_plan
from queueing.scheduler.shared.records import (
    NOW,
    Claim,
    SharedJob,
    StoredScore,
    decode_id,
    decode_time,
    original_id,
)
from queueing.scheduler.shared.schema import (
    CANCELLED,
    CLAIMED,
    CURRENT_REVISION,
    DEAD_LETTERED,
    DONE,
    IS_CLAIMED,
    IS_WAITING,
    UNFINISHED,
    WAITING,
    decode_queue,
    is_in_state,
    jobs,
    queues,
    settings,
    sql_literal,
)

# A claim tries the first `depth` jobs of the order. The depth starts at 1, and grows by a factor whenever
# other workers have taken them all. It shrinks after a run of uncontended claims. At the maximum depth, a
# claim sleeps before it retries. These are conventions: a greater depth saves retries, but reads more rows.
_DEPTH_FACTOR, _MAX_DEPTH, _CLAIMS_BEFORE_SHRINKING = 4, 16, 10
_BACKOFF_SECONDS = 0.002

# PostgreSQL buffers 8 kB of a reply. It would send a longer one before the commit, and wait on the client
# with the job locked. So a large score and payload are read afterwards, and expired jobs come in batches.
_MAX_INLINE_BYTES, _EXPIRY_BATCH_SIZE = 4096, 200
# A snapshot of this many rows, about 32 kB, fits a socket's buffers. A longer one is read with no lock held.
_MAX_INLINE_ROWS = 320

# The token that callers see: the job's number, and the random token that is stored with the job.
_CLAIM_TOKEN = re.compile(r"([0-9]{1,18})-([0-9a-f]{32})")
_JOB_MISSING = "The claim's job is not here. It was pruned or updated, or belongs to another database."


class _BytesToSend(FunctionElement[int]):
    """The size of a job's score and payload, or 0 on SQLite, where they cross no socket."""

    type = Integer()
    inherit_cache = True


@compiles(_BytesToSend)
def _compile_bytes_to_send(element: _BytesToSend, compiler: Any, **options: Any) -> str:
    if compiler.dialect.name == "sqlite":
        return "0"
    return "octet_length(score) + coalesce(octet_length(payload), 0)"


_FITS_INLINE = _BytesToSend() <= literal_column(str(_MAX_INLINE_BYTES))
_CLAIM_COLUMNS = (
    *jobs.c["number", "token", "reviewer", "lease_ends", "lapses", "id", "id_kind", "group_name", "arrival"],
    *(case((_FITS_INLINE, column)) for column in jobs.c["score", "payload"]),
)
_LEASE_END = NOW + bindparam("lease", type_=BigInteger)
_IS_JOB = jobs.c.number == bindparam("job")

_UPDATE_IF_HELD = jobs.update().where(_IS_JOB, jobs.c.token == bindparam("held"), is_in_state(*UNFINISHED))
_EXTEND = _UPDATE_IF_HELD.values(state=sql_literal(CLAIMED), lease_ends=_LEASE_END).returning(*_CLAIM_COLUMNS)
_RELEASE = _UPDATE_IF_HELD.values(state=sql_literal(WAITING), token=None).returning(jobs.c.number)
_COMPLETE = _UPDATE_IF_HELD.values(state=sql_literal(DONE), ended=NOW, label=bindparam("found")).returning(
    jobs.c.number
)

_HAS_EXPIRED = IS_CLAIMED & (jobs.c.lease_ends <= NOW)
_SELECT_EXPIRED = select(jobs.c.number).where(_HAS_EXPIRED).limit(_EXPIRY_BATCH_SIZE)
_IS_LAST_ATTEMPT = jobs.c.lapses + 1 >= select(settings.c.max_attempts).scalar_subquery()
_STATE_ON_EXPIRY = case((_IS_LAST_ATTEMPT, sql_literal(DEAD_LETTERED)), else_=sql_literal(WAITING))
_EXPIRE = (
    jobs.update()
    .where(_IS_JOB, is_in_state(CLAIMED), jobs.c.lease_ends <= NOW)
    .values(state=_STATE_ON_EXPIRY, lapses=jobs.c.lapses + 1)
    .returning(jobs.c.number)
)


@dataclass(frozen=True)
class _Snapshot:
    """The queues at one instant. `heads` lists each one's oldest jobs as (arrival, number), oldest last."""

    revision: int
    now: int
    has_expired_leases: bool
    has_transit_queues: bool  # temporary queues with negative numbers, which a plan update moves jobs through
    lengths: dict[int, int]
    heads: dict[int, list[tuple[int, int]]]


class Claimer:
    """Leases jobs in the plan's order.

    Threads share it without a lock: each claim checks the cached plan, and the depth only affects speed.
    """

    def __init__(self, database: Database, current: PlanRevision) -> None:
        self._database, self._current = database, current
        self._depth, self._uncontended_claims = 1, 0

    def claim_job(self, reviewer: str, lease: int) -> Claim | None:
        """Lease the next job to a reviewer for `lease` microseconds. Return None if no job waits."""
        while True:
            # If the job is cancelled and pruned before its payload is read, claim another.
            with suppress(LeaseLost), self._database.connection() as connection:
                with connection.single_writer_transaction():
                    row = self._lease_next_job(connection, reviewer, lease)
                # Decode after the commit, so that a broken payload is dead-lettered and blocks nobody.
                return None if row is None else _decode_claim(connection, row)

    def _lease_next_job(self, connection: Connection, reviewer: str, lease: int) -> Row | None:
        token = secrets.token_hex(16)
        deadline = time.monotonic() + connections.LOCK_TIMEOUT
        while True:
            numbers, skip_locked = self._jobs_to_try(connection)
            if not numbers:
                return None
            statement = _lease_statement(len(numbers), skip_locked)
            values = {f"job_{rank}": number for rank, number in enumerate(numbers)}
            rows = connection.run(
                statement, shared_lock=False, new_token=token, by=reviewer, lease=lease, **values
            )
            if rows:
                self._shrink_depth_if_uncontended(rank=numbers.index(rows[0][0]))  # column 0 is the number
                return rows[0]
            if time.monotonic() > deadline:
                raise StorageError(
                    f"Jobs wait in {self._database.address}, but stayed locked for "
                    f"{connections.LOCK_TIMEOUT} s. Look for a transaction that was left open, and call "
                    "again."
                )
            if self._depth == _MAX_DEPTH:
                time.sleep(_BACKOFF_SECONDS)
            self._depth, self._uncontended_claims = min(self._depth * _DEPTH_FACTOR, _MAX_DEPTH), 0

    def _shrink_depth_if_uncontended(self, rank: int) -> None:
        """Shrink the depth if a smaller one keeps sufficing. `rank` is the leased job's place, from 0."""
        smaller_depth = max(self._depth // _DEPTH_FACTOR, 1)
        self._uncontended_claims = self._uncontended_claims + 1 if rank < smaller_depth else 0
        if self._uncontended_claims >= _CLAIMS_BEFORE_SHRINKING:
            self._depth, self._uncontended_claims = smaller_depth, 0

    def _jobs_to_try(self, connection: Connection) -> tuple[list[int], bool]:
        """Return the numbers of the next jobs in order, and whether those that are locked may be skipped."""
        depth, current = self._depth, self._current
        while True:
            snapshot = _read_snapshot(connection, depth, len(current.plan.nominal))
            if snapshot.has_expired_leases:
                expire_leases(connection)
            elif snapshot.revision != current.revision:
                self._current = current = fetch_current_plan(connection)
            elif snapshot.has_transit_queues:  # a locked job may only be changing queue, and keeps its turn
                return _pop_next_jobs(snapshot, current, 1), False
            else:
                return _pop_next_jobs(snapshot, current, depth), True


def extend_lease(connection: Connection, claim: Claim | str, lease: int) -> Claim:
    """Make the claim's lease end `lease` microseconds from now, and return the updated claim."""
    return _decode_claim(connection, _update_claimed_job(connection, claim, _EXTEND, lease=lease))


def release_job(connection: Connection, claim: Claim | str) -> None:
    """Put the claimed job back in its queue, and invalidate the claim."""
    _update_claimed_job(connection, claim, _RELEASE)


def complete_job(connection: Connection, claim: Claim | str, label: str | None) -> None:
    """Mark the claimed job as done, and record the reviewer's label."""
    _update_claimed_job(connection, claim, _COMPLETE, found=label)


def expire_leases(connection: Connection) -> None:
    """Put each job whose lease has expired back in its queue, or dead-letter it at `max_attempts`."""
    while rows := connection.run(_SELECT_EXPIRED):
        # One at a time, as two statements that each locked several queues' lengths could deadlock.
        for (number,) in rows:
            connection.run(_EXPIRE, job=number)
        if len(rows) < _EXPIRY_BATCH_SIZE:
            return


def _update_claimed_job(
    connection: Connection, claim: Claim | str, statement: ClauseElement, **values: Any
) -> Row:
    """Run a statement on the claim's job and return its row, or raise `LeaseLost` with the reason."""
    claim_token = claim.token if isinstance(claim, Claim) else claim
    parts = _CLAIM_TOKEN.fullmatch(claim_token) if isinstance(claim_token, str) else None
    if not parts:
        raise InputError(f"Give the claim that claim() returned, or its token, and not {claim!r:.80}.")
    number, token = int(parts[1]), parts[2]
    if rows := connection.run(statement, job=number, held=token, **values):
        return rows[0]

    columns = jobs.c["id", "id_kind", "state", "token", "reviewer"]
    rows = connection.read(select(*columns).where(jobs.c.number == number))
    if not rows:
        raise LeaseLost(_JOB_MISSING)
    job = rows[0]
    id = decode_id(original_id(job.id), job.id_kind)
    if isinstance(claim, Claim) and id != claim.job.id:  # a pruned job's number has been reused
        raise LeaseLost(_JOB_MISSING)
    raise LeaseLost(f"Job {id!r} {_why_lease_was_lost(job, token)}, so this call changed nothing.")


def _why_lease_was_lost(job: Row, token: str) -> str:
    if job.state == CANCELLED:
        return "was cancelled"
    if job.token == token:
        return "was already completed under this claim"
    if job.token is None:
        return "was given back"
    return f"has since gone to {job.reviewer!r}"


def _decode_claim(connection: Connection, row: Row) -> Claim:
    number, token, reviewer, lease_ends, lapses, id, id_kind, group, arrival, score, payload = row
    if score is None:  # `_CLAIM_COLUMNS` leaves out a large score and payload
        rows = connection.read(select(jobs.c.score, jobs.c.payload).where(jobs.c.number == number))
        if not rows:
            raise LeaseLost(_JOB_MISSING)
        ((score, payload),) = rows
    payload = None if payload is None else json.loads(payload)
    score, weight, _ = StoredScore.decode(score)
    job = SharedJob(decode_id(id, id_kind), group, score, decode_time(arrival), payload, weight)
    return Claim(job, reviewer, decode_time(lease_ends), f"{number}-{token}", lapses)


def _read_snapshot(connection: Connection, depth: int, queue_count: int) -> _Snapshot:
    """Read each queue's length and first `depth` jobs. Transit queues are merged into the plan's."""
    query = _snapshot_query(connection.dialect.name, depth)
    rows = connection.run(query) if depth * queue_count <= _MAX_INLINE_ROWS else connection.read(query)
    lowest_stored_queue, *_, revision, now, has_expired_leases = rows[0]
    lengths: dict[int, int] = {}
    heads: dict[int, list[tuple[int, int]]] = {}
    last_counted = None
    for stored_queue, length, arrival, number, _, _, _ in rows:
        if number is None:  # an empty queue
            continue
        queue = stored_queue if stored_queue >= 0 else decode_queue(stored_queue, revision)
        if queue not in heads:
            lengths[queue], heads[queue] = length, [(arrival, number)]
        else:  # merged queues are out of order, and a LATERAL join does not promise to keep its order either
            lengths[queue] += length * (stored_queue != last_counted)  # a queue's rows repeat its length
            heads[queue] = sorted([*heads[queue], (arrival, number)], reverse=True)
        last_counted = stored_queue
    if has_transit_queues := lowest_stored_queue < 0:
        heads = dict(sorted(heads.items()))
    return _Snapshot(revision, now, has_expired_leases, has_transit_queues, lengths, heads)


def _pop_next_jobs(snapshot: _Snapshot, current: PlanRevision, count: int) -> list[int]:
    """Pop up to `count` jobs from the snapshot, as `Scheduler.next` would, and return their numbers."""
    order, unit_microseconds = current.order, current.unit_microseconds

    heads, lengths, index = snapshot.heads, snapshot.lengths, order.index

    def priority(queue: int) -> float:
        return index(queue, lengths[queue], (snapshot.now - heads[queue][-1][0]) / unit_microseconds)

    numbers: list[int] = []
    priorities = {queue: priority(queue) for queue in heads}
    while priorities and len(numbers) < count:
        queue = max(priorities, key=priorities.__getitem__)  # the lowest queue number wins a tie
        _, number = heads[queue].pop()
        numbers.append(number)
        lengths[queue] -= 1
        if heads[queue]:
            priorities[queue] = priority(queue)
        else:
            del priorities[queue]
    return numbers


@cache
def _snapshot_query(dialect: str, depth: int) -> Select:
    """Build the query for each queue's first `depth` jobs. An empty queue gives a row too."""
    first_jobs = (
        select(jobs.c.arrival, jobs.c.number)
        .where(IS_WAITING, jobs.c.queue == queues.c.queue)
        .order_by(jobs.c.arrival, jobs.c.number)
        .limit(literal_column(str(depth)))
        .correlate(queues)
    )
    head: FromClause
    if dialect == "sqlite":  # it has no LATERAL, and with one claim at a time the depth is always 1
        head = jobs.alias("oldest")
        first_number = first_jobs.with_only_columns(jobs.c.number).scalar_subquery()
        joined = queues.outerjoin(head, head.c.number == first_number)
    else:
        head = first_jobs.lateral("oldest")
        joined = queues.outerjoin(head, true())
    same_in_every_row = CURRENT_REVISION, NOW, exists().where(_HAS_EXPIRED)
    return (
        select(queues.c.queue, queues.c.waiting, head.c.arrival, head.c.number, *same_in_every_row)
        .select_from(joined)
        .order_by(queues.c.queue)
    )


@cache
def _lease_statement(count: int, skip_locked: bool) -> ClauseElement:
    """Build the statement that leases the first of the jobs `job_0`, `job_1` and so on that still waits."""
    numbers = [bindparam(f"job_{rank}", type_=BigInteger) for rank in range(count)]
    job_rank = case(*((jobs.c.number == number, rank) for rank, number in enumerate(numbers)))
    first_waiting = (
        select(jobs.c.number)
        .where(jobs.c.number.in_(numbers), is_in_state(WAITING))
        .order_by(job_rank if count > 1 else None)
        .limit(literal_column("1"))
        .with_for_update(skip_locked=skip_locked)
        .correlate(None)
    )
    return (
        jobs.update()
        .where(jobs.c.number == first_waiting.scalar_subquery())
        .values(
            state=sql_literal(CLAIMED),
            token=bindparam("new_token"),
            reviewer=bindparam("by"),
            started=NOW,
            lease_ends=_LEASE_END,
        )
        .returning(*_CLAIM_COLUMNS)
    )
