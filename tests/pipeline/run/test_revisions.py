"""What is redone after an upgrade that corrects a stage, and so raises its revision."""

import re

import pytest

from pipeline.run.stored import REVISIONS
from pipeline.settings import STAGES

QUICK = ("select.paths=20", "select.max_bins=0", "simulate.paths=20", "simulate.policies=[pcmu]")


def up_to_date(output):
    return set(re.findall(r"^(\S+): up to date", output, re.MULTILINE))


def upgrade(monkeypatch, *stages):
    for stage in stages:
        monkeypatch.setitem(REVISIONS, stage, REVISIONS[stage] + 1)


def test_every_stage_that_stores_cheap_work_has_a_revision():
    assert set(STAGES) - set(REVISIONS) == {"init", "fetch", "preflight", "sweep"}


def test_a_correction_redoes_its_stage_and_what_follows(cli, mine, monkeypatch):
    job = *mine, *QUICK, "stages=[confusion,select,simulate,triage]", "triage.paths=0"
    cli(*job)
    upgrade(monkeypatch, "select")
    output = cli(*job)
    assert up_to_date(output) == {"confusion", "triage"}
    assert "select: made by another release" in output
    assert up_to_date(cli(*job)) == {"confusion", "select", "simulate", "triage"}
    upgrade(monkeypatch, "confusion")
    assert up_to_date(cli(*job)) == {"triage"}


@pytest.mark.slow
def test_no_correction_trains_again(cli, tiny, monkeypatch):
    networks = "dqn.settings=1", "dqn.steps=50", "dqn.paths=20"
    job = *tiny, *QUICK, *networks, "sweep.heads=1", "sweep.epochs=1", "stages=[train,score,sweep,select,dqn]"
    cli(*job)
    upgrade(monkeypatch, *REVISIONS)
    assert up_to_date(cli(*job)) == {"train/erm", "score/erm", "sweep", "dqn/setting_000"}


@pytest.mark.slow
def test_a_report_notices_that_a_simulated_network_was_replaced(cli, mine, without_drawing):
    job = (
        *mine,
        "select.paths=20",
        "select.max_bins=0",
        "queue.horizon=0.02",
        "dqn.settings=1",
        "dqn.paths=20",
    )
    cli("stages=[dqn,simulate]", *job, "dqn.steps=10")
    cli("stage=dqn", *job, "dqn.steps=20")
    cli("stage=report")
    assert any("Q-network" in note for note in cli.result("report")["notes"])
    stale = cli.result("simulate")
    cli("stage=report", *job)
    assert cli.result("simulate")["inputs"]["dqn"] != stale["inputs"]["dqn"]
    assert not any("Q-network" in note for note in cli.result("report")["notes"])


def test_a_report_redoes_corrected_results_or_says_that_it_cannot(cli, mine, monkeypatch, without_drawing):
    job = *mine, "select.paths=20", "select.max_bins=0", "queue.horizon=0.01"
    cli("stage=report", *job)
    old_fingerprint = cli.result("simulate")["fingerprint"]
    upgrade(monkeypatch, "simulate")
    cli("stage=report")
    (note,) = cli.result("report")["notes"]
    assert "simulate" in note
    assert cli.result("simulate")["fingerprint"] == old_fingerprint
    cli("stage=report", *job)
    assert cli.result("simulate")["fingerprint"] != old_fingerprint
    assert cli.result("report")["notes"] == []
