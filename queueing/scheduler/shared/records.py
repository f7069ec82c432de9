"""The records that the shared scheduler returns, and the encoding of values for its database.

Each `encode_` function validates a caller's argument, and returns what the database stores. Times are stored
as whole microseconds since 1970, and the current time always comes from the database's clock.
"""

import json
import re
import reprlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias
from uuid import UUID

import numpy as np
from sqlalchemy import BigInteger, select
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from queueing.errors import InputError, is_number, suggest
from queueing.names import NON_TOXIC, TOXIC, clean_name, label_key
from queueing.scheduler.intake import Score, label_as_written
from queueing.system import System

JobId: TypeAlias = str | int | UUID
Payload: TypeAlias = Mapping[str, "Payload"] | Sequence["Payload"] | str | float | bool | None

# In microseconds. A tick is the resolution of SQLite's clock.
SECOND, CLOCK_TICK = 1_000_000, 1_000
# The SQL that reads each engine's clock. 2440587.5 is the Julian day of 1970-01-01.
CLOCKS = {
    "sqlite": "CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER) * 1000",
    "postgresql": "CAST(date_part('epoch', clock_timestamp()) * 1000000 AS BIGINT)",
}
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)

# The limits that docs/serving.md states. They are conventions, which keep rows small and catch mistakes.
_MAX_NAME_LENGTH, _MAX_PAYLOAD_BYTES, _MAX_LEASE = 255, 2**20, timedelta(days=366)
# The reader of review logs treats a time before 1971 as a placeholder for a missing one.
_VALID_YEARS = range(1971, 9999)
_MAX_PAYLOAD_REPR = 100  # about one line
# PostgreSQL cannot store a NUL in text, and UTF-8 cannot encode a lone surrogate.
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_FORMER_ID_MARK = "#" * (_MAX_NAME_LENGTH + 2)  # longer than any id, with an integer's sign
_ID_TYPES = {"text": str, "integer": int, "uuid": UUID}


class _Clock(FunctionElement[int]):
    type = BigInteger()
    inherit_cache = True


@compiles(_Clock)
def _compile_clock(element: _Clock, compiler: Any, **options: Any) -> str:
    return CLOCKS[compiler.dialect.name]


# As a subquery, the clock is read once and not for each row, so an index can be searched by it.
NOW = select(_Clock()).scalar_subquery()


@dataclass(frozen=True)
class SharedJob:
    """A job as added or updated. `time` is its arrival, in UTC, and `payload` has been through JSON."""

    id: JobId
    group: str | None
    score: Score
    time: datetime
    payload: Any
    weight: float | None = None

    def __repr__(self) -> str:
        payload = reprlib.repr(self.payload)
        if len(payload) > _MAX_PAYLOAD_REPR:
            payload = f"{payload[:_MAX_PAYLOAD_REPR]}..."
        weight = "" if self.weight is None else f", weight={self.weight:g}"
        return (
            f"SharedJob(id={self.id!r}, group={self.group!r}, score={reprlib.repr(self.score)}, "
            f"time={self.time.isoformat()}, payload={payload}{weight})"
        )


@dataclass(frozen=True)
class Claim:
    """A reviewer's lease on a job, which `expires` by the database's clock.

    `token` is text that may be passed in place of the claim, as from a later web request. `lapses` counts
    the job's earlier leases that expired.
    """

    job: SharedJob = field(hash=False)  # its payload may be a dict
    reviewer: str
    expires: datetime
    token: str
    lapses: int

    def __repr__(self) -> str:
        return (
            f"Claim(job={self.job!r}, reviewer={self.reviewer!r}, expires={self.expires.isoformat()}, "
            f"token={self.token!r}, lapses={self.lapses})"
        )


def encode_name(argument: str, name: str) -> str:
    """Return a name that both engines can store. `argument` says what it is, for an error's message."""
    if len(name) > _MAX_NAME_LENGTH:
        raise InputError(
            f"{argument} {name[:40]!r}… has {len(name):,} characters, over the limit of {_MAX_NAME_LENGTH}."
        )
    if _UNSTORABLE.search(name):
        raise InputError(f"{argument} {name!r} holds a NUL or a broken character, which cannot be stored.")
    return str(name)


def encode_id(id: object, argument: str = "A job's id") -> tuple[str, str]:
    """Return an id as text, and its kind: "text", "integer" or "uuid"."""
    if isinstance(id, UUID):
        return str(id), "uuid"
    if isinstance(id, Integral) and not isinstance(id, bool):
        if abs(int(id)) >= 10**_MAX_NAME_LENGTH:
            raise InputError(f"{argument} has over {_MAX_NAME_LENGTH} digits, which is the limit.")
        return str(int(id)), "integer"
    if not isinstance(id, str) or not id.strip():
        raise InputError(
            f"{argument} must be text that is not blank, a whole number or a UUID, not {id!r:.80}."
        )
    return encode_name(argument, id), "text"


def decode_id(text: str, kind: str) -> JobId:
    """Return a stored id with the type that it was added with."""
    return _ID_TYPES[kind](text)


def former_id(id: str, number: int) -> str:
    """Return the id under which a job's earlier row is kept. It is too long to be any caller's id."""
    return f"{id}{_FORMER_ID_MARK}{number}"


