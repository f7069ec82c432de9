import numpy as np
import pytest

from queueing import System, simulate
from queueing.policies.network import network_policy
from train.dqn import train_dqn
from train.recipes import DQN_GRID, DqnSetting


def test_the_grid_has_the_papers_size():
    assert len(set(DQN_GRID)) == 672


@pytest.mark.slow
@pytest.mark.parametrize("mask", [True, False])
def test_a_network_learns_which_class_is_urgent(mask):
    system = System.from_rates([50, 50], [100, 100], [1, 100])
    layers = train_dqn(system, np.eye(2), DqnSetting(3e-3, 0.9, 32, 64, 500, "rate"), 8000, 0, mask)
    run = simulate(system, [network_policy(layers, mask=mask), "fcfs"], paths=2000)
    assert run["dqn"].cost < 0.5 * run["fcfs"].cost
