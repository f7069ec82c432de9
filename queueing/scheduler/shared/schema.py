"""The shared scheduler's tables, indexes and triggers.

docs/formats.md describes them. A change needs a new `SCHEMA_VERSION` and a migration.
"""

from typing import NamedTuple

from sqlalchemy import (
    BigInteger,
    Column,
    ColumnElement,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
    func,
    literal_column,
    select,
)
from sqlalchemy.schema import CreateIndex, CreateTable

from queueing.errors import InputError
from queueing.scheduler.shared.connection import Address, Connection, Statement

# A database is at version 2 only while it has transit queues, which hold jobs during a plan update.
SCHEMA_VERSION, VERSION_WITHOUT_TRANSIT = 2, 1
# A convention: more attempts forgive more crashes of workers, and fewer dead-letter a poison job sooner.
_DEFAULT_MAX_ATTEMPTS = 5
# A transit queue's number packs two queues as digits in this base, and so fits a 32-bit INTEGER.
_TRANSIT_BASE = 2**15

# A job's states. It is dead-lettered when its lease has expired `max_attempts` times.
WAITING, CLAIMED, DEAD_LETTERED, DONE, CANCELLED = "waiting", "claimed", "set aside", "done", "cancelled"
UNFINISHED = (WAITING, CLAIMED, DEAD_LETTERED)

