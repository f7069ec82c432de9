"""The time to answer, the headroom and next month's range, against Erlang C and mixtures of it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from evaluate.candidates import known_classes
from evaluate.queue_file import read_queue
from evaluate.selection import SelectOptions
from evaluate.staffing import find_head_count
from evaluate.staffing.demand import work_profile
from queueing import JobClass, System, Target, simulate

TWENTY_SECONDS = Target(20 / 3600, 0.8, "start")
CALLS = System([JobClass("call", 200, 20, None, target=TWENTY_SECONDS)], sharing="shared", time_unit="hour")


def staff(system, paths=2000):
    return find_head_count(system, [known_classes(system)], None, SelectOptions(paths=paths), 0)


def from_log(folder, volumes, rng=None):
    """A team with an office-hours log of these days' expected calls, from a Monday."""
    rng = rng or np.random.default_rng(0)
    day = np.arange(len(volumes)).repeat(rng.poisson(volumes))
    hours = np.sort(24 * day + rng.uniform(8, 18, len(day)))
    arrivals = pd.Timestamp("2026-03-02") + pd.to_timedelta(hours, "h")
    calls = pd.DataFrame({"arrival_time": arrivals, "handling_seconds": rng.exponential(180, len(day))})
    calls.to_parquet(folder / "log.parquet")
    (folder / "team.yaml").write_text(
        "{log: log.parquet, sharing: shared, classes: [{label: call, target: {within: 20s, share: 0.8, "
        "until: start}}]}"
    )
    return read_queue(folder / "team.yaml")


def daily_levels(erlang_c, agents, rates):
    """Each day is long enough to be in its own steady state, or else answers nobody in time."""
    return np.array(
        [erlang_c.started_within(agents, r, 20, 20 / 3600) if r < 20 * agents else 0 for r in rates]
    )


def test_the_textbook_call_centre_needs_14_agents(erlang_c):
    head_count, plan = staff(CALLS, paths=5000)
    assert head_count.reviewers == plan.system.reviewers == 14
    assert [check.within_target[0] for check in head_count.checks] == pytest.approx([0.888, 0.796], abs=0.005)
    most = optimize.brentq(lambda rate: erlang_c.started_within(14, rate, 20, 20 / 3600) - 0.8, 200, 270)
    assert head_count.headroom == pytest.approx(most / 200 - 1, abs=0.004)
    assert head_count.roster == [{"days": "daily", "from": "00:00", "to": "00:00", "reviewers": 14}]


@pytest.mark.slow
@pytest.mark.parametrize("preemptive", [False, True])
def test_the_time_to_answer_ends_at_the_first_start(preemptive):
    target = Target(0.02, 0.8, "start")
    system = System([JobClass(y, 30, 80, cost, target=target) for y, cost in ((1, 20), (0, 1))])
    outcome, recorded = (
        simulate(system, ["pcmu"], paths=300, preemptive=preemptive, record=record)[0]
        for record in (False, True)
    )
    jobs = recorded.record
    assert outcome.overall.within_target == pytest.approx(np.mean(jobs.start - jobs.arrival <= 0.02))


@pytest.mark.slow
def test_daily_variation_gives_the_mixture_of_erlang_c(erlang_c):
    head_count, _ = staff(replace(CALLS, daily_variation=0.1), paths=10_000)
    rates = stats.gamma(100, scale=2).ppf((np.arange(2000) + 0.5) / 2000)

    def expected(agents, growth=0.0):
        return np.average(daily_levels(erlang_c, agents, rates * (1 + growth)), weights=rates)

    assert expected(head_count.reviewers - 1, 0.01) < 0.8 < expected(head_count.reviewers, 0.01)
    assert head_count.next_month.within_target[0] == pytest.approx(expected(head_count.reviewers), abs=0.005)
    assert expected(head_count.reviewers, head_count.headroom) == pytest.approx(0.8, abs=0.01)
    days = np.random.default_rng(0).integers(2000, size=(4000, 30))
    months = np.average(
        daily_levels(erlang_c, head_count.reviewers, rates)[days], axis=1, weights=rates[days]
    )
    assert head_count.next_month.intervals[0] == pytest.approx(np.quantile(months, [0.05, 0.95]), abs=0.01)


@pytest.mark.slow
def test_varying_days_need_more_hours_and_get_a_wider_range(tmp_path):
    system = from_log(tmp_path, np.random.default_rng(1).gamma(25, 80, 28))
    (on_days, _), (typical, _) = staff(system, 1000), staff(replace(system, days=None), 1000)
    assert sum(np.resize(on_days.reviewers, 168)) > sum(typical.reviewers)
    assert np.ptp(on_days.next_month.intervals[0]) > 4 * np.ptp(typical.next_month.intervals[0])
    assert on_days.headroom >= 0.01 and typical.headroom > 0
    assert on_days.next_month.within_target[0] <= on_days.service.overall.within_target
    assert typical.backtest is None


@pytest.mark.slow
def test_the_backtest_shows_a_rise_that_the_earlier_days_could_not(tmp_path):
    head_count, _ = staff(from_log(tmp_path, [1500] * 14 + [2000] * 14), 500)
    assert head_count.backtest.days == 14
    assert head_count.backtest.work == pytest.approx(4 / 3, rel=0.03)
    assert head_count.backtest.within_target[0] < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("empty_week", [1, 2])
def test_a_log_with_an_empty_week_is_staffed(tmp_path, empty_week):
    head_count, _ = staff(from_log(tmp_path, 500 * (np.arange(28) // 7 != empty_week)), 200)
    assert head_count.next_month.within_target[0] >= 0.8


@pytest.mark.slow
def test_a_team_for_a_long_target_has_significantly_more_hours_than_the_logs_work(tmp_path):
    system = from_log(tmp_path, np.random.default_rng(1).gamma(25, 80, 28))
    patient = replace(system, classes=[replace(system.classes[0], target=Target(200, 0.8))])
    head_count, _ = staff(patient, 200)
    assert head_count.service.load < 1 / (1 + 1.5 * 0.2 / 28**0.5)
    assert any("too narrow" in warning for warning in head_count.warnings)


def test_a_holiday_does_not_lower_its_weekday(tmp_path):
    volumes = np.resize([3000, 2000, 2000, 2000, 2000, 0, 0], 28)
    volumes[7] = 0
    by_weekday = work_profile(from_log(tmp_path, volumes)).reshape(7, 24).sum(axis=1)
    assert by_weekday == pytest.approx([150, 100, 100, 100, 100, 0, 0], rel=0.04)


def test_weekdays_that_differ_by_chance_are_usually_pooled(tmp_path):
    rng = np.random.default_rng(0)
    hours = [len(work_profile(from_log(tmp_path, rng.gamma(25, 20, 28), rng))) for _ in range(10)]
    assert hours.count(24) >= 8
