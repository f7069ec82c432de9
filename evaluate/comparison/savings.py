"""Measure a strategy against others on jobs that no choice saw, with the errors of jobs and rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from evaluate.candidates import rows_by_label
from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.bootstrap import SERVED_RESAMPLES, RowBootstrap
from evaluate.comparison.inference import JOINT_INTERVALS, Interval, Measurement
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import lost_targets, simulated_intervals, simulated_shares
from queueing.policies import POLICIES
from queueing.simulator import simulate
from queueing.simulator.service import Service, fewest_runs
from queueing.system import System

# The resamples of the rows share at most this many paths. A rare class's target may need more, so with
# targets they get half of any larger number.
_MOST_PATHS = 5_000
_simulate = partial(simulate, show_progress=True)


@dataclass(frozen=True)
class Saving:
    """A strategy, its simulated cost, and the share of that cost which the recommendation saves.

    The errors are the simulation's. The saving's `interval`, the `cost_interval` and the
    `within_target_intervals` are 95%, and also cover the sampling error of the rows that jobs follow.
    `within_target_margin` is the longer side of the last. `overall` is the service that all jobs got.
    `mean_queue_time` is by class, as is `within_target`, the share within its target, where there are
    targets. `is_settled` is False if some queue never stopped growing.
    """

    candidate: str
    policy: str
    cost: float
    stderr: float
    saving: float
    saving_stderr: float
    interval: Interval | None = None
    overall: Service[float] | None = None
    within_target: list[float] | None = None
    within_target_stderr: list[float] | None = None
    is_settled: bool = True
    cost_interval: Interval | None = None
    within_target_margin: list[float] | None = None
    mean_queue_time: list[float] | None = None
    within_target_intervals: list[Interval] | None = None


def simulate_savings(
    system: System, strategies: Sequence[Strategy], paths: int, seed: int, accounting: str = "horizon"
) -> list[Saving]:
    """Measure what the first strategy saves over each. Jobs follow the test rows, and none is pre-empted."""
    distinct = list(dict.fromkeys(strategies))
    arms = [strategy.arm() for strategy in distinct]
    run = _simulate(system, arms, paths=paths, seed=seed, accounting=accounting, service=True)
    rows, dof = resample_rows(system, distinct, paths, seed=seed, accounting=accounting), run.paths - 1
    moved_costs, moved_ratios = map(_relative, (rows.costs, _ratio(rows.costs[:, :1], rows.costs)))

    savings = {}
    for n, (strategy, outcome) in enumerate(zip(distinct, run, strict=True)):
        assert outcome.by_class
        left, left_stderr = run.ratio(0, n)
        saving = Measurement(1 - left, left_stderr, dof).plus(rows.error(-left * moved_ratios[:, n]))
        cost = Measurement(outcome.cost, outcome.stderr, dof)
        cost = cost.plus(rows.error(outcome.cost * moved_costs[:, n]))
        savings[strategy] = Saving(
            candidate=strategy.candidate.name,
            policy=strategy.policy.name,
            cost=outcome.cost,
            stderr=outcome.stderr,
            saving=saving.value,
            saving_stderr=left_stderr,
            interval=saving.interval(JOINT_INTERVALS, most=1),
            overall=outcome.overall,
            is_settled=outcome.is_settled,
            cost_interval=cost.interval(JOINT_INTERVALS, least=0),
            mean_queue_time=outcome.by_class.mean_queue_time.tolist(),
        )
        if system.has_targets:
            shares = simulated_shares(system, outcome)
            intervals = simulated_intervals(system, outcome, dof, JOINT_INTERVALS, rows.share_errors(n))
            savings[strategy] = replace(
                savings[strategy],
                within_target=shares.tolist(),
                within_target_stderr=outcome.by_class.within_target_stderr.tolist(),
                within_target_margin=abs(np.transpose(intervals) - shares).max(axis=0).tolist(),
                within_target_intervals=intervals,
            )
    return [savings[strategy] for strategy in strategies]


def targets_lost_to_baselines(system: System, savings: Mapping[str, Saving]) -> list[str]:
    """Name each target that the `recommended` strategy misses and a baseline meets."""
    baselines = {POLICIES[name].label: savings[name] for name in BASELINES if name in savings}
    return lost_targets(system, savings["recommended"], baselines) if savings else []


class ResampledRows(NamedTuple):
    """Figures by variant of the rows and by strategy, and for `within_target` also by class.

    The variants are the rows themselves, the plan's own fit to them, and the resamples. `unseen` has, by
    strategy and class, how far a resample may move a share without its few simulated jobs showing that.
    """

    costs: np.ndarray
    within_target: np.ndarray
    unseen: np.ndarray
    dof: float

    def error(self, figures: np.ndarray, unseen: float = 0.0) -> Measurement:
        """Return the error that the rows add. They flatter a plan by its fit, or by lacking mistakes."""
        fitted, *resampled = figures[1:] - figures[0]
        biases = -unseen, unseen, fitted, float(np.mean(resampled))
        return Measurement(0.0, float(np.std(resampled, ddof=1)), self.dof, min(biases), max(biases))

    def share_errors(self, strategy: int) -> list[Measurement]:
        """Return the error that the rows add to each class's share within target."""
        return list(map(self.error, self.within_target[:, strategy].T, self.unseen[strategy]))


