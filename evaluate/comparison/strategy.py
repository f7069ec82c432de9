"""A strategy: a candidate, a policy, and the policy's settings."""

from typing import NamedTuple

import numpy as np

from evaluate.candidates import Candidate
from queueing.policies import belief_for
from queueing.policies.index_table import tabulate_index
from queueing.policies.policy import QueueScores, Rule, Settings
from queueing.policies.registry import is_ours
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.simulator import Arm
from queueing.system import System

FLAGGED_FROM = 0.5


class Strategy(NamedTuple):
    """`settings` follow the names in the policy's grid."""

    candidate: Candidate
    policy: Rule
    settings: Settings = ()

    def on(self, candidate: Candidate) -> "Strategy":
        return self._replace(candidate=candidate)

    @property
    def parameters(self) -> Settings:
        """The settings, or else the tiers that the policy gives these queues, or else its own parameters."""
        tiers = () if self.candidate.kind == "prediction" else self.policy.tiers(_scores(self.candidate))
        given = next(filter(np.size, (self.settings, tiers, self.policy.parameters)), ())
        return tuple(np.array(given, float, ndmin=1).tolist())

    def arm(self, actual: np.ndarray | None = None) -> Arm:
        """Make an arm that never pre-empts, like a deployed plan. Jobs follow `actual`, or the test rows."""
        candidate = self.candidate
        actual = candidate.actual if actual is None else actual
        return Arm(self.policy, candidate.believed, actual, candidate.nominal, None, False, self.parameters)

    def plan(self, system: System, form: ScoreForm) -> Plan:
        """Make the plan to deploy, in which a user's policy is a table."""
        candidate, believed = self.candidate, (self.candidate.believed, self.candidate.nominal)
        rows = tuple(candidate.val_counts.sum(axis=1).tolist()) if candidate.counted else ()
        table = None
        if not is_ours(self.policy):
            table = tabulate_index(self.policy, belief_for(self.policy, system, *believed, self.parameters))
        names = candidate.model, self.policy.name
        return Plan(*names, system, candidate.routes, *believed, form, self.parameters, rows, table)


def _scores(candidate: Candidate) -> QueueScores:
    lowest, first = np.zeros(len(candidate.nominal)), candidate.routes[0]
    for route in candidate.routes:
        lowest[list(route.queues[1:])] = route.cuts
    flagged_from = FLAGGED_FROM if candidate.kind == "bins" else first.cuts[0]
    return QueueScores(lowest, None if first.urgency else flagged_from)
