"""Changes to jobs that need no claim.

Adding a job once, however often it is asked for.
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
from queueing.scheduler.shared.records import NOW, SECOND, TICK, given_id, real_time
from queueing.scheduler.shared.schema import (
    ADDS_PAUSED,
    CANCELLED,
    HAS_WHOLE_ID,
    REVISION,
    SET_ASIDE,
    UNFINISHED,
    WAITING,
    is_in_state,
    jobs,
    plans,
    word,
)

# Machines' clocks may differ by this much. A time that is further ahead is in the wrong zone.
_SKEW = 300 * SECOND
# A model that is run again may give slightly other scores.
_SAME_SCORE = 1e-3
# `update_plan` pauses adds for its last step. A longer pause, in seconds, is a dead or stalled one's.
_LONGEST_PAUSE, _POLL = 2.0, 0.005
_IS_PAUSE = plans.c.revision == ADDS_PAUSED


@dataclass(frozen=True)
class NewJob:
    """The values of its columns. `queue` is by the plan of this `revision`. No `arrival` means now."""

    id: str
    id_kind: str
    group_name: str | None
    score: str
    payload: str | None
    queue: int
    revision: int
    arrival: int | None


def has_id(id: str, kind: str) -> ColumnElement[bool]:
    """A UUID is the same id as its text. A whole number is not, as in the in-memory scheduler."""
    return (jobs.c.id == id) & (HAS_WHOLE_ID if kind == "integer" else ~HAS_WHOLE_ID)


def _insertion() -> ClauseElement:
    given = {name: bindparam(name, type_=jobs.c[name].type) for name in NewJob.__annotations__}
    last = select(jobs.c.arrival).order_by(jobs.c.number.desc()).limit(1).subquery()
    # Jobs that are added within one tick of the clock keep their order, whatever their queues.
    just_after = select(last.c.arrival + 1).where(last.c.arrival.between(NOW, NOW + TICK)).scalar_subquery()
    arrival = func.coalesce(given["arrival"], just_after, NOW, type_=BigInteger)
    values = given | {"arrival": arrival, "state": word(WAITING)}
    row = select(*values.values()).where(
        given["revision"] == REVISION, arrival <= NOW + _SKEW, ~exists().where(_IS_PAUSE)
    )
    return (
        jobs.insert()
        .from_select(list(values), row.suffix_with("ON CONFLICT DO NOTHING"))
        .returning(jobs.c.number)
    )


_INSERT = _insertion()


def add(connection: Connection, job: NewJob) -> bool | None:
    """Whether the job is new. None if the caller must sort it again, as the plan may have changed."""
    if connection.run(_INSERT, is_add=True, **vars(job)):
        return True
    columns = jobs.c["group_name", "score", "payload", "state"]
    known, ((now,),) = connection.read_together(
        select(*columns).where(has_id(job.id, job.id_kind)), select(NOW)
    )
    if known:
        _require_same(job, known[0])
        return False
    if job.arrival is not None and job.arrival > now + _SKEW:
        minutes = (job.arrival - now) / SECOND / 60
        raise InputError(
            f"time is {minutes:,.0f} minutes after the database's clock, which reads "
            f"{real_time(now):%Y-%m-%d %H:%M} UTC. Check its time zone, or leave it out to mean now."
        )
    return None


def wait_out_pause(database: Database) -> None:
    """Return when adds are not paused. Anyone may end a pause, as the update checks for jobs that came."""
    give_up_at = time.monotonic() + _LONGEST_PAUSE
    while True:
        with database.connected() as connection:
            if not connection.read(select(plans.c.revision).where(_IS_PAUSE)):
                return
            if time.monotonic() > give_up_at:
                connection.write(plans.delete().where(_IS_PAUSE))
                return
        time.sleep(_POLL)


def _require_same(job: NewJob, known: Row) -> None:
    """A retry must pass, but another job under the same id must not vanish."""
    is_same = {
        "group": name_key(job.group_name) == name_key(known.group_name),
        "score": _are_near(json.loads(job.score), json.loads(known.score)),
        "payload": json.loads(job.payload or "null") == json.loads(known.payload or "null"),
    }
    for what, same in is_same.items():
        if not same:
            raise InputError(
                f"Job {given_id(job.id, job.id_kind)!r} was added before with another {what}, and stays as "
                f"it is ({known.state}). If this is another job, give it another id."
            )


def _are_near(first: Score, second: Score) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return set(first) == set(second) and all(_are_near(first[key], second[key]) for key in first)
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_SAME_SCORE, abs_tol=_SAME_SCORE)
    return first == second


# Others get their turn between batches. Those who wait for SQLite try it every tenth of a second.
_BATCH, _PAUSE = 5_000, 0.1


def cancel(connection: Connection, id: str, id_kind: str) -> bool:
    job = jobs.update().where(has_id(id, id_kind), is_in_state(*UNFINISHED))
    return any(connection.write(job.values(state=CANCELLED, ended=NOW)))


def requeue(connection: Connection, id: str, id_kind: str) -> bool:
    job = jobs.update().where(has_id(id, id_kind), is_in_state(SET_ASIDE))
    return any(connection.write(job.values(state=WAITING, lapses=0, token=None)))


def prune(database: Database, before: int) -> int:
    batch = select(jobs.c.number).where(jobs.c.ended < before).order_by(jobs.c.ended).limit(_BATCH)
    deleting, total = jobs.delete().where(jobs.c.number.in_(batch.correlate(None))), 0
    while True:
        with database.connected() as connection:
            (deleted,) = connection.write(deleting)
        total += deleted
        if deleted < _BATCH:
            return total
        if database.is_sqlite:
            time.sleep(_PAUSE)
