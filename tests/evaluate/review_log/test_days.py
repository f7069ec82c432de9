"""Simulations on a log's own days, against the log's record and what its generator was given."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from evaluate.comparison.days import EARLIER, LATER, on_half
from evaluate.queue_file import open_queue, read_queue
from queueing import InputError, JobClass, System, simulate

CLASSES = "classes: [{{label: 1, cost: 5, {one}}}, {{label: 0, cost: 1}}]\n"


@pytest.fixture
def team(tmp_path):
    def write(log, keys="sharing: shared\nreviewers: 3\n", one=""):
        log.to_parquet(tmp_path / "log.parquet")
        (tmp_path / "team.yaml").write_text(f"log: log.parquet\n{keys}{CLASSES.format(one=one)}")
        return tmp_path / "team.yaml"

    return write


def fcfs(system, **options):
    return simulate(replace(system, balances_days=True), ["fcfs"], paths=500, **options)[0]


def recorded_queue_time(log):
    return (log.start_time - log.arrival_time).mean() / pd.Timedelta(hours=1)


def with_bursts(log):
    return log.assign(
        arrival_time=log.arrival_time.dt.floor("2h"), handling_time=log.end_time - log.start_time
    )[["arrival_time", "handling_time", "label"]]


@pytest.mark.parametrize("patience", [None, 600])
def test_the_days_give_the_recorded_waits(team, make_log, patience):
    log = make_log(days=14, patience=patience)
    service = fcfs(read_queue(team(log))).overall
    assert service.mean_queue_time == pytest.approx(recorded_queue_time(log), rel=0.06)
    assert service.abandoned == pytest.approx(log.start_time.isna().mean(), abs=0.01)


def test_each_day_brings_the_reviewers_that_worked_it(team, make_log):
    """Their mean of four would give far shorter waits than three on some days and five on others."""
    short, ample = make_log(days=7, rate=44, reviewers=3), make_log(days=7, rate=44, reviewers=5, seed=1)
    ample[["arrival_time", "start_time", "end_time"]] += pd.Timedelta(days=7)
    log = pd.concat([short, ample], ignore_index=True)
    system = read_queue(team(log, "sharing: shared\n"))
    assert fcfs(system).overall.mean_queue_time == pytest.approx(recorded_queue_time(log), rel=0.1)
    other_team = read_queue(team(log, "sharing: shared\nreviewers: 4\n"))
    assert fcfs(other_team).overall.mean_queue_time < recorded_queue_time(log) / 2


def test_bursts_reach_the_simulation_unless_the_week_is_typical(team, make_log):
    log = with_bursts(make_log(days=14))
    on_days = read_queue(team(log))
    typical = read_queue(team(log, "sharing: shared\nreviewers: 3\ndemand: typical_week\n"))
    assert typical.days is None and typical == on_days
    free, waits = np.zeros(3), []
    hours = (log.arrival_time - log.arrival_time[0], log.handling_time)
    for arrival, handling in zip(*(times / pd.Timedelta(hours=1) for times in hours), strict=True):
        waits.append(max(free.min() - arrival, 0))
        free[free.argmin()] = arrival + waits[-1] + handling
    assert fcfs(on_days).overall.mean_queue_time == pytest.approx(np.mean(waits), rel=0.03)
    assert fcfs(typical).overall.mean_queue_time < 0.5


@pytest.mark.parametrize("volume", [0.5, 1.2, 2.5])
def test_another_volume_keeps_the_batches_whole(team, volume):
    """Batches of five on one reviewer are an M/G/1 queue, whose mean wait Pollaczek and Khinchine give."""
    random = np.random.default_rng(0)
    hours = np.sort(random.uniform(0, 28 * 24, 28 * 24 * 12)).repeat(5)
    arrivals = pd.Timestamp("2026-03-02") + pd.to_timedelta(hours, "h")
    log = pd.DataFrame({"arrival_time": arrivals, "handling_seconds": 15, "label": np.arange(len(hours)) % 2})
    service = fcfs(read_queue(team(log, "sharing: shared\nreviewers: 1\n")).at_volume(volume)).overall
    load = volume * 12 * 75 / 3600
    assert 3600 * service.mean_queue_time == pytest.approx(load * 75 / 2 / (1 - load) + 30, rel=0.05)


def test_rounded_arrival_times_are_pointed_out(team, make_log):
    notes = [
        open_queue(team(log)).load()[1].notes for log in (make_log(days=14), with_bursts(make_log(days=14)))
    ]
    assert [any("batches" in note for note in log_notes) for log_notes in notes] == [False, True]


@pytest.mark.parametrize("rate", [2, 20])
@pytest.mark.parametrize("sharing", ["shared", "dealt"])
def test_typed_values_override_the_logs(team, make_log, rate, sharing):
    log = make_log(days=14, hours=(8, 20))
    keys = f"sharing: {sharing}\nreviewers: 9\n"
    system = read_queue(team(log, keys, f"arrival_rate: {rate}, service_rate: 30, service: deterministic"))
    jobs = fcfs(system, record=True).record
    assert (jobs.arrival % 24 >= 8).all() and (jobs.arrival % 24 < 20).all()
    others = (log.label == 0).sum() / (14 * 24)
    assert np.mean(jobs.true_class[jobs.counted] == 0) == pytest.approx(rate / (rate + others), rel=0.02)
    assert jobs.in_service[jobs.true_class == 0] == pytest.approx(1 / 30)


def test_days_keep_their_weekday_and_the_halves_share_none(team, make_log):
    log = make_log(days=21)
    system = read_queue(team(log[log.arrival_time.dt.dayofweek != 2]))
    jobs = fcfs(system, record=True).record
    assert set(jobs.arrival // 24 % 7) == {0, 1, 3, 4, 5, 6}
    earlier, later = (on_half(system, half).days.number for half in (EARLIER, LATER))
    assert earlier.max() < later.min() and len(earlier) + len(later) == 21


@pytest.mark.parametrize(
    ("first", "last", "weekends", "days"),
    [
        ("03-02", "03-16", True, 14),
        ("03-02", "03-15", True, 0),
        ("03-02", "03-14", False, 12),
        ("03-02", "03-13", False, 0),
        ("03-02 14:00", "03-16 14:00", True, 13),
    ],
)
def test_two_weeks_are_enough_and_partial_days_are_left_out(team, make_log, first, last, weekends, days):
    log = make_log(days=21)
    is_kept = log.arrival_time.between(f"2026-{first}", f"2026-{last}", "left")
    path = team(log[is_kept & (weekends | (log.arrival_time.dt.dayofweek < 5))])
    assert len(read_queue(path).days or ()) == days


@pytest.mark.parametrize(
    ("days", "keys", "reason"),
    [
        (8, "sharing: shared\n", "under 14 days"),
        (14, "reviewers: 3\n", "sharing or shifts"),
        (14, "sharing: shared\nhorizon: 5\n", "no horizon"),
    ],
)
def test_days_that_cannot_be_used_are_refused_only_if_asked_for(team, make_log, days, keys, reason):
    assert read_queue(team(make_log(days=days), keys)).days is None
    with pytest.raises(InputError, match=reason):
        read_queue(team(make_log(days=days), f"{keys}demand: log_days\n"))


def test_a_typed_profile_is_kept_and_the_summary_says_so(team, make_log):
    path = team(make_log(days=14), f"sharing: shared\narrival_profile: {[1] * 24}\n")
    system, summary = open_queue(path).load()
    assert system.days is None and "arrival_profile" in summary.sentences[-1]


def test_daily_variation_is_that_of_the_days_volumes():
    profile = [0] * 8 + [1] * 16
    options = {"sharing": "shared", "reviewers": 3, "time_unit": "minute", "arrival_profile": profile}
    system = System([JobClass("call", 0.5, 1, 1)], daily_variation=0.3, **options)
    jobs = simulate(system, ["fcfs"], paths=2000, record=True)[0].record
    assert (jobs.arrival % 1440 >= 480).all()
    volumes = pd.Series(1, [jobs.path, jobs.arrival // 1440]).groupby(level=[0, 1]).size()
    assert volumes.mean() == pytest.approx(720, rel=0.03)
    assert volumes.std() / 720 == pytest.approx((0.3**2 + 1 / 720) ** 0.5, rel=0.07)


@pytest.mark.parametrize(
    "options", [{"daily_variation": 15}, {"daily_variation": -1}, {"time_unit": None}, {"horizon": 5}]
)
def test_a_daily_variation_that_makes_no_sense_is_refused(options):
    with pytest.raises(InputError, match="daily_variation"):
        System(
            [JobClass("call", 1, 2, 1)],
            **{"sharing": "shared", "time_unit": "hour", "daily_variation": 0.1} | options,
        )


@pytest.mark.slow
def test_a_real_months_days_give_its_recorded_queue_time(real_data, tmp_path):
    log = {"path": str(real_data / "call-centre-february.csv"), "other_classes": "call"}
    team = {"log": log, "sharing": "shared", "classes": [{"label": "call", "cost": 1}]}
    (tmp_path / "team.yaml").write_text(json.dumps(team))
    service = fcfs(read_queue(tmp_path / "team.yaml")).overall
    assert 3600 * service.mean_queue_time == pytest.approx(40.8, rel=0.06)
