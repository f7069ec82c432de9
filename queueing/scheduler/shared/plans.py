"""The plans that a database holds, of which the last is in force.

Putting another plan in force while workers go on.

Jobs move in batches to transit queues, whose numbers tell their queues under both plans. One short
transaction then changes the plan, and the jobs move on to its own queues. Claims read a transit queue by the
plan in force, so their order is exact at every step, and wherever an update dies. A backlog of under one
batch needs only the short transaction.

One update runs at a time. It holds a marker row, whose fencing token changes with each transaction. Every
change to a job, a queue or a plan has the condition `fence`, that the token is still there. So an update that
stalled and was taken over changes none.
"""

import json
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from sqlalchemy import ColumnElement, Select, func, literal, select, text

from queueing.errors import InputError, StorageError
from queueing.files import read_json
from queueing.scheduler.plan import FORMAT_VERSION, Order, Plan, refusing_part_of_one
from queueing.scheduler.shared.connection import Connection, Row, Statement
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.records import SECOND, given_id
from queueing.scheduler.shared.schema import (
    ADDS_PAUSED,
    REVISION,
    SCHEMA_VERSION,
    UNFINISHED,
    UPDATE_UNDER_WAY,
    VERSION_AT_REST,
    is_in_state,
    jobs,
    plans_queue,
    queues,
    transit_queue,
)
from queueing.scheduler.shared.schema import plans as plan_rows
from queueing.system.times import UNITS, unit_name


@dataclass(frozen=True, eq=False)
class InForce:
    revision: int
    order: Order
    time_unit: str

    @property
    def plan(self) -> Plan:
        return self.order.plan

    @property
    def unit(self) -> float:
        """The plan's time unit, in the database's microseconds."""
        return UNITS[self.time_unit] * SECOND


def read_plan(path: str | Path) -> Plan:
    if not isinstance(path, str | Path):
        raise InputError(f"plan must be the path of a scheduler.json, not a {type(path).__name__}.")
    document = read_json(path, FORMAT_VERSION)
    if document.get("waiting"):
        raise InputError(
            f"{path} holds waiting jobs, whose times are no dates. Give the plan that select wrote, and add "
            "each job with its real time."
        )
    with refusing_part_of_one(path):
        return Order(Plan.from_document(document)).plan  # an Order checks the policy's parameters


def unit_of(plan: Plan, path: str | Path, time_unit: str | None) -> str:
    own, given = plan.system.time_unit, None if time_unit is None else unit_name(time_unit)
    if own and given and own != given:
        raise InputError(f"The time unit of {path} is the {own}, and time_unit is {given!r}. Leave it out.")
    if unit := own or given:
        return unit
    raise InputError(
        f"{path} does not say what time its rates are per. Give that unit, as in time_unit='hour', or add "
        "time_unit to the queue file and select again."
    )


def in_force(connection: Connection) -> InForce:
    (row,) = connection.read(select(plan_rows).where(plan_rows.c.revision == REVISION))
    return InForce(row.revision, Order(_stored_plan(row.document)), row.time_unit)


def refreshed(connection: Connection, known: InForce) -> InForce:
    """`known` itself while it is in force, since a plan takes long to load."""
    is_current = connection.read(select(REVISION))[0][0] == known.revision
    return known if is_current else in_force(connection)


def plan_at(connection: Connection, revision: int) -> Plan:
    query = select(plan_rows.c.document).where(plan_rows.c.revision == revision)
    return _stored_plan(connection.read(query)[0].document)


def _stored_plan(stored: str) -> Plan:
    document = json.loads(stored)
    if document["format_version"] > FORMAT_VERSION:
        raise InputError(f"The plan has format version {document['format_version']}. Upgrade pcmu to use it.")
    return Plan.from_document(document)


def _as_text(plan: Plan) -> str:
    return json.dumps(plan.document(), allow_nan=False, default=lambda value: value.tolist())


def is_same(plan: Plan, other: Plan) -> bool:
    """But for what `successor` adds."""
    first, second = (replace(own, form=replace(own.form, predicted={}, listed=[])) for own in (plan, other))
    return _as_text(first) == _as_text(second)


def require_same_reading(expected: Plan, plan: Plan) -> None:
    if not plan.reads_scores_like(expected):
        raise InputError(
            f"This scheduler was opened for scores that are {expected.scores_in_words}, and the plan in "
            f"force takes {plan.scores_in_words}. Change what you send, and open it with the new plan."
        )


