"""Class probabilities, from the table to the scheduler. All but the last test use generated rows."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from evaluate.candidates import row_scores, urgencies
from evaluate.inputs.scores import read_scores
from evaluate.selection import SelectOptions, select
from queueing import JobClass, Scheduler, System

QUICK = SelectOptions(paths=0, resamples=0)
LABELS = ["outage", "billing", "how-to"]
# Each label's arrival rate, service rate and cost.
RATES = [(5, 20, 100), (15, 50, 10), (45, 100, 1)]
DESK = System([JobClass(label, *rates) for label, rates in zip(LABELS, RATES, strict=True)])
# The second group lacks a label, and lists the others in another order.
TWO_DESKS = System(
    [
        *(JobClass(label, a / 2, s, c, "mail") for label, (a, s, c) in zip(LABELS, RATES, strict=True)),
        JobClass("how-to", 20, 80, 1, "chat"),
        JobClass("outage", 5, 20, 30, "chat"),
    ]
)


def tickets(rows=1500, seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.choice(3, rows, p=[0.3, 0.3, 0.4])
    probabilities = softmax(1.5 * rng.normal(1.5 * np.eye(3)[truth]), axis=1)
    frame = pd.DataFrame(probabilities, columns=[f"score_{label}" for label in LABELS])
    group = np.where((truth != 1) & (rng.random(rows) < 0.5), "chat", "mail")
    return frame.assign(label=np.array(LABELS)[truth], group=group)


def test_urgency_is_the_expected_cost_rate_over_the_expected_service_time():
    frame = tickets(300).drop(columns="group")
    table, shares = read_scores(frame, DESK), frame.label.value_counts(normalize=True)
    expected = []
    for _, row in frame.iterrows():
        cost = time = 0
        for label, (arrival_rate, service_rate, c) in zip(LABELS, RATES, strict=True):
            weight = row[f"score_{label}"] * arrival_rate / shares[label]
            cost, time = cost + weight * c, time + weight / service_rate
        expected.append((cost / time - 100) / (2_000 - 100))
    assert row_scores(table.val, "model", urgencies(table, "model")) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("max_bins", "candidate"), [(8, "model@bins"), (0, "model")])
def test_a_saved_scheduler_sorts_each_row_as_the_selection_counted_it(tmp_path, max_bins, candidate):
    frame = tickets()
    choice = select(frame, TWO_DESKS, options=SelectOptions(max_bins, paths=0, resamples=0))
    assert choice.recommended.candidate == candidate
    scheduler = choice.scheduler()
    for number, row in frame.iterrows():
        scheduler.add(number, row.group, {label: row[f"score_{label}"] for label in sorted(LABELS)}, 0)
    scheduler.save(tmp_path / "waiting.json")
    counts = choice.internals.roles["recommended"].val_counts
    assert list(map(len, Scheduler.load(tmp_path / "waiting.json")._queues)) == counts.sum(axis=0).tolist()


def test_the_likeliest_class_is_one_of_the_groups_own():
    frame = tickets()
    probabilities = frame.filter(like="score_").set_axis(LABELS, axis=1)
    likeliest = probabilities.idxmax(axis=1).where(
        frame.group == "mail", probabilities.drop(columns="billing").idxmax(axis=1)
    )
    expected = Counter(zip(frame.group + "/" + frame.label, frame.group + "/" + likeliest, strict=True))
    counts = select(frame, TWO_DESKS, options=QUICK).internals.roles["selected"].val_counts
    names = TWO_DESKS.names
    assert {(names[k], names[q]): counts[k, q] for k, q in zip(*counts.nonzero(), strict=True)} == expected


def test_two_named_classes_do_as_well_without_saying_which_is_positive(make_scores):
    rows = make_scores(good=2)
    frame = pd.DataFrame({"label": np.where(rows.label, "spam", "ham"), "split": rows.split})
    frame = frame.assign(score_ham=1 - rows.score_good, score_spam=rows.score_good)
    system = System([JobClass("ham", 100, 200, 1), JobClass("spam", 25, 50, 15)])
    by_urgency, by_score = (
        select(frame, system, positive=positive, options=QUICK).table().test_regret_age["model@bins"]
        for positive in (None, "spam")
    )
    assert by_urgency == pytest.approx(by_score, abs=0.003)


def test_real_probabilities_beat_their_likeliest_class(real_data):
    system = System([JobClass(label, *rates) for label, rates in zip("abc", RATES, strict=True)])
    regrets = select(real_data / "three-class-scores.parquet", system, options=QUICK).table().test_regret_age
    assert regrets[["resample", "irm"]].tolist() == pytest.approx([2.220, 3.075], abs=0.001)
    assert regrets["resample@bins"] <= 1.91
    assert regrets["irm@bins"] <= 2.88
