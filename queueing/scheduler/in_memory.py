"""The in-memory scheduler, which holds one process's waiting jobs and serves them in a plan's order."""

import heapq
import itertools
import os
import threading
import warnings
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from queueing.errors import InputError, is_number
from queueing.files import read_json, write_json
from queueing.names import name_key
from queueing.quantities import Time
from queueing.scheduler.intake import UNCHANGED, Score, ScoreLike, batch_of, changes_of, check_weight
from queueing.scheduler.plan import (
    FORMAT_VERSION,
    VERSION_WITH_WEIGHTS,
    Plan,
    ServingOrder,
    reporting_invalid_file,
)
from queueing.system.description import error_location


class _JobFields(NamedTuple):
    id: str | int
    group: str | None
    score: Score
    time: Time


class Job(_JobFields):
    """A job as it was added or last updated. `time` is its arrival.

    `weight` is an attribute and not a fifth item, as programs unpack the four.
    """

    weight: float | None = None


class _Entry(NamedTuple):
    """A waiting job. Entries sort by arrival, and then by the order in which they were added."""

    time: Time
    number: int
    job: Job


class _Queue:
    """One queue, oldest first.

    Jobs that are added in order of arrival cost O(1). The others go in a heap with lazy deletion, and
    `_late` has the numbers of the heap's entries that still wait.
    """

    def __init__(self) -> None:
        self._in_order: OrderedDict[int, _Entry] = OrderedDict()
        self._late: set[int] = set()
        self._heap: list[_Entry] = []

    def __len__(self) -> int:
        return len(self._in_order) + len(self._late)

    def add(self, entry: _Entry) -> None:
        if self._in_order and entry < next(reversed(self._in_order.values())):
            self._late.add(entry.number)
            heapq.heappush(self._heap, entry)
        else:
            self._in_order[entry.number] = entry

    def remove(self, entry: _Entry) -> None:
        if self._in_order.pop(entry.number, None):
            return
        self._late.remove(entry.number)
        if len(self._heap) > 2 * len(self._late):  # compacting at half full is O(log n) a job, amortised
            self._heap = sorted(late for late in self._heap if late.number in self._late)
        while self._heap and self._heap[0].number not in self._late:
            heapq.heappop(self._heap)

    def oldest(self) -> _Entry:
        return min([*itertools.islice(self._in_order.values(), 1), *self._heap[:1]])


