"""Models named *_seedN, which are ranked and compared by their means."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ttest_ind_from_stats
from sklearn.metrics import confusion_matrix, recall_score, roc_auc_score

from evaluate.selection import SelectOptions, select
from queueing import preset, simulate

TWO_CLASS = preset("two_class")


def approx_mean_and_sd(values):
    return pytest.approx({"mean": np.mean(values), "sd": np.std(values, ddof=1)})


@pytest.fixture(scope="module")
def with_outlier(make_scores):
    """One seed of `erratic` is the best model by far, and its family is the worse one."""
    gaps = {"erratic": (0.3, 3.5, 0.3), "steady": (1.8, 2.1, 1.9)}
    scores = make_scores(
        4000, **{f"{name}_seed{n}": gap for name in gaps for n, gap in enumerate(gaps[name])}
    )
    return scores, select(scores, TWO_CLASS, options=SelectOptions(paths=2000, resamples=50))


def test_one_outlying_seed_wins_nothing(with_outlier):
    _, choice = with_outlier
    assert choice.table().regret.idxmin().startswith("erratic_seed1")
    assert choice.selected == "steady_seed0@0.5"
    assert choice.recommended.model == "steady_seed0"
    assert choice.recommended.savings["most_accurate"].candidate == "steady_seed0@0.5"
    compared = {lead.rival for lead in choice.leads} | {case.selected for case in choice.sensitivity}
    assert all("_seed0@" in name for name in compared)
    assert any("_seedN" in note for note in choice.notes)


@pytest.mark.parametrize("measure", ["regret", "cost"])
def test_methods_that_tie_over_seeds_do_not_differ_significantly(make_scores, measure):
    gaps = {"a_seed1": 2.6, "a_seed2": 1.4, "a_seed3": 2.0, "b_seed1": 1.4, "b_seed2": 2.6, "b_seed3": 2.0}
    system = TWO_CLASS if measure == "regret" else replace(TWO_CLASS.at_load(0.8), sharing="shared")
    choice = select(
        make_scores(8000, **gaps), system, options=SelectOptions(paths=300, resamples=100, max_bins=0)
    )
    lead = choice.leads[0]
    assert lead.measure == measure
    assert lead.interval[0] < 0 < lead.interval[1]
    assert lead.needs_seeds
    assert measure == "cost" or choice.more_labels.rival is None

    key = "cv_regret" if measure == "regret" else "cost"
    by_name = {row["name"][0]: row[key] for row in choice.seeds}
    ours, theirs = by_name[choice.recommended.model[0]], by_name[lead.model[0]]
    welch = ttest_ind_from_stats(*theirs.values(), 3, *ours.values(), 3, equal_var=False)
    scale = theirs["mean"] if measure == "cost" else 1
    assert lead.gap == pytest.approx((theirs["mean"] - ours["mean"]) / scale)
    # A gap of just the half-width would have a p-value of 5%.
    at_half_width = ttest_ind_from_stats(
        lead.seed_margin * scale, theirs["sd"], 3, 0, ours["sd"], 3, equal_var=False
    )
    assert at_half_width.pvalue == pytest.approx(0.05) and welch.pvalue > 0.05


def test_the_figures_over_seeds(with_outlier):
    scores, choice = with_outlier
    test, by_name = scores[scores.split == "test"], {row["name"]: row for row in choice.seeds}
    columns, family = [test[f"score_steady_seed{n}"] for n in range(3)], by_name["steady@0.5"]
    recalls = [recall_score(test.label, column >= 0.5, average=None) for column in columns]
    assert family["seeds"] == 3
    assert family["regret"] == approx_mean_and_sd(choice.table().regret.filter(regex=r"steady.*@0\.5"))
    assert family["auc"] == approx_mean_and_sd([roc_auc_score(test.label, column) for column in columns])
    assert family["worst_group_accuracy"] == approx_mean_and_sd(np.min(recalls, axis=1))

    costs, val = [], scores[scores.split == "val"]
    for n in range(3):
        believed, actual = (
            confusion_matrix(
                rows.label, rows[f"score_steady_seed{n}"] >= 0.5, labels=[1, 0], normalize="true"
            )
            for rows in (val, test)
        )
        costs.append(
            simulate(TWO_CLASS, [family["policy"]], believed, actual, paths=2000, preemptive=False)[0].cost
        )
    assert family["cost"] == approx_mean_and_sd(costs)


def test_the_summary_of_bins_has_their_regret_by_age_and_no_worst_group(with_outlier):
    _, choice = with_outlier
    bins = next(family for family in choice.seeds if family["name"] == "steady@bins")
    assert bins["test_regret_age"] == approx_mean_and_sd(
        choice.table().test_regret_age.filter(regex="steady.*@bins")
    )
    assert bins["worst_group_accuracy"] is None
