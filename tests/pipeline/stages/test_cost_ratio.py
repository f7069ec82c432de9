"""`queue.cost_ratio`, against queue files whose costs were multiplied by hand."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from queueing import ConvexCost, JobClass, System
from queueing.system.cost_ratio import with_cost_ratio
from queueing.system.description import system_from

QUICK = ("select.paths=0", "select.max_bins=0", "select.resamples=0")
RATES = {"arrival_rate": 1, "service_rate": 5}


def queue(cost, labels=("bad", "good"), extra=None, **keys):
    first = {"label": labels[0], "cost": cost, **RATES, **(extra or {})}
    return {"classes": [first, *({"label": label, "cost": 1, **RATES} for label in labels[1:])], **keys}


@pytest.mark.parametrize(
    "cost",
    [
        lambda k: 3 * k,
        lambda k: {"coefficient": 3 * k, "power": 3},
        lambda k: {"polynomial": [k, 0, 2 * k]},
        lambda k: [{"coefficient": k, "deadline": 0.5}, {"coefficient": 2 * k, "power": 2}],
    ],
)
def test_every_form_of_cost(cost):
    def system(k):
        return system_from(queue(cost(k), extra={"patience": 2, "abandonment_cost": 5 * k}, positive="bad"))

    assert with_cost_ratio(system(1), 4) == system(4)


def test_a_cost_given_as_a_function():
    system = System([JobClass(0, 1, 5, 1), JobClass(1, 1, 5, ConvexCost(np.expm1))])
    negative, positive = with_cost_ratio(system, 4).costs
    assert negative == system.costs[0]
    assert [positive(1), positive.slope(1)] == pytest.approx([4 * (np.e - 1), 4 * np.e])


@pytest.mark.parametrize(
    ("description", "words"),
    [
        (queue(2, ("a", "b", "c")), "needs a positive class"),
        (queue(2), "positive=bad"),
        ({"classes": [{"label": 1, **RATES, "target": {"within": 1, "share": 0.9}}]}, "only targets"),
    ],
)
def test_a_queue_with_nothing_to_multiply(cli, mine, description, words):
    Path("q.yaml").write_text(yaml.safe_dump(description))
    assert words in cli.error("stage=select", mine[0], "queue_file=q.yaml", "queue.cost_ratio=2")
    assert "queue.cost_ratio must" in cli.error("stage=select", *mine, "queue.cost_ratio=0")


@pytest.mark.slow
def test_it_reaches_the_plan_and_the_other_queues(cli):
    job = "experiment=tables", "stage=simulate", *QUICK, "simulate.paths=20", "other_queues=[mixed_costs]"
    cli(*job)
    unscaled = cli.result("select")["fingerprint"]
    cli(*job, "queue.cost_ratio=1")
    assert cli.result("select")["fingerprint"] == unscaled
    assert "queue.cost_ratio=3 is new" in cli(*job, "queue.cost_ratio=3")

    def coefficients(description):
        return [job_class["cost"][0]["coefficient"] for job_class in description["classes"]]

    costs = [30, 66, 36, 60, 75, 1, 1, 1, 1, 1]
    assert coefficients(cli.result("simulate")["inputs"]["mixed_costs"]) == costs
    assert [2 * c for c in coefficients(cli.result("select")["inputs"]["queue"])] == costs
    assert '"coefficient": 37.5' in Path("run/select/scheduler.json").read_text()


@pytest.mark.slow
def test_a_replay_equals_that_of_an_edited_file(cli, make_log):
    make_log(days=6).to_csv("log.csv")
    for name, cost in (("one", 2), ("three", 6)):
        Path(f"{name}.yaml").write_text(f"classes: [{{label: 0, cost: 1}}, {{label: 1, cost: {cost}}}]")
    job = "stage=replay", "replay.log=log.csv", "select.paths=20", "select.max_bins=0"
    cli(*job, "queue_file=three.yaml", folder="edited")
    cli(*job, "queue_file=one.yaml")
    assert cli.result("replay")["results"] != cli.result("replay", "edited")["results"]
    cli(*job, "queue_file=one.yaml", "queue.cost_ratio=3")
    assert cli.result("replay")["results"] == cli.result("replay", "edited")["results"]
    written = [yaml.safe_load(Path(f, "replay/queue.yaml").read_text()) for f in ("run", "edited")]
    assert written[0] == written[1]
    # A plan has its ratio already.
    output = cli(*job, "replay.plan=run/replay/scheduler.json", "queue.cost_ratio=3", folder="check")
    assert "does not change it" in output
    assert cli.result("replay", "check")["queue"]["classes"][1]["cost"] == [{"coefficient": 3, "power": 2}]
