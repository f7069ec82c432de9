import numpy as np
import pandas as pd
import pytest
from scipy import stats

from evaluate.replay.workload import beyond
from evaluate.scores import read_scores
from queueing import InputError, preset

CLASSES = "classes: [{label: 1, cost: 20}, {label: 0, cost: 1}]"
TEAMS = {
    "steady": {},
    "wrap-up and breaks": {"wrap_up": 20, "breaks": (3000, 600), "rate": 32},
    "many breaks": {"breaks": (900, 400), "rate": 30},
    "jobs that leave": {"wrap_up": 20, "breaks": (3000, 600), "rate": 42, "patience": 900},
    "office hours": {"hours": (9, 17), "rate": 45},
    "long jobs in office hours": {"hours": (9, 17), "rate": 2.3, "pace": 20, "days": 120},
    "alone, with a backlog": {"reviewers": 1, "rate": 11, "breaks": (900, 400)},
}


def waits(log):
    return (log.start_time - log.arrival_time).dt.total_seconds() / 3600


def by_policy(found):
    return {result.policy: result for result in found.replay.results}


@pytest.mark.parametrize("team", TEAMS.values(), ids=TEAMS)
def test_a_log_served_in_order_replays_job_for_job(replayed, make_log, team):
    log = make_log(**{"days": 6} | team).drop(columns="score")
    found = replayed(log)
    own = found.waits["fcfs"]
    expected = waits(log).to_numpy()[found.log.row - 2]
    np.testing.assert_allclose(np.where(own.is_served, own.queue_time, np.nan), expected, atol=1e-9)
    assert found.replay.recorded.mean_queue_time == pytest.approx(waits(log).mean())
    assert found.replay.recorded.queue_time_p95 == pytest.approx(waits(log).quantile(0.95))
    assert (found.replay.check.fcfs.trust, found.replay.check.out_of_order) == ("good", 0)


@pytest.mark.parametrize("team", TEAMS.values(), ids=TEAMS)
def test_another_order_gets_the_waits_that_the_same_team_had_under_it(replayed, make_log, team):
    """Each of two records is replayed in the other's order. Long jobs tell the closing time less well."""
    logs = {"fcfs": make_log(**team), "flagged_first": make_log(first="label", **team)}
    for own, other in (logs, reversed(logs)):
        found = replayed(logs[own].drop(columns="score"))
        result, truth = by_policy(found)[other], waits(logs[other])
        assert result.overall.mean_queue_time == pytest.approx(
            truth.mean(), rel=0.08 if "pace" in team else 0.05
        )
        assert result.mean_queue_time == pytest.approx(
            truth.groupby(logs[other].label).mean()[::-1], rel=0.15
        )
        assert result.overall.abandoned == pytest.approx(truth.isna().mean(), abs=0.015)
    assert found.replay.check.nearest.policy == "flagged_first" and found.replay.check.doubts == []


def test_costs_and_targets_by_hand(replayed, make_log):
    log = make_log(days=6, patience=900).drop(columns="score")
    queue = (
        "time_unit: minute\nsharing: shared\nclasses:\n"
        "- {label: 1, cost: {deadline: 5, coefficient: 3}, abandonment_cost: 7,\n"
        "   target: {within: 10, share: 0.9}}\n"
        "- {label: 0, cost: 2}"
    )
    result = by_policy(replayed(log, queue))["fcfs"]
    minutes, left = (log.end_time - log.arrival_time).dt.total_seconds() / 60, log.start_time.isna()
    costs = np.where(log.label, 3 * (minutes - 5).clip(0) + 7 * left, minutes**2)
    assert result.cost == pytest.approx(costs.sum() / np.ptp(log.arrival_time).total_seconds() * 60)
    assert result.within_target[0] == pytest.approx(((minutes <= 10) & ~left)[log.label == 1].mean())
    assert result.abandoned == pytest.approx(left.groupby(log.label).mean()[::-1])


def test_reviewers_from_the_queue_file_and_what_wrong_ones_do_to_trust(replayed, make_log):
    log = make_log(days=6, hours=(9, 17), rate=45).drop(columns=["score", "reviewer"])
    rota = 'time_unit: hour\nshifts: [{{from: "09:00", to: "17:00", reviewers: {}}}]\n'
    right, wrong = (replayed(log, rota.format(count) + CLASSES).replay for count in (3, 5))
    assert (right.reviewers, right.check.fcfs.same_wait) == ("queue_file", 1)
    assert (wrong.check.fcfs.trust, wrong.check.nearest) == ("poor", None)
    dealt = replayed(log, f"reviewers: 3\n{CLASSES}").replay
    assert dealt.is_dealt and dealt.check.fcfs.same_wait < 0.5


def test_dealt_jobs_stay_with_their_reviewer(replayed, make_log):
    desks = [make_log(days=6, reviewers=1, rate=12, seed=n).assign(reviewer=n) for n in range(3)]
    log = pd.concat(desks).drop(columns="score")
    assert replayed(log, f"sharing: dealt\n{CLASSES}").replay.check.fcfs.same_wait == 1
    shared = replayed(log).replay.check
    assert shared.fcfs.same_wait < 0.5 and shared.doubts == ["kept_apart"] and shared.trust != "good"


