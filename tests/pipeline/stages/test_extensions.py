"""A researcher's own models, labels, losses and samplers, through the command line."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import transformers
from safetensors.numpy import load_file
from sklearn.metrics import confusion_matrix, roc_auc_score

from pipeline.stages.train import _warn_of_low_auc
from queueing import Scheduler, preset, regret

pytestmark = pytest.mark.slow

QUICK = "select.paths=0", "select.max_bins=0", "select.resamples=0"
SWEEP = "sweep.heads=4", "sweep.lr=0.05"
LABELS = ["severe", "fine", "mild one"]  # in the queue's order, which is not the alphabet's
THREE_CLASSES = """
classes:
  - {label: Severe, arrival_rate: 10, service_rate: 40, cost: 30}
  - {label: fine, arrival_rate: 60, service_rate: 200, cost: 1}
  - {label: mild one, arrival_rate: 30, service_rate: 75, cost: 5}
"""
CROSS_ENTROPY = """
import torch
from constants import FACTOR

def loss(logits, labels, groups):
    return FACTOR * torch.nn.functional.cross_entropy(logits, labels, reduction="none")

def shuffle(labels, groups, epoch, rng):
    return rng.permutation(len(labels))

def growing(labels, groups, epoch, rng):
    return rng.permutation(len(labels))[: 20 * (epoch + 1)]

def reduced(logits, labels, groups):
    return logits.mean()

def weights(labels, groups, epoch, rng):
    return rng.random(len(labels))
