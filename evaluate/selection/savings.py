"""Measure what the recommendation saves over other ways to serve, on jobs that no choice saw."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from evaluate.selection.candidates import Candidate, Role
from evaluate.selection.redraws import redraw
from evaluate.selection.service_levels import Overall, overall_of
from evaluate.selection.ways import Way
from queueing.simulator import simulate
from queueing.system import System

DEPLOYABLE = ("posterior", "pcmu_age", "pcmu", "fcfs", "flagged_first", "score_first", "lookahead")
_JOBS_PER_PATH = 200
# The data's noise is the spread over this many redraws of the rows, which share at most this many paths.
_REDRAWS, _REDRAW_PATHS = 16, 5_000


@dataclass(frozen=True)
class Saving:
    """A way to serve, its simulated cost, and the share of that cost which the recommendation saves.

    The errors are the simulation's. `interval` is the saving's 95% interval, and also covers the luck of the
    rows that jobs follow. `overall` is the service that all jobs got. `within_target` is each class's share
    within its target, where there are targets. `is_settled` is False if some queue never stopped growing.
    """

    candidate: str
    policy: str
    cost: float
    stderr: float
    saving: float
    saving_stderr: float
    interval: tuple[float, float] | None = None
    overall: Overall | None = None
    within_target: list[float] | None = None
    within_target_stderr: list[float] | None = None
    is_settled: bool = True


def affordable_paths(system: System, paths: int) -> int:
    """Fewer paths when each is long, so that the work stays that of `paths` short ones."""
    if system.is_long_run:  # there, paths already stand for a number of jobs
        return paths
    jobs = system.arrival_rates.sum() * system.horizon
    return int(min(paths, max(paths * _JOBS_PER_PATH / jobs, 10)))


def choosing_seed(seed: int) -> int:
    """For the jobs that a choice is made on. No setting gives this seed, so no reported cost sees them."""
    return seed + 2**32


def simulate_savings(
    system: System,
    roles: Mapping[Role, Candidate],
    recommended: Way,
    paths: int,
    seed: int,
    accounting: str = "horizon",
) -> dict[str, Saving]:
    """Plans come from validation and jobs from test. No way pre-empts, so that like is set against like."""
    ways = _rivals(roles, recommended)
    distinct = list(dict.fromkeys(ways.values()))
    arms = [way.arm() for way in distinct]
    run = simulate(
        system, arms, paths=paths, seed=seed, accounting=accounting, show_progress=True, service=True
    )
    data_errors = _data_errors(system, distinct, paths, seed, accounting)

    savings = {}
    for name, way in ways.items():
        position = distinct.index(way)
        outcome, ratio = run[position], run.ratio(0, position)
        saving = 1 - ratio.value
        margin = np.hypot(_margin(ratio.stderr, run.paths), _margin(data_errors[position], _REDRAWS))
        by_class = outcome.by_class if system.has_targets else None
        savings[name] = Saving(
            candidate=way.candidate.name,
            policy=way.policy,
            cost=outcome.cost,
            stderr=outcome.stderr,
            saving=saving,
            saving_stderr=ratio.stderr,
            interval=(float(saving - margin), float(min(saving + margin, 1))),
            overall=overall_of(outcome),
            within_target=by_class.within_target.tolist() if by_class else None,
            within_target_stderr=by_class.within_target_stderr.tolist() if by_class else None,
            is_settled=outcome.is_settled,
        )
    return savings


def _rivals(roles: Mapping[Role, Candidate], recommended: Way) -> dict[str, Way]:
    """From `base` through `index` and `bins` to `recommended`, each step changes one thing."""
    return {
        "recommended": recommended,
        "fcfs": Way(roles["base"], "fcfs"),
        "flagged_first": Way(roles["base"], "flagged_first"),
        "score_first": Way(roles["base_bins"], "score_first"),
        "paper_rule": Way(roles["selected"], "pcmu"),
        "most_accurate": Way(roles["most_accurate"], "pcmu"),
        "base": Way(roles["base"], "pcmu"),
        "index": recommended._replace(candidate=roles["base"]),
        "bins": recommended._replace(candidate=roles["base_bins"]),
    }


def _data_errors(system: System, ways: list[Way], paths: int, seed: int, accounting: str) -> np.ndarray:
    """The standard error, from the rows alone, of the first way's cost over each way's."""
    if not ways[0].candidate.counted:
        return np.zeros(len(ways))
    random, candidates = np.random.default_rng(seed), dict.fromkeys(way.candidate for way in ways)
    arms = []
    for _ in range(_REDRAWS):
        matrices = redraw(system, candidates, random)
        arms += [way.arm(matrices[way.candidate]) for way in ways]
    paths, runs = max(min(paths, _REDRAW_PATHS) // _REDRAWS, 2), 2 if system.is_long_run else None
    run = simulate(system, arms, paths=paths, seed=seed, accounting=accounting, runs=runs, show_progress=True)
    costs = np.reshape([outcome.cost for outcome in run], (_REDRAWS, len(ways)))
    # Where a way cost nothing in so short a run, its cost did not move either.
    ratios = np.divide(costs[:, :1], costs, out=np.zeros_like(costs), where=costs > 0)
    return ratios.std(axis=0, ddof=1)


def _margin(stderr: float, samples: int) -> float:
    """Half of a 95% interval, by Student's t."""
    from scipy.special import stdtrit  # slow to import, and every command reads this module

    return float(stdtrit(samples - 1, 0.975) * stderr)
