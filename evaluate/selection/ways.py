"""A way to serve: a candidate, a policy, and the policy's settings."""

from typing import NamedTuple

import numpy as np

from evaluate.selection.candidates import Candidate
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.simulator import Arm
from queueing.system import System

FLAGGED_FROM = 0.5


class Way(NamedTuple):
    """`settings` are those of lookahead: its reach, and then perhaps a factor on each class's cost."""

    candidate: Candidate
    policy: str
    settings: tuple[float, ...] = ()

    @property
    def parameters(self) -> tuple[float, ...]:
        return self.settings or tiers(self.candidate, self.policy)

    def arm(self, actual: np.ndarray | None = None) -> Arm:
        """Never pre-emptive, as a deployed plan is not. Jobs follow `actual`, or else the test rows."""
        own = self.candidate
        actual = own.actual if actual is None else actual
        return Arm(self.policy, own.believed, actual, own.nominal, None, False, self.parameters)

    def plan(self, system: System, form: ScoreForm) -> Plan:
        own = self.candidate
        rows = tuple(own.val_counts.sum(axis=1).tolist()) if own.counted else ()
        return Plan(
            own.model,
            self.policy,
            system,
            own.routes,
            own.believed,
            own.nominal,
            form,
            self.parameters,
            rows,
        )


def tiers(candidate: Candidate, policy: str) -> tuple[float, ...]:
    """Each queue's tier under an order that goes by the score alone. Empty for any other order."""
    if policy not in ("flagged_first", "score_first") or candidate.kind == "prediction":
        return ()
    if policy == "flagged_first" and candidate.routes[0].urgency:  # the bins that stand for a flagged class
        return ()
    lowest_scores = np.zeros(len(candidate.nominal))
    for route in candidate.routes:
        lowest_scores[list(route.queues[1:])] = route.cuts
    if policy == "flagged_first":
        flagged = lowest_scores >= FLAGGED_FROM if candidate.kind == "bins" else lowest_scores > 0
        return tuple(flagged.astype(float).tolist())
    return tuple(lowest_scores.tolist())
