"""The mean and standard deviation of a candidate's figures over its seeds."""

from collections.abc import Mapping, Sequence
from typing import NotRequired, TypedDict

import numpy as np

from evaluate.accuracy import auc
from evaluate.candidates import Candidate
from evaluate.comparison.evaluators import affordable_paths
from evaluate.comparison.strategy import Strategy
from evaluate.scores import ScoreTable
from evaluate.selection.families import families, family_means
from evaluate.selection.ranking import Ranked
from queueing.simulator import simulate
from queueing.system import System

# Only so many of the leading families get a simulated cost.
_MOST_SIMULATED = 16


class Spread(TypedDict):
    mean: float
    sd: float


class SeedSummary(TypedDict):
    """The figures of one candidate over its `seeds` models. A spread is None where the figure is.

    The regrets and accuracies are those of `Ranked`. `cost` is simulated under the recommended `policy`. It,
    `auc` and `worst_group_accuracy` are on test rows if there are any. The worst group is one of the queue's
    classes, and bins have none. Stored results may lack the keys that are not required.
    """

    name: str
    seeds: int
    regret: Spread | None
    test_regret: Spread | None
    accuracy: Spread | None
    cv_regret: NotRequired[Spread | None]
    test_regret_age: NotRequired[Spread | None]
    test_accuracy: NotRequired[Spread | None]
    policy: NotRequired[str]
    cost: NotRequired[Spread | None]
    auc: NotRequired[Spread | None]
    worst_group_accuracy: NotRequired[Spread | None]


def spread(figures: Sequence[float | None]) -> Spread | None:
    if None in figures:
        return None
    values = np.array(figures)
    return Spread(mean=float(values.mean()), sd=float(values.std(ddof=1)))


def _repeated(ranked: Sequence[Ranked]) -> dict[str, list[str]]:
    """Return the families of several seeds, least held-out regret first."""
    held_out = family_means({row.name: row.cv_regret or row.regret for row in ranked})
    repeated = [item for item in families(held_out).items() if len(item[1]) > 1]
    return dict(sorted(repeated, key=lambda item: held_out[item[1][0]]))


def simulate_seeds(
    system: System,
    ranked: Sequence[Ranked],
    by_name: Mapping[str, Candidate],
    strategy: Strategy,
    paths: int,
    seed: int,
) -> dict[str, float]:
    """Return the cost of each seed of the leading families, under this strategy, on common random numbers."""
    names = [name for members in list(_repeated(ranked).values())[:_MOST_SIMULATED] for name in members]
    if not (paths and names):
        return {}
    arms = [strategy.on(by_name[name]).arm() for name in names]
    run = simulate(system, arms, paths=affordable_paths(system, paths), seed=seed, show_progress=True)
    return {name: run[position].cost for position, name in enumerate(names)}


def over_seeds(
    ranked: Sequence[Ranked],
    by_name: Mapping[str, Candidate],
    table: ScoreTable | None,
    policy: str,
    costs: Mapping[str, float],
) -> list[SeedSummary]:
    """Sum up each family of several seeds. `costs` were simulated under `policy`."""
    rows, repeated = {row.name: row for row in ranked}, _repeated(ranked).items()
    models = {by_name[name].model for _, names in repeated for name in names}
    aucs = {model: _auc(table, model) for model in models} if table else {}
    return [
        SeedSummary(
            name=family,
            seeds=len(names),
            regret=spread([rows[name].regret for name in names]),
            cv_regret=spread([rows[name].cv_regret for name in names]),
            test_regret=spread([rows[name].test_regret for name in names]),
            test_regret_age=spread([rows[name].test_regret_age for name in names]),
            accuracy=spread([rows[name].accuracy for name in names]),
            test_accuracy=spread([rows[name].test_accuracy for name in names]),
            policy=policy,
            cost=spread([costs.get(name) for name in names]),
            auc=spread([aucs.get(by_name[name].model) for name in names]),
            worst_group_accuracy=spread([_worst_class_accuracy(by_name[name]) for name in names]),
        )
        for family, names in repeated
    ]


def _auc(table: ScoreTable, model: str) -> float | None:
    sample = table.test or table.val
    if not sample.has_scores(model):
        return None
    positive_classes = [positive for positive, _ in table.system.binary_pairs()]
    return auc(sample.values[model], np.isin(sample.true_class, positive_classes))


def _worst_class_accuracy(candidate: Candidate) -> float | None:
    return None if candidate.kind == "bins" else float(candidate.actual.diagonal().min())
