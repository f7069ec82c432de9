"""Estimate sampling error: a Bayesian bootstrap of labelled rows, and a block bootstrap of a log's days."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evaluate.candidates import Candidate, assign_queues, band_size
from evaluate.comparison.inference import JOINT_INTERVALS, Interval, Measurement, divide_or_nan
from evaluate.review_log.jobs import Log, group_of_class
from evaluate.score_table import Sample
from queueing.system import System

# The number of row resamples where each needs a simulation or a replay. scripts/benchmarks/intervals.py
# measures the coverage that this gives, and docs/results.md reports it.
SIMULATED_RESAMPLES = 16
# With fewer blocks of days there is no confidence interval. A convention: it allows one for a working week.
MIN_BLOCKS = 5
# The standard error from n resamples is itself off by about 1/√(2n), which is 2% here.
_DAY_RESAMPLES = 1000
# Costs within this relative distance differ only by rounding.
_COST_TOLERANCE = 1e-7
# Blocks grow while the lag-1 autocorrelation of their mean waits is over this many standard errors (1/√n),
# clipped to the range. These are conventions that trade independent blocks against having enough of them.
# The upper limit catches a backlog that grows through a short log.
_AUTOCORRELATION_STDERRS = 1.5
_AUTOCORRELATION_RANGE = (0.3, 0.45)


class _Cells(NamedTuple):
    """One class's rows, grouped into cells. No candidate separates a cell's rows, so they share a weight."""

    true_class: int
    sizes: np.ndarray  # the rows in each cell
    queues: dict[Candidate, np.ndarray]  # the queue of each cell


@dataclass(frozen=True, eq=False)
class RowBootstrap:
    """The Bayesian bootstrap (Rubin, 1981) of labelled rows, stratified by true class.

    Its prior is one more row of each class, in a random queue. A small sample often lacks the rare and costly
    misclassification, which no reweighting of its own rows would produce.

    With `rows`, all candidates share the same resamples. With counts alone, only the candidates of one model
    share them, which overstates the error of a difference between models.
    """

    system: System
    resamples: int
    seed: int
    rows: Sample | None = None

    def by_class(
        self, counts: Mapping[Candidate, np.ndarray]
    ) -> Iterator[tuple[Candidate, int, np.ndarray, np.ndarray]]:
        """Resample each candidate's class-by-queue `counts`, one class at a time.

        Yields the candidate, the class, the queues that the class can join, and its shares in those queues.
        The shares have shape (1 + resamples, queues), and their first row is the observed one.
        """
        rng, resample_indices = np.random.default_rng(self.seed), np.arange(1, self.resamples + 1)
        all_cells = (
            self._cells_of_counts(counts) if self.rows is None else self._cells_of_rows(self.rows, counts)
        )
        for k, sizes, cell_queues in all_cells:
            # A cell's weight is the sum of one exponential for each of its rows, and so a gamma.
            weights = np.vstack([sizes, rng.gamma(sizes, size=(self.resamples, len(sizes)))])
            prior_weight = rng.exponential(size=self.resamples)
            prior_ranks = {key: rng.permutation(self.resamples) for key in _group_by_scores(cell_queues)}
            for candidate, cell_queue in cell_queues.items():
                queues = self._reachable_queues(candidate, k)
                totals = weights @ (cell_queue[:, None] == queues)
                # Stratified sampling: over the resamples, the prior's row joins each queue equally often.
                prior_queue = (prior_ranks[_scores_key(candidate)] + 0.5) * len(queues) // self.resamples
                totals[resample_indices, prior_queue.astype(int)] += prior_weight
                yield candidate, k, queues, totals / totals.sum(axis=1, keepdims=True).clip(1e-300)

    def matrices(self, counts: Mapping[Candidate, np.ndarray]) -> dict[Candidate, np.ndarray]:
        """Return each candidate's observed confusion matrix, stacked on top of one for each resample."""
        matrices = {candidate: np.zeros((1 + self.resamples, *candidate.val.shape)) for candidate in counts}
        for candidate, k, queues, shares in self.by_class(counts):
            matrices[candidate][:, k, queues] = shares
        return matrices

    def row_frequencies(self) -> tuple[Sample, Iterator[np.ndarray]]:
        """Resample the `rows` one by one, as their weights differ. Return them, and each resample's counts.

        The prior's rows come last. Each is a random row of its class's group, relabelled, and counts in one
        resample only. The first counts are the observed ones.
        """
        assert self.rows
        rng, size, classes = np.random.default_rng(self.seed), len(self.rows), len(self.system)
        members = [np.flatnonzero(self.rows.group == group) for group in range(len(self.system.groups))]
        donors = np.transpose([rng.choice(members[group], self.resamples) for group in self._group_of_class])
        rows = self.rows.only(np.append(np.arange(size), donors))
        rows.true_class[size:] = np.tile(np.arange(classes), self.resamples)

        def frequencies() -> Iterator[np.ndarray]:
            yield np.append(np.ones(size), np.zeros(donors.size))
            draws = np.random.default_rng([self.seed, 1])
            for has_prior in np.eye(self.resamples):
                yield draws.exponential(size=len(rows)) * np.append(
                    np.ones(size), np.repeat(has_prior, classes)
                )

        return rows, frequencies()

    def _reachable_queues(self, candidate: Candidate, k: int) -> np.ndarray:
        band_starts = np.arange(0, len(candidate.nominal), band_size(candidate.routes))
        return np.add.outer(band_starts, candidate.routes[self._group_of_class[k]].queues).ravel()

    @cached_property
    def _group_of_class(self) -> np.ndarray:
        return group_of_class(self.system)

    def _cells_of_rows(self, rows: Sample, candidates: Iterable[Candidate]) -> Iterator[_Cells]:
        """Cross-tabulate the rows by class and by every candidate's queue."""
        row_queues = {c: assign_queues(rows, c.model, c.routes, c.weighting) for c in candidates}
        shape = (len(self.system), *(len(candidate.nominal) for candidate in row_queues))
        cell_of_row = np.ravel_multi_index((rows.true_class, *row_queues.values()), shape)
        cells, sizes = np.unique(cell_of_row, return_counts=True)
        cell_class, *cell_queues = np.unravel_index(cells, shape)
        for k in range(len(self.system)):
            in_class = cell_class == k
            queues = {c: queue[in_class] for c, queue in zip(row_queues, cell_queues, strict=True)}
            yield _Cells(k, sizes[in_class], queues)

    def _cells_of_counts(self, counts: Mapping[Candidate, np.ndarray]) -> Iterator[_Cells]:
        """Recover the cells from counts alone: a model's candidates cut the same rows, sorted by score."""
        for candidates in _group_by_scores(counts).values():
            for k in range(len(self.system)):
                reachable = {c: self._reachable_queues(c, k) for c in candidates}
                queue_ends = {c: counts[c][k, reachable[c]].cumsum() for c in candidates}
                cell_ends = np.setdiff1d(np.concatenate(list(queue_ends.values())), [0])
                queues = {c: reachable[c][queue_ends[c].searchsorted(cell_ends)] for c in candidates}
                yield _Cells(k, np.diff(cell_ends, prepend=0), queues)


