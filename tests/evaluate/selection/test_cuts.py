"""Optimal cut points against brute force, and cross-validated regret against test regret."""

import itertools

import numpy as np
import pytest

from evaluate.candidates import normalise_counts, threshold_candidates
from evaluate.inputs.scores import read_scores
from evaluate.segmentation import best_splits
from evaluate.selection.cuts import Histogram, loads_and_cost_flows, optimal_cuts
from evaluate.selection.validation import PROFILE_THRESHOLDS, CrossValidation, fit_bins, regret_by_threshold
from queueing import JobClass, System, preset, regret
from queueing.system.presets import GROUPS


@pytest.mark.parametrize("seed", range(25))
def test_optimal_cuts_against_brute_force_in_two_groups(seed):
    rng = np.random.default_rng(seed)
    system = System([JobClass(label, *rng.uniform(1, 30, 3), group) for group in "ab" for label in (1, 0)])
    true_class = np.append(range(4), rng.integers(4, size=26))
    score = rng.integers(7, size=30) / 6
    table = read_scores(
        {"label": 1 - true_class % 2, "group": np.array(["a", "b"])[true_class // 2], "score": score}, system
    )
    for bins in (1, 2, 3):
        matrices = []
        for cuts in itertools.product(itertools.combinations(np.arange(1, 7) / 6, bins - 1), repeat=2):
            counts = np.zeros((4, 2 * bins))
            for k, value in zip(true_class, score, strict=True):
                counts[k, k // 2 * bins + sum(value >= cut for cut in cuts[k // 2])] += 1
            matrices.append(counts / counts.sum(axis=1, keepdims=True))
        assert regret(system, fit_bins(table, "model", bins).val) == pytest.approx(
            regret(system, matrices).min(), abs=1e-12
        )


@pytest.mark.parametrize("shape", ["noise", "rising", "alternating"])
def test_the_pruned_programme_against_the_plain_one(shape):
    rng = np.random.default_rng(0)
    costs = rng.uniform(0.1, 3, 400)
    ratios = {"noise": rng.random(400), "rising": np.arange(400) / 400, "alternating": np.arange(400) % 2}
    loads = costs * (0.1 + ratios[shape])
    load, cost = np.append(0, loads.cumsum()), np.append(0, costs.cumsum())
    gain = np.triu((load - load[:, None]) ** 2 / np.maximum(cost - cost[:, None], 1e-9))
    best = gain[0]
    for split in best_splits(loads, costs, 9):
        edges = [0, *split, 400]
        assert gain[edges[:-1], edges[1:]].sum() == pytest.approx(best[-1], rel=1e-12)
        best = np.triu(best[:, None] + gain).max(axis=0)


def test_thinning_the_places_to_cut_a_curve_loses_next_to_nothing():
    scores = np.linspace(0.001, 0.999, 2_000)
    curve = Histogram(scores, 100 * np.array([scores**4, 1 - scores**4]))
    system = preset("two_class")
    all_cuts = (optimal_cuts(curve, loads_and_cost_flows(system), 8, min_rows)[-1] for min_rows in (1, 5))
    optimal, thinned = (regret(system, normalise_counts(curve.binned(cuts))) for cuts in all_cuts)
    assert optimal < thinned < optimal + 1e-5


def test_a_cut_separates_neighbouring_floats():
    columns = {"label": [0, 1], "score": [0.5, np.nextafter(0.5, 1)]}
    assert fit_bins(read_scores(columns, preset("two_class")), "model", 2).val.tolist() == [[0, 1], [1, 0]]


def test_cross_validation_is_not_fooled_by_noise(make_scores):
    """Any gain from these scores is an illusion. The best of many trials keeps a little of it."""
    fitted, validated = [], []
    for seed in range(4):
        table = read_scores(make_scores(3000, GROUPS, seed, noise=0), preset())
        blind = regret(preset(), fit_bins(table, "noise", 1).val)
        fitted.append(blind - regret(preset(), fit_bins(table, "noise", 8).val))
        validated.append(blind - CrossValidation(table, 5, 0).choose_bins("noise", 8).cv_regret)
    assert min(fitted) > 0.05
    assert np.mean(validated) < 0.1 * np.mean(fitted)


def test_cross_validated_regret_predicts_the_test_regret(make_scores):
    table = read_scores(make_scores(200_000, GROUPS), preset())
    validation, (plain, _) = CrossValidation(table, 5, 0), threshold_candidates(table)
    bins, threshold = validation.choose_bins("good", 6), validation.validate(plain)
    for entry in (bins, threshold):
        on_test = regret(preset(), entry.candidate.test, "pcmu_age", believed=entry.candidate.believed)
        assert entry.cv_regret == pytest.approx(on_test, abs=0.01)
    assert bins.cv_regret < threshold.cv_regret - 0.03


def test_the_threshold_curve_against_candidates(make_scores):
    table = read_scores(make_scores(groups=GROUPS, good=2).round(2), preset())
    one_by_one = [
        regret(preset(), candidate.val) for candidate in threshold_candidates(table, PROFILE_THRESHOLDS)
    ]
    assert regret_by_threshold(table, "good") == pytest.approx(one_by_one)