def successor(before: InForce, plan: Plan, path: str | Path, time_unit: str | None) -> InForce:
    """Make the revision that follows `before`, from the plan that was read at `path`."""
    old = before.plan
    if time_unit is None and not (plan.system.time_unit or old.system.time_unit):
        time_unit = before.time_unit
    # A plan from an exported log has not seen how the classifier spells its labels, or lists them.
    if set(plan.system.labels) == set(old.system.labels) and plan.label_1 == old.label_1:
        predicted, listed = old.form.predicted | plan.form.predicted, plan.form.listed or old.form.listed
        plan = replace(plan, form=replace(plan.form, predicted=predicted, listed=listed))
    return InForce(before.revision + 1, Order(plan), unit_of(plan, path, time_unit))


def installation(new: InForce, condition: str = "true") -> list[Statement]:
    """List the statements that put a plan in force and give it its queues, if the SQL `condition` holds."""
    row = select(*map(literal, (new.revision, new.time_unit, _as_text(new.plan)))).where(text(condition))
    return [
        plan_rows.insert().from_select(list(plan_rows.c), row),
        adding_queues(range(len(new.plan.nominal)), condition),
    ]


def adding_queues(numbers: Iterable[int], condition: str) -> str:
    rows = ", ".join(f"({number})" for number in numbers)
    empty_queues = f"SELECT column1, 0 FROM (VALUES {rows}) AS given WHERE {condition}"
    return f"INSERT INTO pcmu_queues {empty_queues} ON CONFLICT DO NOTHING"


# Moving a batch takes some hundredths of a second, and so does scanning a span of finished jobs.
_BATCH, _SPAN = 2_000, 100_000
# An update whose token has not changed for this many seconds is taken to be dead.
_SILENCE, _RENEWAL = 10.0, 1.0
_POLL = 0.02

_MARKER = f"revision = {UPDATE_UNDER_WAY}"
_PAUSE_ADDS = f"INSERT INTO pcmu_plans SELECT {ADDS_PAUSED}, '', ''"
_RESUME_ADDS = f"DELETE FROM pcmu_plans WHERE revision = {ADDS_PAUSED}"
# `queue + 0` and `state || ''` keep the planner off the index of waiting jobs, as in `is_in_state`.
_JOB_OF_MOVE = "pcmu_jobs.number = moves.job AND pcmu_jobs.arrival = moves.arrived"
_UNFINISHED_OUTSIDE_TRANSIT = (
    "(SELECT sum(waiting) FROM pcmu_queues WHERE queue >= 0)"
    " + (SELECT count(*) FROM pcmu_jobs WHERE state = 'claimed' AND queue + 0 >= 0)"
    " + (SELECT count(*) FROM pcmu_jobs WHERE state = 'set aside' AND queue + 0 >= 0)"
)

# A job, and the stored queue that it goes to.
_Moves = list[tuple[Row, int]]


def update(database: Database, path: str | Path, time_unit: str | None) -> InForce:
    """Put the plan at `path` in force, and return it."""
    plan = read_plan(path)
    with _Update(database) as under_way:
        with database.connected() as connection:
            before = in_force(connection)
        new = successor(before, plan, path, time_unit)
        under_way.leave_transit(before.revision)  # what a dead update left
        try:
            under_way.change_plan(before, new)
        except InputError:
            under_way.leave_transit(before.revision)
            raise
        under_way.leave_transit(new.revision)
    return new


