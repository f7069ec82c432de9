"""What a shared scheduler hands out.

Times as the database holds them, in whole microseconds since 1970, and the database's own clock.

What a caller may give, and the form in which the database holds it.
"""

import json
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from numbers import Integral
from typing import Any, TypeAlias
from uuid import UUID

import numpy as np
from sqlalchemy import BigInteger, select
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from queueing.errors import InputError, is_number, suggest
from queueing.names import NON_TOXIC, TOXIC, label_key, tidy
from queueing.scheduler.intake import Score, spelling
from queueing.system import System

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


JobId: TypeAlias = str | int | UUID
Payload: TypeAlias = Mapping[str, "Payload"] | Sequence["Payload"] | str | float | bool | None

MAX_NAME, MAX_PAYLOAD = 255, 2**20
LONGEST_LEASE = timedelta(days=366)
# A review log takes anything earlier for a placeholder.
_YEARS = range(1971, 9999)
# PostgreSQL's text holds no NUL, and UTF-8 no half of a surrogate pair.
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_ID_KINDS = {"text": str, "integer": int, "uuid": UUID}


def stored_name(key: str, name: str) -> str:
    if len(name) > MAX_NAME:
        raise InputError(f"{key} {name[:40]!r}… has {len(name):,} characters, over the limit of {MAX_NAME}.")
    if _UNSTORABLE.search(name):
        raise InputError(f"{key} {name!r} holds a NUL or a broken character, which cannot be stored.")
    return str(name)


def stored_id(id: object, key: str = "A job's id") -> tuple[str, str]:
    """The id as text, and its kind."""
    if isinstance(id, UUID):
        return str(id), "uuid"
    if isinstance(id, Integral) and not isinstance(id, bool):
        if abs(int(id)) >= 10**MAX_NAME:
            raise InputError(f"{key} has over {MAX_NAME} digits, which is the limit.")
        return str(int(id)), "integer"
    if not isinstance(id, str) or not id.strip():
        raise InputError(f"{key} must be text that is not blank, a whole number or a UUID, not {id!r:.80}.")
    return stored_name(key, id), "text"


def given_id(text: str, kind: str) -> JobId:
    return _ID_KINDS[kind](text)


def stored_score(score: Score) -> str:
    """A plan that pools labels takes any name for one, so their size is checked here."""
    if not isinstance(score, float):
        for label in [score] if isinstance(score, str) else score:
            stored_name("A score's label", label)
    return json.dumps(score, ensure_ascii=False)


def stored_payload(payload: Payload) -> str | None:
    if payload is None:
        return None
    try:
        text = json.dumps(payload, ensure_ascii=False, allow_nan=False, default=_as_plain_data)
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"payload must be data that JSON can hold: {error}.") from None
    data = text.encode(errors="backslashreplace")  # which is also JSON's way to write half a pair
    if len(data) > MAX_PAYLOAD:
        raise InputError(
            f"payload is {len(data):,} bytes as JSON, over the limit of {MAX_PAYLOAD:,}. Keep the content "
            "elsewhere, and give a link to it."
        )
    return data.decode()


def _as_plain_data(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.number | np.bool_):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"write a {type(value).__name__} as text")


def stored_instant(key: str, time: object) -> int:
    # pandas' NaT is a datetime, and differs from itself.
    if not isinstance(time, datetime) or time != time:
        raise InputError(
            f"{key} must be a datetime, such as datetime.now(UTC), not {time!r:.80}. For a Unix time, use "
            "datetime.fromtimestamp(seconds, UTC)."
        )
    if time.year not in _YEARS:
        raise InputError(
            f"{key} is {time}, outside {_YEARS[0]} to {_YEARS[-1]}. Check the unit that it was made from."
        )
    if time.utcoffset() is None:
        warnings.warn(
            f"{key} has no time zone, and is taken as this machine's local time. If it is not, it is hours "
            "off. Give it a zone, as in datetime.now(UTC).",
            RuntimeWarning,
            stacklevel=3,
        )
        time = datetime.fromtimestamp(datetime.timestamp(time), UTC)
    return stored_time(time)


def stored_lease(lease: float | timedelta) -> int:
    seconds = lease.total_seconds() if isinstance(lease, timedelta) else lease
    if not is_number(seconds) or not 0 < seconds <= LONGEST_LEASE.total_seconds():
        raise InputError(f"lease must be a number of seconds, above 0 and up to a year, not {lease!r:.80}.")
    return round(float(seconds) * SECOND)


def stored_label(label: object, system: System) -> str | None:
    """As a score table would have it. Where one label counts as 1, a plain 1 or 0 becomes the name."""
    if label is None:
        return None
    if not isinstance(label, str | np.bool_ | bool) and not is_number(label):
        raise InputError(f"label must be the name of the job's true class, not {label!r:.80}.")
    name = stored_name("label", tidy(label))
    is_truth_value = isinstance(label, np.bool_ | bool) and system.is_binary
    if is_truth_value or _stands_for_a_name(name, system):
        return _name_behind(label_key(name), system)
    if not name or system.label_of(name) not in system.labels:
        hint = suggest(name, (spelling(system, own) for own in system.labels))
        raise InputError(f"label {name!r} is not one of the plan's. {hint} It may also be left out.")
    return name if system.pools_labels else spelling(system, system.label_of(name))


def _stands_for_a_name(name: str, system: System) -> bool:
    is_flag = name.casefold() in ("1", "0", "1.0", "0.0", "true", "false")
    own = {*map(label_key, system.positive_labels), *(() if system.pools_labels else system.labels)}
    are_numbered = any(key.lstrip("-").isdigit() for key in own)
    return is_flag and bool(system.positive) and not are_numbered


def _name_behind(flag: str, system: System) -> str:
    assert system.binary_labels
    if flag == TOXIC and len(system.positive_labels) > 1:
        raise InputError(
            f"Several labels count as 1, so name the job's own. {suggest('', system.positive_labels)}"
        )
    return spelling(system, system.binary_labels[flag == NON_TOXIC])


@dataclass(frozen=True)
class SharedJob:
    """A job as it was added. `time` is its arrival, in UTC, and `payload` has been through JSON."""

    id: JobId
    group: str | None
    score: Score
    time: datetime
    payload: Any


@dataclass(frozen=True)
class Claim:
    """A reviewer's hold on a job, until it `expires` by the database's clock.

    `token` is text that may be given in place of the claim, as from a later web request. `lapses` counts
    the job's earlier leases that ran out.
    """

    job: SharedJob = field(hash=False)  # its payload may be a dict
    reviewer: str
    expires: datetime
    token: str
    lapses: int
