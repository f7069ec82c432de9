"""The hyperparameters of fine-tuning, the sweep of heads and the DQN baseline. This module needs no torch.

A run's *identity* is a dict of everything that decides its trained weights. Checkpoints and finished models
store it, and are resumed or reused only if it matches. It must never change for a released command.
"""

import hashlib
import itertools
import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from safetensors import SafetensorError, safe_open

from queueing.errors import InputError, is_number, require_choice, require_count, require_positive
from train.data.comments import Comments
from train.data.prompts import PLACEHOLDER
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
# What a stored identity means by leaving a setting out, where that is not None.
_VALUE_IF_ABSENT = {"train.epsilon": TORCH_EPSILON, "train.warmup": 0}


@dataclass(frozen=True)
class Lora:
    """The `train.lora.*` settings: low-rank adaptation (Hu et al., arXiv 2106.09685), if `rank` is set.

    The update is scaled by `alpha` / `rank`, by default 1. `modules` names the layers to adapt, by default
    every linear layer of the base model.
    """

    rank: int | None = None
    alpha: float | None = None
    modules: list[str] | None = None

    def __post_init__(self) -> None:
        if self.rank is not None:
            require_count("train.lora.rank", self.rank)
        if self.alpha is not None:
            require_positive("train.lora.alpha", self.alpha)


@dataclass(frozen=True)
class Recipe:
    """The `train.*` settings. The hyperparameters default to those of WILDS for CivilComments.

    `batch_size` is global, over all ranks, and `micro_batch_size` turns on gradient accumulation. `clip` is
    the largest gradient norm. `epsilon` is AdamW's: None means torch's default, as in older stored runs.
    `prompt` and `answers` make a language model a judge. Alone, `answers` picks a classifier's outputs.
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
    warmup: float = 0.0
    prompt: str | None = None
    answers: list[str] | None = None
    lora: Lora = Lora()

    def __post_init__(self) -> None:
        require_count("train.max_tokens", self.max_tokens, least=3)  # [CLS], one token and [SEP]
        require_count("train.epochs", self.epochs, least=0)
        for key in ("batch_size", "log_every"):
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
        if not (is_number(self.warmup) and 0 <= self.warmup < 1):
            raise InputError(f"train.warmup is a share of the steps, such as 0.1; not {self.warmup:g}.")
        if self.prompt is not None and self.prompt.count(PLACEHOLDER) != 1:
            raise InputError(f"train.prompt must hold {PLACEHOLDER} once, where the comment goes.")
        if self.prompt and not self.answers:
            raise InputError("train.prompt needs a word for each label, as in 'train.answers=[no,yes]'.")

    def learning_rate(self, step: int, total_steps: int) -> float:
        """Return a step's learning rate, which rises linearly from 0 over the warm-up and then falls to 0."""
        warmup_steps = math.ceil(self.warmup * total_steps)
        if step < warmup_steps:
            return self.lr * step / warmup_steps
        return self.lr * (1 - (step - warmup_steps) / (total_steps - warmup_steps))

    def identity(self) -> dict[str, Any]:
        """Return the settings that decide the trained weights.

        None is left out, so a new setting that defaults to None changes no stored identity.
        """
        settings = asdict(self) | {"warmup": self.warmup or None, "lora": None}
        if self.lora.rank:
            settings |= {f"lora.{key}": value for key, value in asdict(self.lora).items()}
        return {
            key: value for key, value in settings.items() if key not in _NOT_IN_IDENTITY and value is not None
        }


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
    return identity.get(key, _VALUE_IF_ABSENT.get(key))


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