class _Update:
    """One update's steps. It holds the marker within a `with` block."""

    def __init__(self, database: Database) -> None:
        self._database, self._token, self._renewed_at = database, secrets.token_hex(16), time.monotonic()

    def __enter__(self) -> "_Update":
        marker = select(plan_rows.c.document).where(plan_rows.c.revision == UPDATE_UNDER_WAY)
        taking = (
            f"INSERT INTO pcmu_plans VALUES ({UPDATE_UNDER_WAY}, '', '{self._token}') ON CONFLICT DO NOTHING"
        )
        holder, since = None, time.monotonic()
        while True:
            with self._database.connected() as connection:
                if any(connection.write(taking)):
                    return self
                if (latest := connection.read(marker)) != holder:
                    holder, since = latest, time.monotonic()
                elif latest and time.monotonic() - since > _SILENCE:
                    connection.write(plan_rows.delete().where(plan_rows.c.document == latest[0].document))
            time.sleep(_POLL)

    def __exit__(self, *error: object) -> None:
        # If this fails too, the markers run out.
        with suppress(StorageError), self._database.connected() as connection:
            connection.write(
                f"{_RESUME_ADDS} AND {self._has_token(self._token)}",
                f"DELETE FROM pcmu_plans WHERE {_MARKER} AND document = '{self._token}'",
            )

    def change_plan(self, before: InForce, new: InForce) -> None:
        """Sort every unfinished job by the new plan, and put that in force."""
        while True:
            unsorted = self._scan(jobs.c.queue >= 0)
            while len(rows := list(islice(unsorted, _BATCH))) == _BATCH:
                queues_next = _with_new_queues(rows, before, new)
                self._enter_transit(
                    [(job, transit_queue(job.queue, to, before.revision)) for job, to in queues_next]
                )
            # Numbers are not committed in order, so the latest jobs are read again once none can come.
            recent = (self._read(select(func.max(jobs.c.number)))[0][0] or 0) - _BATCH
            moves = _with_new_queues([job for job in rows if job.number <= recent], before, new)
            self._write(lambda fence: [f"{_PAUSE_ADDS} WHERE {fence} ON CONFLICT DO NOTHING"], alone=True)
            try:
                moves += _with_new_queues(
                    list(islice(self._scan(jobs.c.queue >= 0, recent), 2 * _BATCH)), before, new
                )
            except InputError:
                self._write(lambda fence: [_RESUME_ADDS])
                raise
            if self._put_in_force(new, moves):
                return
            self._write(_recounting)

    def leave_transit(self, revision: int) -> None:
        """Move every job that is in a transit queue to its queue under the plan in force."""
        if not self._read(select(queues.c.queue).where(queues.c.queue < 0).limit(1)):
            return
        in_transit = self._scan(jobs.c.queue < 0)
        while rows := list(islice(in_transit, _BATCH)):
            self._move([(job, plans_queue(job.queue, revision)) for job in rows])
        self._write(
            lambda fence: [
                f"DELETE FROM pcmu_queues WHERE queue < 0 AND {fence}",
                f"UPDATE pcmu_settings SET schema_version = {VERSION_AT_REST} WHERE {fence}",
            ]
        )

    def _enter_transit(self, moves: _Moves) -> None:
        targets = {target for _, target in moves}
        # Claims must see a transit queue before a job is locked for it.
        if not targets <= {queue for (queue,) in self._read(select(queues.c.queue))}:
            self._write(
                lambda fence: [
                    f"UPDATE pcmu_settings SET schema_version = {SCHEMA_VERSION} WHERE {fence}",
                    adding_queues(targets, fence),
                ]
            )
        self._move(moves)

    def _move(self, moves: _Moves) -> None:
        took = self._write(lambda fence: _moving(moves, fence))
        if self._database.is_sqlite:  # workers need gaps, and those that wait try again within about as long
            time.sleep(min(took, 0.1))

    def _put_in_force(self, new: InForce, moves: _Moves) -> bool:
        """Change the plan, unless some unfinished job is neither in transit nor among the moves."""
        token, is_unfinished = secrets.token_hex(16), "state || '' NOT IN ('done', 'cancelled')"
        unfinished_moves = (
            f"(SELECT count(*) FROM {_table_of(moves)}, pcmu_jobs WHERE {_JOB_OF_MOVE} AND {is_unfinished})"
            if moves
            else "0"
        )
        fence = self._has_token(token)
        with self._database.connected() as connection:
            is_changed, *_ = connection.write(
                f"{self._renewal(token)} AND {_UNFINISHED_OUTSIDE_TRANSIT} = {unfinished_moves}",
                *installation(new, fence),
                *_moving(moves, fence),
                f"DELETE FROM pcmu_queues WHERE queue >= {len(new.plan.nominal)} AND {fence}",
                _RESUME_ADDS,
                alone=True,
            )
        if is_changed:
            self._token = token
        return bool(is_changed)

    def _scan(self, in_queue: ColumnElement[bool], after: int = 0) -> Iterator[Row]:
        """Yield the unfinished jobs in some queues, by number, with no long statement."""
        columns = jobs.c["number", "arrival", "queue", "id", "id_kind", "group_name", "score"]
        unfinished = (
            select(*columns).where(is_in_state(*UNFINISHED), in_queue).order_by(jobs.c.number).limit(_BATCH)
        )
        while first := self._read(select(func.min(jobs.c.number)).where(jobs.c.number > after))[0][0]:
            rows = self._read(unfinished.where(jobs.c.number.between(first, first + _SPAN)))
            yield from rows
            after = rows[-1].number if len(rows) == _BATCH else first + _SPAN
            if time.monotonic() - self._renewed_at > _RENEWAL:
                self._write(lambda fence: [])

    def _read(self, query: Select) -> list[Row]:
        with self._database.connected() as connection:
            return connection.read(query)

    def _write(self, statements: Callable[[str], list[Statement]], alone: bool = False) -> float:
        """Renew the token, run `statements(fence)`, and return the seconds taken."""
        token = secrets.token_hex(16)
        transaction = [self._renewal(token), *statements(self._has_token(token))]
        with self._database.connected() as connection:
            began = time.monotonic()
            is_renewed, *_ = connection.write(*transaction, alone=alone)
        if not is_renewed:
            raise StorageError(
                f"This update of {self._database.address} stalled, and another took its place. See which "
                "plan status() names before you call again."
            )
        self._token, self._renewed_at = token, time.monotonic()
        return self._renewed_at - began

    def _renewal(self, token: str) -> str:
        return f"UPDATE pcmu_plans SET document = '{token}' WHERE {_MARKER} AND document = '{self._token}'"

    @staticmethod
    def _has_token(token: str) -> str:
        return f"EXISTS (SELECT 1 FROM pcmu_plans WHERE {_MARKER} AND document = '{token}')"


