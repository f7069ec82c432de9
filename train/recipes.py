"""The hyperparameters of fine-tuning, the sweep of heads and the DQN baseline. This module needs no torch.

A run's *identity* is a dict of everything that decides its trained weights. Checkpoints and finished models
store it, and are resumed or reused only if it matches. It must never change for a released command.
"""

import hashlib
import itertools
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from safetensors import SafetensorError, safe_open

from queueing.errors import InputError, require_choice, require_count, require_positive
from train.data.comments import Comments
from train.objectives import Objective

# Files in a model's folder.
CHECKPOINT = "checkpoint.safetensors"
VAL_SCORES = "val_scores.npy"
# The default epsilon of torch's AdamW.
TORCH_EPSILON = 1e-8
# The heads that follow the random ones in a sweep.
NAMED_HEADS = ("cost_weighted", "cost_frequency_weighted", "regret_head")
# These settings change how a run is executed or logged, and not what it computes.
_NOT_IN_IDENTITY = (
    "device",
    "micro_batch_size",
    "fast_path",
    "checkpoint_minutes",
    "restart",
    "trackers",
    "log_every",
)


@dataclass(frozen=True)
class Recipe:
    """The `train.*` settings. The hyperparameters default to those of WILDS for CivilComments.

    `batch_size` is global, over all ranks, and `micro_batch_size` turns on gradient accumulation. `clip` is
    the largest gradient norm. `epsilon` is AdamW's: None means torch's default, as in older stored runs.
    """

    model: str = "distilbert/distilbert-base-uncased"
    max_tokens: int = 300
    batch_size: int = 16
    epochs: int = 5
    lr: float = 1e-5
    weight_decay: float = 0.01
    clip: float = 1.0
    precision: str = "auto"
    micro_batch_size: int | None = None
    fast_path: bool = True
    checkpoint_minutes: float = 10.0
    restart: bool = False
    trackers: list[str] = field(default_factory=list)
    log_every: int = 20
    device: str = "auto"
    epsilon: float | None = 1e-6

    def __post_init__(self) -> None:
        require_count("train.max_tokens", self.max_tokens, least=3)  # [CLS], one token and [SEP]
        for key in ("batch_size", "epochs", "log_every"):
            require_count(f"train.{key}", getattr(self, key))
        if self.micro_batch_size is not None:
            require_count("train.micro_batch_size", self.micro_batch_size)
        for key in ("lr", "clip"):
            require_positive(f"train.{key}", getattr(self, key))
        for key in ("weight_decay", "checkpoint_minutes"):
            require_positive(f"train.{key}", getattr(self, key), or_zero=True)
        if self.epsilon is not None:
            require_positive("train.epsilon", self.epsilon)
        require_choice("train.precision", self.precision, ("auto", "bf16", "fp16", "fp32"))
        if self.device not in ("auto", "cpu"):
            raise InputError(
                f"train.device is auto, which takes a GPU if there is one, or cpu; not {self.device!r}."
            )

    def identity(self) -> dict[str, Any]:
        """Return the settings that decide the trained weights.

        None is left out, so a new setting that defaults to None changes no stored identity.
        """
        settings = asdict(self).items()
        return {key: value for key, value in settings if key not in _NOT_IN_IDENTITY and value is not None}


def settings_identity(objective: Objective, recipe: Recipe, seed: int) -> dict[str, Any]:
    """Return a run's identity without its data, keyed as on the command line."""
    return (
        {f"train.{key}": value for key, value in recipe.identity().items()}
        | {f"objective.{key}": value for key, value in objective.identity().items()}
        | {"seed": seed}
    )


def run_identity(comments: Comments, objective: Objective, recipe: Recipe, seed: int) -> dict[str, Any]:
    """Return a run's whole identity: its settings, and a hash of its data."""
    return settings_identity(objective, recipe, seed) | {"data": comments.fingerprint()[:16]}


def unfinished_identity(folder: Path) -> dict[str, Any] | None:
    """Return the identity in the checkpoint of a model's folder, or None if there is no readable one."""
    try:
        with safe_open(folder / CHECKPOINT, "numpy") as file:
            return json.loads(file.metadata()["record"])["identity"]
    except (SafetensorError, OSError, ValueError, KeyError, TypeError):
        return None


def stored_setting(identity: dict[str, Any], key: str) -> Any:
    """Return a setting from an identity, or the value that runs had before the setting existed."""
    return identity.get(key, TORCH_EPSILON if key == "train.epsilon" else None)


def first_difference(stored: dict[str, Any], requested: dict[str, Any]) -> str | None:
    """Describe the first setting in which two identities differ, as in "seed=1, not 2"."""
    for key in stored | requested:
        if stored.get(key) != requested.get(key):
            return f"{key}={stored_setting(stored, key)}, not {stored_setting(requested, key)}"
    return None


def require_resumable(checkpoint: Path, stored: dict[str, Any], requested: dict[str, Any]) -> None:
    """Raise if a checkpoint's identity is not the requested one."""
    if difference := first_difference(stored, requested):
        raise InputError(
            f"{checkpoint} is an unfinished run with {difference}. Use its settings or another run_dir, "
            "or add train.restart=true to start again."
        )


@dataclass(frozen=True)
class SweepRecipe:
    """The `sweep.*` settings. The defaults are the paper's.

    `model` names the model whose last layer is retrained, by default the ERM model. `heads` counts the
    random heads, whose class weights are uniform between 0 and `max_weight`.
    """

    model: str | None = None
    heads: int = 500
    max_weight: float = 100.0
    lr: float = 1e-3
    batch_size: int = 512
    epochs: int = 10

    def __post_init__(self) -> None:
        require_count("sweep.heads", self.heads, least=0, most=10_000)
        for key in ("batch_size", "epochs"):
            require_count(f"sweep.{key}", getattr(self, key))
        for key in ("lr", "max_weight"):
            require_positive(f"sweep.{key}", getattr(self, key))

    @property
    def names(self) -> list[str]:
        """The names of all heads, the random ones first."""
        return [*(f"head_{number:03}" for number in range(self.heads)), *NAMED_HEADS]


class DqnSetting(NamedTuple):
    """The hyperparameters of one Q-network.

    `width` is the size of each of the two hidden layers. `target_every` counts the steps between updates of
    the target network. `reward` is "rate" or "accrued", as `QueueEnv` defines them.
    """

    lr: float
    discount: float
    width: int
    batch_size: int
    target_every: int
    reward: str


def _dqn_grid() -> list[DqnSetting]:
    """Return 672 settings. The paper gives only this count, so the values are our own."""
    combinations = itertools.product(
        (3e-5, 1e-4, 2e-4, 3e-4, 5e-4, 1e-3, 3e-3),  # lr
        (0.9, 0.95, 0.98, 0.99),  # discount
        (32, 64, 128),  # width
        (64, 256),  # batch_size
        (500, 2000),  # target_every
        ("rate", "accrued"),  # reward
    )
    # Sorting by a hash is a fixed shuffle, so that the first few are a fair sample of the whole.
    shuffled = sorted(combinations, key=lambda values: hashlib.sha256(repr(values).encode()).digest())
    return [DqnSetting(*values) for values in shuffled]


DQN_GRID = _dqn_grid()
