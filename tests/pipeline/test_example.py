"""experiment=team, on its generated files and on a user's own."""

import re
import shlex
import shutil
import textwrap
from pathlib import Path

import pandas as pd
import pytest

QUICK = ("select.paths=100", "select.max_bins=3", "select.resamples=0", "simulate.paths=100")
# Drawing is slow, and has its own test.
UNDRAWN = """
import runpy, sys, pipeline.report.page
pipeline.report.page.save_chart = lambda chart, png, pdf: b""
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


@pytest.mark.slow
def test_from_generated_files_to_one_decision_without_torch(cli):
    output = cli.finish("experiment=team", "run_dir=run", *QUICK, python=["-X", "importtime", "-c", UNDRAWN])
    assert re.search(r"\| +numpy$", output, re.MULTILINE)
    assert not re.search(r"\| +(torch|transformers)\b", output)
    lines = [line for line in output.splitlines() if not line.startswith("import time:")]
    assert sum(len(textwrap.wrap(line, 100)) or 1 for line in lines) <= 45
    assert lines[-1].endswith(" run/select/scheduler.json")

    saved = cli.result("simulate")["savings"]
    (row,) = (line for line in lines if "the plan saves" in line)
    baselines = ("fcfs", "flagged_first", "score_first", "score_sort", "overdue_first")
    best = cli.result("simulate")["baseline"]
    assert best == min(baselines, key=lambda name: saved[name]["cost"]) == "overdue_first"
    assert row.split()[3:] == [f"{saved[name]['saving']:.1%}" for name in (best, "fcfs", "score_first")]
    assert cli.result("select")["recommended"]["model"] == "new"
    assert f" {sum(cli.result('staff')['reviewers'])} reviewer-hours" in output

    # The log's own team must be the queue file's, as no replay would match it otherwise.
    assert cli.result("replay")["check"]["fcfs"]["same_wait"] > 0.99
    log = pd.read_csv(INPUTS / "generated_log.csv", parse_dates=["arrival_time", "start_time"])
    recorded = (log.start_time - log.arrival_time).mean() / pd.Timedelta("1h")
    assert saved["fcfs"]["overall"]["mean_queue_time"] == pytest.approx(recorded, rel=0.3)

    # A baseline is one strategy in every stage, so its simulated and its replayed cost agree.
    replayed = {row["policy"]: row for row in cli.result("replay")["results"]}
    for name in baselines:
        (low, high), (least, most) = replayed[name]["intervals"]["cost"], saved[name]["cost_interval"]
        assert low < most and least < high, name
    assert replayed["flagged_first"]["candidate"] == saved["flagged_first"]["candidate"] == "current@0.5"
    assert replayed["score_first"]["candidate"] == "current@bins"

    page = cli.page()
    opening = page.partition("<details")[0]
    key_figures = re.findall("<li><strong>(.*?)</strong>", opening)
    assert key_figures == [
        *(f"{saved[name]['saving']:.1%}" for name in (best, "fcfs")),
        f"{saved['recommended']['within_target'][0]:.1%}",
        str(sum(cli.result("staff")["reviewers"])),
    ]
    assert opening.count("<img") == 1 and "<table" not in opening and "<details open" not in page
    assert "generated" in opening and "run/select/scheduler.json" in opening
    assert not re.search(r"(Figure|Table) \d", page)
    defined = re.findall("<dt>(.*?)</dt>", page)
    assert {"Bins", "Regret", "Queue time", "Load"} <= set(defined) and "Head" not in defined


@pytest.mark.slow
def test_edited_files_stay_and_a_users_own_take_their_place(cli, without_drawing):
    cli("experiment=team", "stage=confusion")
    (INPUTS / "team.yaml").write_text(PLAIN)
    cli("experiment=team", "stage=confusion")
    assert (INPUTS / "team.yaml").read_text() == PLAIN

    shutil.copytree(INPUTS, "mine")
    job = "experiment=team", "queue_file=mine/team.yaml"
    assert "do not deploy" in cli(*job, "stage=confusion")
    output = cli(*job, "scores=mine/generated_scores.csv", *QUICK, folder="other")
    assert "no head count" in output and "no replay" in output
    assert {path.name for path in Path("other").glob("[!.]*")} == {
        "confusion",
        "select",
        "simulate",
        "report",
    }


def test_a_team_that_falls_short_still_gets_an_answer(cli, make_scores, without_drawing):
    make_scores(only=2.5).to_csv("mine.csv", index=False)
    job = "experiment=team", "scores=mine.csv", "queue_file=team.yaml", *QUICK
    Path("team.yaml").write_text(SHARED.format(reviewers=3, within=1))
    cli(*shlex.split(cli.error(*job).splitlines()[1])[1:])
    assert cli.result("staff")["fcfs_reviewers"] == 4

    Path("team.yaml").write_text(SHARED.format(reviewers=4, within=0.1))  # shorter than many a review
    output = cli(*job)
    assert all(strategy["misses"] > 1 for strategy in cli.result("select")["recommended"]["tried"])
    assert "cost alone" in output and "No team" in output and "No team" in cli.page()


def test_the_check_on_a_log_starts_from_the_policy_that_the_team_had(cli, make_log, without_drawing):
    log = make_log(days=14, first="label")
    log.to_csv("log.csv")
    classes = "classes: [{label: 1, cost: 20}, {label: 0, cost: 1}]"
    Path("team.yaml").write_text(f"log: log.csv\nsharing: shared\n{classes}")
    output = cli("stages=[select,replay,report]", "scores=log.csv", "queue_file=team.yaml", *QUICK)
    later = log.query("label == 1 and arrival_time >= '2026-03-09'")
    waited = (later.start_time - later.arrival_time).mean() / pd.Timedelta("1min")
    recorded = cli.result("replay")["plan"]["rivals"]["recorded"]
    assert 60 * recorded["result"]["mean_queue_time"][0] == pytest.approx(waited, rel=1e-3)
    assert f"{abs(recorded['saving']):.1%}" in output and f" toxic from {waited:.3g} min" in cli.page()
    assert "log's own scores" in output
    assert output.count("select/scheduler.json") == 1 and "replay/scheduler.json" not in output
