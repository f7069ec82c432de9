"""A true class of jobs, with its name and its service level target."""

from dataclasses import dataclass, field

from queueing.errors import InputError, is_number, require_choice, require_positive
from queueing.names import NON_TOXIC, TOXIC, clean_name, label_key, name_key
from queueing.quantities import Rate, Time
from queueing.system.costs import ConvexCost, Cost
from queueing.system.distributions import Distribution


def class_name(group: object, label: object) -> str:
    """Return a class's name, with 1 and 0 as toxic and non-toxic. `System.names` has the user's words."""
    word = {TOXIC: "toxic", NON_TOXIC: "non-toxic"}.get(label_key(label), clean_name(label))
    return in_group(group, word)


def in_group(group: object, word: str) -> str:
    """Return "group/word", or just the word if there is no group."""
    return f"{clean_name(group)}/{word}" if clean_name(group) else word


@dataclass(frozen=True)
class Target:
    """A service level target (SLA): this `share` of a class's jobs is decided `within` a time.

    The time runs from arrival `until` the review's "end", or its "start", as in a call centre's time to
    answer. The share is of all arrivals, so a job that abandons misses the target, however soon it does.

    >>> from queueing import Target
    >>> Target(within=0.5, share=0.95)
    Target(within=0.5, share=0.95, until='end')
    """

    within: Time
    share: float
    until: str = "end"

    def __post_init__(self) -> None:
        require_positive("within", self.within)
        if not (is_number(self.share) and 0 < self.share < 1):
            raise InputError(f"share must be above 0 and under 1, as in 0.95 or 95%, not {self.share!r}.")
        require_choice("until", self.until, ("end", "start"))

    @property
    def is_until_start(self) -> bool:
        """Whether the target is met by starting the review in time."""
        return self.until == "start"


@dataclass(frozen=True)
class JobClass:
    """A true class of jobs, the paper's k, with its λ_k, μ_k and C_k.

    `arrival_rate` is in jobs per time unit, and `service_rate` is one server's. A plain number c as `cost`
    means c·t²/2. For a model that gives one score, `label` is 1 or 0, unless the system has `positive`.
    `group` is something known on arrival, such as the forum, and `service` is the shape of the service times.

    `cost` may be None where there is a `target`. With `patience`, a waiting job abandons after an
    exponential time of that mean, and costs `abandonment_cost` on top of its wait.

    >>> from queueing import JobClass
    >>> JobClass(1, arrival_rate=8, service_rate=30, cost=22, group="forum").cost
    Cost(terms=((11.0, 2.0),))
    """

    label: str | int
    arrival_rate: Rate
    service_rate: Rate
    cost: float | Cost | ConvexCost | None
    group: str | None = None
    service: Distribution = field(default_factory=Distribution)
    target: Target | None = None
    patience: Time | None = None
    abandonment_cost: float = 0.0

    def __post_init__(self) -> None:
        if not clean_name(self.label):
            raise InputError("label is empty. Name the class.")
        for key in ("arrival_rate", "service_rate"):
            require_positive(key, getattr(self, key))
            if not 1e-12 <= getattr(self, key) <= 1e12:
                raise InputError(
                    f"{key} {getattr(self, key)} is outside 1e-12 to 1e12. Use another time unit."
                )
        if self.patience is not None:
            require_positive("patience", self.patience)
        require_positive("abandonment_cost", self.abandonment_cost, or_zero=True)
        if self.abandonment_cost and self.patience is None:
            raise InputError("abandonment_cost needs patience, the mean time until a waiting job leaves.")
        if self.cost is None:
            if self.target is None:
                raise InputError("cost is missing. Add it, or give every class a target.")
            if self.abandonment_cost:
                raise InputError("abandonment_cost needs a cost beside it. Add one, or leave both out.")
        elif not isinstance(self.cost, Cost | ConvexCost):
            object.__setattr__(self, "cost", Cost.quadratic(self.cost))

    @property
    def target_deadline(self) -> Time:
        """The time in the system that the target allows: with a mean review, if it is until the start."""
        assert self.target
        return self.target.within + self.target.is_until_start / self.service_rate

    @property
    def key(self) -> tuple[str, str]:
        """The pair (group, label), normalised for matching by `name_key` and `label_key`."""
        return name_key(self.group), label_key(self.label)
