"""The calibration curve and the bins that are cut on it, above all with few labelled rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from evaluate.inputs.scores import read_scores
from evaluate.selection import SelectOptions, select
from evaluate.selection.curve import fitted_counts
from evaluate.selection.cuts import Histogram
from evaluate.selection.validation import CrossValidation
from queueing import JobClass, System, preset, regret

TWO_CLASS = preset("two_class")
QUICK = SelectOptions(resamples=0, paths=0)
TWO_GROUPS = System(
    [
        JobClass(c.label, c.arrival_rate / 2, c.service_rate, c.cost, g)
        for g in "ab"
        for c in TWO_CLASS.classes
    ]
)


def regret_on_all(sample, population, system=TWO_CLASS):
    rows = pd.concat([sample.assign(split="val"), population.assign(split="test")])
    choice = select(rows, system, options=QUICK)
    return choice.table().test_regret_age[choice.recommended.candidate]


@pytest.mark.parametrize(
    "log_odds",
    [
        lambda x, g: 1.5 * x - g,
        lambda x, g: x**2 - 2 + g,
        lambda x, g: np.where(g, x, -x),
        lambda x, g: 0 * x - 1,
    ],
    ids=["a line", "a bowl", "groups that differ", "no skill"],
)
def test_the_curve_recovers_the_probabilities_that_generated_the_rows(log_odds):
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=20_000).round(2), rng.integers(2, size=20_000)
    is_other = rng.random(len(x)) > expit(log_odds(x, group))
    rows = Histogram.of(expit(5 * x - 3), 2 * group + is_other, 4)
    fitted = fitted_counts(TWO_GROUPS, rows).counts
    for g in (0, 1):
        size = rows.counts[2 * g : 2 * g + 2].sum(axis=0)
        assert fitted[2 * g : 2 * g + 2].sum(axis=0) == pytest.approx(size)
        assert np.abs(fitted[2 * g] - size * expit(log_odds(np.unique(x), g))).sum() < 0.012 * size.sum()


@pytest.mark.slow
def test_200_real_rows_lose_little(real_data):
    """The regrets from all the rows are an independent trial's. Counted bins lose 0.037."""
    real, excess = pd.read_parquet(real_data / "civilcomments-scores.parquet"), []
    for model, best_regret in {"erm": 1.168, "irm": 1.201, "coral": 1.265}.items():
        rows = real[["label", f"score_{model}"]]
        excess += [regret_on_all(rows.sample(200, random_state=n), rows) - best_regret for n in range(6)]
    assert np.mean(excess) < 0.022


def test_a_small_group_borrows_the_shape_of_a_large_one(make_scores):
    population = make_scores(40_000, ["a", "b"], good=2)
    small = population[population.group == "b"]
    few = pd.concat([population[population.group == "a"][:1000], small[:60]])
    assert (
        regret_on_all(few, population, TWO_GROUPS) < regret_on_all(population, population, TWO_GROUPS) + 0.025
    )
    cuts = select(few.drop(columns="split"), TWO_GROUPS, options=QUICK).recommended.cuts["b"]
    assert np.bincount(np.searchsorted(cuts, small.score_good[:60], "right")).min() >= 5


def test_counts_take_over_where_no_shared_curve_fits():
    rng = np.random.default_rng(0)
    score, group = rng.random(6000), rng.choice(["a", "b"], 6000)
    label = rng.random(6000) < np.where((np.abs(score - 0.5) < 0.2) == (group == "a"), 0.6, 0.02)
    table = read_scores({"label": label, "group": group, "score": score}, TWO_GROUPS)
    bins = CrossValidation(table, 5, 0).choose_bins("model", 8)
    assert bins.cv_regret < min(t.cv_regret for t in bins.trials if t.method == "curve") - 0.1
    assert bins.cv_regret == pytest.approx(regret(TWO_GROUPS, bins.candidate.val), abs=0.02)


def test_a_rare_class_is_cut_finely():
    rng = np.random.default_rng(0)
    label = np.arange(200_000) < 100
    score = np.where(label, rng.uniform(0.9995, 1, len(label)), rng.uniform(0, 0.9996, len(label)))
    assert select({"label": label, "score": score}, TWO_CLASS, options=QUICK).recommended.cv_regret < 1.02
