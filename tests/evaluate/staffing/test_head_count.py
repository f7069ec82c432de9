"""Head counts against Erlang C and other closed forms, and staffing schedules by the hour."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from evaluate.candidates import threshold_candidates
from evaluate.inputs.scores import read_scores
from evaluate.selection import SelectOptions
from evaluate.staffing import find_head_count
from evaluate.staffing.demand import offered_load, open_hours
from queueing import Arm, InputError, JobClass, Shift, System, Target, simulate
from queueing.system.shifts import shifts_for_head_counts

FOREVER = float("inf")
DAILY_PROFILE = [1, 1, 1, 1, 1, 1, 2, 3, 5, 7, 8, 8, 7, 8, 8, 7, 6, 5, 4, 3, 2, 2, 1, 1]
OFFICE_HOURS = [Shift("09:00", "17:00", 5, "mon-fri")]


@pytest.fixture
def staff(make_scores):
    """Staff a system, with a classifier whose scores are `skill` standard deviations apart by label."""

    def count(system, skill=3.0):
        table = read_scores(make_scores(model=skill), system)
        return find_head_count(
            system, threshold_candidates(table), table, SelectOptions(max_bins=3, paths=500), 0
        )

    return count


def mmn_system(rate, service_rate, target, **options):
    """Two classes that only a label tells apart, so that FCFS is an M/M/n queue."""
    classes = [
        JobClass(y, rate * share, service_rate, None, target=target) for y, share in ((1, 0.3), (0, 0.7))
    ]
    return System(classes, FOREVER, **{"sharing": "shared", "time_unit": "hour"} | options)


def erlang_c_staffing(erlang_c, rate, service_rate, target):
    counts = itertools.count(int(rate / service_rate) + 1)
    return next(
        n for n in counts if erlang_c.decided_within(n, rate, service_rate, target.within) >= target.share
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "service_rate", "target"),
    [(5, 10, Target(0.5, 0.95)), (95, 10, Target(0.3, 0.9)), (2000, 20, Target(0.16, 0.948))],
)
def test_fcfs_needs_what_erlang_c_says(staff, erlang_c, rate, service_rate, target):
    head_count, _ = staff(mmn_system(rate, service_rate, target), skill=0)
    assert head_count.fcfs_reviewers == erlang_c_staffing(erlang_c, rate, service_rate, target)


@pytest.mark.slow
def test_a_flat_profile_needs_the_same_in_every_hour(staff, erlang_c):
    target = Target(0.3, 0.9)
    head_count, _ = staff(mmn_system(95, 10, target, arrival_profile=[2] * 24), skill=0)
    assert head_count.fcfs_reviewers == [erlang_c_staffing(erlang_c, 95, 10, target)] * 24


def test_dealt_reviewers_need_what_separate_queues_say(staff, erlang_c):
    """Each is an M/M/1 queue, whose time in the system is exponential at its spare rate."""
    target = Target(0.5, 0.9)
    head_count, _ = staff(mmn_system(40, 10, target, sharing="dealt"), skill=0)
    assert head_count.fcfs_reviewers == np.ceil(40 / (10 + np.log(0.1) / 0.5))
    assert head_count.shared_fcfs_reviewers == erlang_c_staffing(erlang_c, 40, 10, target)


def test_a_classifier_spares_a_reviewer_and_its_plan_meets_the_targets(staff):
    classes = [
        JobClass(1, 13.5, 10, None, target=Target(0.4, 0.95)),
        JobClass(0, 101.25, 45, None, target=Target(3, 0.9)),
    ]
    head_count, plan = staff(System(classes, FOREVER, sharing="shared"))  # one reviewer cannot keep up
    assert (head_count.reviewers, head_count.fcfs_reviewers, plan.system.reviewers) == (4, 5, 4)
    arm = Arm(plan.policy, plan.confusion, nominal=plan.nominal, parameters=plan.parameters)
    assert (simulate(plan.system, [arm], paths=1000, seed=9)[0].by_class.within_target > [0.95, 0.9]).all()
    uninformed, _ = staff(System(classes, FOREVER, sharing="shared"), skill=0)
    assert uninformed.reviewers == 5 <= min(uninformed.rival_reviewers.values())
    assert head_count.rival_reviewers["score_first"] == 4


@pytest.mark.slow
def test_by_hour_it_meets_the_target_with_no_more_than_erlang_c_hour_by_hour(staff, erlang_c):
    target = Target(0.3, 0.9)
    head_count, plan = staff(mmn_system(95, 10, target, arrival_profile=DAILY_PROFILE), skill=0)
    hourly = [
        erlang_c_staffing(erlang_c, 95 * share / np.mean(DAILY_PROFILE), 10, target)
        for share in DAILY_PROFILE
    ]
    assert 0.9 * sum(hourly) < sum(head_count.fcfs_reviewers) <= sum(hourly)
    assert np.abs(np.subtract(head_count.fcfs_reviewers, hourly)).max() <= 2
    assert simulate(plan.system, ["fcfs"], paths=2000, seed=9)[0].overall.within_target > 0.9


@pytest.mark.slow
def test_closed_hours_stay_closed_unless_the_targets_need_them(staff):
    head_count, _ = staff(mmn_system(20, 10, Target(72, 0.9), shifts=OFFICE_HOURS), skill=0)
    assert np.flatnonzero(head_count.reviewers).tolist() == [
        24 * day + hour for day in range(5) for hour in range(9, 17)
    ]
    head_count, _ = staff(mmn_system(20, 10, Target(1, 0.9), shifts=OFFICE_HOURS), skill=0)
    assert head_count.reviewers == 3  # one number, so every hour is open
    assert any("all hours" in note for note in head_count.notes)


def test_a_target_that_the_review_alone_misses_is_refused(staff):
    with pytest.raises(InputError, match=r"63\.2% .* 6 min"):  # 1 - 1/e
        staff(mmn_system(20, 10, Target(0.1, 0.9)))


@pytest.mark.slow
def test_impatient_jobs_may_be_staffed_under_their_work(staff):
    system = mmn_system(200, 10, Target(2, 0.7))
    head_count, _ = staff(
        replace(system, classes=[replace(c, patience=0.5) for c in system.classes]), skill=0
    )
    assert head_count.fcfs_reviewers == 15  # a busy team of n serves n in 20


@pytest.mark.parametrize("seed", range(10))
def test_shifts_put_each_hours_count_on_duty(seed):
    rng = np.random.default_rng(seed)
    wanted = np.repeat(rng.integers(0, 6, 6), 28) if seed % 2 else rng.integers(0, 6, 24)
    on_duty = np.zeros(168, int)
    for shift in shifts_for_head_counts(wanted.tolist()):
        for start, end in shift.intervals:
            on_duty[np.arange(int(start), int(end)) % 168] += shift.reviewers
    assert on_duty.tolist() == np.resize(wanted, 168).tolist()


def test_the_load_of_closed_hours_moves_to_the_first_open_ones():
    system = mmn_system(10, 10, Target(2, 0.5), shifts=[Shift("09:00", "17:00", 5)])
    assert offered_load(system, open_hours(system)) == pytest.approx([0] * 9 + [9, 9] + [1] * 6 + [0] * 7)


@pytest.mark.slow
def test_loose_targets_get_a_flat_schedule(staff):
    head_count, _ = staff(mmn_system(14.1, 10, Target(96, 0.9), shifts=OFFICE_HOURS), skill=0)
    assert set(head_count.reviewers) == {0, 6}  # 237 hours of work in 40 open ones


def test_a_plan_that_sorts_by_score_saves_no_reviewer_over_that_baseline(make_scores, rare_class_team):
    """The few bins that regret cuts for so rare a class would need a reviewer more."""
    system = rare_class_team(share=0.995, arrival_rate=1)
    table = read_scores(make_scores(20_000, model=2.5), system)
    options = SelectOptions(paths=2_000, policies=["fcfs", "score_first"])
    head_count, _ = find_head_count(system, threshold_candidates(table), table, options, 0)
    assert head_count.reviewers == head_count.rival_reviewers["score_first"] < head_count.fcfs_reviewers
