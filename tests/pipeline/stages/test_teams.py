"""The command line on a team's own queue file."""

import json
from pathlib import Path

import pandas as pd
import pytest

CLASSES = """
classes:
  - {label: 1, arrival_rate: 12, service_rate: 10, cost: 20, target: {within: 1, share: 0.9}}
  - {label: 0, arrival_rate: 90, service_rate: 45, cost: 1}
"""
SHIFTS = """
time_unit: hour
shifts:
  - {from: "06:00", to: "22:00", reviewers: 4}
  - {from: "22:00", to: "06:00", reviewers: 1}
arrival_profile: [1, 1, 1, 1, 1, 1, 2, 3, 5, 7, 8, 8, 7, 8, 8, 7, 6, 5, 4, 3, 2, 2, 1, 1]
classes:
  - {label: 1, arrival_rate: 9, service_rate: 10, target: {within: 45m, share: 0.8}, patience: 6h}
  - {label: 0, arrival_rate: 70, service_rate: 45, target: {within: 3h, share: 0.8}}
"""


@pytest.fixture
def on(cli, make_scores):
    make_scores(good=2.5).to_csv("mine.csv", index=False)

    def settings(queue):
        Path("team.yaml").write_text(queue)
        quick = "select.paths=500", "select.max_bins=3", "select.resamples=0", "simulate.paths=500"
        return "scores=mine.csv", "queue_file=team.yaml", *quick

    return settings


@pytest.mark.slow
def test_dealt_reviewers_are_named_and_the_shared_figure_stands_beside(cli, on):
    words = " ".join(cli("stage=select", *on("reviewers: 4" + CLASSES)).split())
    assert "dealt jobs at random" in words
    beside = cli.result("select")["recommended"]["sharing"]
    cli("stage=select", *on("reviewers: 4\nsharing: shared" + CLASSES))
    shared = cli.result("select")["recommended"]["savings"]["fcfs"]
    assert beside["shared_fcfs"] == pytest.approx(shared["cost"], abs=3 * shared["stderr"])
    assert beside["dealt_fcfs"] > 4 * beside["shared_fcfs"]
    # Four M/G/1 queues, by the Pollaczek-Khinchine and Takács formulas.
    half_width = 2 * beside["dealt_fcfs_stderr"]
    assert beside["dealt_fcfs"] == pytest.approx(27.09, abs=1.5 * half_width)
    assert f"{beside['dealt_fcfs']:.2f} (±{half_width:.2f})" in words


def test_a_target_that_fcfs_meets_is_said_to_be_met(cli, on):
    words = " ".join(cli("stage=select", *on("reviewers: 4\nsharing: shared" + CLASSES)).split())
    assert cli.result("select")["recommended"]["savings"]["fcfs"]["within_target_intervals"][0][0] > 0.9
    assert "first served meets" in words and "miss" not in words


@pytest.mark.slow
@pytest.mark.parametrize("queue", [CLASSES, "reviewers: 4" + CLASSES], ids=["one", "four"])
def test_the_headline_agrees_with_its_table(cli, on, queue):
    """A policy has one cost on one candidate, whichever baseline it stands for."""
    cli("stage=simulate", *on(queue), "select.max_bins=0", "simulate.preemptive=false")
    result = cli.result("simulate")
    table = {(row["candidate"], row["policy"]): row["cost"] for row in result["results"]}
    cli("stage=simulate", *on(queue), "select.max_bins=0")
    for name in ("recommended", "fcfs", "paper_rule", "base"):
        saving = cli.result("simulate")["savings"][name]
        assert saving["cost"] == pytest.approx(table[saving["candidate"], saving["policy"]])


@pytest.mark.slow
def test_shifts_patience_and_targets_reach_the_results_the_record_and_the_report(cli, on, without_drawing):
    output = cli(*on(SHIFTS), "simulate.record=true")
    assert "derived from the targets" in output
    best, result = cli.result("select")["recommended"], cli.result("simulate")
    assert {"flagged_first", "score_first"} <= set(best["savings"]) & set(result["savings"])
    (row,) = (
        r for r in result["results"] if (r["candidate"], r["policy"]) == (best["candidate"], best["policy"])
    )
    assert row["cost"] == pytest.approx(result["savings"]["recommended"]["cost"])
    assert row["abandoned"][0] > 0 == row["abandoned"][1]

    jobs = pd.read_csv("run/simulate/jobs.csv").query("counted and `class` == 'toxic'")
    on_time = jobs.start.notna() & (jobs.finish - jobs.arrival <= 0.75)
    assert row["within_target"][0] == pytest.approx(on_time.mean(), abs=0.02)
    assert row["mean_queue_time"][0] == pytest.approx((jobs.start - jobs.arrival).mean(), rel=0.15)

    assert json.loads(Path("run/select/scheduler.json").read_bytes())["system"]["time_unit"] == "hour"
    by_class = pd.read_csv("run/report/figures/service.csv").set_index(["class", "policy"])
    assert by_class["abandoned"]["toxic", best["policy"]] == f"{row['abandoned'][0]:.1%}"


