"""The compiled loops, job for job, against a plain Python loop that shares no code with them."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

from queueing import Policy, preset
from queueing.policies import POLICIES, make_belief
from queueing.simulator.jobs import JobSource, SimulatedClassifier
from queueing.simulator.server import Server


def plain_index(name, system, confusion):
    flow, service = system.arrival_rates[:, None] * confusion, 1 / system.service_rates

    def index(queue, length, age, received):
        weights, time = flow[:, queue], age
        if name == "fcfs":
            return age
        if name == "shortest":
            return -length
        if name == "posterior":
            weights, time = weights * np.exp(-received / service), age + service
        elif name != "pcmu_age":
            time = length / weights.sum()
        slopes = np.array([c.slope(t) for c, t in zip(system.costs, np.broadcast_to(time, 10), strict=True)])
        return (slopes[queue] * weights.sum() if name == "naive" else weights @ slopes) / (weights @ service)

    return index


def plain_loop(arrival, work, queue, index, preemptive):
    finish, received, present, now, next_job = {}, np.zeros(len(work)), [], 0.0, 0
    while len(finish) < len(work):
        now = now if present else max(now, arrival[next_job])
        while next_job < len(work) and arrival[next_job] <= now:
            present.append(next_job)
            next_job += 1
        queues = [[job for job in present if queue[job] == q] for q in sorted(set(queue[present]))]
        length_by_head = {jobs[0]: len(jobs) for jobs in queues}
        job = max(
            length_by_head, key=lambda j: index(queue[j], length_by_head[j], now - arrival[j], received[j])
        )
        done = now + work[job] - received[job]
        if preemptive and next_job < len(work) and arrival[next_job] < done:
            received[job] += arrival[next_job] - now
            now = arrival[next_job]
        else:
            finish[job] = now = done
            present.remove(job)
    return [finish[job] for job in range(len(work))]


def serve(system, policy, confusion, preemptive=True, paths=6):
    """Return random jobs, their queues and their finish times."""
    jobs = JobSource(system).draw(paths, np.random.default_rng(1))
    queue = SimulatedClassifier(system, confusion, confusion.shape[1]).queues(jobs)
    server = Server(system, policy, make_belief(system, confusion), preemptive)
    return jobs, queue, server.finish_times(jobs, queue)


SHORTEST = Policy("shortest", lambda belief, queue, length, age, received: -length, length_only=True)


@pytest.mark.slow
@pytest.mark.parametrize("queue_name", ["paper", "mixed_costs"])
@pytest.mark.parametrize("preemptive", [True, False])
@pytest.mark.parametrize("name", ["fcfs", "pcmu", "naive", "pcmu_age", "posterior", "shortest"])
def test_job_for_job(published, name, preemptive, queue_name):
    system, confusion = preset(queue_name), published["erm@0.5"].val
    jobs, queue, finish = serve(system, POLICIES.get(name, SHORTEST), confusion, preemptive)
    for path in map(slice, jobs.starts, jobs.starts[1:]):
        index = plain_index(name, system, confusion)
        assert finish[path] == pytest.approx(
            plain_loop(jobs.arrival[path], jobs.work[path], queue[path], index, preemptive), abs=1e-9
        )


@pytest.mark.parametrize("name", ["pcmu", "posterior"])
def test_work_is_conserved(published, name):
    """Every busy period ends when Lindley's recursion says that it does."""
    jobs, _, finish = serve(preset().at_load(0.7), POLICIES[name], published["erm@bins"].val, paths=50)
    for path in map(slice, jobs.starts, jobs.starts[1:]):
        empties_at = latest = 0.0
        for arrival, work, done in zip(jobs.arrival[path], jobs.work[path], finish[path], strict=True):
            if arrival > empties_at:
                assert latest == pytest.approx(empties_at)
            empties_at, latest = max(empties_at, arrival) + work, max(latest, done)
        assert latest == pytest.approx(empties_at)


def test_the_service_rate_changes_while_a_job_is_served():
    jobs, _, finish = serve(preset("service_shift"), POLICIES["fcfs"], np.eye(10), paths=1)

    def remaining_work(end, start, work, k):
        done, _ = quad(lambda t: 1 if k < 5 else max(100, 150 - 150 * t) / 150, start, end, points=[1 / 3])
        return work - done

    free = 0.0
    for arrival, work, k, done in zip(jobs.arrival, jobs.work, jobs.true_class, finish, strict=True):
        start = max(free, arrival)
        free = brentq(remaining_work, start, start + 2 * work, (start, work, k), xtol=1e-13)
        assert done == pytest.approx(free, abs=1e-8)


def test_shifted_arrivals_follow_the_integral_of_their_rate():
    system = preset("arrival_shift")
    jobs = JobSource(system).draw(5000, np.random.default_rng(0))
    for k, start in ((1, 0.0), (1, 0.3), (8, 0.0), (8, 0.3)):
        base = system.arrival_rates[k]
        expected = (
            5000 * quad(lambda t, base=base: max(base / 2, base + 5 * np.sin(11 * t)), start, start + 0.25)[0]
        )
        observed = ((jobs.true_class == k) & (start < jobs.arrival) & (jobs.arrival <= start + 0.25)).sum()
        assert observed == pytest.approx(expected, abs=4 * expected**0.5)
