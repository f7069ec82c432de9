"""A scheduler takes a job's output in the form that the score table had."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from evaluate.selection import SelectOptions, select
from queueing import InputError, JobClass, Scheduler, System, preset

QUICK = SelectOptions(paths=0, resamples=0)
RNG = np.random.default_rng(0)
IS_SPAM = RNG.random(400) < 0.3
LOGIT = RNG.normal(3 * (IS_SPAM - 0.6))
P = expit(LOGIT)
TRUTH, CONFIDENCE = np.where(IS_SPAM, "spam", "ham"), np.maximum(P, 1 - P)
NAMED, CODED = np.where(P >= 0.5, "spam", "ham"), np.where(P >= 0.5, "LABEL_1", "LABEL_0")


def scheduler_for(columns, tmp_path, **settings):
    selection = select(
        {"label": TRUTH, **columns}, preset("two_class"), positive="spam", options=QUICK, **settings
    )
    selection.scheduler().save(tmp_path / "plan.json")
    return Scheduler.load(tmp_path / "plan.json")


def serving_order(scheduler, scores, tmp_path):
    for number, score in enumerate(scores):
        scheduler.add(number, None, score, number / 1_000)
    scheduler.save(tmp_path / "waiting.json")
    reloaded = Scheduler.load(tmp_path / "waiting.json")
    return [reloaded.next(0.5).id for _ in scores]


FORMS = {
    "per cent": ({"score": 100 * P}, 100 * P, {}),
    "confidence": (
        {"prediction": NAMED, "score": CONFIDENCE},
        [{label: p} for label, p in zip(NAMED, CONFIDENCE, strict=True)],
        {},
    ),
    "a Hugging Face pipeline's dicts": (
        {"prediction": CODED, "score": CONFIDENCE},
        [{"label": label, "score": p} for label, p in zip(CODED, CONFIDENCE, strict=True)],
        {},
    ),
    "the other label's": ({"score_ham": 1 - P}, [{"ham": 1 - p} for p in P], {}),
    "rows of an array": ({"score": np.c_[1 - P, P]}, np.c_[1 - P, P], {}),
    "a dict of both": ({"score_ham": 1 - P, "score_spam": P}, [{"ham": 1 - p, "spam": p} for p in P], {}),
    "two logits": ({"score": LOGIT}, [{"spam": x + 1, "ham": 1} for x in LOGIT], {"logits": True}),
}


@pytest.mark.slow
@pytest.mark.parametrize(("columns", "scores", "settings"), FORMS.values(), ids=FORMS)
def test_each_form_is_served_as_its_probabilities_are(tmp_path, columns, scores, settings):
    expected = serving_order(scheduler_for({"score": P}, tmp_path), P, tmp_path)
    assert expected != sorted(expected)  # the scores matter
    assert serving_order(scheduler_for(columns, tmp_path, **settings), scores, tmp_path) == expected


def test_predictions_are_taken_as_the_model_spelled_them(tmp_path):
    expected = serving_order(scheduler_for({"prediction": NAMED}, tmp_path), NAMED, tmp_path)
    assert expected != sorted(expected)  # the predictions matter
    assert serving_order(scheduler_for({"prediction": CODED}, tmp_path), CODED, tmp_path) == expected


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (0.99, "label with the confidence"),
        ({"spma": 0.9}, "Did you mean 'spam'"),
        ({"spam": 90}, "from 0 to 1"),
        ([0.1, 0.9], "label with the confidence"),
    ],
)
def test_a_confidence_is_never_taken_for_a_probability(tmp_path, score, message):
    with pytest.raises(InputError, match=message):
        scheduler_for({"prediction": NAMED, "score": CONFIDENCE}, tmp_path).add(1, None, score, 0)


def test_one_of_two_logits_is_not_enough(tmp_path):
    scheduler = scheduler_for({"score_ham": -LOGIT / 2, "score_spam": LOGIT / 2}, tmp_path, logits=True)
    with pytest.raises(InputError, match="dict of the logit of each"):
        scheduler.add(1, None, 2.0, 0)
    with pytest.raises(InputError, match="takes logits"):
        scheduler.add(1, None, {"ham": 0.1, "spam": 0.9}, 0)


def test_a_confidence_in_per_cent_is_not_a_probability(tmp_path):
    scheduler = scheduler_for({"prediction": NAMED, "score": 100 * CONFIDENCE}, tmp_path)
    with pytest.raises(InputError, match="in per cent"):
        scheduler.add(1, None, {"ham": 0.98}, 0)


def three_class_scheduler(labels):
    truth = np.arange(300) % 3
    probabilities = softmax(np.random.default_rng(0).normal(2 * np.eye(3)[truth]), axis=1)
    columns = {f"score_{label}": probabilities[:, k] for k, label in enumerate(labels)}
    system = System([JobClass(label, 10, 30, 10**k) for k, label in enumerate(labels)])
    return select({"label": np.array(labels)[truth], **columns}, system, options=QUICK).scheduler()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("score", "message"),
    [
        (0.5, "'low', 'mid' and 'high'"),
        ("high", "dict of the probability"),
        ([0.1, 0.2, 0.7], "dict of the probability"),  # in which order?
        ({"low": 0.3, "high": 0.7}, "a number for each"),
        ({"low": 0.9, "mid": 0.9, "high": 0.7}, "sum to 1"),
        ({"low": 0.3, "mid": float("nan"), "high": 0.7}, "dict of the probability"),
    ],
)
def test_class_probabilities_must_cover_every_class_and_sum_to_1(score, message):
    scheduler = three_class_scheduler(["low", "mid", "high"])
    with pytest.raises(InputError, match=message):
        scheduler.add(1, None, score, 0)
    assert len(scheduler) == 0


@pytest.mark.parametrize("kind", [list, np.array, lambda values: pd.Series(values, ["a", "b", "c"])[::-1]])
def test_a_list_is_taken_where_its_order_is_unambiguous(kind):
    scheduler = three_class_scheduler(["a", "b", "c"])
    scheduler.add("cheap", None, kind([0.9, 0.05, 0.05]), 0)
    scheduler.add("costly", None, kind([0.05, 0.05, 0.9]), 0)
    assert scheduler.next(1) == ("costly", None, {"a": 0.05, "b": 0.05, "c": 0.9}, 0)
