from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ttest_ind_from_stats
from sklearn.metrics import recall_score, roc_auc_score

from evaluate.selection import SelectOptions, select
from pipeline.wording.ranking import seeds_figures, seeds_table
from queueing import preset, simulate

TWO = preset("two_class")


def spread(values):
    return pytest.approx({"mean": np.mean(values), "sd": np.std(values, ddof=1)})


@pytest.fixture(scope="module")
def lucky(make_scores):
    """One seed of `erratic` is the best model by far, and its family is the worse one."""
    gaps = {"erratic": (0.3, 3.5, 0.3), "steady": (1.8, 2.1, 1.9)}
    scores = make_scores(
        4000, **{f"{name}_seed{n}": gap for name in gaps for n, gap in enumerate(gaps[name])}
    )
    return scores, select(scores, TWO, options=SelectOptions(paths=2000, resamples=50))


def test_a_lucky_seed_wins_nothing(lucky):
    choice = lucky[1]
    assert choice.table().regret.idxmin().startswith("erratic_seed1")
    assert choice.selected == "steady_seed0@0.5"
    assert choice.recommended.model == "steady_seed0"
    assert choice.recommended.savings["most_accurate"].candidate == "steady_seed0@0.5"
    rivals = {lead.rival for lead in choice.leads} | {case.selected for case in choice.sensitivity}
    assert all("_seed0@" in name for name in rivals)
    assert any("do not compete" in note for note in choice.notes)


@pytest.mark.parametrize("measure", ["regret", "cost"])
def test_methods_that_tie_over_seeds_cannot_be_told_apart(make_scores, measure):
    gaps = {"a_seed1": 2.6, "a_seed2": 1.4, "a_seed3": 2.0, "b_seed1": 1.4, "b_seed2": 2.6, "b_seed3": 2.0}
    system = TWO if measure == "regret" else replace(TWO.at_load(0.8), sharing="shared")
    choice = select(
        make_scores(8000, **gaps), system, options=SelectOptions(paths=300, resamples=100, max_bins=0)
    )
    lead = choice.leads[0]
    assert lead.measure == measure
    assert "cannot be told from" in choice.verdict[0]
    assert lead.needs_seeds
    assert measure == "cost" or choice.more_labels.rival is None

    key = "cv_regret" if measure == "regret" else "cost"
    by_name = {row["name"][0]: row[key] for row in choice.seeds}
    ours, theirs = by_name[choice.recommended.model[0]], by_name[lead.model[0]]
    welch = ttest_ind_from_stats(*theirs.values(), 3, *ours.values(), 3, equal_var=False)
    scale = theirs["mean"] if measure == "cost" else 1
    assert lead.gap == pytest.approx((theirs["mean"] - ours["mean"]) / scale)
    # A gap of just the margin would have a p-value of 5%.
    at_margin = ttest_ind_from_stats(
        lead.seed_margin * scale, theirs["sd"], 3, 0, ours["sd"], 3, equal_var=False
    )
    assert at_margin.pvalue == pytest.approx(0.05) and welch.pvalue > 0.05


def test_the_figures_over_seeds(lucky):
    scores, choice = lucky
    test, by_name = scores[scores.split == "test"], {row["name"]: row for row in choice.seeds}
    columns, family = [test[f"score_steady_seed{n}"] for n in range(3)], by_name["steady@0.5"]
    recalls = [recall_score(test.label, column >= 0.5, average=None) for column in columns]
    assert family["seeds"] == 3
    assert family["regret"] == spread(choice.table().regret.filter(regex=r"steady.*@0\.5"))
    assert family["auc"] == spread([roc_auc_score(test.label, column) for column in columns])
    assert family["worst_group_accuracy"] == spread(np.min(recalls, axis=1))

    costs, val = [], scores[scores.split == "val"]
    for n in range(3):
        believed, actual = (
            [[toxic, 1 - toxic], [1 - safe, safe]]
            for rows in (val, test)
            for safe, toxic in [recall_score(rows.label, rows[f"score_steady_seed{n}"] >= 0.5, average=None)]
        )
        costs.append(
            simulate(TWO, [family["policy"]], believed, actual, paths=2000, preemptive=False)[0].cost
        )
    assert family["cost"] == spread(costs)


def test_bins_are_summed_up_by_age(lucky):
    choice = lucky[1]
    by_age = choice.table().test_regret_age.filter(regex="steady.*@bins")
    for table, expected in (
        (seeds_table, f"{by_age.mean():.3f} ± {by_age.std():.3f}"),
        (seeds_figures, pytest.approx(by_age.mean())),
    ):
        headers, rows = table(choice.seeds)
        bins = dict(zip(headers, next(row for row in rows if row[0] == "steady@bins"), strict=True))
        assert (bins["test regret by age"], bins["test regret by length"]) == (expected, None)


def test_a_summary_that_was_stored_with_fewer_keys_is_shown():
    figures = {"mean": 1.5, "sd": 0.25}
    stored = {"name": "erm@0.5", "seeds": 2, "regret": figures, "test_regret": None, "accuracy": figures}
    assert seeds_table([stored]) == (
        ("candidate", "seeds", "validation regret"),
        [("erm@0.5", 2, "1.500 ± 0.250")],
    )
