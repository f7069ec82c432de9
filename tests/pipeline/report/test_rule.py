"""A plan in words and as a table, against the scheduler itself."""

import itertools
from dataclasses import replace

import pytest

from evaluate.comparison.strategy import Strategy
from evaluate.staffing import PlanSummary
from pipeline.report.rule import plan_in_words, rule_table
from queueing import Cost, Scheduler, preset
from queueing.policies import POLICIES
from queueing.scheduler.intake import ScoreForm

PAPER = replace(preset(), time_unit="hour")
LATE = replace(
    PAPER,
    classes=[replace(c, cost=Cost.deadline(0.5 - 0.25 * c.label, 1 + 9 * c.label)) for c in PAPER.classes],
)
SCORES = {"from 0.95 up": 0.99, "from 0.5 to 0.95": 0.7, "from 0.05 to 0.5": 0.2, "under 0.05": 0.01}


@pytest.mark.parametrize(
    ("system", "policy", "settings"),
    [(PAPER, "posterior", ()), (PAPER, "pcmu_age", ()), (LATE, "lookahead", (0.1,)), (LATE, "posterior", ())],
)
def test_of_two_jobs_the_scheduler_serves_the_one_of_higher_priority(published, system, policy, settings):
    plan = Strategy(published["erm@bins"], POLICIES[policy], settings).plan(system, ScoreForm())
    headers, rows = rule_table(plan).excerpt()
    assert sum(float(row[1].rstrip("%")) for row in rows) == pytest.approx(100, abs=0.5)
    waits = [0, *(float(header.split()[1]) / 60 for header in headers[3:])]
    jobs = [
        (float(priority), *name.split(": score "), wait)
        for name, _, *priorities in rows[:8]
        for priority, wait in zip(priorities, waits, strict=True)
    ]
    pairs = [(one, other) for one, other in itertools.permutations(jobs, 2) if one[0] > 1.1 * other[0]]
    assert len(pairs) > 50
    for pair in pairs:
        scheduler = Scheduler(plan)
        for job in sorted(pair, key=lambda job: -job[3]):
            scheduler.add(pair.index(job), job[1], SCORES[job[2]], 1 - job[3])
        assert scheduler.next(1).id == 0, pair


@pytest.mark.parametrize(
    ("model", "words"), [("model", "Cut the model's score"), ("v2", "Use the model 'v2'.")]
)
def test_a_lone_score_column_has_no_name(model, words):
    plan = PlanSummary(f"{model}@bins", model, "posterior", {"": (0.2, 0.6)}, ())
    sentence = plan_in_words(plan, preset("two_class"))[0]
    assert words in sentence and sentence.endswith("into 3 bins.")


@pytest.mark.parametrize("model", ["robins", "bins", "a@bins", "true_class"])
def test_a_models_name_does_not_change_its_rule(model):
    def rule(candidate, cuts):
        plan = PlanSummary(candidate, model, "posterior", {"": cuts}, ())
        return plan_in_words(plan, preset("two_class"))[0].partition(f"Use the model {model!r}. ")[2]

    assert rule(model, ()) == "Sort jobs by its predicted class."
    assert rule(f"{model}@bins", ()) == "Keep one queue."
    assert rule(f"{model}@0.9999999", (0.9999999,)) == "Flag a job if its probability is 0.9999999 or more."


def test_cuts_near_1_are_told_apart(published):
    plan = Strategy(published["erm@bins"], POLICIES["score_first"]).plan(PAPER, ScoreForm())
    cuts = (0.999932, 0.999943, 0.999982)
    plan = replace(plan, routes=tuple(replace(route, cuts=cuts) for route in plan.routes))
    assert rule_table(plan).rows[1][0].endswith(": score from 0.999943 to 0.999982")
