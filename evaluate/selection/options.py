"""How much work `select` puts into cut points, intervals and simulation."""

from dataclasses import dataclass

from queueing.errors import require_count


@dataclass(frozen=True)
class SelectOptions:
    """`max_bins`, `resamples` or `paths` of 0 turns off the bins, the bootstrap or the simulation."""

    max_bins: int = 8
    folds: int = 5
    resamples: int = 1000
    paths: int = 10_000

    def __post_init__(self) -> None:
        require_count("select.folds", self.folds, least=2, most=50)
        for key, most in (("max_bins", 32), ("resamples", 20_000), ("paths", None)):
            if getattr(self, key) != 0:
                require_count(f"select.{key} (unless 0)", getattr(self, key), least=2, most=most)
