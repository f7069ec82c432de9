"""The revisions of the plan that a database holds, and replacing the current plan while workers carry on.

An update is an online migration in three steps:

1. Unfinished jobs move in batches to transit queues, whose numbers encode a job's queue under both plans.
2. One short transaction switches the plan.
3. The jobs move on to the new plan's queues.

Claims decode a transit queue by the current plan, so their order is exact at every step, even if the update
dies. A backlog of under one batch needs only step 2.

One update runs at a time. Its lock is a marker row that holds a fencing token. Each transaction replaces the
token, which doubles as a heartbeat. Every change to a job, a queue or a plan has the SQL condition `fence`:
the row still holds this update's token. So an update that stalled and lost the lock changes nothing.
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
from queueing.scheduler.plan import FORMAT_VERSION, Plan, ServingOrder, reporting_invalid_file
from queueing.scheduler.shared.connection import Connection, Row, Statement
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.records import SECOND, StoredScore, decode_id
from queueing.scheduler.shared.schema import (
    ADDS_PAUSED,
    CURRENT_REVISION,
    SCHEMA_VERSION,
    UNFINISHED,
    UPDATE_LOCK,
    VERSION_WITHOUT_TRANSIT,
    decode_queue,
    is_in_state,
    jobs,
    plans,
    queues,
    transit_queue,
)
from queueing.system.times import UNITS, unit_name

# How many jobs one transaction moves, and how many job numbers one query scans. Each takes some hundredths
# of a second, which bounds how long a worker is held up.
_BATCH_SIZE, _SCAN_SPAN = 2_000, 100_000
# An update renews its token at least once a heartbeat, and is taken for dead when ten are missed. These are
# conventions: a shorter timeout recovers sooner from a crash, and may evict an update that is only slow.
_HEARTBEAT_SECONDS, _HEARTBEAT_TIMEOUT = 1.0, 10.0
_POLL_SECONDS = 0.02
# The longest interval at which a SQLite connection retries a lock.
_SQLITE_RETRY_SECONDS = 0.1

_IS_LOCK_ROW = f"revision = {UPDATE_LOCK}"
_PAUSE_ADDS = f"INSERT INTO pcmu_plans SELECT {ADDS_PAUSED}, '', ''"
_RESUME_ADDS = f"DELETE FROM pcmu_plans WHERE revision = {ADDS_PAUSED}"
# The arrival tells a job from a later one that has reused its number after pruning.
_JOB_MATCHES_MOVE = "pcmu_jobs.number = moves.job AND pcmu_jobs.arrival = moves.arrived"
# Here and below, `queue + 0` and `state || ''` keep the planner from scanning a partial index.
_COUNT_UNFINISHED_OUTSIDE_TRANSIT = (
    "(SELECT sum(waiting) FROM pcmu_queues WHERE queue >= 0)"
    " + (SELECT count(*) FROM pcmu_jobs WHERE state = 'claimed' AND queue + 0 >= 0)"
    " + (SELECT count(*) FROM pcmu_jobs WHERE state = 'set aside' AND queue + 0 >= 0)"
)

# Pairs of a job and the stored queue that it moves to.
_Moves = list[tuple[Row, int]]


@dataclass(frozen=True, eq=False)
class PlanRevision:
    """One revision of a database's plan, ready to serve, with the time unit of its rates."""

    revision: int
    order: ServingOrder
    time_unit: str

    @property
    def plan(self) -> Plan:
        """The plan itself."""
        return self.order.plan

    @property
    def unit_microseconds(self) -> float:
        """The length of the plan's time unit, in the database's microseconds."""
        return UNITS[self.time_unit] * SECOND


def read_plan_file(path: str | Path) -> Plan:
    """Read and validate a scheduler.json. One that holds waiting jobs is refused, as they would be lost."""
    if not isinstance(path, str | Path):
        raise InputError(f"plan must be the path of a scheduler.json, not a {type(path).__name__}.")
    document = read_json(path, FORMAT_VERSION)
    if document.get("waiting"):
        raise InputError(
            f"{path} holds waiting jobs, whose times are no dates. Give the plan that select wrote, and add "
            "each job with its real time."
        )
    with reporting_invalid_file(path):
        # Building the order checks the policy's parameters.
        return ServingOrder(Plan.from_document(document)).plan


