"""Find the best strategy: a grid search, a local refinement, and significance tests against baselines.

The objective is the lowest cost subject to the service level targets, or else the most slack on the tightest
target. A target's miss ratio is the share of late jobs over the share allowed, and its slack is 1 minus that
ratio. docs/method.md states the whole rule, under "The rule of choice".
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.baselines import BASELINES, UNWEIGHTED, current_strategy
from evaluate.comparison.evaluators import Contest, Evaluator, Trial
from evaluate.comparison.inference import paired_test
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import DerivedCost, derive_costs
from queueing.policies import FCFS
from queueing.policies.policy import ResolvedPolicy, Settings
from queueing.policies.registry import LOOKAHEAD, OVERDUE_FIRST, SCORE_SORT, WEIGHTED_SORT
from queueing.system import System

# These are conventions that trade the time of a search against how near it gets to the optimum.
# The number of the first candidate's best strategies that are also tried on the other candidates.
_LEADERS = 2
# The factors by which the best settings are moved. On a log scale, the fine step is half the coarse one.
_COARSE_STEP, _FINE_STEP = 1.7, 1.3
# The rounds of reweighting the classes' costs, and the step sizes tried in each, on a log scale.
_REWEIGHTING_ROUNDS = 3
_REWEIGHTING_STEPS = (0.5, 1.5, 4.0)
# The values of `Strategy.weight_shrinkage` that are tried if light jobs may be what misses a target.
_SHRINKAGES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
# A baseline that costs over this share more than the winner is not as good as it. A convention.
AS_GOOD = 0.05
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
    tuned: dict[str, Settings] = field(default_factory=dict)  # of the baselines, and any `UNWEIGHTED`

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
    base: Candidate,
    minimise_cost: bool = True,
    tunes_baselines: bool = True,
) -> SearchResult:
    """Select a strategy from the `candidates`, of which the most promising comes first, and the `policies`.

    If the system has no costs, or `minimise_cost` is False, the search maximises the targets' slack instead.
    A baseline that is among the policies is kept unless the winner is significantly better. The baselines'
    overdue times are tuned by the same steps, on `base`, a candidate of the base model, if `tunes_baselines`.
    """
    system = evaluator.system
    minimise_cost = minimise_cost and system.has_costs
    # A sort is the same on every candidate of a model, so one that is tried anyway saves time.
    base = next((other for other in candidates if other.rows and other.model == base.model), base)
    fcfs, today = Strategy(candidates[0], FCFS), current_strategy(system, base)
    evaluator.run([fcfs])
    # Targets count every job alike, so weights cannot add to their slack.
    state = _Search(evaluator, candidates, policies, minimise_cost, ignores_weights=not minimise_cost)
    state.run()
    ranked = state.ranked()
    winner = _pick_winner(ranked, evaluator.trials[fcfs], minimise_cost)

    incumbents = [fcfs if today and today.policy is FCFS else today, fcfs]
    incumbents += _near_baselines(evaluator, ranked, winner, fcfs, minimise_cost)
    # The less that a team has to change, the earlier a baseline comes.
    for baseline in dict.fromkeys(s for s in incumbents if s and s.policy in policies):
        evaluator.run([baseline])
        contests = evaluator.contests(winner.strategy, baseline)
        if baseline == winner.strategy or not any(_beats(contest, minimise_cost) for contest in contests):
            winner = evaluator.trials[baseline]
            break

    def tune(candidate: Candidate, policy: ResolvedPolicy) -> Settings:
        tuning = _Search(evaluator, [candidate], [policy], minimise_cost, ignores_weights=True)
        tuning.run()
        return _pick_winner(tuning.ranked(), evaluator.trials[fcfs], minimise_cost).strategy.settings

    tuned = {OVERDUE_FIRST.name: tune(base, OVERDUE_FIRST)} if tunes_baselines else {}
    if tuned and base.has_weights and system.has_targets:
        tuned[WEIGHTED_SORT.name] = tune(base, WEIGHTED_SORT)
    if tuned and minimise_cost and base.weighs_costs:
        tuned[UNWEIGHTED] = tune(winner.strategy.candidate, LOOKAHEAD)
    ranked_costs, tried = _lowest_cost_by_policy([winner, *ranked]), _best_by_candidate([winner, *ranked])
    return SearchResult(winner.strategy, ranked_costs, tried, tuned)


@dataclass(frozen=True)
class _Search:
    """The steps of one search. Each adds trials to the evaluator."""

    evaluator: Evaluator
    candidates: Sequence[Candidate]
    policies: Sequence[ResolvedPolicy]
    minimise_cost: bool
    ignores_weights: bool

    def run(self) -> None:
        """Try each policy's grid, and then refine the best."""
        ignores_weights = self.ignores_weights and self.candidates[0].has_weights
        self.evaluator.run(
            Strategy(
                self.candidates[0], policy, settings, float(ignores_weights and policy.queues == "banded")
            )
            for policy in self.policies
            for settings in policy.grid_points(self.evaluator.system)
        )
        self.try_leaders_on_other_candidates()
        self.refine(_COARSE_STEP)
        self.refine(_FINE_STEP)
        if self.evaluator.system.has_targets:
            self.shrink_weights()
            if self.may_gain_by_reweighting():
                self.reweight_classes()

    def ranked(self) -> list[Trial]:
        """Return the trials so far, best first: the feasible ones by cost, then the others by slack."""
        trials = [
            trial
            for (candidate, policy, *_), trial in self.evaluator.trials.items()
            if policy in self.policies
            and candidate in self.candidates
            and not (self.ignores_weights and candidate.has_weights and _has_bands(trial))
        ]
        feasible = [t for t in trials if self.minimise_cost and t.is_stable and t.significantly_meets_targets]
        others = [trial for trial in trials if trial not in feasible]
        feasible.sort(key=lambda trial: trial.cost)
        others.sort(key=lambda trial: (not trial.is_stable, trial.tightest_misses.mean(), trial.cost))
        return feasible + others

    def best_tunable(self, is_sort: bool = False) -> Trial | None:
        """Return the best trial whose settings can be refined: of an index policy, or else of a sort."""
        trials = (trial for trial in self.ranked() if trial.strategy.policy.is_sort == is_sort)
        return next((trial for trial in trials if _neighbours(trial.strategy, _COARSE_STEP)), None)

    def try_leaders_on_other_candidates(self) -> None:
        ranked = [trial.strategy for trial in self.ranked() if trial.strategy.policy.uses_scores]
        leaders = [strategy for strategy in ranked if not strategy.policy.is_sort][:_LEADERS]
        best_sorts = [strategy for strategy in ranked if strategy.policy.is_sort][:1]
        first_by_model = {candidate.model: candidate for candidate in reversed(self.candidates)}
        self.evaluator.run(
            [leader.with_candidate(candidate) for candidate in self.candidates[1:] for leader in leaders]
            + [sort.with_candidate(candidate) for candidate in first_by_model.values() for sort in best_sorts]
        )

    def refine(self, step: float) -> None:
        best = filter(None, (self.best_tunable(), self.best_tunable(is_sort=True)))
        self.evaluator.run([neighbour for trial in best for neighbour in _neighbours(trial.strategy, step)])

    def shrink_weights(self) -> None:
        """Let light jobs count for more, if the cheapest strategy with weight bands misses a target."""
        weighted = [t for t in self.ranked() if _has_bands(t)]
        cheapest = min(weighted, key=lambda trial: trial.cost, default=None)
        if not cheapest or cheapest.significantly_meets_targets:
            return
        strategies = [
            trial.strategy for trial in (cheapest, self.best_tunable()) if trial in weighted and trial
        ]
        self.evaluator.run(s._replace(weight_shrinkage=share) for s in strategies for share in _SHRINKAGES)
        self.refine(_COARSE_STEP)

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


