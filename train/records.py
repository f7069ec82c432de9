"""How a fine-tuning run is going, and how it went. This needs no torch.

The hardware that a run used, as its result records it. This needs no torch.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Hardware:
    """`device` is torch's word for the kind, such as cuda, and `name` is the maker's."""

    device: str
    processes: int
    precision: str
    name: str

    def __str__(self) -> str:
        processes = f"{self.processes} process{'es' * (self.processes > 1)}"
        return f"{self.device} ({self.name}), {processes}, {self.precision}"


@dataclass(frozen=True)
class Epoch:
    """The figures on the validation `rows` after an epoch. Epochs count from 1.

    `regret` is the validation regret at a threshold of 0.5, where the run's queue fits the comments. Stored
    work may lack it, `loss` and `auc`.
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
    """Means over the steps since the point before."""

    step: int
    loss: float
    comments_per_second: float


@dataclass
class Progress:
    """What a checkpoint holds besides tensors."""

    group_weights: list[float]
    step: int = 0
    best_epoch: int = 0
    epochs: list[Epoch] = field(default_factory=list)
    curve: list[CurvePoint] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class History:
    """A finished run's progress. `training_groups` names the weights. Stored work may lack `hardware`."""

    group_weights: list[float]
    step: int
    best_epoch: int
    epochs: list[Epoch]
    curve: list[CurvePoint]
    training_groups: list[str]
    hardware: Hardware | None = None
