"""How much work `select` puts into cut points, intervals and simulation."""

from collections.abc import Sequence
from dataclasses import dataclass

from queueing.errors import InputError, require_count
from queueing.policies.policy import Index, Policy


@dataclass(frozen=True)
class SelectOptions:
    """How much work `select` does. A `max_bins`, `resamples` or `paths` of 0 turns that part off.

    `max_bins` is the most score bins in a group, and `folds` are those of the cross-validation. `resamples`
    are the bootstrap's. `paths` are simulated to choose the serving order and to measure the savings.
    `policies` are those that may be recommended, and by default every deployable one. Each is a name,
    FILE.py:NAME, module:NAME, a `Policy` or an index function.

    >>> from evaluate.selection import SelectOptions, select
    >>> from queueing import preset
    >>> scores = {"label": [1, 0] * 20, "score": [0.9, 0.2] * 20}
    >>> quick = SelectOptions(max_bins=0, resamples=0, paths=0)
    >>> select(scores, preset("two_class"), options=quick).recommended.candidate
    'model@0.5'
    """

    max_bins: int = 8
    folds: int = 5
    resamples: int = 1000
    paths: int = 10_000
    policies: Sequence[str | Policy | Index] | None = None

    def __post_init__(self) -> None:
        if self.policies is not None:
            is_list = isinstance(self.policies, Sequence) and not isinstance(self.policies, str)
            object.__setattr__(self, "policies", tuple(self.policies) if is_list else (self.policies,))
            if not self.policies:
                raise InputError("select.policies needs at least one policy. For all of them, leave it out.")
        require_count("select.folds", self.folds, least=2, most=50)
        for key, most in (("max_bins", 32), ("resamples", 20_000), ("paths", None)):
            if getattr(self, key) != 0:
                require_count(f"select.{key} (unless 0)", getattr(self, key), least=2, most=most)