class Scheduler:
    """Holds waiting jobs, and hands out the next one by a plan. It is thread-safe, and never pre-empts.

    Get one from `Scheduler.load` or from `Selection.scheduler`. Times are numbers in the plan's time unit,
    from any origin. `len` counts the waiting jobs. To serve several processes, use `SharedScheduler`.

    >>> from evaluate.selection import SelectOptions, select
    >>> from queueing import Scheduler, preset
    >>> scores = {"label": [1, 0] * 20, "score": [0.9, 0.2] * 20}
    >>> select(scores, preset("two_class"), options=SelectOptions(paths=0)).scheduler().save("plan.json")
    >>> scheduler = Scheduler.load("plan.json")
    >>> scheduler.add("a", group=None, score=0.1, time=0.00)
    >>> scheduler.add("b", group=None, score=0.8, time=0.01)
    >>> scheduler.next(time=0.05)
    Job(id='b', group=None, score=0.8, time=0.01)
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._order = ServingOrder(plan)
        self._pid = os.getpid()
        self._queues = [_Queue() for _ in plan.nominal]  # `nominal` has one entry per queue
        self._waiting: dict[str | int, tuple[_Queue, _Entry]] = {}
        self._sequence = itertools.count()
        self._lock, self._save_lock = threading.Lock(), threading.Lock()

    @classmethod
    def load(cls, path: str | Path) -> "Scheduler":
        """Open an exported plan, or a saved scheduler with its waiting jobs."""
        document = read_json(path, FORMAT_VERSION)
        with reporting_invalid_file(path):
            scheduler = cls(Plan.from_document(document))
            for job in document.get("waiting", []):
                scheduler.add(**job)
        return scheduler

    def save(self, path: str | Path) -> None:
        """Write the plan and the waiting jobs, atomically. Other calls block only while jobs are copied."""
        self._warn_if_forked()
        with self._save_lock:
            with self._lock:
                waiting = list(self._waiting.values())
            jobs = [entry.job._asdict() | vars(entry.job) for _, entry in waiting]
            document = self._plan.to_document() | {"waiting": jobs}
            if any("weight" in job or job["score"] is None for job in jobs):
                document["format_version"] = max(document["format_version"], VERSION_WITH_WEIGHTS)
            write_json(path, document)

    def add(
        self,
        id: str | int | np.integer,
        group: str | None,
        score: ScoreLike,
        time: Time,
        weight: float | None = None,
    ) -> None:
        """Queue a job that arrived at `time`. A plan without groups ignores `group`, and warns.

        `score` has the form that the plan was made from: a probability, per cent, a logit or a class. Class
        probabilities are a dict by label, and so is a predicted label with its confidence: {"spam": 0.9}.
        Scores that the plan combines are a dict by name. With None, the job counts as a typical one of its
        group. `weight` multiplies its cost, and is by default the mean that the plan was made from.
        """
        self._warn_if_forked()
        routed = self._route(id, group, score, time, weight)
        self._order.warn_if_ignored(bool(name_key(group)), weight is not None)
        self._insert([routed])

    def add_many(self, jobs: Iterable[Mapping[str, object]]) -> None:
        """Queue all the jobs or, if one is refused, none. Each is a dict of the arguments of `add`."""
        self._warn_if_forked()
        routed = []
        for position, job in enumerate(batch_of(jobs, ("id", "time"), ("group", "score", "weight"))):
            with error_location(f"jobs[{position}]"):
                routed.append(self._route(**job))
        self._order.warn_if_ignored(
            any(name_key(job.group) for _, job in routed), any(job.weight is not None for _, job in routed)
        )
        self._insert(routed)

    def update(
        self,
        id: str | int,
        *,
        group: str | None = UNCHANGED,
        score: ScoreLike = UNCHANGED,
        weight: float | None = UNCHANGED,
    ) -> bool:
        """Change a waiting job's group, score or weight. It keeps its age. Returns whether it waits."""
        self._warn_if_forked()
        changes = changes_of(group=group, score=score, weight=weight)
        with self._lock:
            if id not in self._waiting:
                return False
            _, entry = self._waiting[id]
            fields: dict[str, Any] = entry.job._asdict() | {"weight": entry.job.weight}
            queue, job = self._route(**fields | changes)
            self._remove(id)
            self._place(queue, job)
        self._order.warn_if_ignored(bool(name_key(changes.get("group"))), changes.get("weight") is not None)
        return True

    def next(self, time: Time) -> Job | None:
        """Remove and return the job to serve now, or None if nothing waits."""
        self._warn_if_forked()
        time = _check_time(time)
        with self._lock:
            best_job, best_index = None, 0.0
            for queue_number, queue in enumerate(self._queues):
                if length := len(queue):
                    job = queue.oldest().job
                    index = self._order.index(queue_number, length, time - job.time)
                    if best_job is None or index > best_index:
                        best_job, best_index = job, index
            if best_job is not None:
                self._remove(best_job.id)
            return best_job

    def cancel(self, id: str | int) -> bool:
        """Remove a job. Returns False if it is not waiting, as when another thread has just taken it."""
        self._warn_if_forked()
        with self._lock:
            return self._remove(id)

    def __len__(self) -> int:
        return len(self._waiting)

    def __repr__(self) -> str:
        plan = f"{self._plan.model} with {self._plan.policy}"
        return f"<Scheduler: {plan}, {len(self._queues):,} queues, {len(self):,} waiting>"

    def _warn_if_forked(self) -> None:
        """Warn once after a fork. It is not an error, as a program may go on in the child alone."""
        if os.getpid() != self._pid:
            warnings.warn(
                "This Scheduler was made in another process, and each process has its own copy of its jobs. "
                "If several use it, each hands out every job, and none sees what the others add. To share "
                "jobs between processes, use queueing.SharedScheduler.",
                RuntimeWarning,
                stacklevel=3,
            )
            self._pid = os.getpid()

    def _route(
        self, id: object, group: str | None, score: ScoreLike, time: Time, weight: float | None
    ) -> tuple[_Queue, Job]:
        if not isinstance(id, str | Integral):
            raise InputError(f"A job's id must be text or a whole number, not {id!r}.")
        with error_location(f"Job {id!r}"):
            intake, weight = self._order.intake(group), check_weight(weight)
        queue_number, score = intake.assign_queue(score, weight)
        job = Job(cast("str | int", id), None if group is None else str(group), score, _check_time(time))
        if weight is not None:
            job.weight = weight
        return self._queues[queue_number], job

    def _insert(self, routed: list[tuple[_Queue, Job]]) -> None:
        with self._lock:
            new_ids = set()
            for _, job in routed:
                if job.id in self._waiting or job.id in new_ids:
                    raise InputError(
                        f"Job {job.id!r} is already waiting. Cancel it first, or use another id."
                    )
                new_ids.add(job.id)
            for queue, job in routed:
                self._place(queue, job)

    def _place(self, queue: _Queue, job: Job) -> None:
        entry = _Entry(job.time, next(self._sequence), job)
        queue.add(entry)
        self._waiting[job.id] = queue, entry

    def _remove(self, id: str | int) -> bool:
        if id not in self._waiting:
            return False
        queue, entry = self._waiting.pop(id)
        queue.remove(entry)
        return True


def _check_time(time: Time) -> float:
    if not is_number(time):
        raise InputError(f"time must be a number in the queue's time unit, not {time!r}.")
    return float(time)
