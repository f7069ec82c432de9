"""The Q-networks that a run folder holds."""

from pathlib import Path

import numpy as np
from safetensors.numpy import load_file, save_file

from evaluate.candidates import Candidate
from pipeline.run import Run
from pipeline.run.fingerprints import digest
from pipeline.run.results import DqnResult, TrainedNetwork
from pipeline.run.stored import Stored
from queueing.files import atomic
from queueing.policies.network import network_policy
from queueing.policies.policy import Rule

NETWORK = "network.safetensors"
_LAYERS = 3


def trial_folder(number: int) -> str:
    return f"dqn/setting_{number:03}"


def save_network(folder: Path, layers: list[tuple[np.ndarray, np.ndarray]]) -> None:
    tensors: dict[str, np.ndarray] = {}
    for number, (weight, bias) in enumerate(layers):
        tensors |= {f"{number}.weight": weight, f"{number}.bias": bias}
    with atomic(folder / NETWORK) as scratch:
        save_file(tensors, scratch)


def load_network(run: Run, number: int) -> Rule:
    tensors = load_file(run.folder / trial_folder(number) / NETWORK)
    layers = [(tensors[f"{n}.weight"], tensors[f"{n}.bias"]) for n in range(_LAYERS)]
    trial = run.stored(trial_folder(number), TrainedNetwork)
    return network_policy(layers, mask=not trial or trial.origin.settings.get("mask", True))


def usable_dqn(run: Run, candidates: dict[str, Candidate]) -> Stored[DqnResult] | None:
    """The result of `dqn`, if its network was trained for one of these candidates and is still in place."""
    dqn = run.stored("dqn", DqnResult)
    if not dqn or dqn.result.candidate not in candidates:
        return None
    trial = run.stored(trial_folder(dqn.result.best), TrainedNetwork)
    is_in_place = trial and trial.identity in dqn.origin.inputs["trials"] and trial.is_whole()
    has_same_matrix = digest(candidates[dqn.result.candidate].believed) == dqn.origin.inputs["confusion"]
    return dqn if is_in_place and has_same_matrix else None
