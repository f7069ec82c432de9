"""Service level targets: whether jobs are shown to meet them, and the costs they imply."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from evaluate.comparison.inference import Interval, Measurement, share_interval
from queueing.simulator.outcomes import Outcome
from queueing.simulator.service import target_times
from queueing.system import System
from queueing.system.costs import Cost
from queueing.system.distributions import chance_within
from queueing.system.times import time_in_words

Verdict = Literal["met", "missed", "not shown"]
_DIGITS = 3


def asked_shares(system: System) -> dict[int, float]:
    """Return the share that each class with a target must reach, by its position."""
    return {k: job_class.target.share for k, job_class in enumerate(system.classes) if job_class.target}


def misses(system: System, within_target: Sequence[float] | np.ndarray) -> np.ndarray:
    """Return by class, the last axis, the share that missed a target over the share that may.

    So a target is met at 1 or under, and a class without one has 0.
    """
    allowed = np.array([1 - c.target.share if c.target else 1.0 for c in system.classes])
    return np.nan_to_num(1 - np.asarray(within_target, float)) / allowed


def ceilings(system: System) -> np.ndarray:
    """Return by class the share within target with no queue at all, which only the review limits."""
    in_reviews = target_times(system) * system.service_rates
    return np.array([chance_within(c.service, t) for c, t in zip(system.classes, in_reviews, strict=True)])


def simulated_shares(system: System, outcome: Outcome) -> np.ndarray:
    """Return the shares within target. A few lucky jobs may pass the ceiling, which the truth cannot."""
    if outcome.by_class is None:
        return np.full(len(system), np.nan)
    return np.minimum(outcome.by_class.within_target, ceilings(system))


def simulated_intervals(
    system: System, outcome: Outcome, dof: int, comparisons: int = 1, errors: Sequence[Measurement] = ()
) -> list[Interval]:
    """Return each class's interval, up to its ceiling, or NaN without a target. `errors` are the rows'."""
    assert outcome.by_class
    shares, intervals = simulated_shares(system, outcome), np.full((len(system), 2), np.nan)
    for k in asked_shares(system):
        share = Measurement(shares[k], outcome.by_class.within_target_stderr[k], dof)
        share = share.plus(errors[k]) if errors else share
        intervals[k] = share_interval(share, outcome.jobs[k], comparisons)
    return [(low, high) for low, high in np.minimum(intervals, ceilings(system)[:, None]).tolist()]


def verdicts(
    system: System, within_target: Sequence[float], intervals: Sequence[Interval | None]
) -> dict[int, Verdict]:
    """Judge each target by its interval, or without one by the share itself."""
    judged: dict[int, Verdict] = {}
    for k, asked in asked_shares(system).items():
        low, high = intervals[k] or (within_target[k], within_target[k])
        judged[k] = "met" if low >= asked else "missed" if high < asked else "not shown"
    return judged


def shortfall(system: System, k: int, reached: float) -> str:
    """Such as "99.87% of toxic jobs are decided within 40 min, and 99.9% is asked"."""
    target = system.classes[k].target
    assert target
    within, digits = time_in_words(target.within, system.time_unit), 1 if target.share <= 0.99 else 2
    digits += 2 * (round(reached, digits + 2) >= target.share)
    return (
        f"{reached:.{digits}%} of {system.names[k]} jobs are decided within {within}, and "
        f"{100 * target.share:g}% is asked"
    )


def impossible_targets(system: System) -> list[str]:
    """Name the target, if there is any, that the reviews alone take too long for."""
    most = ceilings(system)
    least_misses = misses(system, most)
    if least_misses.max() <= 1:
        return []
    worst = int(least_misses.argmax())
    return [
        f"No team can meet the targets: with no queue at all, {shortfall(system, worst, most[worst])}. A "
        "target's time includes the review itself. Allow more time, or ask for a smaller share."
    ]


class StrategyResult(Protocol):
    """What a simulation and a replay both say of a strategy."""

    @property
    def cost(self) -> float: ...
    @property
    def within_target(self) -> Sequence[float] | None: ...
    @property
    def within_target_intervals(self) -> Sequence[Interval | None] | None: ...


def lost_targets(system: System, plan: StrategyResult, baselines: Mapping[str, StrategyResult]) -> list[str]:
    """Name each target that a plan falls short of and a baseline reaches. `baselines` are by label."""

    def verdict(result: StrategyResult, k: int) -> Verdict:
        intervals = result.within_target_intervals or [None] * len(system)
        return verdicts(system, result.within_target or (), intervals)[k]

    sentences = []
    for k, asked in asked_shares(system).items():
        reaching = [
            label for label, b in baselines.items() if b.within_target and b.within_target[k] >= asked
        ]
        if reaching and plan.within_target and plan.within_target[k] < asked:
            label = min(reaching, key=lambda label: verdict(baselines[label], k) != "met")
            sentences.append(
                f"The plan {'misses' if verdict(plan, k) == 'missed' else 'may miss'} a target that {label} "
                f"{'meets' if verdict(baselines[label], k) == 'met' else 'may meet'}: "
                f"{shortfall(system, k, plan.within_target[k])}."
            )
    return sentences


@dataclass(frozen=True)
class DerivedCost:
    """`coefficient` for each time unit past `deadline`, and `abandonment_cost` for a job that leaves."""

    deadline: float
    coefficient: float
    abandonment_cost: float


def derive_costs(system: System, factors: Sequence[float]) -> dict[str, DerivedCost]:
    """The costs that its targets imply, times `factors` by class, and scaled so that the least is 1."""
    deadlines = [job_class.target.within for job_class in system.classes if job_class.target]
    slopes = np.array([cost.slope(2 * time) for cost, time in zip(system.costs, deadlines, strict=True)])
    weights = np.array(factors or 1.0) * np.ones(len(system))
    weights /= (weights * slopes).min()
    rows = zip(deadlines, weights * slopes, weights * system.abandonment_costs, strict=True)
    costs = [DerivedCost(deadline, _rounded(slope), _rounded(lump)) for deadline, slope, lump in rows]
    return dict(zip(system.names, costs, strict=True))


def with_costs(system: System, derived: dict[str, DerivedCost]) -> System:
    """The same system if nothing was derived."""
    if not derived:
        return system
    classes = []
    for job_class, price in zip(system.classes, derived.values(), strict=True):
        cost = Cost.deadline(price.deadline, price.coefficient)
        classes.append(replace(job_class, cost=cost, abandonment_cost=price.abandonment_cost))
    return replace(system, classes=classes)


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")