_METADATA = MetaData()
settings = Table(
    "pcmu_settings",
    _METADATA,
    Column("schema_version", Integer, primary_key=True, autoincrement=False),
    Column("max_attempts", Integer, nullable=False),
)
# The highest revision is the current plan. Earlier ones tell how to read the scores of their jobs. An update
# keeps two marker rows here, at these revisions, because a new table would need new grants for every role.
UPDATE_LOCK, ADDS_PAUSED = 0, -1
plans = Table(
    "pcmu_plans",
    _METADATA,
    Column("revision", Integer, primary_key=True, autoincrement=False),
    Column("time_unit", Text, nullable=False),
    Column("document", Text, nullable=False),
)
# Triggers keep each queue's length, which some policies need at every claim.
queues = Table(
    "pcmu_queues",
    _METADATA,
    Column("queue", Integer, primary_key=True, autoincrement=False),
    Column("waiting", BigInteger, nullable=False),
)
jobs = Table(
    "pcmu_jobs",
    _METADATA,
    # The order of adding, which breaks ties. SQLite autoincrements only a column whose type is INTEGER.
    Column("number", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("state", Text, nullable=False),
    Column("queue", Integer, nullable=False),
    Column("arrival", BigInteger, nullable=False),  # times are microseconds since 1970
    Column("started", BigInteger),
    Column("lease_ends", BigInteger),
    Column("ended", BigInteger),
    Column("lapses", Integer, nullable=False, server_default="0"),  # how many of its leases have expired
    Column("token", Text),  # identifies its latest claim
    Column("reviewer", Text),
    Column("label", Text),
    Column("id", Text, nullable=False),
    Column("id_kind", Text, nullable=False),
    Column("group_name", Text),
    Column("revision", Integer, nullable=False),  # of the plan under which it was added
    Column("score", Text, nullable=False),
    Column("payload", Text),
)


def transit_queue(queue: int, next_queue: int, revision: int) -> int:
    """Return the transit queue of jobs that are in `queue` at this revision and `next_queue` at the next.

    Its number is negative, and packs two queues: one for even revisions, and one for odd revisions.
    """
    even, odd = (next_queue, queue) if revision % 2 else (queue, next_queue)
    return -1 - (even * _TRANSIT_BASE + odd)  # from -1 down, as 0 is an ordinary queue


def decode_queue(stored: int, revision: int) -> int:
    """Return the plan's queue for a stored queue number, unpacking a transit queue by the revision."""
    return stored if stored >= 0 else divmod(-1 - stored, _TRANSIT_BASE)[revision % 2]


def sql_literal(text: str) -> ColumnElement[str]:
    """Inline a trusted constant in the SQL, as a partial index cannot serve a bound parameter."""
    return literal_column(f"'{text}'", Text)


def is_in_state(*states: str) -> ColumnElement[bool]:
    """Return a condition on the state that uses no index, for jobs that are looked up by number or id.

    Appending '' keeps PostgreSQL's planner off the partial indexes. With statistics taken while few jobs
    waited, it would otherwise scan the whole backlog through one.
    """
    return jobs.c.state.concat(sql_literal("")).in_([sql_literal(state) for state in states])


IS_WAITING, IS_CLAIMED, IS_DEAD_LETTERED = (jobs.c.state == sql_literal(state) for state in UNFINISHED)
HAS_ENDED = jobs.c.ended.is_not(None)
HAS_INTEGER_ID = jobs.c.id_kind == sql_literal("integer")
CURRENT_REVISION = select(func.max(plans.c.revision)).scalar_subquery()

Index("pcmu_jobs_by_id", jobs.c.id, HAS_INTEGER_ID.self_group(), unique=True)
for _name, _columns, _condition in (
    ("waiting", (jobs.c.queue, jobs.c.arrival, jobs.c.number), IS_WAITING),
    ("claimed", (jobs.c.lease_ends,), IS_CLAIMED),
    ("set_aside", (jobs.c.number,), IS_DEAD_LETTERED),
    ("ended", (jobs.c.ended,), HAS_ENDED),
):
    Index(f"pcmu_jobs_{_name}", *_columns, sqlite_where=_condition, postgresql_where=_condition)


class _Trigger(NamedTuple):
    """A trigger that adds `step` to the length of the queue of its `row`, NEW or OLD."""

    name: str
    event: str
    condition: str
    row: str
    step: int


# None fires when a job changes queue: only a plan update does that, and it corrects the lengths itself.
_LENGTH_TRIGGERS = (
    _Trigger("added", "INSERT", "NEW.state = 'waiting'", "NEW", 1),
    _Trigger("returned", "UPDATE OF state", "NEW.state = 'waiting' AND OLD.state <> 'waiting'", "NEW", 1),
    _Trigger("taken", "UPDATE OF state", "OLD.state = 'waiting' AND NEW.state <> 'waiting'", "OLD", -1),
    _Trigger("deleted", "DELETE", "OLD.state = 'waiting'", "OLD", -1),
)
# Until a vacuum, each claim steps over the dead rows at the head of a queue. PostgreSQL's default waits for a
# fifth of the table to be dead, so claims would slow down with the backlog. A fixed threshold bounds that.
_AUTOVACUUM_SETTINGS = (
    "ALTER TABLE pcmu_jobs SET (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, "
    "vacuum_index_cleanup = true)"
)


def has_tables(connection: Connection, address: Address) -> bool:
    """Return whether the scheduler's tables exist. Raise `InputError` if a later release made them."""
    if connection.dialect.name == "sqlite":
        exists = "EXISTS (SELECT 1 FROM sqlite_master WHERE name = 'pcmu_settings')"
    else:
        exists = "to_regclass('pcmu_settings') IS NOT NULL"
    if not connection.read(select(literal_column(exists)))[0][0]:
        return False
    ((version,),) = connection.read(select(settings.c.schema_version))
    if version > SCHEMA_VERSION:
        raise InputError(f"{address} has schema version {version}. Upgrade pcmu to open it.")
    return True


def create_statements(is_sqlite: bool) -> list[Statement]:
    """Return the statements that create the tables, indexes and triggers, and the row of settings."""
    statements: list[Statement] = [
        *map(CreateTable, _METADATA.sorted_tables),
        *map(CreateIndex, jobs.indexes),
    ]
    for name, event, condition, row, step in _LENGTH_TRIGGERS:
        action = f"UPDATE pcmu_queues SET waiting = waiting + ({step}) WHERE queue = {row}.queue;"
        trigger = f"CREATE TRIGGER pcmu_{name} AFTER {event} ON pcmu_jobs FOR EACH ROW WHEN ({condition})"
        if is_sqlite:
            statements.append(f"{trigger} BEGIN {action} END")
        else:
            statements += [
                f"CREATE OR REPLACE FUNCTION pcmu_{name}() RETURNS trigger LANGUAGE plpgsql "
                f"AS $$ BEGIN {action} RETURN NULL; END $$",
                f"{trigger} EXECUTE FUNCTION pcmu_{name}()",
            ]
    if not is_sqlite:
        statements.append(_AUTOVACUUM_SETTINGS)
    defaults = {"schema_version": VERSION_WITHOUT_TRANSIT, "max_attempts": _DEFAULT_MAX_ATTEMPTS}
    return [*statements, settings.insert().values(defaults).inline()]
