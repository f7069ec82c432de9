"""What a shared scheduler hands out."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from queueing.scheduler.intake import Score
from queueing.scheduler.shared.values import JobId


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
