"""The live scheduler: it holds waiting jobs and hands out the next one by an exported plan."""

import heapq
import itertools
import threading
from collections import OrderedDict
from numbers import Integral
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from queueing.errors import InputError, is_number, suggest
from queueing.files import read_json, write_json
from queueing.names import name_key
from queueing.policies import belief_for, get_policy
from queueing.quantities import Time
from queueing.scheduler.intake import GivenScore, Score
from queueing.scheduler.plan import FORMAT_VERSION, Plan, refusing_part_of_one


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
    queue's rates, from any origin. Its length is the number of waiting jobs.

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
        policy = get_policy(plan.policy)
        self._index = policy.index
        self._belief = belief_for(policy, plan.system, plan.confusion, plan.nominal, plan.parameters)
        self._intakes = dict(zip(map(name_key, plan.system.groups), plan.intakes(), strict=True))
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
        with self._saving:
            with self._lock:
                waiting = list(self._waiting.values())
            write_json(
                path, self._plan.document() | {"waiting": [entry.job._asdict() for _, entry in waiting]}
            )

    def add(self, id: str | int | np.integer, group: str | None, score: GivenScore, time: Time) -> None:
        """Queue a job that arrived at `time`. A plan without groups ignores `group`.

        `score` is what the score table held: a probability, per cent, a logit or a class name. Class
        probabilities are a dict by label, and so is a predicted label with its confidence: {"spam": 0.9}.
        """
        if not isinstance(id, str | Integral):
            raise InputError(f"A job's id must be text or a whole number, not {id!r}.")
        intake = self._intakes.get("") or self._intakes.get(name_key(group))
        if intake is None:
            raise InputError(
                f"Job {id!r}: group {group!r} is not known. {suggest(group, self._plan.system.groups)}"
            )
        number, score = intake.sort(score)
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
        time = _checked(time)
        with self._lock:
            best, largest = None, 0.0
            for number, queue in enumerate(self._queues):
                if length := len(queue):
                    job = queue.oldest().job
                    value = self._index(self._belief, number, length, max(time - job.time, 0.0), 0.0)
                    if best is None or value > largest:
                        best, largest = job, value
            if best is not None:
                self._remove(best.id)
            return best

    def cancel(self, id: str | int) -> bool:
        """Take a job out. Returns False if it is not waiting, as when another thread has just taken it."""
        with self._lock:
            return self._remove(id)

    def __len__(self) -> int:
        return len(self._waiting)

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
