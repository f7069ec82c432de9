"""Drift tests of a deployed plan, on generated logs with and without a known change."""

import numpy as np
import pandas as pd
import pytest

from evaluate.replay.workload import load_replay_inputs, queue_file_for_plan
from evaluate.selection import SelectOptions, select
from queueing import InputError, JobClass, System
from queueing.files import write_json
from queueing.scheduler.plan import Plan

CLASSES = [JobClass(1, 8.4, 10, 20), JobClass(0, 33.6, 20, 1)]
RATES = {"arrival_rate", "service_rate"}
TWO_CLASSES = "[{label: 1, cost: 20}, {label: 0, cost: 1}]"
TEAM = System(CLASSES, time_unit="hour", sharing="shared", reviewers=3)


@pytest.fixture(scope="module")
def plan_for(make_log):
    def fit(system=TEAM, seed=100):
        rows = make_log(days=2, seed=seed)[["label", "score"]]
        return select(rows, system, options=SelectOptions(resamples=0, paths=0)).internals.plan

    return fit


@pytest.fixture(scope="module")
def plan(plan_for):
    return plan_for()


def kinds_tested(drift):
    return {change.kind for change in drift.changes} - {"unscored"}


def drifted(drift):
    return {(change.kind, change.name) for change in drift.changes if change.has_drifted}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_an_unchanged_log_has_no_drift(run_replay, make_log, plan_for, seed):
    drift = run_replay(make_log(rate=42, seed=seed), plan=plan_for(seed=100 + seed)).replay.drift
    assert kinds_tested(drift) == RATES | {"mix", "confusion"}
    assert (drift.has_drifted, drift.should_replan) == (False, False)


def test_an_inverted_classifier_drifts_and_calls_for_a_new_plan(run_replay, make_log, plan):
    drift = run_replay(make_log(rate=42, skill=-1), plan=plan).replay.drift
    assert {kind for kind, _ in drifted(drift)} == {"mix", "confusion"}
    assert drift.should_replan and drift.interval[0] > 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("days", "should_replan"), [(14, True), (7, True), (2, None)])
def test_a_late_change_is_dated_and_planned_for(run_replay, make_log, plan, days, should_replan):
    log, day = make_log(days=28, rate=40), pd.Timestamp("2026-03-30") - pd.Timedelta(days=days)
    log["score"] = log.score.where(log.arrival_time < day, make_log(days=28, rate=40, skill=-1).score)
    result = run_replay(log, plan=plan).replay
    assert result.drift.has_drifted and result.drift.lately.saving < 0
    assert result.drift.recent.first == result.plan.fitted_on.first == f"{day:%a %F}"
    assert result.drift.should_replan is should_replan


def test_only_a_plan_fitted_on_this_log_gets_a_note_of_leakage(run_replay, make_log):
    plan = run_replay(make_log(days=6)).plan
    for log, is_same_log in (
        (make_log(days=6), True),
        (make_log(days=6, seed=1).drop(columns="label"), False),
    ):
        assert any("fitted on" in note for note in run_replay(log, plan=plan).replay.notes) == is_same_log


def test_more_of_one_class_moves_its_rate_and_not_the_confusion_matrix(run_replay, make_log, plan):
    drift = run_replay(make_log(rate=38, share=0.32), plan=plan).replay.drift
    assert {("arrival_rate", "toxic"), ("arrival_rate", "non-toxic")} <= drifted(drift)
    assert {kind for kind, _ in drifted(drift)} == {"arrival_rate", "mix"}


def test_labels_that_favour_high_scores_are_no_drift(run_replay, make_log, plan):
    log = make_log(rate=42)
    is_labelled = np.random.default_rng(0).random(len(log)) < 0.1 + 0.9 * log.score
    drift = run_replay(log.assign(label=log.label.where(is_labelled)), plan=plan).replay.drift
    assert any(change.kind == "confusion" for change in drift.changes) and drifted(drift) == set()


