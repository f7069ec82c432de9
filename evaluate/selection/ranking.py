"""Candidates in order of validation regret, with intervals. These use the quadratic stand-in.

Models whose names differ only in a closing _seedN. They repeat one experiment, and so do not compete.

Such a family is ranked by its mean, and its first model stands for it. The best of them would be a lucky one.

The mean and standard deviation of a candidate's figures over its seeds.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np

from evaluate.accuracy import auc
from evaluate.candidates import Candidate, group_members
from evaluate.comparison.bootstrap import RowBootstrap
from evaluate.comparison.evaluators import affordable_paths
from evaluate.comparison.inference import Measurement
from evaluate.comparison.strategy import Strategy
from evaluate.scores import ScoreTable
from evaluate.selection.cuts import class_weights, efficiency, efficiency_at
from queueing.simulator import simulate
from queueing.system import System
from queueing.theory import regret
from queueing.theory.ages import believed_flow


def family_of(name: str) -> str:
    """Return a model's or a candidate's name without its seed."""
    return re.sub(r"_seed\d+(?=@|$)", "", name)


def families(names: Iterable[str]) -> dict[str, list[str]]:
    members = defaultdict(list)
    for name in names:
        members[family_of(name)].append(name)
    return members


def first_seeds(names: Iterable[str]) -> set[str]:
    """Return the name that stands for each family. A model without seeds stands for itself."""
    return {members[0] for members in families(names).values()}


def family_means(figures: Mapping[str, float]) -> dict[str, float]:
    """Replace each name's figure by its family's mean."""
    means: dict[str, float] = {}
    for members in families(figures).values():
        means |= dict.fromkeys(members, sum(figures[name] for name in members) / len(members))
    return means


_RESAMPLES = 500


class Regrets(NamedTuple):
    """Each has the validation rows' own regret, and then one for each resample.

    `refitted` is that of the queues at their best ages, and `planned` at the ages that the plan gives them.
    """

    refitted: np.ndarray
    planned: np.ndarray


class RegretBootstrap:
    """Resamples the validation rows."""

    def __init__(self, table: ScoreTable, resamples: int, seed: int) -> None:
        self._table, self._resamples, self._seed = table, resamples, seed
        self._weights = class_weights(table.system)
        by_group = np.transpose([self._weights[:, ks].sum(axis=1) for ks in group_members(table.system)])
        # Queues at their best ages never do worse than one queue for each group.
        self.most = float(efficiency(*self._weights) / efficiency(*by_group))

    def can_pair(self, candidate: Candidate) -> bool:
        """Of most swept heads only the counts are kept."""
        return candidate.model in self._table.val.values

    def regrets(self, *candidates: Candidate) -> list[Regrets]:
        """Return each one's regrets, on the same resamples."""
        least, totals = efficiency(*self._weights), self._totals(*candidates)
        return [
            Regrets(least / efficiency(*totals[c]), least / efficiency_at(self._ages(c), *totals[c]))
            for c in candidates
        ]

    def cost_of_doubt(self, candidate: Candidate) -> float:
        """Return the share of the cost that would be saved, on average, by knowing what each queue holds."""
        loads, costs = self._totals(candidate)[candidate][:, 1:]
        ages = loads.mean(axis=0) / costs.mean(axis=0)
        return float(np.mean(efficiency(loads, costs) / efficiency_at(ages, loads, costs)) - 1)

    def _totals(self, *candidates: Candidate) -> dict[Candidate, np.ndarray]:
        """Sum the load and the cost flow, by resample and queue. Whole matrices would be too large."""
        rows = self._table.val if len(candidates) > 1 else None
        bootstrap = RowBootstrap(self._table.system, self._resamples, self._seed, rows)
        totals = {c: np.zeros((2, self._resamples + 1, len(c.nominal))) for c in candidates}
        for candidate, k, queues, shares in bootstrap.by_class({c: c.val_counts for c in candidates}):
            totals[candidate][:, :, queues] += self._weights[:, k, None, None] * shares
        return totals

    def _ages(self, candidate: Candidate) -> np.ndarray:
        system = self._table.system
        flow = believed_flow(system, candidate.believed, candidate.nominal)
        loads, costs = self._weights @ (flow / system.arrival_rates[:, None])
        return loads / costs


def error_range(figures: np.ndarray, picked_from: int = 1) -> np.ndarray:
    """Return the 95% interval of the error in the first figure, the rows' own, from the resamples'."""
    errors = figures[1:] - figures[0]
    low, high = Measurement(errors.mean(), errors.std()).interval(max(picked_from - 1, 1))
    return np.array([min(low, 0), max(high, 0)])


def contenders(regrets: Sequence[float], leaders: np.ndarray) -> int:
    """Count those that might have come first on other rows. `leaders` are the resamples of the least.

    Only they need Bonferroni's correction, as in Zrnic and Fithian's (2024) locally simultaneous inference.
    """
    return int(np.sum(np.array(regrets) <= min(regrets) + np.ptp(error_range(leaders))))


def regret_interval(
    system: System, candidate: Candidate, on_test: bool = False, rivals: Sequence[float] = ()
) -> np.ndarray:
    """Return the 95% interval of a threshold's regret in this system, on the validation or the test rows.

    If it was picked for the least regret on these rows, `rivals` has all regrets. It then reaches higher.
    """
    counts = candidate.followed_counts if on_test else candidate.val_counts
    matrices = RowBootstrap(system, _RESAMPLES, 0).matrices({candidate: counts})[candidate]
    regrets = regret(system, matrices, believed=candidate.val if on_test else None)
    picked_from = contenders(rivals, regrets) if len(rivals) else 1
    return regrets[0] + np.array([error_range(regrets)[0], error_range(regrets, picked_from)[1]])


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
        (regrets,) = self._bootstrap.regrets(candidate)
        low = self._range(candidate, regrets, 0, 1)[0]
        most = np.inf if candidate.kind == "bins" else max(self._bootstrap.most - regrets.refitted[0], 0)
        high = self._range(candidate, regrets, 0, picked_from)[1]
        errors = np.clip([low, high], 1 - regrets.refitted[0], most)
        if candidate is self._leader:
            return errors, np.zeros(2)
        if not self._bootstrap.can_pair(candidate):
            return errors, None
        regrets, leader = self._bootstrap.regrets(candidate, self._leader)
        picked_from = max(picked_from, self._picked_from[self._leader])
        return errors, self._range(candidate, regrets, leader.refitted, picked_from)

    def _range(
        self, candidate: Candidate, own: Regrets, less: np.ndarray | int, picked_from: int
    ) -> np.ndarray:
        """For bins it reaches up to the range of the plan as it is, about its cross-validated regret."""
        errors = error_range(own.refitted - less, picked_from)
        if candidate.kind == "bins":
            held_out = max(self._cv_regrets[candidate.name], own.planned[0])
            errors[1] = held_out - own.refitted[0] + error_range(own.planned - less, picked_from)[1]
        return errors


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
