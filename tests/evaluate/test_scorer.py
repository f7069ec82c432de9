import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import TunedThresholdClassifierCV
from sklearn.svm import LinearSVC

from evaluate.scorer import RegretScorer
from queueing import InputError, JobClass, System, preset

RANDOM = np.random.default_rng(0)
Y = (RANDOM.random(300) < 0.3).astype(int)
X = RANDOM.normal(2 * Y)[:, None]
WORDS = np.where(Y, "abuse", "fine")
TWO = preset("two_class")
NAMED = System([JobClass("abuse", 25, 50, 15), JobClass("fine", 100, 200, 1)])


def test_named_labels_score_as_1_and_0_do():
    expected = RegretScorer(TWO, 0.3)(LogisticRegression().fit(X, Y), X, Y)
    model = LogisticRegression().fit(X, WORDS)
    for system in (TWO, NAMED):
        assert RegretScorer(system, 0.3, positive="abuse")(model, X, WORDS) == pytest.approx(expected)
        with pytest.raises(InputError, match=r"'abuse' and 'fine'.*positive="):
            RegretScorer(system, 0.3)(model, X, WORDS)


def test_the_threshold_tuner_finds_the_least_regret():
    def tuned(scorer, labels):
        model = LogisticRegression().fit(X, labels)
        options = {"cv": "prefit", "refit": False, "thresholds": [0.01, 0.3, 0.99]}
        return TunedThresholdClassifierCV(model, scoring=scorer, **options).fit(X, labels)

    expected = RegretScorer(TWO, 0.3)(LogisticRegression().fit(X, Y), X, Y)
    for found in (tuned(RegretScorer(TWO), Y), tuned(RegretScorer(NAMED, positive="abuse"), WORDS)):
        assert (found.best_threshold_, found.best_score_) == pytest.approx((0.3, expected))


def test_a_threshold_needs_probabilities():
    with pytest.raises(InputError, match=r"LinearSVC has no predict_proba.*Leave threshold out"):
        RegretScorer(TWO, 0.5)(LinearSVC().fit(X, Y), X, Y)
