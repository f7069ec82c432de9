"""Serve a log's jobs under any strategy, and summarise cost and service with bootstrap confidence intervals.

A `Replayer` turns a strategy into a record of every job. A `Summariser` turns a record into the results for a
range of days. In an array "by resample", entry [0] is the observed value, and bootstrap resamples follow.
"""

from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evaluate.candidates import band_size
from evaluate.comparison.bootstrap import SIMULATED_RESAMPLES, DayBootstrap, RowBootstrap
from evaluate.comparison.inference import Interval, divide_or_nan, share_interval
from evaluate.comparison.strategy import DEFAULT_THRESHOLD, Strategy
from evaluate.comparison.targets import derive_costs, miss_ratios, verdicts, with_costs
from evaluate.layouts import light_limit
from evaluate.replay.results import ReplayedStrategy, ServiceSummary
from evaluate.replay.routing import Routing, impute_classes, plan_candidate, route_jobs
from evaluate.replay.workload import ReplayInputs, Workload, build_workload
from evaluate.review_log.jobs import Log
from evaluate.score_table import Sample, ScoreTable
from evaluate.selection.results import SelectOptions
from evaluate.selection.validation import THREADS
from queueing.policies import FCFS
from queueing.scheduler.plan import Plan
from queueing.simulator.outcomes import Record
from queueing.simulator.replay import tally_record
from queueing.simulator.service import LightJobs, service_ratios
from queueing.system import System
from queueing.system.times import UNITS

_P95 = 0.95
# A resample's 95th percentile is read off these quantiles of the observed waits, which avoids sorting it.
_QUANTILE_GRID = np.linspace(0.6, 1, 201)
# Resamples of a score table are replayed on at most this many jobs, a convention that bounds their time.
_MAX_RESAMPLED_JOBS = 50_000


@dataclass(frozen=True)
class ReplayOptions:
    """The settings of a replay."""

    thresholds: Collection[float] = (DEFAULT_THRESHOLD,)
    select: SelectOptions = SelectOptions()  # noqa: RUF009  # it is frozen
    keeps_waits: bool = False  # whether to return each policy's record of every job
    seed: int = 0


class Deployment(NamedTuple):
    """A strategy, with the system whose rates and costs its policy assumes."""

    strategy: Strategy
    system: System

    @classmethod
    def from_plan(cls, plan: Plan) -> "Deployment":
        """Rebuild the deployment that a plan stores."""
        return cls(Strategy(plan_candidate(plan), plan.resolved_policy, plan.parameters), plan.system)


class Totals(NamedTuple):
    """The statistics from which all of a replay's results follow, each by resample."""

    cost: np.ndarray
    service_sums: np.ndarray  # by class, as `tally_record` returns them
    queue_time_p95: np.ndarray


class Summary(NamedTuple):
    """A strategy's result on a range of days, with the resamples that paired comparisons need."""

    result: ReplayedStrategy
    costs: np.ndarray  # by resample
    class_misses: np.ndarray  # miss ratios, by resample and class


