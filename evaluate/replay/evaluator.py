"""Serve a log's jobs under any strategy, and tally their costs and service, with intervals."""

from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evaluate.comparison.bootstrap import SERVED_RESAMPLES, DayBootstrap, RowBootstrap
from evaluate.comparison.inference import Interval, ratio, share_interval
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import derive_costs, misses, with_costs
from evaluate.replay.results import Replayed, Served
from evaluate.replay.sorting import Sorting, candidate_of, sort_jobs, with_classes_of_plan
from evaluate.replay.workload import Setting, Workload, prepare
from evaluate.review_log.jobs import Log
from evaluate.scores import ScoreTable
from evaluate.selection.results import SelectOptions
from evaluate.selection.validation import THREADS
from queueing.policies import FCFS
from queueing.scheduler.plan import Plan
from queueing.simulator.outcomes import Record
from queueing.simulator.replay import tally_record
from queueing.simulator.service import fractions
from queueing.system import System
from queueing.system.times import UNITS

_PERCENTILE = 0.95
# The percentile is resampled on a grid of the waits' own quantiles.
_GRID = np.linspace(0.6, 1, 201)
# The resamples of a score table's rows are replayed on at most so many of the log's first jobs.
_MOST_RESAMPLED_JOBS = 50_000


class Totals(NamedTuple):
    """By resample: the cost, the sums of service by class, and the percentile of the queue time."""

    cost: np.ndarray
    sums: np.ndarray
    percentile: np.ndarray


class Tally(NamedTuple):
    """`costs` are by resample. `misses` are also by class: the share that missed over that which may."""

    result: Replayed
    costs: np.ndarray
    misses: np.ndarray


@dataclass(frozen=True, eq=False)
class Tallier:
    """For the jobs of some days. `span` is their length, in the system's unit. Savings are over FCFS."""

    system: System
    days: DayBootstrap
    span: float
    fcfs_record: Record

    @cached_property
    def fcfs(self) -> Tally:
        return self._tally(FCFS.name, None, self.fcfs_record, None, None)

    def tally(
        self, policy: str, candidate: str | None, record: Record, factors: Totals | None = None
    ) -> Tally:
        """`factors` are those by which other rows of a score table might change the totals."""
        if record is self.fcfs_record:
            return self.fcfs
        return self._tally(policy, candidate, record, factors, self.fcfs.costs)

    def _tally(
        self,
        policy: str,
        candidate: str | None,
        record: Record,
        factors: Totals | None,
        fcfs: np.ndarray | None,
    ) -> Tally:
        days, record = self.days, Record._make(column[self.days.jobs] for column in record)
        served = record.is_served
        waits, classes = record.queue_time[served], record.true_class[served]
        by_block = tally_record(self.system, record, days.starts)
        costs, sums = (np.tensordot(days.weights, part, 1) for part in by_block)
        totals = Totals(costs / self.span, sums, self._percentiles(waits, served))
        # Each resample of the days takes one of the rows. The first is the estimate itself, and takes none.
        for total, factor in zip(totals, factors or (), strict=False):
            total[1:] *= np.resize(factor, total[1:].shape)

        parts = fractions(self.system, totals.sums)
        by_class = {name: ratio(*part) for name, part in parts.items()}
        overall = {name: ratio(*part.sum(axis=-1)) for name, part in parts.items()}
        overall["queue_time_p95"] = totals.percentile
        saving, saving_interval = days.saving(totals.cost, totals.cost if fcfs is None else fcfs)
        intervals = {name: days.interval(overall[name], np.inf if "time" in name else 1) for name in overall}
        intervals |= {"cost": days.interval(totals.cost), "saving": saving_interval}
        judged = parts["within_target"][1, 0]
        by_true_class = np.argsort(classes, kind="stable")
        class_ends = np.bincount(classes, minlength=len(self.system)).cumsum()[:-1]
        result = Replayed(
            policy=policy,
            candidate=candidate,
            cost=float(totals.cost[0]),
            saving=saving,
            overall=Served(**{name: float(figures[0]) for name, figures in overall.items()}),
            intervals={name: interval for name, interval in intervals.items() if interval},
            mean_queue_time=by_class["mean_queue_time"][0].tolist(),
            queue_time_p95=list(map(percentile, np.split(waits[by_true_class], class_ends))),
            mean_time_to_decision=by_class["mean_time_to_decision"][0].tolist(),
            within_target=by_class["within_target"][0].tolist(),
            within_target_intervals=list(map(self._share_interval, by_class["within_target"].T, judged)),
            abandoned=by_class["abandoned"][0].tolist(),
        )
        return Tally(result, totals.cost, misses(self.system, by_class["within_target"]))

    def _share_interval(self, shares: np.ndarray, jobs: float) -> Interval | None:
        return share_interval(self.days.measure(shares), jobs) if jobs and self.days.has_intervals else None

    def _percentiles(self, waits: np.ndarray, served: np.ndarray) -> np.ndarray:
        if not len(waits) or not self.days.has_intervals:
            return np.array([percentile(waits)])
        edges, step = np.quantile(np.sort(waits), _GRID), np.zeros(len(served), int)
        step[served] = np.searchsorted(edges[:-1], waits)
        below = self.days.sums(served, step, len(edges)).cumsum(axis=1)
        resampled = edges[(below < _PERCENTILE * below[:, -1:]).sum(axis=1)]
        return np.append(percentile(waits), resampled[1:])


