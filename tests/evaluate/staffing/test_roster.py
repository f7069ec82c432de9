"""Rosters: the cover against a search of all covers, and what dropping shifts keeps."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from evaluate.candidates import known_classes
from evaluate.selection import SelectOptions
from evaluate.staffing import find_head_count
from evaluate.staffing.roster import ShiftOptions
from queueing import InputError, JobClass, Shift, System, Target, simulate

PROFILE = [0] * 8 + [3, 8, 10, 10, 8, 9, 8, 7, 5, 3] + [0] * 6
CALLS = System(
    [JobClass("call", 100, 20, None, target=Target(1 / 60, 0.8, "start"))],
    time_unit="hour",
    shifts=[Shift("08:00", "18:00", 20)],
    arrival_profile=PROFILE,
)


def staff(system, shift_hours):
    return find_head_count(system, [known_classes(system)], None, SelectOptions(paths=500), 0, shift_hours)


def on_duty_by_half_hour(shifts):
    on_duty = np.zeros(336, int)
    for shift in shifts:
        for start, end in shift.intervals:
            on_duty[np.arange(int(2 * start), int(2 * end)) % 336] += shift.reviewers
    return on_duty


@pytest.mark.parametrize("seed", range(5))
def test_no_cover_has_fewer_hours(seed):
    needed = np.random.default_rng(seed).integers(0, 3, 5)
    options = ShiftOptions((3, 2), 5)
    every = np.array(list(itertools.product(range(3), repeat=10)))
    fewest = (every[(every @ options.covers.T >= needed).all(axis=1)] @ options.spans[:, 1]).min()
    assert options.cheapest_cover(needed, np.ones(5, bool)) @ options.spans[:, 1] == fewest


@pytest.mark.parametrize("lengths", [(8,), (12, 7.5), (24,), (10, 3)])
@pytest.mark.parametrize("hours", [24, 168])
def test_the_written_shifts_cover_every_hour_through_midnight_and_sunday(lengths, hours):
    needed, options = (
        np.random.default_rng(hours).integers(0, 9, hours).repeat(2),
        ShiftOptions(lengths, hours, 2),
    )
    shifts = options.shifts(options.cheapest_cover(needed, needed > 0))
    assert {shift.hours for shift in shifts} <= set(lengths)
    assert (on_duty_by_half_hour(shifts) >= np.resize(needed, 336)).all()


def test_a_roster_drops_shifts_and_still_meets_the_target():
    head_count, plan = staff(CALLS, [8, 4])
    on_duty = on_duty_by_half_hour(plan.system.shifts)[:48:2]
    assert on_duty.tolist() == head_count.on_duty and not on_duty[np.equal(PROFILE, 0)].any()
    options = ShiftOptions((8, 4), 24)
    cover = options.cheapest_cover(np.array(head_count.reviewers), np.ones(24, bool))
    assert on_duty.sum() < cover @ options.spans[:, 1]
    assert (on_duty > 0.95 * CALLS.work_rate * np.array(PROFILE) / np.mean(PROFILE))[8:18].all()
    level = simulate(plan.system, ["fcfs"], paths=2000, seed=9)[0].overall.within_target
    assert level > 0.8 and level == pytest.approx(head_count.next_month.within_target[0], abs=0.02)
    assert head_count.headroom > 0


def test_a_roster_keeps_to_opening_times_on_the_half_hour():
    system = replace(
        CALLS, shifts=[Shift("07:30", "18:30", 20)], arrival_profile=[0] * 7 + [1] * 11 + [0] * 6
    )
    head_count, _ = staff(replace(system, classes=[replace(system.classes[0], target=Target(1, 0.9))]), [11])
    assert {(shift["from"], shift["to"]) for shift in head_count.roster} == {("07:30", "18:30")}


def test_shifts_longer_than_the_opening_hours_are_noted():
    head_count, _ = staff(CALLS, [12])
    assert any("outside" in note for note in head_count.notes)


@pytest.mark.parametrize("lengths", [[], [0], [25], [7.25], [float("nan")], list(range(1, 14))])
def test_impossible_lengths_are_refused(lengths):
    with pytest.raises(InputError, match="shift_hours"):
        staff(CALLS, lengths)


def test_a_roster_needs_a_time_unit():
    with pytest.raises(InputError, match="time_unit"):
        staff(replace(CALLS, time_unit=None, shifts=(), arrival_profile=()), [8])
