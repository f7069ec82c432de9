"""Candidates in order of validation regret, with the figures that stand beside it."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from evaluate.scores import ScoreTable
from evaluate.selection.candidates import Candidate
from evaluate.selection.uncertainty import Bootstrap
from queueing.system import System
from queueing.theory import regret


@dataclass(frozen=True)
class Ranked:
    """`regret`, `naive_regret` and `accuracy` are on validation rows. The test figures use a plan made there.

    `test_regret` is the queue-length rule's and `test_regret_age` the age rule's. `gap` is the regret
    less the selected candidate's. Intervals are 95%.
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


class Spread(TypedDict):
    mean: float
    sd: float


class SeedSummary(TypedDict):
    """The figures of one candidate over its `seeds` models. A spread is None where the figure is."""

    name: str
    seeds: int
    regret: Spread | None
    test_regret: Spread | None
    accuracy: Spread | None


def in_order(system: System, candidates: Sequence[Candidate]) -> dict[Candidate, float]:
    """Regrets, least first. Bins come last, as they were fitted to the rows that measure them."""
    regrets = {candidate: float(regret(system, candidate.val)) for candidate in candidates}
    return dict(sorted(regrets.items(), key=lambda item: (item[0].kind == "bins", round(item[1], 12))))


def rank(
    system: System,
    regrets: Mapping[Candidate, float],
    cv_regrets: Mapping[str, float],
    table: ScoreTable | None,
    resamples: int,
    seed: int,
) -> list[Ranked]:
    leader = next(iter(regrets))
    bootstrap = Bootstrap(table, leader, resamples, seed) if table and resamples else None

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
        errors, gap_errors = bootstrap.errors(candidate) if bootstrap else (None, None)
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


def verdict(ranked: Sequence[Ranked], base: str) -> list[str]:
    """Plain sentences on whether the leader can be told from the runner-up and from the base model."""
    leader, *others = (row for row in ranked if row.kind != "bins")
    rivals = {row.name: ("the runner-up", row) for row in others[:1]}
    rivals |= {row.name: ("the base model", row) for row in others if row.name == base}
    sentences = []
    for role, row in rivals.values():
        if row.gap_interval:
            low, high = row.gap_interval
            finding = "is ahead of" if low > 1e-12 else "cannot be told from"
            sentences.append(
                f"{leader.name} {finding} {role}, {row.name}: the gap in regret is {row.gap:.4f} "
                f"(95% interval {low:.4f} to {high:.4f})."
            )
    heads = sum(row.kind == "head" for row in ranked)
    if leader.kind == "head":
        sentences.append(f"It is the best of {heads} heads on these same rows, so its lead is overstated.")
    return sentences


def over_seeds(ranked: Sequence[Ranked]) -> list[SeedSummary]:
    """The mean and standard deviation over models whose names differ only in a closing _seedN."""
    families = defaultdict(list)
    for row in ranked:
        families[re.sub(r"_seed\d+(?=@|$)", "", row.name)].append(row)
    return [
        SeedSummary(
            name=name,
            seeds=len(rows),
            regret=_spread([row.regret for row in rows]),
            test_regret=_spread([row.test_regret for row in rows]),
            accuracy=_spread([row.accuracy for row in rows]),
        )
        for name, rows in families.items()
        if len(rows) > 1
    ]


def _spread(figures: list[float | None]) -> Spread | None:
    if None in figures:
        return None
    values = np.array(figures)
    return Spread(mean=float(values.mean()), sd=float(values.std(ddof=1)))