def resolve_time_unit(plan: Plan, path: str | Path, time_unit: str | None) -> str:
    """Return the plan's time unit, or else the caller's. Raise if there is neither, or they differ."""
    plan_unit = plan.system.time_unit
    caller_unit = None if time_unit is None else unit_name(time_unit)
    if plan_unit and caller_unit and plan_unit != caller_unit:
        raise InputError(
            f"The time unit of {path} is the {plan_unit}, and time_unit is {caller_unit!r}. Leave it out."
        )
    if unit := plan_unit or caller_unit:
        return unit
    raise InputError(
        f"{path} does not say what time its rates are per. Give that unit, as in time_unit='hour', or add "
        "time_unit to the queue file and select again."
    )


def fetch_current_plan(connection: Connection) -> PlanRevision:
    """Load the current plan from the database."""
    (row,) = connection.read(select(plans).where(plans.c.revision == CURRENT_REVISION))
    return PlanRevision(row.revision, ServingOrder(_decode_plan(row.document)), row.time_unit)


def refresh_plan(connection: Connection, cached: PlanRevision) -> PlanRevision:
    """Return the current plan. Loading one is slow, so `cached` is reused if it is still current."""
    ((revision,),) = connection.read(select(CURRENT_REVISION))
    return cached if revision == cached.revision else fetch_current_plan(connection)


def fetch_plan(connection: Connection, revision: int) -> Plan:
    """Load the plan of a given revision from the database."""
    query = select(plans.c.document).where(plans.c.revision == revision)
    return _decode_plan(connection.read(query)[0].document)


def is_same_plan(first: Plan, second: Plan) -> bool:
    """Return whether two plans are equal, apart from the label spellings that an update carries over."""

    def comparable(plan: Plan) -> str:
        return _encode_plan(replace(plan, form=replace(plan.form, predicted={}, listed=[])))

    return comparable(first) == comparable(second)


def require_compatible_scores(expected: Plan, current: Plan) -> None:
    """Raise if the current plan would misread the scores that a caller sends for the `expected` plan."""
    if not current.reads_scores_like(expected):
        raise InputError(
            f"This scheduler was opened for scores that are {expected.score_description}, and the current "
            f"plan takes {current.score_description}. Change what you send, and open it with the new plan."
        )


def install_statements(new: PlanRevision, condition: str = "true") -> list[Statement]:
    """Return the statements that make a plan current and create its queues, if the SQL `condition` holds."""
    row = select(*map(literal, (new.revision, new.time_unit, _encode_plan(new.plan)))).where(text(condition))
    return [
        plans.insert().from_select(list(plans.c), row),
        _create_queues_statement(range(len(new.plan.nominal)), condition),  # `nominal` has an entry per queue
    ]


def update_plan(database: Database, path: str | Path, time_unit: str | None) -> PlanRevision:
    """Make the plan at `path` current, move every unfinished job to its queue under it, and return it."""
    plan = read_plan_file(path)
    with _PlanUpdate(database) as update:
        with database.connection() as connection:
            old = fetch_current_plan(connection)
        new = _next_revision(old, plan, path, time_unit)
        update.drain_transit_queues(old.revision)  # an update that died may have left some
        try:
            update.switch_plan(old, new)
        except InputError:
            update.drain_transit_queues(old.revision)
            raise
        update.drain_transit_queues(new.revision)
    return new


