"""The tables. docs/formats.md describes them, and a change needs a new version with a migration."""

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

# Version 2 is version 1 with transit queues. A database has it only while it has those.
SCHEMA_VERSION, VERSION_AT_REST = 2, 1
USUAL_ATTEMPTS = 5
# Above any plan's number of queues. Two such digits fit an INTEGER.
_DIGIT = 2**15

WAITING, CLAIMED, SET_ASIDE, DONE, CANCELLED = "waiting", "claimed", "set aside", "done", "cancelled"
UNFINISHED = (WAITING, CLAIMED, SET_ASIDE)

_TABLES = MetaData()
settings = Table(
    "pcmu_settings",
    _TABLES,
    Column("schema_version", Integer, primary_key=True, autoincrement=False),
    Column("max_attempts", Integer, nullable=False),
)
# The last is in force. Earlier ones tell how the scores of their jobs are to be read. During an update, the
# rows of these two revisions are markers and not plans: a table for them would need new rights of every role.
UPDATE_UNDER_WAY, ADDS_PAUSED = 0, -1
plans = Table(
    "pcmu_plans",
    _TABLES,
    Column("revision", Integer, primary_key=True, autoincrement=False),
    Column("time_unit", Text, nullable=False),
    Column("document", Text, nullable=False),
)
# Triggers keep each queue's length, which some policies need at every claim.
queues = Table(
    "pcmu_queues",
    _TABLES,
    Column("queue", Integer, primary_key=True, autoincrement=False),
    Column("waiting", BigInteger, nullable=False),
)
jobs = Table(
    "pcmu_jobs",
    _TABLES,
    # The order of adding, which breaks ties. SQLite numbers only a column that is called INTEGER.
    Column("number", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("state", Text, nullable=False),
    Column("queue", Integer, nullable=False),
    Column("arrival", BigInteger, nullable=False),
    Column("started", BigInteger),
    Column("lease_ends", BigInteger),
    Column("ended", BigInteger),
    Column("lapses", Integer, nullable=False, server_default="0"),
    Column("token", Text),
    Column("reviewer", Text),
    Column("label", Text),
    Column("id", Text, nullable=False),
    Column("id_kind", Text, nullable=False),
    Column("group_name", Text),
    Column("revision", Integer, nullable=False),
    Column("score", Text, nullable=False),
    Column("payload", Text),
)


def transit_queue(queue: int, next_queue: int, revision: int) -> int:
    """Number the transit queue of jobs that are in `queue` at this revision, and `next_queue` at the next.

    It is negative. One of its two digits is the queue at even revisions, and the other that at odd ones.
    """
    even, odd = (next_queue, queue) if revision % 2 else (queue, next_queue)
    return -1 - (even * _DIGIT + odd)


def plans_queue(stored: int, revision: int) -> int:
    """Return the plan's queue for a stored number, which may be a transit queue's."""
    return stored if stored >= 0 else divmod(-1 - stored, _DIGIT)[revision % 2]


def word(text: str) -> ColumnElement[str]:
    """One of our own constants, written into the SQL. A partial index cannot serve a parameter."""
    return literal_column(f"'{text}'", Text)


def is_in_state(*states: str) -> ColumnElement[bool]:
    """For jobs that are found by their number.

    PostgreSQL must not see that a partial index fits. If its statistics were taken while few jobs waited,
    it would read the whole backlog through that index.
    """
    return jobs.c.state.concat(word("")).in_([word(state) for state in states])


IS_WAITING, IS_CLAIMED, IS_SET_ASIDE = (jobs.c.state == word(state) for state in UNFINISHED)
HAS_ENDED = jobs.c.ended.is_not(None)
HAS_WHOLE_ID = jobs.c.id_kind == word("integer")
REVISION = select(func.max(plans.c.revision)).scalar_subquery()

Index("pcmu_jobs_by_id", jobs.c.id, HAS_WHOLE_ID.self_group(), unique=True)
for _name, _columns, _rows in (
    ("waiting", (jobs.c.queue, jobs.c.arrival, jobs.c.number), IS_WAITING),
    ("claimed", (jobs.c.lease_ends,), IS_CLAIMED),
    ("set_aside", (jobs.c.number,), IS_SET_ASIDE),
    ("ended", (jobs.c.ended,), HAS_ENDED),
):
    Index(f"pcmu_jobs_{_name}", *_columns, sqlite_where=_rows, postgresql_where=_rows)

# A new plan changes a job's queue and not its state, and corrects the lengths itself.
_COUNTING = (
    ("added", "INSERT", "NEW.state = 'waiting'", "NEW", 1),
    ("returned", "UPDATE OF state", "NEW.state = 'waiting' AND OLD.state <> 'waiting'", "NEW", 1),
    ("taken", "UPDATE OF state", "OLD.state = 'waiting' AND NEW.state <> 'waiting'", "OLD", -1),
    ("deleted", "DELETE", "OLD.state = 'waiting'", "OLD", -1),
)
# Until a vacuum, each claim steps over the jobs that have left the head of a queue. The default waits for a
# fifth of the table, so a claim would slow down with the backlog.
_VACUUMING = (
    "ALTER TABLE pcmu_jobs SET (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, "
    "vacuum_index_cleanup = true)"
)


def has_tables(connection: Connection, address: Address) -> bool:
    """Tell whether the scheduler's tables exist, and refuse those of a later release."""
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


def creation(is_sqlite: bool) -> list[Statement]:
    """List the statements that make the tables."""
    statements: list[Statement] = [*map(CreateTable, _TABLES.sorted_tables), *map(CreateIndex, jobs.indexes)]
    for name, change, condition, row, step in _COUNTING:
        action = f"UPDATE pcmu_queues SET waiting = waiting + ({step}) WHERE queue = {row}.queue;"
        trigger = f"CREATE TRIGGER pcmu_{name} AFTER {change} ON pcmu_jobs FOR EACH ROW WHEN ({condition})"
        if is_sqlite:
            statements.append(f"{trigger} BEGIN {action} END")
        else:
            statements += [
                f"CREATE OR REPLACE FUNCTION pcmu_{name}() RETURNS trigger LANGUAGE plpgsql "
                f"AS $$ BEGIN {action} RETURN NULL; END $$",
                f"{trigger} EXECUTE FUNCTION pcmu_{name}()",
            ]
    first_settings = settings.insert().values(schema_version=VERSION_AT_REST, max_attempts=USUAL_ATTEMPTS)
    return [*statements, *[_VACUUMING] * (not is_sqlite), first_settings.inline()]
