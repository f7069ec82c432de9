"""What becomes of a claim. Each change is one statement that names the claim's token, so it happens once.

A job whose lease has run out waits again, but keeps its token until another claim. So a review that ends
late still counts, unless the job has gone to someone else.
"""

import json
import re
from typing import Any

from sqlalchemy import BigInteger, ClauseElement, Integer, bindparam, case, literal_column, select
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from queueing.errors import InputError, LeaseLost
from queueing.scheduler.shared.clock import NOW, real_time
from queueing.scheduler.shared.connection import Connection, Row
from queueing.scheduler.shared.records import Claim, SharedJob
from queueing.scheduler.shared.schema import (
    CANCELLED,
    CLAIMED,
    DONE,
    IS_CLAIMED,
    SET_ASIDE,
    UNFINISHED,
    WAITING,
    is_in_state,
    jobs,
    settings,
    word,
)
from queueing.scheduler.shared.values import given_id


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
