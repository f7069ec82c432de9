"""Confidence intervals and advice on labelling, on scores whose true confusion matrices are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logit, ndtr

from evaluate.selection import SelectOptions, select
from evaluate.selection.confidence import Lead, describe_lead
from queueing import Arm, Cost, JobClass, System, preset, regret, simulate

TWO_CLASS = preset("two_class")
QUICK = SelectOptions(paths=0, resamples=400)
# How far apart the two labels' logits are, in standard deviations.
SEPARATION = 1.8


def draw(rows, seed, models=1):
    """Draw labels, and the scores of equally good models."""
    rng = np.random.default_rng(seed)
    label = (np.arange(rows) % 8 == 0).astype(int)
    scores = {f"score_m{n}": expit(rng.normal(SEPARATION * (label - 0.5))) for n in range(models)}
    return {"label": label, **scores}


def true_confusion(candidate):
    (route,) = candidate.routes
    edges = np.array([-np.inf, *logit(route.cuts), np.inf])
    matrix = np.zeros((2, len(route.queues)))
    matrix[:, route.queues] = np.diff(ndtr(edges - np.array([[SEPARATION / 2], [-SEPARATION / 2]])))
    return matrix


def candidate_named(choice, name):
    return next(candidate for candidate in choice.internals.candidates if candidate.name == name)


@pytest.mark.slow
def test_the_interval_of_bins_covers_their_regret_on_jobs_to_come():
    covered, widths = [], []
    for seed in range(30):
        choice = select(draw(400, seed), TWO_CLASS, options=QUICK)
        bins, (low, high) = candidate_named(choice, "m0@bins"), choice.table().interval["m0@bins"]
        covered.append(
            low <= regret(TWO_CLASS, true_confusion(bins), "pcmu_age", believed=bins.believed) <= high
        )
        widths.append(high - low)
    assert np.mean(covered) >= 0.9
    assert np.mean(widths) < 0.25  # of the 0.5 between a perfect classifier and none


@pytest.mark.slow
def test_the_best_of_many_equal_models_is_not_significantly_better():
    """Without Bonferroni's correction it often seems to beat the base model, and its regret too low."""
    leads, covered = [], []
    for seed in range(10):
        choice = select(draw(800, seed, models=100), TWO_CLASS, options=replace(QUICK, max_bins=0))
        leads += choice.leads
        low, high = choice.candidates[0].interval
        covered.append(low <= regret(TWO_CLASS, true_confusion(choice.internals.candidates[0])) <= high)
    assert len(leads) >= 18  # over the runner-up, and over the base model unless that is first or second
    assert sum(lead.interval[0] > 0 for lead in leads) <= 1
    assert sum(covered) >= 9
    assert min(lead.picked_from for lead in leads) > 2


def test_a_better_model_among_many_is_significantly_better():
    """The counterpart of the test above, which intervals that are far too wide would pass."""
    scores = draw(800, 0, models=100)
    scores["score_better"] = expit(np.random.default_rng(1).normal(2 * SEPARATION * (scores["label"] - 0.5)))
    choice = select(scores, TWO_CLASS, options=replace(QUICK, max_bins=0))
    assert choice.recommended.model == "better"
    assert {lead.role: lead.interval[0] > 0 for lead in choice.leads}["the base model"]


def test_the_lead_is_that_of_the_recommendation_and_not_of_the_papers_choice(make_scores):
    choice = select(make_scores(4000), TWO_CLASS, options=QUICK)
    assert (choice.selected, choice.recommended.candidate) == ("good@0.5", "good@bins")
    lead, cv_regrets = choice.leads[0], choice.table().cv_regret
    assert (lead.rival, lead.role) == ("poor@bins", "the runner-up")
    assert lead.gap == pytest.approx(cv_regrets["poor@bins"] - cv_regrets["good@bins"])
    assert lead.interval[0] > 0 and lead.test_gap > 0
    assert {case.selected for case in choice.sensitivity} == {"good@bins"}


@pytest.mark.parametrize(
    ("interval", "test_gap", "rarest_rows", "words"),
    [
        ((0.01, 0.03), 0.02, 10, "ahead"),
        ((0.01, 0.03), None, 10, "ahead"),
        ((0.01, 0.03), -0.01, 10, "not on test rows"),
        ((0.01, 0.03), 0.02, 9, "too few labels"),
        ((0.0, 0.03), 0.02, 10, "cannot be told"),
        ((-0.03, -0.01), 0.02, 10, "behind"),
    ],
)
def test_the_words_for_a_lead(interval, test_gap, rarest_rows, words):
    lead = Lead("old@0.5", "old", "the base model", np.mean(interval), interval, 1, test_gap)
    assert words in describe_lead(lead, rarest_rows)


