from pathlib import Path

import numpy as np
import pytest
from scipy.special import softmax

from queueing import Scheduler

pytestmark = pytest.mark.slow

QUEUE = """
log: {path: log.csv}
reviewers: 3
sharing: shared
classes:
  - {label: low, cost: 1}
  - {label: high, cost: 100, target: {within: 30m, share: 0.9}}
  - {label: mid, cost: 10}
"""
LABELS = ["low", "high", "mid"]


@pytest.fixture
def desk(cli, make_log):
    """One generated table is both the scores and the log."""
    log, random = make_log(days=12).drop(columns="score"), np.random.default_rng(0)
    truth = np.where(log.label, 1, 2 * (random.random(len(log)) < 0.3))
    log[[f"score_{label}" for label in LABELS]] = softmax(2 * random.normal(2 * np.eye(3)[truth]), axis=1)
    log.assign(label=np.array(LABELS)[truth]).to_csv("log.csv", index=False)
    Path("desk.yaml").write_text(QUEUE)
    return "queue_file=desk.yaml", "select.paths=300", "select.resamples=50"


def test_they_reach_simulation_staffing_and_the_report(cli, desk, without_drawing):
    stages = "stages=[select,simulate,staff,report]"
    output = cli(stages, "scores=log.csv", *desk, "simulate.paths=300", "simulate.jobs=rows")
    assert output.count("are one model's probabilities of") == 1
    assert "takes a dict" in output
    assert {"model", "model@bins"} <= {row["name"] for row in cli.result("select")["candidates"]}
    assert cli.result("simulate")["savings"]["fcfs"]["saving"] > 0.1
    assert "urgency" in cli.page()
    for stage in ("select", "staff"):
        scheduler = Scheduler.load(f"run/{stage}/scheduler.json")
        scheduler.add(1, None, {"low": 0.1, "mid": 0.1, "high": 0.8}, 0)
        assert scheduler.next(1).id == 1


def test_a_replay_fits_and_checks_bins_of_urgency(cli, desk):
    cli("stage=replay", *desk, folder="first")
    fitted = cli.result("replay", folder="first")["plan"]
    assert (fitted["plan"]["candidate"], fitted["result"]["saving"] > 0.1) == ("model@bins", True)
    cli("stage=replay", *desk, "replay.plan=first/replay/scheduler.json")
    assert cli.result("replay")["drift"]["has_drifted"] is False
