"""A true class of jobs, and its name."""

from dataclasses import dataclass, field

from queueing.errors import InputError, require_positive
from queueing.names import NON_TOXIC, TOXIC, label_key, name_key, tidy
from queueing.quantities import Rate
from queueing.system.costs import ConvexCost, Cost
from queueing.system.distributions import Distribution


def class_name(group: object, label: object) -> str:
    word = {TOXIC: "toxic", NON_TOXIC: "non-toxic"}.get(label_key(label), tidy(label))
    return f"{tidy(group)}/{word}" if tidy(group) else word


@dataclass(frozen=True)
class JobClass:
    """A true class of jobs, the paper's k, with its λ_k, μ_k and C_k.

    `arrival_rate` is in jobs per time unit, and `service_rate` is one server's. A plain number c as `cost`
    means c·t²/2. For a model that gives scores, `label` is 1 or 0. `group` is something known on arrival,
    such as the forum, and `service` is the shape of the service times.

    >>> from queueing import JobClass
    >>> JobClass(1, arrival_rate=8, service_rate=30, cost=22, group="forum").cost
    Cost(terms=((11.0, 2.0),))
    """

    label: str | int
    arrival_rate: Rate
    service_rate: Rate
    cost: float | Cost | ConvexCost
    group: str | None = None
    service: Distribution = field(default_factory=Distribution)

    def __post_init__(self) -> None:
        if not tidy(self.label):
            raise InputError("label is empty. Name the class.")
        for key in ("arrival_rate", "service_rate"):
            require_positive(key, getattr(self, key))
            if not 1e-12 <= getattr(self, key) <= 1e12:
                raise InputError(
                    f"{key} {getattr(self, key)} is outside 1e-12 to 1e12. Use another time unit."
                )
        if not isinstance(self.cost, Cost | ConvexCost):
            object.__setattr__(self, "cost", Cost.quadratic(self.cost))

    @property
    def key(self) -> tuple[str, str]:
        """The group and the label, in the form in which names are matched."""
        return name_key(self.group), label_key(self.label)
