"""A log's jobs, reviewers and scores together, on which any strategy can be tried."""

from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evaluate.comparison.bootstrap import SERVED_RESAMPLES, DayBootstrap, RowBootstrap
from evaluate.comparison.derived_costs import derive_costs, with_costs
from evaluate.comparison.strategy import Strategy
from evaluate.replay.setting import Setting
from evaluate.replay.sorting import Sorting, candidate_of, sort_jobs, with_classes_of_plan
from evaluate.replay.tally import Tallier, Totals, percentile
from evaluate.replay.workload import Workload, prepare
from evaluate.review_log.jobs import Log
from evaluate.scores import ScoreTable
from evaluate.selection.options import SelectOptions
from evaluate.selection.validation import THREADS
from queueing.scheduler.plan import Plan
from queueing.simulator.outcomes import Record
from queueing.simulator.replay import tally_record
from queueing.system import System
from queueing.system.times import UNITS

# The resamples of a score table's rows are replayed on at most so many of the log's first jobs.
_MOST_RESAMPLED_JOBS = 50_000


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
        matrices = bootstrap.matrices(
            {strategy.candidate: strategy.candidate.val_counts for strategy in scored}
        )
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
            return Totals(
                *(np.divide(t, t.mean(axis=0), np.ones(t.shape), where=t.mean(axis=0) > 0) for t in totals)
            )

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
