"""`select` in the paper's system, of one reviewer."""

import re
from dataclasses import replace

import numpy as np
import pytest

from evaluate.selection import SelectOptions, select
from queueing import System, preset, regret
from queueing.system.presets import GROUPS

QUICK = SelectOptions(max_bins=0, paths=0)
TWO_CLASS = preset("two_class")


@pytest.mark.slow
def test_the_choice_never_sees_the_test_rows(make_scores):
    frame = make_scores(groups=GROUPS)
    spoilt = frame.assign(label=frame.label.where(frame.split == "val", 1 - frame.label))
    options = SelectOptions(paths=1000)
    honest, flipped = (select(rows, preset(), [0.3, 0.5], options=options) for rows in (frame, spoilt))
    assert honest.selected == flipped.selected
    assert replace(honest.recommended, savings={}) == replace(flipped.recommended, savings={})
    assert honest.recommended.model == "good"
    assert honest.recommended.savings["fcfs"].saving > 0.08 > 0 > flipped.recommended.savings["fcfs"].saving


def test_intervals_against_a_plain_bootstrap(make_scores):
    frame = make_scores(1500, a=1.5, b=1.5).drop(columns="split")
    frame["score_b"] = (frame.score_a + frame.score_b / 4) / 1.25  # much alike, so pairing matters
    leader, second = select(frame, TWO_CLASS, options=replace(QUICK, resamples=4000)).candidates
    rng, draws = np.random.default_rng(1), []
    flagged = [
        (frame[frame.label == y][[f"score_{c.name[0]}" for c in (leader, second)]] >= 0.5).to_numpy()
        for y in (1, 0)
    ]
    for _ in range(2000):
        rates = np.array([rows[rng.integers(len(rows), size=len(rows))].mean(axis=0) for rows in flagged]).T
        draws.append(regret(TWO_CLASS, np.stack([rates, 1 - rates], axis=-1)))
    draws = np.array(draws)
    assert leader.interval == pytest.approx(np.quantile(draws[:, 0], (0.025, 0.975)), abs=0.004)
    assert second.gap_interval == pytest.approx(
        np.quantile(draws[:, 1] - draws[:, 0], (0.025, 0.975)), abs=0.003
    )


def test_a_near_copy_is_a_close_call_and_a_weak_base_model_is_not(make_scores):
    frame = make_scores(erm=0.5, a=2)
    frame["score_b"] = frame.score_a + 1e-3 * (frame.score_a < 0.9)
    runner_up, base = select(frame, TWO_CLASS, options=QUICK).leads
    assert (runner_up.role, base.role, base.rival) == ("the runner-up", "the base model", "erm@0.5")
    assert runner_up.interval[0] <= 0 <= runner_up.interval[1]
    assert base.interval[0] > 0 and base.test_gap > 0


def scaled(system, case):
    """Return the system with the one parameter of a sensitivity case multiplied by its factor."""
    classes, k = list(system.classes), system.names.index(case.job_class)
    value = classes[k].cost.slope(1) if case.parameter == "cost" else getattr(classes[k], case.parameter)
    classes[k] = replace(classes[k], **{case.parameter: case.factor * value})
    return System(classes)


def test_sensitivity_against_changed_systems(make_scores):
    frame, thresholds = make_scores(good=2), np.arange(1, 20) / 20
    choice = select(frame, TWO_CLASS, thresholds, options=QUICK)
    for case in choice.sensitivity:
        changed = select(frame, scaled(TWO_CLASS, case), thresholds, options=replace(QUICK, resamples=0))
        regrets = changed.table().regret
        assert regrets[case.selected] == pytest.approx(regrets.min())
        assert case.extra_cost == pytest.approx(regrets[choice.selected] / regrets.min() - 1, abs=1e-9)
    assert len({case.selected for case in choice.sensitivity}) > 1


@pytest.mark.parametrize("score", [0.0, 0.5, 1.0])
def test_a_constant_score_has_the_regret_of_fcfs(make_scores, score):
    choice = select(make_scores(flat=0).assign(score_flat=score), TWO_CLASS, options=SelectOptions(paths=200))
    columns = ["regret", "naive_regret", "test_regret", "cv_regret"]
    assert choice.table()[columns].to_numpy(float) == pytest.approx(
        regret(TWO_CLASS, np.eye(2), "fcfs"), abs=1e-4
    )


def test_one_row_of_each_class_is_enough():
    choice = select({"label": [1, 0], "score": [0.9, 0.1]}, TWO_CLASS, options=SelectOptions(paths=200))
    assert (choice.selected, choice.candidates[0].regret) == ("model@0.5", 1)


@pytest.mark.slow
def test_other_costs_and_units(make_scores):
    frame = make_scores(groups=GROUPS)
    mixed = select(frame, preset("mixed_costs"), options=SelectOptions(paths=500))
    assert mixed.selected == "good@0.5"
    assert mixed.candidates[0].interval[0] < mixed.candidates[0].regret < mixed.candidates[0].interval[1]
    slower = System(
        [
            replace(c, arrival_rate=c.arrival_rate / 3600, service_rate=c.service_rate / 3600)
            for c in preset().classes
        ]
    )
    hourly, by_second = (
        select(frame, system, options=SelectOptions(paths=0)) for system in (preset(), slower)
    )
    assert by_second.recommended.cuts == hourly.recommended.cuts
    assert by_second.table().regret.tolist() == pytest.approx(hourly.table().regret.tolist())


def test_the_repr_is_short_and_has_the_key_figures(make_scores):
    choice = select(make_scores(groups=GROUPS), preset(), options=SelectOptions(resamples=50, paths=200))
    best = choice.recommended
    over_fcfs = [f"{share:.1%}" for share in (best.savings["fcfs"].saving, *best.savings["fcfs"].interval)]
    for result in (choice, best):
        text = repr(result)
        assert len(text) < 600
        for figure in (best.candidate, best.policy, f"{best.cv_regret:.3f}", *over_fcfs):
            assert figure in text
        attributes = re.findall(r" \.(\w+)", text)
        assert attributes and all(hasattr(result, name) for name in attributes)


def test_the_repr_points_to_warnings_and_needs_no_simulation(make_scores):
    informative, blind = (select(make_scores(model=gap), TWO_CLASS, options=QUICK) for gap in (2, 0))
    assert ".warnings" in repr(blind)
    assert ".warnings" not in repr(informative)
