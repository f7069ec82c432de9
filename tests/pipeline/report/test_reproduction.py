"""That a reproduction answers the paper's questions, and answers them first."""

import re
import shlex
import textwrap
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from evaluate.selection.ranking import regret_interval
from queueing import preset, regret, simulate

pytestmark = pytest.mark.usefixtures("without_drawing")


@pytest.mark.slow
def test_the_papers_results_come_first_with_both_accountings(cli, published):
    output = cli("experiment=tables", "simulate.paths=500", "other_queues=[]")
    assert output.index("erm@0.05") < output.index("Naive Gcμ") < output.index("erm@bins")
    assert sum(len(textwrap.wrap(line, 100)) or 1 for line in output.splitlines()) <= 45
    unfolded = "".join(re.findall(r"<details open>.*?</details>", cli.page(), re.DOTALL))
    names = re.findall(r'<figure id="(\w+)"', unfolded)
    assert names[:3] == ["papers_choice", "papers_policies", "figure_4a"] and names[-1] == "table_4"
    assert re.search("<strong>(.*?)</strong>", cli.page())[1] == "1.278"  # the regret of the paper's choice

    erm = published["erm@0.5"]
    sojourn = simulate(preset(), ["pcmu"], erm.val, erm.test, paths=500, accounting="sojourn")[0].cost
    assert f"{sojourn:.1f} ± " in next(line for line in output.splitlines() if line.startswith("  Pcμ "))
    cli("experiment=tables", "stage=simulate", "simulate.paths=500", "simulate.accounting=sojourn")
    result = cli.result("simulate")
    assert next(row["cost"] for row in result["results"] if row["policy"] == "pcmu") == pytest.approx(sojourn)
    assert list(result["other_accounting"]) == ["horizon"]


def test_the_lead_shows_the_means_that_seeds_were_ranked_by(cli, make_scores):
    gaps = {"erratic_seed1": 2.5, "erratic_seed2": 0.0, "steady_seed1": 2.0, "steady_seed2": 2.2}
    make_scores(4000, groups=preset().groups, **gaps).to_csv("mine.csv", index=False)
    output = cli("scores=mine.csv", "select.paths=0", "select.max_bins=0", "simulate.paths=50")
    regrets = {row["name"]: row["regret"] for row in cli.result("select")["candidates"]}
    row = next(line.split() for line in output.splitlines() if line.startswith("  erratic_seed1@0.5 "))
    assert f"{(regrets['erratic_seed1@0.5'] + regrets['erratic_seed2@0.5']) / 2:.4f}" == row[3]
    assert output.index("  erratic@0.5 ") < output.index("Recommended")
    assert "more seeds" in output
    assert "first seeds" in cli.page()


def test_a_weaker_model_is_not_crowded_out_of_the_ranking(cli, mine):
    output = cli("stage=select", *mine, "thresholds=[0.3,0.35,0.4,0.45,0.5,0.55,0.6]")
    assert len(re.findall(r"^  poor@", output, re.MULTILINE)) == 1


@pytest.mark.slow
def test_a_report_says_that_its_model_was_trained_again(cli, tiny):
    quick = ("select.paths=0", "simulate.paths=50")
    cli(*tiny, *quick, "stages=[train,select,report]")
    cli(*tiny, "stage=train", "train.lr=1e-2")
    assert "out of date" in cli.page()
    for _ in ("before it is scored", "and after"):
        redo = re.search(r"since the plan was chosen.* Run: \S+ (.*)", cli("stage=report"))[1]
        assert "out of date" in cli.page()
        cli("stage=score")
    cli(*shlex.split(redo))
    assert "since the plan was chosen" not in cli("stage=report")
    assert "out of date" not in cli.page()


@pytest.mark.slow
def test_figure_8_shows_the_criterion_failing(cli, make_scores):
    scores = make_scores(6000, groups=preset().groups, overfit=3.0, sound=1.5)
    on_test = scores.split == "test"
    scores.loc[on_test, "score_overfit"] = np.random.default_rng(0).random(on_test.sum())
    scores.to_csv("mine.csv", index=False)
    cli("scores=mine.csv", "select.paths=0", "select.max_bins=0", "simulate.paths=1000")
    drawn = (
        pd.read_csv("run/report/figures/figure_8b.csv").set_index(["series", "policy and candidate"]).regret
    )
    criterion, simulated = drawn["validation regret"], drawn["simulated regret"]
    for row in cli.result("select")["candidates"]:
        assert criterion[f"Pcμ, {row['name']}"] == pytest.approx(row["regret"])
    assert criterion["Pcμ, overfit@0.5"] < criterion["Pcμ, sound@0.5"]
    assert simulated["Pcμ, overfit@0.5"] > simulated["Pcμ, sound@0.5"]
    assert "more than sound@0.5" in cli.page()


@pytest.mark.slow
@pytest.mark.parametrize("is_planned_elsewhere", [False, True])
def test_the_intervals_of_figure_9_cover_the_true_regret(published, is_planned_elsewhere):
    system, random, truth = preset(), np.random.default_rng(0), published["erm@0.5"].test
    believed = published["erm@0.5"].val if is_planned_elsewhere else None
    split = "test_counts" if is_planned_elsewhere else "val_counts"
    drawn = (replace(published["erm@0.5"], **{split: random.multinomial(300, truth)}) for _ in range(200))
    ends = np.array([regret_interval(system, candidate, is_planned_elsewhere) for candidate in drawn])
    true_regret = regret(system, truth, believed=believed)
    assert 0.9 <= np.mean((ends[:, 0] <= true_regret) & (true_regret <= ends[:, 1])) < 0.995


@pytest.mark.slow
def test_a_sweep_of_one_step_is_called_out_and_figure_9_has_intervals(cli, tiny):
    job = *tiny, "select.paths=0", "simulate.paths=50", "sweep.heads=20"
    output = cli(*job, "sweep.epochs=1", "sweep.lr=1e-9")
    note = "All 23 heads"
    assert output.count(note) == 1
    assert note in cli.page()
    assert (cli.result("sweep")["distinct"], cli.result("sweep")["steps"]) == (1, 1)

    output = cli(*job, "sweep.epochs=300", "sweep.lr=0.1")
    result = cli.result("sweep")
    assert result["distinct"] == len(set(map(str, result["counts"]["val"]))) > 12
    assert f" {result['distinct']} distinct" in output
    assert note not in output
    drawn = pd.read_csv("run/report/figures/figure_9a.csv")
    assert set(drawn.series) == {"validation regret", "test regret by length"}
    assert (drawn["interval from"] <= drawn.regret).all() and (drawn.regret <= drawn["interval to"]).all()
    assert (drawn["interval from"] < drawn["interval to"]).all()
