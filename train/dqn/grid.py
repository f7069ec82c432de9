"""The 672 settings of the deep Q-learning baseline. The paper gives the count and not the values."""

import hashlib
import itertools
from typing import NamedTuple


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
