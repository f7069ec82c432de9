"""A log's jobs, reviewers and scores together, on which any order can be tried."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evaluate.replay.days import days_of
from evaluate.replay.row_luck import row_luck
from evaluate.replay.setting import Setting
from evaluate.replay.sorting import Sorting, candidate_of, sort_jobs, with_classes_of_plan
from evaluate.replay.tally import ByClass, Luck, Tallier
from evaluate.replay.workload import Outcomes, Workload, prepare
from evaluate.review_log.jobs import Log
from evaluate.scores import ScoreTable
from evaluate.selection.derived_costs import derive_costs, with_costs
from evaluate.selection.options import SelectOptions
from evaluate.selection.ways import Way
from queueing.scheduler.plan import Plan
from queueing.system import System
from queueing.system.times import UNITS


@dataclass(frozen=True)
class ReplayOptions:
    thresholds: Collection[float] = (0.5,)
    select: SelectOptions = SelectOptions()  # noqa: RUF009  # it is frozen
    keeps_waits: bool = False
    seed: int = 0


class Order(NamedTuple):
    """A way to serve, with the system that it believes in."""

    way: Way
    system: System


@dataclass(frozen=True, eq=False)
class Bench:
    """The jobs that every order gets. `system` is the `team`, with costs even if that has targets alone."""

    log: Log
    team: System
    system: System
    workload: Workload
    sorting: Sorting
    unit: float
    seed: int

    def serve(self, order: Order) -> Outcomes:
        return self.workload.serve(order.system, order.way, self.sorting.queues(order.way.candidate))

    def luck(self, order: Order) -> Luck | None:
        """None where the days' own noise is all that there is."""
        if self.sorting.source != "drawn" or order.way.policy == "fcfs":
            return None
        classes = ByClass(self.system, self.log.true_class)
        return row_luck(self.workload, classes, self.sorting, order.way, order.system, self.seed)

    def tallier(self, jobs: slice, fcfs: Outcomes) -> Tallier:
        days = days_of(self.log, jobs, fcfs.waited, self.seed)
        return Tallier(self.system, self.log.true_class, days, np.ptp(self.log.arrival[jobs]) / self.unit)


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


def deployed(plan: Plan) -> Order:
    return Order(Way(candidate_of(plan), plan.policy, plan.parameters), plan.system)
