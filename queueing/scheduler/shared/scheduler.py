"""The calls of the shared scheduler. Each checks its arguments, and leaves the SQL to a module beside it.

Making a scheduler's tables, or finding them. Any number of processes may do so at once.
"""

from __future__ import annotations

import logging
import warnings
from datetime import datetime, timedelta
from pathlib import Path
from uuid import UUID

from sqlalchemy import URL

from queueing.errors import InputError, StorageError, require_count
from queueing.scheduler.intake import GivenScore
from queueing.scheduler.plan import Order, Plan
from queueing.scheduler.shared import claims, jobs, log, plans, records, status
from queueing.scheduler.shared.claims import Claimer
from queueing.scheduler.shared.connection import Connection, read_address
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.plans import InForce
from queueing.scheduler.shared.postgres import NAME_A_SCHEMA
from queueing.scheduler.shared.records import Claim, Payload
from queueing.scheduler.shared.schema import creation, has_tables, settings
from queueing.scheduler.shared.sqlite import SqliteConnection
from queueing.scheduler.shared.status import Status
from queueing.system.description import located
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


_MOST_ATTEMPTS = 1_000_000


class SharedScheduler:
    """Jobs in a database, which any number of processes and threads add, claim and complete by one plan.

    Get one from `SharedScheduler.open`. A call that has returned is on disk. Its length is the number of jobs
    that wait or are claimed. Any call may raise `StorageError`, and is then safe to make again.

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

    def __init__(self, database: Database, in_force: InForce, expected: Plan) -> None:
        self._database, self._in_force = database, in_force
        self._expected = expected  # the plan that this caller's scores are meant for
        self._claimer = Claimer(database, in_force)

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

        `plan` is the path of a scheduler.json, and is needed the first time. Later it must be one that the
        database has had. `time_unit`, such as "hour", is for a plan that does not record its own.
        A job is set aside when its lease has run out `max_attempts` times. That starts at 5, and a value
        given here holds for all processes.
        """
        if max_attempts is not None:
            require_count("max_attempts", max_attempts, most=_MOST_ATTEMPTS)
        database = Database(read_address(url))
        try:
            in_force, expected = open_tables(database, plan, time_unit)
            if max_attempts is not None:
                with database.connected() as connection:
                    connection.write(settings.update().values(max_attempts=int(max_attempts)))
        except BaseException:
            database.close()
            raise
        return cls(database, in_force, expected)

    def add(
        self,
        id: str | int | UUID,
        group: str | None = None,
        score: GivenScore | None = None,
        time: datetime | None = None,
        payload: Payload = None,
    ) -> bool:
        """Queue a job that arrived at `time`, or now. Returns False if it was added before.

        `group` and `score` are as for `Scheduler.add`. `payload` is any JSON data, which the claim returns.
        An id stays taken until its job is pruned. With another group, score or payload, it is refused.
        """
        id_text, id_kind = records.stored_id(id)
        group_name = None if group is None else records.stored_name("group", str(group))
        arrival = None if time is None else records.stored_instant("time", time)
        data = records.stored_payload(payload)
        while True:
            in_force = self._in_force
            try:
                plans.require_same_reading(self._expected, in_force.plan)
                with located(f"Job {id!r}"):
                    intake = in_force.order.intake(group)
                queue, kept = intake.sort(score)  # type: ignore[arg-type]
                in_force.order.warn_if_ignored(group)
            except InputError:
                if self._has_newer_plan_than(in_force):
                    continue
                raise
            score_text = records.stored_score(kept)
            job = jobs.NewJob(
                id_text, id_kind, group_name, score_text, data, queue, in_force.revision, arrival
            )
            with self._database.connected() as connection:
                if (is_new := jobs.add(connection, job)) is not None:
                    return is_new
            jobs.wait_out_pause(self._database)
            with self._database.connected() as connection:
                self._in_force = plans.refreshed(connection, in_force)

    def claim(self, reviewer: str | int | UUID, lease: float | timedelta = 600) -> Claim | None:
        """Take the job to serve now, for `lease` seconds. Returns None at once if nothing waits.

        If the lease runs out, the job waits again with the age that it has reached.
        """
        return self._claimer.claim(records.stored_id(reviewer, "reviewer")[0], records.stored_lease(lease))

    def extend(self, claim: Claim | str, lease: float | timedelta = 600) -> Claim:
        """Make the lease end `lease` seconds from now. Returns the claim with that end; either will do."""
        length = records.stored_lease(lease)
        with self._database.connected() as connection:
            return claims.extend(connection, claim, length)

    def release(self, claim: Claim | str) -> None:
        """Give the job back unreviewed. It keeps its age, and this does not count as an attempt."""
        with self._database.connected() as connection:
            claims.release(connection, claim)

    def complete(self, claim: Claim | str, label: str | int | None = None) -> None:
        """End the review. `label` is the true class that it found, which the next plan learns from.

        Like `extend` and `release`, it raises `LeaseLost` if the job has gone to another claim or has ended.
        A lease that has run out is still good until then.
        """
        in_force = self._in_force
        try:
            found = records.stored_label(label, in_force.plan.system)
        except InputError:
            if not self._has_newer_plan_than(in_force):
                raise
            found = records.stored_label(label, self._in_force.plan.system)
        with self._database.connected() as connection:
            claims.complete(connection, claim, found)

    def cancel(self, id: str | int | UUID) -> bool:
        """End a job unreviewed, even if it is claimed. Returns False if it has ended or is not known."""
        stored = records.stored_id(id)
        with self._database.connected() as connection:
            return jobs.cancel(connection, *stored)

    def requeue(self, id: str | int | UUID) -> bool:
        """Let a job that was set aside wait again, with fresh attempts. Returns False for any other."""
        stored = records.stored_id(id)
        with self._database.connected() as connection:
            claims.take_back_lapsed(connection)
            return jobs.requeue(connection, *stored)

    def status(self, since: datetime | None = None) -> Status:
        """The queues, the claims and the jobs set aside now; and the jobs that ended `since`, or in a day."""
        start = None if since is None else records.stored_instant("since", since)
        return status.status(self._database, start)

    def update_plan(self, plan: str | Path, *, time_unit: str | None = None) -> None:
        """Put another plan in force for all processes. Jobs keep their ages, and claims stay good.

        If the plan cannot take some unfinished job, nothing changes. Other calls go on meanwhile,
        by the old plan until the new one is in force. A `time_unit` that was given for the last plan
        carries over to one that records none.
        """
        in_force = plans.update(self._database, plan, time_unit)
        self._in_force, self._expected = in_force, in_force.plan

    def export_log(self, path: str | Path) -> int:
        """Write every job to a CSV file that `stage=replay` and `scores=` read. Returns how many."""
        return log.export(self._database, path)

    def prune(self, before: datetime) -> int:
        """Delete the jobs that were completed or cancelled before a time. Returns how many."""
        return jobs.prune(self._database, records.stored_instant("before", before))

    def close(self) -> None:
        """Close the connections. A later call opens new ones."""
        self._database.close()

    def __len__(self) -> int:
        return status.length(self._database)

    def __enter__(self) -> SharedScheduler:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<SharedScheduler at {self._database.address}>"

    def __reduce__(self) -> tuple[object, ...]:
        """So that it can be passed to another process, which opens the same database."""
        return type(self).open, (self._database.address.url,)

    def _has_newer_plan_than(self, known: InForce) -> bool:
        """What the known plan refuses, one that another process has put in force may take."""
        with self._database.connected() as connection:
            self._in_force = in_force = plans.refreshed(connection, known)
        return in_force.revision != known.revision