def _with_new_queues(rows: list[Row], before: InForce, new: InForce) -> _Moves:
    """Pair each job with its queue under the new plan."""
    if rows and not new.plan.reads_scores_like(before.plan):
        raise InputError(
            f"The jobs' scores are {before.plan.scores_in_words}, and the new plan takes "
            f"{new.plan.scores_in_words}. Select it from scores in the old form, or swap when no job is left."
        )
    moves = []
    for job in rows:
        try:
            moves.append((job, new.order.intake(job.group_name).sort(json.loads(job.score))[0]))
        except InputError as error:
            raise InputError(
                f"The new plan cannot take job {given_id(job.id, job.id_kind)!r}, so nothing has changed. "
                f"Finish or cancel such jobs first. Its {error}"
            ) from None
    return moves


def _recounting(fence: str) -> list[Statement]:
    """List the statements that lock the lengths, then count them afresh. No trigger sees a TRUNCATE."""
    count = "(SELECT count(*) FROM pcmu_jobs WHERE state = 'waiting' AND pcmu_jobs.queue = pcmu_queues.queue)"
    return [
        f"UPDATE pcmu_queues SET waiting = {length} WHERE queue >= 0 AND {fence}"
        for length in ("waiting", count)
    ]


def _table_of(moves: _Moves) -> str:
    """Write the moves as a table in SQL. The arrival tells a job from one that took a pruned one's number."""
    rows = ",".join(f"({job.number:d},{job.arrival:d},{job.queue:d},{target:d})" for job, target in moves)
    columns = "column1 AS job, column2 AS arrived, column3 AS source, column4 AS target"
    return f"(SELECT {columns} FROM (VALUES {rows}) AS given) AS moves"


def _moving(moves: _Moves, fence: str) -> list[Statement]:
    """List the statements that move jobs, then correct the lengths. A claim locks in the same order."""
    moves = [(job, target) for job, target in moves if job.queue != target]
    if not moves:
        return []
    table = _table_of(moves)
    return [
        f"UPDATE pcmu_jobs SET queue = target FROM {table} "
        f"WHERE {_JOB_OF_MOVE} AND queue + 0 = source AND {fence}",
        "UPDATE pcmu_queues SET waiting = waiting + change FROM ("
        "SELECT CASE step WHEN 1 THEN target ELSE source END AS changed, sum(step) AS change "
        f"FROM {table} CROSS JOIN pcmu_jobs CROSS JOIN (SELECT 1 AS step UNION ALL SELECT -1) AS steps "
        f"WHERE {_JOB_OF_MOVE} AND queue + 0 = target AND state || '' = 'waiting' GROUP BY 1"
        f") AS changes WHERE queue = changed AND {fence}",
    ]