def _near_baselines(
    evaluator: Evaluator, ranked: list[Trial], winner: Trial, fcfs: Strategy, minimise_cost: bool
) -> list[Strategy]:
    """Return the best baseline, after the same without its overdue time, if each costs near the winner.

    They would be a change for the team too, so they get no benefit of the doubt from a test of little power.
    """
    trials = [trial for trial in ranked if trial.strategy.policy.name in BASELINES]
    if not trials:
        return []
    best, near = _pick_winner(trials, evaluator.trials[fcfs], minimise_cost), []
    highest_cost = (1 + AS_GOOD) * winner.cost
    if best.strategy.policy is OVERDUE_FIRST:
        plain_sort = evaluator.trials.get(best.strategy._replace(policy=SCORE_SORT, settings=()))
        if plain_sort and plain_sort.cost <= highest_cost:
            near.append(plain_sort.strategy)
    if best.cost <= highest_cost or not minimise_cost:
        near.append(best.strategy)
    return near


def _has_bands(trial: Trial) -> bool:
    return trial.strategy.policy.queues == "banded" and trial.strategy.weighting is not None


def _neighbours(strategy: Strategy, step: float) -> list[Strategy]:
    return [strategy._replace(settings=near) for near in strategy.policy.neighbours(strategy.settings, step)]


def _reweighted(trial: Trial, minimise_cost: bool) -> list[Strategy]:
    """Return strategies that weight the classes with least slack more, or less once the targets are met."""
    log_misses = np.log(np.maximum(trial.class_misses.mean(axis=0), _MIN_MISS_RATIO))
    if not np.ptp(log_misses):
        return []
    direction = (log_misses - log_misses.max()) / np.ptp(log_misses)
    if minimise_cost and trial.significantly_meets_targets:
        direction = -direction
    strategy = trial.strategy
    return [
        strategy._replace(settings=strategy.policy.reweighted(strategy.settings, np.exp(step * direction)))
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


def _beats(contest: Contest, minimise_cost: bool) -> bool:
    """Return whether the winner is significantly better than a baseline, in cost or in needed slack."""
    winner, baseline, comparisons = contest
    # An unstable or off-target one loses without a test, which for a rare class would have little power.
    if winner.is_stable and (not baseline.is_stable or (winner.meets_targets and not baseline.meets_targets)):
        return True
    # Gains are relative, or else the large gain of one bad day would inflate their variance.
    gains = (baseline.costs - winner.costs) / np.maximum(baseline.costs + winner.costs, 1e-300)
    is_cheaper = winner.cost < baseline.cost and paired_test(gains, comparisons)
    has_more_slack = paired_test(baseline.tightest_misses - winner.tightest_misses, comparisons)
    if minimise_cost:
        return is_cheaper or (
            has_more_slack and winner.meets_targets and not baseline.significantly_meets_targets
        )
    return has_more_slack and (winner.meets_targets or is_cheaper)


def _best_by_candidate(ranked: list[Trial]) -> list[TrialSummary]:
    """Summarise each candidate's first trial. Policies that ignore scores share one further entry."""
    best: dict[str, TrialSummary] = {}
    for trial in ranked:
        candidate, policy, *_ = trial.strategy
        summary = TrialSummary(candidate.name, policy.name, trial.cost, float(trial.tightest_misses.mean()))
        best.setdefault(candidate.name if policy.uses_scores else "", summary)
    return list(best.values())


def _lowest_cost_by_policy(trials: list[Trial]) -> dict[str, float]:
    costs: dict[str, float] = {}
    for trial in sorted(trials, key=lambda trial: trial.cost):
        costs.setdefault(trial.strategy.policy.name, trial.cost)
    return costs
