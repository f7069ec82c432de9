"""The staff stage with no classifier, on a log's days, and with shifts that can be hired."""

import json
from pathlib import Path

import pandas as pd
import pytest
import yaml

QUICK = "select.paths=300", "select.max_bins=2", "select.resamples=0"
TARGET = "target: {within: 5m, share: 0.8, until: start}"
LOGGED = f"log: log.csv\nclasses: [{{label: 1, {TARGET}}}, {{label: 0, {TARGET}}}]\n"


@pytest.mark.slow
def test_a_log_alone_gives_a_roster_that_its_replay_bears_out(cli, make_log, without_drawing):
    make_log(days=14, hours=(8, 20), patience=900).to_csv("log.csv")
    assert "staff.target.within" in cli.error("stage=staff", "replay.log=log.csv")
    target = "staff.target.within=5m", "staff.target.share=80%", "staff.target.until=start"
    cli("stages=[staff,report]", "replay.log=log.csv", *target, "staff.shift_hours=[8,4]", *QUICK)
    result, roster = cli.result("staff"), pd.read_csv("run/staff/roster.csv")
    assert result["headroom"] >= 0.01 and set(roster.hours) <= {8, 4}
    assert roster.drop(columns="hours").to_dict("records") == result["roster"]
    assert (roster.hours * roster.reviewers).sum() == sum(result["on_duty"])
    drawn = pd.read_csv("run/report/figures/reviewers_by_hour.csv").groupby("series")["on duty"].agg(list)
    assert (drawn["the roster"], drawn["needed"]) == (result["on_duty"], result["reviewers"])

    pasted = yaml.safe_load(Path("run/staff/queue.yaml").read_text("utf-8"))
    pasted |= {
        "shifts": result["roster"],
        "log": {"path": "log.csv", "columns": {"label": "none", "score": "none"}},
    }
    Path("team.yaml").write_text(json.dumps(pasted))
    cli("stage=replay", "queue_file=team.yaml", "replay.reviewers=queue_file", *QUICK, folder="check")
    replayed = json.loads(Path("check/replay/result.json").read_bytes())["results"][0]["overall"]
    assert replayed["within_target"] == pytest.approx(result["service"]["overall"]["within_target"], abs=0.03)


@pytest.mark.parametrize(("labels", "saves"), [(("sales", "billing"), True), ((1, 0), False)])
def test_types_of_call_are_known_on_arrival_and_verdicts_are_not(cli, labels, saves):
    classes = [
        {
            "label": label,
            "arrival_rate": rate,
            "service_rate": 10,
            "target": {"within": within, "share": 0.9, "until": "start"},
        }
        for label, rate, within in zip(labels, (5, 85), ("2m", "2h"), strict=True)
    ]
    Path("team.yaml").write_text(json.dumps({"time_unit": "hour", "sharing": "shared", "classes": classes}))
    assert (
        "known on arrival" in " ".join(cli("stage=staff", "queue_file=team.yaml", *QUICK).split())
    ) == saves
    assert (cli.result("staff")["reviewers"] < cli.result("staff")["fcfs_reviewers"]) == saves


def test_settings_that_a_queue_file_overrules_are_not_ignored_in_silence(cli):
    classes = f"[{{label: call, arrival_rate: 20, service_rate: 20, {TARGET}}}]"
    Path("team.yaml").write_text(f"time_unit: hour\nsharing: shared\nclasses: {classes}")
    job = "stage=staff", "queue_file=team.yaml", *QUICK
    assert "staff.target" in cli.error(*job, "staff.target.within=5s")
    assert "replay.log" in cli(*job, "replay.log=log.csv")


@pytest.mark.slow
def test_select_and_staff_follow_the_days_and_notice_when_they_change(cli, make_log, without_drawing):
    log = make_log(days=14, hours=(8, 20))
    log.to_csv("log.csv")
    Path("team.yaml").write_text(f"sharing: shared\nreviewers: 3\n{LOGGED}")
    job = "stages=[select,staff]", "scores=log.csv", "queue_file=team.yaml", *QUICK
    assert "14 whole days" in " ".join(cli(*job).split())
    on_days = cli.result("select")["recommended"]["savings"]["fcfs"]
    log.assign(end_time=log.start_time + (log.end_time - log.start_time)[::-1].to_numpy()).to_csv("log.csv")
    assert "the log's days changed" in " ".join(cli(*job).split())

    Path("team.yaml").write_text(f"sharing: shared\nreviewers: 3\ndemand: typical_week\n{LOGGED}")
    assert "leaves out" in " ".join(cli(*job).split())
    typical = cli.result("select")["recommended"]["savings"]["fcfs"]
    assert on_days["within_target_margin"][1] > 2 * typical["within_target_margin"][1]


@pytest.mark.slow
def test_a_file_of_one_reviewers_share_is_staffed_on_the_days_beside_its_selection(
    cli, make_log, without_drawing
):
    make_log(days=14, hours=(8, 20)).to_csv("log.csv")
    Path("team.yaml").write_text(f"time_unit: hour\nreviewers: 3\n{LOGGED}")
    output = cli(
        "stages=[select,staff,report]", "scores=log.csv", "queue_file=team.yaml", *QUICK, "simulate.paths=50"
    )
    assert cli.result("staff")["backtest"]["days"] == 7 and "left out" not in output


@pytest.mark.slow
def test_a_real_months_schedule_holds_on_its_replay(cli, real_data):
    log = {"path": str(real_data / "vanad-january.parquet"), "other_classes": "call"}
    if not Path(log["path"]).exists():
        pytest.skip("the real data has no vanad-january.parquet")
    team = {
        "log": log,
        "sharing": "shared",
        "classes": [{"label": "call", "target": {"within": "60s", "share": 0.8, "until": "start"}}],
    }
    hours = {}
    for demand in ("typical_week", "log_days"):
        Path("team.yaml").write_text(json.dumps(team | {"demand": demand}))
        cli("stage=staff", "queue_file=team.yaml", "select.paths=2000")
        hours[demand] = sum(cli.result("staff")["reviewers"])
    assert hours["log_days"] <= 1.12 * hours["typical_week"]
    Path("team.yaml").write_text(json.dumps(team | {"shifts": cli.result("staff")["roster"]}))
    cli("stage=replay", "queue_file=team.yaml", "replay.reviewers=queue_file", "select.policies=[fcfs]")
    assert cli.result("replay")["results"][0]["overall"]["within_target"] >= 0.8