class _PlanUpdate:
    """One update, which holds the update lock in a `with` block. Transit queues have negative numbers."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._token = secrets.token_hex(16)
        self._renewed_at = time.monotonic()

    def __enter__(self) -> "_PlanUpdate":
        """Wait for the lock, and break it if its holder's heartbeat has stopped."""
        select_holder = select(plans.c.document).where(plans.c.revision == UPDATE_LOCK)
        acquire = f"INSERT INTO pcmu_plans VALUES ({UPDATE_LOCK}, '', '{self._token}') ON CONFLICT DO NOTHING"
        last_holder, last_heartbeat = None, time.monotonic()
        while True:
            with self._database.connection() as connection:
                if any(connection.write(acquire)):
                    return self
                holder = connection.read(select_holder)
                if holder != last_holder:
                    last_holder, last_heartbeat = holder, time.monotonic()
                elif holder and time.monotonic() - last_heartbeat > _HEARTBEAT_TIMEOUT:
                    connection.write(plans.delete().where(plans.c.document == holder[0].document))
            time.sleep(_POLL_SECONDS)

    def __exit__(self, *error: object) -> None:
        # If releasing fails, other processes end the pause and break the lock after their timeouts.
        with suppress(StorageError), self._database.connection() as connection:
            connection.write(
                f"{_RESUME_ADDS} AND {_fence(self._token)}",
                f"DELETE FROM pcmu_plans WHERE {_IS_LOCK_ROW} AND document = '{self._token}'",
            )

    def switch_plan(self, old: PlanRevision, new: PlanRevision) -> None:
        """Assign every unfinished job its queue under the new plan, and make that plan current."""
        outside_transit = jobs.c.queue >= 0
        while True:
            # Full batches go to transit queues. The remainder moves in the transaction that switches plans.
            unmoved = self._scan_unfinished(outside_transit)
            while len(batch := list(islice(unmoved, _BATCH_SIZE))) == _BATCH_SIZE:
                self._move_to_transit(_assign_new_queues(batch, old, new), old.revision)

            # Job numbers are not committed in order, so the latest jobs are read again with adds paused.
            ((last_number,),) = self._read(select(func.max(jobs.c.number)))
            reread_after = (last_number or 0) - _BATCH_SIZE
            moves = _assign_new_queues([job for job in batch if job.number <= reread_after], old, new)
            self._write(
                lambda fence: [f"{_PAUSE_ADDS} WHERE {fence} ON CONFLICT DO NOTHING"], exclusive_lock=True
            )
            try:
                latest_jobs = islice(self._scan_unfinished(outside_transit, reread_after), 2 * _BATCH_SIZE)
                moves += _assign_new_queues(list(latest_jobs), old, new)
            except InputError:
                self._write(lambda fence: [_RESUME_ADDS])
                raise

            if self._try_to_switch(new, moves):
                return
            # Either a job was missed, or the stored lengths are wrong and would fail the check for ever.
            self._write(_recount_statements)

    def drain_transit_queues(self, revision: int) -> None:
        """Move every job in a transit queue to its queue at this revision, and delete the transit queues."""
        if not self._read(select(queues.c.queue).where(queues.c.queue < 0).limit(1)):
            return
        in_transit = self._scan_unfinished(jobs.c.queue < 0)
        while batch := list(islice(in_transit, _BATCH_SIZE)):
            self._move_jobs([(job, decode_queue(job.queue, revision)) for job in batch])
        self._write(
            lambda fence: [
                f"DELETE FROM pcmu_queues WHERE queue < 0 AND {fence}",
                f"UPDATE pcmu_settings SET schema_version = {VERSION_WITHOUT_TRANSIT} WHERE {fence}",
            ]
        )

    def _move_to_transit(self, final_moves: _Moves, revision: int) -> None:
        """Move each job to the transit queue that encodes both its present queue and its final one."""
        moves = [(job, transit_queue(job.queue, new_queue, revision)) for job, new_queue in final_moves]
        targets = {target for _, target in moves}
        # Claims must see a transit queue before a job is locked for it, so it gets a transaction of its own.
        if not targets <= {queue for (queue,) in self._read(select(queues.c.queue))}:
            self._write(
                lambda fence: [
                    f"UPDATE pcmu_settings SET schema_version = {SCHEMA_VERSION} WHERE {fence}",
                    _create_queues_statement(targets, fence),
                ]
            )
        self._move_jobs(moves)

    def _move_jobs(self, moves: _Moves) -> None:
        seconds = self._write(lambda fence: _move_statements(moves, fence))
        if self._database.is_sqlite:  # let blocked workers in, whose backoff grows with their wait
            time.sleep(min(seconds, _SQLITE_RETRY_SECONDS))

    def _try_to_switch(self, new: PlanRevision, moves: _Moves) -> bool:
        """Switch plans if every unfinished job is in transit or among the moves. Return whether it did."""
        count_unfinished_moves = "0"
        if moves:
            count_unfinished_moves = (
                f"(SELECT count(*) FROM {_moves_table(moves)}, pcmu_jobs "
                f"WHERE {_JOB_MATCHES_MOVE} AND state || '' NOT IN ('done', 'cancelled'))"
            )
        # The token is renewed only if the counts agree, and otherwise every fenced statement does nothing.
        token = secrets.token_hex(16)
        fence = _fence(token)
        counts_agree = f"{_COUNT_UNFINISHED_OUTSIDE_TRANSIT} = {count_unfinished_moves}"
        with self._database.connection() as connection:
            is_switched, *_ = connection.write(
                f"{self._renew_statement(token)} AND {counts_agree}",
                *install_statements(new, fence),
                *_move_statements(moves, fence),
                f"DELETE FROM pcmu_queues WHERE queue >= {len(new.plan.nominal)} AND {fence}",
                _RESUME_ADDS,
                exclusive_lock=True,
            )
        if is_switched:
            self._token = token
        return bool(is_switched)

    def _scan_unfinished(self, condition: ColumnElement[bool], after: int = 0) -> Iterator[Row]:
        """Yield the unfinished jobs that meet a condition, by keyset pagination from the number `after`."""
        columns = jobs.c["number", "arrival", "queue", "id", "id_kind", "group_name", "score"]
        unfinished = select(*columns).where(is_in_state(*UNFINISHED), condition)
        page = unfinished.order_by(jobs.c.number).limit(_BATCH_SIZE)
        while first := self._read(select(func.min(jobs.c.number)).where(jobs.c.number > after))[0][0]:
            rows = self._read(page.where(jobs.c.number.between(first, first + _SCAN_SPAN)))
            yield from rows
            after = rows[-1].number if len(rows) == _BATCH_SIZE else first + _SCAN_SPAN
            if time.monotonic() - self._renewed_at > _HEARTBEAT_SECONDS:
                self._write(lambda fence: [])  # only a heartbeat

    def _read(self, query: Select) -> list[Row]:
        with self._database.connection() as connection:
            return connection.read(query)

    def _write(self, statements: Callable[[str], list[Statement]], exclusive_lock: bool = False) -> float:
        """Renew the token and run `statements(fence)`, in one transaction. Return the seconds it took."""
        token = secrets.token_hex(16)
        transaction = [self._renew_statement(token), *statements(_fence(token))]
        with self._database.connection() as connection:
            started_at = time.monotonic()
            is_renewed, *_ = connection.write(*transaction, exclusive_lock=exclusive_lock)
        if not is_renewed:
            raise StorageError(
                f"This update of {self._database.address} stalled, and another took its place. See which "
                "plan status() names before you call again."
            )
        self._token, self._renewed_at = token, time.monotonic()
        return self._renewed_at - started_at

    def _renew_statement(self, token: str) -> str:
        return (
            f"UPDATE pcmu_plans SET document = '{token}' WHERE {_IS_LOCK_ROW} AND document = '{self._token}'"
        )