@pytest.mark.parametrize(("lacking", "kinds"), [("label", {"mix"}), ("score", set())])
def test_what_a_log_lacks_is_not_checked(run_replay, make_log, plan, lacking, kinds):
    drift = run_replay(make_log(rate=42).drop(columns=lacking), plan=plan).replay.drift
    assert kinds_tested(drift) == RATES | kinds
    assert drifted(drift) == set()


def test_a_plan_for_one_of_several_reviewers_keeps_the_teams_rates(make_log, plan_for, tmp_path):
    shares = [JobClass(c.label, c.arrival_rate / 3, c.service_rate, c.cost) for c in CLASSES]
    write_json(tmp_path / "plan.json", plan_for(System(shares, one_of=3)).to_document())
    plan = Plan.load(tmp_path / "plan.json")
    make_log(days=1).to_csv(tmp_path / "log.csv")
    inputs = load_replay_inputs(
        queue_file_for_plan("plan.json", plan), tmp_path / "log.csv", plan, prefers_ids=True
    )
    assert inputs.planned_system.arrival_rates == pytest.approx(TEAM.arrival_rates)


def test_a_queue_file_must_be_the_plans(run_replay, make_log, plan):
    log = make_log(days=6, rate=42)
    reordered_queue = "sharing: shared\nclasses: [{label: 0, cost: 1}, {label: 1, cost: 20}]"
    reordered, usual = run_replay(log, reordered_queue, plan).replay, run_replay(log, plan=plan).replay
    assert [row.cost for row in reordered.results] == [row.cost for row in usual.results]
    with pytest.raises(InputError, match="toxic, non-toxic"):
        run_replay(log, "classes: [{label: a, cost: 1}]", plan)
    with pytest.raises(InputError, match=r"hour.*minute"):
        run_replay(log, f"time_unit: minute\n{reordered_queue}", plan)


def test_a_plan_from_one_working_week_has_the_whole_weeks_rates(run_replay, make_log):
    log = make_log(days=12, rate=42, hours=(9, 17))
    log = log[log.arrival_time.dt.day_of_week < 5]
    plan = run_replay(log).plan
    assert plan.system.arrival_rates.sum() == pytest.approx(42 * 40 / 168, rel=0.05)
    assert run_replay(log, plan=plan).replay.drift.has_drifted is False


@pytest.mark.slow
@pytest.mark.parametrize("labelled_if", ["score > 0.5", "label == 1"])
def test_one_sided_labels_are_not_believed(run_replay, make_log, plan, labelled_if):
    log = make_log(rate=42)
    log["label"] = log.label.where(log.eval(labelled_if))
    with pytest.raises(InputError, match=r"other_classes"):
        run_replay(log)
    result = run_replay(log, plan=plan).replay
    assert result.log.classes[0].jobs / len(log) == pytest.approx(0.2, abs=0.02)
    assert result.drift.lately.saving > 0 and not result.drift.should_replan
    assert result.unlabelled_from == "Mon 2026-03-02"
    blanks_are_safe = f"log: {{other_classes: {{blank: 0}}}}\nsharing: shared\nclasses: {TWO_CLASSES}"
    assert run_replay(log, blanks_are_safe).replay.log.classes[0].jobs == log.label.sum()


@pytest.mark.slow
def test_the_day_on_which_scores_or_labels_stop_is_reported(run_replay, make_log, plan):
    log = make_log(days=21, rate=42)
    is_early = log.arrival_time < "2026-03-16"
    drift = run_replay(log.assign(score=log.score.where(is_early)), plan=plan).replay.drift
    assert (drifted(drift), drift.recent.first) == ({("unscored", "all jobs")}, "Mon 2026-03-16")
    assert drift.lately.saving < 0
    assert run_replay(log.assign(label=log.label.where(is_early))).replay.unlabelled_from == "Mon 2026-03-16"
    assert run_replay(log).replay.unlabelled_from is None
