"""Confidence intervals, the paired test and the two bootstraps, against SciPy and closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from evaluate.candidates import threshold_candidates
from evaluate.comparison.bootstrap import DayBootstrap, RowBootstrap
from evaluate.comparison.inference import Measurement, paired_test, share_interval
from evaluate.inputs.scores import read_scores
from queueing import preset


@pytest.mark.parametrize("seed", range(20))
def test_intervals_and_tests_match_scipy(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(0.7, 1, 8), rng.normal(0, 3, 5)
    assert Measurement.of_mean(x).interval() == pytest.approx(stats.ttest_1samp(x, 0).confidence_interval())
    welch = stats.ttest_ind(x, y, equal_var=False).confidence_interval(1 - 0.05 / 3)
    assert Measurement.of_mean(x).plus(Measurement.of_mean(-y)).interval(3) == pytest.approx(welch)
    p_value = stats.ttest_1samp(x, 0, alternative="greater").pvalue
    assert (paired_test(x), paired_test(x, 4)) == (p_value < 0.05, p_value < 0.05 / 4)


def test_no_gain_at_all_is_not_significant():
    assert not paired_test(np.zeros(5))


@pytest.mark.parametrize(("on_time", "jobs"), [(400, 400), (0, 12), (37, 40)])
def test_a_share_without_spread_has_the_exact_binomial_interval(on_time, jobs):
    exact = stats.binomtest(on_time, jobs).proportion_ci(method="exact")
    assert share_interval(Measurement(on_time / jobs, 0.0), jobs) == pytest.approx(exact)


@pytest.fixture
def table(make_scores):
    scores = make_scores(400, one=2).drop(columns="split")
    return read_scores(scores.assign(score_twin=scores.score_one), preset("two_class"))


@pytest.mark.parametrize("has_rows", [False, True])
def test_resampled_shares_have_the_moments_of_a_dirichlet_with_one_more_row(table, has_rows):
    candidates = threshold_candidates(table, (0.2, 0.7))[:2]
    bootstrap = RowBootstrap(table.system, 20_000, 0, table.val if has_rows else None)
    matrices = bootstrap.matrices({candidate: candidate.val_counts for candidate in candidates})
    for candidate in candidates:
        shares, counts = matrices[candidate], candidate.val_counts
        np.testing.assert_allclose(shares[0], candidate.val)
        rows = counts.sum(axis=1) + 1
        mean = (counts[:, 0] + 0.5) / rows
        np.testing.assert_allclose(shares[1:, :, 0].mean(axis=0), mean, atol=2e-3)
        np.testing.assert_allclose(shares[1:, :, 0].var(axis=0), mean * (1 - mean) / (rows + 1), rtol=0.1)
    # The rows over the higher threshold are among those over the lower, in every resample.
    assert (matrices[candidates[1]][:, :, 0] <= matrices[candidates[0]][:, :, 0] + 1e-12).all()


def test_models_are_resampled_together_only_if_their_rows_are_known(table):
    counts = {candidate: candidate.val_counts for candidate in threshold_candidates(table)}

    def correlation_between_twins(rows):
        matrices = RowBootstrap(table.system, 2_000, 0, rows).matrices(counts)
        return np.corrcoef([matrix[1:, 0, 0] for matrix in matrices.values()])[0, 1]

    assert abs(correlation_between_twins(None)) < 0.1
    assert correlation_between_twins(table.val) > 0.9


def test_the_bootstrap_of_independent_days_gives_the_standard_error_of_their_mean():
    class FakeLog(SimpleNamespace):
        def __len__(self):
            return len(self.day)

    totals, day = np.random.default_rng(0).gamma(9, size=30), np.repeat(np.arange(30), 4)
    days = DayBootstrap.of(FakeLog(day=day, when=lambda *_, **__: ""), slice(None), None, 0)
    measured = days.measure(days.sums(totals[day] / 4)[:, 0] / 30)
    assert measured[:3] == pytest.approx((totals.mean(), stats.sem(totals), 29), rel=0.06)
