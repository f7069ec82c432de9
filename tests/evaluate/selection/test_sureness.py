"""Intervals and claims, against generated scores whose true confusion matrices have a formula."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logit, ndtr

from evaluate.selection import SelectOptions, select
from queueing import Arm, Cost, JobClass, System, preset, regret, simulate

TWO = preset("two_class")
QUICK = SelectOptions(paths=0, resamples=400)
GAP = 1.8


def draw(rows, seed, models=1):
    """Each model is as good as the next."""
    random = np.random.default_rng(seed)
    label = (np.arange(rows) % 8 == 0).astype(int)
    scores = {f"score_m{n}": expit(random.normal(GAP * (label - 0.5))) for n in range(models)}
    return {"label": label, **scores}


def true_confusion(candidate):
    (route,) = candidate.routes
    edges = np.array([-np.inf, *logit(route.cuts), np.inf])
    matrix = np.zeros((2, len(route.queues)))
    matrix[:, route.queues] = np.diff(ndtr(edges - np.array([[GAP / 2], [-GAP / 2]])))
    return matrix


def candidate_named(choice, name):
    return next(own for own in choice.internals.candidates if own.name == name)


def test_the_interval_of_bins_holds_their_regret_on_jobs_to_come():
    held, widths = [], []
    for seed in range(30):
        choice = select(draw(400, seed), TWO, options=QUICK)
        bins, (low, high) = candidate_named(choice, "m0@bins"), choice.table().interval["m0@bins"]
        held.append(low <= regret(TWO, true_confusion(bins), "pcmu_age", believed=bins.believed) <= high)
        widths.append(high - low)
    assert np.mean(held) >= 0.9
    assert np.mean(widths) < 0.25  # of the 0.5 between a perfect classifier and none


def test_the_luckiest_of_many_equals_is_not_called_better():
    claims, held = [], []
    for seed in range(10):
        choice = select(draw(800, seed, models=100), TWO, options=replace(QUICK, max_bins=0))
        claims += [sentence for sentence in choice.verdict if "is ahead of" in sentence]
        low, high = choice.candidates[0].interval
        held.append(low <= regret(TWO, true_confusion(choice.internals.candidates[0])) <= high)
        assert "as the best of" in choice.verdict[0]
    assert len(claims) <= 1
    assert sum(held) >= 9


def test_how_sure_is_about_the_recommendation(make_scores):
    choice = select(make_scores(4000), TWO, options=QUICK)
    assert (choice.selected, choice.recommended.candidate) == ("good@0.5", "good@bins")
    assert choice.verdict[0].startswith("good@bins is ahead of the runner-up, poor@bins")
    assert {case.selected for case in choice.sensitivity} == {"good@bins"}


def test_an_unchanged_plan_costs_what_the_formula_says(make_scores):
    choice = select(make_scores(good=2), TWO, options=QUICK)
    believed = candidate_named(choice, choice.recommended.candidate).believed
    toxic, other = TWO.classes
    changed = replace(TWO, classes=[replace(toxic, cost=2 * toxic.cost.slope(1)), other])
    loads, costs = (
        changed.arrival_rates * np.array([1 / changed.service_rates, changed.quadratic_costs])
    ) @ believed
    ages = loads / ((TWO.arrival_rates * TWO.quadratic_costs) @ believed)
    case = next(c for c in choice.sensitivity if (c.job_class, c.parameter, c.factor) == ("toxic", "cost", 2))
    assert case.unchanged_cost == pytest.approx(
        costs @ ages**2 / (loads @ ages) ** 2 * (loads**2 / costs).sum() - 1
    )


def test_more_labels_are_asked_for_only_where_they_would_help():
    few, many = (select(draw(rows, 0), TWO, options=QUICK).more_labels for rows in (160, 20_000))
    assert few.rows < few.rows_needed < 5_000
    assert select(draw(2 * few.rows_needed, 0), TWO, options=QUICK).more_labels.plan_gain < 0.005
    assert (many.rows_needed, many.rival) == (None, None)
    rows = draw(4_000, 0)
    tied = select(rows | {"score_m1": np.roll(rows["score_m0"], 8)}, TWO, options=QUICK)  # within each label
    assert tied.more_labels.rival.split("@")[0] != tied.recommended.model
    assert tied.more_labels.rows_needed > 4_000


def test_a_handful_of_rows_settles_nothing():
    for seed in range(10):
        choice = select(draw(40, seed, models=3), TWO, options=QUICK)
        assert all("too few labels" in sentence for sentence in choice.verdict)
        assert choice.more_labels.rows_needed >= 800
        assert choice.more_labels.rival_gain < 1


def test_a_team_is_judged_by_its_own_simulated_cost():
    toxic, other = JobClass(1, 13.5, 10, Cost.deadline(0.5, 20)), JobClass(0, 101, 45, Cost.deadline(2, 1))
    rows = draw(4_000, 0)
    rows["score_blind"] = np.random.default_rng(1).random(4_000)
    team = System([toxic, other], sharing="shared", reviewers=4)
    choice = select(rows, team, options=replace(QUICK, paths=1_000))
    lead = choice.leads[0]
    assert (lead.model, lead.measure) == ("blind", "cost")
    assert 0 < lead.interval[0] < lead.gap == choice.recommended.savings["runner_up"].saving
    assert choice.more_labels.rival != "blind@bins"
    # The load is 0.9, and each class brings over a quarter of it.
    overloads = {(case.parameter, case.factor) for case in choice.sensitivity if case.overloads}
    assert overloads == {("arrival_rate", 2), ("service_rate", 0.5)}


def test_the_cost_interval_covers_the_rows_and_not_just_the_simulation():
    choice = select(draw(300, 1), TWO, options=SelectOptions(resamples=0))
    best, plan = choice.recommended.savings["recommended"], choice.internals.plan
    actual = true_confusion(candidate_named(choice, best.candidate))
    arm = Arm(plan.policy, plan.confusion, actual, plan.nominal, None, False, plan.parameters)
    low, high = best.cost_interval
    assert low < simulate(TWO, [arm], seed=9)[0].cost < high
    assert high - best.cost > 3 * best.stderr