def test_the_verdict_names_both_candidates_and_the_number_picked_from():
    choice = select(draw(40, 0, models=10), TWO_CLASS, options=replace(QUICK, max_bins=0))
    assert choice.leads
    for lead, sentence in zip(choice.leads, choice.verdict, strict=True):
        for words in (
            choice.recommended.candidate,
            lead.rival,
            f"best of {lead.picked_from}",
            "too few labels",
        ):
            assert words in sentence


def test_an_unchanged_plan_costs_what_the_formula_says(make_scores):
    choice = select(make_scores(good=2), TWO_CLASS, options=QUICK)
    believed = candidate_named(choice, choice.recommended.candidate).believed
    toxic, other = TWO_CLASS.classes
    changed = replace(TWO_CLASS, classes=[replace(toxic, cost=2 * toxic.cost.slope(1)), other])
    loads, costs = (
        changed.arrival_rates * np.array([1 / changed.service_rates, changed.quadratic_costs])
    ) @ believed
    ages = loads / ((TWO_CLASS.arrival_rates * TWO_CLASS.quadratic_costs) @ believed)
    case = next(c for c in choice.sensitivity if (c.job_class, c.parameter, c.factor) == ("toxic", "cost", 2))
    assert case.unchanged_cost == pytest.approx(
        costs @ ages**2 / (loads @ ages) ** 2 * (loads**2 / costs).sum() - 1
    )


def test_more_labels_are_asked_for_only_where_they_would_help():
    few, many = (select(draw(rows, 0), TWO_CLASS, options=QUICK).more_labels for rows in (160, 20_000))
    assert few.rows < few.rows_needed < 5_000
    assert select(draw(2 * few.rows_needed, 0), TWO_CLASS, options=QUICK).more_labels.plan_gain < 0.005
    assert (many.rows_needed, many.rival) == (None, None)
    rows = draw(4_000, 0)
    tied = select(
        rows | {"score_m1": np.roll(rows["score_m0"], 8)}, TWO_CLASS, options=QUICK
    )  # within each label
    assert tied.more_labels.rival.split("@")[0] != tied.recommended.model
    assert tied.more_labels.rows_needed > 4_000


@pytest.mark.slow
def test_a_handful_of_rows_settles_nothing():
    for seed in range(10):
        choice = select(draw(40, seed, models=3), TWO_CLASS, options=QUICK)
        assert choice.more_labels.rarest_rows == 5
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
    assert choice.more_labels.rival != lead.rival
    # The load is 0.9, and each class brings over a quarter of it.
    overloads = {(case.parameter, case.factor) for case in choice.sensitivity if case.overloads}
    assert overloads == {("arrival_rate", 2), ("service_rate", 0.5)}


@pytest.mark.slow
def test_the_cost_interval_covers_the_sampling_error_of_the_rows():
    """The truth is each plan's cost on jobs that follow its true confusion matrix."""
    errors, covered, half_widths, stderrs = [], [], [], []
    for seed in range(20):
        options = SelectOptions(max_bins=0, resamples=0, paths=4_000, policies=["pcmu_age"])
        choice = select(draw(160, seed), TWO_CLASS, options=options, seed=seed)
        estimate, plan = choice.recommended.savings["recommended"], choice.internals.plan
        actual = true_confusion(candidate_named(choice, estimate.candidate))
        arm = Arm(plan.policy, plan.confusion, actual, plan.nominal, None, False, plan.parameters)
        truth = simulate(TWO_CLASS, [arm], seed=100)[0].cost
        low, high = estimate.cost_interval
        covered.append(low < truth < high)
        errors.append(estimate.cost - truth)
        half_widths.append((high - low) / 2)
        stderrs.append(estimate.stderr)
    assert np.std(errors) > 2 * np.mean(stderrs)  # so the simulation's own error could not cover the truth
    assert sum(covered) >= 17  # a true 95% interval falls short of this once in 60 times
    assert np.mean(half_widths) < 3.5 * np.std(errors)
