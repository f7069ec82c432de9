"""Change the ratio of the positive classes' costs to the others'."""

from dataclasses import replace

from queueing.errors import InputError, quoted_list
from queueing.system.classes import JobClass
from queueing.system.costs import ConvexCost, Cost
from queueing.system.definition import System


def with_cost_ratio(system: System, ratio: float) -> System:
    """Return the system with each positive class's costs of delay and abandonment multiplied by `ratio`."""
    if not system.has_costs:
        raise InputError("queue.cost_ratio multiplies costs, and this queue has only targets. Add costs.")
    if system.binary_labels is None:
        labels = list(system.label_names.values())
        fix = f"Name it, as in positive={labels[0]}" if len(labels) == 2 else "Edit the queue file's costs."
        raise InputError(
            f"queue.cost_ratio needs a positive class, and the labels {quoted_list(labels)} have none. {fix}"
        )
    positive, _ = system.binary_labels
    return replace(system, classes=[_scaled(c, ratio) if c.key[1] == positive else c for c in system.classes])


def _scaled(job_class: JobClass, ratio: float) -> JobClass:
    cost = job_class.cost
    scaled: Cost | ConvexCost
    if isinstance(cost, Cost):
        scaled = Cost(tuple((ratio * coefficient, *shape) for coefficient, *shape in cost.terms))
    else:
        assert isinstance(cost, ConvexCost)
        scaled = ConvexCost(lambda time: ratio * cost(time), lambda time: ratio * cost.slope(time))
    return replace(job_class, cost=scaled, abandonment_cost=ratio * job_class.abandonment_cost)
