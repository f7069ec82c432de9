"""`combine`, against the model that generated the labels, and from a table to a scheduler."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score

from evaluate.combining import cross_fit
from evaluate.inputs.scores import read_scores
from evaluate.selection import SelectOptions, select
from queueing import InputError, JobClass, Scheduler, System, preset

COLUMNS = ["bent", "count", "noise"]
NO_SIMULATION = SelectOptions(paths=0, resamples=0)


def system_of(labels):
    return System([JobClass(label, 20, 20 * labels, cost=5**label) for label in range(labels)])


def generated(rows, labels, seed=0):
    """Return signals, labels and the true probabilities. The first effect is bent, and a blank tells."""
    rng = np.random.default_rng(seed)
    signals = np.c_[rng.normal(size=rows), rng.poisson(2, rows), 1e6 * rng.lognormal(0, 2, rows)]
    is_blank = rng.random(rows) < 0.1
    effect = np.where(is_blank, 2, 1.5 * np.abs(signals[:, 0]))
    logits = np.c_[np.zeros(rows), effect + 0.5 * signals[:, 1] - 4, -signals[:, 1]][:, :labels]
    truth = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
    signals[is_blank, 0] = np.nan
    return signals, (rng.random((rows, 1)) > truth.cumsum(axis=1)).sum(axis=1), truth


@pytest.mark.parametrize("labels", [2, 3])
def test_the_fit_comes_near_the_true_model_and_beats_a_straight_one(labels):
    system, (signals, label, _) = system_of(labels), generated(6_000, labels)
    combination, _ = cross_fit(system, COLUMNS, signals, label)
    new_signals, new_label, truth = generated(20_000, labels, seed=1)
    ours = combination.probabilities(new_signals)[:, np.argsort(system.labels)]
    straight = LogisticRegression().fit(np.nan_to_num(signals[:, :2]), label)
    straight_loss = log_loss(new_label, straight.predict_proba(np.nan_to_num(new_signals[:, :2])))
    assert log_loss(new_label, ours) < log_loss(new_label, truth) + 0.005 < straight_loss - 0.03
    assert np.abs(ours - truth).mean() < 0.02


def test_cross_fitted_scores_of_noise_tell_nothing():
    aucs, system = [], system_of(2)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        noise, label = rng.normal(size=(200, 12)), rng.integers(2, size=200)
        combination, held_out = cross_fit(system, list("abcdefghijkl"), noise, label)
        column = system.labels.index("1")
        aucs.append(
            [roc_auc_score(label, p[:, column]) for p in (held_out, combination.probabilities(noise))]
        )
    out_of_sample, in_sample = np.mean(aucs, axis=0)
    assert abs(out_of_sample - 0.5) < 0.05 < in_sample - 0.55


def test_a_rare_label_stays_calibrated_when_the_common_one_is_thinned(monkeypatch):
    monkeypatch.setattr("evaluate.combining._MAX_ROWS_PER_LABEL", 1_500)
    system, (signals, label, _) = system_of(2), generated(6_000, 2)
    _, held_out = cross_fit(system, COLUMNS, signals, label)
    assert held_out[:, system.labels.index("1")].mean() == pytest.approx(label.mean(), abs=0.015)


@pytest.mark.parametrize("labels", [2, 3])
def test_a_saved_plan_gives_raw_columns_the_tables_own_probabilities(tmp_path, labels):
    system, (signals, label, _) = system_of(labels), generated(2_000, labels)
    frame = pd.DataFrame(signals, columns=COLUMNS).assign(label=label, split=["val", "test"] * 1_000)
    choice = select(frame, system, options=NO_SIMULATION, combine=COLUMNS)
    choice.scheduler().save(tmp_path / "plan.json")
    terms = json.loads((tmp_path / "plan.json").read_text())["combination"]["terms"]
    scheduler, test_rows = Scheduler.load(tmp_path / "plan.json"), signals[1::2][:50]
    scores = read_scores(frame, system, combine=COLUMNS).test.values["combined"][:50]
    for id, row in enumerate(test_rows):
        logits = sum(
            np.array([np.interp(x, term["knots"], effects) for effects in np.transpose(term["effects"])])
            if not np.isnan(x)
            else np.array(term["if_missing"])
            for x, term in zip(row, terms, strict=True)
        )
        by_hand = np.exp(logits) / np.exp(logits).sum()
        assert scores[id] == pytest.approx(by_hand[system.labels.index("1")] if labels == 2 else by_hand)
        scheduler.add(id, None, {c: None if np.isnan(x) else x for c, x in zip(COLUMNS, row, strict=True)}, 0)
    served = [job.id for job in iter(lambda: scheduler.next(1), None)]
    urgency = scores if labels == 2 else scores @ [5 ** int(label) for label in system.labels]
    assert urgency[served[:10]].min() > urgency[served[-10:]].max()
    scheduler.add("words", None, {"bent": "Y", "count": "no", "noise": True, "text": "hello"}, 0)
    assert scheduler.next(1).score == {"bent": 1, "count": 0, "noise": 1}
    for score, message in (
        (0.5, "a dict with a number for each"),
        ({"bent": 1}, "lacks 'count' and 'noise'"),
    ):
        with pytest.raises(InputError, match=message):
            scheduler.add("bad", None, score, 0)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["a", "label"], "is the label"),
        (["a", "A"], "twice"),
        (["a", "wrods"], "'words'"),
        (["a", "words"], "row 1.*not a number"),
        (["a", "empty"], "blank, as in every row"),
    ],
)
def test_columns_that_cannot_be_combined_are_refused(columns, message):
    table = {"label": [1, 0] * 10, "a": range(20), "words": ["x"] * 20, "empty": [np.nan] * 20}
    with pytest.raises(InputError, match=message):
        read_scores(pd.DataFrame(table), preset("two_class"), combine=columns)


@pytest.mark.slow
def test_five_real_signals_beat_the_best_of_them(real_data):
    columns = ["perspective", "sentiment", "subjectivity", "polarity", "politeness"]
    choice = select(
        real_data / "code-review-signals.csv",
        preset("two_class"),
        columns={"score_perspective": "perspective"},
        options=NO_SIMULATION,
        combine=columns,
    )
    regrets = choice.table().test_regret_age
    assert regrets["combined@bins"] <= 1.25 and regrets["perspective@bins"] == pytest.approx(1.282, abs=0.002)
