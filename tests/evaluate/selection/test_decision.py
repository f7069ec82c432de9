from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV

from evaluate.scorer import RegretScorer
from evaluate.selection import SelectOptions, select
from queueing import InputError, JobClass, System, preset, regret
from queueing.system.presets import GROUPS

QUICK = SelectOptions(max_bins=0, paths=0)
TWO = preset("two_class")


def test_the_choice_never_sees_the_test_rows(make_scores):
    frame = make_scores(groups=GROUPS)
    spoilt = frame.assign(label=frame.label.where(frame.split == "val", 1 - frame.label))
    one, other = (select(f, preset(), [0.3, 0.5], options=SelectOptions(paths=1000)) for f in (frame, spoilt))
    assert one.selected == other.selected
    assert replace(one.recommended, savings={}) == replace(other.recommended, savings={})
    assert one.recommended.model == "good"
    assert one.recommended.savings["fcfs"].saving > 0.08 > 0 > other.recommended.savings["fcfs"].saving


def test_intervals_against_a_plain_bootstrap(make_scores):
    frame = make_scores(1500, a=1.5, b=1.5).drop(columns="split")
    frame["score_b"] = (frame.score_a + frame.score_b / 4) / 1.25  # much alike, so pairing matters
    leader, second = select(frame, TWO, options=replace(QUICK, resamples=4000)).candidates
    random, draws = np.random.default_rng(1), []
    flagged = [
        (frame[frame.label == y][[f"score_{c.name[0]}" for c in (leader, second)]] >= 0.5).to_numpy()
        for y in (1, 0)
    ]
    for _ in range(2000):
        rates = np.array(
            [rows[random.integers(len(rows), size=len(rows))].mean(axis=0) for rows in flagged]
        ).T
        draws.append(regret(TWO, np.stack([rates, 1 - rates], axis=-1)))
    draws = np.array(draws)
    assert leader.interval == pytest.approx(np.quantile(draws[:, 0], (0.025, 0.975)), abs=0.004)
    assert second.gap_interval == pytest.approx(
        np.quantile(draws[:, 1] - draws[:, 0], (0.025, 0.975)), abs=0.003
    )


def test_the_verdict_is_plain(make_scores):
    frame = make_scores(erm=0.5, a=2)
    frame["score_b"] = frame.score_a + 1e-3 * (frame.score_a < 0.9)
    runner_up, base = select(frame, TWO, options=QUICK).verdict
    assert "cannot be told from the runner-up" in runner_up
    assert "is ahead of the base model, erm@0.5" in base


def test_sensitivity_against_changed_systems(make_scores):
    frame, thresholds = make_scores(good=2), np.arange(1, 20) / 20
    found = select(frame, TWO, thresholds, options=QUICK)
    for case in found.sensitivity:
        classes = [
            replace(
                c,
                **{
                    case.parameter: case.factor
                    * (c.cost.slope(1) if case.parameter == "cost" else getattr(c, case.parameter))
                },
            )
            if name == case.job_class
            else c
            for name, c in zip(TWO.names, TWO.classes, strict=True)
        ]
        regrets = (
            select(frame, System(classes), thresholds, options=replace(QUICK, resamples=0)).table().regret
        )
        assert regrets[case.selected] == pytest.approx(regrets.min())
        assert case.extra_cost == pytest.approx(regrets[found.selected] / regrets.min() - 1, abs=1e-9)
    assert len({case.selected for case in found.sensitivity}) > 1


@pytest.mark.parametrize("score", [0.0, 0.5, 1.0])
def test_a_constant_score_has_the_regret_of_fcfs(make_scores, score):
    found = select(make_scores(flat=0).assign(score_flat=score), TWO, options=SelectOptions(paths=200))
    columns = ["regret", "naive_regret", "test_regret", "cv_regret"]
    assert found.table()[columns].to_numpy(float) == pytest.approx(regret(TWO, np.eye(2), "fcfs"), abs=1e-4)


def test_one_row_of_each_class_is_enough():
    found = select({"label": [1, 0], "score": [0.9, 0.1]}, TWO, options=SelectOptions(paths=200))
    assert (found.selected, found.candidates[0].regret) == ("model@0.5", 1)


def test_other_costs_and_units(make_scores):
    frame = make_scores(groups=GROUPS)
    mixed = select(frame, preset("mixed_costs"), options=SelectOptions(paths=500))
    assert mixed.selected == "good@0.5"
    assert mixed.candidates[0].interval[0] < mixed.candidates[0].regret < mixed.candidates[0].interval[1]
    slower = System(
        [
            replace(c, arrival_rate=c.arrival_rate / 3600, service_rate=c.service_rate / 3600)
            for c in preset().classes
        ]
    )
    hourly, by_second = (
        select(frame, system, options=SelectOptions(paths=0)) for system in (preset(), slower)
    )
    assert by_second.recommended.cuts == hourly.recommended.cuts
    assert by_second.table().regret.tolist() == pytest.approx(hourly.table().regret.tolist())


def test_grid_search_selects_by_regret():
    random = np.random.default_rng(0)
    labels = (random.random(4000) < 0.1).astype(int)
    features = pd.DataFrame({"x": random.normal(1.5 * labels), "team": random.integers(2, size=4000)})
    grid = {"class_weight": [None, "balanced"]}

    def pick(scoring):
        return GridSearchCV(LogisticRegression(), grid, scoring=scoring, error_score="raise").fit(
            features, labels
        )

    teams = System(
        [
            JobClass(c.label, c.arrival_rate / 2, c.service_rate, c.cost, str(g))
            for g in (0, 1)
            for c in TWO.classes
        ]
    )
    assert pick("accuracy").best_params_ == {"class_weight": None}
    for scorer in (RegretScorer(TWO), RegretScorer(teams, 0.5, group="team")):
        assert pick(scorer).best_params_ == {"class_weight": "balanced"}
    model = LogisticRegression().fit(features, labels)
    rates = np.array([model.predict(features)[labels == y].mean() for y in (1, 0)])
    assert RegretScorer(TWO)(model, features, labels) == pytest.approx(-regret(TWO, np.c_[rates, 1 - rates]))


def test_a_scorer_without_its_groups_names_its_own_argument():
    model = DummyClassifier().fit([[0], [1]], [0, 1])
    with pytest.raises(InputError, match="group="):
        RegretScorer(preset())(model, [[0], [1]], [0, 1])
