import numpy as np
import pandas as pd
import pytest

from evaluate.queue_file import read_queue
from evaluate.review_log.hours import whole_reviewers
from queueing import Distribution, JobClass, Shift, System, simulate

CLASSES = "classes: [{label: 1, cost: 9}, {label: 0, cost: 1}]"


@pytest.fixture
def learn(tmp_path):
    def learn(log, text=f"sharing: shared\n{CLASSES}"):
        log.to_csv(tmp_path / "log.csv", index=False)
        (tmp_path / "queue.yaml").write_text(f"log: log.csv\n{text}")
        return read_queue(tmp_path / "queue.yaml")

    return learn


def on_duty(system):
    hours = np.arange(168) + 0.5
    return sum(s.reviewers * ((hours - a) % 168 < b - a) for s in system.shifts for a, b in s.intervals)


def test_a_day_team_is_learned(learn, make_log):
    system = learn(make_log(days=28, rate=45, hours=(9, 17), patience=900))
    assert system.arrival_rates == pytest.approx([3, 12], rel=0.05)
    assert system.service_rates == pytest.approx([10, 20], rel=0.06)
    assert system.arrival_profile == pytest.approx([0] * 9 + [3] * 8 + [0] * 7, rel=0.1)
    assert [job_class.patience for job_class in system.classes] == pytest.approx([0.25, 0.25], rel=0.12)
    assert on_duty(system).tolist() == ([0] * 9 + [3] * 8 + [0] * 7) * 7


def test_a_team_that_clears_its_queue_after_closing_keeps_someone_for_it(learn, make_log):
    log = make_log(days=14, rate=44)
    log = log[log.arrival_time.dt.hour.between(9, 16)]
    assert on_duty(learn(log)).reshape(7, 24)[:, 15:].tolist() == [[3, 3, 1] + [0] * 6] * 7


def test_dealt_reviewers_who_are_idle_are_still_on_duty(learn, make_log):
    desks = [make_log(days=8, reviewers=1, rate=11, seed=n).assign(reviewer=n) for n in range(3)]
    assert learn(pd.concat(desks), f"sharing: dealt\n{CLASSES}").reviewers == 3


def test_a_steady_team_gets_no_profile_or_shifts_from_noise(learn, make_log):
    system = learn(make_log(rate=25))
    assert (system.arrival_profile, system.shifts, system.reviewers) == ((), (), 3)
    assert not system.abandonment_rates.any()


def test_what_is_typed_stays_and_a_file_that_is_no_teams_takes_only_rates(learn, make_log):
    log = make_log(days=8, hours=(9, 17), patience=900)
    typed = learn(
        log,
        f"sharing: shared\nreviewers: 7\narrival_profile: {[1] * 24}\nclasses:\n"
        "  - {label: 1, cost: 9, service: deterministic, patience: never, service_rate: 4}\n"
        "  - {label: 0, cost: 1, abandonment_cost: 5}",
    )
    first, second = typed.classes
    assert (typed.reviewers, typed.arrival_profile) == (7, (1,) * 24)
    assert (first.service.kind, first.patience, first.service_rate) == ("deterministic", None, 4)
    assert second.patience and second.abandonment_cost == 5
    released = learn(log, CLASSES)
    assert released.is_simple and released.time_unit is None
    assert {job_class.service for job_class in released.classes} == {Distribution()}


def test_a_week_and_the_spread_of_handling_times_come_back_from_the_simulator(learn):
    profile = np.outer([3, 2, 2, 2, 2, 0, 1], 1 + np.arange(24) % 6).ravel()
    spreads = Distribution("lognormal", 1.2), Distribution("gamma", 0.5)
    classes = [JobClass(1, 20, 10, 9, service=spreads[0]), JobClass(0, 60, 30, 1, service=spreads[1])]
    # Two weeks and two busy days, which must not raise the mean.
    options = {"time_unit": "hour", "shifts": [Shift("00:00", "00:00", 30)], "horizon": 16 * 24}
    truth = System(classes, arrival_profile=profile, **options)
    jobs = simulate(truth, ["fcfs"], paths=2, preemptive=False, record=True)[0].record
    log = pd.DataFrame({"arrival_hours": jobs.arrival, "handling_hours": jobs.in_service})
    system = learn(
        log.assign(label=1 - jobs.true_class)[jobs.path == 0], f"sharing: shared\nreviewers: 30\n{CLASSES}"
    )
    assert system.arrival_rates == pytest.approx([20, 60], rel=0.03)
    assert system.arrival_profile == pytest.approx(profile / profile.mean(), abs=0.2)
    for job_class, spread in zip(system.classes, spreads, strict=True):
        assert (job_class.service.kind, job_class.service.cv) == (
            spread.kind,
            pytest.approx(spread.cv, rel=0.1),
        )


def test_rounding_loses_no_hours():
    assert whole_reviewers(np.array([2.8, 2.9, 0.1])) == [3, 3, 0]
    assert whole_reviewers(np.array([4.3, 4.4, 4.2])) == [4, 5, 4]
