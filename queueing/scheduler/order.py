"""What every scheduler takes from its plan: a job's queue, and a queue's index."""

import warnings

from queueing.errors import InputError, suggest
from queueing.names import name_key
from queueing.policies import belief_for
from queueing.quantities import Time
from queueing.scheduler.intake import Intake
from queueing.scheduler.plan import Plan


class Order:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._index = plan.rule.index
        self.belief = belief_for(plan.rule, plan.system, plan.confusion, plan.nominal, plan.parameters)
        self._intakes = dict(zip(map(name_key, plan.system.groups), plan.intakes(), strict=True))

    def intake(self, group: object) -> Intake:
        """That of the job's group. A plan without groups ignores it."""
        intake = self._intakes.get("") or self._intakes.get(name_key(group))
        if intake is None:
            raise InputError(f"group {group!r} is not known. {suggest(group, self.plan.system.groups)}")
        return intake

    def warn_if_ignored(self, group: object) -> None:
        """Warn the caller of `add` who names a group that the plan has no use for."""
        if "" in self._intakes and name_key(group):
            warnings.warn(
                "This plan has no groups, so group= does not change a job's place. If groups should matter, "
                "check that this is the right plan, and that its queue file names them.",
                RuntimeWarning,
                stacklevel=3,
            )

    def index(self, queue: int, length: int, age: Time) -> float:
        """Of a queue whose oldest job has this age. The largest is served."""
        return self._index(self.belief, queue, length, max(age, 0.0), 0.0)
