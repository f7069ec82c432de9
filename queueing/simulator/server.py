"""Servers, which compile an event loop for one policy, allocate its arrays, and run it on blocks of jobs."""

import copy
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
    choose_by_current_index,
    choose_by_last_index,
    non_preemptive_loop,
    preemptive_loop,
    update_by_length,
    update_occupied,
)
from queueing.simulator.jobs import Jobs, LoggedHeadCount, Workspace
from queueing.simulator.queues import Heap, TeamQueues, catch_up
from queueing.simulator.team_loop import (
    Reviewers,
    StaffingSchedule,
    duty_loop,
    non_preemptive_team_loop,
    preemptive_team_loop,
    reviewer_for,
)
from queueing.system import System


class JobTimes(NamedTuple):
    """Each job's times. `start` is NaN if it abandoned at `finish`. A plain `Server` leaves it empty."""

    start: np.ndarray
    finish: np.ndarray
    in_service: np.ndarray


@cache
def _compile(loop: Callable[..., None], function: Callable[..., Any], length_only: bool, joint: bool) -> Any:
    """Compile a copy of `loop` whose placeholders are bound to a policy's function."""
    function = uncompiled(function)
    is_built_in = _is_built_in(function)
    name = f"{function.__module__.replace('.', '_')}_{function.__name__}" if is_built_in else id(function)
    tag = f"{name}_{length_only:d}_"

    index = part(function, tag)
    update = part(update_by_length if length_only else update_occupied, tag, _index=index)
    if joint:
        choose = index
    else:
        choose = part(choose_by_last_index if length_only else choose_by_current_index, tag, _index=index)
    hooks = {
        "_update_index": update,
        "_choose": choose,
        "_length_only": length_only,
        "_may_idle": joint,
        "_catch_up": part(catch_up, tag, _update_index=update),
        "_reviewer_for": part(reviewer_for, tag, _index=index),
    }
    return kernel(loop, tag, cached=is_built_in, **hooks)


def _is_built_in(function: Callable[..., Any]) -> bool:
    """Return whether a function is top-level in this package, so that its name is a safe cache key."""
    module = str(function.__module__)
    return (
        module.startswith("queueing.")
        and getattr(sys.modules.get(module), function.__name__, None) is function
    )


class Server:
    """A policy, bound to a belief and ready to serve blocks of jobs from any thread.

    This class runs the loops of `event_loop.py`, without shifts or abandonment. Setting `stop[0]` ends a run.
    """

    # Indexed by `preemptive`.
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
        """Serve jobs that never abandon, and return when each finishes."""
        return self.serve(jobs, queue, np.empty(0), space or Workspace()).finish

    def serve(self, jobs: Jobs, queue: np.ndarray, abandon_time: np.ndarray, space: Workspace) -> JobTimes:
        """Serve the jobs, each in its `queue`. The result's arrays belong to `space`, which reuses them."""
        state = self._empty_state(jobs, space)
        finish = space.array("finish", len(queue))
        scratch = _remaining_work(jobs, space) if self.preemptive else space.array("free_at", self.servers)
        self._loop(jobs, queue, self.belief, state, self._slowdown, scratch, finish)
        return JobTimes(np.empty(0), finish, state.received)

    def _empty_state(self, jobs: Jobs, space: Workspace) -> QueueState:
        count, queues = len(jobs.arrival), len(self.belief.arrival_rate)
        index_by_length = np.full((queues, TABULATED_LENGTHS), np.nan)
        index_by_length[:, 0] = -np.inf  # an empty queue is never chosen
        return QueueState(
            length=np.zeros(queues, np.int64),
            head=np.zeros(queues, np.uint32),
            last_index=np.full(queues, -np.inf),
            index_by_length=index_by_length,
            occupied=np.zeros(queues // 64 + 1, np.uint64),
            next_in_queue=space.array("next_in_queue", count, np.uint32),
            received=space.array("received", count),
            arrival=jobs.arrival,
            scratch=space.array("scratch", len(self.belief.parameters)),
            stop=self.stop,
            idle_until=self._idle_until,
        )


class TeamServer(Server):
    """A server for a team on a staffing schedule. `duration` is the time over which jobs arrive."""

    _loops = (non_preemptive_team_loop, preemptive_team_loop)

    def __init__(
        self,
        system: System,
        policy: Policy,
        belief: Belief,
        preemptive: bool,
        schedule: StaffingSchedule,
        duration: float,
    ) -> None:
        super().__init__(system, policy, belief, preemptive, schedule.max_reviewers(duration))
        self._schedule = schedule

    def serve(self, jobs: Jobs, queue: np.ndarray, abandon_time: np.ndarray, space: Workspace) -> JobTimes:
        """Serve the jobs, each of which abandons if it still waits at its `abandon_time`."""
        state = self._empty_state(jobs, space)
        queues = _empty_team_queues(state, queue, abandon_time, space)
        staff: Heap | Reviewers
        if self.preemptive:
            staff = Reviewers(
                job=space.array("in_hand", self.servers, np.int64),
                since=space.array("since", self.servers),
                shift_end=space.array("shift_end", self.servers),
                remaining=_remaining_work(jobs, space),
                youngest=np.zeros_like(state.length),
            )
        else:
            staff = _empty_heap("staff", self.servers, space)
        self._loop(jobs, self.belief, state, queues, self._slowdown, self._schedule, staff)
        return JobTimes(queues.start, queues.finish, state.received)


class DutyServer(Server):
    """A non-pre-emptive server for a team whose head count over time comes from a log."""

    _loops = (duty_loop,)

    def __init__(self, system: System, policy: Policy, belief: Belief, duty: LoggedHeadCount) -> None:
        super().__init__(system, policy, belief, False, int(duty.reviewers.max(initial=1)))
        self._duty = duty

    def with_duty(self, duty: LoggedHeadCount) -> "DutyServer":
        """Return a server for another head count, which is never higher than this one's highest."""
        server = copy.copy(self)
        server._duty = duty
        return server

    def serve(self, jobs: Jobs, queue: np.ndarray, abandon_time: np.ndarray, space: Workspace) -> JobTimes:
        """Serve one path of jobs, each of which abandons if it still waits at its `abandon_time`."""
        state = self._empty_state(jobs, space)
        queues = _empty_team_queues(state, queue, abandon_time, space)
        self._loop(jobs, self.belief, state, queues, self._duty, _empty_heap("staff", self.servers, space))
        return JobTimes(queues.start, queues.finish, state.received)


def _empty_team_queues(
    state: QueueState, queue: np.ndarray, abandon_time: np.ndarray, space: Workspace
) -> TeamQueues:
    start, finish = space.array("start", len(queue)), space.array("finish", len(queue))
    abandonments = _empty_heap("abandonments", len(abandon_time), space)
    return TeamQueues(queue, abandon_time, start, finish, np.zeros_like(state.head), abandonments)


def _empty_heap(name: str, capacity: int, space: Workspace) -> Heap:
    return Heap(space.array(f"{name}_time", capacity), space.array(f"{name}_item", capacity))


def _remaining_work(jobs: Jobs, space: Workspace) -> np.ndarray:
    remaining = space.array("remaining", len(jobs.work))
    remaining[:] = jobs.work
    return remaining
