"""`SharedScheduler`, the public interface to a job queue in a database.

Each method validates its arguments, and leaves the SQL to a module beside this one. Any number of processes
may open a database at once, even a new one.
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from uuid import UUID

from sqlalchemy import URL

from queueing.errors import InputError, StorageError, require_count
from queueing.names import name_key
from queueing.scheduler.intake import UNCHANGED, ScoreLike, batch_of, changes_of, check_weight
from queueing.scheduler.plan import Plan, ServingOrder
from queueing.scheduler.shared import claims, jobs, log, plans, records, status
from queueing.scheduler.shared.claims import Claimer
from queueing.scheduler.shared.connection import Connection, parse_address
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.plans import PlanRevision
from queueing.scheduler.shared.postgres import SCHEMA_HINT
from queueing.scheduler.shared.records import Claim, Payload, StoredScore
from queueing.scheduler.shared.schema import create_statements, has_tables, settings
from queueing.scheduler.shared.sqlite import SqliteConnection
from queueing.scheduler.shared.status import Status
from queueing.system.description import error_location
from queueing.system.times import unit_name

_LOGGER = logging.getLogger("pcmu")
# As good as unlimited, and within the range of an INTEGER column.
_MAX_ATTEMPTS_LIMIT = 1_000_000
_Result = TypeVar("_Result")


class SharedScheduler:
    """A job queue in a database, from which any number of processes lease jobs in one plan's order.

    Get one from `SharedScheduler.open`. A change is on disk when its call returns. `len` counts the jobs that
    wait or are claimed. Any call may raise `StorageError`, and is then safe to retry.

    >>> from evaluate.selection import SelectOptions, select
    >>> from queueing import SharedScheduler, preset
    >>> scores = {"label": [1, 0] * 20, "score": [0.9, 0.2] * 20}
    >>> select(scores, preset("two_class"), options=SelectOptions(paths=0)).scheduler().save("plan.json")
    >>> queue = SharedScheduler.open("sqlite:///queue.db", plan="plan.json", time_unit="hour")
    >>> queue.add("a", score=0.1), queue.add("b", score=0.8, payload={"page": 7})
    (True, True)
    >>> claim = queue.claim("reviewer-1", lease=600)
    >>> claim.job.id, claim.job.payload
    ('b', {'page': 7})
    >>> queue.complete(claim, label=1)
    >>> len(queue)
    1
    """

    def __init__(self, database: Database, current: PlanRevision, expected: Plan) -> None:
        self._database, self._current = database, current
        self._expected = expected  # the plan that this caller's scores are meant for
        self._claimer = Claimer(database, current)

    @classmethod
    def open(
        cls,
        url: str | Path | URL,
        plan: str | Path | None = None,
        *,
        time_unit: str | None = None,
        max_attempts: int | None = None,
    ) -> SharedScheduler:
        """Open the scheduler at sqlite:///FILE or postgresql://USER:PASSWORD@HOST/DATABASE.

        `plan` is the path of a scheduler.json, and is needed the first time. Later it must be the current
        plan or an earlier one. `time_unit`, such as "hour", is for a plan that does not record its own.
        A job is dead-lettered ("set aside") when its lease has expired `max_attempts` times. The default is
        5, and a value given here holds for all processes.
        """
        if max_attempts is not None:
            require_count("max_attempts", max_attempts, most=_MAX_ATTEMPTS_LIMIT)
        database = Database(parse_address(url))
        try:
            current, expected = _open_tables(database, plan, time_unit)
            if max_attempts is not None:
                with database.connection() as connection:
                    connection.write(settings.update().values(max_attempts=int(max_attempts)))
        except BaseException:
            database.close()
            raise
        return cls(database, current, expected)

    def add(
        self,
        id: str | int | UUID,
        group: str | None = None,
        score: ScoreLike | None = None,
        time: datetime | None = None,
        payload: Payload = None,
        weight: float | None = None,
    ) -> bool:
        """Queue a job that arrived at `time`, or now. Returns False if it was added before.

        `group`, `score` and `weight` are as for `Scheduler.add`. `payload` is any JSON data, which the claim
        returns. Until the job is pruned, a retry changes nothing, and the same id with other content is
        refused.
        """
        arrival = None if time is None else records.encode_time("time", time)

        def attempt(current: PlanRevision) -> list[bool] | None:
            job = self._new_job(current, id, group, score, arrival, payload, weight)
            with self._database.connection() as connection:
                return jobs.add_jobs(connection, [job])

        (is_new,) = self._under_current_plan(attempt)
        self._current.order.warn_if_ignored(bool(name_key(group)), weight is not None)
        return is_new

    def add_many(self, jobs: Iterable[Mapping[str, object]]) -> list[bool]:
        """Queue jobs in one transaction: all of them or, if one is refused, none.

        Each is a dict of the arguments of `add`. Returns for each what `add` would.
        """
        batch = batch_of(jobs, ("id",), ("group", "score", "time", "payload", "weight"))
        for position, job in enumerate(batch):
            time = job.pop("time")
            job["arrival"] = None if time is None else records.encode_time(f"jobs[{position}]: time", time)
        are_new = self._under_current_plan(partial(self._add_batch, batch))
        self._current.order.warn_if_ignored(
            any(name_key(job["group"]) for job in batch), any(job["weight"] is not None for job in batch)
        )
        return are_new

    def update(
        self,
        id: str | int | UUID,
        *,
        group: str | None = UNCHANGED,
        score: ScoreLike = UNCHANGED,
        weight: float | None = UNCHANGED,
    ) -> bool:
        """Change a waiting job's group, score or weight. It keeps its age. Returns whether it waits.

        A claim on it whose lease has expired is then no longer valid.
        """
        changes = changes_of(group=group, score=score, weight=weight)
        is_changed = self._under_current_plan(partial(self._renew, id, changes, False))
        self._current.order.warn_if_ignored(
            bool(name_key(changes.get("group"))), changes.get("weight") is not None
        )
        return is_changed

    def reopen(self, id: str | int | UUID) -> bool:
        """Queue a done or cancelled job again, as for an appeal. Returns False for any other.

        It arrives now, with its last score, weight and payload. The earlier review stays in the log.
        """
        return self._under_current_plan(partial(self._renew, id, {}, True))

    def claim(self, reviewer: str | int | UUID, lease: float | timedelta = 600) -> Claim | None:
        """Lease the job to serve now, for `lease` seconds. Returns None at once if nothing waits.

        If the lease expires, the job waits again with the age that it has reached.
        """
        reviewer_name, _ = records.encode_id(reviewer, "reviewer")
        return self._claimer.claim_job(reviewer_name, records.encode_lease(lease))

    def extend(self, claim: Claim | str, lease: float | timedelta = 600) -> Claim:
        """Make the lease end `lease` seconds from now. Returns the updated claim; the old one stays valid."""
        microseconds = records.encode_lease(lease)
        with self._database.connection() as connection:
            return claims.extend_lease(connection, claim, microseconds)

    def release(self, claim: Claim | str) -> None:
        """Put the job back in its queue. It keeps its age, and this does not count as a lease expiry."""
        with self._database.connection() as connection:
            claims.release_job(connection, claim)

    def complete(self, claim: Claim | str, label: str | int | None = None) -> None:
        """Mark the job as done. `label` is its true class, from which the next plan is estimated.

        Like `extend` and `release`, it raises `LeaseLost` if the job has gone to another claim or has ended.
        Until then, even a claim whose lease has expired is valid.
        """
        current = self._current
        try:
            true_label = records.encode_label(label, current.plan.system)
        except InputError:
            if not self._refresh_plan(current):  # a newer plan may have the label
                raise
            true_label = records.encode_label(label, self._current.plan.system)
        with self._database.connection() as connection:
            claims.complete_job(connection, claim, true_label)

    def cancel(self, id: str | int | UUID) -> bool:
        """End a job unreviewed, even if it is claimed. Returns False if it has ended or is not known."""
        id_text, id_kind = records.encode_id(id)
        with self._database.connection() as connection:
            return jobs.cancel_job(connection, id_text, id_kind)

    def requeue(self, id: str | int | UUID) -> bool:
        """Requeue a dead-lettered job, and reset its count of lease expiries. Returns False for others."""
        id_text, id_kind = records.encode_id(id)
        with self._database.connection() as connection:
            claims.expire_leases(connection)
            return jobs.requeue_job(connection, id_text, id_kind)

    def status(self, since: datetime | None = None) -> Status:
        """Report the queues, claims, dead-lettered jobs, and jobs ended `since` (by default, a day ago)."""
        start = None if since is None else records.encode_time("since", since)
        return status.fetch_status(self._database, start)

    def update_plan(self, plan: str | Path, *, time_unit: str | None = None) -> None:
        """Replace the current plan for all processes. Jobs keep their ages, and claims stay valid.

        If the new plan cannot take some unfinished job, nothing changes. Other calls carry on meanwhile, by
        the old plan until the switch. A `time_unit` that was given for the old plan carries over to one that
        records none.
        """
        current = plans.update_plan(self._database, plan, time_unit)
        self._current, self._expected = current, current.plan

    def export_log(self, path: str | Path) -> int:
        """Write every job to a CSV file that `stage=replay` and `scores=` read. Returns how many."""
        return log.export_log(self._database, path)

    def prune(self, before: datetime) -> int:
        """Delete the jobs that were completed or cancelled before a time. Returns how many."""
        return jobs.prune_jobs(self._database, records.encode_time("before", before))

    def close(self) -> None:
        """Close the connections. A later call opens new ones."""
        self._database.close()

    def __len__(self) -> int:
        return status.count_active_jobs(self._database)

    def __enter__(self) -> SharedScheduler:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<SharedScheduler at {self._database.address}>"

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle as the address, so that another process opens the same database."""
        return type(self).open, (self._database.address.url,)

    def _under_current_plan(self, attempt: Callable[[PlanRevision], _Result | None]) -> _Result:
        """Write by optimistic concurrency: route by the cached plan, and retry while the result is None."""
        while True:
            current = self._current
            try:
                plans.require_compatible_scores(self._expected, current.plan)
                if (result := attempt(current)) is not None:
                    return result
            except InputError:
                if self._refresh_plan(current):  # a newer plan may accept the job
                    continue
                raise
            jobs.wait_until_adds_resume(self._database)  # a plan update may have got in the way
            self._refresh_plan(current)

    @staticmethod
    def _new_job(
        current: PlanRevision,
        id: object,
        group: str | None,
        score: ScoreLike,
        arrival: int | None,
        payload: Payload,
        weight: float | None,
        is_updated: bool = False,
    ) -> jobs.NewJob:
        id_text, id_kind = records.encode_id(id)
        group_name = None if group is None else records.encode_name("group", str(group))
        with error_location(f"Job {id!r}"):
            intake, weight = current.order.intake(group), check_weight(weight)
        queue, score = intake.assign_queue(score, weight)
        texts = StoredScore(score, weight, is_updated).encode(), records.encode_payload(payload)
        return jobs.NewJob(id_text, id_kind, group_name, *texts, queue, current.revision, arrival)

    def _add_batch(self, batch: list[dict[str, Any]], current: PlanRevision) -> list[bool] | None:
        new_jobs = []
        for position, job in enumerate(batch):
            with error_location(f"jobs[{position}]"):
                new_jobs.append(self._new_job(current, **job))
        with self._database.connection() as connection:
            return jobs.add_jobs(connection, new_jobs)

    def _renew(
        self, id: object, changes: dict[str, Any], has_ended: bool, current: PlanRevision
    ) -> bool | None:
        """Route a waiting or an ended job again with these changes, and queue it."""
        with self._database.connection() as connection:
            claims.expire_leases(connection)
            if not (old := jobs.fetch_job(connection, *records.encode_id(id), has_ended)):
                return False
            # No unfinished job outlives a change in the form of the scores, but an ended one may.
            if has_ended and old.revision != current.revision:
                former_plan = plans.fetch_plan(connection, old.revision)
                changes = {} if current.plan.reads_scores_like(former_plan) else {"score": None}
            score, weight, is_updated = StoredScore.decode(old.score)
            fields: dict[str, Any] = {"group": old.group_name, "score": score, "weight": weight} | changes
            job = self._new_job(
                current, id, arrival=None, payload=None, is_updated=is_updated or bool(changes), **fields
            )
            return jobs.renew_job(connection, old, job.group_name, job.score, job.queue, job.revision) or None

    def _refresh_plan(self, cached: PlanRevision) -> bool:
        """Cache the current plan, and return whether it has replaced `cached`."""
        with self._database.connection() as connection:
            self._current = current = plans.refresh_plan(connection, cached)
        return current.revision != cached.revision


