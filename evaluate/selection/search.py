"""Choose the model, bins and serving order by simulation, from a short list that regret makes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from evaluate.selection.candidates import Candidate
from evaluate.selection.derived_costs import DerivedCost, derive_costs
from evaluate.selection.families import family_means, first_seeds
from evaluate.selection.savings import DEPLOYABLE
from evaluate.selection.trials import SimulatedTrials, Trial, Trials, is_above_noise
from evaluate.selection.validation import TIE_DIGITS, Validated
from evaluate.selection.ways import Way
from queueing.policies.lookahead import usual_reach
from queueing.system import System
from queueing.theory.stand_in import is_beyond_theory

_SHORT_LIST = 4
# Each other candidate is tried under this many of the orders that did best on the first.
_LEADING_ORDERS = 2
# The first reaches lie this factor apart, and the best is then moved by these factors.
_REACH_STEP, _FINER_STEPS = 3.0, (1.7, 1.3)
_MOST_REACHES = 8
# Each round of balancing tries these steps in the logarithms of the costs.
_ROUNDS, _STEPS = 3, (0.5, 1.5, 4.0)
# A class that misses less than this, of what it may, has all the room that can be measured.
_LEAST_MISSES = 0.02


@dataclass(frozen=True)
class Tried:
    """A candidate under its best order, simulated on held-out validation rows.

    `misses` is the share of jobs that miss the tightest target, over the share that may.
    """

    candidate: str
    policy: str
    cost: float
    misses: float


@dataclass(frozen=True)
class Choice:
    """`policy_costs` has each policy's cost at its best, least first. `cost_factors`, by class, are those
    on the costs under which lookahead left the targets most room, if that was sought.
    """

    way: Way
    policy_costs: dict[str, float] = field(default_factory=dict)
    cost_factors: tuple[float, ...] = ()
    tried: list[Tried] = field(default_factory=list)

    def costed(self, system: System) -> tuple[Way, dict[str, DerivedCost]]:
        """For a system with targets alone, the factors move from the way into derived costs."""
        if system.has_costs:
            return self.way, {}
        return self.way._replace(settings=self.way.settings[:1]), derive_costs(system, self.cost_factors)


def best_first(validated: Iterable[Validated]) -> list[Validated]:
    """Order the first seeds by their families' mean `cv_regret`.

    A threshold often leads its model's bins by luck, so it must lead them surely.
    """
    validated = list(validated)
    means = family_means({entry.candidate.name: entry.cv_regret for entry in validated})
    competing = first_seeds(means)
    bins = {entry.candidate.model: entry for entry in validated if entry.candidate.kind == "bins"}

    def standing(entry: Validated) -> tuple[float, bool]:
        binned = bins.get(entry.candidate.model, entry)
        regret, regret_of_bins = (round(means[v.candidate.name], TIE_DIGITS) for v in (entry, binned))
        is_lucky = regret < regret_of_bins and not entry.is_ahead_of(binned)
        return regret_of_bins if is_lucky else regret, is_lucky

    return sorted((entry for entry in validated if entry.candidate.name in competing), key=standing)


def make_short_list(system: System, validated: Iterable[Validated]) -> list[Validated]:
    """The least regrets, best first. In the paper's own world regret is the measure, and one is enough."""
    in_order = best_first(validated)
    if not is_beyond_theory(system):
        return in_order[:1]
    return [each for found in in_order[:_SHORT_LIST] for each in (found, found.even) if each]


def usual_way(system: System, candidate: Candidate) -> Way:
    """For where no simulation chooses."""
    if system.deadlines:
        return Way(candidate, "lookahead", (usual_reach(system),))
    return Way(candidate, "posterior")


def search(
    system: System, short_list: Sequence[Validated], paths: int, seed: int, *, minds_cost: bool = True
) -> Choice:
    """The way of least cost among those that meet the targets.

    With targets alone, or without `minds_cost`, it is the way that leaves them most room.
    """
    trials = SimulatedTrials(system, short_list, paths, seed, minds_cost and system.has_costs)
    return search_among(trials, [found.candidate for found in short_list])


def search_among(trials: Trials, candidates: Sequence[Candidate]) -> Choice:
    system, (first, *others) = trials.system, candidates
    trials.run(_every_order(system, first))
    leading = [trial.way for trial in _ranked(trials) if trial.way.policy != "fcfs"][:_LEADING_ORDERS]
    trials.run(way._replace(candidate=other) for other in others for way in leading)
    if is_beyond_theory(system):
        for step in _FINER_STEPS:
            trials.run(_other_reaches(_best_lookahead(trials).way, step))
    factors: tuple[float, ...] = ()
    if system.has_targets and not (trials.minds_cost and _ranked(trials)[0].surely_meets_targets):
        factors = _balance_targets(trials)

    plain = trials.done[Way(first, "fcfs")]
    way = (_cheapest(trials, plain) if trials.minds_cost else _roomiest(trials, plain)).way
    if way.policy in ("lookahead", "fcfs"):
        factors = way.settings[1:]
    return Choice(way, _policy_costs(trials), factors, _tried(trials, way))


