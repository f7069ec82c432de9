"""Rank candidates by validation regret, with bootstrap confidence intervals.

Models whose names differ only in a closing _seedN repeat one experiment, and form a *family*. They do not
compete, since the best seed is only the luckiest: a family is ranked by its mean, and represented by its
first seed. Regrets use the system's own costs, and their intervals the nearest quadratic costs.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from evaluate.accuracy import auc
from evaluate.candidates import Candidate, classes_by_group
from evaluate.comparison.bootstrap import RowBootstrap
from evaluate.comparison.evaluators import budgeted_paths
from evaluate.comparison.inference import Interval, Measurement
from evaluate.comparison.strategy import Strategy
from evaluate.score_table import ScoreTable
from evaluate.selection.cuts import efficiency, efficiency_at, loads_and_cost_flows
from evaluate.selection.validation import CrossValidated
from queueing.simulator import simulate
from queueing.system import System
from queueing.theory import regret
from queueing.theory.ages import believed_flow

# For `regret_interval`. A standard deviation from n resamples errs by 1/√(2n), which is here about 3%.
_CHART_RESAMPLES = 500
# How many of the best families have all their seeds simulated. A convention, which bounds the run time.
_MAX_SIMULATED_FAMILIES = 16


@dataclass(frozen=True)
class Ranked:
    """One candidate's row in the ranking.

    Attributes:
        regret: On the validation rows, under the paper's rule. `naive_regret` is under the naive Gcμ rule.
        test_regret: On the test rows, with a plan from the validation rows, under the paper's rule, which
            estimates a job's age from its queue's length. `test_regret_age` uses the real age.
        accuracy: On the validation rows, and `test_accuracy` on the test rows.
        cv_regret: Cross-validated within the validation rows.
        interval: The 95% confidence interval of the regret on future jobs. It allows for the fitting of
            bins, and for the number of candidates that a leader was picked from.
        gap: The regret less the selected candidate's, with its paired `gap_interval`.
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


@dataclass(frozen=True, eq=False)
class Ranking:
    """The `candidates` in order of validation regret, with bins last, and their `rows` in the same order."""

    candidates: list[Candidate]
    rows: list[Ranked]

    def row(self, candidate: Candidate) -> Ranked:
        """Return a candidate's row."""
        return self.rows[self.candidates.index(candidate)]

    def least_regret(self) -> Candidate:
        """Return the paper's choice: the candidate of least regret, bins aside."""
        return self._unbinned_first_seeds()[0]

    def most_accurate(self) -> Candidate:
        """Return the candidate of highest validation accuracy, bins aside."""
        accuracies = family_means({row.name: row.accuracy or 0 for row in self.rows})
        return max(self._unbinned_first_seeds(), key=lambda candidate: accuracies[candidate.name])

    def _unbinned_first_seeds(self) -> list[Candidate]:
        competing = first_seeds(row.name for row in self.rows)
        return [c for c in self.candidates if c.kind != "bins" and c.name in competing]


def rank(
    system: System,
    candidates: Sequence[Candidate],
    validated: Sequence[CrossValidated],
    bootstrap: "RegretBootstrap | None",
) -> Ranking:
    """Rank the candidates, and the bins among `validated`. Without a `bootstrap` there are no intervals."""
    cv_regrets = {entry.candidate.name: entry.cv_regret for entry in validated}
    bins = [entry.candidate for entry in validated if entry.candidate.kind == "bins"]
    regrets = _sorted_regrets(system, [*candidates, *bins])
    leading_regret = next(iter(regrets.values()))
    intervals = _RegretIntervals(bootstrap, regrets, cv_regrets) if bootstrap else None
    rows = [
        Ranked(
            name=candidate.name,
            kind=candidate.kind,
            regret=val_regret,
            naive_regret=float(regret(system, candidate.val, "naive", nominal=candidate.nominal)),
            test_regret=_test_regret(system, candidate, "pcmu"),
            test_regret_age=_test_regret(system, candidate, "pcmu_age"),
            accuracy=candidate.accuracy(candidate.val_counts),
            test_accuracy=candidate.accuracy(candidate.test_counts),
            cv_regret=cv_regrets.get(candidate.name),
            interval=intervals.of_regret(candidate) if intervals else None,
            gap=val_regret - leading_regret,
            gap_interval=intervals.of_gap(candidate) if intervals else None,
        )
        for candidate, val_regret in regrets.items()
    ]
    return Ranking(list(regrets), rows)


