"""Warnings and confidence intervals where a sample is too small or too skewed to support an answer."""

import math
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, stats

from evaluate.comparison.diagnostics import heavy_tail_warnings, uninformative_score_warnings
from evaluate.comparison.targets import lost_target_warnings, verdicts
from evaluate.inputs.scores import read_scores
from evaluate.queue_file import read_queue
from evaluate.selection import SelectOptions, select
from queueing import Cost, Distribution, JobClass, System, Target, preset
from queueing.simulator.service import min_replications, plan_replications
from queueing.system.distributions import probability_within, unsampled_share

QUICK_SETTINGS = (
    "scores=mine.csv",
    "queue_file=team.yaml",
    "select.paths=300",
    "select.max_bins=3",
    "select.resamples=0",
)
# 99.9% of a rare class is due within a time. Its reviews are exponential, with a mean of 6 minutes.
RARE_CLASS_QUEUE = """time_unit: hour
sharing: shared
reviewers: 5
classes:
  - {{label: 1, arrival_rate: {rate}, service_rate: 10, cost: 50, target: {{within: {within}, share: 0.999}}}}
  - {{label: 0, arrival_rate: 100, service_rate: 45, cost: 1}}
"""
SCIPY_DISTRIBUTIONS = {
    Distribution(): stats.expon(),
    Distribution("gamma", 3): stats.gamma(1 / 9, scale=9),
    Distribution("lognormal", 2): stats.lognorm(math.sqrt(math.log(5)), scale=5**-0.5),
}


@pytest.fixture
def run_stage(cli, make_scores):
    """Run a stage on the text of a queue file, and return its output on one line."""
    make_scores(only=2.5).to_csv("mine.csv", index=False)

    def run(queue, stage="select"):
        Path("team.yaml").write_text(queue)
        return " ".join(cli(f"stage={stage}", *QUICK_SETTINGS).split())

    return run


def verdict_on_rare_class(saving):
    system = read_queue("team.yaml")
    return verdicts(system, saving["within_target"], saving["within_target_intervals"])[0]


@pytest.mark.parametrize("shape", SCIPY_DISTRIBUTIONS)
def test_review_time_probabilities_match_scipy(shape):
    reference = SCIPY_DISTRIBUTIONS[shape]
    assert probability_within(shape, 2.5) == pytest.approx(reference.cdf(2.5))
    tail_moment = integrate.quad(lambda x: x**3 * reference.pdf(x), reference.isf(1e-4), np.inf)[0]
    assert unsampled_share(shape, 3, 1e4) == pytest.approx(tail_moment / reference.moment(3), rel=1e-4)


@pytest.mark.slow
def test_a_target_that_the_reviews_alone_miss_is_never_met(cli, run_stage):
    output = run_stage(RARE_CLASS_QUEUE.format(rate=0.01, within="40m"))
    plan = cli.result("select")["recommended"]["savings"]["recommended"]
    assert plan["within_target_intervals"][0][1] == pytest.approx(1 - math.exp(-40 / 6))
    assert verdict_on_rare_class(plan) == "missed"
    assert "99.87%" in output
    assert "99.87% of toxic" in cli.error("stage=staff", *QUICK_SETTINGS)


@pytest.mark.slow
def test_a_few_jobs_that_are_all_on_time_do_not_show_a_target_to_be_met(cli, run_stage):
    output = run_stage(RARE_CLASS_QUEUE.format(rate=0.01, within="3h"))
    plan = cli.result("select")["recommended"]["savings"]["recommended"]
    assert plan["within_target"][0] == pytest.approx(1) and plan["within_target_intervals"][0][0] < 0.9
    assert verdict_on_rare_class(plan) == "not shown"
    assert "too close" in output
    assert "not shown" in cli.error("stage=staff", *QUICK_SETTINGS)


def test_staff_samples_a_rare_class_well_enough_if_it_can(cli, run_stage):
    run_stage(RARE_CLASS_QUEUE.format(rate=1, within="3h"), "staff")
    check = cli.result("staff")["checks"][0]
    assert check["meets_targets"] and check["within_target_intervals"][0][0] >= 0.999


@pytest.mark.slow
def test_a_target_that_only_a_baseline_meets_is_in_the_headline(cli, run_stage):
    output = run_stage("""sharing: shared
reviewers: 4
classes:
  - {label: 1, arrival_rate: 12, service_rate: 10, cost: 500, target: {within: 0.1, share: 0.9}}
  - {label: 0, arrival_rate: 105, service_rate: 45, cost: 1, target: {within: 0.7, share: 0.97}}
""")
    savings = cli.result("select")["recommended"]["savings"]
    assert savings["recommended"]["within_target"][1] < 0.97 <= savings["fcfs"]["within_target"][1]
    headline = output.partition("Recommended: ")[2].split(". ")[1]
    assert "miss" in headline and "first come, first served" in headline


@pytest.mark.parametrize(
    ("service", "reviewers", "is_warned"),
    [
        (Distribution("lognormal", 20), 1, True),
        (Distribution("lognormal", 20), 50, True),
        (Distribution("lognormal", 3), 1, True),
        (Distribution("lognormal", 2), 20, False),
        (Distribution("lognormal", 1.2), 1, False),
        (Distribution("gamma", 5), 1, False),
        (Distribution(), 1, False),
    ],
)
def test_heavy_tails_are_found_from_the_distribution(service, reviewers, is_warned):
    classes = [JobClass("any", 2 * reviewers, 4, 1, service=service)]
    system = System(classes, horizon=math.inf, sharing="shared", reviewers=reviewers)
    assert bool(heavy_tail_warnings(system, 10_000)) == is_warned
    assert not heavy_tail_warnings(replace(system, horizon=1), 10_000)


