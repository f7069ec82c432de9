import numpy as np
import pytest

from queueing import System
from queueing.policies import belief_for, get_policy
from queueing.simulator.jobs import LoggedHeadCount
from queueing.simulator.replay import JobTrace, start_times
from queueing.simulator.team_loop import CLOSED, StaffingSchedule

SYSTEM = System.from_rates([1, 1], [1, 1], [10, 1])


def starts(staff, arrival, work, abandon_time=None, queue=None, policy="fcfs"):
    arrival, policy = np.array(arrival, float), get_policy(policy)
    abandon_time = np.full(len(arrival), np.inf) if abandon_time is None else np.array(abandon_time, float)
    trace = JobTrace(arrival, np.array(work, float), abandon_time)
    queue = np.zeros(len(arrival)) if queue is None else np.array(queue)
    return start_times(SYSTEM, policy, belief_for(policy, SYSTEM, np.eye(2)), trace, queue, staff)


def duty(*steps):
    return LoggedHeadCount(
        np.array([time for time, _ in steps], float), np.array([count for _, count in steps])
    )


@pytest.mark.parametrize("policy", ["fcfs", "pcmu", "flagged_first"])
def test_steady_duty_is_a_steady_team(policy):
    rng = np.random.default_rng(0)
    arrival, work = rng.exponential(0.35, 2000).cumsum(), rng.exponential(1, 2000)
    jobs = arrival, work, arrival + rng.exponential(5, 2000), rng.integers(2, size=2000), policy
    np.testing.assert_array_equal(starts(duty((0, 3)), *jobs), starts(StaffingSchedule.steady(3), *jobs))


def test_overtime_is_repaid_after_a_break():
    # The first job runs 3 into a break of 4, so the reviewer is back 3 late.
    assert starts(duty((0, 1), (2, 0), (6, 1)), [0, 0], [5, 1]).tolist() == [0, 9]
    # Idle time repays it just as well.
    assert starts(duty((0, 1), (2, 0), (6, 1)), [0, 10], [5, 1]).tolist() == [0, 10]


def test_work_after_closing_time_is_not_repaid_and_starts_nothing():
    assert starts(duty((0, 1), (2, CLOSED), (6, 1)), [0, 0], [5, 1]).tolist() == [0, 6]


def test_after_the_last_reviewer_goes_jobs_abandon_or_wait_for_ever():
    start = starts(duty((0, 1), (1, 0)), [0, 0, 2, 3], [1] * 4, [9, 9, np.inf, 9])
    np.testing.assert_array_equal(start, [0, np.nan, np.inf, np.nan])
