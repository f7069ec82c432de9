"""A policy from outside the package, and a new baseline, through every stage."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from evaluate.comparison.baselines import BASELINES
from evaluate.selection import SelectOptions, select
from queueing import Policy, Scheduler, preset
from queueing.policies import POLICIES

MINE = """
from queueing import Policy

def index(belief, queue, length, age, received):
    return 1000 + age if age > belief.parameters[0] else queue + age / 1000

overdue = Policy("overdue", index, label="overdue first", description="serve overdue jobs, then the top bin",
                 grid={"patience": [0.01, 0.5]})

def lowest(belief, queue, length, age, received):
    return -1.0 * queue
"""
TEAM = """time_unit: hour
sharing: shared
reviewers: 4
classes:
  - {label: 1, arrival_rate: 12, service_rate: 10, cost: 50, target: {within: 0.5, share: 0.9}}
  - {label: 0, arrival_rate: 105, service_rate: 45, cost: 1}
"""
CLAIM = """
import datetime, sys
from queueing import SharedScheduler
queue = SharedScheduler.open("sqlite:///jobs.db", plan="run/select/scheduler.json")
now = datetime.datetime.now(datetime.UTC)
for name, score, minutes in (("low", 0.01, 20), ("high", 0.99, 1), ("overdue", 0.01, 40)):
    queue.add(name, group=None, score=score, time=now - datetime.timedelta(minutes=minutes))
