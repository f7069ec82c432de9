"""The team's loops, job for job, against a plain loop that shares no code with them."""

import math

import numpy as np
import pytest

from queueing import JobClass, Shift, System, simulate
from queueing.policies import POLICIES, belief_for
from queueing.simulator.jobs import JobSource, Sorter, Workspace
from queueing.simulator.server import TeamServer
from queueing.simulator.team_loop import Rota

CONFUSION = np.array([[0.8, 0.2], [0.3, 0.7]])
HOURS = 60


def random_team(seed):
    random = np.random.default_rng(seed)
    shifts = [
        Shift(f"{start}:00", f"{(start + length) % 24}:30", int(count))
        for start, length, count in random.integers((0, 3, 1), (24, 12, 4), (3, 3))
    ]
    patience = [None, 1.5] if seed % 2 else [4.0, 0.5]
    classes = [JobClass(1, 1, 1, 9, patience=patience[0]), JobClass(0, 3, 4, 1, patience=patience[1])]
    return System(classes, HOURS, time_unit="hour", shifts=shifts, arrival_profile=random.integers(0, 5, 24))


def plain_loop(system, arrival, work, queue, gives_up, preemptive):
    """Queue 0 goes first. Each reviewer of each day is an entry of [starts, goes home, job, taken up at]."""
    staff = [
        [start + week, end + week, None, 0.0]
        for shift in system.shifts
        for start, end in shift.spells
        for week in (-168, 0, 168)
        for _ in range(shift.reviewers)
    ]
    left, finish, begun, gone, now = work.copy(), {}, set(), set(), -1.0
    while len(finish) < len(work):
        ends = [since + left[job] for _, _, job, since in staff if job is not None]
        now = min(time for time in (*arrival, *ends, *(each[0] for each in staff)) if time > now)
        for each in staff:
            if each[2] is not None and each[3] + left[each[2]] <= now:
                finish[each[2]], each[2] = now, None
        for job in np.flatnonzero(gives_up <= now):
            if job not in begun:
                finish[job] = gives_up[job]
                gone.add(job)
        on_duty = [each for each in staff if each[0] <= now < each[1]]
        while waiting := set(np.flatnonzero(arrival <= now)) - {*finish, *(each[2] for each in staff)}:
            job = min(waiting, key=lambda job: (queue[job], job))
            # Of several who are free, it matters who takes the job only if jobs can be displaced.
            seat = next((each for each in on_duty if each[2] is None), None)
            if seat is None and preemptive:
                lower = [each for each in on_duty if queue[each[2]] > queue[job]]
                if seat := max(lower, key=lambda each: each[2], default=None):
                    left[seat[2]] -= now - seat[3]
            if seat is None:
                break
            seat[2:] = job, now
            begun.add(job)
    return [finish[job] for job in range(len(work))], gone


def compare_with_plain(system, preemptive, seed):
    source, random, space = JobSource(system), np.random.default_rng(seed), Workspace()
    jobs = source.draw(2, random, space)
    gives_up = source.draw_patience(jobs, random, space)
    queue = Sorter(system, CONFUSION, 2).queues(jobs)
    policy = POLICIES["flagged_first"]
    belief = belief_for(policy, system, CONFUSION)
    server = TeamServer(system, policy, belief, preemptive, Rota.of_shifts(system), HOURS)
    served = server.serve(jobs, queue, gives_up, space)
    for path in map(slice, jobs.starts, jobs.starts[1:]):
        finish, gone = plain_loop(
            system, jobs.arrival[path], jobs.work[path], queue[path], gives_up[path], preemptive
        )
        assert served.finish[path] == pytest.approx(finish, abs=1e-9)
        assert set(np.flatnonzero(np.isnan(served.start[path]))) == gone
        assert 0 < len(gone) < len(finish)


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
        each[record.path == 0] for each in (record.start, record.finish, record.arrival)
    )
    spells = [(a, b, shift.reviewers) for shift in system.shifts for a, b in shift.spells]

    def on_duty(time):
        return sum(count for a, b, count in spells if (time - a) % 168 < b - a)

    assert all(on_duty(time) > 0 for time in start[~np.isnan(start)])
    for time in np.linspace(0.01, HOURS, 500):
        in_review = np.sum((start <= time) & (time < finish))
        if np.any((arrival <= time) & (time < np.fmin(start, finish))):
            assert in_review >= on_duty(time)
    if not preemptive:
        for time in start[~np.isnan(start)]:
            shift_began = max(a - 168 * (a > time) for a, b, _ in spells if (time - a) % 168 < b - a)
            went_home = max((b - 168 * math.ceil((b - time) / 168 + 1e-12) for _, b, _ in spells))
            since = max(shift_began, went_home)
            assert np.sum((since <= start) & (start <= time) & (time < finish)) <= on_duty(time)
