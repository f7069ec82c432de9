"""Compile what the first command would wait for: numba's kernels, and the bytecode of large imports.

Usage: python scripts/warm_up.py simulator|rest

The simulator needs only numba and rich, so it compiles while the rest installs. pip would compile the
bytecode of every file on one core, and most files are never imported.
"""

import subprocess
import sys
from dataclasses import replace

import numpy as np

from queueing import Rows, preset, simulate
from queueing.policies import POLICIES, belief_for
from queueing.policies.network import network_policy
from queueing.simulator.duty_loop import Duty
from queueing.simulator.replay import GivenJobs, start_times

IMPORTS = "import train.fine_tuning.loop, train.dqn.training; from transformers import DistilBertModel"


def simulator() -> None:
    network = network_policy([(np.zeros((2, size)), np.zeros(2)) for size in (4, 2, 2)])
    rows = Rows([0, 1], [0, 1])
    for preemptive in (True, False):
        simulate(preset("two_class"), [*POLICIES, network], actual=rows, paths=2, preemptive=preemptive)
    simulate(preset("arrival_shift"), ["fcfs"], paths=2)
    team = replace(preset("two_class"), horizon=float("inf"), sharing="shared", reviewers=2)
    simulate(team, list(POLICIES), actual=rows, paths=2)
    for policy in POLICIES.values():
        one_job, duty = GivenJobs(*np.ones((3, 1))), Duty(np.zeros(1), np.ones(1, np.int64))
        start_times(team, policy, belief_for(policy, team, np.eye(2)), one_job, np.zeros(1), duty)


def rest() -> None:
    with subprocess.Popen([sys.executable, "-c", IMPORTS]):
        import pipeline.stages.report  # noqa: F401
        from evaluate.selection import select

        select({"label": [0, 1, 0, 1] * 5, "score": [0.1, 0.4, 0.6, 0.9] * 5}, preset("two_class"))


if __name__ == "__main__":
    {"simulator": simulator, "rest": rest}[sys.argv[1]]()
