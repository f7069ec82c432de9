"""The released settings with their values, and the keys of the results.

A release adds lines to the lists beside this file, and never changes one.
"""

import json
from collections import defaultdict
from pathlib import Path

import hydra
import pytest
from omegaconf import OmegaConf

from queueing.system.presets import GROUPS

pytestmark = pytest.mark.slow

# Under these keys, the names are those of files, libraries, groups or models.
OPEN_KEYS = ("files", "versions", "cuts", "inputs", "derived_costs", "queue")
QUICK = ("select.paths=20", "select.max_bins=2", "select.resamples=10")
TEAM = """
reviewers: 2
classes:
  - {label: 1, arrival_rate: 5, service_rate: 10, target: {within: 1, share: 0.9}}
  - {label: 0, arrival_rate: 20, service_rate: 45, target: {within: 2, share: 0.9}}
"""


def released(name):
    return Path(__file__).with_name(name).read_text(encoding="utf-8").splitlines()


def flatten(node, prefix=""):
    for key, value in node.items():
        if isinstance(value, dict) and value:
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={json.dumps(value)}"


def key_paths(node, path=""):
    if isinstance(node, list):
        for item in node:
            yield from key_paths(item, f"{path}[]")
    elif isinstance(node, dict):
        for key, value in node.items():
            yield f"{path}.{key}"
            if key not in OPEN_KEYS:
                yield from key_paths(value, f"{path}.{key}")


def stored_keys(*run_folders):
    keys = set()
    for folder in map(Path, run_folders):
        for file in [*folder.rglob("result.json"), *folder.glob("select/*.json")]:
            name = file.relative_to(folder).as_posix()
            keys |= {f"{name}: {key[1:]}" for key in key_paths(json.loads(file.read_bytes()))}
    return keys


def test_every_setting_keeps_its_name_and_value():
    by_choice = defaultdict(set)
    for line in released("settings.txt"):
        choice, _, setting = line.rpartition(" -> ")
        by_choice[choice].add(setting)
    with hydra.initialize_config_module("conf", version_base="1.3"):
        for choice, settings in by_choice.items():
            config = OmegaConf.to_container(hydra.compose("config", choice.split()))
            assert settings - set(flatten(config)) == set(), choice


def test_every_result_keeps_its_keys(cli, tiny_model, make_scores, make_log, without_drawing):
    training = "data=demo", f"train.model={tiny_model}", "train.epochs=1", "train.batch_size=256"
    cli(
        "stages=[train,score,sweep,select]",
        *training,
        "sweep.heads=2",
        "sweep.epochs=1",
        *QUICK,
        folder="trained",
    )
    make_scores(groups=GROUPS, a_seed1=2.0, a_seed2=1.5).to_csv("mine.csv", index=False)
    networks = "dqn.settings=1", "dqn.steps=50", "dqn.paths=20"
    checks = "simulate.paths=20", "other_queues=[rare_toxic]", "triage.paths=2"
    cli("stages=[select,dqn,simulate,triage,report]", "scores=mine.csv", *QUICK, *networks, *checks)
    Path("team.yaml").write_text(TEAM)
    cli(
        "stages=[select,simulate,staff]",
        "scores=mine.csv",
        "queue_file=team.yaml",
        *QUICK,
        checks[0],
        folder="team",
    )
    make_log(days=14, first="label").to_csv("log.csv")
    cli("stage=replay", "replay.log=log.csv", "replay.plan=team/select/scheduler.json", folder="team")
    cli("stage=compare", folder="team")
    assert set(released("results.txt")) - stored_keys("trained", "run", "team") == set()