def test_a_team_must_be_named_if_reviews_overlap_and_have_no_ids(replayed, make_log):
    with pytest.raises(InputError, match="up to 3 reviews at once"):
        replayed(make_log(days=2).drop(columns="reviewer"))


def test_a_few_jobs_earn_no_trust(replayed, make_log):
    check = replayed(make_log(days=1)[:20].drop(columns="score")).replay.check
    assert (check.fcfs.same_wait, check.trust, check.doubts) == (1, "rough", ["few_jobs"])


def test_jobs_still_open_at_the_end_are_charged_and_not_served(replayed, make_log):
    log = make_log(days=6, rate=55).drop(columns=["score", "outcome"])
    is_open = log.start_time > log.arrival_time.max()
    log.loc[is_open, ["start_time", "end_time", "reviewer"]] = None
    found = replayed(log).replay
    assert found.recorded.unfinished == pytest.approx(is_open.mean()) and is_open.mean() > 0.05
    assert found.results[0].overall.unfinished == pytest.approx(is_open.mean(), abs=0.002)
    assert found.results[0].cost == pytest.approx(found.record.cost, rel=0.01)
    assert found.results[0].intervals == {}  # the backlog joins all the days


def test_a_plan_is_judged_on_days_that_it_never_saw(replayed, make_log):
    steady, turned = (replayed(make_log(rate=44, skill=skill)).replay for skill in (2.5, (2.5, -2.5)))
    assert (steady.plan.fitted_on.last, steady.days.first) == ("Wed 2026-03-11", "Thu 2026-03-12")
    assert steady.plan.plan.cuts == turned.plan.plan.cuts
    assert steady.plan.rivals["fcfs"].interval[0] > 0.1
    assert turned.plan.rivals["fcfs"].interval[1] < 0
    assert max(result.saving for result in turned.results) == 0


def test_scores_drawn_from_a_table_follow_its_test_rows(replayed, make_log, make_scores):
    log, rows = make_log(rate=44).drop(columns="score"), make_scores(4000, sharp=4.0)
    known = by_policy(replayed(log))["flagged_first"].saving
    sharp = replayed(log, table=read_scores(rows, preset("two_class")))
    assert sharp.replay.scores == "drawn" and 0.8 * known < by_policy(sharp)["flagged_first"].saving < known
    rows.loc[rows.split == "test", "score_sharp"] = 1 - rows.score_sharp
    assert replayed(log, table=read_scores(rows, preset("two_class"))).replay.plan.result.saving < 0


def test_intervals_cover_the_rows_that_scores_are_drawn_from(replayed, make_log, make_scores):
    log = make_log(days=12).drop(columns="score")

    def flagged_first(rows):
        table = read_scores(make_scores(rows, good=2).drop(columns="split"), preset("two_class"))
        return by_policy(replayed(log, table=table))["flagged_first"]

    few, many = flagged_first(60), flagged_first(20_000)
    low, high = few.intervals["saving"]
    assert low < many.saving < high
    assert high - low > 2 * np.ptp(many.intervals["saving"])


def test_scores_that_are_no_probabilities(replayed, make_log):
    with pytest.raises(InputError, match=r"row 2: score 4 .*log.columns.score to none"):
        replayed(make_log(days=2).assign(score=4))


def test_intervals_cover_the_queue_time_of_erlang_c(replayed, make_log, erlang_c):
    truth = erlang_c.chance_of_waiting(2, 1.3) / (2 * 20 - 26)
    queue, covered, widths = "sharing: shared\nclasses: [{label: 0, cost: 1}]", [], []
    for seed in range(40):
        log = make_log(days=8, rate=26, reviewers=2, share=0, seed=seed).drop(columns="score")
        if interval := replayed(log, queue).replay.results[0].intervals.get("mean_queue_time"):
            covered.append(interval[0] < truth < interval[1])
            widths.append(interval[1] / interval[0])
    assert len(covered) > 35 and np.mean(covered) >= 0.85 and np.median(widths) < 2.5


def test_patience_follows_the_curve_that_censoring_hides():
    random = np.random.default_rng(0)
    patience, offered = random.gamma(3, 1, 20_000), random.exponential(4, 20_000)
    gave_up, seen = patience < offered, np.minimum(patience, offered)
    drawn = beyond(seen[~gave_up], random.standard_exponential((~gave_up).sum()), seen, gave_up, 3.0)
    assert (drawn > seen[~gave_up]).all()
    assert stats.ks_2samp(drawn, patience[~gave_up]).statistic < 0.025


def test_a_real_call_centre(replayed, real_data):
    """Guedj and Mandelbaum's February 1999."""
    classes = ", ".join(f"{{label: {name}, cost: 1}}" for name in ("PS", "NW", "NE", "TT", "IN", "PE"))
    found = replayed(real_data / "call-centre-february.csv", f"sharing: shared\nclasses: [{classes}]").replay
    recorded, fcfs = found.recorded, found.results[0].overall
    assert (round(recorded.mean_queue_time * 3600, 1), round(recorded.queue_time_p95 * 3600)) == (40.8, 189)
    assert round(recorded.abandoned, 3) == 0.124
    assert fcfs.mean_queue_time == pytest.approx(recorded.mean_queue_time, rel=0.05)
    assert fcfs.abandoned == pytest.approx(recorded.abandoned, abs=0.025)
    assert found.check.fcfs.hourly_correlation > 0.9
