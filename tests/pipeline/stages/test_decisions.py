"""The stages that start from scores or from the published matrices."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from pipeline.models import NETWORK, trial_folder
from pipeline.stages import dqn
from queueing import simulate
from queueing.errors import InputError
from train.recipes import DQN_GRID


def by_name(result, *keys):
    return {row["name"]: [row[key] for key in keys] for row in result["candidates"]}


def test_the_published_matrices_give_the_reference_values_without_torch(cli):
    output = cli.finish("experiment=tables", "stage=select", "run_dir=run", python=["-X", "importtime"])
    assert re.search(r"\| +numpy$", output, re.MULTILINE)
    assert not re.search(r"\| +(torch|transformers)\b", output)
    figures = by_name(cli.result("select"), "regret", "naive_regret", "test_regret")
    assert cli.result("select")["selected"] == "erm@0.05"
    assert figures["erm@0.05"] == pytest.approx([1.27772, 1.61167, 1.27385], abs=5e-6)
    assert figures["erm@0.5"] == pytest.approx([1.33509, 1.80561, 1.34216], abs=5e-6)
    assert cli.result("select")["roles"]["base_bins"] == "erm@bins"
    assert figures["erm@bins"][0] == pytest.approx(1.26823, abs=5e-6)


@pytest.mark.slow
def test_jobs_from_the_rows_cost_what_those_from_the_matrix_do(cli, mine):
    arguments = "stage=simulate", "simulate.paths=4000", "simulate.policies=[fcfs,pcmu_age]", *mine
    cli(*arguments)
    cli(*arguments, "simulate.jobs=rows", "run_dir=rows")
    for row, other in zip(*(cli.result("simulate", f)["results"] for f in ("run", "rows")), strict=True):
        assert row["cost"] == pytest.approx(other["cost"], abs=row["stderr"])


@pytest.mark.slow
def test_the_figures_behind_the_decision_agree_with_each_other(cli, mine):
    cli("stage=simulate", *mine, "simulate.paths=400", "simulate.preemptive=false")
    best, result = cli.result("select")["recommended"], cli.result("simulate")
    rows = {(row["candidate"], row["policy"]): row for row in result["results"]}
    plan, rule = rows[best["candidate"], best["policy"]], rows["good@0.5", "pcmu"]
    assert plan["versus_pcmu"] == pytest.approx(plan["cost"] - rule["cost"])
    assert plan["versus_pcmu_stderr"] < plan["stderr"] / 2  # as they are paired
    assert result["savings"]["recommended"]["mean_queue_time"] == pytest.approx(plan["mean_queue_time"])
    first, *others = best["tried"]
    assert (first["candidate"], first["policy"]) == (best["candidate"], best["policy"])
    assert [row["policy"] for row in others if row["cost"] > first["cost"]] == ["fcfs"]


def test_one_policy_on_one_candidate_runs_beside_its_two_yardsticks_alone(cli, mine, monkeypatch):
    cli("stage=select", *mine)
    arms = []

    def recording(system, given_arms, **options):
        arms.extend(arm.name or arm.policy.name for arm in given_arms)
        return simulate(system, given_arms, **options)

    for module in ("evaluators", "savings"):
        monkeypatch.setattr(f"evaluate.comparison.{module}.simulate", recording)
    cli(
        "stage=simulate",
        *mine,
        "simulate.policies=[pcmu]",
        "simulate.candidates=[poor@0.5]",
        "simulate.paths=50",
    )
    assert arms == ["oracle", "fcfs", "pcmu on poor@0.5"]
    assert cli.result("simulate")["savings"] == cli.result("select")["recommended"]["savings"]


def test_a_rough_saving_never_reaches_a_decision(cli):
    explicit = "simulate.policies=[pcmu]", "simulate.candidates=[erm@0.05]", "simulate.paths=100"
    assert "Recommended" not in cli("experiment=tables", "stage=simulate", *explicit)
    assert "saving" in cli.result("simulate")["savings"]["fcfs"]
    assert "not simulated" in cli("experiment=tables", "stage=select")


def test_the_saving_is_printed_once_with_its_interval(cli, mine):
    output = cli("stage=simulate", "simulate.paths=100", *mine)
    fcfs = cli.result("simulate")["savings"]["fcfs"]
    low, high = fcfs["interval"]
    assert output.count(f"{fcfs['saving']:.1%} less than first") == 1
    assert output.count(f"{100 * low:.1f} to {high:.1%}") == 1


@pytest.mark.slow
def test_the_real_scores_pick_irm(cli, real_data):
    cli("stage=select", f"scores={real_data}/civilcomments-scores.parquet", "queue=two_class")
    figures = by_name(cli.result("select"), "accuracy", "regret")
    assert cli.result("select")["selected"] == "irm@0.5"
    assert {name: (round(a, 4), round(r, 5)) for name, (a, r) in figures.items() if "bins" not in name} == {
        "irm@0.5": (0.8816, 1.27889),
        "erm@0.5": (0.9216, 1.34466),
        "coral@0.5": (0.8823, 1.50195),
        "broken@0.5": (0.1146, 1.50391),
    }


@pytest.mark.parametrize(
    ("case", "total"), [("filtering", 653_405), ("hiring", 1_084_124), ("tradeoff", 53_876.6)]
)
def test_triage_on_the_real_scores(cli, real_data, case, total):
    scores = f"scores={real_data}/civilcomments-scores.parquet"
    cli("stage=triage", scores, f"triage={case}", "triage.filter_level=0.2", "triage.paths=0")
    plan = cli.result("triage")
    assert (plan["reviewers"], plan["total_cost"]) == pytest.approx((143.090, total), rel=5e-6)


def test_triage_says_when_its_search_falls_short(cli, make_scores):
    weak = make_scores(weak=0.3)
    weak.assign(score_weak=weak.score_weak.clip(lower=0.3)).to_csv("weak.csv")  # no level is mostly safe
    output = cli("stage=triage", "scores=weak.csv", "triage=filtering", "triage.paths=2")
    assert "edge of the range" in output and "cannot reach a precision" in output
    preset = cli.result("triage")["total_cost"]
    cli("stage=triage", "scores=weak.csv", "triage=filtering", "triage.paths=0", "triage.joint=true")
    assert cli.result("triage")["total_cost"] <= preset


def test_exported_matrices_match_a_cross_table(cli, mine):
    cli("stage=confusion", *mine)
    rows = pd.read_csv("mine.csv").query("split == 'test'")
    exported = pd.read_csv("run/confusion/matrices/good@0.5_test_counts.csv", index_col=0)
    assert list(exported) == list(exported.index) == ["toxic", "non-toxic"]
    assert (
        exported.to_numpy() == pd.crosstab(rows.label, rows.score_good >= 0.5).to_numpy()[::-1, ::-1]
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scores (final), v2.csv", "${oc.env:HOME}.csv", "it's é=1.csv", "1e3"])
def test_a_path_stays_text(cli, mine, name):
    shutil.move("mine.csv", name)
    cli("stage=select", *mine[1:], f"scores={name}")
    assert cli.result("select")["data"] == f"the scores in {name}"


@pytest.mark.slow
def test_dqn_jobs_are_gathered_and_their_network_is_simulated(cli, mine):
    settings = *mine, "dqn.steps=300", "dqn.paths=200", "dqn.settings=2"
    cli("-m", "stage=dqn", "dqn.setting=0,1", *settings)
    assert not Path("run/dqn/result.json").exists()
    assert cli("stage=dqn", *settings).count("dqn/setting_00") == 2
    result = cli.result("dqn")
    picked, fresh = result["trials"][result["best"]]["cost"], result["results"][0]["cost"]
    assert fresh != picked == min(trial["cost"] for trial in result["trials"])
    cli("stage=simulate", "simulate.policies=[dqn]", "simulate.paths=200", *settings)
    assert cli.result("simulate")["results"][0]["cost"] == fresh

    unmasked = *settings, "dqn.settings=1", "dqn.mask=false"
    cli("stages=[dqn,simulate]", "simulate.policies=[dqn]", "simulate.paths=200", *unmasked)
    result = cli.result("dqn")
    assert result["trials"][0]["mask"] is False
    assert cli.result("simulate")["results"][0]["cost"] == result["results"][0]["cost"] > fresh


@pytest.mark.slow
def test_a_network_is_the_same_alone_and_in_a_grid_that_was_interrupted(cli, monkeypatch):
    job = "experiment=tables", "stage=dqn", "dqn.steps=3000", "dqn.paths=200", "dqn.settings=4"
    trained, train_dqn = [], dqn.train_dqn

    def fail_at_the_third(system, confusion, setting, *others):
        if setting == DQN_GRID[2]:
            raise InputError("stopped")
        return train_dqn(system, confusion, setting, *others)

    def record(system, confusion, setting, *others):
        trained.append(DQN_GRID.index(setting))
        return train_dqn(system, confusion, setting, *others)

    monkeypatch.setattr(dqn, "parallel_networks", lambda count: 3)
    monkeypatch.setattr(dqn, "train_dqn", fail_at_the_third)
    assert "stopped" in cli.error(*job, "run_dir=grid")
    monkeypatch.setattr(dqn, "train_dqn", record)
    cli(*job, "run_dir=grid")
    assert sorted(trained) == [2, 3]

    monkeypatch.setattr(dqn, "parallel_networks", lambda count: 1)
    for number, trial in enumerate(cli.result("dqn", "grid")["trials"]):
        cli(*job, f"dqn.setting={number}", "run_dir=alone")
        grid, alone = (Path(run, trial_folder(number), NETWORK).read_bytes() for run in ("grid", "alone"))
        assert grid == alone
        assert cli.result(trial_folder(number), "alone")["cost"] == trial["cost"]


@pytest.mark.slow
def test_dqn_needs_neither_torch_nor_the_rl_extra(cli):
    job = "experiment=tables", "stage=dqn", "dqn.steps=50", "dqn.paths=20", "dqn.settings=1", "run_dir=run"
    output = cli.finish(*job, python=["-X", "importtime"])
    assert re.search(r"\| +train.dqn$", output, re.MULTILINE)
    assert not re.search(r"\| +(torch|gymnasium|stable_baselines3)\b", output)