def _scores_key(candidate: Candidate) -> tuple[str, bool]:
    """Identify the scores that a candidate cuts. A model's predicted class is not a cut of its score."""
    return candidate.model, candidate.routes_by_prediction


def _group_by_scores(candidates: Iterable[Candidate]) -> dict[tuple[str, bool], list[Candidate]]:
    groups: dict[tuple[str, bool], list[Candidate]] = {}
    for candidate in candidates:
        groups.setdefault(_scores_key(candidate), []).append(candidate)
    return groups


@dataclass(frozen=True)
class Period:
    """A range of a log's days, from the date `first` to `last`, in `blocks` of `days_a_block` days each."""

    first: str
    last: str
    jobs: int
    blocks: int
    days_a_block: int


@dataclass(frozen=True, eq=False)
class DayBootstrap:
    """The non-overlapping block bootstrap (Carlstein, 1986) of a log's days.

    Waits within a day are correlated, so blocks are whole days. In every array that is "by resample", entry 0
    is the observed value, and the bootstrap resamples follow.
    """

    jobs: slice  # of the log
    block: np.ndarray  # the block of each of those jobs
    weights: np.ndarray  # by resample and block: how often the block is drawn
    period: Period

    @classmethod
    def of(cls, log: Log, jobs: slice, waits: np.ndarray | None, seed: int) -> "DayBootstrap":
        """Resample the days of `jobs`. Blocks span several days if the log's `waits` are autocorrelated."""
        day, block_days = log.day[jobs] - log.day[jobs][0], 1
        while True:
            block = np.append(0, np.diff(day // block_days) > 0).cumsum()
            blocks = int(block[-1]) + 1
            if blocks < MIN_BLOCKS or waits is None or not _is_autocorrelated(block, waits[jobs]):
                break
            block_days += max(block_days // 2, 1)
        resamples = _DAY_RESAMPLES if blocks >= MIN_BLOCKS else 0
        weights = np.random.default_rng(seed).multinomial(blocks, np.full(blocks, 1 / blocks), resamples)
        first, end, _ = jobs.indices(len(log))
        first_date, last_date = log.when(first, with_time=False), log.when(end - 1, with_time=False)
        period = Period(first_date, last_date, len(day), blocks, block_days)
        return cls(jobs, block, np.vstack([np.ones(blocks), weights]), period)

    @property
    def has_intervals(self) -> bool:
        """Whether there are enough blocks for a confidence interval."""
        return self.period.blocks >= MIN_BLOCKS

    @property
    def block_starts(self) -> np.ndarray:
        """The index among `jobs` at which each block starts, followed by the end of the last."""
        return np.searchsorted(self.block, np.arange(self.period.blocks + 1))

    def sums(
        self, values: np.ndarray | None, category: np.ndarray | int = 0, categories: int = 1
    ) -> np.ndarray:
        """Sum the jobs' `values` by resample and category, or count the jobs if `values` is None."""
        block_sums = np.bincount(self.block * categories + category, values, self.period.blocks * categories)
        return self.weights @ block_sums.reshape(-1, categories)

    def measure(self, statistic: np.ndarray) -> Measurement:
        """Return the observed value of a statistic by resample, with its bootstrap standard error."""
        blocks, resampled = self.period.blocks, statistic[1:][np.isfinite(statistic[1:])]
        stderr = resampled.std() * np.sqrt(blocks / (blocks - 1)) if len(resampled) else np.nan
        return Measurement(float(statistic[0]), float(stderr), blocks - 1)

    def interval(self, statistic: np.ndarray, upper: float = np.inf) -> Interval | None:
        """Return the confidence interval of a statistic from 0 to `upper`, or None with too few blocks.

        Unbounded statistics, such as waits and costs, are skewed, so their intervals use a log scale.
        """
        if not self.has_intervals or not np.isfinite(statistic[0]):
            return None
        if upper < np.inf or (statistic <= 0).any():
            return self.measure(statistic).interval(lower=0, upper=upper)
        low, high = np.exp(self.measure(np.log(statistic)).interval(JOINT_INTERVALS)).tolist()
        return low, high

    def saving(self, costs: np.ndarray, baseline_costs: np.ndarray) -> tuple[float, Interval | None]:
        """Return the share of the baseline's cost that is saved, with its paired confidence interval."""
        is_tie = np.isclose(costs, baseline_costs, rtol=_COST_TOLERANCE, atol=0)
        ratios = np.where(is_tie, 1, divide_or_nan(costs, baseline_costs))
        interval = self.interval(ratios)
        return float(1 - ratios[0]), (1 - interval[1], 1 - interval[0]) if interval else None


def autocorrelation(series: np.ndarray) -> float:
    """Return a series' lag-1 autocorrelation if it is significantly positive, and else 0."""
    deviations = series - series.mean()
    rho = float(deviations[1:] @ deviations[:-1] / max(deviations @ deviations, 1e-300))
    return (
        rho
        if rho > np.clip(_AUTOCORRELATION_STDERRS / np.sqrt(len(series)), *_AUTOCORRELATION_RANGE)
        else 0.0
    )


def _is_autocorrelated(block: np.ndarray, waits: np.ndarray) -> bool:
    return autocorrelation(np.bincount(block, waits) / np.bincount(block)) > 0
