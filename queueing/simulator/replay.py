"""Serve jobs that are given, and not drawn."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from queueing.policies import Belief, Policy
from queueing.simulator.duty_loop import Duty
from queueing.simulator.jobs import Jobs, Workspace
from queueing.simulator.rota import Rota
from queueing.simulator.server import DutyServer, Server, TeamServer
from queueing.system import System


class GivenJobs(NamedTuple):
    """In order of arrival, from time 0 on. `gives_up` is when a job leaves if it still waits, or infinite."""

    arrival: np.ndarray
    work: np.ndarray
    gives_up: np.ndarray

    def only(self, chosen: np.ndarray | slice) -> "GivenJobs":
        return GivenJobs(*(values[chosen] for values in self))


def start_times(
    system: System, policy: Policy, belief: Belief, given: GivenJobs, queue: np.ndarray, staff: Duty | Rota
) -> np.ndarray:
    """When each job's review starts, without pre-emption: NaN if it left, and infinite if nobody took it."""
    count = len(queue)
    if not count:
        return np.empty(0)
    system = replace(system, service_shift=None)  # the work is already as long as it took
    server: Server
    if isinstance(staff, Duty):
        server = DutyServer(system, policy, belief, staff)
    else:
        server = TeamServer(system, policy, belief, False, staff, float(given.arrival[-1]))
    jobs = Jobs(np.array([0, count]), given.arrival, np.zeros(count, np.uint16), given.work, np.empty(0))
    return server.serve(jobs, queue.astype(np.uint16), given.gives_up, Workspace()).start
