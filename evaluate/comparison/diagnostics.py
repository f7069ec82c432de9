"""Warnings to read before a plan is deployed, most of them of what a sample cannot show."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from evaluate.candidates import cross_count, group_members, rows_by_label, scores_of, urgencies
from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.evaluators import affordable_jobs
from evaluate.comparison.inference import Interval
from evaluate.comparison.savings import Saving
from evaluate.comparison.targets import StrategyResult, misses
from evaluate.scores import ONLY_MODEL, ScoreTable
from queueing.errors import listed
from queueing.policies import POLICIES
from queueing.policies.policy import Rule
from queueing.system import System
from queueing.system.costs import Cost
from queueing.system.distributions import chance_within, unsampled_share
from queueing.theory.limit import first_deadline

# A simulated cost is called too low if this share of the moment that it rests on is too rare to sample.
_MOST_UNSAMPLED = 0.25
# A normal interval needs about so many events. A class counts if it may make this share of the cost.
_FEWEST_EVENTS, _TELLING_SHARE = 10, 0.05
# Scores count as informative under this p-value. It is strict, as a spare warning costs little.
_ALPHA = 0.01
_QUARTILES = (0.25, 0.5, 0.75)


def heavy_tails(system: System, paths: int) -> list[str]:
    """Warn if long-run costs rest on reviews so long and rare that the simulation hardly sees them.

    The p-th moment of the wait rests on the moment 1 + p/k of the review, where k reviewers must be held up
    before the rest fall behind (Scheller-Wolf and Vesilo, 2011). Jobs that abandon never wait that long.
    """
    if not (system.is_long_run and paths):
        return []
    power = max((p for c in system.costs if isinstance(c, Cost) for _, p, _ in c.parts), default=2)
    spare = max(math.ceil(system.on_duty - system.work_rate), 1)
    moment = power if system.leaving_rates.all() else max(power, 1 + power / spare)
    draws = np.maximum(_expected_jobs(system, paths), 2)
    heavy = [
        name
        for name, job_class, count in zip(system.names, system.classes, draws, strict=True)
        if job_class.service.variance > 1
        and unsampled_share(job_class.service, moment, count) > _MOST_UNSAMPLED
    ]
    if not heavy:
        return []
    return [
        f"The review times of {listed(heavy, 3)} are heavy-tailed, and the simulation is too short to see "
        "the rare long reviews that cost most. So its mean waits and costs may be far too low, and their "
        "intervals too narrow. Raise select.paths, or if no review is ever that long, lower cv."
    ]


def _expected_jobs(system: System, paths: int) -> np.ndarray:
    return affordable_jobs(system, paths) * system.arrival_rates / system.arrival_rates.sum()


def too_few_jobs(system: System, paths: int, savings: Collection[Saving]) -> list[str]:
    """Warn if a class's costly jobs are hardly simulated, or a cost is as uncertain as a count of a few."""
    if not savings:
        return []
    cheapest, rare = min(savings, key=lambda saving: saving.cost), []
    usual_time = cheapest.overall.mean_time_to_decision if cheapest.overall else 0
    # A cost is per time unit in the long run, and otherwise for the whole horizon.
    costed_jobs = system.arrival_rates * (1 if system.is_long_run else system.horizon)
    for k, (job_class, jobs) in enumerate(zip(system.classes, _expected_jobs(system, paths), strict=True)):
        # Under any order, a job costs something once its review alone passes the deadline.
        deadline = first_deadline(system.costs[k])
        in_reviews = deadline * job_class.service_rate
        costly_share = 1 - chance_within(job_class.service, in_reviews) if deadline else 1
        time = deadline + max(usual_time, 1 / job_class.service_rate)
        cost = costed_jobs[k] * costly_share * system.costs[k](time)
        if jobs * costly_share < _FEWEST_EVENTS and cost > _TELLING_SHARE * cheapest.cost > 0:
            rare.append(system.names[k])
    if not (rare or any(saving.cost**2 < _FEWEST_EVENTS * saving.stderr**2 for saving in savings)):
        return []
    return [
        f"Too few costly jobs{f' of {listed(rare, 3)}' * bool(rare)} are simulated. So the choice, the "
        "savings and their intervals are not to be trusted. Raise select.paths."
    ]


def excluded_baselines(
    system: System,
    plan: StrategyResult,
    rivals: Mapping[str, tuple[StrategyResult, Interval | None]],
    allowed: Collection[Rule],
) -> list[str]:
    """Warn of a baseline that may not be recommended, though it costs less and misses no further target.

    `rivals` have the interval of what the plan saves over each.
    """

    def missed(result: StrategyResult) -> np.ndarray:
        return misses(system, result.within_target or np.ones(len(system))) > 1

    for name in sorted(BASELINES.keys() & rivals.keys(), key=lambda name: (rivals[name][0].cost, name)):
        (baseline, saving), policy = rivals[name], POLICIES[name]
        if policy not in allowed and saving and saving[1] < 0 and (missed(baseline) <= missed(plan)).all():
            return [
                f"The plan is only the best of select.policies, which leaves out {name} ({policy.label}). "
                f"That costs {1 - baseline.cost / plan.cost:.1%} less than the plan."
            ]
    return []


def uninformative_scores(table: ScoreTable | None, model: str) -> list[str]:
    """Warn unless a test finds that, within groups, the class depends on the score.

    Pearson's chi-squared test sees any dependence, and Kruskal and Wallis's needs fewer rows of a rare class.
    """
    from scipy.special import chdtrc  # slow to import, and every command reads this module

    if table is None or len(table.system) == len(table.system.groups):
        return []
    rows, system = table.val, table.system
    kind = scores = scores_of(rows, model, urgencies(table, model))
    if scores.dtype.kind == "f":  # scores that tie with a quartile are a kind of their own
        edges = np.quantile(scores[:: len(scores) // 100_000 + 1], _QUARTILES)
        kind = np.searchsorted(edges, scores, "left") + np.searchsorted(edges, scores, "right")
    counts = cross_count((len(system), int(kind.max()) + 1), rows.true_class, kind)

    def pearson(classes: list[int]) -> tuple[float, int]:
        seen = counts[classes]
        seen = seen[np.ix_(seen.any(axis=1), seen.any(axis=0))]
        expected = np.outer(seen.sum(axis=1), seen.sum(axis=0)) / seen.sum()
        return ((seen - expected) ** 2 / expected).sum(), (seen.shape[0] - 1) * (seen.shape[1] - 1)

    def kruskal_wallis(classes: list[int]) -> tuple[float, int]:
        from scipy.stats import kruskal

        samples = [scores[rows.true_class == k] for k in classes if counts[k].any()]
        can_rank = len(samples) > 1 and np.ptp(np.concatenate(samples))
        return (kruskal(*samples).statistic, len(samples) - 1) if can_rank else (0.0, 0)

    tests = pearson, kruskal_wallis
    for test in tests:
        statistic, dof = np.sum([test(classes) for classes in group_members(system)], axis=0)
        if dof and chdtrc(dof, statistic) * len(rows.values) * len(tests) < _ALPHA:
            return []
    whose = "The scores" if model == ONLY_MODEL else f"The scores of {model!r}"
    source = "the groups alone" if len(system.groups) > 1 else "chance, or from the jobs' ages alone"
    return [
        f"{whose} tell nothing about a job's class, as far as {len(rows):,} labelled rows show, with "
        f"{rows_by_label(system, counts).min():,} of the rarest label. Any saving may come from {source}. "
        "Check that these are the right scores, or label more rows."
    ]