def _sorted_regrets(system: System, candidates: Sequence[Candidate]) -> dict[Candidate, float]:
    """Return validation regrets, least first. Bins come last, as they were fitted to these rows."""
    regrets = {candidate: float(regret(system, candidate.val)) for candidate in candidates}
    means = family_means({candidate.name: value for candidate, value in regrets.items()})
    # Rounding keeps floating-point error from breaking ties.
    ordered = sorted(
        regrets, key=lambda candidate: (candidate.kind == "bins", round(means[candidate.name], 12))
    )
    return {candidate: regrets[candidate] for candidate in ordered}


def _test_regret(system: System, candidate: Candidate, policy: str) -> float | None:
    if candidate.test is None:
        return None
    return float(
        regret(system, candidate.test, policy, believed=candidate.believed, nominal=candidate.nominal)
    )


# Confidence intervals. In an array of estimates, entry 0 is on the observed rows, and the rest on resamples.


class RegretEstimates(NamedTuple):
    """A candidate's regrets with its priorities `refitted` to each resample, and held fixed as `planned`."""

    refitted: np.ndarray
    planned: np.ndarray


class RegretBootstrap:
    """The bootstrap distribution of regrets, over resamples of the validation rows.

    `max_regret` is the regret with one queue per group. No classifier exceeds it with refitted priorities.
    """

    def __init__(self, table: ScoreTable, resamples: int, seed: int) -> None:
        self._table, self._resamples, self._seed = table, resamples, seed
        self._weights = loads_and_cost_flows(table.system)
        by_group = np.transpose([self._weights[:, ks].sum(axis=1) for ks in classes_by_group(table.system)])
        self.max_regret = float(efficiency(*self._weights) / efficiency(*by_group))

    def can_pair(self, candidate: Candidate) -> bool:
        """Return whether the candidate has row-level scores to pair. Most swept heads keep only counts."""
        return candidate.model in self._table.val.values

    def regrets(self, *candidates: Candidate) -> list[RegretEstimates]:
        """Return each candidate's regrets, on the same resamples."""
        perfect = efficiency(*self._weights)
        totals = self._queue_totals(*candidates)
        return [
            RegretEstimates(
                refitted=perfect / efficiency(*totals[candidate]),
                planned=perfect / efficiency_at(self._planned_ages(candidate), *totals[candidate]),
            )
            for candidate in candidates
        ]

    def value_of_information(self, candidate: Candidate) -> float:
        """Return the relative expected value of perfect information on each queue's mix of classes."""
        loads, costs = self._queue_totals(candidate)[candidate][:, 1:]  # the resamples only
        ages = loads.mean(axis=0) / costs.mean(axis=0)
        return float(np.mean(efficiency(loads, costs) / efficiency_at(ages, loads, costs)) - 1)

    def _queue_totals(self, *candidates: Candidate) -> dict[Candidate, np.ndarray]:
        """Return (load, cost flow) by estimate and queue. A Q for each resample would be too large."""
        paired_rows = self._table.val if len(candidates) > 1 else None
        bootstrap = RowBootstrap(self._table.system, self._resamples, self._seed, paired_rows)
        totals = {c: np.zeros((2, self._resamples + 1, len(c.nominal))) for c in candidates}
        for candidate, k, queues, shares in bootstrap.by_class({c: c.val_counts for c in candidates}):
            totals[candidate][:, :, queues] += self._weights[:, k, None, None] * shares
        return totals

    def _planned_ages(self, candidate: Candidate) -> np.ndarray:
        """Return the relative age at which the plan holds each queue: its load over its cost flow."""
        system = self._table.system
        flow = believed_flow(system, candidate.believed, candidate.nominal)
        loads, costs = self._weights @ (flow / system.arrival_rates[:, None])
        return loads / costs


def error_bounds(estimates: np.ndarray, picked_from: int = 1) -> np.ndarray:
    """Return the 95% bounds on the sampling error of `estimates[0]`, as offsets on either side of 0.

    For the best of `picked_from` candidates, Bonferroni's correction covers its comparisons with the others.
    """
    errors = estimates[1:] - estimates[0]
    low, high = Measurement(errors.mean(), errors.std()).interval(max(picked_from - 1, 1))
    return np.array([min(low, 0), max(high, 0)])


