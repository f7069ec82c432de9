"""The baselines: the strategies that teams run today. Every stage and table takes them from here.

To add one, register its policy in queueing/policies/registry.py and list it in `BASELINES`.
"""

from collections.abc import Mapping
from typing import Literal, Protocol

from evaluate.candidates import Candidate
from evaluate.comparison.strategy import Strategy
from queueing.errors import InputError
from queueing.policies import FCFS, POLICIES
from queueing.policies.policy import Settings
from queueing.policies.registry import OVERDUE_FIRST, SCORE_SORT, TODAY, WEIGHTED_SORT
from queueing.system import System

# Each baseline policy, and the candidate that it runs on: the base model, or that model's score bins.
BASELINES: dict[str, Literal["base", "base_bins"]] = {
    FCFS.name: "base",
    "flagged_first": "base",
    "score_first": "base_bins",
    SCORE_SORT.name: "base_bins",
    OVERDUE_FIRST.name: "base_bins",
    WEIGHTED_SORT.name: "base_bins",
}
# The name of the best plan that ignores weights. It is no baseline, as no team runs it today.
UNWEIGHTED = "unweighted"


def baseline_names() -> tuple[str, ...]:
    """Return the names under which results hold baselines, which include the team's own rule."""
    return *BASELINES, TODAY


def baselines(
    system: System, base: Candidate, base_bins: Candidate, tuned: Mapping[str, Settings]
) -> dict[str, Strategy]:
    """Return the strategy of each baseline that applies, by name. Without bins, pass `base` twice.

    `tuned` has the settings that a search found, by name.
    """
    candidates, strategies = {"base": base, "base_bins": base_bins}, {}
    for_sorts = sorted_by(base, base_bins)
    for name, role in BASELINES.items():
        policy = POLICIES[name]
        settings = tuned.get(name) or policy.default_settings(system)
        if for_sorts.has_weights or not policy.needs_weights:
            strategies[name] = Strategy(for_sorts if policy.is_sort else candidates[role], policy, settings)
    today = current_strategy(system, for_sorts)
    return strategies | ({TODAY: today} if today else {})


def sorted_by(base: Candidate, base_bins: Candidate) -> Candidate:
    """Return the candidate that sorts run on. They need its rows, which a deployed plan's bins lack."""
    return base if base.rows and not base_bins.rows else base_bins


def current_strategy(system: System, candidate: Candidate) -> Strategy | None:
    """Return the rule under `today` in the queue file, on a candidate of the base model."""
    if not (rule := system.today):
        return None
    settings = () if rule.overdue_after is None else (float(rule.overdue_after),)
    if rule.sort_by == "arrival":
        return Strategy(candidate, FCFS)
    if rule.sort_by == "score":
        return Strategy(candidate, OVERDUE_FIRST if settings else SCORE_SORT, settings)
    if not candidate.has_weights:
        raise InputError(
            "today sorts by score*weight, and the jobs have no weights. Name their column with "
            "columns.weight, or for a log with log.columns.weight in the queue file."
        )
    return Strategy(candidate, WEIGHTED_SORT, settings)


class _Result(Protocol):
    @property
    def cost(self) -> float: ...
    @property
    def misses_target(self) -> bool: ...


def headline_baseline(results: Mapping[str, _Result]) -> str | None:
    """Name a headline's baseline: the team's rule, or else the cheapest, if possible of those on target."""
    if TODAY in results:
        return TODAY
    names = [name for name in BASELINES if name in results]
    return min(names, key=lambda name: (results[name].misses_target, results[name].cost), default=None)
