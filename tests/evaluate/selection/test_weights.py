"""Weights and the team's own rule, from a score table to a plan."""

import numpy as np
import pytest

from evaluate.inputs.scores import read_scores
from evaluate.queue_file import read_queue
from evaluate.selection import SelectOptions, select
from queueing import Cost, InputError, JobClass, System, Target, preset

QUICK = SelectOptions(max_bins=4, resamples=0, paths=1_000)
CLASSES = """classes:
  - {label: 1, arrival_rate: 13.5, service_rate: 10, cost: 20}
  - {label: 0, arrival_rate: 101, service_rate: 45, cost: 1}
"""


def team(costs=(20, 1), target=None):
    classes = [JobClass(1, 13.5, 10, costs[0]), JobClass(0, 101.25, 45, costs[1], target=target)]
    return System(classes, np.inf, sharing="shared", reviewers=4)


@pytest.fixture
def rows(make_scores):
    frame = make_scores(8_000, only=2.0)
    return frame.assign(weight=np.random.default_rng(1).lognormal(0, 1.5, len(frame)))


def test_weights_are_read_as_people_write_them(tmp_path):
    (tmp_path / "a.csv").write_text('label,score,Views\n1,0.9,"1,200"\n0,0.1,0\n1,0.8,\n0,0.2,"3,000,000"\n')
    table = read_scores(tmp_path / "a.csv", preset("two_class"), columns={"weight": "views"})
    assert table.val.weight.tolist() == [1_200, 0, 1_000_400, 3_000_000]
    assert "mean weight is used" in " ".join(table.notes)


def test_amounts_in_one_currency_are_weights_and_words_are_not():
    def weights(cells):
        table = {"label": [1, 0], "score": [0.9, 0.1], "weight": cells}
        return read_scores(table, preset("two_class")).val.weight

    assert weights(["$1,200.50", "$48.00"]).tolist() == [1200.5, 48]
    assert weights(["heavy", "light"]) is None


def test_a_table_borrows_the_logs_weights_unless_told_not_to(tmp_path, make_scores, make_log):
    log = make_log(days=3)
    log.assign(weight=np.where(log.label, 5, 500)).to_csv(tmp_path / "log.csv")
    (tmp_path / "team.yaml").write_text("log: log.csv\nclasses: [{label: 1, cost: 20}, {label: 0, cost: 1}]")
    borrowed, without = (
        select(make_scores(), tmp_path / "team.yaml", columns=columns, options=SelectOptions(paths=0))
        for columns in ({}, {"weight": "none"})
    )
    assert borrowed.internals.plan.weighting.means == (5, 500) and not without.internals.plan.weighting


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1], "row 2.*missing.weight=-1"),
        (["$5", "€5"], "row 1"),
        ([1, np.inf], "row 2"),
        (["1", "1.2K"], "row 2"),
        ([0, 0], "as in every row"),
    ],
)
def test_a_weight_that_cannot_be_used_is_refused(weights, message):
    with pytest.raises(InputError, match=message):
        read_scores({"label": [1, 0], "score": [0.9, 0.1], "weight": weights}, preset("two_class"))


@pytest.mark.parametrize(
    ("today", "message"),
    [
        ("{sort_by: views}", "score\\*weight"),
        ("{sort_by: score, overdue_after: -1}", "overdue_after"),
        ("{sort_by: score, overdue: 2}", "overdue_after"),
        ("score*weight", "columns.weight"),
    ],
)
def test_a_rule_that_cannot_be_run_is_refused(tmp_path, make_scores, today, message):
    (tmp_path / "team.yaml").write_text(f"sharing: shared\nreviewers: 4\ntoday: {today}\n{CLASSES}")
    with pytest.raises(InputError, match=message):
        select(make_scores(), tmp_path / "team.yaml")


@pytest.mark.slow
def test_the_headline_is_against_the_teams_own_rule(tmp_path, rows):
    rule = "today: {sort_by: score*weight, overdue_after: 30m}"
    (tmp_path / "team.yaml").write_text(f"time_unit: hour\nsharing: shared\nreviewers: 4\n{rule}\n{CLASSES}")
    assert read_queue(tmp_path / "team.yaml").today.overdue_after == 0.5
    best = select(rows, tmp_path / "team.yaml", options=QUICK).recommended
    assert (best.baseline, best.savings["today"].settings) == ("today", (0.5,))
    # Serving the overdue first is a step from the sort towards FCFS.
    costs = [best.savings[name].cost for name in ("recommended", "weighted_sort", "today", "fcfs")]
    assert costs == sorted(costs)
    tails = [best.savings[name].light_jobs.queue_time_p99 for name in ("fcfs", "today", "weighted_sort")]
    assert tails == sorted(tails)


@pytest.mark.slow
def test_under_linear_costs_the_sort_is_optimal_and_is_kept(make_scores):
    # The cμ rule is then a sort by score.
    best = select(make_scores(8_000, only=2.0), team((Cost.power(20, 1), Cost.power(1, 1))), options=QUICK)
    assert best.recommended.policy in ("score_sort", "score_first")


@pytest.mark.slow
def test_the_unit_of_the_weights_changes_no_order_and_equal_weights_nothing(rows):
    def savings(frame):
        return select(frame, team(), options=QUICK).recommended.savings

    for frame, same, factor in (
        (rows, rows.assign(weight=1000 * rows.weight), 1000),
        (rows.drop(columns="weight"), rows.assign(weight=7), 7),
    ):
        before, after = savings(frame), savings(same)
        for name in ("recommended", "fcfs", "score_sort"):
            assert after[name].cost == pytest.approx(factor * before[name].cost, rel=0.02)


@pytest.mark.slow
def test_a_weight_that_gives_the_class_away_is_used_for_that(rows):
    # Light jobs are the harmful ones, and cost 100 × 1 against 1 × 4. A sort by weight has them last.
    telling = rows.assign(score_only=0.5, weight=np.where(rows.label, 1, 4))
    choice = select(telling, team((100, 1)), options=QUICK)
    scheduler = choice.scheduler()
    scheduler.add("heavy", None, 0.5, 0, weight=4)
    scheduler.add("light", None, 0.5, 0, weight=1)
    assert scheduler.next(0.2).id == "light" and choice.recommended.savings["fcfs"].saving > 0.1


@pytest.mark.slow
def test_a_target_bounds_the_waits_of_light_jobs(rows):
    target = Target(1, 0.99)
    free, bound = (select(rows, team(target=t), options=QUICK).recommended for t in (None, target))
    assert bound.savings["score_sort"].misses_target and bound.savings["recommended"].within_target[1] > 0.99
    # The sort by score × weight then serves overdue jobs first, and is the baseline to beat.
    assert bound.baseline == "weighted_sort" and bound.savings["weighted_sort"].settings[0] < 1
    assert bound.savings["weighted_sort"].interval[1] >= 0
    assert (
        free.savings["recommended"].cost
        < bound.savings["recommended"].cost
        < 0.8 * bound.savings["fcfs"].cost
    )


@pytest.mark.slow
def test_a_few_heavy_rows_are_warned_of(rows):
    rows.loc[rows.index[(rows.label == 1) & (rows.split == "test")][:2], "weight"] = 1e5
    assert "heav" in " ".join(select(rows, team(), options=QUICK).warnings)
