"""Times as the database holds them, in whole microseconds since 1970, and the database's own clock."""

from datetime import UTC, datetime, timedelta
from typing import Any

from sqlalchemy import BigInteger, select
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

SECOND = 1_000_000
# SQLite's clock counts milliseconds.
TICK = 1_000
CLOCKS = {
    "sqlite": "CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER) * 1000",
    "postgresql": "CAST(date_part('epoch', clock_timestamp()) * 1000000 AS BIGINT)",
}
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)


class _Clock(FunctionElement[int]):
    type = BigInteger()
    inherit_cache = True


@compiles(_Clock)
def _read_clock(element: _Clock, compiler: Any, **options: Any) -> str:
    return CLOCKS[compiler.dialect.name]


# As a subquery it is read once and not for each row, and so an index can be searched by it.
NOW = select(_Clock()).scalar_subquery()


def stored_time(time: datetime) -> int:
    return (time - _EPOCH) // _MICROSECOND


def real_time(stored: int) -> datetime:
    return _EPOCH + stored * _MICROSECOND
