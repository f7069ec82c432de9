"""The two event loops. Given jobs and their queues, each writes every job's finishing time.

They know no policy: `_note` and `_choose` are bound to one when a loop is compiled. Positions are
unsigned, which spares numba's test for a negative index.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from queueing.compiled import inlined, kernel, part
from queueing.policies import Belief, Policy
from queueing.policies.policy import JointPolicy
from queueing.policies.queue_state import Lines
from queueing.simulator.jobs import Jobs, Workspace
from queueing.simulator.slowdown import Slowdown, finish_time, work_done
from queueing.system import System

_ONE = np.uint64(1)
_TABULATED_LENGTHS = 64


_index: Any = None
_choose: Any = None
_note: Any = None
_length_only = False


def _note_length(belief: Belief, lines: Lines, queue: int) -> None:
    length = np.uint64(lines.length[queue])
    value = lines.by_length[queue, length] if length < _TABULATED_LENGTHS else np.nan
    if np.isnan(value):
        value = _index(belief, queue, lines.length[queue], 0.0, 0.0)
        value = value if value > -1e308 else -1e308  # above an empty queue, even if it is NaN
        if length < _TABULATED_LENGTHS:
            lines.by_length[queue, length] = value
    lines.noted[queue] = value


def _note_nothing(belief: Belief, lines: Lines, queue: int) -> None:
    pass


def _choose_noted(belief: Belief, lines: Lines, now: float) -> Any:
    """Two passes without a branch beat one whose branch cannot be predicted."""
    largest = -np.inf
    for queue in range(len(lines.noted)):
        largest = lines.noted[queue] if lines.noted[queue] > largest else largest
    best, short = 0, 1
    for queue in range(len(lines.noted)):
        short &= lines.noted[queue] < largest
        best += short
    return np.uint64(best)


def _choose_afresh(belief: Belief, lines: Lines, now: float) -> Any:
    best, largest = -1, -np.inf
    for queue in range(len(lines.length)):
        if lines.length[queue] > 0:
            job = lines.head[queue]
            value = _index(belief, queue, lines.length[queue], now - lines.arrival[job], lines.received[job])
            if value > largest or best < 0:
                best, largest = queue, value
    return np.uint64(best)


@inlined
def _link(lines: Lines, queue: np.ndarray, first: int, end: int) -> None:
    for step in range(end - first):
        job = np.uint64(end - 1 - step)
        lines.behind[job] = lines.head[queue[job]]
        lines.head[queue[job]] = job
        lines.received[job] = 0.0


def _preemptive(
    jobs: Jobs,
    queue: np.ndarray,
    belief: Belief,
    lines: Lines,
    slowdown: Slowdown,
    left: np.ndarray,
    finish: np.ndarray,
) -> None:
    """One server, which decides at every arrival and completion. `left` starts as each job's work."""
    for path in range(len(jobs.starts) - 1):
        _link(lines, queue, jobs.starts[path], jobs.starts[path + 1])
        coming, end = np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])
        present, now, serving = 0, 0.0, np.uint64(0)
        while (present > 0 or coming < end) and not lines.stop[0]:
            due = jobs.arrival[coming] if coming < end else np.inf
            if present > 0:
                job = lines.head[serving]
                done = finish_time(slowdown, jobs.true_class[job], now, left[job])
                if done <= due:
                    finish[job] = now = done
                    lines.head[serving] = lines.behind[job]
                    lines.length[serving] -= 1
                    present -= 1
                    _note(belief, lines, serving)
                    if present > 0:
                        serving = _choose(belief, lines, now)
                    continue
                left[job] -= work_done(slowdown, jobs.true_class[job], now, due)
                lines.received[job] += due - now
            now = due
            joined, leading = np.uint64(queue[coming]), lines.noted[serving]
            lines.length[joined] += 1
            present += 1
            coming += _ONE
            _note(belief, lines, joined)
            if _length_only and lines.noted[serving] >= leading:  # only the joined queue can take the lead
                value = lines.noted[joined]
                serving = joined if (value > leading) | ((value == leading) & (joined < serving)) else serving
            else:
                serving = _choose(belief, lines, now)


