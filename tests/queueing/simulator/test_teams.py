"""A team's long run against queueing formulas, published values and Ciw."""

import math
from dataclasses import replace

import ciw
import numpy as np
import pytest

from queueing import Arm, Cost, InputError, JobClass, Shift, System, Target, simulate


def shared(reviewers, *classes, **options):
    return System(classes, math.inf, sharing="shared", reviewers=reviewers, **options)


def assert_near(service, figure, expected, errors=4):
    estimate, stderr = getattr(service, figure), getattr(service, f"{figure}_stderr")
    assert np.all(np.abs(estimate - np.array(expected)) <= errors * stderr), (figure, estimate, stderr)
    assert np.all(stderr < 0.03 * np.array(expected))


@pytest.mark.parametrize(("reviewers", "rate"), [(1, 0.7), (5, 4.0), (60, 56.0)])
def test_erlang_c(erlang_c, reviewers, rate):
    system = shared(reviewers, JobClass("call", rate, 1, Cost.power(1, 1), target=Target(2.0, 0.8)))
    outcome = simulate(system, ["fcfs"])[0]
    p_wait, slack = erlang_c.chance_of_waiting(reviewers, rate), reviewers - rate
    assert_near(outcome.overall, "mean_queue_time", p_wait / slack)
    assert_near(outcome.overall, "mean_time_to_decision", p_wait / slack + 1)
    assert_near(outcome.overall, "within_target", erlang_c.decided_within(reviewers, rate, 1, 2.0))
    assert outcome.overall.queue_time_p95 == pytest.approx(math.log(p_wait / 0.05) / slack, rel=0.06)
    assert abs(outcome.cost - rate * (p_wait / slack + 1)) < 4 * outcome.stderr


@pytest.mark.parametrize("rate", [4.0, 7.0])
def test_erlang_a_even_above_a_load_of_one(rate):
    reviewers, patience = 5, 2.0
    present = np.arange(200)
    waiting = np.maximum(present - reviewers, 0)
    probabilities = np.append(1, np.cumprod(rate / (np.minimum(present, reviewers) + waiting / patience)[1:]))
    probabilities /= probabilities.sum()
    job_class = JobClass("call", rate, 1, Cost.power(1, 1), patience=patience, abandonment_cost=3)
    outcome = simulate(shared(reviewers, job_class), ["fcfs"], paths=4_000)[0]
    abandonment_rate = probabilities @ waiting / patience
    assert_near(outcome.overall, "abandoned", abandonment_rate / rate)
    assert abs(outcome.cost - (probabilities @ present + 3 * abandonment_rate)) < 4 * outcome.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("readers", "minutes"), [(1, (40.00, 6.36, 43.74)), (2, (17.78, 2.35, 19.49))])
def test_the_values_of_qucad(readers, minutes):
    system = shared(readers, JobClass(1, 0.008 * readers, 0.1, 1), JobClass(0, 0.072 * readers, 0.1, 1))
    run = simulate(system, ["fcfs", "flagged_first"], [[0.9, 0.1], [0.1, 0.9]], preemptive=True)
    assert_near(run["fcfs"].by_class, "mean_queue_time", minutes[0])
    assert_near(run["flagged_first"].by_class, "mean_queue_time", minutes[1:])


@pytest.mark.slow
def test_ciw_with_shifts_priorities_and_reneging():
    exponential = ciw.dists.Exponential
    network = ciw.create_network(
        arrival_distributions={"a": [exponential(2)], "b": [exponential(6)]},
        service_distributions={"a": [exponential(2)], "b": [exponential(4)]},
        reneging_time_distributions={"a": [exponential(1 / 3)], "b": [exponential(1)]},
        priority_classes={"a": 0, "b": 1},
        number_of_servers=[ciw.Schedule([1, 4, 2], [8, 16, 24], preemption=False)],
    )
    peers = []
    for seed in range(12):
        ciw.seed(seed)
        peer = ciw.Simulation(network)
        peer.simulate_until_max_time(24 * 22)
        records = [r for r in peer.get_all_records() if 24 <= r.arrival_date < 24 * 21]
        for name in "ab":
            class_records = [r for r in records if r.customer_class == name]
            waits = [r.waiting_time for r in class_records if r.record_type == "service"]
            peers.append((np.mean(waits), 1 - len(waits) / len(class_records)))
    peers = np.reshape(peers, (12, 2, 2))

    classes = [JobClass(1, 2, 2, 1, patience=3), JobClass(0, 6, 4, 1, patience=1)]
    shifts = [Shift("00:00", "08:00", 1), Shift("08:00", "16:00", 4), Shift("16:00", "24:00", 2)]
    system = System(classes, math.inf, time_unit="hour", shifts=shifts)
    ours = simulate(system, ["flagged_first"], paths=2_000)[0].by_class
    gaps = np.column_stack([ours.mean_queue_time, ours.abandoned]) - peers.mean(axis=0)
    assert (np.abs(gaps) < 4 * peers.std(axis=0, ddof=1) / math.sqrt(12)).all()


