"""`System`: the classes of jobs, how they arrive, and the team that serves them."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypedDict, Unpack

import numpy as np

from queueing.errors import InputError, quoted_list, require_choice, require_count, require_positive
from queueing.names import (
    NON_TOXIC,
    Labels,
    as_labels,
    binary_labels,
    clean_name,
    label_key,
    label_names,
    name_key,
    pools_labels,
)
from queueing.quantities import ConfusionMatrix, FloatArray, Rate, Time
from queueing.system.classes import JobClass, in_group
from queueing.system.costs import ConvexCost, Cost
from queueing.system.days import RecordedDays
from queueing.system.distributions import ArrivalShift, Distribution, ServiceShift
from queueing.system.shifts import HOURS_A_DAY, HOURS_A_WEEK, MAX_REVIEWERS, Shift, mean_on_duty
from queueing.system.times import unit_name

# A limit by convention: a confusion matrix grows with the square of the number of classes.
MAX_CLASSES = 500
# A limit by convention, which also catches a percentage that was written without its sign.
_MAX_DAILY_VARIATION = 1


class _DefaultHorizon(float):
    """A sentinel equal to 1, so that a horizon that was left out can default to the long run for a team."""


_DEFAULT_HORIZON = _DefaultHorizon(1)


@dataclass(frozen=True)
class CurrentRule:
    """The rule that a team runs today: a sort, with any jobs older than `overdue_after` first."""

    sort_by: str
    overdue_after: Time | None = None

    def __post_init__(self) -> None:
        require_choice("sort_by", self.sort_by, ("arrival", "score", "score*weight"))
        if self.overdue_after is not None:
            require_positive("overdue_after", self.overdue_after)


class SystemOptions(TypedDict, total=False):
    """The fields of `System` that `System.from_rates` passes on."""

    horizon: Time
    arrivals: Distribution
    arrival_shift: ArrivalShift | None
    service_shift: ServiceShift | None
    time_unit: str | None
    sharing: str | None
    reviewers: int
    shifts: Sequence[Shift]
    arrival_profile: Sequence[float]
    positive: Labels
    daily_variation: float


@dataclass(frozen=True)
class System:
    """One stream of jobs in 1 to 500 true classes, which starts empty and runs to `horizon`.

    Rates, the horizon and the costs' times share one time unit. The order of `classes` is that of every
    array by class, and of the rows of a confusion matrix. `arrivals` is the shape of the gaps in the stream,
    and each job is of class k with probability λ_k/Σλ.

    A team has `reviewers` or `shifts`, and the arrival rates are then the whole team's. `sharing` says
    whether its queue is shared, or its jobs are dealt at random. `arrival_profile` has relative rates for 24
    hours, or for 168 from Monday, and the arrival rates are their means. It and `shifts` need `time_unit`,
    such as "hour". A horizon of `math.inf` asks for the long run, in which costs are per time unit. It is
    the default with `sharing` or `shifts`. `one_of` = n records that the arrival rates were divided by n, to
    model one reviewer of a team of n. Nothing in this package reads it.

    `positive` is the label whose probability a score gives, for two named classes. With classes 1 and 0, it
    is the label or labels of your data that count as 1, and all others count as 0.
    `today` is the team's own rule, from the queue file's key of that name. Savings are measured against it.

    `daily_variation` is the coefficient of variation of a day's volume, on top of Poisson noise. It needs
    `time_unit` and the long run. `days`, which `read_queue` takes from a log, replaces random jobs with the
    log's whole days, scaled to the classes' rates. A system with a horizon has none. With
    `balances_days`, a replication's days are a stratified sample and not independent, which sharpens means.

    >>> from queueing import JobClass, System
    >>> system = System([JobClass("toxic", 25, 50, cost=15), JobClass("safe", 50, 200, cost=1)])
    >>> system.names, system.load
    (['toxic', 'safe'], 0.75)
    >>> system.at_load(1.5).arrival_rates
    array([ 50., 100.])
    >>> System(system.classes, sharing="shared", reviewers=3).load
    0.25
    """

    classes: Sequence[JobClass]
    horizon: Time = _DEFAULT_HORIZON
    arrivals: Distribution = field(default_factory=Distribution)
    arrival_shift: ArrivalShift | None = None
    service_shift: ServiceShift | None = None
    time_unit: str | None = None
    sharing: str | None = None
    reviewers: int = 1
    shifts: Sequence[Shift] = ()
    arrival_profile: Sequence[float] = ()
    one_of: float = field(default=1, compare=False, repr=False)
    positive: Labels = ()
    today: CurrentRule | None = None
    daily_variation: float = 0.0
    days: RecordedDays | None = field(default=None, compare=False, repr=False)
    balances_days: bool = field(default=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "classes", tuple(self.classes))
        if not 1 <= len(self.classes) <= MAX_CLASSES:
            raise InputError(f"A system has 1 to {MAX_CLASSES} classes, not {len(self.classes):,}.")
        if self.horizon is _DEFAULT_HORIZON:
            object.__setattr__(self, "horizon", math.inf if self.sharing or self.shifts else 1.0)
        if not self.is_long_run:
            require_positive("horizon", self.horizon)
        elif self.arrival_shift or self.service_shift:
            raise InputError(
                "arrival_shift and service_shift need a horizon. Add one, or use arrival_profile."
            )
        object.__setattr__(self, "positive", as_labels(self.positive))
        binary_labels(self._spellings, self.positive_labels)  # raises if `positive` does not fit the labels
        keys = [job_class.key for job_class in self.classes]
        if repeated := [name for name, key in zip(self.names, keys, strict=True) if keys.count(key) > 1]:
            raise InputError(f"Class {repeated[0]!r} is listed twice. Remove one.")
        if len({bool(group) for group, _ in keys}) > 1:
            raise InputError("Some classes have a group and some have none. Give all of them one, or none.")
        if self.arrival_shift and self.arrivals.kind != "exponential":
            raise InputError("arrival_shift needs exponential arrivals.")
        if self.service_shift and len(self.service_shift.decline) != len(keys):
            raise InputError(f"service_shift needs one decline for each of the {len(keys)} classes.")
        if len({job_class.cost is None for job_class in self.classes}) > 1:
            name = next(name for name, c in zip(self.names, self.classes, strict=True) if c.cost is None)
            raise InputError(f"cost is missing for {name!r}. Give every class a cost, or only targets.")
        self._check_team()
        self._check_profile_and_unit()
        self._check_demand()

    def _check_team(self) -> None:
        object.__setattr__(self, "shifts", tuple(self.shifts))
        require_count("reviewers", self.reviewers, most=MAX_REVIEWERS)
        if self.sharing is not None:
            require_choice("sharing", self.sharing, ("shared", "dealt"))
        elif self.shifts or self.reviewers > 1:
            object.__setattr__(self, "sharing", "shared" if self.shifts else "dealt")
        if not self.shifts:
            return
        if self.sharing == "dealt":
            raise InputError("Reviewers on shifts share one queue. Remove sharing: dealt, or the shifts.")
        if self.reviewers > 1:
            raise InputError("reviewers and shifts each say who is on duty. Leave one of them out.")
        total = sum(shift.reviewers for shift in self.shifts)
        require_count("the reviewers of all shifts", total, most=MAX_REVIEWERS)

    def _check_profile_and_unit(self) -> None:
        profile = tuple(self.arrival_profile)
        for value in profile:
            require_positive("each entry of arrival_profile", value, or_zero=True)
        object.__setattr__(self, "arrival_profile", tuple(map(float, profile)))
        if profile and (len(profile) not in (HOURS_A_DAY, HOURS_A_WEEK) or not any(profile)):
            raise InputError(
                f"arrival_profile has {len(profile)} entries. Give 24 for the hours of a day, or 168 from "
                "Monday, and not all 0."
            )
        if profile and self.arrival_shift:
            raise InputError("arrival_profile and arrival_shift each move the arrival rates. Keep one.")
        if self.time_unit is not None:
            object.__setattr__(self, "time_unit", unit_name(self.time_unit))
        elif profile or self.shifts:
            raise InputError(
                "shifts and arrival_profile need the rates' unit. Add it, as in time_unit: hour."
            )

    def _check_demand(self) -> None:
        if not self.is_long_run:
            object.__setattr__(self, "days", None)
        if self.days and self.days.duty and self.days.duty.staffing != (self.reviewers, self.shifts):
            object.__setattr__(self, "days", replace(self.days, duty=None))  # this is another team
        if self.days and len(self.days.arrival_rates) != len(self):
            raise InputError("The log's days have other classes than this system. Pass days=None.")
        require_positive("daily_variation", self.daily_variation, or_zero=True)
        if self.daily_variation > _MAX_DAILY_VARIATION:
            raise InputError(
                f"daily_variation is at most 1, not {self.daily_variation:g}. Write 0.15 or 15%."
            )
        if self.daily_variation and not (self.is_long_run and self.time_unit):
            raise InputError("daily_variation needs time_unit, and sharing or shifts with no horizon.")
        if self.daily_variation and self.arrivals.kind != "exponential":
            raise InputError("daily_variation needs exponential arrivals.")

    @classmethod
    def from_rates(
        cls,
        arrival_rates: Collection[Rate],
        service_rates: Collection[Rate],
        costs: Collection[float | Cost | ConvexCost],
        **options: Unpack[SystemOptions],
    ) -> System:
        """Return a system of classes named "class 0", "class 1" and so on, with `options` as fields."""
        if not len(arrival_rates) == len(service_rates) == len(costs):
            raise InputError("arrival_rates, service_rates and costs must have the same length.")
        rows = enumerate(zip(arrival_rates, service_rates, costs, strict=True))
        return cls([JobClass(f"class {k}", *row) for k, row in rows], **options)

    def __len__(self) -> int:
        return len(self.classes)

    def __repr__(self) -> str:
        facts = [f"classes {quoted_list(self.names, most=4)}", f"load {self.load:.4g}"]
        facts.append("long run" if self.is_long_run else f"horizon {self.horizon:g}")
        if self.shifts:
            facts.append(f"shifts with {self.on_duty:.3g} reviewers on average")
        elif self.sharing:
            facts.append(f"reviewers {self.reviewers:,} ({self.sharing})")
        if self.time_unit:
            facts.append(f"time unit {self.time_unit}")
        facts += [
            key
            for key in ("arrival_profile", "arrival_shift", "service_shift", "daily_variation")
            if getattr(self, key)
        ]
        facts += [f"{len(self.days):,} days of a log"] if self.days else []
        return f"<System: {'; '.join(facts)}>"

    @cached_property
    def names(self) -> list[str]:
        """Each class's name, such as "forum/toxic"."""
        return [in_group(c.group, self.label_names[c.key[1]]) for c in self.classes]

    @cached_property
    def _spellings(self) -> dict[str, str]:
        """Each label as the user first wrote it, by its `label_key`. A class's `key` is (group, label)."""
        spellings: dict[str, str] = {}
        for job_class in self.classes:
            spellings.setdefault(job_class.key[1], clean_name(job_class.label))
        return spellings

    @cached_property
    def labels(self) -> list[str]:
        """The distinct labels in order of first mention, normalised by `label_key`."""
        return list(self._spellings)

    @cached_property
    def label_names(self) -> dict[str, str]:
        """The display name of each of `labels`."""
        return label_names(self._spellings, self.positive_labels)

    @cached_property
    def positive_labels(self) -> tuple[str, ...]:
        """`positive` as text. It is empty if that is not set."""
        return as_labels(self.positive)

    @cached_property
    def binary_labels(self) -> tuple[str, str] | None:
        """The pair (positive, negative) of `labels`, or None unless the system `is_binary`."""
        return binary_labels(self._spellings, self.positive_labels)

    @property
    def is_binary(self) -> bool:
        """Whether there are two labels, of which one counts as 1."""
        return self.binary_labels is not None

    @cached_property
    def pools_labels(self) -> bool:
        """Whether class 1 stands for the `positive` labels, and class 0 for any other."""
        return pools_labels(self._spellings, self.positive_labels)

    def label_of(self, label: object) -> str:
        """Return the entry of `labels` that a label in your data maps to, or its `label_key` if none fits."""
        key = label_key(label)
        if self.binary_labels and key in map(label_key, self.positive_labels):
            return self.binary_labels[0]
        return NON_TOXIC if self.pools_labels else key

    @cached_property
    def groups(self) -> list[str]:
        """Group names in order of first mention. A system without groups has the one group ""."""
        spellings: dict[str, str] = {}
        for job_class in self.classes:
            spellings.setdefault(job_class.key[0], clean_name(job_class.group))
        return list(spellings.values())

    @cached_property
    def arrival_rates(self) -> FloatArray:
        """The λ_k, of shape (classes,)."""
        return np.array([c.arrival_rate for c in self.classes], float)

    @cached_property
    def service_rates(self) -> FloatArray:
        """The μ_k, of shape (classes,)."""
        return np.array([c.service_rate for c in self.classes], float)

    @cached_property
    def costs(self) -> list[Cost | ConvexCost]:
        """Each class's cost C_k. With only a target, it is 0 up to the target time and then linear."""
        return [_cost_of(job_class) for job_class in self.classes]

    @property
    def has_costs(self) -> bool:
        """False if the classes have targets alone."""
        return self.classes[0].cost is not None

    @property
    def has_targets(self) -> bool:
        """Whether any class has a target."""
        return any(job_class.target for job_class in self.classes)

    @cached_property
    def targets_until_start(self) -> np.ndarray:
        """Whether each class has a target on the start of its reviews."""
        return np.array([bool(c.target and c.target.is_until_start) for c in self.classes])

    @cached_property
    def abandonment_rates(self) -> FloatArray:
        """Each class's abandonment rate: 1/patience, or 0 if its jobs never abandon."""
        return np.array([1 / (job_class.patience or math.inf) for job_class in self.classes])

    @cached_property
    def abandonment_costs(self) -> FloatArray:
        """Each class's abandonment cost. With only a target, it is C_k at twice the target time."""
        costs = np.array([job_class.abandonment_cost for job_class in self.classes], float)
        for k, job_class in enumerate(self.classes):
            if job_class.cost is None and job_class.target and job_class.patience:
                costs[k] = self.costs[k](2 * job_class.target_deadline)
        return costs

    @cached_property
    def deadlines(self) -> list[float]:
        """The distinct deadlines of all costs, in rising order."""
        parts = [part for cost in self.costs if isinstance(cost, Cost) for part in cost.parts]
        return sorted({deadline for _, _, deadline in parts if deadline})

    @cached_property
    def quadratic_costs(self) -> FloatArray | None:
        """The c_k if every cost is c_k·t²/2, and else None."""
        # Every term must be (coefficient, 2), with no deadline.
        if all(isinstance(c, Cost) and {term[1:] for term in c.terms} == {(2,)} for c in self.costs):
            return np.array([cost.slope(1.0) for cost in self.costs])
        return None

    @property
    def is_long_run(self) -> bool:
        """Whether the horizon is infinite."""
        return self.horizon == math.inf

    @property
    def is_simple(self) -> bool:
        """Whether this is the paper's model: one reviewer, a horizon, no profile and no abandonment."""
        return not (self.sharing or self.is_long_run or self.arrival_profile or self.abandonment_rates.any())

    @property
    def has_varying_days(self) -> bool:
        """Whether days differ by more than Poisson noise: they are a log's, or have `daily_variation`."""
        return bool(self.days or self.daily_variation)

    @property
    def on_duty(self) -> float:
        """The mean number of reviewers at work, over the whole week."""
        return mean_on_duty(self.shifts) if self.shifts else self.reviewers

    @property
    def work_rate(self) -> float:
        """The offered load Σ λ_k/μ_k: how many reviewers the jobs keep busy, at the base rates."""
        return float((self.arrival_rates / self.service_rates).sum())

    @property
    def load(self) -> float:
        """The utilisation ρ = `work_rate` / `on_duty`. With one reviewer it is Σ λ_k/μ_k."""
        return self.work_rate / self.on_duty

    @property
    def workload_variance(self) -> float:
        """The variance σ² of the work that arrives per time unit: Σ λ_k·E[service²] for Poisson arrivals."""
        second_moments = np.array([1 + c.service.variance for c in self.classes]) / self.service_rates**2
        burstiness = (self.arrivals.variance - 1) * self.work_rate**2 / self.arrival_rates.sum()
        return max(float(self.arrival_rates @ second_moments + burstiness), 0.0)

    def at_load(self, load: float) -> System:
        """Return the system with every arrival rate scaled by one factor, to reach this load."""
        require_positive("load", load)
        return self.at_volume(load / self.load)

    def at_volume(self, factor: float) -> System:
        """Return the system with every arrival rate multiplied by `factor`."""
        return replace(self, classes=[replace(c, arrival_rate=c.arrival_rate * factor) for c in self.classes])

    def binary_pairs(self) -> list[tuple[int, int]]:
        """Return for each group the positions of its positive and its negative class."""
        if self.binary_labels is None:
            raise InputError(self._why_not_binary())
        position = {job_class.key: k for k, job_class in enumerate(self.classes)}
        pairs = []
        for group in self.groups:
            keys = [(name_key(group), label) for label in self.binary_labels]
            if missing := [key[1] for key in keys if key not in position]:
                raise InputError(
                    f"Scores need both labels in every group of the queue, and {group!r} has no "
                    f"{self._spellings[missing[0]]!r}. Add that class, or give a prediction column."
                )
            pairs.append((position[keys[0]], position[keys[1]]))
        return pairs

    def _why_not_binary(self) -> str:
        labels = list(self._spellings.values())
        if len(labels) == 2:
            return (
                f"The queue's labels are {quoted_list(labels)}, and a score is the probability of one of "
                f"them. Say which, with positive={labels[0]} or positive={labels[1]}."
            )
        return (
            f"One score needs a queue of two labels, and this one has {quoted_list(labels)}. Give a "
            f"prediction column, or a column of probabilities for each class, as in score_{labels[0]}."
        )

    def check_confusion(self, confusion: ConfusionMatrix) -> FloatArray:
        """Validate Q, and return it as an array whose last two axes are true and predicted class."""
        matrix = np.asarray(confusion, float)
        if matrix.ndim < 2 or matrix.shape[-2] != len(self) or matrix.shape[-1] < 1:
            raise InputError(
                f"A confusion matrix needs {len(self)} rows, one per class, not shape {matrix.shape}."
            )
        sums = matrix @ np.ones(matrix.shape[-1])
        if not (matrix.min(initial=0) >= 0 and np.abs(sums - 1).max(initial=0) <= 1e-6):
            raise InputError("Each row of a confusion matrix must hold probabilities that sum to 1.")
        if self._is_labelled_in_another_order(confusion):
            order = ", ".join(self.names)
            warnings.warn(f"The matrix is read by position, as {order}. Reorder it to match.", stacklevel=3)
        return matrix

    def _is_labelled_in_another_order(self, confusion: object) -> bool:
        """Detect a data frame with rows out of class order, as when pandas.crosstab puts label 0 first."""
        pandas = sys.modules.get("pandas")  # if it is not loaded, this is no data frame
        if not pandas or not isinstance(confusion, pandas.DataFrame):
            return False
        index = confusion.index
        if isinstance(index, pandas.RangeIndex) and index.name is None:  # these are only positions
            return False
        row_keys, class_keys = list(map(label_key, index)), list(map(label_key, self.names))
        return row_keys != class_keys and sorted(row_keys) == sorted(class_keys)


def _cost_of(job_class: JobClass) -> Cost | ConvexCost:
    """Return the class's cost, or else a deadline cost that is steeper if its target allows few misses."""
    if isinstance(job_class.cost, Cost | ConvexCost):
        return job_class.cost
    assert job_class.target
    allowed_misses = job_class.arrival_rate * (1 - job_class.target.share)
    return Cost.deadline(job_class.target_deadline, 1 / (allowed_misses * job_class.target_deadline**2))
