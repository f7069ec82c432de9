"""A raised revision stands for an upgrade that corrects a stage."""

import re

from pipeline.run.stored import REVISIONS
from pipeline.settings import STAGES

QUICK = ("select.paths=20", "select.max_bins=0", "simulate.paths=20", "simulate.policies=[pcmu]")


def up_to_date(output):
    return set(re.findall(r"^(\S+): up to date", output, re.MULTILINE))


def upgrade(monkeypatch, *stages):
    for stage in stages:
        monkeypatch.setitem(REVISIONS, stage, REVISIONS[stage] + 1)


def test_every_stage_that_stores_cheap_work_has_a_revision():
    assert set(STAGES) - set(REVISIONS) == {"fetch", "preflight", "sweep"}


def test_a_correction_redoes_its_stage_and_what_follows(cli, mine, monkeypatch):
    job = *mine, *QUICK, "stages=[confusion,select,simulate,triage]", "triage.paths=0"
    cli(*job)
    upgrade(monkeypatch, "select")
    output = cli(*job)
    assert up_to_date(output) == {"confusion", "triage"}
    assert "select: made by another release, so it is redone" in output
    assert up_to_date(cli(*job)) == {"confusion", "select", "simulate", "triage"}
    upgrade(monkeypatch, "confusion")
    assert up_to_date(cli(*job)) == {"triage"}


def test_no_correction_trains_again(cli, tiny, monkeypatch):
    networks = "dqn.settings=1", "dqn.steps=50", "dqn.paths=20"
    job = *tiny, *QUICK, *networks, "sweep.heads=1", "sweep.epochs=1", "stages=[train,score,sweep,select,dqn]"
    cli(*job)
    upgrade(monkeypatch, *REVISIONS)
    assert up_to_date(cli(*job)) == {"train/erm", "score/erm", "sweep", "dqn/setting_000"}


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
    assert "a Q-network that has since been replaced" in cli("stage=report")
    assert "has since been replaced" not in cli("stage=report", *job)


def test_a_report_redoes_corrected_results_or_says_that_it_cannot(cli, mine, monkeypatch, without_drawing):
    job = *mine, "select.paths=20", "select.max_bins=0", "queue.horizon=0.01"
    cli("stage=report", *job)
    upgrade(monkeypatch, "simulate")
    assert "The stored simulate results come from another release" in cli("stage=report")
    assert len(cli.result("report")["notes"]) == 1
    assert "simulate: made by another release" in cli("stage=report", *job)
    assert cli.result("report")["notes"] == []
