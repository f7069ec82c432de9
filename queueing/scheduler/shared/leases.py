"""What becomes of a claim. Each change is one statement that names the claim's token, so it happens once.

A job whose lease has run out waits again, but keeps its token until another claim. So a review that ends
late still counts, unless the job has gone to someone else.
"""

import json
import re
from typing import Any

from sqlalchemy import BigInteger, Connection, Row, bindparam, case, select

from queueing.errors import InputError, LeaseLost
from queueing.scheduler.shared.clock import NOW, real_time
from queueing.scheduler.shared.prepared import Prepared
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

HAS_LAPSED = IS_CLAIMED & (jobs.c.lease_ends <= NOW)
NEW_END = NOW + bindparam("lease", type_=BigInteger)
OF_CLAIM = (
    *jobs.c["number", "token", "reviewer", "lease_ends", "lapses"],
    *jobs.c["id", "id_kind", "group_name", "score", "arrival", "payload"],
)

_TOKEN = re.compile(r"([0-9]{1,18})-([0-9a-f]{32})")
_IS_JOB = jobs.c.number == bindparam("job")
_HELD = jobs.update().where(_IS_JOB, jobs.c.token == bindparam("held"), is_in_state(*UNFINISHED))
_EXTEND = Prepared(_HELD.values(state=word(CLAIMED), lease_ends=NEW_END).returning(*OF_CLAIM))
_RELEASE = Prepared(_HELD.values(state=word(WAITING), token=None).returning(jobs.c.number))
_COMPLETE = Prepared(
    _HELD.values(state=word(DONE), ended=NOW, label=bindparam("found")).returning(jobs.c.number)
)

_IS_LAST_ATTEMPT = jobs.c.lapses + 1 >= select(settings.c.max_attempts).scalar_subquery()
_TAKE_BACK = (
    jobs.update()
    .where(_IS_JOB, is_in_state(CLAIMED), jobs.c.lease_ends <= NOW)
    .values(state=case((_IS_LAST_ATTEMPT, word(SET_ASIDE)), else_=word(WAITING)), lapses=jobs.c.lapses + 1)
)


def claim_from(row: tuple[Any, ...]) -> Claim:
    """`row` has the columns `OF_CLAIM`."""
    number, token, reviewer, lease_ends, lapses, id, id_kind, group, score, arrival, payload = row
    payload = None if payload is None else json.loads(payload)
    job = SharedJob(given_id(id, id_kind), group, json.loads(score), real_time(arrival), payload)
    return Claim(job, reviewer, real_time(lease_ends), f"{number}-{token}", lapses)


def take_back_lapsed(connection: Connection) -> None:
    """One at a time, as two statements that each locked several queues' lengths could deadlock."""
    for number in connection.execute(select(jobs.c.number).where(HAS_LAPSED)).scalars().all():
        connection.execute(_TAKE_BACK, {"job": number})


def extend(connection: Connection, claim: Claim | str, lease: int) -> Claim:
    return claim_from(_change(connection, claim, _EXTEND, lease=lease))


def release(connection: Connection, claim: Claim | str) -> None:
    _change(connection, claim, _RELEASE)


def complete(connection: Connection, claim: Claim | str, label: str | None) -> None:
    _change(connection, claim, _COMPLETE, found=label)


def _change(
    connection: Connection, claim: Claim | str, statement: Prepared, **values: Any
) -> tuple[Any, ...]:
    token = claim.token if isinstance(claim, Claim) else claim
    if not (parts := isinstance(token, str) and _TOKEN.fullmatch(token)):
        raise InputError(f"Give the claim that claim() returned, or its token, and not {claim!r:.80}.")
    number, held = int(parts[1]), parts[2]
    if rows := statement.rows(connection, job=number, held=held, **values):
        return rows[0]
    columns = jobs.c["id", "id_kind", "state", "token", "reviewer"]
    job = connection.execute(select(*columns).where(jobs.c.number == number)).one_or_none()
    # The number of a job that was pruned may be another's now.
    if job is None or (isinstance(claim, Claim) and given_id(job.id, job.id_kind) != claim.job.id):
        raise LeaseLost("The claim's job is not here. It was pruned, or belongs to another database.")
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