def test_dealt_reviewers_are_each_a_queue_of_their_own():
    system = replace(shared(4, JobClass("call", 2.4, 1, 1)), sharing="dealt")
    assert_near(simulate(system, ["fcfs"], paths=4_000)[0].overall, "mean_queue_time", 0.6 / 0.4)


@pytest.mark.slow
def test_standard_errors_are_calibrated(erlang_c):
    system = shared(3, JobClass("call", 2.7, 1, 1))
    runs = [simulate(system, ["fcfs"], paths=500, seed=seed)[0].overall for seed in range(100)]
    truth = erlang_c.chance_of_waiting(3, 2.7) / 0.3
    z_scores = [(run.mean_queue_time - truth) / run.mean_queue_time_stderr for run in runs]
    assert abs(np.mean(z_scores)) < 0.5
    assert 0.8 < np.std(z_scores) < 1.5


def team_in(unit, hours):
    """`hours` is the length of the unit."""
    classes = [
        JobClass(
            1, 6 * hours, 5 * hours, Cost.deadline(0.5 / hours, 20 * hours), target=Target(1 / hours, 0.9)
        ),
        JobClass(0, 30 * hours, 20 * hours, Cost.quadratic(hours**2), patience=3 / hours, abandonment_cost=2),
    ]
    shifts = [Shift("08:00", "18:00", 3, "mon-fri"), Shift("00:00", "00:00", 2)]
    return System(classes, math.inf, time_unit=unit, shifts=shifts, arrival_profile=[1] * 8 + [3] * 16)


@pytest.mark.parametrize(("unit", "hours"), [("minute", 1 / 60), ("day", 24)])
def test_the_same_answer_in_any_time_unit(unit, hours):
    policies, confusion = ["fcfs", "posterior", "lookahead", "score_first"], [[0.8, 0.2], [0.1, 0.9]]
    usual, other = (
        simulate(team_in(*units), policies, confusion, paths=200) for units in (("hour", 1), (unit, hours))
    )
    for in_hours, in_unit in zip(usual, other, strict=True):
        assert in_unit.cost / hours == pytest.approx(in_hours.cost, rel=1e-6)
        assert in_unit.overall.mean_queue_time * hours == pytest.approx(
            in_hours.overall.mean_queue_time, rel=1e-6
        )
        assert in_unit.overall.within_target == pytest.approx(in_hours.overall.within_target)


def test_a_team_that_cannot_keep_up_is_told_what_it_needs():
    with pytest.raises(InputError, match="7 reviewers"):
        simulate(shared(5, JobClass("call", 6, 1, 1)), ["fcfs"])
    # 2 reviewers' work for 168 hours, against 5 reviewers for 56.
    days = System([JobClass("call", 2, 1, 1)], math.inf, time_unit="hour", shifts=[Shift("9am", "5pm", 5)])
    with pytest.raises(InputError, match=r"336\.0 hours.*280\.0"):
        simulate(days, ["fcfs"])


def test_a_peak_above_capacity_is_served_later_as_a_fluid_would_be():
    """900 jobs an hour for 6 hours meet a capacity of 500, so the last of them waits 4.8 hours."""
    profile = [1] * 6 + [0] * 18
    system = shared(5, JobClass("call", 225, 100, 1), time_unit="hour", arrival_profile=profile)
    outcome = simulate(system, ["fcfs"], paths=1_000, record=True)[0]
    assert outcome.overall.mean_queue_time == pytest.approx(2.4, rel=0.02)
    assert (outcome.record.arrival % 24 <= 6).all()
    assert outcome.is_settled


def test_the_record_gives_the_figures_and_all_arms_get_the_same_jobs():
    system = team_in("hour", 1)
    run = simulate(system, ["fcfs", Arm("lookahead", [[0.8, 0.2], [0.1, 0.9]])], paths=100, record=True)
    assert np.array_equal(run[0].record.arrival, run[1].record.arrival)
    record, figures = run[1].record, run[1].by_class
    for k in range(2):
        in_class = record.counted & (record.true_class == k)
        assert np.nanmean((record.start - record.arrival)[in_class]) == pytest.approx(
            figures.mean_queue_time[k]
        )
        assert np.isnan(record.start[in_class]).mean() == pytest.approx(figures.abandoned[k])
    toxic = record.counted & (record.true_class == 0)
    assert np.mean((record.finish - record.arrival)[toxic] <= 1) == pytest.approx(figures.within_target[0])
    assert math.isnan(figures.within_target[1])


def test_threads_change_nothing():
    """There are enough jobs for several blocks, as one block would go to one thread."""
    serial, parallel = (simulate(team_in("hour", 1), ["fcfs"], paths=2_000, threads=n)[0] for n in (1, 3))
    assert serial.jobs.sum() > 5 * 2**16
    assert (serial.cost, serial.stderr) == (parallel.cost, parallel.stderr)
    assert serial.overall.mean_queue_time == parallel.overall.mean_queue_time
