"""Weights and combined scores through the commands: draft, plan, serve, export, check and plan again."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from queueing import SharedScheduler

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_drawing")]
QUICK = "select.paths=200", "select.resamples=0", "select.max_bins=3"
# The last two are also headers of a log.
COMBINE = "combine=[hate,id,duration]"


@pytest.fixture
def posts(cli, make_scores):
    Path("team.yaml").write_text(
        "time_unit: hour\nsharing: shared\nreviewers: 2\nclasses:\n"
        "- {label: 1, arrival_rate: 8, service_rate: 10, cost: 20}\n"
        "- {label: 0, arrival_rate: 19, service_rate: 20, cost: 1}\n"
    )
    rows, rng = make_scores(1_000, hate=1.0).rename(columns={"score_hate": "hate"}), np.random.default_rng(1)
    rows["id"], rows["duration"] = rng.poisson(0.3 + 2 * rows.label), rng.normal(rows.label)
    rows["views"] = rng.lognormal(3, 1.5, len(rows)).round()
    rows.to_csv("posts.csv", index=False)
    return rows


def test_a_combined_plans_export_makes_the_next_plan(cli, posts):
    cli(
        "stage=init",
        "scores=posts.csv",
        COMBINE,
        "columns.score=hate",
        "columns.weight=views",
        "queue_file=team.yaml",
    )
    cli("stage=select", "queue_file=run/queue.yaml", *QUICK)
    assert cli.result("select")["recommended"]["candidate"].startswith("combined")
    with SharedScheduler.open("sqlite:///queue.db", "run/select/scheduler.json") as queue:
        rows = posts[:400].to_dict("records")
        queue.add_many({"id": n, "score": row, "weight": row["views"]} for n, row in enumerate(rows))
        for claim in iter(lambda: queue.claim("ann"), None):
            queue.complete(claim, label=rows[claim.job.id]["label"])
        queue.export_log("log.csv")
    assert pd.read_csv("log.csv").combine_id.tolist() == posts.id[:400].tolist()

    cli("stage=select", "scores=log.csv", "queue_file=run/queue.yaml", *QUICK, folder="again")
    posts[:400].assign(split="val").to_csv("posts.csv", index=False)
    cli("stage=select", "queue_file=run/queue.yaml", *QUICK, folder="direct")
    again, direct = (
        {row["name"]: row["regret"] for row in cli.result("select", folder)["candidates"]}
        for folder in ("again", "direct")
    )
    assert (again["combined@0.5"], again["model@0.5"]) == (direct["combined@0.5"], direct["model@0.5"])
    assert "weighted_sort" in cli.result("select", "again")["recommended"]["savings"]


def test_a_log_that_lacks_one_of_the_plans_columns_is_refused(cli, posts, make_log):
    cli("stage=select", "scores=posts.csv", "combine=[hate,views]", "queue_file=team.yaml", "select.paths=0")
    make_log(days=3).rename(columns={"score": "hate"}).to_csv("log.csv", index=False)
    error = cli.error("stage=replay", "replay.log=log.csv", "replay.plan=run/select/scheduler.json", lines=3)
    assert "no column 'views'" in error


@pytest.mark.parametrize(
    ("settings", "sentence"),
    [
        (
            ["columns.score=duration", "logits=true"],
            "score * weight DESC, age DESC, where score is the probability",
        ),
        ([COMBINE], "has no SQL form"),
    ],
)
def test_the_report_says_what_a_sort_sorts_by(cli, posts, settings, sentence):
    sort = "select.policies=[weighted_sort]", "columns.weight=views"
    cli("stages=[select,report]", "scores=posts.csv", "queue_file=team.yaml", *sort, *settings, *QUICK)
    assert sentence in cli.page()
