"""Plain records of a fine-tuning run: its hardware, metrics and progress. This module needs no torch.

Their fields are stored by name in result.json and in checkpoints, so they must not be renamed.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Hardware:
    """What a run computed on: torch's `device` type, the world size, the precision and the chip's `name`."""

    device: str
    processes: int
    precision: str
    name: str

    def __str__(self) -> str:
        noun = "processes" if self.processes > 1 else "process"
        return f"{self.device} ({self.name}), {self.processes} {noun}, {self.precision}"


@dataclass(frozen=True)
class Epoch:
    """The validation metrics after `epoch` epochs. `rows` is the size of the split.

    `regret` is the waiting cost of the likeliest labels, relative to a perfect classifier's. It is None if
    the run has no queue that fits these comments. Older results lack `loss`, `auc` and `regret`.
    """

    epoch: int
    rows: int
    accuracy: float
    worst_group_accuracy: float
    loss: float | None = None
    auc: float | None = None
    regret: float | None = None


@dataclass(frozen=True)
class CurvePoint:
    """A point of the training curve: the mean loss and throughput over the steps since the last point."""

    step: int
    loss: float
    comments_per_second: float


@dataclass
class Progress:
    """A checkpoint's state apart from tensors. `group_weights` are GroupDRO's; `best_epoch` counts from 1."""

    group_weights: list[float]
    step: int = 0
    best_epoch: int = 0
    epochs: list[Epoch] = field(default_factory=list)
    curve: list[CurvePoint] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class History:
    """A finished run's `Progress`. `training_groups` has the name of each group in `group_weights`."""

    group_weights: list[float]
    step: int
    best_epoch: int
    epochs: list[Epoch]
    curve: list[CurvePoint]
    training_groups: list[str]
    hardware: Hardware | None = None  # absent from older results