def count_contenders(regrets: Sequence[float], leader_estimates: np.ndarray) -> int:
    """Count the regrets within one interval's width of the least, which might have won on other rows.

    Only they need Bonferroni's correction, as in Zrnic and Fithian's (2024) locally simultaneous inference.
    """
    width = np.ptp(error_bounds(leader_estimates))
    return int(np.sum(np.array(regrets) <= min(regrets) + width))


def regret_interval(
    system: System, candidate: Candidate, on_test: bool = False, all_regrets: Sequence[float] = ()
) -> np.ndarray:
    """Return the 95% confidence interval of a threshold's regret, on the validation or the test rows.

    If the candidate won on these rows, pass `all_regrets` of the contest, to correct for selection bias.
    """
    counts = candidate.actual_counts if on_test else candidate.val_counts
    matrices = RowBootstrap(system, _CHART_RESAMPLES, 0).matrices({candidate: counts})[candidate]
    estimates = regret(system, matrices, believed=candidate.val if on_test else None)
    picked_from = count_contenders(all_regrets, estimates) if len(all_regrets) else 1
    low, _ = error_bounds(estimates)
    _, high = error_bounds(estimates, picked_from)
    return estimates[0] + np.array([low, high])


class _RegretIntervals:
    """The confidence intervals for `rank`, whose `regrets` are sorted with the leader first.

    Two biases make a regret look too low, so they raise the upper end: bins were fitted to these rows, and
    the leaders were picked on them.
    """

    def __init__(
        self, bootstrap: RegretBootstrap, regrets: Mapping[Candidate, float], cv_regrets: Mapping[str, float]
    ) -> None:
        self._bootstrap, self._regrets, self._cv_regrets = bootstrap, regrets, cv_regrets
        self._leader = next(iter(regrets))
        # Maps each near-winner to the number of near-winners. Bins contend only with bins.
        self._picked_from: dict[Candidate, int] = {}
        competing = first_seeds(candidate.name for candidate in regrets)
        for is_bins in (False, True):
            peers = [c for c in regrets if (c.kind == "bins") == is_bins and c.name in competing]
            if peers:
                (best,) = bootstrap.regrets(peers[0])
                count = count_contenders([regrets[peer] for peer in peers], best.refitted)
                self._picked_from |= dict.fromkeys(peers[:count], count)

    def of_regret(self, candidate: Candidate) -> Interval:
        """Return the interval of the candidate's regret, within the range that a regret can have."""
        (estimates,) = self._bootstrap.regrets(candidate)
        low, _ = self._error_bounds(candidate, estimates, picked_from=1)
        _, high = self._error_bounds(candidate, estimates, self._picked_from.get(candidate, 1))
        observed = estimates.refitted[0]
        max_error = np.inf if candidate.kind == "bins" else max(self._bootstrap.max_regret - observed, 0)
        low, high = self._regrets[candidate] + np.clip([low, high], 1 - observed, max_error)  # regret ≥ 1
        return float(low), float(high)

    def of_gap(self, candidate: Candidate) -> Interval | None:
        """Return the paired interval of the candidate's regret less the leader's, if it can be paired."""
        if candidate is self._leader:
            return 0.0, 0.0
        if not self._bootstrap.can_pair(candidate):
            return None
        estimates, leader = self._bootstrap.regrets(candidate, self._leader)
        picked_from = max(self._picked_from.get(candidate, 1), self._picked_from[self._leader])
        gap = self._regrets[candidate] - self._regrets[self._leader]
        low, high = gap + self._error_bounds(candidate, estimates, picked_from, leader.refitted)
        return float(low), float(high)

    def _error_bounds(
        self,
        candidate: Candidate,
        estimates: RegretEstimates,
        picked_from: int,
        reference: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """Return `error_bounds` of the regret less `reference`, which for a gap is the leader's regret."""
        bounds = error_bounds(estimates.refitted - reference, picked_from)
        if candidate.kind == "bins":
            # Bins were fitted to these rows, so centre the upper bound on the fixed plan's held-out regret.
            held_out = max(self._cv_regrets[candidate.name], estimates.planned[0])
            optimism = held_out - estimates.refitted[0]
            bounds[1] = optimism + error_bounds(estimates.planned - reference, picked_from)[1]
        return bounds


# Families of seeds.


class Spread(TypedDict):
    """A figure's mean and sample standard deviation over seeds."""

    mean: float
    sd: float


class SeedSummary(TypedDict):
    """The figures of one family, over its `seeds` models. A figure that any seed lacks is None.

    Regrets and accuracies are as in `Ranked`. `cost` is simulated under the recommended `policy`. `cost`,
    `auc` and `worst_group_accuracy` use test rows if there are any. The last is the least recall of any job
    class, and is None for bins. Stored results may lack the keys that are not required.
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


def family_of(name: str) -> str:
    """Return a model's or a candidate's name without its seed."""
    return re.sub(r"_seed\d+(?=@|$)", "", name)


def families(names: Iterable[str]) -> dict[str, list[str]]:
    """Group names by family, in their order."""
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


def mean_and_sd(figures: Sequence[float | None]) -> Spread | None:
    """Return the mean and sample standard deviation, or None if any figure is missing."""
    if None in figures:
        return None
    values = np.array(figures)
    return Spread(mean=float(values.mean()), sd=float(values.std(ddof=1)))


def simulate_seeds(
    system: System, ranking: Ranking, strategy: Strategy, paths: int, seed: int
) -> dict[str, float]:
    """Simulate each seed of the leading families under the strategy's policy, and return costs by name."""
    leading = list(_multi_seed_families(ranking).values())[:_MAX_SIMULATED_FAMILIES]
    candidates = [candidate for members in leading for candidate in members]
    if not (paths and candidates):
        return {}
    arms = [strategy.with_candidate(candidate).arm() for candidate in candidates]
    run = simulate(system, arms, paths=budgeted_paths(system, paths), seed=seed, show_progress=True)
    return {candidate.name: run[position].cost for position, candidate in enumerate(candidates)}


def summarise_seeds(
    ranking: Ranking, table: ScoreTable | None, policy: str, costs: Mapping[str, float]
) -> list[SeedSummary]:
    """Summarise each family of several seeds. `costs` were simulated under `policy`."""
    by_family = _multi_seed_families(ranking)
    models = {candidate.model for members in by_family.values() for candidate in members}
    aucs = {model: _auc(table, model) for model in models} if table else {}
    row_by_name = {row.name: row for row in ranking.rows}
    summaries = []
    for family, members in by_family.items():
        rows = [row_by_name[candidate.name] for candidate in members]
        summaries.append(
            SeedSummary(
                name=family,
                seeds=len(members),
                regret=mean_and_sd([row.regret for row in rows]),
                cv_regret=mean_and_sd([row.cv_regret for row in rows]),
                test_regret=mean_and_sd([row.test_regret for row in rows]),
                test_regret_age=mean_and_sd([row.test_regret_age for row in rows]),
                accuracy=mean_and_sd([row.accuracy for row in rows]),
                test_accuracy=mean_and_sd([row.test_accuracy for row in rows]),
                policy=policy,
                cost=mean_and_sd([costs.get(candidate.name) for candidate in members]),
                auc=mean_and_sd([aucs.get(candidate.model) for candidate in members]),
                worst_group_accuracy=mean_and_sd([_worst_class_accuracy(candidate) for candidate in members]),
            )
        )
    return summaries


def _multi_seed_families(ranking: Ranking) -> dict[str, list[Candidate]]:
    """Return the candidates of each family with several seeds, least mean cross-validated regret first."""
    by_name = {candidate.name: candidate for candidate in ranking.candidates}
    means = family_means({row.name: row.cv_regret or row.regret for row in ranking.rows})
    repeated = {family: names for family, names in families(means).items() if len(names) > 1}
    ordered = sorted(repeated, key=lambda family: means[repeated[family][0]])
    return {family: [by_name[name] for name in repeated[family]] for family in ordered}


def _auc(table: ScoreTable, model: str) -> float | None:
    sample = table.test or table.val
    if not sample.has_scores(model):
        return None
    positive_classes = [positive for positive, _ in table.system.binary_pairs()]
    return auc(sample.values[model], np.isin(sample.true_class, positive_classes))


def _worst_class_accuracy(candidate: Candidate) -> float | None:
    return None if candidate.kind == "bins" else float(candidate.actual.diagonal().min())
