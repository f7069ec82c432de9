"""Changes to jobs that need no claim: adding, updating, reopening, cancelling, requeueing and pruning.

`SharedScheduler` calls these. Adding is idempotent: a retry with the same id and content changes nothing.

Updating or reopening a job gives it a new row, and so a new number. To a claim or a plan update that is under
way it then looks like any newly added job, and the triggers keep the queues' lengths.
"""

import json
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

from sqlalchemy import (
    JSON,
    BigInteger,
    ClauseElement,
    ColumnElement,
    bindparam,
    cast,
    exists,
    func,
    literal,
    literal_column,
    select,
)

from queueing.errors import InputError
from queueing.names import name_key
from queueing.scheduler.intake import Score
from queueing.scheduler.shared.connection import Connection, Row
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.records import (
    CLOCK_TICK,
    NOW,
    SECOND,
    StoredScore,
    decode_id,
    decode_time,
    former_id,
)
from queueing.scheduler.shared.schema import (
    ADDS_PAUSED,
    CANCELLED,
    CURRENT_REVISION,
    DEAD_LETTERED,
    DONE,
    HAS_INTEGER_ID,
    IS_WAITING,
    UNFINISHED,
    WAITING,
    is_in_state,
    jobs,
    plans,
    queues,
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

# The ids that one query looks up, well under SQLite's limit on parameters.
_LOOKUP_BATCH_SIZE = 500
# PostgreSQL takes quadratic time to update a queue's length once for each row of a transaction. So a longer
# batch is first parked at queue numbers that are this much higher, where the triggers find no length.
_MAX_TRIGGERED_ROWS, _PARKING = 1_000, 2**30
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


def _next_arrival() -> ColumnElement[int]:
    """Return the time now. Jobs of one clock tick arrive 1 µs apart, to keep their order across queues."""
    last_job = select(jobs.c.arrival).order_by(jobs.c.number.desc()).limit(1).correlate(None).subquery()
    after_last_job = select(last_job.c.arrival + 1).where(last_job.c.arrival.between(NOW, NOW + CLOCK_TICK))
    return func.coalesce(after_last_job.scalar_subquery(), NOW, type_=BigInteger)


def _accepts_jobs(revision: ColumnElement[int] | int) -> ColumnElement[bool]:
    """Return the condition that this revision's plan is current, and that adds are not paused."""
    return (CURRENT_REVISION == revision) & ~exists().where(_IS_PAUSE_MARKER)  # noqa: SIM300


def _insert_statement() -> ClauseElement:
    """Build the INSERT of a `NewJob`. It returns no row if the id is taken or a condition below fails."""
    parameters = {name: bindparam(name, type_=jobs.c[name].type) for name in NewJob.__annotations__}
    arrival = func.coalesce(parameters["arrival"], _next_arrival(), type_=BigInteger)
    values = parameters | {"arrival": arrival, "state": sql_literal(WAITING)}
    row = select(*values.values()).where(
        _accepts_jobs(parameters["revision"]), arrival <= NOW + _MAX_CLOCK_SKEW
    )
    return (
        jobs.insert()
        .from_select(list(values), row.suffix_with("ON CONFLICT DO NOTHING"))
        .returning(jobs.c.number)
    )


_INSERT = _insert_statement()


def _insert_all_statement(batch: list[NewJob], is_sqlite: bool) -> ClauseElement:
    """Build one INSERT of all the jobs, which inserts none if an id is taken or a condition fails.

    The jobs travel as one JSON array, as SQLite limits the number of parameters.
    """
    document = literal(
        json.dumps([[*vars(job).values(), i] for i, job in enumerate(batch)], ensure_ascii=False)
    )
    entries = func.json_each(document) if is_sqlite else func.json_array_elements(cast(document, JSON))
    columns = []
    for i, name in enumerate([*NewJob.__annotations__, "number"]):  # the last is the place in the batch
        value: ColumnElement = literal_column(
            f"json_extract(value, '$[{i}]')" if is_sqlite else f"value ->> {i}"
        )
        columns.append(cast(value, jobs.c[name].type).label(name))
    # Not a WITH clause, as SQLite's driver counts the changed rows only if a statement starts with INSERT.
    new, ids = (select(*columns).select_from(entries.table_valued("value")).subquery() for _ in range(2))
    has_same_kind = HAS_INTEGER_ID.self_group() == (ids.c.id_kind == sql_literal("integer"))
    is_taken = (jobs.c.id == ids.c.id) & has_same_kind
    values: dict[str, ColumnElement] = {name: new.c[name] for name in NewJob.__annotations__}
    values |= {
        "arrival": func.coalesce(new.c.arrival, _next_arrival() + new.c.number),
        "state": sql_literal(WAITING),
    }
    rows = select(*values.values()).where(
        _accepts_jobs(batch[0].revision),
        max(job.arrival or 0 for job in batch) <= NOW + _MAX_CLOCK_SKEW,
        ~select(ids.c.id).where(exists().where(is_taken)).correlate(None).exists(),
    )
    return jobs.insert().from_select(list(values), rows.order_by(new.c.number)).inline()


def add_jobs(connection: Connection, batch: list[NewJob]) -> list[bool] | None:
    """Insert jobs as waiting, in one transaction. Return whether each is new, and was not added before.

    None means that nothing changed, as the plan has changed, adds are paused or another process has just
    added one of them. The caller must then route the jobs again and retry.
    """
    first_by_id: dict[tuple[str, bool], NewJob] = {}
    for job in batch:
        if (first := first_by_id.setdefault(_id_key(job), job)) is not job:
            _require_same_content(job, first, "in this batch")
    new_jobs = dict(first_by_id)
    if not _insert(connection, list(new_jobs.values())):
        for existing in _fetch_existing(connection, list(new_jobs.values())):
            _require_same_content(new_jobs.pop(_id_key(existing)), existing, existing.state)
        _require_not_in_future(connection, max((job.arrival or 0 for job in new_jobs.values()), default=0))
        if len(new_jobs) == len(first_by_id) or not _insert(connection, list(new_jobs.values())):
            return None
    return [new_jobs.get(_id_key(job)) is job for job in batch]


def _insert(connection: Connection, batch: list[NewJob]) -> bool:
    if len(batch) <= 1:
        return all(connection.run(_INSERT, shared_lock=True, **vars(job)) for job in batch)
    is_sqlite = connection.dialect.name == "sqlite"
    if is_sqlite or len(batch) <= _MAX_TRIGGERED_ROWS:
        return any(connection.write(_insert_all_statement(batch, is_sqlite), exclusive_lock=True))
    parked = [replace(job, queue=job.queue + _PARKING) for job in batch]
    count = (
        select(func.count()).where(IS_WAITING, jobs.c.queue == queues.c.queue + _PARKING).scalar_subquery()
    )
    inserted, *_ = connection.write(
        _insert_all_statement(parked, is_sqlite),
        queues.update().values(waiting=queues.c.waiting + count),
        jobs.update().where(IS_WAITING, jobs.c.queue >= _PARKING).values(queue=jobs.c.queue - _PARKING),
        exclusive_lock=True,
    )
    return bool(inserted)


def _id_key(job: NewJob | Row) -> tuple[str, bool]:
    """Return what makes an id unique, as in `_has_id`."""
    return job.id, job.id_kind == "integer"


def _fetch_existing(connection: Connection, batch: list[NewJob]) -> Iterator[Row]:
    """Yield the rows that have these jobs' ids."""
    columns = jobs.c["id", "id_kind", "group_name", "score", "payload", "state"]
    for first in range(0, len(batch), _LOOKUP_BATCH_SIZE):
        keys = set(map(_id_key, batch[first : first + _LOOKUP_BATCH_SIZE]))
        rows = connection.read(select(*columns).where(jobs.c.id.in_([literal(id) for id, _ in keys])))
        yield from (row for row in rows if _id_key(row) in keys)


def _require_not_in_future(connection: Connection, arrival: int) -> None:
    if arrival and arrival > (now := connection.read(select(NOW))[0][0]) + _MAX_CLOCK_SKEW:
        minutes = (arrival - now) / SECOND / 60
        raise InputError(
            f"time is {minutes:,.0f} minutes after the database's clock, which reads "
            f"{decode_time(now):%Y-%m-%d %H:%M} UTC. Check its time zone, or leave it out to mean now."
        )


def fetch_job(connection: Connection, id: str, id_kind: str, has_ended: bool) -> Row | None:
    """Return the job with this id if it waits, or with `has_ended` if it is done or cancelled."""
    columns = jobs.c["number", "id", "state", "arrival", "group_name", "score", "revision"]
    states = (DONE, CANCELLED) if has_ended else (WAITING,)
    return next(
        iter(connection.read(select(*columns).where(_has_id(id, id_kind), is_in_state(*states)))), None
    )


def renew_job(
    connection: Connection, old: Row, group_name: str | None, score: str, queue: int, revision: int
) -> bool:
    """Give a job from `fetch_job` a new row that waits. Return False if the job or the plan has changed.

    A waiting job keeps its arrival, and its old row is deleted. An ended one arrives anew, and its old row
    stays for the log.
    """
    renamed, was_waiting = former_id(old.id, old.number), old.state == WAITING
    is_unchanged = (jobs.c.id == old.id) & (jobs.c.arrival == old.arrival) & is_in_state(old.state)
    rename = jobs.update().where(jobs.c.number == old.number, is_unchanged, _accepts_jobs(revision))
    is_renamed = (jobs.c.number == old.number) & (jobs.c.id == renamed)
    given = {"id": old.id, "group_name": group_name, "score": score, "queue": queue, "revision": revision}
    values: dict[str, ColumnElement] = {
        name: literal(value, jobs.c[name].type) for name, value in given.items()
    }
    values |= {"id_kind": jobs.c.id_kind, "payload": jobs.c.payload, "state": sql_literal(WAITING)}
    values |= (
        {"arrival": jobs.c.arrival, "lapses": jobs.c.lapses} if was_waiting else {"arrival": _next_arrival()}
    )
    row = select(*values.values()).where(is_renamed).suffix_with("ON CONFLICT DO NOTHING")
    statements = [rename.values(id=renamed), jobs.insert().from_select(list(values), row).inline()]
    delete = [jobs.delete().where(is_renamed)] if was_waiting else []
    return bool(connection.write(*statements, *delete, exclusive_lock=True)[0])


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


def _require_same_content(job: NewJob, existing: NewJob | Row, state: str) -> None:
    """Raise unless the job is a retry of the existing one, so that a reused id cannot silently lose a job."""
    given, stored = StoredScore.decode(job.score), StoredScore.decode(existing.score)
    matches = {"payload": json.loads(job.payload or "null") == json.loads(existing.payload or "null")}
    if not stored.is_updated:  # a late retry of the add is no other job
        matches = {
            "group": name_key(job.group_name) == name_key(existing.group_name),
            "score": _scores_are_close(given.score, stored.score),
            "weight": _scores_are_close(given.weight, stored.weight),
        } | matches
    for field, is_same in matches.items():
        if not is_same:
            raise InputError(
                f"Job {decode_id(job.id, job.id_kind)!r} was added before with another {field}, and stays as "
                f"it is ({state}). If this is another job, give it another id. To change it, call update."
            )


def _scores_are_close(first: Score, second: Score) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return set(first) == set(second) and all(_scores_are_close(first[key], second[key]) for key in first)
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_SCORE_TOLERANCE, abs_tol=_SCORE_TOLERANCE)
    return first == second