def resample_rows(
    system: System, strategies: Sequence[Strategy], paths: int, seed: int, accounting: str = "horizon"
) -> ResampledRows:
    """Simulate the strategies on common random numbers, under each variant of the rows that jobs follow."""
    first, shape = strategies[0].candidate, (2 + SERVED_RESAMPLES, len(strategies))
    costs, shares = np.zeros(shape), np.zeros((*shape, len(system)))
    unseen = np.zeros(shares.shape[1:])
    if not first.counted:
        return ResampledRows(costs, shares, unseen, np.inf)
    counts = {strategy.candidate: strategy.candidate.followed_counts for strategy in strategies}
    matrices, variants = RowBootstrap(system, SERVED_RESAMPLES, seed).matrices(counts), []
    for strategy in strategies:
        (actual, *resampled), candidate = matrices[strategy.candidate], strategy.candidate
        fitted = candidate.believed if candidate.test is None else actual
        variants.append([actual, fitted, *resampled] if strategy.policy.uses_scores else [actual])
    arms = [strategy.arm(q) for strategy, qs in zip(strategies, variants, strict=True) for q in qs]
    most_paths = max(_MOST_PATHS, paths // 2 if system.has_targets else 0)
    paths = max(min(paths, most_paths) // SERVED_RESAMPLES, 2)
    runs = fewest_runs(system, paths)
    run = iter(_simulate(system, arms, paths=paths, runs=runs, seed=seed, accounting=accounting))
    for n, outcomes in enumerate([next(run) for _ in qs] for qs in variants):
        costs[:, n] = [outcome.cost for outcome in outcomes]
        shares[:, n] = np.nan_to_num([simulated_shares(system, outcome) for outcome in outcomes])
        # By the rule of three, n jobs may hide a share of 3/n. But only the jobs that change queue can move.
        moved = abs(variants[n] - variants[n][0]).sum(axis=-1).max(axis=0) / 2
        unseen[n] = np.minimum(3 / np.maximum(outcomes[0].jobs, 1), moved)
    # The spread is itself uncertain, from the few resamples and from the few rows of the rarest label.
    rows = max(rows_by_label(system, first.followed_counts).min(), 2)
    return ResampledRows(costs, shares, unseen, 1 / (1 / (SERVED_RESAMPLES - 1) + 1 / (rows - 1)))


def _relative(figures: np.ndarray) -> np.ndarray:
    """Divide by the rows' own figure, as a short run is far from the long-run level. It may be next to 0."""
    return _ratio(figures, np.maximum(figures[0], figures.mean(axis=0) / 2))


def _ratio(cost: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where a strategy cost nothing in so short a run, its cost did not move either."""
    return np.divide(cost, other, out=np.zeros(np.broadcast(cost, other).shape), where=other > 0)
