"""Scores at the ends of their scale."""

import re

import numpy as np
import pytest
from scipy.special import expit

from evaluate.inputs.scores import read_scores
from evaluate.score_table import base_model
from queueing import InputError, JobClass, System, preset

RNG = np.random.default_rng(0)
LABEL = np.r_[1, 0, RNG.random(298) < 0.3].astype(int)
LOGIT = RNG.normal(3 * (LABEL - 0.6))
EXACT = np.r_[1, 0, expit(LOGIT[2:])]
ROUNDED = np.r_[1.0000001, -1e-7, EXACT[2:]]


def read(columns, **settings):
    return read_scores({"label": LABEL, **columns}, preset("two_class"), **settings)


def divisors(table):
    advice = (re.search(r"saturate.*Divide them by ([\d,]+\d)", note) for note in table.notes)
    return [int(match[1].replace(",", "")) for match in advice if match]


@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        ({"score": ROUNDED}, {}),
        ({"score": ROUNDED}, {"percent": False}),
        ({"score": 100 * ROUNDED}, {}),
        ({"score": 100 * ROUNDED}, {"percent": True}),
        ({"score_0": 1 - ROUNDED, "score_1": ROUNDED}, {}),
        ({"score_0": 100 - 100 * ROUNDED, "score_1": 100 * ROUNDED}, {}),
    ],
)
def test_a_score_just_outside_its_scale_counts_as_the_end(columns, settings):
    (scores,) = read(columns, **settings).val.values.values()
    assert scores[:2].tolist() == [1, 0]
    assert scores == pytest.approx(EXACT)


@pytest.mark.parametrize("stray", [1.001, -0.001])
def test_more_than_rounding_is_refused(stray):
    with pytest.raises(InputError, match=r"row 300: score .*0 to 1\b"):
        read({"score": np.r_[ROUNDED[:-1], stray]})


@pytest.mark.parametrize("factor", [30, 10_000, 1e12])
@pytest.mark.parametrize("form", [lambda x: {"score": x}, lambda x: {"score_0": -x / 2, "score_1": x / 2}])
def test_the_advice_for_saturated_logits_restores_their_order(form, factor):
    logits = np.r_[1e30, factor * LOGIT[1:]]
    (divisor,) = divisors(read(form(logits), logits=True))
    table = read(form(logits / divisor), logits=True)
    assert not divisors(table)
    assert table.val.values["model"].argsort().tolist() == logits.argsort().tolist()


def test_the_logits_of_three_classes_saturate_too():
    truth, system = np.arange(300) % 3, System([JobClass(label, 1, 9, 1) for label in "abc"])
    logits = 1_000 * RNG.normal(2 * np.eye(3)[truth])
    columns = {"label": np.array(list("abc"))[truth], "score": logits}
    (divisor,) = divisors(read_scores(columns, system, logits=True))
    table = read_scores(columns | {"score": logits / divisor}, system, logits=True)
    assert table.val.values["model"].max() < 1


@pytest.mark.parametrize("logits", [5 * LOGIT, 1_000 * np.sign(LOGIT), np.minimum(50 * LOGIT, 5)])
def test_large_logits_that_lose_no_order_get_no_note(logits):
    assert not divisors(read({"score": logits}, logits=True))


@pytest.mark.parametrize(("other", "base"), [("erm", "erm"), ("erm_seed1", "erm_seed1"), ("ermine", "old")])
def test_a_name_that_only_starts_like_erm_is_not_the_base_model(other, base):
    assert base_model(["old", other]) == base
