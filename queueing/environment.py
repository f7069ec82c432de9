"""The pre-emptive single-server queue in which `train/dqn.py` trains Q-networks. It needs the `rl` extra."""

from __future__ import annotations

from collections import deque
from typing import TypeAlias

import gymnasium
import numpy as np
from numpy.typing import NDArray

from queueing.errors import InputError, require_choice
from queueing.quantities import ConfusionMatrix, Time
from queueing.simulator.event_loop import Slowdown, finish_time, work_done
from queueing.simulator.jobs import JobSource, SimulatedClassifier
from queueing.system import System
from queueing.system.costs import ConvexCost, Cost

State: TypeAlias = NDArray[np.float32]
Info: TypeAlias = dict[str, float | tuple[int, Time] | None]


class QueueEnv(gymnasium.Env):
    """A Gymnasium environment whose steps run to the next arrival or completion, and skip empty periods.

    `confusion` has shape (true classes, queues). The state, of shape (2·queues,), is every queue's length
    and then the age of every queue's oldest job. The action is the queue to serve. The reward is minus the
    summed cost slopes of the jobs present (`rate`), or minus the cost run up in the step (`accrued`).
    Choosing an empty queue costs `penalty`. The server then takes the oldest job of all, or with `idle`
    waits for the next arrival. An episode ends at the horizon.

    >>> from queueing import preset
    >>> from queueing.environment import QueueEnv
    >>> environment = QueueEnv(preset("two_class"), [[0.8, 0.2], [0.1, 0.9]])
    >>> state, _ = environment.reset(seed=0)
    >>> state, reward, terminated, truncated, info = environment.step(state[:2].argmax())
    >>> state.shape, sorted(info)
    ((4,), ['cost', 'finished'])
    """

    def __init__(
        self,
        system: System,
        confusion: ConfusionMatrix,
        reward: str = "rate",
        penalty: float = 1_000.0,
        *,
        idle: bool = False,
    ) -> None:
        require_choice("reward", reward, ("rate", "accrued"))
        if not system.is_simple:
            raise InputError(
                "A Q-network learns on one reviewer, a horizon and no abandonment: not on a team."
            )
        queues = system.check_confusion(confusion).shape[1]
        self.action_space = gymnasium.spaces.Discrete(queues)
        self.observation_space = gymnasium.spaces.Box(0, 1e30, (2 * queues,), np.float32)
        self._system, self._reward, self._penalty, self._idle = system, reward, penalty, idle
        self._source, self._classifier = JobSource(system), SimulatedClassifier(system, confusion, queues)
        self._slowdown = Slowdown.of(system)
        self._queues: list[deque[int]] = [deque() for _ in range(queues)]
        self._now = 0.0
        if not 1 <= self._source.jobs_per_path <= 1e6:
            raise InputError("An episode needs 1 to 1,000,000 jobs on average. Change the horizon.")

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[State, Info]:
        """Draw an episode's jobs, and return the state at the first arrival."""
        super().reset(seed=seed)
        self._jobs = self._source.draw(1, self.np_random)
        while not len(self._jobs.arrival):
            self._jobs = self._source.draw(1, self.np_random)
        self._queue_of = self._classifier.queues(self._jobs)
        self._arrival = [*self._jobs.arrival.tolist(), np.inf]  # the sentinel means "no more arrivals"
        self._remaining_work = self._jobs.work.tolist()
        self._present: dict[int, int] = {}  # job: true class, oldest first
        self._next_job, self._finished_cost, self._cost = 0, 0.0, 0.0
        for queue in self._queues:
            queue.clear()
        self._admit_next_arrival()
        return self._observe(), {}

    def step(self, action: int | np.integer) -> tuple[State, float, bool, bool, Info]:
        """Serve a queue. The info has the `cost` so far, and any job that `finished`, with its time."""
        chose_empty = not self._queues[action]
        finished = None
        if chose_empty and self._idle:
            self._wait_for_arrival()
        elif self._present:
            oldest = next(iter(self._present))
            finished = self._serve(self._queues[self._queue_of[oldest] if chose_empty else action])
        if not self._present and self._next_job < len(self._remaining_work):
            self._admit_next_arrival()

        previous_cost = self._cost
        self._cost = self._finished_cost + float(sum(cost(age) for cost, age in self._costs_and_ages()))
        if self._reward == "rate":
            loss = float(sum(cost.slope(age) for cost, age in self._costs_and_ages()))
        else:
            loss = self._cost - previous_cost
        reward = -loss - self._penalty * chose_empty
        truncated = self._now >= self._system.horizon or not self._present
        return self._observe(), reward, False, truncated, {"cost": self._cost, "finished": finished}

    def _serve(self, queue: deque[int]) -> tuple[int, float] | None:
        """Serve the queue's oldest job until the next event. Return (job, time) if the job finishes."""
        job, next_event = queue[0], min(self._arrival[self._next_job], self._system.horizon)
        k = self._present[job]
        completion = finish_time(self._slowdown, k, self._now, self._remaining_work[job])
        if completion <= next_event:
            self._now = completion
            self._finished_cost += float(self._system.costs[k](completion - self._arrival[job]))
            del self._present[queue.popleft()]
            return job, completion
        self._remaining_work[job] -= work_done(self._slowdown, k, self._now, next_event)
        self._wait_for_arrival()
        return None

    def _wait_for_arrival(self) -> None:
        if self._next_job < len(self._remaining_work):
            self._admit_next_arrival()
        else:
            self._now = self._system.horizon

    def _admit_next_arrival(self) -> None:
        job = self._next_job
        self._now, self._next_job = self._arrival[job], job + 1
        self._present[job] = int(self._jobs.true_class[job])
        self._queues[self._queue_of[job]].append(job)

    def _costs_and_ages(self) -> list[tuple[Cost | ConvexCost, Time]]:
        return [(self._system.costs[k], self._now - self._arrival[job]) for job, k in self._present.items()]

    def _observe(self) -> np.ndarray:
        ages = [self._now - self._arrival[queue[0]] if queue else 0 for queue in self._queues]
        return np.array([*map(len, self._queues), *ages], np.float32)
