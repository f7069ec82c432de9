"""The decision process of `episodes.py` as a Gymnasium environment. It needs the `rl` extra."""

from __future__ import annotations

from typing import TypeAlias

import gymnasium
import numpy as np
from numpy.typing import NDArray

from queueing.episodes import NO_JOB, EpisodeSource, advance, is_over, observe
from queueing.errors import require_choice
from queueing.quantities import ConfusionMatrix, Time
from queueing.system import System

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
        self._source = EpisodeSource(system, confusion, idle)
        self.action_space = gymnasium.spaces.Discrete(self._source.queues)
        self.observation_space = gymnasium.spaces.Box(0, 1e30, (2 * self._source.queues,), np.float32)
        self._costs, self._reward, self._penalty = system.costs, reward, penalty

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[State, Info]:
        """Draw an episode's jobs, and return the state at the first arrival."""
        super().reset(seed=seed)
        self._episode = self._source.draw(self.np_random)
        self._finished_cost, self._cost = 0.0, 0.0
        return self._observe(), {}

    def step(self, action: int | np.integer) -> tuple[State, float, bool, bool, Info]:
        """Serve a queue. The info has the `cost` so far, and any job that `finished`, with its time."""
        episode, jobs = self._episode, self._episode.jobs
        chose_empty = not episode.length[action]
        finished = None
        if (job := int(advance(episode, action))) != NO_JOB:
            finished = job, float(episode.finish[job])
            sojourn = float(episode.finish[job] - jobs.arrival[job])
            self._finished_cost += float(self._costs[jobs.true_class[job]](sojourn))

        # The costs are called here, as compiled code has only a table of a `ConvexCost`.
        present = np.flatnonzero(episode.finish[: episode.next_job[0]] == np.inf)
        costs = [self._costs[k] for k in jobs.true_class[present].tolist()]
        costs_and_ages = list(zip(costs, (episode.now[0] - jobs.arrival[present]).tolist(), strict=True))
        previous_cost = self._cost
        self._cost = self._finished_cost + float(sum(cost(age) for cost, age in costs_and_ages))
        if self._reward == "rate":
            loss = float(sum(cost.slope(age) for cost, age in costs_and_ages))
        else:
            loss = self._cost - previous_cost
        reward = -loss - self._penalty * chose_empty
        info: Info = {"cost": self._cost, "finished": finished}
        return self._observe(), reward, False, bool(is_over(episode)), info

    def _observe(self) -> State:
        state = np.empty(2 * self._source.queues, np.float32)
        observe(self._episode, state)
        return state