def _open_tables(
    database: Database, path: str | Path | None, time_unit: str | None
) -> tuple[PlanRevision, Plan]:
    """Find or create the tables. Return the current plan, and the plan at `path` (or the current one)."""
    plan = None if path is None else plans.read_plan_file(path)
    exists = _scheduler_exists(database)
    shadow_warning = ""
    if database.shadowed_schemas:
        shadow_warning = (
            f"The scheduler in the schema {database.shadowed_schemas[0]!r} is not opened, as "
            f"{database.schema!r} comes first on the search path. Name the one schema that you mean, "
            f"{SCHEMA_HINT}."
        )
    if not exists:
        if plan is None or path is None:
            raise InputError(
                f"{database.address} holds no scheduler. Check the address, or start one with "
                f"plan='scheduler.json'. {shadow_warning}".strip()
            )
        _create_tables(database, plan, plans.resolve_time_unit(plan, path, time_unit))
    if shadow_warning:
        warnings.warn(f"{database.address}: {shadow_warning}", RuntimeWarning, stacklevel=3)

    with database.connection() as connection:
        current = plans.fetch_current_plan(connection)
        if plan and not plans.is_same_plan(plan, current.plan):
            # A worker that restarts with an earlier plan must neither fail nor undo the update.
            if not _is_earlier_plan(connection, plan, current):
                raise InputError(
                    f"{database.address} follows another plan than {path}. Open it with no plan. To change "
                    "the plan for all who share it, then call update_plan."
                )
            _LOGGER.warning("%s has been replaced in %s, whose current plan stays.", path, database.address)
        elif time_unit is not None and unit_name(time_unit) != current.time_unit:
            raise InputError(
                f"The plan in {database.address} runs by the {current.time_unit}, and time_unit is "
                f"{time_unit!r}. Leave it out, or change it with update_plan."
            )
    return current, plan or current.plan


def _scheduler_exists(database: Database) -> bool:
    file = database.address.file
    if file and not file.exists():  # connecting would create it
        return False
    with database.connection() as connection:
        return has_tables(connection, database.address)


def _create_tables(database: Database, plan: Plan, time_unit: str) -> None:
    if (file := database.address.file) and not file.parent.is_dir():
        raise InputError(f"There is no folder {file.parent} for the database. Make it, or check the path.")
    install_plan = plans.install_statements(PlanRevision(1, ServingOrder(plan), time_unit))
    try:
        with database.connection() as connection:
            if isinstance(connection, SqliteConnection):
                connection.enable_write_ahead_log()
            connection.write(*create_statements(database.is_sqlite), *install_plan, exclusive_lock=True)
    except StorageError:
        if not _scheduler_exists(database):  # otherwise another process created them first
            raise


def _is_earlier_plan(connection: Connection, plan: Plan, current: PlanRevision) -> bool:
    revisions = range(current.revision - 1, 0, -1)
    return any(plans.is_same_plan(plan, plans.fetch_plan(connection, revision)) for revision in revisions)
