"""The plan in force, and how another takes its place while jobs wait."""

import json
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from sqlalchemy import Connection, bindparam, select

from queueing.errors import InputError
from queueing.files import read_json
from queueing.scheduler.order import Order
from queueing.scheduler.plan import FORMAT_VERSION, Plan, refusing_part_of_one
from queueing.scheduler.shared.clock import SECOND
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.schema import (
    REVISION,
    UNFINISHED,
    WAITING,
    is_in_state,
    jobs,
    plans,
    queues,
)
from queueing.scheduler.shared.values import given_id
from queueing.system.times import UNITS, unit_name

_BATCH = 5_000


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
    row = connection.execute(select(plans).where(plans.c.revision == REVISION)).one()
    return InForce(row.revision, Order(_stored_plan(row.document)), row.time_unit)


def refreshed(connection: Connection, known: InForce) -> InForce:
    """`known` itself while it is in force, since a plan takes long to load."""
    is_current = connection.execute(select(REVISION)).scalar_one() == known.revision
    return known if is_current else in_force(connection)


def plan_at(connection: Connection, revision: int) -> Plan:
    query = select(plans.c.document).where(plans.c.revision == revision)
    return _stored_plan(connection.execute(query).scalar_one())


def _stored_plan(text: str) -> Plan:
    document = json.loads(text)
    if document["format_version"] > FORMAT_VERSION:
        raise InputError(f"The plan has format version {document['format_version']}. Upgrade pcmu to use it.")
    return Plan.from_document(document)


def _as_text(plan: Plan) -> str:
    return json.dumps(plan.document(), allow_nan=False, default=lambda value: value.tolist())


def is_same(plan: Plan, other: Plan) -> bool:
    """But for what `_taking_what_came_before` adds."""
    first, second = (replace(own, form=replace(own.form, predicted={}, listed=[])) for own in (plan, other))
    return _as_text(first) == _as_text(second)


def require_same_reading(expected: Plan, plan: Plan) -> None:
    if not plan.reads_scores_like(expected):
        raise InputError(
            f"This scheduler was opened for scores that are {expected.scores_in_words}, and the plan in "
            f"force takes {plan.scores_in_words}. Change what you send, and open it with the new plan."
        )


def swap(database: Database, path: str | Path, time_unit: str | None) -> InForce:
    plan = read_plan(path)
    with database.alone() as connection:
        if not database.is_sqlite:
            connection.exec_driver_sql(f"LOCK TABLE {jobs.name} IN EXCLUSIVE MODE")
        before = in_force(connection)
        if time_unit is None and not (plan.system.time_unit or before.plan.system.time_unit):
            time_unit = before.time_unit
        return put_in_force(connection, plan, unit_of(plan, path, time_unit), before)


def put_in_force(connection: Connection, plan: Plan, time_unit: str, before: InForce | None) -> InForce:
    """Within a transaction, in which no job can change."""
    if before:
        plan = _taking_what_came_before(plan, before.plan)
    new = InForce(before.revision + 1 if before else 1, Order(plan), time_unit)
    lengths = _sort_again(connection, new.order, before.plan) if before else Counter()
    connection.execute(
        plans.insert().values(revision=new.revision, time_unit=time_unit, document=_as_text(plan))
    )
    connection.execute(queues.delete())
    connection.execute(
        queues.insert(), [{"queue": queue, "waiting": lengths[queue]} for queue in range(len(plan.nominal))]
    )
    return new


def _taking_what_came_before(plan: Plan, before: Plan) -> Plan:
    """A plan from an exported log has not seen how the classifier spells its labels, or lists them."""
    if set(plan.system.labels) != set(before.system.labels) or plan.label_1 != before.label_1:
        return plan
    predicted, listed = before.form.predicted | plan.form.predicted, plan.form.listed or before.form.listed
    return replace(plan, form=replace(plan.form, predicted=predicted, listed=listed))


def _sort_again(connection: Connection, order: Order, before: Plan) -> Counter[int]:
    """Move each unfinished job to its new queue. Returns how many wait in each."""
    columns = jobs.c["number", "id", "id_kind", "group_name", "score", "queue", "state"]
    unfinished = select(*columns).where(is_in_state(*UNFINISHED)).order_by(jobs.c.number).limit(_BATCH)
    move = jobs.update().where(jobs.c.number.in_(bindparam("numbers"))).values(queue=bindparam("to"))
    lengths, last = Counter[int](), 0
    while rows := connection.execute(unfinished.where(jobs.c.number > last)).all():
        if not order.plan.reads_scores_like(before):
            raise InputError(
                f"The jobs' scores are {before.scores_in_words}, and the new plan takes "
                f"{order.plan.scores_in_words}. Select it from scores in the old form, or swap when no job "
                "is left."
            )
        moving = defaultdict(list)
        for number, id, id_kind, group, score, old_queue, state in rows:
            queue = _queue_of(order, id, id_kind, group, score)
            lengths[queue] += state == WAITING
            if queue != old_queue:
                moving[queue].append(number)
        for queue, numbers in moving.items():
            connection.execute(move, {"numbers": numbers, "to": queue})
        last = rows[-1].number
    return lengths


def _queue_of(order: Order, id: str, id_kind: str, group: str | None, score: str) -> int:
    try:
        return order.intake(group).sort(json.loads(score))[0]
    except InputError as error:
        raise InputError(
            f"The new plan cannot take job {given_id(id, id_kind)!r}, so nothing has changed. Finish or "
            f"cancel such jobs first. Its {error}"
        ) from None
