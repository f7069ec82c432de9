"""A second command on a run folder says what it changes, and loses no plan."""

import shlex
from pathlib import Path

import pytest

QUICK = ("select.max_bins=2", "select.resamples=0", "select.paths=0", "simulate.paths=20")
TEAM = """classes:
  - {label: 1, arrival_rate: 25, service_rate: 50, cost: 15}
  - {label: 0, arrival_rate: 100, service_rate: 200, cost: 1}
"""
PLAN, PAGE = Path("run/select/scheduler.json"), Path("run/report/index.html")
BANNER = 'id="stale"'


@pytest.fixture
def job(cli, make_scores):
    make_scores(rows=400, only=2.0).rename(columns={"label": "the truth"}).to_csv("my scores.csv")
    Path("team.yaml").write_text(TEAM)
    return "scores=my scores.csv", "columns.label=the truth", "queue_file=team.yaml", *QUICK


def pasted(message):
    """Return the arguments of the command that ends a message."""
    return shlex.split(message.splitlines()[-1].rpartition("pcmu ")[2])


def test_a_what_if_names_its_change_keeps_the_plan_and_marks_the_report(cli, job, without_drawing):
    cli(*job)
    deployed = PLAN.read_bytes(), PLAN.with_name("priorities.csv").read_bytes()
    reported = cli.result("report")["inputs"]["select"]
    cli("stage=select", *job)
    assert not PLAN.with_name("replaced").exists() and BANNER not in PAGE.read_text("utf-8")

    output = cli("stage=simulate", *job, "queue.load=0.95")
    assert "select: redone, as queue.load=0.95 is new" in output
    assert "simulate: redone, as select changed" in output
    backup = Path("run/select/replaced/1/scheduler.json")
    assert str(backup) in output and PLAN.read_bytes() != deployed[0]
    assert (backup.read_bytes(), backup.with_name("priorities.csv").read_bytes()) == deployed
    assert PAGE.read_text("utf-8").count(BANNER) == 1

    (renewal,) = (line for line in output.splitlines() if "out of date" in line)
    cli(*pasted(renewal))
    assert BANNER not in PAGE.read_text("utf-8")
    assert cli.result("report")["inputs"]["select"] != reported
    assert cli.result("select")["load"] == pytest.approx(0.95)


def test_each_kind_of_change_is_named(cli, job):
    cli("stage=select", *job, "queue.load=0.9")
    assert "queue.load=0.9 is no longer given" in cli("stage=select", *job)
    assert "redone, as seed changed from 0 to 1" in cli("stage=select", *job, "seed=1")
    Path("team.yaml").write_text(TEAM.replace("cost: 15", "cost: 30"))
    assert "redone, as the queue changed in cost" in cli("stage=select", *job, "seed=1")
    with Path("my scores.csv").open("a") as scores:
        scores.write("400,1,val,0.5\n")
    assert "select: redone, as the scores changed" in cli("stage=select", *job, "seed=1")


def test_a_plan_that_was_edited_by_hand_is_backed_up_once(cli, job):
    cli("stage=select", *job)
    for _ in range(2):
        PLAN.write_text("edited")
        assert "missing or changed" in cli("stage=select", *job)
    assert [path.read_text() for path in PLAN.parent.glob("replaced/*/scheduler.json")] == ["edited"]


def test_a_suggested_command_carries_the_settings_that_it_needs(cli, job):
    cli("stage=select", *job)
    cli(*pasted(cli.error("stage=simulate", "simulate.policies=[fcfs]")))
    assert [row["policy"] for row in cli.result("simulate")["results"]][:1] == ["fcfs"]
    assert not Path("run/select/replaced").exists()
    suggested = pasted(cli.error("stage=simulate", *job, "simulate.policies=[dqn]"))
    assert {"stage=dqn", *job} <= set(suggested)


def test_a_mistyped_run_dir_gets_a_suggestion(cli, job):
    cli("stage=confusion", *job, folder="runs/march")
    for mistyped in ("runs/marhc", "march"):
        error = cli.error("stage=report", f"run_dir={mistyped}")
        assert f"no run folder {mistyped}" in error
        assert set(pasted(error)) == {"stage=report", "run_dir=runs/march"} and not Path(mistyped).exists()
    assert "may be 'runs/march'" in cli.error("stage=report", "run_dir=runs/other")