def test_a_wait_far_under_pollaczek_khinchine_comes_with_a_warning(make_scores):
    service = Distribution("lognormal", 20)
    classes = [JobClass(1, 0.4, 4, 10, service=service), JobClass(0, 1.6, 4, 1, service=service)]
    system = System(classes, horizon=math.inf, sharing="shared")
    selection = select(make_scores(only=2), system, options=SelectOptions(0, 2, 0, 100, ["fcfs"]))
    pollaczek_khinchine = 2 * 0.25**2 * 401 / (2 * 0.5)
    assert selection.recommended.savings["fcfs"].overall.mean_queue_time < 0.8 * pollaczek_khinchine
    assert (
        selection.warnings == heavy_tail_warnings(system, 100) != []
        and selection.warnings[0] in selection.notes
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "cost", "is_warned"),
    [
        (5e-5, 1e6, True),
        (0.05, Cost.deadline(0.5, 1e6), True),
        (5, 20, False),
        (5e-5, 1, False),
    ],
)
def test_costs_that_rest_on_too_few_jobs_come_with_a_warning(make_scores, rate, cost, is_warned):
    classes = [JobClass(1, rate, 10, cost), JobClass(0, 45, 20, 1)]
    system = System(classes, horizon=math.inf, sharing="shared", reviewers=4)
    warnings = select(make_scores(only=2), system, options=SelectOptions(0, 2, 0, 500)).warnings
    assert ["'toxic'" in warning for warning in warnings] == ([True] if is_warned else [])


@pytest.mark.parametrize(
    ("plan", "baseline", "words"),
    [
        ((0.7, 0.8), (0.92, 0.96), ["misses", "x meets"]),
        ((0.8, 0.94), (0.85, 1), ["may miss", "x may meet"]),
    ],
)
def test_a_lost_target_is_hedged_unless_it_is_significant(plan, baseline, words):
    def result(interval):
        return SimpleNamespace(within_target=[np.mean(interval)], within_target_intervals=[interval])

    system = System([JobClass("any", 1, 2, 1, target=Target(1, 0.9))])
    (warning,) = lost_target_warnings(system, result(plan), {"x": result(baseline)})
    assert all(word in warning for word in words)
    assert lost_target_warnings(system, result(baseline), {"x": result(plan)}) == []


def test_only_uninformative_scores_get_a_warning():
    def is_warned(labels, scores):
        table = read_scores({"label": labels, "score": scores}, preset("two_class"), {"score": "score"})
        return bool(uninformative_score_warnings(table, "model"))

    rng = np.random.default_rng(0)
    labels = (rng.random(600) < 0.2).astype(int)
    assert is_warned(labels, np.full(600, 0.5))
    assert np.mean([is_warned(labels, rng.random(600)) for _ in range(100)]) > 0.95
    assert not is_warned(labels, stats.norm.cdf(rng.normal(0.6 * labels)))
    assert not is_warned(labels, np.where(labels * (rng.random(600) < 0.3), 0.9, 0.0))
    # Seven rare rows, of which five outrank all others: too few for quartiles, and enough for ranks.
    rare_scores = [0.995] * 5 + [0.7, 0.45]
    assert not is_warned(1 * (np.arange(600) < 7), np.r_[rare_scores, np.linspace(0, 0.99, 593)])


def test_scores_that_only_repeat_the_group_are_uninformative(make_scores):
    scores = make_scores(groups=preset().groups, only=2)
    scores["score_only"] = scores.groupby("group").label.transform("mean")
    selection = select(scores, preset(), options=SelectOptions(resamples=0, paths=0))
    assert len(selection.warnings) == 1 and "the groups alone" in selection.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_a_few_rows_that_are_all_flagged_do_not_show_a_target_to_be_met(rare_class_team, seed):
    """Seven rows allow a recall of 70%, and about 4% of the unflagged are late, so the share may be 98.8%."""
    labels = np.r_[np.ones(7, int), np.zeros(500, int)]
    scores = {"label": labels, "score": np.where(labels | (np.arange(507) % 20 == 0), 0.9, 0.1)}
    options = SelectOptions(0, 2, 0, policies=["flagged_first"])
    savings = select(scores, rare_class_team(0.995), options=options, seed=seed).recommended.savings
    assert savings["fcfs"].within_target[0] < 0.97 and savings["recommended"].within_target[0] > 0.999
    assert savings["recommended"].within_target_intervals[0][0] < 0.988


@pytest.mark.slow
def test_highest_bin_first_sorts_by_score_where_regret_makes_no_cut(make_scores, rare_class_team):
    selection = select(make_scores(only=2.5), rare_class_team(0.99), options=SelectOptions(4, 2, 0, 2_000))
    savings = selection.recommended.savings
    assert savings["score_first"].mean_queue_time[0] < savings["fcfs"].mean_queue_time[0] / 2
    assert len(set(selection.recommended.policy_costs.values())) > 3


@pytest.mark.slow
def test_more_paths_show_a_rare_class_target_to_be_met_if_its_rows_are_many(make_scores, rare_class_team):
    def lowest_share(paths):
        options = SelectOptions(0, 2, 0, paths, ["flagged_first"])
        plan = select(make_scores(10_000, only=2.5), rare_class_team(0.98), options=options).recommended
        return plan.savings["recommended"].within_target_intervals[0][0]

    assert lowest_share(2_000) < 0.98 < lowest_share(100_000)


@pytest.mark.parametrize("paths", [1_000, 6_000, 40_000, 1_000_000])
def test_the_fewest_runs_spend_the_jobs_of_any_number_of_paths(rare_class_team, paths):
    team = rare_class_team(0.99)
    window, runs = plan_replications(team, paths, min_replications(team, paths))
    assert runs * window.duration * team.arrival_rates.sum() == pytest.approx(400 * paths, rel=0.25)
