"""Compile an event loop for one policy, and run it on blocks of jobs."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from queueing.compiled import kernel, part
from queueing.policies import Belief, Policy
from queueing.policies.policy import JointPolicy
from queueing.policies.queue_state import QueueState
from queueing.simulator.choosing import (
    TABULATED_LENGTHS,
    choose_afresh,
    choose_by_last_index,
    update_by_length,
    update_nothing,
)
from queueing.simulator.event_loop import non_preemptive_loop, preemptive_loop
from queueing.simulator.jobs import Jobs, Workspace
from queueing.simulator.slowdown import Slowdown
from queueing.system import System


@cache
def _compile(function: Callable[..., Any], length_only: bool, joint: bool, preemptive: bool) -> Any:
    function = getattr(function, "py_func", function)  # a user may have compiled it already
    is_ours = _is_known_by_name(function)
    name = f"{function.__module__.replace('.', '_')}_{function.__name__}" if is_ours else id(function)
    tag = f"{name}_{length_only:d}_"

    index = part(function, tag)
    update = part(update_by_length if length_only else update_nothing, tag, _index=index)
    if joint:
        choose = index
    else:
        choose = part(choose_by_last_index if length_only else choose_afresh, tag, _index=index)
    loop = preemptive_loop if preemptive else non_preemptive_loop
    return kernel(loop, tag, cached=is_ours, _update_index=update, _choose=choose, _length_only=length_only)


def _is_known_by_name(function: Callable[..., Any]) -> bool:
    """Only such a policy is cached on disk: our source is tracked, and no other function has its name."""
    module = str(function.__module__)
    return (
        module.startswith("queueing.")
        and getattr(sys.modules.get(module), function.__name__, None) is function
    )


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
        index_by_length = np.full((queues, TABULATED_LENGTHS), np.nan)
        index_by_length[:, 0] = -np.inf
        state = QueueState(
            length=np.zeros(queues, np.int64),
            head=np.zeros(queues, np.uint32),
            last_index=np.full(queues, -np.inf),
            index_by_length=index_by_length,
            next_in_queue=space.array("next_in_queue", count, np.uint32),
            received=space.array("received", count),
            arrival=jobs.arrival,
            scratch=space.array("scratch", len(self.belief.parameters)),
            stop=self.stop,
        )
        # The pre-emptive loop tracks each job's work left, and the other when each server comes free.
        if self.preemptive:
            left_or_free = space.array("left_or_free", count)
            left_or_free[:] = jobs.work
        else:
            left_or_free = space.array("left_or_free", self.servers)
        finish = space.array("finish", count)
        self._loop(jobs, queue, self.belief, state, self._slowdown, left_or_free, finish)
        return finish
