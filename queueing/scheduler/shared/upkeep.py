"""Changes to jobs that need no claim."""

import time

from sqlalchemy import select

from queueing.scheduler.shared.adding import has_id
from queueing.scheduler.shared.clock import NOW
from queueing.scheduler.shared.connection import Connection
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.schema import CANCELLED, SET_ASIDE, UNFINISHED, WAITING, is_in_state, jobs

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
