"""The deep Q-learning baseline of Section 5, on Stable-Baselines3."""

from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.vec_env import DummyVecEnv
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from queueing.environment import QueueEnv
from queueing.progress import progress
from queueing.system import System
from train.recipes import DqnSetting

_ENVIRONMENTS = 8
_PENALTY = 100  # in units of a typical return


class _MaskedNetwork(QNetwork):
    """An empty queue's value is known to be the penalty. Learning it would swamp the real differences."""

    def forward(self, obs: Any) -> torch.Tensor:
        values = super().forward(obs)
        return values.masked_fill(obs[:, : values.shape[1]] == 0, -_PENALTY)


class _MaskedPolicy(DQNPolicy):
    def make_q_net(self) -> QNetwork:
        arguments = self._update_features_extractor(self.net_args, features_extractor=None)
        return _MaskedNetwork(**arguments).to(self.device)


def _typical(environment: QueueEnv, seed: int) -> tuple[np.ndarray, float]:
    """The sizes of the inputs and of the reward under FCFS, which make the settings free of the time unit."""
    state, _ = environment.reset(seed=seed)
    queues, states, rewards = len(state) // 2, [], []
    for _ in range(2_000):
        state, reward, _, over, _ = environment.step(np.argmax(state[queues:] + (state[:queues] > 0)))
        states.append(state.reshape(2, -1).max(axis=1))
        rewards.append(reward)
        if over:
            state, _ = environment.reset()
    return np.repeat(np.mean(states, axis=0) + 1e-30, queues), -float(np.mean(rewards))


def warm_up_steps(steps: int) -> int:
    """How many of the steps only fill the replay buffer."""
    return min(2_000, steps // 5)


def train_dqn(
    system: System, confusion: np.ndarray, setting: DqnSetting, steps: int, seed: int, mask: bool = True
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The learned layers, for `queueing.policies.network.network_policy`.

    Without `mask`, as in the paper, the network may choose an empty queue. It then idles, and is penalised.
    """
    state_size, reward_size = _typical(QueueEnv(system, confusion, setting.reward), seed)
    return_size = reward_size / (1 - setting.discount) / 10

    def make() -> gymnasium.Env:
        raw = QueueEnv(system, confusion, setting.reward, penalty=_PENALTY * return_size, idle=not mask)
        scaled = gymnasium.wrappers.TransformObservation(raw, lambda state: state / state_size, None)
        return gymnasium.wrappers.TransformReward(scaled, lambda reward: float(reward) / return_size)

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the matrices are too small to share
    try:
        learner = DQN(
            _MaskedPolicy if mask else DQNPolicy,
            DummyVecEnv([make] * _ENVIRONMENTS),
            learning_rate=lambda remaining: setting.lr * remaining,
            gamma=setting.discount,
            batch_size=setting.batch_size,
            target_update_interval=setting.target_every,
            buffer_size=steps + _ENVIRONMENTS,
            learning_starts=warm_up_steps(steps),
            train_freq=1,
            exploration_fraction=0.3,
            policy_kwargs={"net_arch": [setting.width] * 2},
            seed=seed,
            device="cpu",
        )
        with progress("Training a Q-network", steps) as report:
            learner.learn(steps, callback=lambda *_: report(learner.num_timesteps) or True)
    finally:
        torch.set_num_threads(threads)
    linear = [layer for layer in learner.q_net.q_net if isinstance(layer, torch.nn.Linear)]
    layers = [(layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in linear]
    return [(layers[0][0] / state_size, layers[0][1]), *layers[1:]]
