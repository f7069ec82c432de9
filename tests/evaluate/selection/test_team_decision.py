"""Decisions for a team. The figures for the real scores come from an independent trial."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from evaluate.selection import SelectOptions, select
from queueing import Cost, InputError, JobClass, Scheduler, System, Target, preset

FOREVER = float("inf")
QUICK = SelectOptions(max_bins=4, resamples=0, paths=1000)


def team(toxic, other, reviewers=4, scale=1.0, **options):
    """Return a team at load 0.9 with four reviewers. `scale` is the length of its time unit."""
    classes = [
        JobClass(1, 13.5 * scale, 10 * scale, **{"cost": None} | toxic),
        JobClass(0, 101.25 * scale, 45 * scale, **{"cost": None} | other),
    ]
    return System(classes, FOREVER, sharing="shared", reviewers=reviewers, **options)


def deadline_team(scale=1.0):
    costs = Cost.deadline(0.5 / scale, 20 * scale), Cost.deadline(2 / scale, scale)
    return team({"cost": costs[0]}, {"cost": costs[1]}, scale=scale)


@pytest.fixture(scope="module")
def erm(real_data):
    return pd.read_parquet(real_data / "civilcomments-scores.parquet")[["label", "split", "score_erm"]]


@pytest.mark.slow
def test_the_shared_team_saves_under_5_percent(erm):
    classes = [JobClass(1, 36, 10, 20), JobClass(0, 270, 45, 1)]
    savings = select(erm, System(classes, FOREVER, sharing="shared", reviewers=12)).recommended.savings
    low, high = savings["fcfs"].interval
    assert 0.043 < low < 0.047 < high < 0.052
    costs = [savings[name].cost for name in ("fcfs", "flagged_first", "score_first", "base", "recommended")]
    assert costs == pytest.approx([8.03, 7.81, 7.70, 7.83, 7.65], abs=0.04)


@pytest.mark.slow
def test_the_deadline_team_acts_in_time(erm):
    best = select(erm, deadline_team()).recommended
    assert best.policy == "lookahead"
    assert best.savings["fcfs"].saving >= 0.78
    assert best.savings["score_first"].saving >= 0.5
    assert best.baseline == "overdue_first" and best.savings["overdue_first"].saving >= 0.2
    assert best.savings["overdue_first"].settings == pytest.approx([1.8], abs=0.15)
    # The trial's costs are good to about 10%, as are ours.
    costs = [best.savings[name].cost for name in ("fcfs", "score_sort", "overdue_first", "recommended")]
    assert costs == pytest.approx([2.5, 3.0, 0.60, 0.45], rel=0.14)
    assert best.savings["score_first"].cost == pytest.approx(0.91, rel=0.15)  # a baseline at its best


@pytest.mark.slow
def test_the_time_unit_changes_nothing(make_scores):
    frame = make_scores(good=2)
    hours, days = (select(frame, deadline_team(scale), options=QUICK).recommended for scale in (1, 24))
    assert (hours.policy, hours.cuts) == (days.policy, days.cuts)
    assert hours.settings == pytest.approx([24 * look_ahead for look_ahead in days.settings])
    for name, saving in hours.savings.items():
        assert days.savings[name].cost == pytest.approx(24 * saving.cost, rel=1e-3)
        assert days.savings[name].interval == pytest.approx(saving.interval, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["lookahead", "overdue_first"])
def test_a_teams_choice_never_sees_the_test_rows(make_scores, policy):
    frame, options = make_scores(), replace(QUICK, paths=3_000, policies=("fcfs", policy))
    spoilt = frame.assign(label=frame.label.where(frame.split == "val", 1 - frame.label))
    honest, flipped = (select(rows, deadline_team(), options=options).recommended for rows in (frame, spoilt))
    assert replace(honest, savings={}) == replace(flipped, savings={})
    assert (honest.model, honest.policy) == ("good", policy)
    assert honest.savings["fcfs"].saving > 0 > flipped.savings["fcfs"].saving
    if policy == "lookahead":  # a sort's cost rests on its few lowest rows, so its interval is far wider
        assert honest.savings["fcfs"].interval[0] > 0 > flipped.savings["fcfs"].interval[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_model_that_knows_nothing_gets_fcfs(make_scores, seed):
    system = team({"cost": 20}, {"cost": 1})
    assert select(make_scores(seed=seed, blind=0), system, options=QUICK).recommended.policy == "fcfs"


def test_costs_derived_from_targets_meet_them_and_go_into_the_plan(make_scores):
    system = team({"target": Target(0.45, 0.95)}, {"target": Target(2, 0.95)})
    choice = select(make_scores(good=3), system, options=QUICK)
    best = choice.recommended
    assert min(best.savings["recommended"].within_target) > 0.95 > best.savings["fcfs"].within_target[0]
    toxic, other = best.derived_costs.values()
    assert (toxic.deadline, other.deadline, other.coefficient) == (0.45, 2, 1)
    planned = choice.internals.plan.system.costs
    assert planned == [Cost.deadline(0.45, toxic.coefficient), Cost.deadline(2, 1)]


@pytest.mark.slow
def test_a_cheaper_plan_that_misses_a_target_is_passed_over(make_scores):
    def result(share):
        system = team({"cost": 1000}, {"cost": 1, "target": Target(0.5, share)})
        return select(make_scores(good=3), system, options=QUICK).recommended.savings["recommended"]

    loose, tight = result(0.01), result(0.96)
    assert loose.within_target[1] < 0.96 < tight.within_target[1]
    assert loose.cost < tight.cost


def test_the_exported_plan_serves_a_job_before_its_deadline(make_scores, tmp_path):
    select(make_scores(good=4), deadline_team(), options=QUICK).scheduler().save(tmp_path / "plan.json")
    scheduler = Scheduler.load(tmp_path / "plan.json")
    scheduler.add("safe", None, 0.01, time=0.0)
    scheduler.add("toxic", None, 0.99, time=0.2)
    assert scheduler.next(0.5).id == "toxic"


def test_a_team_that_cannot_keep_up_is_told_what_it_needs(make_scores):
    with pytest.raises(InputError, match="at least 4 reviewers"):
        select(make_scores(), team({"cost": 20}, {"cost": 1}, reviewers=3))


@pytest.mark.slow
def test_the_interval_of_a_saving_covers_the_sampling_error_of_few_rows(make_scores):
    """The plan is fixed by one set of validation rows, and is tested on many small sets and one large."""
    val = make_scores(4000, good=1.5).assign(split="val")
    options = SelectOptions(max_bins=0, resamples=0, paths=2000)

    def saving(rows, seed):
        frame = pd.concat([val, make_scores(rows, seed=seed, good=1.5).assign(split="test")])
        # The interval covers the simulation's error too, so each draw has its own paths.
        return select(frame, preset("two_class"), options=options, seed=seed).recommended.savings["fcfs"]

    truth, small = saving(200_000, 1).saving, [saving(200, seed) for seed in range(2, 22)]
    assert sum(estimate.interval[0] < truth < estimate.interval[1] for estimate in small) >= 17
    half_widths = [estimate.interval[1] - estimate.saving for estimate in small]
    assert np.mean(half_widths) < 3.5 * np.std([estimate.saving for estimate in small])


def test_a_model_that_knows_nothing_is_not_used_to_chase_a_target(make_scores):
    system = team({"target": Target(0.4, 0.95)}, {"target": Target(2, 0.9)})
    assert select(make_scores(blind=0), system, options=QUICK).recommended.policy == "fcfs"


@pytest.mark.slow
@pytest.mark.parametrize("is_quadratic", [True, False])
def test_real_share_counts_as_weights(erm, real_data, is_quadratic):
    shares = pd.read_csv(real_data / "post-shares.csv").weight
    rows = erm.assign(weight=np.random.default_rng(0).choice(shares / shares.mean(), len(erm)))
    system = team({"cost": 20}, {"cost": 1}) if is_quadratic else deadline_team()
    savings = select(rows, system).recommended.savings
    assert savings["weighted_sort"].interval[1] > 0
    if is_quadratic:
        assert savings["unweighted"].saving >= 0.55
        costs = [savings[name].cost for name in ("fcfs", "unweighted", "weighted_sort", "recommended")]
        assert costs == pytest.approx([11.2, 8.28, 3.26, 3.13], rel=0.06)
