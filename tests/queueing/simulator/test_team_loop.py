"""The team loops, job for job, against a plain Python loop that shares no code with them."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

from queueing import JobClass, Shift, System, simulate
from queueing.policies import POLICIES, belief_for
from queueing.simulator.jobs import JobSource, SimulatedClassifier, Workspace
from queueing.simulator.server import TeamServer
from queueing.simulator.team_loop import StaffingSchedule

CONFUSION = np.array([[0.8, 0.2], [0.3, 0.7]])
HOURS = 60


def random_team(seed):
    rng = np.random.default_rng(seed)
    shifts = [
        Shift(f"{start}:00", f"{(start + length) % 24}:30", int(count))
        for start, length, count in rng.integers((0, 3, 1), (24, 12, 4), (3, 3))
    ]
    patience = [None, 1.5] if seed % 2 else [4.0, 0.5]
    classes = [JobClass(1, 1, 1, 9, patience=patience[0]), JobClass(0, 3, 4, 1, patience=patience[1])]
    return System(classes, HOURS, time_unit="hour", shifts=shifts, arrival_profile=rng.integers(0, 5, 24))


@dataclass
class Reviewer:
    """One reviewer on one day's shift, who has worked on `job` from the time `since`."""

    start: float
    end: float
    job: int | None = None
    since: float = 0.0


def plain_loop(system, arrival, work, queue, abandon_time, preemptive):
    """Serve queue 0 first. Return the finish times, and the set of jobs that abandoned."""
    staff = [
        Reviewer(start + week, end + week)
        for shift in system.shifts
        for start, end in shift.intervals
        for week in (-168, 0, 168)
        for _ in range(shift.reviewers)
    ]
    remaining, finish, begun, abandoned, now = work.copy(), {}, set(), set(), -1.0
    while len(finish) < len(work):
        completions = [r.since + remaining[r.job] for r in staff if r.job is not None]
        now = min(time for time in (*arrival, *completions, *(r.start for r in staff)) if time > now)
        for reviewer in staff:
            if reviewer.job is not None and reviewer.since + remaining[reviewer.job] <= now:
                finish[reviewer.job], reviewer.job = now, None
        for job in np.flatnonzero(abandon_time <= now):
            if job not in begun:
                finish[job] = abandon_time[job]
                abandoned.add(job)
        on_duty = [r for r in staff if r.start <= now < r.end]
        while waiting := set(np.flatnonzero(arrival <= now)) - {*finish, *(r.job for r in staff)}:
            job = min(waiting, key=lambda job: (queue[job], job))
            # Of several who are idle, it matters who takes the job only if jobs can be pre-empted.
            reviewer = next((r for r in on_duty if r.job is None), None)
            if reviewer is None and preemptive:
                on_lower_priority = [r for r in on_duty if queue[r.job] > queue[job]]
                if reviewer := max(on_lower_priority, key=lambda r: r.job, default=None):
                    remaining[reviewer.job] -= now - reviewer.since
            if reviewer is None:
                break
            reviewer.job, reviewer.since = job, now
            begun.add(job)
    return [finish[job] for job in range(len(work))], abandoned


def compare_with_plain(system, preemptive, seed):
    source, rng, space = JobSource(system), np.random.default_rng(seed), Workspace()
    jobs = source.draw(2, rng, space)
    abandon_time = source.draw_abandon_times(jobs, rng, space)
    queue = SimulatedClassifier(system, CONFUSION, 2).queues(jobs)
    policy = POLICIES["flagged_first"]
    belief = belief_for(policy, system, CONFUSION)
    server = TeamServer(system, policy, belief, preemptive, StaffingSchedule.of_shifts(system), HOURS)
    served = server.serve(jobs, queue, abandon_time, space)
    for path in map(slice, jobs.starts, jobs.starts[1:]):
        finish, abandoned = plain_loop(
            system, jobs.arrival[path], jobs.work[path], queue[path], abandon_time[path], preemptive
        )
        assert served.finish[path] == pytest.approx(finish, abs=1e-9)
        assert set(np.flatnonzero(np.isnan(served.start[path]))) == abandoned
        assert 0 < len(abandoned) < len(finish)


@pytest.mark.slow
@pytest.mark.parametrize("preemptive", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_job_for_job_with_shifts_that_follow_each_other(seed, preemptive):
    team = random_team(seed)
    shifts = [Shift("22:00", "05:00", 1), Shift("08:00", "14:00", 3), Shift("14:00", "19:30", 2)]
    system = System(
        team.classes, HOURS, time_unit="hour", shifts=shifts, arrival_profile=team.arrival_profile
    )
    compare_with_plain(system, preemptive, seed)


@pytest.mark.parametrize("preemptive", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_overlapping_shifts_never_idle_beside_a_job_nor_exceed_their_number(seed, preemptive):
    system = random_team(seed)
    run = simulate(system, ["flagged_first"], CONFUSION, paths=2, record=True, preemptive=preemptive)
    record = run[0].record
    start, finish, arrival = (
        column[record.path == 0] for column in (record.start, record.finish, record.arrival)
    )
    intervals = [(a, b, shift.reviewers) for shift in system.shifts for a, b in shift.intervals]

    def on_duty(time):
        return sum(count for a, b, count in intervals if (time - a) % 168 < b - a)

    assert all(on_duty(time) > 0 for time in start[~np.isnan(start)])
    for time in np.linspace(0.01, HOURS, 500):
        in_review = np.sum((start <= time) & (time < finish))
        if np.any((arrival <= time) & (time < np.fmin(start, finish))):
            assert in_review >= on_duty(time)
    if not preemptive:
        for time in start[~np.isnan(start)]:
            shift_began = max(a - 168 * (a > time) for a, b, _ in intervals if (time - a) % 168 < b - a)
            shift_ended = max((b - 168 * math.ceil((b - time) / 168 + 1e-12) for _, b, _ in intervals))
            since = max(shift_began, shift_ended)
            assert np.sum((since <= start) & (start <= time) & (time < finish)) <= on_duty(time)
