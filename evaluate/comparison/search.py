"""Search a grid of strategies, and choose one. `choose` is the rule that docs/method.md states."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.evaluators import Evaluator, Trial
from evaluate.comparison.inference import paired_test
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import DerivedCost, derive_costs
from queueing.policies import FCFS
from queueing.policies.policy import Rule
from queueing.system import System

# Each other candidate is tried under this many of the strategies that did best on the first.
_LEADERS = 2
# The best point of a grid is then moved by these factors, which about halve its step twice.
_FINER_STEPS = (1.7, 1.3)
# Each round of balancing tries these steps in the logarithms of the costs.
_ROUNDS, _STEPS = 3, (0.5, 1.5, 4.0)
# A class that misses less than this, of what it may, has all the slack that can be measured.
_LEAST_MISSES = 0.02


@dataclass(frozen=True)
class Tried:
    """A candidate under its best policy, simulated on held-out validation rows.

    `misses` is the share of jobs that miss the tightest target, over the share that may.
    """

    candidate: str
    policy: str
    cost: float
    misses: float


@dataclass(frozen=True)
class Choice:
    """`policy_costs` has each policy's cost at its best, least first. `tried` starts with the choice."""

    strategy: Strategy
    policy_costs: dict[str, float] = field(default_factory=dict)
    tried: list[Tried] = field(default_factory=list)

    def costed(self, system: System) -> tuple[Strategy, dict[str, DerivedCost]]:
        """For a system with targets alone, move the strategy's cost factors into derived costs."""
        if system.has_costs:
            return self.strategy, {}
        settings, factors = self.strategy.policy.split_factors(self.strategy.settings)
        return self.strategy._replace(settings=settings), derive_costs(system, factors)


def search(
    evaluator: Evaluator, candidates: Sequence[Candidate], policies: Sequence[Rule], minds_cost: bool = True
) -> Choice:
    """Try the policies' grids on the first candidate and the leaders on the others, refine, and choose.

    With targets alone, or without `minds_cost`, only the slack that the targets have counts.
    """
    system, (first, *others) = evaluator.system, candidates
    minds_cost, fcfs = minds_cost and system.has_costs, Strategy(first, FCFS)

    def best_first() -> list[Trial]:
        return _ranked((t for t in evaluator.trials.values() if t.strategy.policy in policies), minds_cost)

    def best_tunable() -> Trial | None:
        return next((trial for trial in best_first() if _neighbours(trial, 2)), None)

    grid = (Strategy(first, policy, point) for policy in policies for point in policy.grid_points(system))
    evaluator.run([fcfs, *grid])
    leaders = [trial.strategy for trial in best_first() if trial.strategy.policy.uses_scores][:_LEADERS]
    evaluator.run(leader.on(other) for other in others for leader in leaders)
    for step in _FINER_STEPS:
        evaluator.run(_neighbours(best_tunable(), step))
    if system.has_targets and _may_gain_by_balancing(best_tunable(), best_first()[0], minds_cost):
        for _ in range(_ROUNDS):
            evaluator.run(_rebalanced(before := best_tunable(), minds_cost))
            if minds_cost and (tuned := best_tunable()) and not tuned.is_shown_to_meet_targets:
                # Another candidate's queues may allow what no weights achieve on these.
                evaluator.run(map(tuned.strategy.on, candidates))
            evaluator.run(_neighbours(best_tunable(), _FINER_STEPS[0]))
            if best_tunable() is before:
                break

    trials = best_first()
    winner = choose(trials, evaluator.trials[fcfs], minds_cost)
    if FCFS in policies and winner.strategy != fcfs:
        is_better = any(_beats(*test, minds_cost) for test in evaluator.tests(winner.strategy, fcfs))
        winner = winner if is_better else evaluator.trials[fcfs]
    return Choice(winner.strategy, _policy_costs(trials), _tried([winner, *trials]))


