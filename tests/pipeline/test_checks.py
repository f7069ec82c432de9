"""A mistake that would stop a later stage is found before any training."""

import sys
from pathlib import Path

import pandas as pd
import pytest


def edit_comments(change):
    change(pd.read_csv("comments.csv")).to_csv("comments.csv", index=False)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("thresholds=[50]", "thresholds must be"),
        ("simulate.policies=[pcmuu]", "Did you mean 'pcmu'"),
        ("simulate.candidates=[ern@0.5]", "Did you mean 'erm'"),
        ("stages=[train,dqn] dqn.candidate=groupdro@0.5", "dqn.candidate: 'groupdro' is not known"),
        ("stages=[train,triage] triage.model=ern", "Did you mean 'erm'"),
        ("sweep.model=groupdro", "sweep.model: 'groupdro' is not known"),
        ("objectives=[erm,groupdro] objective.groups=[femal]", "Did you mean 'female'"),
        ("queue_file=absent.yaml", "absent.yaml"),
    ],
)
def test_a_wrong_setting_is_named_before_training(cli, tiny, arguments, words):
    assert words in cli.error(*tiny, *arguments.split())
    assert not Path("run/train").exists()


def test_the_light_install_names_the_full_one(cli, tiny, monkeypatch):
    cli("stage=train", *tiny, folder="trained")
    monkeypatch.setitem(sys.modules, "torch", None)
    for job in (["stage=fetch"], ["stage=preflight"], ["stage=train"], ["stage=score", "run_dir=trained"]):
        assert "needs the full install" in cli.error(*tiny, *job)
    assert not Path("run").exists()


@pytest.mark.parametrize("stage", ["all", "preflight"])
def test_a_later_models_checkpoint_with_other_settings_stops_all_training(
    cli, tiny, stop_at_first_step, stage
):
    with stop_at_first_step():
        cli("stage=train", "objective=groupdro", *tiny)
    job = *tiny, f"stage={stage}", "objectives=[erm,groupdro]", "train.epochs=2"
    assert "unfinished run with train.epochs=1, not 2" in cli.error(*job)
    assert not Path("run/train/erm").exists()


def without_one_class(split):
    """Return an edit that empties one class of the queue in this split."""
    return lambda rows: rows.query(f"not (split == '{split}' and group == 'male' and label == 1)")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda rows: rows.drop(columns="group"), "data.columns.group, or use a queue without groups"),
        (lambda rows: rows.replace({"group": {"male": "mail"}}), "'mail' is not in the queue 'paper'"),
        (lambda rows: rows[rows.group != "male"], "none is in the group 'male'"),
        (without_one_class("test"), "no test rows of class 'male"),
        (without_one_class("train"), "no train rows of class 'male"),
    ],
)
def test_a_queue_that_the_comments_do_not_fill(cli, tiny, change, words):
    edit_comments(change)
    message = cli.error(*tiny)
    assert words in message
    assert "comments.csv" in message
    assert not Path("run/train").exists()


def test_training_alone_is_only_warned_and_scoring_waits_for_a_queue_that_fits(cli, tiny):
    edit_comments(lambda rows: rows.drop(columns="group"))
    assert "later stages do" in cli("stage=train", *tiny)
    assert "queue=two_class" in cli.error("stage=confusion")
    assert not Path("run/score").exists()
    cli("stage=confusion", "queue=two_class")
    assert len(cli.result("confusion")["classes"]) == 2


def test_train_rows_matter_only_to_the_sweep(cli, tiny):
    edit_comments(without_one_class("train"))
    cli(*tiny, "stages=[train,score,confusion]")
    assert [candidate["name"] for candidate in cli.result("confusion")["candidates"]] == ["erm@0.5"]
