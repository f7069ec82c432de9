"""The `Strategy` that every comparison ranks. It converts to a simulator's `Arm` and a scheduler's `Plan`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evaluate.candidates import Candidate, band_size
from evaluate.layouts import actual_jobs, layout
from queueing.policies import Belief, belief_for
from queueing.policies.index_table import tabulate_index
from queueing.policies.policy import QueueScores, ResolvedPolicy, Settings
from queueing.policies.registry import is_built_in
from queueing.scheduler.intake import ScoreForm, Weighting
from queueing.scheduler.plan import Plan
from queueing.simulator import Arm
from queueing.simulator.jobs import Rows
from queueing.system import System

# The usual decision threshold of a binary classifier: a score from here up counts as flagged.
DEFAULT_THRESHOLD = 0.5


class Strategy(NamedTuple):
    """A candidate that routes jobs to queues, a policy that serves them, and a point of the policy's grid.

    An index policy plans with each weight moved the share `weight_shrinkage` of the way to the mean weight.
    That shortens the waits of light jobs, and at 1 the policy ignores weights.
    """

    candidate: Candidate
    policy: ResolvedPolicy
    settings: Settings = ()
    weight_shrinkage: float = 0.0

    def with_candidate(self, candidate: Candidate) -> "Strategy":
        """Return the same policy and settings with another candidate."""
        return self._replace(candidate=candidate)

    @property
    def layout(self) -> Candidate:
        """The queues that the policy serves, as layouts.py makes them of the candidate."""
        queues = self.policy.queues
        if queues == "banded" and (self.weight_shrinkage == 1 or not self.candidate.weighs_costs):
            queues = "plain"
        return layout(self.candidate, queues)

    @property
    def weighting(self) -> Weighting | None:
        """The layout's weighting, with the band means that the policy plans with."""
        weighting, share = self.layout.weighting, self.weight_shrinkage
        if not (weighting and share):
            return weighting
        return replace(weighting, means=tuple(m + share * (weighting.typical - m) for m in weighting.means))

    @property
    def queue_weights(self) -> np.ndarray | None:
        """The weight that the policy assumes in each queue, if it goes by weight bands."""
        weighting = self.weighting
        if not weighting or weighting.multiplies_score or self.policy.queues in ("plain", "score"):
            return None
        return weighting.by_queue(len(self.layout.nominal))

    @property
    def parameters(self) -> Settings:
        """The policy's parameters: from `settings` and each queue's priority tier, or else its defaults."""
        tiers = () if self.layout.routes_by_prediction else self.policy.tiers(_queue_scores(self.layout))
        return self.policy.parameters_for(self.settings, tuple(np.array(tiers, float).tolist()))

    def arm(self, actual: np.ndarray | Rows | None = None) -> Arm:
        """Return the strategy as a simulator arm. Like a deployed plan, it never pre-empts.

        Jobs follow `actual`, which defaults to the test rows.
        """
        queues, weights = self.layout, self.queue_weights
        actual = actual_jobs(queues) if actual is None else actual
        return Arm(
            self.policy, queues.believed, actual, queues.nominal, None, False, self.parameters, weights
        )

    def belief(self, system: System) -> Belief:
        """Return what the policy's index reads, if it assumes this system."""
        queues = self.layout
        return belief_for(
            self.policy, system, queues.believed, queues.nominal, self.parameters, self.queue_weights
        )

    def cuts_by_group(self, system: System) -> dict[str, tuple[float, ...]]:
        """Return the cut points that matter to the policy, by group. A sort has none."""
        return (
            dict.fromkeys(system.groups, ())
            if self.layout.kind == "sort"
            else self.candidate.cuts_by_group(system)
        )

    def in_words(self, system: System) -> str:
        """Describe which job is served next, as a sentence without its full stop."""
        words = self.policy.in_words(self.settings, system)
        if self.policy.queues != "banded" or not self.candidate.has_weights:
            return words
        if not self.weighting:
            return f"{words}, whatever its weight"
        shrunk = f", moved {100 * self.weight_shrinkage:g}% of the way to the mean for the targets' sake"
        return f"{words}. A job's cost counts times its weight{shrunk if self.weight_shrinkage else ''}"

    def plan(self, system: System, form: ScoreForm) -> Plan:
        """Return the strategy as a deployable plan. `form` is the scale and layout of the model's scores."""
        candidate, policy = self.layout, self.policy
        rows_by_class = tuple(candidate.val_counts.sum(axis=1).tolist()) if candidate.counted else ()
        index_table = None
        if not is_built_in(policy):  # a plan holds no code, so a user's index is stored as a table
            index_table = tabulate_index(policy, self.belief(system))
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
            self.weighting,
        )


def _queue_scores(candidate: Candidate) -> QueueScores:
    """Return the lowest score of each queue, and the score from which a job counts as flagged."""
    lowest_scores = np.zeros(band_size(candidate.routes))
    for route in candidate.routes:  # one for each group, whose first queue starts at 0 and the others at cuts
        lowest_scores[list(route.queues[1:])] = route.cuts
    first_route = candidate.routes[0]
    threshold = DEFAULT_THRESHOLD if candidate.kind in ("bins", "sort") else first_route.cuts[0]
    return QueueScores(
        np.resize(lowest_scores, len(candidate.nominal)), None if first_route.urgency else threshold
    )
