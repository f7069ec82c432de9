"""Changes to jobs that need no claim: adding, cancelling, requeueing and pruning.

`SharedScheduler` calls these. Adding is idempotent: a retry with the same id and content changes nothing.
"""

import json
import math
import time
from dataclasses import dataclass

from sqlalchemy import BigInteger, ClauseElement, ColumnElement, bindparam, exists, func, select

from queueing.errors import InputError
from queueing.names import name_key
from queueing.scheduler.intake import Score
from queueing.scheduler.shared.connection import Connection, Row
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.records import CLOCK_TICK, NOW, SECOND, decode_id, decode_time
from queueing.scheduler.shared.schema import (
    ADDS_PAUSED,
    CANCELLED,
    CURRENT_REVISION,
    DEAD_LETTERED,
    HAS_INTEGER_ID,
    UNFINISHED,
    WAITING,
    is_in_state,
    jobs,
    plans,
    sql_literal,
)

# How far a caller's clock may be ahead of the database's. It is a convention, well under any difference
# between time zones, so that a time in the wrong zone is refused.
_MAX_CLOCK_SKEW = 300 * SECOND
# A retry may run the model again, and get a slightly different score. By convention, this close is equal.
_SCORE_TOLERANCE = 1e-3
# `update_plan` pauses adds while it switches plans. After waiting this many seconds, an add assumes that the
# update has died, and ends the pause. The slowest add or claim in docs/results.md took about 0.5 s.
_LONGEST_PAUSE, _POLL_SECONDS = 2.0, 0.005
# Pruning deletes in batches, so that other writers get a turn. On SQLite it also sleeps between batches, for
# the longest interval at which a blocked writer retries the lock.
_PRUNE_BATCH_SIZE, _SQLITE_RETRY_SECONDS = 5_000, 0.1

_IS_PAUSE_MARKER = plans.c.revision == ADDS_PAUSED  # this row exists only while adds are paused


@dataclass(frozen=True)
class NewJob:
    """A job to insert. The plan of this `revision` chose its `queue`. An `arrival` of None means now."""

    id: str
    id_kind: str
    group_name: str | None
    score: str
    payload: str | None
    queue: int
    revision: int
    arrival: int | None


def _insert_statement() -> ClauseElement:
    """Build the INSERT of a `NewJob`. It returns no row if the id is taken or a condition below fails."""
    parameters = {name: bindparam(name, type_=jobs.c[name].type) for name in NewJob.__annotations__}
    # Jobs that are added within one clock tick get arrivals 1 µs apart, to keep their order across queues.
    last_job = select(jobs.c.arrival).order_by(jobs.c.number.desc()).limit(1).subquery()
    after_last_job = select(last_job.c.arrival + 1).where(last_job.c.arrival.between(NOW, NOW + CLOCK_TICK))
    arrival = func.coalesce(parameters["arrival"], after_last_job.scalar_subquery(), NOW, type_=BigInteger)
    values = parameters | {"arrival": arrival, "state": sql_literal(WAITING)}
    row = select(*values.values()).where(
        parameters["revision"] == CURRENT_REVISION,
        arrival <= NOW + _MAX_CLOCK_SKEW,
        ~exists().where(_IS_PAUSE_MARKER),
    )
    return (
        jobs.insert()
        .from_select(list(values), row.suffix_with("ON CONFLICT DO NOTHING"))
        .returning(jobs.c.number)
    )


_INSERT = _insert_statement()


def add_job(connection: Connection, job: NewJob) -> bool | None:
    """Insert a job as waiting, and return one of three outcomes.

    - True: the job was inserted.
    - False: the same job was added before, so nothing changed.
    - None: the plan has changed or adds are paused. The caller must route the job again and retry.
    """
    if connection.run(_INSERT, shared_lock=True, **vars(job)):
        return True
    # Nothing was inserted, so find out why.
    columns = jobs.c["group_name", "score", "payload", "state"]
    existing, ((now,),) = connection.read_snapshot(
        select(*columns).where(_has_id(job.id, job.id_kind)), select(NOW)
    )
    if existing:
        _require_same_content(job, existing[0])
        return False
    if job.arrival is not None and job.arrival > now + _MAX_CLOCK_SKEW:
        minutes = (job.arrival - now) / SECOND / 60
        raise InputError(
            f"time is {minutes:,.0f} minutes after the database's clock, which reads "
            f"{decode_time(now):%Y-%m-%d %H:%M} UTC. Check its time zone, or leave it out to mean now."
        )
    return None


def wait_until_adds_resume(database: Database) -> None:
    """Block while a plan update has paused adds, and end a pause that lasts too long."""
    deadline = time.monotonic() + _LONGEST_PAUSE
    while True:
        with database.connection() as connection:
            if not connection.read(select(plans.c.revision).where(_IS_PAUSE_MARKER)):
                return
            if time.monotonic() > deadline:  # safe: an update checks for new jobs before it switches plans
                connection.write(plans.delete().where(_IS_PAUSE_MARKER))
                return
        time.sleep(_POLL_SECONDS)


def cancel_job(connection: Connection, id: str, id_kind: str) -> bool:
    """Mark an unfinished job as cancelled. Return whether there was one with this id."""
    update = jobs.update().where(_has_id(id, id_kind), is_in_state(*UNFINISHED))
    return any(connection.write(update.values(state=CANCELLED, ended=NOW)))


def requeue_job(connection: Connection, id: str, id_kind: str) -> bool:
    """Requeue a dead-lettered job and reset `lapses`, its count of lease expiries. Return whether found."""
    update = jobs.update().where(_has_id(id, id_kind), is_in_state(DEAD_LETTERED))
    return any(connection.write(update.values(state=WAITING, lapses=0, token=None)))


def prune_jobs(database: Database, before: int) -> int:
    """Delete the jobs that ended before a time, in batches. Return how many."""
    batch = select(jobs.c.number).where(jobs.c.ended < before).order_by(jobs.c.ended).limit(_PRUNE_BATCH_SIZE)
    delete_batch = jobs.delete().where(jobs.c.number.in_(batch.correlate(None)))
    total = 0
    while True:
        with database.connection() as connection:
            (deleted,) = connection.write(delete_batch)
        total += deleted
        if deleted < _PRUNE_BATCH_SIZE:
            return total
        if database.is_sqlite:
            time.sleep(_SQLITE_RETRY_SECONDS)


def _has_id(id: str, kind: str) -> ColumnElement[bool]:
    """Match a job by id. A UUID equals its text, but an integer does not, as in the in-memory scheduler."""
    return (jobs.c.id == id) & (HAS_INTEGER_ID if kind == "integer" else ~HAS_INTEGER_ID)


def _require_same_content(job: NewJob, existing: Row) -> None:
    """Raise unless the job is a retry of the existing one, so that a reused id cannot silently lose a job."""
    matches = {
        "group": name_key(job.group_name) == name_key(existing.group_name),
        "score": _scores_are_close(json.loads(job.score), json.loads(existing.score)),
        "payload": json.loads(job.payload or "null") == json.loads(existing.payload or "null"),
    }
    for field, is_same in matches.items():
        if not is_same:
            raise InputError(
                f"Job {decode_id(job.id, job.id_kind)!r} was added before with another {field}, and stays as "
                f"it is ({existing.state}). If this is another job, give it another id."
            )


def _scores_are_close(first: Score, second: Score) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return set(first) == set(second) and all(_scores_are_close(first[key], second[key]) for key in first)
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_SCORE_TOLERANCE, abs_tol=_SCORE_TOLERANCE)
    return first == second
