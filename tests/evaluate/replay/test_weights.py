"""Replays with weights, sorts and combined scores, on logs that other code has served."""

import numpy as np
import pytest

from evaluate.inputs.scores import read_scores
from queueing import preset
from queueing.files import write_json
from queueing.scheduler.plan import Plan

pytestmark = pytest.mark.slow
TEAM = "sharing: shared\nclasses: [{label: 1, cost: 20}, {label: 0, cost: 1}]\n"


def weighted(log):
    return log.assign(weight=np.random.default_rng(0).lognormal(0, 1.5, len(log)))


def test_each_job_is_charged_its_own_weight(run_replay, make_log):
    log = weighted(make_log(rate=43))
    result = run_replay(log).replay
    hours = (log.end_time - log.arrival_time).dt.total_seconds() / 3600
    costs = (np.where(log.label, 20, 1) * hours**2 / 2)[
        -result.days.jobs :
    ]  # of the days that it is judged on
    plain = run_replay(log.drop(columns="weight")).replay
    assert result.record.cost / plain.record.cost == pytest.approx(
        (costs * log.weight).sum() / costs.sum(), rel=1e-3
    )
    assert result.plan.baseline == "weighted_sort" and result.plan.rivals["overdue_first"].saving > 0.15


def test_the_replay_of_the_teams_own_sort_reproduces_its_record(run_replay, make_log):
    result = run_replay(make_log(rate=43, first="score"), TEAM + "today: score").replay
    costs = {row.policy: row.cost for row in result.results}
    assert costs["today"] == pytest.approx(result.record.cost, rel=0.05)
    waits = {row.policy: row.mean_queue_time for row in result.results}
    assert waits["today"] == pytest.approx(result.record.mean_queue_time, rel=0.05)
    assert waits["fcfs"][0] > 2 * waits["today"][0]
    assert result.plan.baseline == "today"


def test_a_weighted_plan_of_combined_scores_has_not_drifted_on_a_like_log(run_replay, make_log, tmp_path):
    def log(**options):
        jobs = weighted(make_log(rate=43, **options)).rename(columns={"score": "hate"})
        return jobs.assign(reports=np.random.default_rng(1).poisson(0.3 + jobs.label))

    fitted = run_replay(log(), combine=["hate", "reports"]).plan
    write_json(path := tmp_path / "plan.json", fitted.to_document())
    plan = Plan.load(path)
    assert plan.weighting and plan.form.combination.columns == ["hate", "reports"]
    assert not run_replay(log(seed=1), plan=plan).replay.drift.has_drifted
    assert run_replay(log(seed=1, skill=0.5), plan=plan).replay.drift.has_drifted
    heavier = log(seed=1).assign(weight=lambda jobs: jobs.weight.mask(jobs.weight > 100, 1e5))
    assert "The mean weight is" in " ".join(run_replay(heavier, plan=plan).replay.notes)


def test_a_log_with_scores_borrows_the_tables_weights(run_replay, make_log, make_scores):
    table = read_scores(make_scores().assign(weight=3), preset("two_class"))
    plain, borrowed = (run_replay(make_log(), table=given).replay for given in (None, table))
    assert borrowed.borrows_weights and borrowed.record.cost == pytest.approx(3 * plain.record.cost)
