"""The two decisions that every scheduler takes from its plan: a job's queue, and the queue to serve."""

from collections.abc import Iterable
from typing import TypeAlias

from queueing.errors import InputError, suggest
from queueing.names import name_key
from queueing.policies import belief_for, get_policy
from queueing.quantities import Time
from queueing.scheduler.intake import Intake
from queueing.scheduler.plan import Plan

# A queue that holds a job: its number, its length and its oldest job's age.
Front: TypeAlias = tuple[int, int, Time]


class Order:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        policy = get_policy(plan.policy)
        self._index = policy.index
        self.belief = belief_for(policy, plan.system, plan.confusion, plan.nominal, plan.parameters)
        self._intakes = dict(zip(map(name_key, plan.system.groups), plan.intakes(), strict=True))

    def intake(self, id: object, group: object) -> Intake:
        """That of the job's group. A plan without groups ignores it."""
        intake = self._intakes.get("") or self._intakes.get(name_key(group))
        if intake is None:
            raise InputError(
                f"Job {id!r}: group {group!r} is not known. {suggest(group, self.plan.system.groups)}"
            )
        return intake

    def index(self, queue: int, length: int, age: Time) -> float:
        return self._index(self.belief, queue, length, max(age, 0.0), 0.0)

    def first_of(self, fronts: Iterable[Front]) -> int | None:
        """The queue to serve. `fronts` are in the order of their queues, and the first wins a tie."""
        best, largest = None, 0.0
        for queue, length, age in fronts:
            value = self.index(queue, length, age)
            if best is None or value > largest:
                best, largest = queue, value
        return best
