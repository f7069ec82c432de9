"""`stage=compare`, and the folders that a multirun gives its jobs."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pipeline.run.stored import REVISIONS

pytestmark = pytest.mark.slow

STORED = Path(__file__).parents[2] / "stored"
SELECT = ("select.paths=0", "select.max_bins=0", "select.resamples=0")
SIMULATE = ("stage=simulate", *SELECT, "simulate.paths=20")
TABLES = ("experiment=tables", "other_queues=[]")
QUEUE = """classes:
  - {label: 1, arrival_rate: 25, service_rate: 50, cost: %s}
  - {label: 0, arrival_rate: 100, service_rate: 200, cost: 1}"""


@pytest.fixture
def compare(cli, monkeypatch):
    """Compare without drawing. Return the rows, with the notes as one text."""
    monkeypatch.setattr("pipeline.stages.compare.save_chart", lambda chart, png, pdf: b"")

    def run(folder="run"):
        cli("stage=compare", folder=folder)
        result = cli.result("compare", folder)
        return result["rows"], " ".join(result["notes"])

    return run


def summary(rows):
    return [(row["settings"], row["seeds"]) for row in rows]


def test_loads_and_seeds_end_in_a_table_that_compiles(cli, typeset):
    cli("-m", *TABLES, *SIMULATE, "queue.load=0.8,1", "seed=1,2,3")
    cli("stage=compare")
    table = pd.read_csv("run/compare/table.csv")
    assert table[["queue.load", "seeds"]].to_numpy().tolist() == [[0.8, 3], [1, 3]]
    text = typeset(Path("run/compare/table.tex").read_text())
    for load, (_, row) in zip(("0.8", "1"), table.iterrows(), strict=True):
        results = [cli.result("simulate", f"run/queue.load={load},seed={n}")["results"] for n in (1, 2, 3)]
        costs = [
            r["cost"] for rs in results for r in rs if (r["candidate"], r["policy"]) == ("erm@0.5", "pcmu")
        ]
        interval = stats.ttest_1samp(costs, 0).confidence_interval()
        assert [row.cost_of_pcmu_low, row.cost_of_pcmu_high] == pytest.approx(interval)
        assert f"{np.mean(costs):.3f} ±" in text
        # The paper's matrices do not depend on the seed, so there is nothing to be confident about.
        assert row.regret == pytest.approx(1.27772, abs=5e-6) and np.isnan(row.regret_low)
    assert "confusion matrices are the paper" in " ".join(text.split())
    assert Path("run/compare/figures/cost.png").stat().st_size > 5000
    assert "compare: up to date" in cli("stage=compare")
    cli(*TABLES, *SIMULATE, "queue.load=0.80", "seed=4", folder="run/any/depth")
    assert "the runs changed" in cli("stage=compare")
    assert [row["seeds"] for row in cli.result("compare")["rows"]] == [4, 3]


def test_the_terminal_says_whose_regrets_it_shows(cli, make_scores):
    make_scores().to_csv("a.csv", index=False)
    cli("stage=select", "scores=a.csv", "queue=two_class", "select.paths=0", "select.resamples=0")
    result = cli.result("select")
    plan = next(row for row in result["candidates"] if row["name"] == result["recommended"]["candidate"])
    shown = cli("stage=compare")
    assert f"{plan['cv_regret']:.3f}" in shown and f"{plan['test_regret_age']:.3f}" in shown
    assert "plan's" in shown and "paper's" in shown


def test_an_interpolated_folder_named_like_a_stage(cli, compare):
    cli("-m", *TABLES, "stage=select", *SELECT, "queue.cost_ratio=1,2", "seed=1,2",
        "run_dir=run/sweep/${queue.cost_ratio}/${seed}")  # fmt: skip
    rows, notes = compare()
    assert summary(rows) == [({"queue.cost_ratio": 1}, 2), ({"queue.cost_ratio": 2}, 2)]
    assert notes == ""


def test_runs_are_pooled_by_their_inputs_and_not_by_their_commands(cli, compare, make_scores, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)  # as in the light install

    def select(folder, *settings):
        cli("stage=select", *SELECT, *settings, folder=f"run/{folder}")

    make_scores().to_csv("a.csv", index=False)
    shutil.copy("a.csv", "copy.csv")
    Path("q.yaml").write_text(QUEUE % 15)
    select("a", "scores=a.csv", "queue=two_class", "seed=1")
    select("b", "scores=copy.csv", "queue_file=q.yaml", "seed=2", "thresholds=[0.50]", "queue.load=1")
    Path("q.yaml").write_text(QUEUE % 5)
    select("c", "scores=a.csv", "queue_file=q.yaml", "seed=3", "queue.cost_ratio=3")
    select("repeat", "scores=a.csv", "queue=two_class", "seed=1")
    rows, notes = compare()
    assert summary(rows) == [({}, 3)] and "repeat repeats" in notes

    select("edited", "scores=a.csv", "queue_file=q.yaml", "seed=4")
    select("folds", "scores=a.csv", "queue=two_class", "seed=5", "select.folds=3")
    make_scores(good=0.5, poor=3).to_csv("a.csv", index=False)
    select("rewritten", "scores=a.csv", "queue=two_class", "seed=6")
    rows, _ = compare()
    by_folder = {row["folders"][0]: row for row in rows}
    assert {name: row["seeds"] for name, row in by_folder.items()} == {
        "a": 3,
        "edited": 1,
        "folds": 1,
        "rewritten": 1,
    }
    assert len({str(row["settings"]) for row in rows}) == 4
    assert by_folder["rewritten"]["choices"]["selected"] == {"poor@0.5": 1}


def test_what_cannot_be_used_is_named(cli, compare, mine, monkeypatch):
    job = *mine[:2], *SIMULATE
    for seed, name in enumerate(("good", "stale", "damaged")):
        cli(*job, f"seed={seed}", folder=f"run/{name}")
    cli(*job, "stage=select", "seed=7", folder="run/stale")
    Path("run/damaged/select/result.json").write_text('{"format_version": 1')
    cli.error("-m", *job, "scores=absent.csv,gone.csv")
    with monkeypatch.context() as patch:
        patch.setitem(REVISIONS, "select", REVISIONS["select"] - 1)
        cli(*job, "seed=8", folder="run/older")
    rows, notes = compare()
    assert [row["folders"] for row in rows] == [["older"], ["good", "stale"]]
    measures = rows[1]["measures"]
    assert measures["regret"]["seeds"] == 2
    assert (measures["cost_of_pcmu"]["seeds"], measures["cost_of_pcmu"]["interval"]) == (1, None)
    for words in ("stale/simulate is left", "damaged/select is left", "older/select is from", "=gone.csv"):
        assert words in notes


def test_folders_of_earlier_releases(compare, typeset):
    for version in ("version_1", "version_2", "version_3"):
        shutil.copytree(STORED / version, Path("run", version))
    rows, notes = compare()
    assert sorted(row["folders"] for row in rows) == [[f"version_{n}/run"] for n in (1, 2, 3)]
    assert "left out" not in notes.lower() and "version_2/run/staff is from another release" in notes
    staffed = json.loads((STORED / "version_2/run/staff/result.json").read_text())["reviewers"]
    assert pd.read_csv("run/compare/table.csv").staff_reviewers.dropna().tolist() == [np.mean(staffed)]
    assert "Triage" in typeset(Path("run/compare/table.tex").read_text())


def test_nothing_to_compare(cli):
    assert "no folder" in cli.error("stage=compare")
    Path("run").mkdir()
    assert "no results" in cli.error("stage=compare")


def test_jobs_that_overwrite_each_others_seeds_say_so(cli):
    assert "only the last seed" in cli("-m", *TABLES, "stage=select", *SELECT, "seed=1,2")
    assert cli.result("select")["settings"]["seed"] == 2


def test_models_in_one_folder_and_jobs_that_share_them(cli, compare, tiny):
    cli("-m", "stages=[train,score]", *tiny[:4], "train.batch_size=128", "train.lr=1e-2,1e-4", "seed=1,2")
    assert "no regret until" in compare()[1]
    select = "stages=[select]", *SELECT, "queue=two_class"
    cli(*select)
    rows, notes = compare()
    assert summary(rows) == [({"model": f"erm_lr{lr}", "train.lr": lr}, 2) for lr in (1e-4, 1e-2)]
    regrets = {row["name"]: row["test_regret"] for row in cli.result("select")["candidates"]}
    for row, lr in zip(rows, (1e-4, 1e-2), strict=True):
        names = [f"erm_lr{lr}_seed{seed}" for seed in (1, 2)]
        accuracies = [cli.result(f"score/{name}")["splits"]["test"]["accuracy"] for name in names]
        assert row["measures"]["test_accuracy"]["mean"] == pytest.approx(np.mean(accuracies))
        assert row["measures"]["test_regret"]["mean"] == pytest.approx(
            np.mean([regrets[f"{name}@0.5"] for name in names])
        )

    output = cli("-m", *select, "queue.cost_ratio=2,4")
    assert output.count("score/erm_lr0.01_seed1: up to date") == 2
    rows, notes = compare()
    assert summary(rows) == [({"queue.cost_ratio": ratio}, 1) for ratio in (1, 2, 4)] and notes == ""

    cli("stage=train", "model_name=erm_lr0.01_seed1", *tiny, "train.batch_size=128")
    assert "trained or scored again" in compare()[1]
    assert not any("regret" in row["measures"] for row in compare()[0])


def test_jobs_that_train_pool_their_own_models(cli, compare, tiny):
    job = "stages=[train,select]", *tiny, "train.batch_size=128", *SELECT, "queue=two_class"
    cli("-m", *job, "queue.cost_ratio=1,2", "seed=1,2")
    rows, _ = compare()
    assert summary(rows) == [({"queue.cost_ratio": 1}, 2), ({"queue.cost_ratio": 2}, 2)]
    assert "covers training." in Path("run/compare/models.tex").read_text()
