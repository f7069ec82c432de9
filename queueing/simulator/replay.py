"""Trace-driven simulation: serve and tally the jobs of a log, in place of random ones."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from queueing.policies import Belief, Policy
from queueing.simulator.jobs import Jobs, LoggedHeadCount, Workspace
from queueing.simulator.outcomes import Record
from queueing.simulator.server import DutyServer, JobTimes, Server, TeamServer
from queueing.simulator.service import (
    CostModel,
    ServiceTotals,
    Window,
    tally_cost_rate,
    tally_service,
    target_times,
)
from queueing.simulator.team_loop import StaffingSchedule
from queueing.system import System


class JobTrace(NamedTuple):
    """A log's jobs, in order of arrival from time 0. `abandon_time` is infinite if a job never abandons."""

    arrival: np.ndarray
    work: np.ndarray
    abandon_time: np.ndarray

    def only(self, chosen: np.ndarray | slice) -> "JobTrace":
        """Return the jobs that a mask, positions or a slice select."""
        return JobTrace(*(values[chosen] for values in self))


def start_times(
    system: System,
    policy: Policy,
    belief: Belief,
    trace: JobTrace,
    queue: np.ndarray,
    staff: LoggedHeadCount | StaffingSchedule,
) -> np.ndarray:
    """Serve a trace without pre-emption, and return when each job's review starts.

    The time is NaN for a job that abandons, and infinite for one that nobody takes.
    """
    count = len(queue)
    if not count:
        return np.empty(0)
    system = replace(system, service_shift=None)  # the work is already as long as it took
    server: Server
    if isinstance(staff, LoggedHeadCount):
        server = DutyServer(system, policy, belief, staff)
    else:
        server = TeamServer(system, policy, belief, False, staff, float(trace.arrival[-1]))
    # One path. Its true classes can all be 0, as the loops read them only for a `service_shift`.
    jobs = Jobs(np.array([0, count]), trace.arrival, np.zeros(count, np.uint16), trace.work, np.empty(0))
    return server.serve(jobs, queue.astype(np.uint16), trace.abandon_time, Workspace()).start


def record_from_times(
    arrival: np.ndarray, true_class: np.ndarray, queue: np.ndarray, start: np.ndarray, finish: np.ndarray
) -> Record:
    """Make the record of one path of jobs that were never pre-empted."""
    in_service, count = np.where(np.isfinite(start), finish - start, 0), len(arrival)
    classes, queues = np.asarray(true_class, np.uint16), np.asarray(queue, np.uint16)
    path, counted = np.broadcast_to(np.int64(0), count), np.broadcast_to(True, count)
    return Record(path, arrival, classes, queues, start, finish, in_service, counted)


def tally_record(
    system: System, record: Record, starts: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cost and the service sums of each block of jobs, just as a simulation counts them.

    Block b holds the jobs starts[b]:starts[b + 1]. `service_ratios` turns the sums into service measures.
    Any `weights`, by job, multiply the costs.
    """
    jobs = Jobs(starts, record.arrival, record.true_class, np.empty(0), np.empty(0))
    served, blocks = JobTimes(record.start, record.finish, record.in_service), len(starts) - 1
    window = Window(float(record.arrival.min()) - 1, float(record.arrival.max()), np.inf)  # never of length 0
    costs, totals = np.empty(blocks), ServiceTotals.zeros(len(system), blocks)
    cost_model = CostModel.of(system)._replace(weights=np.empty(0) if weights is None else weights)
    tally_cost_rate(jobs, served, window, cost_model, costs)
    # The 1e-9 keeps a job that ends exactly at its target on time, despite rounding in unit conversions.
    targets = target_times(system) * (1 + 1e-9), system.targets_until_start
    tally_service(jobs, served, window, *targets, 1.0, 0, totals)
    return costs * (window.end - window.start), totals.sums