def original_id(stored: str) -> str:
    """Undo `former_id`, if it was applied."""
    return stored.rpartition(_FORMER_ID_MARK)[0] or stored


class StoredScore(NamedTuple):
    """What the `score` column holds. `is_updated` means that the job is no longer as it was added."""

    score: Score
    weight: float | None = None
    is_updated: bool = False

    def encode(self) -> str:
        """Return JSON: the score alone, or a list of the score and an object with the rest.

        Columns of their own would need a migration, which a worker's role has no right to run.
        """
        if isinstance(self.score, str | dict):  # some plans accept any label, so check that it can be stored
            for label in [self.score] if isinstance(self.score, str) else self.score:
                encode_name("A score's label", label)
        rest = {} if self.weight is None else {"weight": self.weight}
        rest |= {"is_updated": True} if self.is_updated else {}
        return json.dumps([self.score, rest] if rest else self.score, ensure_ascii=False)

    @classmethod
    def decode(cls, text: str) -> "StoredScore":
        """Read the column's JSON."""
        value = json.loads(text)
        return cls(value[0], **value[1]) if isinstance(value, list) else cls(value)


def encode_payload(payload: Payload) -> str | None:
    """Return a payload as JSON, or None if there is none."""
    if payload is None:
        return None
    try:
        text = json.dumps(payload, ensure_ascii=False, allow_nan=False, default=_to_json_type)
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"payload must be data that JSON can hold: {error}.") from None
    data = text.encode(errors="backslashreplace")  # which is also JSON's escape for a lone surrogate
    if len(data) > _MAX_PAYLOAD_BYTES:
        raise InputError(
            f"payload is {len(data):,} bytes as JSON, over the limit of {_MAX_PAYLOAD_BYTES:,}. Keep the "
            "content elsewhere, and give a link to it."
        )
    return data.decode()


def _to_json_type(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.number | np.bool_):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"write a {type(value).__name__} as text")


def encode_time(argument: str, time: object) -> int:
    """Return a datetime in microseconds since 1970. A naive one is taken as local, with a warning."""
    # pandas' NaT is a datetime, and differs from itself.
    if not isinstance(time, datetime) or time != time:
        raise InputError(
            f"{argument} must be a datetime, such as datetime.now(UTC), not {time!r:.80}. For a Unix time, "
            "use datetime.fromtimestamp(seconds, UTC)."
        )
    if time.year not in _VALID_YEARS:
        raise InputError(
            f"{argument} is {time}, outside {_VALID_YEARS[0]} to {_VALID_YEARS[-1]}. Check the unit that it "
            "was made from."
        )
    if time.utcoffset() is None:
        warnings.warn(
            f"{argument} has no time zone, and is taken as this machine's local time. If it is not, it is "
            "hours off. Give it a zone, as in datetime.now(UTC).",
            RuntimeWarning,
            stacklevel=3,
        )
        time = datetime.fromtimestamp(datetime.timestamp(time), UTC)
    return (time - _EPOCH) // _MICROSECOND


def decode_time(microseconds: int) -> datetime:
    """Return a stored time as a datetime in UTC."""
    return _EPOCH + microseconds * _MICROSECOND


def encode_lease(lease: float | timedelta) -> int:
    """Return the length of a lease in microseconds."""
    seconds = lease.total_seconds() if isinstance(lease, timedelta) else lease
    if not is_number(seconds) or not 0 < seconds <= _MAX_LEASE.total_seconds():
        raise InputError(f"lease must be a number of seconds, above 0 and up to a year, not {lease!r:.80}.")
    return round(float(seconds) * SECOND)


def encode_label(label: object, system: System) -> str | None:
    """Return a reviewer's label as a score table would spell it. 1 and 0 may stand for named labels."""
    if label is None:
        return None
    if not isinstance(label, str | np.bool_ | bool) and not is_number(label):
        raise InputError(f"label must be the name of the job's true class, not {label!r:.80}.")
    name = encode_name("label", clean_name(label))
    is_boolean = isinstance(label, np.bool_ | bool) and system.is_binary
    if is_boolean or _is_flag_for_named_label(name, system):
        return _label_for_flag(label_key(name), system)
    if not name or system.label_of(name) not in system.labels:
        hint = suggest(name, (label_as_written(system, valid) for valid in system.labels))
        raise InputError(f"label {name!r} is not one of the plan's. {hint} It may also be left out.")
    return name if system.pools_labels else label_as_written(system, system.label_of(name))


def _is_flag_for_named_label(name: str, system: System) -> bool:
    """Return whether `name` is a 1 or 0 that means positive or negative, and not a numeric label."""
    is_flag = name.casefold() in ("1", "0", "1.0", "0.0", "true", "false")
    label_keys = {*map(label_key, system.positive_labels), *(() if system.pools_labels else system.labels)}
    has_numeric_labels = any(key.lstrip("-").isdigit() for key in label_keys)
    return is_flag and bool(system.positive) and not has_numeric_labels


def _label_for_flag(flag: str, system: System) -> str:
    assert system.binary_labels
    if flag == TOXIC and len(system.positive_labels) > 1:  # TOXIC is "1", and NON_TOXIC is "0"
        raise InputError(
            f"Several labels count as 1, so name the job's own. {suggest('', system.positive_labels)}"
        )
    positive, negative = system.binary_labels
    return label_as_written(system, negative if flag == NON_TOXIC else positive)
