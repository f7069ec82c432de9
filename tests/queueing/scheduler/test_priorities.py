"""The manual's SQL, run on an exported table of priorities, serves jobs in the scheduler's order."""

import csv
import math
import random
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from database_fixtures import connect

from pipeline import exports
from queueing import Cost, Scheduler, preset
from queueing.scheduler.plan import Plan, ServingOrder
from queueing.scheduler.ranges import why_no_priority_table
from queueing.system.presets import GROUPS

PAGE = (Path(__file__).parents[3] / "docs" / "serving.md").read_text("utf-8")
TABLES, NEXT_JOB, CURVE_TABLES, NEXT_BY_CURVE = re.findall(r"^```sql \S+\n(.*?)^```", PAGE, re.M | re.S)
NOW = 1_800_000_000


def with_costs(*costs):
    system = preset()
    classes = [replace(job_class, cost=costs[k % 2]) for k, job_class in enumerate(system.classes)]
    return replace(system, classes=classes)


def with_abandonment():
    return replace(preset(), classes=[replace(job_class, patience=1) for job_class in preset().classes])


COSTS = {
    "quadratic": preset(),
    "both": with_costs(Cost.polynomial([3, 10]), Cost.polynomial([1, 0.5])),
    "linear": with_costs(Cost.power(5, 1), Cost.power(1, 1)),
}


def export_priorities(path, table="priorities"):
    """Export the plan at `path`, and return it with the rows of its table."""
    plan = Plan.load(path)
    exports.write_plan(path.with_name("scheduler.json"), plan, "select-0")
    with path.with_name(f"{table}.csv").open(newline="") as file:
        return plan, list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("policy", "costs"),
    [
        *(
            (policy, "quadratic")
            for policy in ("fcfs", "flagged_first", "score_first", "pcmu_age", "lookahead")
        ),
        *(("posterior", costs) for costs in COSTS),
    ],
)
def test_the_sql_gives_the_schedulers_order(url, write_plan, published, policy, costs):
    plan, rows = export_priorities(write_plan(policy, COSTS[costs], published["erm@bins"]))
    scheduler, rng, placeholder = Scheduler(plan), random.Random(0), "?" if url.startswith("sqlite") else "%s"
    with connect(url) as database:
        database.execute("BEGIN")
        for statement in TABLES.split(";")[:-1]:
            database.execute(statement)
        cursor = database.cursor()
        cursor.executemany(
            f"INSERT INTO priorities VALUES ({', '.join([placeholder] * 9)})",
            [list(row.values()) for row in rows],
        )
        for id in range(60):
            score = rng.choice([0, 1, *plan.routes[0].cuts, rng.random(), rng.random()])
            group, arrived = rng.choice(GROUPS), NOW - rng.uniform(0, 900)
            scheduler.add(id, group, score, (arrived - NOW) / 3600)
            cursor.execute(
                f"INSERT INTO jobs VALUES ({', '.join([placeholder] * 4)})", (id, group, score, arrived)
            )
        for elapsed in range(0, 600, 10):
            ((id,),) = cursor.execute(NEXT_JOB.replace(":now", str(NOW + elapsed))).fetchall()
            assert id == scheduler.next(elapsed / 3600).id
            cursor.execute(f"DELETE FROM jobs WHERE id = {id}")


@pytest.mark.parametrize("form", ["logits", "percent"])
@pytest.mark.parametrize("cut", [1e-9, 0.07, 0.29, 0.5, 0.57, 0.999999])
def test_a_range_starts_at_the_very_score_that_the_scheduler_cuts_at(write_plan, form, cut):
    plan, (low, high) = export_priorities(write_plan(cut=cut, **{form: True}))
    intake, edge = plan.intakes()[0], float(high["score_from"])
    assert float(low["score_below"]) == edge
    queues = [intake.assign_queue(score)[0] for score in (math.nextafter(edge, -math.inf), edge)]
    assert queues == [int(low["queue"]), int(high["queue"])]


