"""Candidates in order of validation regret, with the figures that stand beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from evaluate.candidates import Candidate
from evaluate.selection.families import family_means, first_seeds
from evaluate.selection.regret_errors import RegretBootstrap, Regrets, contenders, error_range
from queueing.system import System
from queueing.theory import regret


@dataclass(frozen=True)
class Ranked:
    """`regret`, `naive_regret` and `accuracy` are on validation rows. The test figures use a plan made there.

    `test_regret` is the queue-length rule's and `test_regret_age` the age rule's. `gap` is the regret
    less the selected candidate's. Intervals are 95%, for the regret on jobs to come. They allow for the
    fitting of bins, and for how many a leader was picked from.
    """

    name: str
    kind: str
    regret: float
    naive_regret: float
    test_regret: float | None
    test_regret_age: float | None
    accuracy: float | None
    test_accuracy: float | None
    cv_regret: float | None
    interval: tuple[float, float] | None
    gap: float
    gap_interval: tuple[float, float] | None


def in_order(system: System, candidates: Sequence[Candidate]) -> dict[Candidate, float]:
    """Regrets, least first, and seeds by their mean. Bins come last, as they were fitted to these rows."""
    regrets = {candidate: float(regret(system, candidate.val)) for candidate in candidates}
    means = family_means({candidate.name: value for candidate, value in regrets.items()})
    return dict(
        sorted(regrets.items(), key=lambda item: (item[0].kind == "bins", round(means[item[0].name], 12)))
    )


def rank(
    system: System,
    regrets: Mapping[Candidate, float],
    cv_regrets: Mapping[str, float],
    bootstrap: RegretBootstrap | None,
) -> list[Ranked]:
    leader = next(iter(regrets))
    intervals = _Intervals(bootstrap, regrets, cv_regrets) if bootstrap else None

    def around(value: float, errors: np.ndarray | None) -> Any:
        return None if errors is None else tuple((value + errors).tolist())

    def on_test(candidate: Candidate, policy: str) -> float | None:
        if candidate.test is None:
            return None
        return float(
            regret(system, candidate.test, policy, believed=candidate.believed, nominal=candidate.nominal)
        )

    ranked = []
    for candidate, value in regrets.items():
        errors, gap_errors = intervals.errors(candidate) if intervals else (None, None)
        ranked.append(
            Ranked(
                name=candidate.name,
                kind=candidate.kind,
                regret=value,
                naive_regret=float(regret(system, candidate.val, "naive", nominal=candidate.nominal)),
                test_regret=on_test(candidate, "pcmu"),
                test_regret_age=on_test(candidate, "pcmu_age"),
                accuracy=candidate.accuracy(candidate.val_counts),
                test_accuracy=candidate.accuracy(candidate.test_counts),
                cv_regret=cv_regrets.get(candidate.name),
                interval=around(value, errors),
                gap=value - regrets[leader],
                gap_interval=around(value - regrets[leader], gap_errors),
            )
        )
    return ranked


class _Intervals:
    """Bins were fitted to the rows, and the leaders were picked on them. Both make a regret look too low."""

    def __init__(
        self, bootstrap: RegretBootstrap, regrets: Mapping[Candidate, float], cv_regrets: Mapping[str, float]
    ) -> None:
        self._bootstrap, self._cv_regrets, self._leader = bootstrap, cv_regrets, next(iter(regrets))
        # For each candidate that might have led its kind, how many might.
        self._picked_from: dict[Candidate, int] = {}
        competing = first_seeds(candidate.name for candidate in regrets)
        for is_bins in (False, True):
            if kind := [c for c in regrets if (c.kind == "bins") == is_bins and c.name in competing]:
                (least,) = bootstrap.regrets(kind[0])
                count = contenders([regrets[own] for own in kind], least.refitted)
                self._picked_from |= dict.fromkeys(kind[:count], count)

    def errors(self, candidate: Candidate) -> tuple[np.ndarray, np.ndarray | None]:
        """The 95% range of the error in the regret, and in its gap to the leader if its rows are at hand."""
        picked_from = self._picked_from.get(candidate, 1)
        (own,) = self._bootstrap.regrets(candidate)
        low = self._range(candidate, own, 0, 1)[0]
        most = np.inf if candidate.kind == "bins" else max(self._bootstrap.most - own.refitted[0], 0)
        errors = np.array([low, self._range(candidate, own, 0, picked_from)[1]]).clip(
            1 - own.refitted[0], most
        )
        if candidate is self._leader:
            return errors, np.zeros(2)
        if not self._bootstrap.can_pair(candidate):
            return errors, None
        own, leader = self._bootstrap.regrets(candidate, self._leader)
        picked_from = max(picked_from, self._picked_from[self._leader])
        return errors, self._range(candidate, own, leader.refitted, picked_from)

    def _range(
        self, candidate: Candidate, own: Regrets, less: np.ndarray | int, picked_from: int
    ) -> np.ndarray:
        """For bins it reaches up to the range of the plan as it is, about its cross-validated regret."""
        errors = error_range(own.refitted - less, picked_from)
        if candidate.kind == "bins":
            held_out = max(self._cv_regrets[candidate.name], own.planned[0])
            errors[1] = held_out - own.refitted[0] + error_range(own.planned - less, picked_from)[1]
        return errors