@dataclass(frozen=True, eq=False)
class Summariser:
    """Summarises records over one range of days, all on the same bootstrap resamples."""

    system: System
    days: DayBootstrap
    duration: float  # of those days, in the system's time unit
    fcfs_record: Record  # savings are measured against it
    weights: np.ndarray | None = None  # of those days' jobs
    light_below: float = 0.0

    def summarise(
        self, policy: str, candidate: str | None, record: Record, row_factors: Totals | None = None
    ) -> Summary:
        """Summarise a record of the whole log. `row_factors` come from `Replayer.row_factors`."""
        if record is self.fcfs_record:
            return self._fcfs._replace(result=replace(self._fcfs.result, policy=policy))
        return self._summarise(policy, candidate, record, row_factors, self._fcfs.costs)

    @cached_property
    def _fcfs(self) -> Summary:
        return self._summarise(FCFS.name, None, self.fcfs_record, row_factors=None, fcfs_costs=None)

    def _summarise(
        self,
        policy: str,
        candidate: str | None,
        record: Record,
        row_factors: Totals | None,
        fcfs_costs: np.ndarray | None,
    ) -> Summary:
        days = self.days
        record = Record._make(column[days.jobs] for column in record)
        is_served = record.is_served
        waits = record.queue_time[is_served]
        block_costs, block_sums = tally_record(self.system, record, days.block_starts, self.weights)
        totals = Totals(
            cost=np.tensordot(days.weights, block_costs, 1) / self.duration,
            service_sums=np.tensordot(days.weights, block_sums, 1),
            queue_time_p95=self._p95_by_resample(waits, is_served),
        )
        if row_factors:  # each resample of the days is paired with a resample of the rows, in rotation
            for total, factor in zip(totals, row_factors, strict=True):
                total[1:] *= np.resize(factor, total[1:].shape)

        service = service_ratios(self.system, totals.service_sums)
        by_class = {name: divide_or_nan(*fraction) for name, fraction in service.items()}
        overall = {name: divide_or_nan(*fraction.sum(axis=-1)) for name, fraction in service.items()}
        overall["queue_time_p95"] = totals.queue_time_p95
        saving, saving_interval = days.saving(totals.cost, totals.cost if fcfs_costs is None else fcfs_costs)
        intervals = {
            name: days.interval(overall[name], upper=np.inf if "time" in name else 1) for name in overall
        }
        intervals |= {"cost": days.interval(totals.cost), "saving": saving_interval}
        _, decided_jobs = service["within_target"]  # each measure is a numerator and a denominator
        result = ReplayedStrategy(
            policy=policy,
            candidate=candidate,
            cost=float(totals.cost[0]),
            saving=saving,
            overall=ServiceSummary(**{name: float(by_resample[0]) for name, by_resample in overall.items()}),
            intervals={name: interval for name, interval in intervals.items() if interval},
            mean_queue_time=by_class["mean_queue_time"][0].tolist(),
            queue_time_p95=self._p95_by_class(waits, record.true_class[is_served]),
            mean_time_to_decision=by_class["mean_time_to_decision"][0].tolist(),
            within_target=by_class["within_target"][0].tolist(),
            within_target_intervals=list(
                map(self._share_interval, by_class["within_target"].T, decided_jobs[0])
            ),
            abandoned=by_class["abandoned"][0].tolist(),
            light_jobs=self._light_jobs(record),
        )
        by_target = verdicts(self.system, result.within_target, result.within_target_intervals)
        result = replace(result, misses_target="missed" in by_target.values())
        return Summary(result, totals.cost, miss_ratios(self.system, by_class["within_target"]))

    def _light_jobs(self, record: Record) -> LightJobs | None:
        if self.weights is None:
            return None
        is_light = self.weights < self.light_below
        waits = record.queue_time[is_light & ~np.isnan(record.in_service)]  # with those that still wait
        if not len(waits):
            return None
        p99 = float(np.quantile(waits, 0.99))
        return LightJobs(self.light_below, float(is_light.mean()), len(waits), p99, float(waits.max()))

    def _share_interval(self, shares: np.ndarray, jobs: float) -> Interval | None:
        return share_interval(self.days.measure(shares), jobs) if jobs and self.days.has_intervals else None

    def _p95_by_class(self, waits: np.ndarray, true_class: np.ndarray) -> list[float]:
        class_ends = np.bincount(true_class, minlength=len(self.system)).cumsum()[:-1]
        return list(map(_p95, np.split(waits[np.argsort(true_class, kind="stable")], class_ends)))

    def _p95_by_resample(self, waits: np.ndarray, is_served: np.ndarray) -> np.ndarray:
        if not len(waits) or not self.days.has_intervals:
            return np.array([_p95(waits)])
        edges = np.quantile(np.sort(waits), _QUANTILE_GRID)
        bin_of_job = np.zeros(len(is_served), int)
        bin_of_job[is_served] = np.searchsorted(edges[:-1], waits)
        cumulative = self.days.sums(is_served, bin_of_job, len(edges)).cumsum(axis=1)
        resampled = edges[(cumulative < _P95 * cumulative[:, -1:]).sum(axis=1)]
        return np.append(_p95(waits), resampled[1:])


def _p95(waits: np.ndarray) -> float:
    return float(np.quantile(waits, _P95)) if len(waits) else np.nan


