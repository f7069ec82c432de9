"""The live scheduler: it holds waiting jobs and hands out the next one by an exported plan."""

import heapq
import itertools
import os
import threading
import warnings
from collections import OrderedDict
from numbers import Integral
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from queueing.errors import InputError, is_number
from queueing.files import read_json, write_json
from queueing.quantities import Time
from queueing.scheduler.intake import GivenScore, Score
from queueing.scheduler.plan import FORMAT_VERSION, Order, Plan, refusing_part_of_one
from queueing.system.description import located


class Job(NamedTuple):
    """A job as it was added. `time` is its arrival."""

    id: str | int
    group: str | None
    score: Score
    time: Time


class _Entry(NamedTuple):
    time: Time
    number: int  # the order of adding, which breaks ties
    job: Job


class _Queue:
    """One queue, oldest first. Jobs that come in time order cost O(1); only late ones go through a heap."""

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
        if len(self._heap) > 2 * len(self._late):
            self._heap = sorted(kept for kept in self._heap if kept.number in self._late)
        while self._heap and self._heap[0].number not in self._late:
            heapq.heappop(self._heap)

    def oldest(self) -> _Entry:
        return min([*itertools.islice(self._in_order.values(), 1), *self._heap[:1]])


class Scheduler:
    """Holds waiting jobs, and hands out the next one by a plan. It is thread-safe, and never pre-empts.

    Get one from `Scheduler.load` or from `Selection.scheduler`. Times are numbers in the unit of the
    queue's rates, from any origin. Its length is the number of waiting jobs. It serves one process, and warns
    if it is used across a fork: for several, see `SharedScheduler`.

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
        self._order = Order(plan)
        self._process = os.getpid()
        self._queues = [_Queue() for _ in plan.nominal]
        self._waiting: dict[str | int, tuple[_Queue, _Entry]] = {}
        self._numbers = itertools.count()
        self._lock, self._saving = threading.Lock(), threading.Lock()

    @classmethod
    def load(cls, path: str | Path) -> "Scheduler":
        """Open an exported plan, or a saved scheduler with its waiting jobs."""
        document = read_json(path, FORMAT_VERSION)
        with refusing_part_of_one(path):
            scheduler = cls(Plan.from_document(document))
            for job in document.get("waiting", []):
                scheduler.add(**job)
        return scheduler

    def save(self, path: str | Path) -> None:
        """Write the plan and the waiting jobs, atomically. Other calls wait only for the copy."""
        self._warn_if_forked()
        with self._saving:
            with self._lock:
                waiting = list(self._waiting.values())
            write_json(
                path, self._plan.document() | {"waiting": [entry.job._asdict() for _, entry in waiting]}
            )

    def add(self, id: str | int | np.integer, group: str | None, score: GivenScore, time: Time) -> None:
        """Queue a job that arrived at `time`. A plan without groups ignores `group`, and warns.

        `score` is what the score table held: a probability, per cent, a logit or a class name. Class
        probabilities are a dict by label, and so is a predicted label with its confidence: {"spam": 0.9}.
        """
        self._warn_if_forked()
        if not isinstance(id, str | Integral):
            raise InputError(f"A job's id must be text or a whole number, not {id!r}.")
        with located(f"Job {id!r}"):
            intake = self._order.intake(group)
        number, score = intake.sort(score)
        self._order.warn_if_ignored(group)
        queue = self._queues[number]
        job = Job(cast("str | int", id), None if group is None else str(group), score, _checked(time))
        with self._lock:
            if job.id in self._waiting:
                raise InputError(f"Job {id!r} is already waiting. Cancel it first, or use another id.")
            entry = _Entry(job.time, next(self._numbers), job)
            queue.add(entry)
            self._waiting[job.id] = queue, entry

    def next(self, time: Time) -> Job | None:
        """Take the job to serve now, or None if nothing waits."""
        self._warn_if_forked()
        time = _checked(time)
        with self._lock:
            best, largest = None, 0.0
            for number, queue in enumerate(self._queues):
                if length := len(queue):
                    job = queue.oldest().job
                    value = self._order.index(number, length, time - job.time)
                    if best is None or value > largest:
                        best, largest = job, value
            if best is not None:
                self._remove(best.id)
            return best

    def cancel(self, id: str | int) -> bool:
        """Take a job out. Returns False if it is not waiting, as when another thread has just taken it."""
        self._warn_if_forked()
        with self._lock:
            return self._remove(id)

    def __len__(self) -> int:
        return len(self._waiting)

    def _warn_if_forked(self) -> None:
        """Not an error, because a program that forks once and goes on in the child alone is right."""
        if os.getpid() != self._process:
            warnings.warn(
                "This Scheduler was made in another process, and each process has its own copy of its jobs. "
                "If several use it, each hands out every job, and none sees what the others add. To share "
                "jobs between processes, use queueing.SharedScheduler.",
                RuntimeWarning,
                stacklevel=3,
            )
            self._process = os.getpid()

    def _remove(self, id: str | int) -> bool:
        if id not in self._waiting:
            return False
        queue, entry = self._waiting.pop(id)
        queue.remove(entry)
        return True


def _checked(time: Time) -> float:
    if not is_number(time):
        raise InputError(f"time must be a number in the queue's time unit, not {time!r}.")
    return float(time)