def test_the_urgency_formula_of_the_manual_finds_each_jobs_row(tmp_path):
    stored = Plan.load(Path(__file__).parents[2] / "stored" / "version_3" / "probabilities.json")
    exports.write_plan(tmp_path / "scheduler.json", replace(stored, policy="fcfs", parameters=()), "select-0")
    plan, rows = export_priorities(tmp_path / "scheduler.json")
    labels, intake = plan.system.labels, plan.intakes()[0]
    weights, rates = (
        [float(rows[0][f"{prefix}_{label}"]) for label in labels] for prefix in ("weight", "rate")
    )
    for probabilities in np.random.default_rng(0).dirichlet([0.5] * len(labels), 100):
        score = (probabilities * weights) @ rates / (probabilities @ weights)
        (row,) = (row for row in rows if float(row["score_from"]) <= score < float(row["score_below"]))
        assert int(row["queue"]) == intake.assign_queue(dict(zip(labels, probabilities, strict=True)))[0]


@pytest.mark.parametrize(
    ("policy", "system"),
    [
        ("pcmu", preset()),
        ("posterior", with_costs(Cost.deadline(0.5, 20), 1)),
        ("pcmu_age", with_costs(Cost.power(1, 3), 1)),
        ("lookahead", with_abandonment()),
    ],
)
def test_an_index_that_is_not_linear_in_age_has_no_table(write_plan, tmp_path, policy, system):
    plan = Plan.load(write_plan(policy, system))
    assert why_no_priority_table(plan)
    curves = [] if policy == "pcmu" else ["priority_curves.csv"]
    assert exports.write_plan(tmp_path / "scheduler.json", plan, "select-0") == ["scheduler.json", *curves]
    assert not (tmp_path / "priorities.csv").exists()


DEADLINES = with_costs(Cost.deadline(0.1, 20), Cost.deadline(0.3, 1))


@pytest.mark.parametrize(
    ("policy", "system", "weighted"),
    [
        ("lookahead", DEADLINES, False),
        ("lookahead", DEADLINES, True),
        ("posterior", DEADLINES, True),
        ("posterior", preset(), True),
        ("lookahead", with_abandonment(), False),
        ("pcmu_age", with_costs(Cost.power(1, 3), 1), False),
    ],
    ids=range(6),
)
def test_the_sql_for_curves_swaps_only_near_ties(url, write_plan, published, policy, system, weighted):
    path = write_plan(policy, system, published["erm@bins"], weighted=weighted)
    plan, rows = export_priorities(path, "priority_curves")
    order, rng, placeholder = ServingOrder(plan), random.Random(0), "?" if url.startswith("sqlite") else "%s"
    with connect(url) as database:
        database.execute("BEGIN")
        for statement in (TABLES + CURVE_TABLES).split(";")[:-1]:
            database.execute(statement)
        cursor, waiting = database.cursor(), {}
        cursor.executemany(
            f"INSERT INTO priority_curves VALUES ({', '.join([placeholder] * 13)})",
            [list(row.values()) for row in rows],
        )
        for id in range(40):
            group, score, age = rng.choice(GROUPS), rng.random(), rng.expovariate(1 / 0.15)
            weight = rng.choice([0, 3, 30, 1e18, rng.uniform(0, 60)]) if weighted else 1
            waiting[id] = order.intake(group).assign_queue(score, weight)[0], age
            job = id, group, score, NOW - 3600 * age, weight
            cursor.execute(f"INSERT INTO jobs VALUES ({', '.join([placeholder] * 5)})", job)
        while waiting:
            ((id,),) = cursor.execute(NEXT_BY_CURVE.replace(":now", str(NOW))).fetchall()
            cursor.execute(f"DELETE FROM jobs WHERE id = {id}")
            queue, age = waiting.pop(id)
            at_best = max(order.index(queue, 1, age * factor) for factor in (0.99, 1, 1.01))
            oldest = dict(sorted(waiting.values()))  # each queue's greatest age
            assert age > oldest.pop(queue, 0)
            for other, other_age in oldest.items():
                assert at_best >= min(order.index(other, 1, other_age * factor) for factor in (0.99, 1, 1.01))
