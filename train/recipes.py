"""The 672 settings of the deep Q-learning baseline. The paper gives the count and not the values.

The settings of fine-tuning, and which of them decide the weights. The defaults are those of WILDS.

The settings of the sweep. The defaults are the paper's.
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

CHECKPOINT = "checkpoint.safetensors"
VAL_SCORES = "val_scores.npy"
TORCH_EPSILON = 1e-8
# These change how a run is carried out or watched, and not what it computes.
_OPERATIONAL = (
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
    """An `epsilon` of None is torch's own, which stored work that names no epsilon was trained with."""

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
        require_count("train.max_tokens", self.max_tokens, least=3)
        for key in ("batch_size", "epochs", "log_every"):
            require_count(f"train.{key}", getattr(self, key))
        if self.micro_batch_size is not None:
            require_count("train.micro_batch_size", self.micro_batch_size)
        for key in ("lr", "clip", "weight_decay", "checkpoint_minutes"):
            require_positive(f"train.{key}", getattr(self, key), or_zero=key not in ("lr", "clip"))
        if self.epsilon is not None:
            require_positive("train.epsilon", self.epsilon)
        require_choice("train.precision", self.precision, ("auto", "bf16", "fp16", "fp32"))
        if self.device not in ("auto", "cpu"):
            raise InputError(
                f"train.device is auto, which takes a GPU if there is one, or cpu; not {self.device!r}."
            )

    def identity(self) -> dict[str, Any]:
        """The settings that decide the trained weights."""
        settings = asdict(self).items()
        return {key: value for key, value in settings if key not in _OPERATIONAL and value is not None}


def settings_identity(objective: Objective, recipe: Recipe, seed: int) -> dict[str, Any]:
    return (
        {f"train.{key}": value for key, value in recipe.identity().items()}
        | {f"objective.{key}": value for key, value in objective.identity().items()}
        | {"seed": seed}
    )


def run_identity(comments: Comments, objective: Objective, recipe: Recipe, seed: int) -> dict[str, Any]:
    """Everything that decides the trained weights."""
    return settings_identity(objective, recipe, seed) | {"data": comments.fingerprint()[:16]}


def first_difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """In words, as in "seed=1, not 2"."""
    for key in stored | wanted:
        if stored.get(key) != wanted.get(key):
            return f"{key}={recorded(stored, key)}, not {recorded(wanted, key)}"
    return None


def require_resumable(checkpoint: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    if difference := first_difference(stored, wanted):
        raise InputError(
            f"{checkpoint} is an unfinished run with {difference}. Use its settings or another run_dir, "
            "or add train.restart=true to start again."
        )


def recorded(identity: dict[str, Any], key: str) -> Any:
    """A setting of stored work, or what it was before it could be set."""
    return identity.get(key, TORCH_EPSILON if key == "train.epsilon" else None)


def unfinished_identity(folder: Path) -> dict[str, Any] | None:
    """The identity of the checkpoint in a model's folder, if there is one to read. It loads no torch."""
    try:
        with safe_open(folder / CHECKPOINT, "numpy") as file:
            return json.loads(file.metadata()["record"])["identity"]
    except (SafetensorError, OSError, ValueError, KeyError, TypeError):
        return None


NAMED_HEADS = ("cost_weighted", "cost_frequency_weighted", "regret_head")


@dataclass(frozen=True)
class SweepRecipe:
    """`model` is whose last layer to start from; by default the ERM model."""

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
        return [*(f"head_{number:03}" for number in range(self.heads)), *NAMED_HEADS]


class DqnSetting(NamedTuple):
    lr: float
    discount: float
    width: int
    batch_size: int
    target_every: int
    reward: str


_AXES = (
    (3e-5, 1e-4, 2e-4, 3e-4, 5e-4, 1e-3, 3e-3),
    (0.9, 0.95, 0.98, 0.99),
    (32, 64, 128),
    (64, 256),
    (500, 2000),
    ("rate", "accrued"),
)

# A fixed shuffle, so that the first few are a fair sample of the whole.
GRID = sorted(
    (DqnSetting(*values) for values in itertools.product(*_AXES)),  # type: ignore[arg-type]
    key=lambda setting: hashlib.sha256(repr(tuple(setting)).encode()).digest(),
)
