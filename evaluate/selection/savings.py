"""Measure what the recommendation saves over other ways to serve, on jobs that no choice saw."""

from collections.abc import Mapping
from dataclasses import dataclass

from evaluate.selection.candidates import Candidate, Role
from evaluate.selection.row_noise import margins
from evaluate.selection.service_levels import Overall, overall_of
from evaluate.selection.ways import Way
from queueing.simulator import simulate
from queueing.system import System

DEPLOYABLE = ("posterior", "pcmu_age", "pcmu", "fcfs", "flagged_first", "score_first", "lookahead")
_JOBS_PER_PATH = 200


@dataclass(frozen=True)
class Saving:
    """A way to serve, its simulated cost, and the share of that cost which the recommendation saves.

    The errors are the simulation's. The saving's `interval`, the `cost_interval` and the ± of
    `within_target_margin` are 95%, and also cover the luck of the rows that jobs follow. `overall` is the
    service that all jobs got. `mean_queue_time` is by class, as is `within_target`, the share within its
    target, where there are targets. `is_settled` is False if some queue never stopped growing.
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
    cost_interval: tuple[float, float] | None = None
    within_target_margin: list[float] | None = None
    mean_queue_time: list[float] | None = None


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
    found = margins(system, distinct, run, paths, seed, accounting)

    savings = {}
    for name, way in ways.items():
        position = distinct.index(way)
        outcome, ratio = run[position], run.ratio(0, position)
        saving = 1 - ratio.value
        margin, cost_margin = float(found.saving[position]), float(found.cost[position])
        by_class = outcome.by_class if system.has_targets else None
        savings[name] = Saving(
            candidate=way.candidate.name,
            policy=way.policy,
            cost=outcome.cost,
            stderr=outcome.stderr,
            saving=saving,
            saving_stderr=ratio.stderr,
            interval=(saving - margin, min(saving + margin, 1.0)),
            overall=overall_of(outcome),
            within_target=by_class.within_target.tolist() if by_class else None,
            within_target_stderr=by_class.within_target_stderr.tolist() if by_class else None,
            is_settled=outcome.is_settled,
            cost_interval=(max(outcome.cost - cost_margin, 0.0), outcome.cost + cost_margin),
            within_target_margin=found.within_target[position].tolist() if by_class else None,
            mean_queue_time=outcome.by_class.mean_queue_time.tolist() if outcome.by_class else None,
        )
    return savings


def _rivals(roles: Mapping[Role, Candidate], recommended: Way) -> dict[str, Way]:
    """From `base` through `index` and `bins` to `recommended`, each step changes one thing."""
    second = {"runner_up": recommended._replace(candidate=roles["runner_up"])} if "runner_up" in roles else {}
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
        **second,
    }