print(*(queue.claim("reviewer").job.id for _ in range(3)))
"""


@pytest.fixture
def job(cli, make_scores):
    make_scores(only=2.5).to_csv("mine.csv", index=False)
    Path("team.yaml").write_text(TEAM)
    Path("my rules.py").write_text(MINE)
    quick = "select.paths=200", "select.max_bins=3", "select.resamples=0", "simulate.paths=200"
    return "scores=mine.csv", "queue_file=team.yaml", *quick


@pytest.mark.slow
def test_from_select_to_a_claimed_job(cli, job, make_log, without_drawing):
    make_log(days=10).to_csv("log.csv")
    job = *job, "select.policies=[my rules.py:overdue,my rules.py:lowest]", "replay.log=log.csv"
    output = cli(*job, "stages=[select,simulate,staff,replay,report]")
    plan = cli.result("select")["recommended"]
    assert (plan["policy"], plan["settings"], list(plan["policy_costs"])) == (
        "overdue",
        [0.5],
        ["overdue", "lowest"],
    )
    assert plan["savings"]["fcfs"]["interval"][0] > 0 and "patience = 0.5" in output
    assert {"overdue", "lowest"} <= {row["policy"] for row in cli.result("simulate")["results"]}
    assert (
        cli.result("staff")["plan"]["policy"] == cli.result("replay")["plan"]["plan"]["policy"] == "overdue"
    )

    assert "select: up to date" in cli(*job, "stage=select")
    Path("my rules.py").write_text(MINE.replace("0.01", "0.02"))
    assert "your own policies changed" in cli(*job, "stage=select")

    Path("my rules.py").unlink()
    claimed = subprocess.run([sys.executable, "-c", CLAIM], capture_output=True, text=True, check=False)
    assert claimed.stdout.split() == ["overdue", "high", "low"], claimed.stderr
    cli("stage=replay", "replay.log=log.csv", "replay.plan=run/select/scheduler.json", folder="later")
    assert cli.result("replay", "later")["drift"]["policy"] == "overdue"


def test_a_function_from_python_is_exported_and_ours_stay_in_version_3(cli, make_scores):
    def oldest_flagged(belief, queue, length, age, received):
        return age * (5 - 4 * queue)

    for policy, version in ((oldest_flagged, 4), (Policy("named", oldest_flagged), 4), ("pcmu", 3)):
        options = SelectOptions(max_bins=0, resamples=0, paths=0, policies=[policy])
        select(make_scores(only=2), preset("two_class"), options=options).scheduler().save("plan.json")
        assert json.loads(Path("plan.json").read_text())["format_version"] == version
        scheduler = Scheduler.load("plan.json")
        scheduler.add("harmless", None, 0.1, time=0)
        scheduler.add("toxic", None, 0.9, time=7)
        assert scheduler.next(10).id == "toxic"


SIGNATURE = "def rule(belief, queue, length, age, received):\n    "


@pytest.mark.parametrize(
    ("code", "name", "words"),
    [
        ("", "absent.py:rule", "no file absent.py"),
        ("", "no_such_module:rule", "No module named"),
        ("", "oracle", "cannot be deployed"),
        ("", "posterir", "Did you mean 'posterior'"),
        ("rules = 1", "bad.py:rule", "Did you mean 'rules'"),
        ("def rule(age): return age", "bad.py:rule", "a function of (belief"),
        ("def rule(:", "bad.py:rule", "SyntaxError"),
        ("x = 1\n1 / 0", "bad.py:rule", "bad.py, line 2"),
        (SIGNATURE + "return belief.parameters[0]", "bad.py:rule", "IndexError"),
        (
            f"{MINE}\n{SIGNATURE}return age\nshort = Policy('short', rule, length_only=True)",
            "bad.py:short",
            "depends on the age",
        ),
        (SIGNATURE + "return None", "bad.py:rule", "must return a number"),
        ("def helper(x): return x\n" + SIGNATURE + "return helper(age)", "bad.py:rule", "numba cannot"),
        (SIGNATURE + "return age\nfcfs = rule", "bad.py:fcfs", "uses the name 'fcfs'"),
    ],
)
def test_a_mistake_in_a_policy_is_named_before_any_work(cli, job, code, name, words):
    Path("bad.py").write_text(code)
    assert words in cli.error("stage=select", *job, f"select.policies=[{name}]")
    assert not Path("run/confusion").exists()


def test_an_index_that_reads_past_an_array_on_bins_is_refused(cli, job):
    Path("bad.py").write_text(
        SIGNATURE + "return belief.true_service_time[queue] if length > 5 > age else age"
    )
    assert "IndexError" in cli.error("stage=select", *job, "select.policies=[bad.py:rule]")


def test_a_better_baseline_that_was_left_out_is_named(cli, job):
    Path("team.yaml").write_text(TEAM.replace("within: 0.5", "within: 0.36"))
    output = " ".join(cli("stages=[select,staff]", *job, "select.policies=[fcfs]").split())
    selection, staffed = cli.result("select"), cli.result("staff")
    assert selection["recommended"]["savings"]["score_first"]["interval"][1] < 0
    assert "leaves out score_first" in selection["warnings"][-1] and "to meet the targets first" not in output
    assert staffed["rival_reviewers"]["score_first"] < staffed["reviewers"] and "needs only" in output


def test_a_replay_names_a_better_baseline_that_was_left_out(cli, make_log):
    make_log(days=14).to_csv("log.csv")
    Path("team.yaml").write_text("sharing: shared\nclasses: [{label: 1, cost: 50}, {label: 0, cost: 1}]")
    output = cli("stage=replay", "replay.log=log.csv", "queue_file=team.yaml", "select.policies=[fcfs]")
    (warning,) = cli.result("replay")["plan"]["warnings"]
    assert "select.policies" in warning and warning in output.partition("Recommended")[2]


@pytest.mark.slow
def test_a_new_baseline_needs_only_a_policy_and_a_line_in_the_list(
    cli, job, make_log, without_drawing, monkeypatch
):
    lowest = replace(
        POLICIES["score_first"], name="lowest", label="lowest bin first", tiers=lambda s: -s.lowest
    )
    monkeypatch.setitem(POLICIES, "lowest", lowest)
    monkeypatch.setitem(BASELINES, "lowest", "base_bins")
    make_log(days=10).to_csv("log.csv")
    cli(*job, "replay.log=log.csv", "stages=[select,simulate,staff,replay,report]")
    savings, replayed = cli.result("select")["recommended"]["savings"], cli.result("replay")["plan"]["rivals"]
    assert savings["lowest"]["cost"] > savings["fcfs"]["cost"]
    assert replayed["lowest"]["result"]["cost"] > replayed["fcfs"]["result"]["cost"]
    assert cli.result("staff")["rival_reviewers"]["lowest"] >= cli.result("staff")["fcfs_reviewers"]
    assert "Lowest bin first (lowest)" in cli.page()