"""


def weights_of(model, folder="run"):
    return load_file(f"{folder}/train/{model}/model/model.safetensors")


def are_equal(first, second):
    return all(np.array_equal(first[name], second[name]) for name in first)


@pytest.fixture
def own_code(cli):
    Path("mine.py").write_text(CROSS_ENTROPY)
    Path("constants.py").write_text("FACTOR = 1\n")


def test_four_kinds_of_model_and_a_score_table_are_ranked_in_one_run(
    cli, tiny, tiny_rows, tiny_model, make_language_model, own_code
):
    judge = (
        f"train.model={make_language_model()}",
        "train.prompt={text}, ${x}: Rude?",
        "train.answers=[no,yes]",
    )
    cli("stage=train", *tiny, "objective.loss=mine.py:loss", "model_name=own_loss")
    cli("stage=train", *tiny, "train.lora.rank=2", "train.warmup=0.2", "model_name=lora")
    cli("stage=train", *tiny, "train.epochs=0", "model_name=as_is")
    cli("stage=train", *tiny, *judge, "train.epochs=0", "model_name=judge")
    assert are_equal(load_file(f"{tiny_model}/model.safetensors"), weights_of("as_is"))

    rng = np.random.default_rng(0)
    vendor = tiny_rows[["id"]].assign(score_vendor=0.55 * tiny_rows.label + 0.52 * rng.random(len(tiny_rows)))
    vendor.clip(upper={"id": 1e9, "score_vendor": 1}, axis=1).sample(frac=1, random_state=0).to_csv(
        "vendor.csv"
    )
    job = "queue=two_class", *QUICK, *SWEEP, "sweep.model=judge"
    cli("stages=[sweep,select]", *job)
    assert Path("run/select/model/config.json").exists()
    cli("stages=[sweep,select]", "scores=vendor.csv", *job)
    result = cli.result("select")
    assert result["selected"] == "vendor@0.5" and not Path("run/select/model").exists()

    scores = pd.read_parquet("run/score/scores.parquet").query("split == 'val'")
    scores["score_vendor"] = vendor.score_vendor[scores["id"].astype(int)].to_numpy()
    regrets = {row["name"]: row["regret"] for row in result["candidates"]}
    for model in ("own_loss", "lora", "as_is", "judge", "vendor"):
        matrix = confusion_matrix(
            scores.label, scores[f"score_{model}"] >= 0.5, labels=[1, 0], normalize="true"
        )
        assert regrets[f"{model}@0.5"] == pytest.approx(regret(preset("two_class"), matrix))


def test_scores_of_other_comments_are_used_alone_and_nothing_is_trained_unasked(cli, tiny, tiny_rows, mine):
    assert "Only the models in mine.csv" in cli("stages=[train,select]", *tiny, *mine, *QUICK)
    assert not Path("run/train").exists()
    tiny_rows.assign(score_other=0.3).to_csv("same.csv")
    cli("stages=[train,select]", "scores=same.csv", *QUICK)
    assert not Path("run/train").exists()
    cli("stages=[train,select]", "scores=same.csv", *tiny, *QUICK)
    assert {row["name"] for row in cli.result("select")["candidates"]} == {"erm@0.5", "other@0.5"}
    cli("stages=[select]", *mine, *QUICK)
    assert {row["name"] for row in cli.result("select")["candidates"]} == {"good@0.5", "poor@0.5"}


@pytest.mark.parametrize("objective", ["erm", "groupdro"])
def test_own_code_that_repeats_ours_gives_the_same_weights(cli, tiny, own_code, objective):
    job = "stage=train", *tiny, f"objective={objective}"
    cli(*job, "objective.sampler=shuffle", "model_name=ours")
    cli(*job, "objective.sampler=mine.py:shuffle", "objective.loss=mine.py:loss", "model_name=own")
    assert are_equal(weights_of("ours"), weights_of("own"))


def test_an_edit_retrains_and_a_move_does_not(cli, tiny, own_code):
    def finished(path="mine.py"):
        cli(
            "stage=train",
            *tiny,
            "train.epochs=2",
            f"objective.loss={path}:loss",
            f"objective.sampler={path}:growing",
        )
        return cli.result("train/erm")["finished"]

    first = finished()
    assert cli.result("train/erm")["step"] == 2 + 3  # 20 rows and then 40, in batches of 16
    Path("mine.py").rename("moved (1).py")
    assert finished("moved (1).py") == first
    Path("mine.py").write_text(CROSS_ENTROPY + "# edited\n")
    assert (second := finished()) != first
    Path("constants.py").write_text("FACTOR = 2\n")
    assert finished() != second


def test_mistakes_in_own_code_are_named(cli, tiny, own_code):
    for setting, cause in (
        ("loss=mine.py:reduced", "one loss for each"),
        ("loss=mine.py:shuffle", "TypeError"),
        ("loss=mine.py:FACTOR", "must be a function"),
        ("sampler=mine.py:weights", "whole numbers"),
        ("loss=focal", "FILE.py:NAME"),
    ):
        assert cause in cli.error("stage=train", *tiny, f"objective.{setting}")


def test_a_row_of_weight_0_teaches_nothing(cli, tiny, tiny_rows):
    is_ignored = (tiny_rows.split == "train") & (tiny_rows.index % 3 == 0)
    for folder, labels in (("clean", tiny_rows.label), ("flipped", tiny_rows.label ^ is_ignored)):
        tiny_rows.assign(label=labels.astype(int), sample_weight=7.0 * ~is_ignored).to_csv("comments.csv")
        cli("stages=[train,sweep]", *tiny, *SWEEP, "queue=two_class", folder=folder)
    assert are_equal(weights_of("erm", "clean"), weights_of("erm", "flipped"))
    clean, flipped = (np.load(f"{folder}/sweep/heads.npy") for folder in ("clean", "flipped"))
    assert np.delete(clean, -2, 0) == pytest.approx(np.delete(flipped, -2, 0))  # that head counts the labels


def test_lora_resumes_to_the_same_weights_from_a_small_checkpoint(cli, tiny, stop_at_first_step, tiny_model):
    job = "stage=train", *tiny, "train.lora.rank=2", "train.warmup=0.05", "train.epochs=2", "model_name=lora"
    cli(*job, folder="unbroken")
    for _ in range(2):
        with stop_at_first_step():
            cli(*job)
    saved = [name for name in load_file("run/train/lora/checkpoint.safetensors") if name.startswith("model/")]
    assert saved and all("lora_" in name or "classifier" in name for name in saved)
    assert "Resuming lora at step 2" in cli(*job)
    assert are_equal(weights_of("lora", "unbroken"), weights_of("lora"))


@pytest.mark.parametrize(
    ("epochs", "warning"),
    [
        ([(1, 0.31, 0.0), (2, 0.86, 0.0), (3, 0.7, 0.0)], "epoch 2 has 0.86"),
        ([(1, 0.31, 0.2), (2, 0.86, 0.0)], ""),
        ([(1, 0.861, 0.0), (2, 0.862, 0.0)], ""),
        ([(1, None, 0.0), (2, None, 0.0)], ""),
        ([(0, 0.31, 0.0)], "no better than chance"),
    ],
)
def test_a_kept_epoch_that_ranks_badly_is_named(capsys, epochs, warning):
    epochs = [SimpleNamespace(epoch=n, auc=auc, worst_group_accuracy=worst) for n, auc, worst in epochs]
    _warn_of_low_auc("erm", SimpleNamespace(epochs=epochs, best_epoch=epochs[0].epoch))
    output = " ".join("".join(capsys.readouterr()).split())
    assert warning in output if warning else not output


def test_lora_on_two_processes_trains_as_on_one(cli, tiny):
    job = "stage=train", *tiny, "train.lora.rank=2"
    cli(*job, folder="one")
    torchrun = "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"
    cli.finish(*job, "run_dir=two", python=torchrun)
    assert cli.result("train/erm", "two")["hardware"]["processes"] == 2
    for name, weight in weights_of("erm", "one").items():
        np.testing.assert_allclose(weights_of("erm", "two")[name], weight, atol=1e-5)


def test_three_labels_go_from_comments_to_a_plan(cli, tiny, tiny_rows, without_drawing):
    is_mild = tiny_rows.text.str.contains("better|unsure|odd|thin")
    rows = tiny_rows.assign(label=np.select([is_mild, tiny_rows.label == 1], LABELS[::-2], "fine"))
    rows.to_csv("comments.csv", index=False)
    Path("queue.yaml").write_text(THREE_CLASSES)
    assert "data.positive" in cli.error(*tiny, "queue=two_class")
    quick = "select.paths=50", "select.resamples=20", "simulate.paths=50", "queue_file=queue.yaml"
    cli(*tiny, "train.epochs=3", *SWEEP, *quick, "simulate.candidates=[erm,head_000]")
    assert {"erm", "head_000"} <= {row["candidate"] for row in cli.result("simulate")["results"]}

    def probabilities(stage, model):
        table = pd.read_parquet(f"run/{stage}/scores.parquet").query("split == 'val'")
        assert table.label.tolist() == rows.label[rows.split == "val"].tolist()
        return table[[f"score_{model}_{label}" for label in LABELS]].to_numpy()

    truth = rows.label[rows.split == "val"].map(LABELS.index)
    (confusion,), sweep = cli.result("confusion")["candidates"], cli.result("sweep")
    assert (
        confusion["val"]["counts"]
        == confusion_matrix(truth, probabilities("score", "erm").argmax(1)).tolist()
    )
    for name, counts in zip(sweep["names"], sweep["counts"]["val"], strict=True):
        assert counts == confusion_matrix(truth, probabilities("sweep", name).argmax(1)).tolist()
    auc = roc_auc_score(truth, probabilities("score", "erm"), multi_class="ovr")
    assert cli.result("score")["models"][0]["val"]["auc"] == pytest.approx(auc)

    # The exported model gives the measured probabilities, and the plan takes its output.
    folder = Path("run/select", cli.result("select")["models"]["recommended"])
    model = json.loads((folder / "config.json").read_text())["pcmu_model"]
    classify = transformers.pipeline("text-classification", str(folder), top_k=None)
    served = {
        entry["label"]: entry["score"] for entry in classify([rows.text[rows.split == "val"].iloc[0]])[0]
    }
    measured = probabilities("score" if model == "erm" else "sweep", model)[0]
    assert [served[label] for label in LABELS] == pytest.approx(measured, abs=1e-5)
    scheduler = Scheduler.load("run/select/scheduler.json")
    scheduler.add("job", None, served, 0.0)
    assert len(scheduler) == 1

    # The score table is also one that a user could bring.
    cli("stage=confusion", "scores=run/score/scores.parquet", "queue_file=queue.yaml", folder="again")
    assert cli.result("confusion", "again")["candidates"][0]["val"] == confusion["val"]


def test_the_manuals_loss_and_sampler_do_what_they_say(cli, tiny, tiny_rows):
    manual = Path(__file__).parents[3].joinpath("docs/research.md").read_text("utf-8")
    Path("mine.py").write_text(manual.partition("```python mine.py\n")[2].partition("```")[0])
    own = "objective.loss=mine.py:focal", "objective.sampler=mine.py:undersample"
    cli("stage=train", *tiny, *own, "train.batch_size=1000")
    rarest = tiny_rows.query("split == 'train'").label.value_counts().min()
    cli("stage=train", *tiny, *own, f"train.batch_size={rarest}", "model_name=halves")
    assert cli.result("train/halves")["step"] == 2
    # The untrained model gives each label about a half, where focal loss is a quarter of cross-entropy.
    assert cli.result("train/erm")["curve"][0]["loss"] == pytest.approx(np.log(2) / 4, rel=0.3)