def _encode_plan(plan: Plan) -> str:
    return json.dumps(plan.to_document(), allow_nan=False, default=lambda value: value.tolist())


def _decode_plan(stored: str) -> Plan:
    document = json.loads(stored)
    if document["format_version"] > FORMAT_VERSION:
        raise InputError(f"The plan has format version {document['format_version']}. Upgrade pcmu to use it.")
    return Plan.from_document(document)


def _next_revision(old: PlanRevision, plan: Plan, path: str | Path, time_unit: str | None) -> PlanRevision:
    """Build the revision after `old`. The new plan inherits any time unit or label spellings it lacks."""
    if time_unit is None and not (plan.system.time_unit or old.plan.system.time_unit):
        time_unit = old.time_unit
    # A plan from an exported log has not seen how the classifier spells its labels, or lists them.
    if (
        set(plan.system.labels) == set(old.plan.system.labels)
        and plan.positive_keys == old.plan.positive_keys
    ):
        predicted = old.plan.form.predicted | plan.form.predicted
        listed = plan.form.listed or old.plan.form.listed
        plan = replace(plan, form=replace(plan.form, predicted=predicted, listed=listed))
    return PlanRevision(old.revision + 1, ServingOrder(plan), resolve_time_unit(plan, path, time_unit))


def _assign_new_queues(rows: list[Row], old: PlanRevision, new: PlanRevision) -> _Moves:
    """Pair each job with its queue under the new plan. Raise `InputError` if the plan cannot take one."""
    if rows and not new.plan.reads_scores_like(old.plan):
        raise InputError(
            f"The jobs' scores are {old.plan.score_description}, and the new plan takes "
            f"{new.plan.score_description}. Select it from scores in the old form, or swap when no job is "
            "left."
        )
    moves = []
    for job in rows:
        try:
            score, weight, _ = StoredScore.decode(job.score)
            queue, _ = new.order.intake(job.group_name).assign_queue(score, weight)
        except InputError as error:
            raise InputError(
                f"The new plan cannot take job {decode_id(job.id, job.id_kind)!r}, so nothing has changed. "
                f"Finish or cancel such jobs first. Its {error}"
            ) from None
        moves.append((job, queue))
    return moves


