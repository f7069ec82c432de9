"""The files in conf/, and the messages for a wrong setting."""

import re
from pathlib import Path

import hydra
import pytest
from omegaconf import OmegaConf

from evaluate.selection import SelectOptions
from pipeline.cli.app import _dotted_keys
from pipeline.settings import STAGES, read_settings
from queueing.system.presets import PRESETS
from queueing.triage import CASES
from train.data.sources import DataSource
from train.objectives import Objective
from train.recipes import Recipe, SweepRecipe

ROOT = Path(__file__).parents[2]
CHOICES = sorted(f"{path.parent.name}={path.stem}" for path in ROOT.glob("conf/*/*.yaml"))


def compose(*overrides):
    with hydra.initialize_config_module("conf", version_base="1.3"):
        return OmegaConf.to_container(hydra.compose("config", list(overrides)), resolve=True)


@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_composes(choice):
    group, name = choice.split("=")
    required = ["data.path=x.csv"] if choice in ("data=file", "data=hub") else []
    settings = read_settings(compose(choice, *required))
    if group == "experiment":
        assert settings.run_dir == f"runs/{name}"
    else:
        assert getattr(settings, group).name == name
    if group == "triage":
        assert settings.triage.economy == CASES[name]


def test_the_command_line_and_the_library_have_the_same_defaults():
    settings = read_settings(compose())
    from_config = settings.train, settings.sweep, settings.select, settings.data, settings.objective
    assert from_config == (Recipe(), SweepRecipe(), SelectOptions(), DataSource(), Objective())
    assert {f"queue={name}" for name in PRESETS} <= set(CHOICES)


def test_the_manual_names_every_setting():
    keys = _dotted_keys(compose())
    leaves = {key for key in keys if not any(other.startswith(f"{key}.") for other in keys)}
    documented = set(re.findall(r"`([\w.]+)`", (ROOT / "docs/settings.md").read_text(encoding="utf-8")))
    assert {key.removesuffix(".name") for key in leaves} <= documented


def test_help_fits_one_screen(cli):
    text = cli.finish("--help")
    assert len(text.splitlines()) <= 25
    assert all(f" {stage} " in text for stage in STAGES)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("stage=selct", "Did you mean 'select'"),
        ("queue=two_clas", "Did you mean 'two_class'"),
        ("train.epoch=2", "Did you mean 'train.epochs'"),
        ("+train.epoch=2", "Did you mean 'epochs'"),
        ("train.lr=fast", "train.lr must be a number"),
        ("train.epochs=-1", "train.epochs must be a whole number"),
        ("train.warmup=500", "share of the steps"),
        ("thresholds=0.1,0.5", "key=[a,b]"),
        ("thresholds=[0.1", "Cannot read"),
        ("stage=select", "stage=train run_dir=run"),
        ("stage=train data.download=false", "experiment=demo"),
        ("data=file", "data.path"),
        ("stage=select scores=absent.csv", "absent.csv: No such file"),
        ("stage=sweep experiment=tables", "this run has no model"),
        ("stage=simulate experiment=tables simulate.candidates=[erm@0.6]", "Did you mean 'erm@0.5'"),
        ("stage=simulate experiment=tables simulate.policies=[dqn]", "stage=dqn"),
        ("hydra.launcher.partition=gpu", "Add -m hydra/launcher=slurm"),
        ("train.device=gpu", "auto, which takes a GPU"),
    ],
)
def test_a_mistake_names_its_cause_or_its_fix(cli, arguments, words):
    assert words in cli.error(*arguments.split())