@pytest.mark.slow
def test_staff_writes_a_team_whose_own_simulation_meets_the_targets(cli, on, without_drawing):
    output = cli("stage=staff", *on(SHIFTS))
    staffed = cli.result("staff")
    assert len(staffed["reviewers"]) == 24 and sum(staffed["reviewers"]) <= sum(staffed["fcfs_reviewers"])
    assert f" {sum(staffed['reviewers'])} reviewer-hours a day" in output
    cli("stage=report")
    drawn = pd.read_csv("run/report/figures/reviewers_by_hour.csv").query("series == 'the plan'")
    assert drawn["on duty"].tolist() == staffed["reviewers"]

    cli("stage=select", *on(Path("run/staff/queue.yaml").read_text("utf-8")))
    assert cli.result("select")["load"] == pytest.approx(staffed["checks"][0]["load"])
    assert min(cli.result("select")["recommended"]["savings"]["recommended"]["within_target"]) > 0.79
    assert "stored staff results" in cli("stage=report")
    assert "staffing" not in {item["name"] for item in cli.result("report")["contents"]}


def test_staff_counts_the_whole_teams_jobs_in_a_released_file(cli, on):
    classes = CLASSES.replace("within: 1,", "within: 0.5,")
    cli("stage=staff", *on("reviewers: 7" + classes))
    dealt = cli.result("staff")
    cli("stage=staff", *on("sharing: shared" + classes))
    assert dealt["sharing"] == "dealt"
    assert dealt["fcfs_reviewers"] > dealt["shared_fcfs_reviewers"] == cli.result("staff")["reviewers"] == 4


def test_staff_needs_a_target(cli, mine):
    assert "needs a target" in cli.error("stage=staff", *mine)


@pytest.mark.parametrize("sharing", ["", "sharing: shared"])
def test_triage_staffs_the_teams_own_jobs(cli, on, sharing):
    job = "stage=triage", *on(f"reviewers: 4\n{sharing}{CLASSES}"), "triage.filter_level=0", "triage.paths=20"
    assert "800 a reviewer" in cli(*job)
    plan = cli.result("triage")
    assert plan["reviewers"] == pytest.approx(12 / 10 + 90 / 45)
    simulated = plan["simulated"]["shared" if sharing else "dealt"]["staffing"]
    assert plan["staffing"]["mean_wait"] == pytest.approx(simulated["mean_wait"], rel=0.2)
    cli(*job, "triage.economy.arrival_rates=[100,450]")
    assert cli.result("triage")["reviewers"] == pytest.approx(20)


@pytest.mark.parametrize("team", ["reviewers: 3", "reviewers: 3\nsharing: shared\nhorizon: 2"])
def test_an_overloaded_team_on_a_short_horizon_is_told_so(cli, on, team):
    assert "at least 4 on duty" in cli("stage=select", *on(team + CLASSES))


@pytest.mark.slow
def test_staff_says_what_becomes_of_a_class_without_a_target(cli, on):
    output = cli("stage=staff", *on("sharing: shared" + CLASSES.replace("cost: 1}", "cost: 1, patience: 5}")))
    chosen = cli.result("staff")["checks"][0]
    assert chosen["abandoned"][1] > 0.05
    assert f"{chosen['abandoned'][1]:.1%} abandon" in output


def test_staff_gives_hours_when_it_opens_an_office_day_and_night(cli, on):
    office = 'time_unit: hour\nshifts: [{days: mon-fri, from: "09:00", to: "17:00", reviewers: 16}]'
    output = cli("stage=staff", *on(office + CLASSES))
    assert cli.result("staff")["reviewers"] == 4
    assert f"{4 * 168} reviewer-hours" in output and f"{16 * 40} reviewer-hours" in output


def test_triage_gives_one_answer_in_any_time_unit(cli, on):
    plans = []
    for unit, hour in (("hour", 1), ("minute", 60)):
        classes = [
            {
                "label": y,
                "arrival_rate": a / hour,
                "service_rate": s / hour,
                "target": {"within": "1h", "share": 0.9},
            }
            for y, a, s in ((1, 12, 10), (0, 90, 45))
        ]
        queue = json.dumps({"time_unit": unit, "sharing": "shared", "classes": classes})
        cli("stage=triage", *on(queue), "triage.paths=0")
        plan = cli.result("triage")
        plans.append((plan["filter_level"], plan["total_cost"], plan["staffing"]["reviewers"]))
    assert plans[0] == pytest.approx(plans[1])


@pytest.mark.slow
def test_a_target_on_a_class_too_rare_to_simulate_is_not_called_met(cli, on):
    job = on("reviewers: 4\nsharing: shared" + CLASSES.replace("arrival_rate: 12", "arrival_rate: 1e-9"))
    assert "cannot be judged" in cli("stage=select", *job)
    assert "too few to judge" in cli.error("stage=staff", *job)
