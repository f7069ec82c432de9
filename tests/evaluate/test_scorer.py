"""`RegretScorer` in scikit-learn's searches and threshold tuner."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, TunedThresholdClassifierCV
from sklearn.svm import LinearSVC

from evaluate.scorer import RegretScorer
from queueing import InputError, JobClass, System, preset, regret

RNG = np.random.default_rng(0)
Y = (RNG.random(300) < 0.3).astype(int)
X = RNG.normal(2 * Y)[:, None]
WORDS = np.where(Y, "abuse", "fine")
TWO_CLASS = preset("two_class")
NAMED = System([JobClass("abuse", 25, 50, 15), JobClass("fine", 100, 200, 1)])


def test_grid_search_selects_by_regret():
    rng = np.random.default_rng(0)
    labels = (rng.random(4000) < 0.1).astype(int)
    features = pd.DataFrame({"x": rng.normal(1.5 * labels), "team": rng.integers(2, size=4000)})

    def best_class_weight(scoring):
        grid = {"class_weight": [None, "balanced"]}
        search = GridSearchCV(LogisticRegression(), grid, scoring=scoring, error_score="raise")
        return search.fit(features, labels).best_params_["class_weight"]

    two_teams = System(
        [
            JobClass(c.label, c.arrival_rate / 2, c.service_rate, c.cost, g)
            for g in "01"
            for c in TWO_CLASS.classes
        ]
    )
    assert best_class_weight("accuracy") is None
    assert best_class_weight(RegretScorer(TWO_CLASS)) == "balanced"
    assert best_class_weight(RegretScorer(two_teams, 0.5, group="team")) == "balanced"


def test_the_score_is_minus_the_regret():
    model = LogisticRegression().fit(X, Y)
    flagged = np.array([model.predict(X)[label == Y].mean() for label in (1, 0)])
    assert RegretScorer(TWO_CLASS)(model, X, Y) == pytest.approx(
        -regret(TWO_CLASS, np.c_[flagged, 1 - flagged])
    )


def test_the_repr_is_short_and_has_the_arguments():
    text = repr(RegretScorer(preset(), 0.3, group="team"))
    assert len(text) < 200
    assert all(words in text for words in ("10 classes", "threshold=0.3", "group='team'"))


def test_a_system_with_groups_asks_for_the_group_argument():
    with pytest.raises(InputError, match="group="):
        RegretScorer(preset())(DummyClassifier().fit(X, Y), X, Y)


def test_named_labels_score_as_1_and_0_do():
    expected = RegretScorer(TWO_CLASS, 0.3)(LogisticRegression().fit(X, Y), X, Y)
    model = LogisticRegression().fit(X, WORDS)
    for system in (TWO_CLASS, NAMED):
        assert RegretScorer(system, 0.3, positive="abuse")(model, X, WORDS) == pytest.approx(expected)
        with pytest.raises(InputError, match=r"'abuse' and 'fine'.*positive="):
            RegretScorer(system, 0.3)(model, X, WORDS)


def test_the_threshold_tuner_finds_the_least_regret():
    def tuned(scorer, labels):
        model = LogisticRegression().fit(X, labels)
        options = {"cv": "prefit", "refit": False, "thresholds": [0.01, 0.3, 0.99]}
        return TunedThresholdClassifierCV(model, scoring=scorer, **options).fit(X, labels)

    expected = RegretScorer(TWO_CLASS, 0.3)(LogisticRegression().fit(X, Y), X, Y)
    for tuner in (tuned(RegretScorer(TWO_CLASS), Y), tuned(RegretScorer(NAMED, positive="abuse"), WORDS)):
        assert (tuner.best_threshold_, tuner.best_score_) == pytest.approx((0.3, expected))


def test_a_threshold_needs_probabilities():
    with pytest.raises(InputError, match=r"LinearSVC.*predict_proba.*threshold"):
        RegretScorer(TWO_CLASS, 0.5)(LinearSVC().fit(X, Y), X, Y)
