"""Making a scheduler's tables, or finding them. Any number of processes may do so at once."""

import logging
import warnings
from pathlib import Path

from queueing.errors import InputError, StorageError
from queueing.scheduler.plan import Order, Plan
from queueing.scheduler.shared import plans
from queueing.scheduler.shared.connection import Connection
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.plans import InForce
from queueing.scheduler.shared.postgres import NAME_A_SCHEMA
from queueing.scheduler.shared.schema import creation, has_tables
from queueing.scheduler.shared.sqlite import SqliteConnection
from queueing.system.times import unit_name

_LOGGER = logging.getLogger("pcmu")


def open_tables(database: Database, path: str | Path | None, time_unit: str | None) -> tuple[InForce, Plan]:
    """The plan in force, and the one that the caller expects: that at `path`, or else the same."""
    plan = None if path is None else plans.read_plan(path)
    is_new, elsewhere = not _exists(database), ""
    if database.passed_over:
        elsewhere = (
            f"The scheduler in the schema {database.passed_over[0]!r} is not opened, as {database.schema!r} "
            f"comes first on the search path. Name the one schema that you mean, {NAME_A_SCHEMA}."
        )
    if is_new:
        if plan is None or path is None:
            raise InputError(
                f"{database.address} holds no scheduler. Check the address, or start one with "
                f"plan='scheduler.json'. {elsewhere}".strip()
            )
        _create(database, plan, plans.unit_of(plan, path, time_unit))
    if elsewhere:
        warnings.warn(f"{database.address}: {elsewhere}", RuntimeWarning, stacklevel=3)
    with database.connected() as connection:
        in_force = plans.in_force(connection)
        if plan and not plans.is_same(plan, in_force.plan):
            _require_earlier_plan(connection, database, plan, path, in_force)
        elif time_unit is not None and unit_name(time_unit) != in_force.time_unit:
            raise InputError(
                f"The plan in {database.address} runs by the {in_force.time_unit}, and time_unit is "
                f"{time_unit!r}. Leave it out, or change it with update_plan."
            )
    return in_force, plan or in_force.plan


def _exists(database: Database) -> bool:
    file = database.address.file
    if file and not file.exists():  # to connect would make it
        return False
    with database.connected() as connection:
        return has_tables(connection, database.address)


def _create(database: Database, plan: Plan, time_unit: str) -> None:
    if (file := database.address.file) and not file.parent.is_dir():
        raise InputError(f"There is no folder {file.parent} for the database. Make it, or check the path.")
    first_plan = plans.installation(InForce(1, Order(plan), time_unit))
    try:
        with database.connected() as connection:
            if isinstance(connection, SqliteConnection):
                connection.use_write_ahead_log()
            connection.write(*creation(database.is_sqlite), *first_plan, alone=True)
    except StorageError:
        if not _exists(database):  # else another process was quicker
            raise


def _require_earlier_plan(
    connection: Connection, database: Database, plan: Plan, path: str | Path | None, in_force: InForce
) -> None:
    """A worker that restarts with the plan that it was deployed with must neither fail nor bring it back."""
    earlier = range(in_force.revision - 1, 0, -1)
    if not any(plans.is_same(plan, plans.plan_at(connection, revision)) for revision in earlier):
        raise InputError(
            f"{database.address} follows another plan than {path}. Open it with no plan. To change the plan "
            "for all who share it, then call update_plan."
        )
    _LOGGER.warning("%s has been replaced in %s, whose later plan stays in force.", path, database.address)
