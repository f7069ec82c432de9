"""Service level targets: whether a strategy meets them, and the costs that stand in for them.

A target requires that a share of a class's jobs is decided, or started, within a time. The class's *miss
ratio* is the share that was late, divided by the share that may be. So the target is met at a ratio of 1 or
less, and the distance below 1 is its *slack*.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from evaluate.comparison.inference import Interval, Measurement, share_interval
from queueing.simulator.outcomes import Outcome
from queueing.simulator.service import target_times
from queueing.system import System
from queueing.system.costs import Cost
from queueing.system.distributions import probability_within
from queueing.system.times import time_in_words

Verdict = Literal["met", "missed", "not shown"]


def required_shares(system: System) -> dict[int, float]:
    """Return the share that each target requires, by class index."""
    return {k: job_class.target.share for k, job_class in enumerate(system.classes) if job_class.target}


def miss_ratios(system: System, within_target: Sequence[float] | np.ndarray) -> np.ndarray:
    """Convert shares within target, by class on the last axis, to miss ratios. No target gives 0."""
    allowed = np.array([1 - c.target.share if c.target else 1.0 for c in system.classes])
    return np.nan_to_num(1 - np.asarray(within_target, float)) / allowed


def attainable_shares(system: System) -> np.ndarray:
    """Return each class's highest possible share within target: with no wait, only the review takes time."""
    limits = target_times(system) * system.service_rates  # in units of each class's mean review time
    shares = np.array([probability_within(c.service, t) for c, t in zip(system.classes, limits, strict=True)])
    if system.days:
        shares = system.days.shares_within(limits, shares)
    return np.where(system.targets_until_start, 1.0, shares)


def simulated_shares(system: System, outcome: Outcome) -> np.ndarray:
    """Return each class's simulated share within target, capped at the attainable share."""
    if outcome.by_class is None:
        return np.full(len(system), np.nan)
    return np.minimum(outcome.by_class.within_target, attainable_shares(system))


def simulated_intervals(
    system: System, outcome: Outcome, dof: int, comparisons: int = 1, row_errors: Sequence[Measurement] = ()
) -> list[Interval]:
    """Return the confidence intervals of `simulated_shares`, which are NaN for a class without a target.

    `row_errors` adds the sampling error of the labelled rows, by class.
    """
    assert outcome.by_class
    shares, intervals = simulated_shares(system, outcome), np.full((len(system), 2), np.nan)
    for k in required_shares(system):
        share = Measurement(shares[k], outcome.by_class.within_target_stderr[k], dof)
        if row_errors:
            share = share.plus(row_errors[k])
        intervals[k] = share_interval(share, outcome.jobs[k], comparisons)
    return [(low, high) for low, high in np.minimum(intervals, attainable_shares(system)[:, None]).tolist()]


def verdicts(
    system: System, within_target: Sequence[float], intervals: Sequence[Interval | None]
) -> dict[int, Verdict]:
    """Judge each target, by class index. It is "not shown" if the interval straddles the required share.

    A class without a confidence interval is judged by its point estimate.
    """
    by_class: dict[int, Verdict] = {}
    for k, required in required_shares(system).items():
        low, high = intervals[k] or (within_target[k], within_target[k])
        by_class[k] = "met" if low >= required else "missed" if high < required else "not shown"
    return by_class


def describe_shortfall(system: System, k: int, share: float) -> str:
    """Return a clause such as "99.87% of toxic jobs are decided within 40 min, and 99.9% is asked"."""
    target = system.classes[k].target
    assert target
    decimals = 1 if target.share <= 0.99 else 2
    if round(share, decimals + 2) >= target.share:  # rounding would hide the shortfall
        decimals += 2
    within = time_in_words(target.within, system.time_unit)
    return (
        f"{share:.{decimals}%} of {system.names[k]} jobs are "
        f"{'started' if target.is_until_start else 'decided'} within {within}, and {100 * target.share:g}% "
        "is asked"
    )


def infeasible_target_warnings(system: System) -> list[str]:
    """Warn if the review times alone, with no wait, miss a target. The warning names the worst one."""
    attainable = attainable_shares(system)
    best_ratios = miss_ratios(system, attainable)
    if best_ratios.max() <= 1:
        return []
    worst = int(best_ratios.argmax())
    shortfall = describe_shortfall(system, worst, attainable[worst])
    return [
        f"No team can meet the targets: with no queue at all, {shortfall}. A target's time includes the "
        "review itself, unless it has until: start. Allow more time, or ask for a smaller share."
    ]


class StrategyResult(Protocol):
    """The results that a simulated and a replayed strategy have in common."""

    @property
    def cost(self) -> float:
        """The strategy's cost."""

    @property
    def within_target(self) -> Sequence[float] | None:
        """Each class's share within target."""

    @property
    def within_target_intervals(self) -> Sequence[Interval | None] | None:
        """The confidence intervals of those shares."""


def lost_target_warnings(
    system: System, plan: StrategyResult, baselines: Mapping[str, StrategyResult]
) -> list[str]:
    """Warn of each target that the plan misses and a baseline meets. `baselines` are by display name."""

    def verdict(result: StrategyResult, k: int) -> Verdict:
        intervals = result.within_target_intervals or [None] * len(system)
        return verdicts(system, result.within_target or (), intervals)[k]

    warnings = []
    for k, required in required_shares(system).items():
        on_target = [
            label
            for label, baseline in baselines.items()
            if baseline.within_target and baseline.within_target[k] >= required
        ]
        if on_target and plan.within_target and plan.within_target[k] < required:
            significant = [label for label in on_target if verdict(baselines[label], k) == "met"]
            baseline_meets = f"{significant[0]} meets" if significant else f"{on_target[0]} may meet"
            plan_misses = "misses" if verdict(plan, k) == "missed" else "may miss"
            shortfall = describe_shortfall(system, k, plan.within_target[k])
            warnings.append(f"The plan {plan_misses} a target that {baseline_meets}: {shortfall}.")
    return warnings


@dataclass(frozen=True)
class DerivedCost:
    """The costs that stand in for a target. A job costs `coefficient` per time unit past `deadline`."""

    deadline: float
    coefficient: float
    abandonment_cost: float


def derive_costs(system: System, factors: Sequence[float]) -> dict[str, DerivedCost]:
    """Return the costs that a system's targets imply, by class name.

    Each is multiplied by its class's entry in `factors`, if any. The smallest coefficient is scaled to 1.
    """
    deadlines = [job_class.target_deadline for job_class in system.classes if job_class.target]
    # A system with only targets already has deadline costs, whose slope is constant past the deadline.
    slopes = np.array([cost.slope(2 * time) for cost, time in zip(system.costs, deadlines, strict=True)])
    weights = np.array(factors or 1.0) * np.ones(len(system))
    weights /= (weights * slopes).min()
    coefficients, abandonment_costs = weights * slopes, weights * system.abandonment_costs
    return {
        name: DerivedCost(deadlines[k], _three_digits(coefficients[k]), _three_digits(abandonment_costs[k]))
        for k, name in enumerate(system.names)
    }


def with_costs(system: System, derived_costs: dict[str, DerivedCost]) -> System:
    """Return the system with the derived costs, or unchanged if there are none."""
    if not derived_costs:
        return system
    classes = []
    for job_class, derived in zip(system.classes, derived_costs.values(), strict=True):
        cost = Cost.deadline(derived.deadline, derived.coefficient)
        classes.append(replace(job_class, cost=cost, abandonment_cost=derived.abandonment_cost))
    return replace(system, classes=classes)


def _three_digits(value: float) -> float:
    return float(f"{value:.3g}")
