"""Compare our compiled DQN with Stable-Baselines3's, in CPU time and in the networks' costs.

Usage: python scripts/benchmarks/dqn.py [--settings 12] [--steps 100000] [--seed 0] [--no-mask]

Both train the first settings of the grid on one core, on the paper's queue with its ERM classifier.
Stable-Baselines3 steps through `QueueEnv`, with the same scales. The two draw different random numbers, so
their costs, on the same 5,000 paths, should agree only in distribution. It needs the `rl` extra.
"""

import argparse
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium
import numpy as np
import torch
from scipy.stats import wilcoxon
from stable_baselines3 import DQN
from stable_baselines3.common.vec_env import DummyVecEnv
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from evaluate.candidates import published_candidates
from queueing import System, preset, simulate
from queueing.environment import QueueEnv
from queueing.episodes import EpisodeSource
from queueing.policies.network import network_policy
from train.dqn import _scaled_task, train_dqn
from train.recipes import DQN_GRID, DqnSetting

Layers = list[tuple[np.ndarray, np.ndarray]]
ENVIRONMENTS, PENALTY = 8, 100


class MaskedNetwork(QNetwork):
    def forward(self, obs: Any) -> torch.Tensor:
        q_values = super().forward(obs)
        return q_values.masked_fill(obs[:, : q_values.shape[1]] == 0, -PENALTY)


class MaskedPolicy(DQNPolicy):
    def make_q_net(self) -> QNetwork:
        return MaskedNetwork(**self._update_features_extractor(self.net_args, features_extractor=None))


def reference_agent(
    queues: Sequence[QueueEnv],
    setting: DqnSetting,
    steps: int,
    mask: bool,
    state_scale: np.ndarray,
    reward_scale: float,
    seed: int = 0,
) -> DQN:
    """Return Stable-Baselines3's DQN, set up as `train_dqn` is."""

    def scaled(raw: QueueEnv) -> gymnasium.Env:
        states = gymnasium.wrappers.TransformObservation(raw, lambda state: state / state_scale, None)
        return gymnasium.wrappers.TransformReward(states, lambda reward: reward / reward_scale)

    return DQN(
        MaskedPolicy if mask else DQNPolicy,
        DummyVecEnv([partial(scaled, queue) for queue in queues]),
        learning_rate=lambda share_remaining: setting.lr * share_remaining,
        gamma=setting.discount,
        batch_size=setting.batch_size,
        target_update_interval=setting.target_every,
        buffer_size=steps + len(queues),
        learning_starts=min(2_000, steps // 5),
        train_freq=1,
        exploration_fraction=0.3,
        policy_kwargs={"net_arch": [setting.width] * 2},
        seed=seed,
        device="cpu",
    )


def reference_layers(agent: DQN, state_scale: np.ndarray) -> Layers:
    """Return the agent's network, for raw states."""
    first, *others = [
        (layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in agent.q_net.q_net[::2]
    ]
    return [(first[0] / state_scale, first[1]), *others]


def train_reference(
    system: System, confusion: np.ndarray, setting: DqnSetting, steps: int, seed: int, mask: bool
) -> Layers:
    source = EpisodeSource(system, confusion, idle=False)
    task = _scaled_task(system, source, setting, np.random.default_rng(seed))
    penalty = PENALTY * task.reward_scale
    queues = [
        QueueEnv(system, confusion, setting.reward, penalty, idle=not mask) for _ in range(ENVIRONMENTS)
    ]
    agent = reference_agent(queues, setting, steps, mask, task.state_scale, task.reward_scale, seed)
    return reference_layers(agent.learn(steps), task.state_scale)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--settings", type=int, default=12)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-mask", dest="mask", action="store_false")
    options = parser.parse_args()
    torch.set_num_threads(1)
    system = preset()
    confusion = next(c.believed for c in published_candidates(system) if c.name == "erm@0.5")
    trainers = {"pcmu": train_dqn, "Stable-Baselines3": train_reference}
    for train in trainers.values():  # compile and import
        train(system, confusion, DQN_GRID[0], 100, options.seed, options.mask)

    seconds, costs = np.empty((2, len(trainers), options.settings))
    for number, setting in enumerate(DQN_GRID[: options.settings]):
        for n, train in enumerate(trainers.values()):
            start = time.process_time()
            layers = train(system, confusion, setting, options.steps, options.seed, options.mask)
            seconds[n, number] = time.process_time() - start
            policy = network_policy(layers, mask=options.mask)
            costs[n, number] = simulate(system, [policy], confusion, paths=5_000, threads=1)[0].cost
        print(
            f"{setting}: seconds {seconds[:, number].round(1)}, costs {costs[:, number].round(2)}", flush=True
        )
    for name, its_seconds, its_costs in zip(trainers, seconds, costs, strict=True):
        best, low, median, high = np.quantile(its_costs, (0, 0.1, 0.5, 0.9))
        print(
            f"{name}: {its_seconds.mean():.1f} s a setting; best cost {best:.2f}, median {median:.2f}, "
            f"deciles {low:.2f} and {high:.2f}"
        )
    print(f"Ours is {seconds[1].sum() / seconds[0].sum():.1f} times as fast.")
    print(f"Wilcoxon's signed-rank test of equal costs: p = {wilcoxon(*np.log(costs)).pvalue:.2f}")


if __name__ == "__main__":
    main()
