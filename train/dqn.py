"""The deep Q-learning (DQN) baseline of the paper's Section 5, trained with Stable-Baselines3.

The state is every queue's length and then the age of every queue's oldest job. The action is the queue to
serve. States and rewards are normalised, so that one grid of hyperparameters suits any unit of time or cost.
"""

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

# The values below are conventions, not taken from the paper.
# Environments that step together. Each gradient step follows one step of all, so more is faster but coarser.
_ENVIRONMENTS = 8
# Rewards are scaled so that first come, first served (FCFS) has a discounted return of about minus this.
_TYPICAL_RETURN = 10
# The penalty for choosing an empty queue, in scaled units: far worse than any typical return.
_EMPTY_QUEUE_PENALTY = 100
# Steps of FCFS from which the scales are estimated. Only their order of magnitude matters.
_CALIBRATION_STEPS = 2_000


class _MaskedNetwork(QNetwork):
    """Action masking: an empty queue's Q-value is fixed, as learning it would swamp the real differences."""

    def forward(self, obs: Any) -> torch.Tensor:
        q_values = super().forward(obs)
        queue_lengths = obs[:, : q_values.shape[1]]
        return q_values.masked_fill(queue_lengths == 0, -_EMPTY_QUEUE_PENALTY)


class _MaskedPolicy(DQNPolicy):
    def make_q_net(self) -> QNetwork:
        arguments = self._update_features_extractor(self.net_args, features_extractor=None)
        return _MaskedNetwork(**arguments).to(self.device)


def train_dqn(
    system: System, confusion: np.ndarray, setting: DqnSetting, steps: int, seed: int, mask: bool = True
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Train a Q-network, and return each layer's weights and bias, as `network_policy` takes them.

    Without `mask`, as in the paper, choosing an empty queue is allowed, but penalised and idles the server.
    """
    state_scale, reward_scale = _scales_under_fcfs(QueueEnv(system, confusion, setting.reward), seed)
    return_scale = reward_scale / (1 - setting.discount) / _TYPICAL_RETURN

    def make_environment() -> gymnasium.Env:
        penalty = _EMPTY_QUEUE_PENALTY * return_scale
        raw = QueueEnv(system, confusion, setting.reward, penalty=penalty, idle=not mask)
        scaled = gymnasium.wrappers.TransformObservation(raw, lambda state: state / state_scale, None)
        return gymnasium.wrappers.TransformReward(scaled, lambda reward: float(reward) / return_scale)

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the matrices are too small to gain from more
    try:
        agent = DQN(
            _MaskedPolicy if mask else DQNPolicy,
            DummyVecEnv([make_environment] * _ENVIRONMENTS),
            learning_rate=lambda share_remaining: setting.lr * share_remaining,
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
            # A callback that returns a false value would stop the training.
            agent.learn(steps, callback=lambda *_: report(agent.num_timesteps) or True)
    finally:
        torch.set_num_threads(threads)
    linear = [layer for layer in agent.q_net.q_net if isinstance(layer, torch.nn.Linear)]
    layers = [(layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in linear]
    # Fold the normalisation into the first layer, so that the network takes raw states.
    first_weight, first_bias = layers[0]
    return [(first_weight / state_scale, first_bias), *layers[1:]]


def warm_up_steps(steps: int) -> int:
    """Return how many of the steps only fill the replay buffer, before learning starts."""
    return min(2_000, steps // 5)


def _scales_under_fcfs(environment: QueueEnv, seed: int) -> tuple[np.ndarray, float]:
    """Return the typical magnitude of each element of the state (never 0), and of the reward, under FCFS."""
    state, _ = environment.reset(seed=seed)
    queues = len(state) // 2
    maxima, rewards = [], []
    for _ in range(_CALIBRATION_STEPS):
        lengths, ages = state[:queues], state[queues:]
        oldest_queue = np.argmax(ages + (lengths > 0))  # a job of age 0 must still beat an empty queue
        state, reward, _, truncated, _ = environment.step(oldest_queue)
        maxima.append(state.reshape(2, -1).max(axis=1))  # the greatest length and the greatest age
        rewards.append(reward)
        if truncated:
            state, _ = environment.reset()
    return np.repeat(np.mean(maxima, axis=0) + 1e-30, queues), -float(np.mean(rewards))
