"""What `status()` returns. Lengths of time are in seconds, and instants are datetimes in UTC."""

from dataclasses import dataclass
from datetime import datetime

from queueing.scheduler.shared.values import JobId
from queueing.system.times import time_in_words

_SHOWN = 10


@dataclass(frozen=True)
class QueueStatus:
    """`scores` says which of the group's jobs join it. `overdue` have waited past its tightest target."""

    group: str | None
    scores: str
    depth: int
    oldest_age: float | None
    overdue: int


@dataclass(frozen=True)
class ClaimStatus:
    id: JobId
    reviewer: str
    held_for: float
    expires_in: float


@dataclass(frozen=True)
class SetAside:
    """A job whose lease ran out `lapses` times, the last time with this `reviewer`."""

    id: JobId
    reviewer: str
    lapses: int
    age: float


@dataclass(frozen=True)
class TargetStatus:
    """Of the `done` jobs that reviewers gave this class's label, `within_target` ended in time.

    The target is that a `share` of them end `within` a time of their arrival.
    """

    name: str
    within: float
    share: float
    done: int
    within_target: float | None


@dataclass(frozen=True)
class Status:
    """The scheduler at `time`, by the database's clock.

    The fields after `since` are of the jobs that ended since then. `within_target` is a share of those
    `with_target`: a job with no label is held to its group's tightest, and a cancelled one misses it. Jobs
    that still wait are in no share, so read `overdue` too.
    """

    time: datetime
    plan: str
    waiting: int
    overdue: int
    queues: list[QueueStatus]
    claims: list[ClaimStatus]
    set_aside: list[SetAside]
    since: datetime
    done: int
    cancelled: int
    with_target: int
    within_target: float | None
    targets: list[TargetStatus]

    def __str__(self) -> str:
        overdue = f" ({self.overdue:,} overdue)" if self.overdue else ""
        lines = [
            f"{self.waiting:,} waiting{overdue}, {len(self.claims):,} claimed, "
            f"{len(self.set_aside):,} set aside. Plan: {self.plan}."
        ]
        for queue in self.queues:
            if queue.oldest_age is not None:
                name = ", ".join(filter(None, [queue.group, queue.scores]))
                lines.append(f"  {name}: {queue.depth:,} waiting, the oldest for {_length(queue.oldest_age)}")
        lines += _first(
            [
                f"  {own.id!r} is with {own.reviewer!r}, for {_length(own.held_for)} so far"
                for own in self.claims
            ]
        )
        lines += _first([f"  {own.id!r} is set aside: {own.lapses} leases ran out" for own in self.set_aside])
        lines.append(
            f"Since {self.since:%Y-%m-%d %H:%M} UTC: {self.done:,} done, {self.cancelled:,} cancelled."
        )
        if self.within_target is not None:
            of = f"of the {self.with_target:,} that have or may have one"
            lines.append(f"Within target: {self.within_target:.1%} {of}.")
        for own in self.targets:
            if own.within_target is not None:
                lines.append(
                    f"  {own.name}: {own.within_target:.1%} of {own.done:,} within {_length(own.within)}, "
                    f"for a target of {100 * own.share:g}%"
                )
        return "\n".join(lines)


def _length(seconds: float) -> str:
    return time_in_words(seconds, "second")


def _first(lines: list[str]) -> list[str]:
    more = len(lines) - _SHOWN
    return [*lines[:_SHOWN], f"  and {more:,} more"] if more > 0 else lines
