"""Find the best strategy: a grid search, a local refinement, and a significance test against FCFS.

The objective is the lowest cost subject to the service level targets, or else the most slack on the tightest
target. A target's miss ratio is the share of late jobs over the share allowed, and its slack is 1 minus that
ratio. docs/method.md states the whole rule, under "The rule of choice".
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.evaluators import Contest, Evaluator, Trial
from evaluate.comparison.inference import paired_test
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import DerivedCost, derive_costs
from queueing.policies import FCFS
from queueing.policies.policy import ResolvedPolicy
from queueing.system import System

# These are conventions that trade the time of a search against how near it gets to the optimum.
# The number of the first candidate's best strategies that are also tried on the other candidates.
_LEADERS = 2
# The factors by which the best settings are moved. On a log scale, the fine step is half the coarse one.
_COARSE_STEP, _FINE_STEP = 1.7, 1.3
# The rounds of reweighting the classes' costs, and the step sizes tried in each, on a log scale.
_REWEIGHTING_ROUNDS = 3
_REWEIGHTING_STEPS = (0.5, 1.5, 4.0)
# Smaller miss ratios are raised to this, as they are mostly sampling error and their logarithm is unbounded.
_MIN_MISS_RATIO = 0.02


@dataclass(frozen=True)
class TrialSummary:
    """A candidate's best trial on held-out validation rows. `misses` is its tightest target's miss ratio."""

    candidate: str
    policy: str
    cost: float
    misses: float


@dataclass(frozen=True)
class SearchResult:
    """The strategy that a search selected, and a summary of the others."""

    strategy: Strategy
    policy_costs: dict[str, float] = field(default_factory=dict)  # each policy's lowest, in rising order
    tried: list[TrialSummary] = field(default_factory=list)  # the selected strategy comes first

    def strategy_and_costs(self, system: System) -> tuple[Strategy, dict[str, DerivedCost]]:
        """Return the strategy and any derived costs. With only targets, its class weights become costs."""
        if system.has_costs:
            return self.strategy, {}
        settings, factors = self.strategy.policy.split_factors(self.strategy.settings)
        return self.strategy._replace(settings=settings), derive_costs(system, factors)


def search(
    evaluator: Evaluator,
    candidates: Sequence[Candidate],
    policies: Sequence[ResolvedPolicy],
    minimise_cost: bool = True,
) -> SearchResult:
    """Select a strategy from the `candidates`, of which the most promising comes first, and the `policies`.

    If the system has no costs, or `minimise_cost` is False, the search maximises the targets' slack instead.
    FCFS, if it is among the policies, is kept unless the winner is significantly better.
    """
    minimise_cost = minimise_cost and evaluator.system.has_costs
    state = _Search(evaluator, candidates, policies, minimise_cost)
    fcfs = Strategy(candidates[0], FCFS)

    evaluator.run([fcfs, *state.grid()])
    state.try_leaders_on_other_candidates()
    state.refine(_COARSE_STEP)
    state.refine(_FINE_STEP)
    if evaluator.system.has_targets and state.may_gain_by_reweighting():
        state.reweight_classes()

    ranked = state.ranked()
    winner = _pick_winner(ranked, evaluator.trials[fcfs], minimise_cost)
    if FCFS in policies and winner.strategy != fcfs:
        contests = evaluator.contests(winner.strategy, fcfs)
        if not any(_beats_fcfs(contest, minimise_cost) for contest in contests):
            winner = evaluator.trials[fcfs]
    return SearchResult(
        winner.strategy, _lowest_cost_by_policy(ranked), _best_by_candidate([winner, *ranked])
    )


@dataclass(frozen=True)
class _Search:
    """The steps of one search. Each adds trials to the evaluator."""

    evaluator: Evaluator
    candidates: Sequence[Candidate]
    policies: Sequence[ResolvedPolicy]
    minimise_cost: bool

    def grid(self) -> list[Strategy]:
        return [
            Strategy(self.candidates[0], policy, settings)
            for policy in self.policies
            for settings in policy.grid_points(self.evaluator.system)
        ]

    def ranked(self) -> list[Trial]:
        """Return the trials so far, best first: the feasible ones by cost, then the others by slack."""
        trials = [trial for trial in self.evaluator.trials.values() if trial.strategy.policy in self.policies]
        feasible = [t for t in trials if self.minimise_cost and t.is_stable and t.significantly_meets_targets]
        others = [trial for trial in trials if trial not in feasible]
        feasible.sort(key=lambda trial: trial.cost)
        others.sort(key=lambda trial: (not trial.is_stable, trial.tightest_misses.mean(), trial.cost))
        return feasible + others

    def best_tunable(self) -> Trial | None:
        """Return the best trial of a policy whose settings can be refined."""
        return next((trial for trial in self.ranked() if _neighbours(trial.strategy, _COARSE_STEP)), None)

    def try_leaders_on_other_candidates(self) -> None:
        leaders = [trial.strategy for trial in self.ranked() if trial.strategy.policy.uses_scores][:_LEADERS]
        self.evaluator.run(
            leader.with_candidate(candidate) for candidate in self.candidates[1:] for leader in leaders
        )

    def refine(self, step: float) -> None:
        if trial := self.best_tunable():
            self.evaluator.run(_neighbours(trial.strategy, step))

    def may_gain_by_reweighting(self) -> bool:
        """Return whether slack is still the objective, or a cheaper strategy lacks only slack."""
        best, tunable = self.ranked()[0], self.best_tunable()
        if not (self.minimise_cost and best.significantly_meets_targets):
            return True
        return tunable is not None and not tunable.significantly_meets_targets and tunable.cost < best.cost

    def reweight_classes(self) -> None:
        """Tune the weights of the classes' costs in the policy's index, until that stops helping."""
        for _ in range(_REWEIGHTING_ROUNDS):
            previous = self.best_tunable()
            if previous is None:
                return
            self.evaluator.run(_reweighted(previous, self.minimise_cost))
            current = self.best_tunable()
            if self.minimise_cost and current and not current.significantly_meets_targets:
                # Another candidate's queues may meet a target that no weights can meet on these.
                self.evaluator.run(
                    current.strategy.with_candidate(candidate) for candidate in self.candidates
                )
            self.refine(_COARSE_STEP)
            if self.best_tunable() is previous:
                return


def _neighbours(strategy: Strategy, step: float) -> list[Strategy]:
    candidate, policy, settings = strategy
    return [Strategy(candidate, policy, neighbour) for neighbour in policy.neighbours(settings, step)]


def _reweighted(trial: Trial, minimise_cost: bool) -> list[Strategy]:
    """Return strategies that weight the classes with least slack more, or less once the targets are met."""
    log_misses = np.log(np.maximum(trial.class_misses.mean(axis=0), _MIN_MISS_RATIO))
    if not np.ptp(log_misses):
        return []
    direction = (log_misses - log_misses.max()) / np.ptp(log_misses)
    if minimise_cost and trial.significantly_meets_targets:
        direction = -direction
    candidate, policy, settings = trial.strategy
    return [
        Strategy(candidate, policy, policy.reweighted(settings, np.exp(step * direction)))
        for step in _REWEIGHTING_STEPS
    ]


def _pick_winner(ranked: list[Trial], fcfs: Trial, minimise_cost: bool) -> Trial:
    """Return the best stable trial if it meets the targets, and otherwise fall back on cost.

    When slack is the objective, the cost measures lateness, and the fallback must cost no more than FCFS.
    Otherwise a policy could win by getting a few more jobs in on time, and making the late ones much later.
    """
    stable = [trial for trial in ranked if trial.is_stable] or ranked
    if stable[0].meets_targets:
        return stable[0]
    if minimise_cost:
        return min(stable, key=lambda trial: trial.cost)
    return next((trial for trial in stable if trial.cost <= fcfs.cost), stable[0])


def _beats_fcfs(contest: Contest, minimise_cost: bool) -> bool:
    """Return whether the winner is significantly better than FCFS, in cost or in slack that FCFS lacks."""
    winner, fcfs, comparisons = contest
    # An unstable or off-target FCFS loses without a test, which for a rare class would have little power.
    if winner.is_stable and (not fcfs.is_stable or (winner.meets_targets and not fcfs.meets_targets)):
        return True
    # Gains are relative, or else the large gain of one bad day would inflate their variance.
    gains = (fcfs.costs - winner.costs) / np.maximum(fcfs.costs + winner.costs, 1e-300)
    is_cheaper = winner.cost < fcfs.cost and paired_test(gains, comparisons)
    has_more_slack = paired_test(fcfs.tightest_misses - winner.tightest_misses, comparisons)
    if minimise_cost:
        return is_cheaper or (
            has_more_slack and winner.meets_targets and not fcfs.significantly_meets_targets
        )
    return has_more_slack and (winner.meets_targets or is_cheaper)


def _best_by_candidate(ranked: list[Trial]) -> list[TrialSummary]:
    """Summarise each candidate's first trial. Policies that ignore scores share one further entry."""
    best: dict[str, TrialSummary] = {}
    for trial in ranked:
        candidate, policy, _ = trial.strategy
        summary = TrialSummary(candidate.name, policy.name, trial.cost, float(trial.tightest_misses.mean()))
        best.setdefault(candidate.name if policy.uses_scores else "", summary)
    return list(best.values())


def _lowest_cost_by_policy(trials: list[Trial]) -> dict[str, float]:
    costs: dict[str, float] = {}
    for trial in sorted(trials, key=lambda trial: trial.cost):
        costs.setdefault(trial.strategy.policy.name, trial.cost)
    return costs