@dataclass(frozen=True, eq=False)
class Replayer:
    """Serves one log's jobs under any strategy. All strategies get the same imputed values."""

    log: Log
    team: System  # as the queue file and the log describe it
    system: System  # the same, with costs derived from its targets if it has none
    workload: Workload
    routing: Routing
    unit: float  # the seconds in the system's time unit
    seed: int

    @classmethod
    def from_inputs(cls, inputs: ReplayInputs, table: ScoreTable | None, seed: int) -> "Replayer":
        """Route the log's jobs, estimate the system from the log, and build the workload."""
        log, plan, file = inputs.log, inputs.plan, inputs.file
        routing = route_jobs(log, file.outline, table, plan, seed)
        if plan and routing.source == "log" and not log.is_labelled.any():
            log = impute_classes(log, plan, routing.queues(plan_candidate(plan)))
        team = file.system(log, inputs.planned_system)
        system = team if team.has_costs else with_costs(team, derive_costs(team, ()))
        has_given_patience = ["patience" in job_class for job_class in file.declared["classes"]]
        workload = build_workload(log, system, has_given_patience, inputs.uses_log_reviewers, seed)
        return cls(log, team, system, workload, routing, UNITS[file.log_options.time_unit], seed)

    def cost_weights(self, routing: Routing) -> np.ndarray | None:
        """Return what multiplies each job's cost. Costs that only stand in for targets count all alike."""
        return routing.weight if self.team.has_costs else None

    def serve(self, deployment: Deployment) -> Record:
        """Serve the whole log, and return the record of every job."""
        strategy, system = deployment
        return self.workload.server(strategy, system)(self.routing.queues(strategy.layout))

    def summariser(self, jobs: slice, fcfs_record: Record) -> Summariser:
        """Return a summariser for a range of the log's jobs."""
        days = DayBootstrap.of(self.log, jobs, fcfs_record.queue_time, self.seed)
        summariser = Summariser(self.system, days, np.ptp(self.log.arrival[jobs]) / self.unit, fcfs_record)
        if (weights := self.cost_weights(self.routing)) is None:
            return summariser
        table = ScoreTable(self.team, Sample(self.log.true_class, self.log.group, {}, weights), None, [])
        return replace(summariser, weights=weights[jobs], light_below=light_limit(table))

    def row_factors(self, deployments: Sequence[Deployment]) -> dict[Strategy, Totals]:
        """Return a score table's sampling error: each strategy's totals by row resample, over their mean.

        A strategy has an entry only if the jobs' scores are drawn from a table, and its policy uses them. A
        sort by score × weight has none, as a resampled queue would not say what the score was.
        """
        systems = {
            strategy: system
            for strategy, system in deployments
            if strategy.policy.uses_scores and not strategy.policy.needs_weights
        }
        if self.routing.source != "drawn" or not systems:
            return {}
        bootstrap = RowBootstrap(self.system, SIMULATED_RESAMPLES, self.seed, self.routing.rows)
        # Only the scores are resampled. A job keeps its weight, and so its band.
        plain = {s: replace(s.layout, weighting=None) if s.layout.weighting else s.layout for s in systems}
        matrices = bootstrap.matrices({candidate: candidate.val_counts for candidate in plain.values()})
        workload = self.workload
        if len(self.log) > _MAX_RESAMPLED_JOBS:
            workload = workload.between(0, _MAX_RESAMPLED_JOBS)
        # Common random numbers: each job keeps one uniform draw (from the seed's stream 3) in all resamples.
        # Adding its class k puts the draw in row k of a flattened matrix's cumulative sum, as rows sum to 1.
        jobs = len(workload.true_class)
        positions = workload.true_class + np.random.default_rng([self.seed, 3]).random(jobs)

        weights = self.cost_weights(self.routing.only(slice(jobs)))

        def factors_of(strategy: Strategy) -> Totals:
            serve, resamples = workload.server(strategy, systems[strategy]), []
            size = band_size(strategy.layout.routes)
            band_start = self.routing.queues(strategy.layout)[:jobs] // size * size
            for matrix in matrices[plain[strategy]][1:]:  # matrix 0 is the observed one
                record = serve(band_start + np.searchsorted(matrix.cumsum()[:-1], positions, "right") % size)
                (cost,), (sums,) = tally_record(self.system, record, np.array([0, jobs]), weights)
                resamples.append((cost, sums, _p95(record.queue_time[record.is_served])))
            totals = map(np.array, zip(*resamples, strict=True))
            return Totals(
                *(np.nan_to_num(divide_or_nan(total, total.mean(axis=0)), nan=1) for total in totals)
            )

        with ThreadPoolExecutor(THREADS) as pool:
            return dict(zip(systems, pool.map(factors_of, systems), strict=True))
