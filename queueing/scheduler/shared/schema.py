"""The tables. docs/formats.md describes them, and a change needs a new version with a migration."""

from sqlalchemy import (
    BigInteger,
    Column,
    ColumnElement,
    Connection,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
    func,
    inspect,
    literal_column,
    select,
)

from queueing.errors import InputError
from queueing.scheduler.shared.address import Address

SCHEMA_VERSION = 1
USUAL_ATTEMPTS = 5

WAITING, CLAIMED, SET_ASIDE, DONE, CANCELLED = "waiting", "claimed", "set aside", "done", "cancelled"
UNFINISHED = (WAITING, CLAIMED, SET_ASIDE)

_TABLES = MetaData()
settings = Table(
    "pcmu_settings",
    _TABLES,
    Column("schema_version", Integer, primary_key=True, autoincrement=False),
    Column("max_attempts", Integer, nullable=False),
)
# The last is in force. Earlier ones tell how the scores of their jobs are to be read.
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

# A new plan changes a job's queue and not its state, and counts afresh.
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
    """It refuses those of a later release."""
    if not inspect(connection).has_table(settings.name):
        return False
    version = connection.execute(select(settings.c.schema_version)).scalar_one()
    if version > SCHEMA_VERSION:
        raise InputError(f"{address} has schema version {version}. Upgrade pcmu to open it.")
    return True


def create_tables(connection: Connection) -> None:
    is_sqlite = connection.dialect.name == "sqlite"
    _TABLES.create_all(connection, checkfirst=False)
    for name, change, condition, row, step in _COUNTING:
        action = f"UPDATE pcmu_queues SET waiting = waiting + ({step}) WHERE queue = {row}.queue;"
        trigger = f"CREATE TRIGGER pcmu_{name} AFTER {change} ON pcmu_jobs FOR EACH ROW WHEN ({condition})"
        if is_sqlite:
            connection.exec_driver_sql(f"{trigger} BEGIN {action} END")
        else:
            connection.exec_driver_sql(
                f"CREATE OR REPLACE FUNCTION pcmu_{name}() RETURNS trigger LANGUAGE plpgsql "
                f"AS $$ BEGIN {action} RETURN NULL; END $$"
            )
            connection.exec_driver_sql(f"{trigger} EXECUTE FUNCTION pcmu_{name}()")
    if not is_sqlite:
        connection.exec_driver_sql(_VACUUMING)
    connection.execute(settings.insert().values(schema_version=SCHEMA_VERSION, max_attempts=USUAL_ATTEMPTS))
