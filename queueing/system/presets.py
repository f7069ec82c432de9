"""The systems of the paper's Sections 5 and 6 and Appendices A and I."""

from dataclasses import replace

from queueing.errors import require_choice
from queueing.system.classes import JobClass
from queueing.system.costs import Cost
from queueing.system.definition import System
from queueing.system.distributions import ArrivalShift, ServiceShift

GROUPS = ("white", "black", "male", "female", "LGBTQ")
PRESETS = ("paper", "rare_toxic", "arrival_shift", "service_shift", "mixed_costs", "two_class")
# The presets with the ten classes of Sections 5 and 6.
PAPERS_QUEUES = tuple(name for name in PRESETS if name != "two_class")

# The paper's rates and costs: the five groups' toxic classes, then their non-toxic ones.
_LABELS = (1,) * 5 + (0,) * 5
_ARRIVAL_RATES = (4.2, 2.9, 3.4, 5.0, 2.7, 12.4, 6.1, 22.1, 33.4, 7.8)
_SERVICE_RATES = (100, 30, 110, 25, 15, 150, 150, 150, 150, 150)
_COSTS = (10, 22, 12, 20, 25, 1, 1, 1, 1, 1)


def preset(name: str = "paper") -> System:
    """Return one of the paper's systems, with a horizon of 1.

    - `paper`: five groups, each toxic and non-toxic, with quadratic costs. The toxic classes come first.
    - `rare_toxic`: the same, with toxic jobs a tenth as common as the others.
    - `arrival_shift`, `service_shift`: the same as `paper`, with rates that change over time.
    - `mixed_costs`: the same as `paper`, with costs c·t² for toxic jobs and t³ for the others.
    - `two_class`: toxic and non-toxic, with no groups.

    >>> from queueing import preset
    >>> system = preset("paper")
    >>> len(system), system.names[0], round(system.load, 3)
    (10, 'white/toxic', 1.095)
    """
    require_choice("queue", name, PRESETS)
    if name == "two_class":
        return System([JobClass(1, 25, 50, 15), JobClass(0, 100, 200, 1)])
    classes = [
        JobClass(*row)
        for row in zip(_LABELS, _ARRIVAL_RATES, _SERVICE_RATES, _COSTS, GROUPS * 2, strict=True)
    ]
    if name == "rare_toxic":  # 55 keeps the total arrival rate at 100
        classes = [replace(c, arrival_rate=(100 if c.label else 1000) / 55) for c in classes]
    if name == "mixed_costs":
        pairs = zip(classes, _COSTS, strict=True)
        classes = [replace(c, cost=Cost.power(coefficient, 2 if c.label else 3)) for c, coefficient in pairs]
    return System(
        classes,
        arrival_shift=ArrivalShift(amplitude=5, frequency=11) if name == "arrival_shift" else None,
        service_shift=ServiceShift((0,) * 5 + (150,) * 5, floor=2 / 3) if name == "service_shift" else None,
    )
