"""Compile an event loop for one policy, and run it on blocks of jobs."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from queueing.compiled import kernel, part, uncompiled
from queueing.policies import Belief, Policy
from queueing.policies.belief import QueueState
from queueing.policies.policy import JointPolicy
from queueing.simulator.event_loop import (
    TABULATED_LENGTHS,
    Slowdown,
    choose_afresh,
    choose_by_last_index,
    non_preemptive_loop,
    preemptive_loop,
    update_by_length,
    update_nothing,
)
from queueing.simulator.jobs import Jobs, Workspace
from queueing.simulator.queues import Heap, Lines, catch_up
from queueing.simulator.team_loop import (
    Duty,
    Rota,
    Seats,
    duty_loop,
    non_preemptive_team_loop,
    preemptive_team_loop,
    seat_to_take,
)
from queueing.system import System


class Served(NamedTuple):
    """By job. `start` is NaN for a job that left at `finish`, and only a team's loops fill it."""

    start: np.ndarray
    finish: np.ndarray
    in_service: np.ndarray


@cache
def _compile(loop: Callable[..., None], function: Callable[..., Any], length_only: bool, joint: bool) -> Any:
    function = uncompiled(function)
    is_ours = _is_known_by_name(function)
    name = f"{function.__module__.replace('.', '_')}_{function.__name__}" if is_ours else id(function)
    tag = f"{name}_{length_only:d}_"

    index = part(function, tag)
    update = part(update_by_length if length_only else update_nothing, tag, _index=index)
    if joint:
        choose = index
    else:
        choose = part(choose_by_last_index if length_only else choose_afresh, tag, _index=index)
    hooks = {
        "_update_index": update,
        "_choose": choose,
        "_length_only": length_only,
        "_may_idle": joint,
        "_catch_up": part(catch_up, tag, _update_index=update),
        "_seat_to_take": part(seat_to_take, tag, _index=index),
    }
    return kernel(loop, tag, cached=is_ours, **hooks)


def _is_known_by_name(function: Callable[..., Any]) -> bool:
    """Only such a policy is cached on disk: our source is tracked, and no other function has its name."""
    module = str(function.__module__)
    return (
        module.startswith("queueing.")
        and getattr(sys.modules.get(module), function.__name__, None) is function
    )


class Server:
    """A policy, bound to a belief and ready to serve blocks of jobs from any thread."""

    # Without pre-emption, and with it.
    _loops: tuple[Callable[..., None], ...] = (non_preemptive_loop, preemptive_loop)

    def __init__(
        self,
        system: System,
        policy: Policy,
        belief: Belief,
        preemptive: bool = True,
        servers: int = 1,
        idle_until: float = 0.0,
    ) -> None:
        self.belief, self.preemptive, self.servers = belief, preemptive, servers
        self._idle_until = float(idle_until)
        self.stop = np.zeros(1, np.int64)
        self._slowdown = Slowdown.of(system)
        is_joint = isinstance(policy, JointPolicy)
        self._loop = _compile(self._loops[preemptive], policy.index, policy.length_only, is_joint)

    def finish_times(self, jobs: Jobs, queue: np.ndarray, space: Workspace | None = None) -> np.ndarray:
        return self.serve(jobs, queue, np.empty(0), space or Workspace()).finish

    def serve(self, jobs: Jobs, queue: np.ndarray, gives_up: np.ndarray, space: Workspace) -> Served:
        state, count = self._empty_queues(jobs, space), len(queue)
        # The pre-emptive loop tracks each job's work left, and the other when each server comes free.
        if self.preemptive:
            left_or_free = space.array("left_or_free", count)
            left_or_free[:] = jobs.work
        else:
            left_or_free = space.array("left_or_free", self.servers)
        finish = space.array("finish", count)
        self._loop(jobs, queue, self.belief, state, self._slowdown, left_or_free, finish)
        return Served(np.empty(0), finish, state.received)

    def _empty_queues(self, jobs: Jobs, space: Workspace) -> QueueState:
        count, queues = len(jobs.arrival), len(self.belief.arrival_rate)
        index_by_length = np.full((queues, TABULATED_LENGTHS), np.nan)
        index_by_length[:, 0] = -np.inf
        return QueueState(
            length=np.zeros(queues, np.int64),
            head=np.zeros(queues, np.uint32),
            last_index=np.full(queues, -np.inf),
            index_by_length=index_by_length,
            next_in_queue=space.array("next_in_queue", count, np.uint32),
            received=space.array("received", count),
            arrival=jobs.arrival,
            scratch=space.array("scratch", len(self.belief.parameters)),
            stop=self.stop,
            idle_until=self._idle_until,
        )


class TeamServer(Server):
    """The reviewers of a rota. `duration` is the time over which jobs arrive."""

    _loops = (non_preemptive_team_loop, preemptive_team_loop)

    def __init__(
        self, system: System, policy: Policy, belief: Belief, preemptive: bool, rota: Rota, duration: float
    ) -> None:
        super().__init__(system, policy, belief, preemptive, rota.most_at_once(duration))
        self._rota = rota

    def serve(self, jobs: Jobs, queue: np.ndarray, gives_up: np.ndarray, space: Workspace) -> Served:
        state, count = self._empty_queues(jobs, space), len(queue)
        lines = _empty_lines(state, queue, gives_up, space)
        since, home = space.array("since", self.servers), space.array("home", self.servers)
        staff: Heap | Seats = Heap(since, home)
        if self.preemptive:
            left = space.array("left_or_free", count)
            left[:] = jobs.work
            in_hand = space.array("in_hand", self.servers, np.int64)
            staff = Seats(in_hand, since, home, left, np.zeros_like(state.length))
        self._loop(jobs, self.belief, state, lines, self._slowdown, self._rota, staff)
        return Served(lines.start, lines.finish, state.received)


class DutyServer(Server):
    """Reviewers whose number follows a record. They never pre-empt."""

    _loops = (duty_loop,)

    def __init__(self, system: System, policy: Policy, belief: Belief, duty: Duty) -> None:
        super().__init__(system, policy, belief, False, int(duty.reviewers.max(initial=1)))
        self._duty = duty

    def serve(self, jobs: Jobs, queue: np.ndarray, gives_up: np.ndarray, space: Workspace) -> Served:
        state = self._empty_queues(jobs, space)
        lines = _empty_lines(state, queue, gives_up, space)
        ends = Heap(space.array("since", self.servers), space.array("home", self.servers))
        self._loop(jobs, self.belief, state, lines, self._duty, ends)
        return Served(lines.start, lines.finish, jobs.work)


def _empty_lines(state: QueueState, queue: np.ndarray, gives_up: np.ndarray, space: Workspace) -> Lines:
    start, finish = space.array("start", len(queue)), space.array("finish", len(queue))
    leavers = Heap(space.array("leaves_at", len(gives_up)), space.array("leaver", len(gives_up)))
    return Lines(queue, gives_up, start, finish, np.zeros_like(state.head), leavers)
