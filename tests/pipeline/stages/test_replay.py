import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evaluate.queue_file import read_queue
from queueing import Scheduler

QUICK = ("select.paths=20", "select.resamples=0")
SHIFTS = """time_unit: hour
shifts:
  - {from: "07:00", to: "23:00", reviewers: 3}
  - {days: mon-fri, from: "09:30", to: "17:00", reviewers: 1}
arrival_profile: [1, 1, 1, 1, 1, 1, 2, 3, 5, 7, 8, 8, 7, 8, 8, 7, 6, 5, 4, 3, 2, 2, 1, 1]
classes:
  - {group: chat, label: 1, arrival_rate: 6, service_rate: 10, patience: 3h,
     cost: {deadline: 30m, coefficient: 20}}
  - {group: chat, label: 0, arrival_rate: 50, service_rate: 45, cost: {deadline: 2h, coefficient: 1}}
"""
TARGETS = """log: log.csv
time_unit: minute
sharing: shared
classes:
  - {label: 1, target: {within: 20m, share: 0.9}}
  - {label: 0, target: {within: 2h, share: 0.9}}
"""


@pytest.mark.slow
@pytest.mark.parametrize("queue", ["queue_file=team.yaml", "queue=two_class"])
def test_the_simulators_own_record_replays_job_for_job(cli, make_scores, queue):
    make_scores(groups=["chat"], only=2.0).to_csv("mine.csv")
    Path("team.yaml").write_text(SHIFTS)
    record = "simulate.record=true", "simulate.paths=20", "simulate.policies=[fcfs]"
    cli("stage=simulate", "scores=mine.csv", queue, "select.paths=0", "select.resamples=0", *record)
    cli(
        "stage=replay",
        "replay.log=run/simulate/jobs.csv",
        "replay.plan=run/select/scheduler.json",
        "replay.record=true",
    )
    policy = cli.result("select")["recommended"]["policy"]
    simulated, replayed = (
        pd.read_csv("run/simulate/jobs.csv"),
        pd.read_csv("run/replay/jobs.csv").sort_values("row"),
    )
    assert simulated.path.nunique() > 1 and not np.allclose(replayed.fcfs, replayed[policy], equal_nan=True)
    np.testing.assert_allclose(replayed[policy], simulated.start - simulated.arrival, atol=1e-8)
    nearest = cli.result("replay")["check"]["nearest"]
    assert (nearest["policy"], nearest["same_wait"]) == (policy, 1)


@pytest.mark.slow
def test_from_a_log_to_a_plan_its_check_and_a_report(cli, make_log, without_drawing):
    make_log(days=14, rate=44, patience=7200).to_csv("log.csv")
    Path("team.yaml").write_text(TARGETS)
    output = cli("stage=replay", "queue_file=team.yaml")
    result = cli.result("replay")
    fitted_on = result["plan"]["fitted_on"]
    assert (fitted_on["first"], fitted_on["last"]) == ("Mon 2026-03-02", "Sun 2026-03-08")
    assert f"{result['plan']['rivals']['fcfs']['saving']:.1%}" in output
    fcfs = result["results"][0]
    assert (fcfs["policy"], result["drift"]) == ("fcfs", None)
    assert fcfs["overall"] == pytest.approx(result["recorded"])
    assert result["plan"]["result"]["within_target"][0] > fcfs["within_target"][0]
    assert len(Scheduler.load("run/replay/scheduler.json")) == 0
    assert read_queue("run/replay/queue.yaml") == read_queue("team.yaml")

    cli("stage=report")
    week = pd.read_csv("run/report/figures/replay_week.csv")
    assert week.series.value_counts().to_dict() == {"recorded": 168, "fcfs replay": 168}
    costs = pd.read_csv("run/report/figures/replay_costs.csv")["cost of waiting"]
    assert costs.tolist() == pytest.approx([row["cost"] for row in result["results"]])

    deployed = Path("run/replay/scheduler.json").read_bytes()
    make_log(days=14, rate=44, patience=7200, skill=-1, seed=1).to_csv("next.csv")
    output = cli("stage=replay", "replay.log=next.csv", "replay.plan=run/replay/scheduler.json")
    drift = cli.result("replay")["drift"]
    assert drift["has_drifted"] and drift["should_replan"] and drift["interval"][0] > 0
    assert "run/replay/fresh_scheduler.json" in output
    cli("stage=report")
    assert "replace the deployed plan</h1>" in cli.page()
    assert "yes" in set(pd.read_csv("run/report/figures/drift.csv").drifted)
    assert Path("run/replay/scheduler.json").read_bytes() == deployed
    cli("stage=replay", "replay.log=next.csv", "replay.since=2026-03-12", "run_dir=other")
    assert "from Thu 2026-03-12" in cli.result("replay", "other")["log"]["sentences"][0]
    fresh = "replay.plan=run/replay/fresh_scheduler.json"
    assert "would write over" in cli.error("stage=replay", "replay.log=next.csv", fresh)


def test_a_log_alone_and_a_log_with_no_record(cli, make_log, without_drawing):
    log = make_log(days=3).drop(columns="score")
    log.to_csv("log.csv")
    assert "every class costs" in cli("stage=replay", "replay.log=log.csv")
    assert "up to date" in cli("stage=report", "replay.log=log.csv")
    log[["arrival_time", "label"]].assign(handling_minutes=3).to_csv("log.csv")
    assert "Give a queue_file" in cli.error("stage=replay", "replay.log=log.csv")
    Path("team.yaml").write_text(
        "sharing: shared\nreviewers: 3\nclasses: [{label: 1, cost: 5}, {label: 0, cost: 1}]"
    )
    output = cli("stages=[replay,report]", "replay.log=log.csv", "queue_file=team.yaml")
    assert cli.result("replay")["check"] is None and "start_time" in output
    assert cli.result("replay")["results"][0]["intervals"] == {} and "too few days" in output
    assert Path("run/replay/scheduler.json").exists()
    log[:20].to_csv("log.csv")
    assert "too few jobs to fit" in cli("stage=replay", "replay.log=log.csv")
    assert not Path("run/replay/scheduler.json").exists()
    assert "add stage=replay" in cli.error("replay.log=log.csv")
    assert "needs a log" in cli.error("stage=replay", "queue_file=team.yaml")


def test_every_stage_says_what_it_understood_of_a_log(cli, make_log):
    make_log(days=8).to_csv("log.csv")
    Path("team.yaml").write_text(TARGETS)
    output = cli("stages=[confusion,select]", "scores=log.csv", "queue_file=team.yaml", *QUICK)
    assert output.count("Mon 2026-03-02 00:0") == 1 and " 3 on duty" in output


@pytest.mark.slow
@pytest.mark.parametrize(("column", "model"), [("score_second", "second"), ("score", "first")])
def test_a_fresh_plan_names_the_model_that_it_was_fitted_to(cli, make_log, column, model):
    make_log(days=4, rate=44).rename(columns={"score": "score_first"}).to_csv("log.csv")
    make_log(days=4, rate=44, seed=1).rename(columns={"score": column}).to_csv("next.csv")
    Path("team.yaml").write_text(TARGETS)
    cli("stage=replay", "queue_file=team.yaml", *QUICK)
    cli("stage=replay", "replay.log=next.csv", "replay.plan=run/replay/scheduler.json", *QUICK)
    assert json.loads(Path("run/replay/fresh_scheduler.json").read_text())["model"] == model