def _every_order(system: System, candidate: Candidate) -> Iterator[Way]:
    """Under the paper's costs lookahead only ties with posterior, so it is tried for teams and targets."""
    yield from (Way(candidate, policy) for policy in DEPLOYABLE if policy != "lookahead")
    if is_beyond_theory(system) or system.has_targets:
        yield from (Way(candidate, "lookahead", (reach,)) for reach in _first_reaches(system))


def _first_reaches(system: System) -> list[float]:
    """From well under the first deadline to about the last, or from a review's length up."""
    least = usual_reach(system) / _REACH_STEP
    most = system.deadlines[-1] / 2 if system.deadlines else least * _REACH_STEP**3
    count = min(1 + round(np.log(most / least) / np.log(_REACH_STEP)), _MOST_REACHES)
    return np.geomspace(least, most, count).tolist()


def _other_reaches(way: Way, step: float) -> list[Way]:
    reach, *factors = way.settings
    return [way._replace(settings=(reach * change, *factors)) for change in (1 / step, step)]


def _balance_targets(trials: Trials) -> tuple[float, ...]:
    """Raise the costs of the classes that have least room, and lower the others', for as long as it helps."""
    best = _best_lookahead(trials)
    for _ in range(_ROUNDS):
        reach, *factors = best.way.settings
        pressure = np.log(np.maximum(best.misses.mean(axis=0), _LEAST_MISSES))
        if not np.ptp(pressure):
            break
        direction = (pressure - pressure.max()) / np.ptp(pressure)
        moved = [np.array(factors or 1.0) * np.exp(step * direction) for step in _STEPS]
        trials.run(best.way._replace(settings=(reach, *each.tolist())) for each in moved)
        trials.run(_other_reaches(_best_lookahead(trials).way, _FINER_STEPS[0]))
        before, best = best, _best_lookahead(trials)
        if best is before:
            break
    return best.way.settings[1:]


def _ranked(trials: Trials) -> list[Trial]:
    def standing(trial: Trial) -> tuple[bool, bool, float, float]:
        goes_by_cost = trials.minds_cost and trial.surely_meets_targets
        lack_of_room = 0.0 if goes_by_cost else float(trial.tightest.mean())
        return not trial.is_settled, not goes_by_cost, lack_of_room, trial.cost

    return sorted(trials.done.values(), key=standing)


def _best_lookahead(trials: Trials) -> Trial:
    return next(trial for trial in _ranked(trials) if trial.way.policy == "lookahead")


def _cheapest(trials: Trials, plain: Trial) -> Trial:
    """If no way meets the targets, the team's own costs decide."""
    best = _ranked(trials)[0]
    if not best.meets_targets:
        best = min(trials.done.values(), key=lambda trial: (not trial.is_settled, trial.cost))
    is_needed = _has_more_room(best, plain) and best.meets_targets and not plain.surely_meets_targets
    return best if is_needed or _is_steadier(best, plain) or _is_cheaper(best, plain) else plain


def _roomiest(trials: Trials, plain: Trial) -> Trial:
    """A way that still misses a target must also be less late.

    Any order at all gets a few more jobs in on time, if it makes the late ones much later.
    """
    for trial in _ranked(trials):
        is_better = _has_more_room(trial, plain) and (trial.meets_targets or _is_cheaper(trial, plain))
        if _is_steadier(trial, plain) or is_better or trial is plain:
            return trial
    return plain


def _is_steadier(trial: Trial, plain: Trial) -> bool:
    return trial.is_settled and not plain.is_settled


def _has_more_room(trial: Trial, plain: Trial) -> bool:
    return is_above_noise(plain.tightest - trial.tightest)


def _is_cheaper(trial: Trial, plain: Trial) -> bool:
    gains = plain.costs - trial.costs
    if trial.alike:
        return is_above_noise(gains)
    # One bad day's large gain would count as noise against all the others.
    return trial.cost < plain.cost and is_above_noise(gains / np.maximum(plain.costs + trial.costs, 1e-300))


def _tried(trials: Trials, chosen: Way) -> list[Tried]:
    """The chosen way first. FCFS needs no candidate, and so has a place of its own."""
    best: dict[str | None, Tried] = {}
    for trial in [trials.done[chosen], *_ranked(trials)]:
        name, policy = trial.way.candidate.name, trial.way.policy
        tried = Tried(name, policy, trial.cost, float(trial.tightest.mean()))
        best.setdefault(None if policy == "fcfs" else name, tried)
    return list(best.values())


def _policy_costs(trials: Trials) -> dict[str, float]:
    costs: dict[str, float] = {}
    for trial in sorted(trials.done.values(), key=lambda trial: trial.cost):
        costs.setdefault(trial.way.policy, trial.cost)
    return costs
