import json
from pathlib import Path

import numpy as np

from train.data.sources import generate_comments

NAMED = """
classes:
  - {label: fine, arrival_rate: 100, service_rate: 200, cost: 1}
  - {label: abuse, arrival_rate: 25, service_rate: 50, cost: 15}
"""
QUICK = ("select.paths=0", "select.resamples=0", "select.max_bins=0", "triage.paths=0")


def test_named_labels_decide_as_1_and_0_do(cli, make_scores):
    rows = make_scores(600, only=2.0)
    rows.to_csv("plain.csv")
    named = rows.assign(label=np.where(rows.label, "abuse", "fine"), score_only=100 * rows.score_only)
    named.rename(columns={"score_only": "P"}).to_csv("named.csv")
    Path("queue.yaml").write_text(NAMED)
    cli("stages=[confusion,triage]", "scores=plain.csv", "queue=two_class", *QUICK, folder="plain")
    command = ("stages=[confusion,triage]", "scores=named.csv", "columns.score_modèle.2=P", *QUICK)
    for _ in ("done", "up to date"):
        output = cli(*command, "queue=two_class", "positive=[abuse]")
        assert output.count("P(abuse) in per cent") == 1
    (ours,), (theirs,) = (cli.result("confusion", folder)["candidates"] for folder in ("run", "plain"))
    assert (ours["name"], ours["val"]) == ("modèle.2@0.5", theirs["val"])
    assert cli.result("confusion")["classes"] == ["abuse", "not abuse"]
    assert cli.result("triage")["total_cost"] == cli.result("triage", "plain")["total_cost"]

    assert "positive=fine or positive=abuse" in cli.error(*command, "queue_file=queue.yaml")
    cli(*command, "queue_file=queue.yaml", "positive=abuse")
    assert cli.result("confusion")["candidates"][0]["val"]["accuracy"] == theirs["val"]["accuracy"]
    assert cli.result("triage")["classes"] == ["abuse", "fine"]


def test_comments_with_named_labels(cli, tiny_model):
    rows = generate_comments().rows[["text", "label"]][:300]
    rows.assign(label=np.where(rows.label, "abuse", "fine")).to_csv("comments.csv")
    Path("queue.yaml").write_text(NAMED)
    data = ("data=file", "data.path=comments.csv", f"train.model={tiny_model}", "train.epochs=1")
    assert "data.positive=" in cli.error(*data)
    assert "data.columns.group" in cli.error(*data, "data.positive=abuse")
    assert not Path("run/train").exists()

    later = ("sweep.heads=1", "sweep.epochs=1", *QUICK)
    stages = "stages=[train,score,sweep,select,triage]"
    output = cli(
        stages, *data, "data.positive=abuse", "queue_file=queue.yaml", "train.batch_size=256", *later
    )
    assert "toxic," not in output and "non-toxic" not in output
    assert cli.result("triage")["classes"] == ["abuse", "fine"]
    for folder in ("train/erm/model", "select/model"):
        config = json.loads(Path("run", folder, "config.json").read_text())
        assert config["id2label"] == {"0": "not abuse", "1": "abuse"}
    by_class = cli.result("score")["models"][0]["val"]["queue_classes"]
    # A later stage finds the labels again from the trained model, for the other kind of queue too.
    cli("stage=confusion", "queue=two_class")
    counts = cli.result("confusion")["candidates"][0]["val"]["counts"]
    assert (
        cli.result("confusion")["classes"]
        == [job_class["name"] for job_class in by_class]
        == ["abuse", "not abuse"]
    )
    assert list(map(sum, counts)) == [job_class["count"] for job_class in by_class]