def _ranked(trials: Iterable[Trial], minds_cost: bool) -> list[Trial]:
    """Put first, by cost, the stable trials that are shown to meet the targets. The rest follow by slack."""
    trials = list(trials)
    feasible = [t for t in trials if minds_cost and t.is_stable and t.is_shown_to_meet_targets]
    others = [trial for trial in trials if trial not in feasible]
    feasible.sort(key=lambda trial: trial.cost)
    others.sort(key=lambda trial: (not trial.is_stable, trial.tightest.mean(), trial.cost))
    return feasible + others


def choose(ranked: list[Trial], fcfs: Trial, minds_cost: bool) -> Trial:
    """Take the cheapest strategy that is shown to meet the targets, or else the one with most slack.

    If that misses a target too, the team's costs decide. Without costs it must at least be less late than
    FCFS, since any order gets a few more jobs in on time if it makes the late ones much later.
    """
    stable = [trial for trial in ranked if trial.is_stable] or ranked
    if stable[0].meets_targets:
        return stable[0]
    if minds_cost:
        return min(stable, key=lambda trial: trial.cost)
    return next((trial for trial in stable if trial.cost <= fcfs.cost), stable[0])


def _beats(winner: Trial, fcfs: Trial, comparisons: int, minds_cost: bool) -> bool:
    """Test whether the winner is better than FCFS, in cost or in the slack that FCFS lacks.

    An FCFS that is unstable or misses a target gets no benefit of the doubt. With a rare class, the test
    would often be too weak to unseat it.
    """
    if winner.is_stable and (not fcfs.is_stable or (winner.meets_targets and not fcfs.meets_targets)):
        return True
    # Relative gains, as one bad day's large gain would count as noise against all the others.
    gains = (fcfs.costs - winner.costs) / np.maximum(fcfs.costs + winner.costs, 1e-300)
    is_cheaper = winner.cost < fcfs.cost and paired_test(gains, comparisons)
    has_more_slack = paired_test(fcfs.tightest - winner.tightest, comparisons)
    if minds_cost:
        return is_cheaper or (has_more_slack and winner.meets_targets and not fcfs.is_shown_to_meet_targets)
    return has_more_slack and (winner.meets_targets or is_cheaper)


def _neighbours(trial: Trial | None, step: float) -> list[Strategy]:
    if trial is None:
        return []
    candidate, policy, settings = trial.strategy
    return [Strategy(candidate, policy, near) for near in policy.neighbours(settings, step)]


def _may_gain_by_balancing(tunable: Trial | None, best: Trial, minds_cost: bool) -> bool:
    """It may while slack counts, or if it would bring a strategy that is cheaper than the best on target."""
    if not (minds_cost and best.is_shown_to_meet_targets):
        return True
    return tunable is not None and not tunable.is_shown_to_meet_targets and tunable.cost < best.cost


def _rebalanced(trial: Trial | None, minds_cost: bool) -> list[Strategy]:
    """Raise the costs of the classes that have least slack, against the others'. Once on target, ease off."""
    if trial is None or not np.ptp(pressure := np.log(np.maximum(trial.misses.mean(axis=0), _LEAST_MISSES))):
        return []
    (candidate, policy, settings), direction = trial.strategy, (pressure - pressure.max()) / np.ptp(pressure)
    direction *= -1 if minds_cost and trial.is_shown_to_meet_targets else 1
    return [Strategy(candidate, policy, policy.reweighted(settings, np.exp(s * direction))) for s in _STEPS]


def _tried(trials: list[Trial]) -> list[Tried]:
    """Keep each candidate's first trial. A policy that uses no scores has a place of its own."""
    best: dict[str, Tried] = {}
    for trial in trials:
        candidate, policy, _ = trial.strategy
        tried = Tried(candidate.name, policy.name, trial.cost, float(trial.tightest.mean()))
        best.setdefault(candidate.name if policy.uses_scores else "", tried)
    return list(best.values())


def _policy_costs(trials: list[Trial]) -> dict[str, float]:
    costs: dict[str, float] = {}
    for trial in sorted(trials, key=lambda trial: trial.cost):
        costs.setdefault(trial.strategy.policy.name, trial.cost)
    return costs
