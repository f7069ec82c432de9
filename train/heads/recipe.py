"""The settings of the sweep. The defaults are the paper's."""

from dataclasses import dataclass

from queueing.errors import require_count, require_positive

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
