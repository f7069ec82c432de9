"""The plans that a database holds, of which the last is in force."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from sqlalchemy import literal, select, text

from queueing.errors import InputError
from queueing.files import read_json
from queueing.scheduler.plan import FORMAT_VERSION, Order, Plan, refusing_part_of_one
from queueing.scheduler.shared.clock import SECOND
from queueing.scheduler.shared.connection import Connection, Statement
from queueing.scheduler.shared.schema import REVISION, plans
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
    (row,) = connection.read(select(plans).where(plans.c.revision == REVISION))
    return InForce(row.revision, Order(_stored_plan(row.document)), row.time_unit)


def refreshed(connection: Connection, known: InForce) -> InForce:
    """`known` itself while it is in force, since a plan takes long to load."""
    is_current = connection.read(select(REVISION))[0][0] == known.revision
    return known if is_current else in_force(connection)


def plan_at(connection: Connection, revision: int) -> Plan:
    query = select(plans.c.document).where(plans.c.revision == revision)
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
        plans.insert().from_select(list(plans.c), row),
        adding_queues(range(len(new.plan.nominal)), condition),
    ]


def adding_queues(numbers: Iterable[int], condition: str) -> str:
    rows = ", ".join(f"({number})" for number in numbers)
    empty_queues = f"SELECT column1, 0 FROM (VALUES {rows}) AS given WHERE {condition}"
    return f"INSERT INTO pcmu_queues {empty_queues} ON CONFLICT DO NOTHING"
