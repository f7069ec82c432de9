"""A true class of jobs, and its name."""

from dataclasses import dataclass, field

from queueing.errors import InputError, require_positive
from queueing.names import NON_TOXIC, TOXIC, label_key, name_key, tidy
from queueing.system.costs import ConvexCost, Cost
from queueing.system.distributions import Distribution


def class_name(group: object, label: object) -> str:
    word = {TOXIC: "toxic", NON_TOXIC: "non-toxic"}.get(label_key(label), tidy(label))
    return f"{tidy(group)}/{word}" if tidy(group) else word


@dataclass(frozen=True)
class JobClass:
    """A true class k, with λ_k, μ_k and C_k. A plain number c as `cost` means c·t²/2."""

    label: str | int
    arrival_rate: float
    service_rate: float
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
        return name_key(self.group), label_key(self.label)
