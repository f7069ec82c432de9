"""The `Strategy` that every comparison ranks. It converts to a simulator's `Arm` and a scheduler's `Plan`."""

from typing import NamedTuple

import numpy as np

from evaluate.candidates import Candidate
from queueing.policies import belief_for
from queueing.policies.index_table import tabulate_index
from queueing.policies.policy import QueueScores, ResolvedPolicy, Settings
from queueing.policies.registry import is_built_in
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.simulator import Arm
from queueing.system import System

# The usual decision threshold of a binary classifier: a score from here up counts as flagged.
DEFAULT_THRESHOLD = 0.5


class Strategy(NamedTuple):
    """A candidate that routes jobs to queues, a policy that serves them, and a point of the policy's grid."""

    candidate: Candidate
    policy: ResolvedPolicy
    settings: Settings = ()

    def with_candidate(self, candidate: Candidate) -> "Strategy":
        """Return the same policy and settings with another candidate."""
        return self._replace(candidate=candidate)

    @property
    def parameters(self) -> Settings:
        """The policy's parameters: `settings`, else each queue's priority tier, else its defaults."""
        tiers = (
            () if self.candidate.routes_by_prediction else self.policy.tiers(_queue_scores(self.candidate))
        )
        for values in (self.settings, tiers, self.policy.parameters):
            if np.size(values):
                return tuple(np.array(values, float, ndmin=1).tolist())
        return ()

    def arm(self, actual: np.ndarray | None = None) -> Arm:
        """Return the strategy as a simulator arm. Like a deployed plan, it never pre-empts.

        Jobs are routed by the confusion matrix `actual`, which defaults to that of the test rows.
        """
        candidate = self.candidate
        actual = candidate.actual if actual is None else actual
        return Arm(self.policy, candidate.believed, actual, candidate.nominal, None, False, self.parameters)

    def plan(self, system: System, form: ScoreForm) -> Plan:
        """Return the strategy as a deployable plan. `form` is the scale and layout of the model's scores."""
        candidate, policy = self.candidate, self.policy
        rows_by_class = tuple(candidate.val_counts.sum(axis=1).tolist()) if candidate.counted else ()
        index_table = None
        if not is_built_in(policy):  # a plan holds no code, so a user's index is stored as a table
            belief = belief_for(policy, system, candidate.believed, candidate.nominal, self.parameters)
            index_table = tabulate_index(policy, belief)
        return Plan(
            candidate.model,
            policy.name,
            system,
            candidate.routes,
            candidate.believed,
            candidate.nominal,
            form,
            self.parameters,
            rows_by_class,
            index_table,
        )


def _queue_scores(candidate: Candidate) -> QueueScores:
    """Return the lowest score of each queue, and the score from which a job counts as flagged."""
    lowest_scores = np.zeros(len(candidate.nominal))  # `nominal` has an entry for each queue
    for route in candidate.routes:  # one for each group, whose first queue starts at 0 and the others at cuts
        lowest_scores[list(route.queues[1:])] = route.cuts
    first_route = candidate.routes[0]
    threshold = DEFAULT_THRESHOLD if candidate.kind == "bins" else first_route.cuts[0]
    return QueueScores(lowest_scores, None if first_route.urgency else threshold)
