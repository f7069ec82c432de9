"""Cuts as they are printed, and scores just outside their scale."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.special import expit, logit

from queueing import InputError, Scheduler
from queueing.scheduler.plan import Plan
from queueing.scheduler.ranges import format_cuts, format_threshold, score_ranges

SCALES = {"probability": lambda cuts: cuts, "percent": lambda cuts: 100 * cuts, "logit": logit}


@pytest.mark.parametrize(
    ("cuts", "scale", "written"),
    [
        ([0.05, 0.5], "probability", ["0.05", "0.5"]),
        ([0.273121, 0.273129, 0.912345], "probability", ["0.273121", "0.273129", "0.9123"]),
        ([0.99999871], "probability", ["0.9999987"]),
        ([0, 1.23456e-9, 1], "probability", ["0", "1.235e-09", "1"]),
        ([0.01, 0.29, 0.9999991], "percent", ["1", "29", "99.99991"]),
        ([0.5, expit(12.00012), expit(12.00034)], "logit", ["0", "12.0001", "12.00034"]),
        ([np.nextafter(1, 0), 1], "probability", ["0.9999999999999999", "1"]),
    ],
)
def test_cuts_get_the_digits_that_they_need(cuts, scale, written):
    assert list(format_cuts(cuts, scale).values()) == written


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("centre", [-25, -9, 0, 9, 20])
@pytest.mark.parametrize("width", [1e-4, 1])
def test_a_printed_cut_is_nearest_to_its_exact_value(scale, centre, width):
    cuts = expit(np.sort(np.random.default_rng(0).normal(centre, width, 7)))
    written = np.array(list(map(float, format_cuts(cuts, scale).values())))
    exact = np.r_[SCALES[scale](cuts), 0, 1, 100]
    assert np.abs(written[:, None] - exact).argmin(axis=1).tolist() == list(range(7))
    assert all(low < high for low, high in pairwise(written))


@pytest.mark.parametrize("typed", ["0", "1e-12", "0.1", "0.12345678", "0.9999999", "1"])
def test_a_threshold_is_written_as_it_was_typed(typed):
    assert format_threshold(float(typed)) == typed


def test_status_does_not_round_a_cut_to_1(open_queue, write_plan):
    queues = open_queue(write_plan(cut=0.999982)).status().queues
    assert {queue.scores for queue in queues} == {"score under 0.999982", "score from 0.999982 up"}


@pytest.mark.parametrize("top", [1, 100])
@pytest.mark.parametrize("cut", [0, 0.5, 1])
def test_a_score_just_outside_its_scale_counts_as_the_end(write_plan, top, cut):
    plan = Plan.load(write_plan(cut=cut, percent=top == 100))
    intake = plan.intakes()[0]
    for score, end in ((top * 1.0000001, top), (top * -1e-7, 0)):
        (in_sql,) = (row.queue for row in score_ranges(plan) if row.lower <= score < row.upper)
        assert intake.assign_queue(score)[0] == intake.assign_queue(end)[0] == in_sql
    for score in (top * 1.001, top * -0.001):
        with pytest.raises(InputError, match=f"from 0 to {top}"):
            intake.assign_queue(score)


def test_both_schedulers_take_such_scores(open_queue, write_plan):
    path = write_plan()
    shared, in_memory = open_queue(path), Scheduler.load(path)
    scores = [-1e-7, np.float32(1.0000001), {"0": 1.0000001, "1": -1e-7}, {"0": -1e-7, "1": 1.0000001}]
    for number, score in enumerate(scores):
        shared.add(number, score=score)
        in_memory.add(number, None, score, number)
    assert [in_memory.next(9).id for _ in scores] == [1, 3, 0, 2]
    assert [int(shared.claim("ann").job.id) for _ in scores] == [1, 3, 0, 2]