def _fence(token: str) -> str:
    return f"EXISTS (SELECT 1 FROM pcmu_plans WHERE {_IS_LOCK_ROW} AND document = '{token}')"


def _create_queues_statement(numbers: Iterable[int], condition: str) -> str:
    rows = ", ".join(f"({number})" for number in numbers)
    empty_queues = f"SELECT column1, 0 FROM (VALUES {rows}) AS given WHERE {condition}"
    return f"INSERT INTO pcmu_queues {empty_queues} ON CONFLICT DO NOTHING"


def _recount_statements(fence: str) -> list[Statement]:
    """Lock the queues' lengths and recount them. They can be wrong, as a TRUNCATE fires no trigger."""
    count = "(SELECT count(*) FROM pcmu_jobs WHERE state = 'waiting' AND pcmu_jobs.queue = pcmu_queues.queue)"
    return [
        f"UPDATE pcmu_queues SET waiting = waiting WHERE queue >= 0 AND {fence}",
        f"UPDATE pcmu_queues SET waiting = {count} WHERE queue >= 0 AND {fence}",
    ]


def _moves_table(moves: _Moves) -> str:
    """Return the moves as an inline SQL table, moves(job, arrived, source, target)."""
    rows = ",".join(f"({job.number:d},{job.arrival:d},{job.queue:d},{target:d})" for job, target in moves)
    columns = "column1 AS job, column2 AS arrived, column3 AS source, column4 AS target"
    return f"(SELECT {columns} FROM (VALUES {rows}) AS given) AS moves"


def _move_statements(moves: _Moves, fence: str) -> list[Statement]:
    """Move jobs, and then correct the queues' lengths. Claims lock in this order, which avoids deadlock."""
    moves = [(job, target) for job, target in moves if job.queue != target]
    if not moves:
        return []
    table = _moves_table(moves)
    return [
        f"UPDATE pcmu_jobs SET queue = target FROM {table} "
        f"WHERE {_JOB_MATCHES_MOVE} AND queue + 0 = source AND {fence}",
        # Each waiting job that moved counts +1 for its target, and -1 for its source.
        "UPDATE pcmu_queues SET waiting = waiting + change FROM ("
        "SELECT CASE step WHEN 1 THEN target ELSE source END AS changed, sum(step) AS change "
        f"FROM {table} CROSS JOIN pcmu_jobs CROSS JOIN (SELECT 1 AS step UNION ALL SELECT -1) AS steps "
        f"WHERE {_JOB_MATCHES_MOVE} AND queue + 0 = target AND state || '' = 'waiting' GROUP BY 1"
        f") AS changes WHERE queue = changed AND {fence}",
    ]
