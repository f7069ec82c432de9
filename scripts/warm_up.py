"""Compile what the first command would wait for: numba's kernels, and the bytecode of large imports.

Usage: python scripts/warm_up.py simulator|rest

The simulator needs only numba and rich, so it compiles while the rest installs. pip would compile the
bytecode of every file on one core, and most files are never imported.
"""

import gc
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

from queueing import Rows, preset, simulate
from queueing.policies import POLICIES, belief_for
from queueing.policies.network import network_policy
from queueing.simulator.replay import JobTrace, start_times
from queueing.simulator.team_loop import LoggedHeadCount

IMPORTS = "import train.fine_tuning.loop; from transformers import DistilBertModel"
ROWS = Rows([0, 1], [0, 1])
TEAM = replace(preset("two_class"), horizon=float("inf"), sharing="shared", reviewers=2)


def event_loops(preemptive: bool) -> None:
    network = network_policy([(np.zeros((2, size)), np.zeros(2)) for size in (4, 2, 2)])
    simulate(preset("two_class"), [*POLICIES, network], actual=ROWS, paths=2, preemptive=preemptive)


def team_loops() -> None:
    simulate(TEAM, list(POLICIES), actual=ROWS, paths=2)


def duty_loops() -> None:
    for policy in POLICIES.values():
        one_job, duty = JobTrace(*np.ones((3, 1))), LoggedHeadCount(np.zeros(1), np.ones(1, np.int64))
        start_times(TEAM, policy, belief_for(policy, TEAM, np.eye(2)), one_job, np.zeros(1), duty)


def simulator() -> None:
    # The kernels that all loops share come first, so that no two processes compile the same one.
    simulate(preset("arrival_shift"), ["fcfs"], paths=2)
    simulate(preset("two_class"), ["fcfs"], actual=ROWS, paths=2)
    # numba compiles on one core, so two processes share the loops, the slowest first.
    with ProcessPoolExecutor(2) as pool:
        jobs = [pool.submit(team_loops), pool.submit(duty_loops)]
        jobs += [pool.submit(event_loops, preemptive) for preemptive in (True, False)]
    for job in jobs:
        job.result()


def rest() -> None:
    with subprocess.Popen([sys.executable, "-c", IMPORTS]):
        import pipeline.stages.report  # noqa: F401
        from evaluate.selection import SelectOptions, select

        # Without paths, it needs none of the loops that may still be compiling.
        rows = {"label": [0, 1, 0, 1] * 5, "score": [0.1, 0.4, 0.6, 0.9] * 5}
        select(rows, preset("two_class"), options=SelectOptions(paths=0))


if __name__ == "__main__":
    gc.set_threshold(100_000)  # compiling makes many objects, which the collector would walk many times
    {"simulator": simulator, "rest": rest}[sys.argv[1]]()