def _to_completion(
    jobs: Jobs,
    queue: np.ndarray,
    belief: Belief,
    lines: Lines,
    slowdown: Slowdown,
    free: np.ndarray,
    finish: np.ndarray,
) -> None:
    """Any number of servers, which finish what they start. `free` is a heap of the times they come free."""
    for path in range(len(jobs.starts) - 1):
        _link(lines, queue, jobs.starts[path], jobs.starts[path + 1])
        coming, end = np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])
        waiting, now = 0, 0.0
        for server in range(len(free)):
            free[server] = 0.0
        while (waiting > 0 or coming < end) and not lines.stop[0]:
            now = max(free[0], now if waiting > 0 else jobs.arrival[coming])
            while coming < end and jobs.arrival[coming] <= now:
                lines.length[queue[coming]] += 1
                _note(belief, lines, queue[coming])
                waiting += 1
                coming += _ONE
            serving = _choose(belief, lines, now)
            job = lines.head[serving]
            lines.head[serving] = lines.behind[job]
            lines.length[serving] -= 1
            waiting -= 1
            _note(belief, lines, serving)
            finish[job] = finish_time(slowdown, jobs.true_class[job], now, jobs.work[job])
            _replace_least(free, finish[job])


@inlined
def _replace_least(heap: np.ndarray, value: float) -> None:
    parent, child = 0, 1
    while child < len(heap):
        if child + 1 < len(heap) and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= value:
            break
        heap[parent] = heap[child]
        parent, child = child, 2 * child + 1
    heap[parent] = value


@cache
def _compile(function: Callable[..., Any], length_only: bool, joint: bool, preemptive: bool) -> Any:
    function = getattr(function, "py_func", function)
    # Only our own policies are cached on disk, since only their source is tracked.
    ours = function.__module__.startswith("queueing.")
    tag = f"{function.__name__ if ours else id(function)}_{length_only:d}_"
    index = part(function, tag)
    note = part(_note_length if length_only else _note_nothing, tag, _index=index)
    choose = index if joint else part(_choose_noted if length_only else _choose_afresh, tag, _index=index)
    loop = _preemptive if preemptive else _to_completion
    return kernel(loop, tag, ours, _note=note, _choose=choose, _length_only=length_only)


class Server:
    """A policy, bound to a belief and ready to serve blocks of jobs from any thread."""

    def __init__(
        self, system: System, policy: Policy, belief: Belief, preemptive: bool = True, servers: int = 1
    ) -> None:
        self.belief, self.preemptive, self.servers = belief, preemptive, servers
        self.stop = np.zeros(1, np.int64)
        self._slowdown = Slowdown.of(system)
        self._loop = _compile(policy.index, policy.length_only, isinstance(policy, JointPolicy), preemptive)

    def finish_times(self, jobs: Jobs, queue: np.ndarray, space: Workspace | None = None) -> np.ndarray:
        space, count, queues = space or Workspace(), len(queue), len(self.belief.arrival_rate)
        by_length = np.full((queues, _TABULATED_LENGTHS), np.nan)
        by_length[:, 0] = -np.inf
        lines = Lines(
            length=np.zeros(queues, np.int64),
            head=np.zeros(queues, np.uint32),
            noted=np.full(queues, -np.inf),
            by_length=by_length,
            behind=space.array("behind", count, np.uint32),
            received=space.array("received", count),
            arrival=jobs.arrival,
            scratch=space.array("scratch", len(self.belief.parameters)),
            stop=self.stop,
        )
        state = space.array("state", count if self.preemptive else self.servers)
        if self.preemptive:
            state[:] = jobs.work
        finish = space.array("finish", count)
        self._loop(jobs, queue, self.belief, lines, self._slowdown, state, finish)
        return finish
