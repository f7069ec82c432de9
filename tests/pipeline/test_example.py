"""experiment=team, on its generated files and on a user's own."""

import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

QUICK = ("select.paths=100", "select.max_bins=3", "select.resamples=0", "simulate.paths=100")
# Drawing is slow, and has its own test.
UNDRAWN = """
import runpy, sys, pipeline.report.charts
pipeline.report.charts.Chart.save = lambda _, png, pdf: png.touch()
sys.argv = sys.argv[2:]
runpy.run_module("pipeline", run_name="__main__")
"""
INPUTS = Path("run/inputs")
PLAIN = """positive: harmful
classes:
  - {label: harmful, arrival_rate: 25, service_rate: 50, cost: 15}
  - {label: harmless, arrival_rate: 100, service_rate: 200, cost: 1}
"""
SHARED = """sharing: shared
reviewers: {reviewers}
classes:
  - {{label: 1, arrival_rate: 12, service_rate: 10, cost: 20, target: {{within: {within}, share: 0.9}}}}
  - {{label: 0, arrival_rate: 90, service_rate: 45, cost: 1}}
"""


def test_from_generated_files_to_one_decision_without_torch(cli):
    output = cli.finish("experiment=team", "run_dir=run", *QUICK, python=["-X", "importtime", "-c", UNDRAWN])
    assert re.search(r"\| +numpy$", output, re.MULTILINE)
    assert not re.search(r"\| +(torch|transformers)\b", output)
    lines = [line for line in output.splitlines() if not line.startswith("import time:")]
    assert len(lines) <= 60 and lines[-1] == "The scheduler to deploy is run/select/scheduler.json"

    saved = cli.result("simulate")["savings"]
    (row,) = (line for line in lines if "the plan saves" in line)
    rivals = ("fcfs", "flagged_first", "score_first")
    assert row.split()[3:] == [f"{saved[name]['saving']:.1%}" for name in rivals]
    assert cli.result("select")["recommended"]["model"] == "new"
    assert f"need {sum(cli.result('staff')['reviewers'])} reviewer-hours" in output

    # The log's own team must be the queue file's, as no replay would match it otherwise.
    assert cli.result("replay")["check"]["fcfs"]["same_wait"] > 0.99
    log = pd.read_csv(INPUTS / "generated_log.csv", parse_dates=["arrival_time", "start_time"])
    recorded = (log.start_time - log.arrival_time).mean() / pd.Timedelta("1h")
    assert saved["fcfs"]["overall"]["mean_queue_time"] == pytest.approx(recorded, rel=0.3)

    # A baseline is one strategy in every stage, so its simulated and its replayed cost agree.
    replayed = {row["policy"]: row for row in cli.result("replay")["results"]}
    for name in rivals:
        (low, high), (least, most) = replayed[name]["intervals"]["cost"], saved[name]["cost_interval"]
        assert low < most and least < high, name
    assert replayed["flagged_first"]["candidate"] == saved["flagged_first"]["candidate"] == "current@0.5"
    assert replayed["score_first"]["candidate"] == "current@bins"

    page = Path("run/report/index.html").read_text("utf-8")
    assert "The data is generated" in page and not re.search(r"(Figure|Table) \d", page)
    defined = re.findall("<dt>(.*?)</dt>", page)
    assert {"Bins", "Regret", "Queue time", "Load"} <= set(defined) and "Head" not in defined
    assert page.index("run/select/scheduler.json") < page.index(row.split()[3]) < page.index("<figure")


def test_edited_files_stay_and_a_users_own_take_their_place(cli, without_drawing):
    cli("experiment=team", "stage=confusion")
    (INPUTS / "team.yaml").write_text(PLAIN)
    cli("experiment=team", "stage=confusion")
    assert (INPUTS / "team.yaml").read_text() == PLAIN

    shutil.copytree(INPUTS, "mine")
    own = "experiment=team", "queue_file=mine/team.yaml"
    assert "do not deploy this plan" in cli(*own, "stage=confusion")
    output = cli(*own, "scores=mine/generated_scores.csv", *QUICK, folder="other")
    assert "there is no head count" in output and "there is no replay" in output
    assert {path.name for path in Path("other").glob("[!.]*")} == {
        "confusion",
        "select",
        "simulate",
        "report",
    }


def test_a_team_that_falls_short_still_gets_an_answer(cli, make_scores, without_drawing):
    make_scores(only=2.5).to_csv("mine.csv", index=False)
    own = "experiment=team", "scores=mine.csv", "queue_file=team.yaml", *QUICK
    Path("team.yaml").write_text(SHARED.format(reviewers=3, within=1))
    cli(*shlex.split(cli.error(*own).splitlines()[1])[1:])
    assert cli.result("staff")["fcfs_reviewers"] == 4

    Path("team.yaml").write_text(SHARED.format(reviewers=4, within=0.1))  # shorter than many a review
    output = cli(*own)
    assert "No team can meet the targets" in output and "the plan is just the cheapest" in output
    assert "No team can meet the targets" in Path("run/report/index.html").read_text("utf-8")


def test_the_check_on_a_log_starts_from_the_order_that_the_team_had(cli, make_log):
    log = make_log(days=14, first="label")
    log.to_csv("log.csv")
    classes = "classes: [{label: 1, cost: 20}, {label: 0, cost: 1}]"
    Path("team.yaml").write_text(f"log: log.csv\nsharing: shared\n{classes}")
    output = cli("stages=[select,replay]", "scores=log.csv", "queue_file=team.yaml", *QUICK)
    later = log.query("label == 1 and arrival_time >= '2026-03-09'")
    waited = (later.start_time - later.arrival_time).mean() / pd.Timedelta("1min")
    assert "Against what the log recorded" in output and f" toxic from {waited:.3g} min" in output
    assert "It goes by the log's own scores" in output
    assert output.count("cheduler to deploy") == 1 and "replay/scheduler.json" not in output