def percentile(waits: np.ndarray) -> float:
    return float(np.quantile(waits, _PERCENTILE)) if len(waits) else np.nan


@dataclass(frozen=True)
class ReplayOptions:
    thresholds: Collection[float] = (0.5,)
    select: SelectOptions = SelectOptions()  # noqa: RUF009  # it is frozen
    keeps_waits: bool = False
    seed: int = 0


class Deployment(NamedTuple):
    """A strategy, with the system that it believes in."""

    strategy: Strategy
    system: System

    @classmethod
    def of(cls, plan: Plan) -> "Deployment":
        return cls(Strategy(candidate_of(plan), plan.rule, plan.parameters), plan.system)


@dataclass(frozen=True, eq=False)
class Bench:
    """The jobs that every strategy gets. `system` is the `team`, with costs even if that has none."""

    log: Log
    team: System
    system: System
    workload: Workload
    sorting: Sorting
    unit: float
    seed: int

    def serve(self, deployment: Deployment) -> Record:
        return self.workload.server(*deployment)(self.sorting.queues(deployment.strategy.candidate))

    def tallier(self, jobs: slice, fcfs: Record) -> Tallier:
        days = DayBootstrap.of(self.log, jobs, fcfs.queue_time, self.seed)
        return Tallier(self.system, days, np.ptp(self.log.arrival[jobs]) / self.unit, fcfs)

    def row_factors(self, deployments: Sequence[Deployment]) -> dict[Strategy, Totals]:
        """Find the factors by which other rows would move each one's totals, where scores are drawn."""
        scored = {strategy: system for strategy, system in deployments if strategy.policy.uses_scores}
        if self.sorting.source != "drawn" or not scored:
            return {}
        bootstrap = RowBootstrap(self.system, SERVED_RESAMPLES, self.seed, self.sorting.rows)
        matrices = bootstrap.matrices({candidate: candidate.val_counts for candidate, _, _ in scored})
        workload = self.workload
        if len(self.log) > _MOST_RESAMPLED_JOBS:
            workload = workload.between(0, _MOST_RESAMPLED_JOBS)
        # Each job keeps its rank in its class, so that few jobs move from one resample to the next.
        ranks = workload.true_class + np.random.default_rng([self.seed, 3]).random(len(workload.true_class))

        def factors(strategy: Strategy) -> Totals:
            serve, resampled = workload.server(strategy, scored[strategy]), []
            for matrix in matrices[strategy.candidate][1:]:
                record = serve(np.searchsorted(matrix.cumsum()[:-1], ranks, "right") % matrix.shape[1])
                cost, sums = tally_record(self.system, record, np.array([0, len(ranks)]))
                resampled.append((cost[0], sums[0], percentile(record.queue_time[record.is_served])))
            totals = map(np.array, zip(*resampled, strict=True))
            return Totals(*(np.nan_to_num(ratio(total, total.mean(axis=0)), nan=1) for total in totals))

        with ThreadPoolExecutor(THREADS) as pool:
            return dict(zip(scored, pool.map(factors, scored), strict=True))


def set_up(setting: Setting, table: ScoreTable | None, options: ReplayOptions) -> Bench:
    log, plan, file = setting.log, setting.plan, setting.file
    sorting = sort_jobs(log, file.outline, table, plan, options.seed)
    if plan and sorting.source == "log" and not log.is_labelled.any():
        log = with_classes_of_plan(log, plan, sorting.queues(candidate_of(plan)))
    team = file.system(log, setting.planned)
    system = team if team.has_costs else with_costs(team, derive_costs(team, ()))
    typed_patience = ["patience" in entry for entry in file.typed["classes"]]
    workload = prepare(log, system, typed_patience, setting.uses_ids, options.seed)
    return Bench(log, team, system, workload, sorting, UNITS[file.log_options.time_unit], options.seed)
