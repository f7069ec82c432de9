"""Warn when a recommendation rests on too little evidence, or a better baseline was ruled out.

Each function returns a list of warnings, which is empty if all is well.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from evaluate.candidates import (
    Candidate,
    classes_by_group,
    contingency_table,
    row_scores,
    rows_by_label,
    urgencies,
)
from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.evaluators import job_budget
from evaluate.comparison.inference import Interval
from evaluate.comparison.savings import Saving, effective_rows
from evaluate.comparison.targets import StrategyResult, miss_ratios, required_shares
from evaluate.score_table import ONLY_MODEL, ScoreTable
from queueing.errors import quoted_list
from queueing.policies import POLICIES
from queueing.policies.policy import ResolvedPolicy
from queueing.system import System
from queueing.system.costs import Cost
from queueing.system.distributions import probability_within, unsampled_share
from queueing.theory.limit import first_deadline

# The usual rule of thumb for the normal approximation to a count.
_MIN_EVENTS = 10
# The other limits are conventions that trade missed problems against needless warnings.
# The largest share of a moment of the review time that may come from reviews too rare to be simulated.
_MAX_UNSAMPLED_SHARE = 0.25
# With fewer effective rows of a label, its mean weight is too skewed for a t interval.
_MIN_EFFECTIVE_ROWS = 30
# A rare class matters if it may cause this share of the cost.
_MIN_COST_SHARE = 0.05
# The significance level at which scores count as informative. It is strict, as a warning costs little.
_SCORE_ALPHA = 0.01
# Quartiles are estimated from a subsample of at most this many scores, for speed.
_QUARTILE_SAMPLE = 100_000


def heavy_tail_warnings(system: System, paths: int) -> list[str]:
    """Warn if long-run costs depend on reviews so long and rare that the simulation hardly samples them.

    With k spare reviewers, the p-th moment of the wait depends on the moment 1 + p/k of the review time
    (Scheller-Wolf and Vesilo, 2011). If all classes abandon, waits stay short and only moment p counts.
    """
    if system.days or not (system.is_long_run and paths):  # a log's reviews are all simulated
        return []
    powers = [power for cost in system.costs if isinstance(cost, Cost) for _, power, _ in cost.parts]
    p = max(powers, default=2)  # the costs' highest power. Costs of unknown form count as quadratic
    spare_reviewers = max(math.ceil(system.on_duty - system.work_rate), 1)
    moment = p if system.abandonment_rates.all() else max(p, 1 + p / spare_reviewers)
    sample_sizes = np.maximum(_expected_jobs(system, paths), 2)
    heavy_classes = [
        name
        for name, job_class, sample_size in zip(system.names, system.classes, sample_sizes, strict=True)
        if job_class.service.variance > 1  # at a mean of 1, so more variable than an exponential
        and unsampled_share(job_class.service, moment, sample_size) > _MAX_UNSAMPLED_SHARE
    ]
    if not heavy_classes:
        return []
    return [
        f"The review times of {quoted_list(heavy_classes, 3)} are heavy-tailed, and the simulation is too "
        "short to see the rare long reviews that cost most. So its mean waits and costs may be far too low, "
        "and their intervals too narrow. Raise select.paths, or if no review is ever that long, lower cv."
    ]


def few_logged_jobs_warnings(system: System) -> list[str]:
    """Warn of the classes whose targets allow only a few of a log's jobs to be late."""
    if not system.days:
        return []
    jobs = np.bincount(system.days.true_class, minlength=len(system))
    rare = [k for k, share in required_shares(system).items() if jobs[k] * (1 - share) < _MIN_EVENTS]
    if not rare:
        return []
    return [
        f"The log has too few jobs of {quoted_list([system.names[k] for k in rare], 3)} to judge a target "
        f"on, as few as {jobs[rare].min():,}. When those few came, and how long they took, may decide the "
        "answer. Use a longer log, pool them with log.other_classes, or set demand: typical_week."
    ]


def heavy_weight_warnings(system: System, candidate: Candidate) -> list[str]:
    """Warn if a few heavy rows hold most of a label's weight, so that the bootstrap cannot see the tail."""
    effective, counted = effective_rows(system, candidate), rows_by_label(system, candidate.actual_counts)
    label = int(effective.argmin())
    if effective[label] >= min(_MIN_EFFECTIVE_ROWS, counted[label] / 2):
        return []
    return [
        f"A few heavy rows hold most of the weight: the {counted[label]:,} rows of "
        f"{system.label_names[system.labels[label]]!r} count as {effective[label]:.0f}. So costs may be far "
        "too low, even beyond their intervals. The savings depend less on that. Label more rows."
    ]


def small_sample_warnings(
    system: System, paths: int, savings: Collection[Saving], mean_weight: float = 1.0
) -> list[str]:
    """Warn if simulated costs rest on only a few costly jobs."""
    if not savings:
        return []
    rare_classes = _undersampled_classes(
        system, paths, min(savings, key=lambda saving: saving.cost), mean_weight
    )
    # A count of n events has a relative standard error of 1/√n.
    is_imprecise = any(saving.cost**2 < _MIN_EVENTS * saving.stderr**2 for saving in savings)
    if not (rare_classes or is_imprecise):
        return []
    jobs = f"jobs of {quoted_list(rare_classes, 3)}" if rare_classes else "jobs"
    return [
        f"Too few costly {jobs} are simulated. So the choice, the savings and their intervals are not to be "
        "trusted. Raise select.paths."
    ]


def _undersampled_classes(system: System, paths: int, cheapest: Saving, mean_weight: float) -> list[str]:
    """Name the classes that may cause much of the cost, and whose costly jobs are hardly simulated."""
    mean_sojourn = cheapest.overall.mean_time_to_decision if cheapest.overall else 0
    # A cost is per time unit in the long run, and otherwise for the whole horizon.
    charged_jobs = mean_weight * system.arrival_rates * (1 if system.is_long_run else system.horizon)
    simulated_jobs, names = _expected_jobs(system, paths), []
    for k, job_class in enumerate(system.classes):
        # Under any policy, a job costs something if its review alone outlasts the deadline.
        deadline = first_deadline(system.costs[k])
        costly_share = (
            1 - probability_within(job_class.service, deadline * job_class.service_rate) if deadline else 1
        )
        costly_sojourn = deadline + max(mean_sojourn, 1 / job_class.service_rate)
        class_cost = charged_jobs[k] * costly_share * system.costs[k](costly_sojourn)
        if (
            simulated_jobs[k] * costly_share < _MIN_EVENTS
            and class_cost > _MIN_COST_SHARE * cheapest.cost > 0
        ):
            names.append(system.names[k])
    return names


def _expected_jobs(system: System, paths: int) -> np.ndarray:
    return job_budget(system, paths) * system.arrival_rates / system.arrival_rates.sum()


def excluded_baseline_warnings(
    system: System,
    plan: StrategyResult,
    savings: Mapping[str, tuple[StrategyResult, Interval | None]],
    allowed: Collection[ResolvedPolicy],
) -> list[str]:
    """Warn if a baseline that is not `allowed` is significantly cheaper, and misses no further target.

    `savings` has each baseline's result, with the confidence interval of the plan's saving over it.
    """

    def is_missed(result: StrategyResult) -> np.ndarray:
        return miss_ratios(system, result.within_target or np.ones(len(system))) > 1

    for name in sorted(BASELINES.keys() & savings.keys(), key=lambda name: (savings[name][0].cost, name)):
        baseline, interval = savings[name]
        policy = POLICIES[name]
        is_cheaper = interval and interval[1] < 0  # even the upper limit of the plan's saving is negative
        if policy not in allowed and is_cheaper and (is_missed(baseline) <= is_missed(plan)).all():
            return [
                f"The plan is only the best of select.policies, which leaves out {name} ({policy.label}). "
                f"That costs {1 - baseline.cost / plan.cost:.1%} less than the plan."
            ]
    return []


def uninformative_score_warnings(table: ScoreTable | None, model: str) -> list[str]:
    """Warn unless, within groups, the class depends significantly on the model's score.

    Pearson's chi-squared test detects any kind of dependence, and the Kruskal–Wallis test needs fewer rows of
    a rare class. Either suffices, after the Bonferroni correction for both tests and all the table's models.
    """
    from scipy.special import chdtrc  # slow to import, and every command loads this module

    if table is None or len(table.system) == len(table.system.groups):  # each group has only one class
        return []
    rows, system = table.val, table.system
    scores = row_scores(rows, model, urgencies(table, model))
    category = _quartile_categories(scores) if scores.dtype.kind == "f" else scores
    counts = contingency_table((len(system), int(category.max()) + 1), rows.true_class, category)

    def pearson(classes: list[int]) -> tuple[float, int]:
        actual = counts[classes]
        actual = actual[np.ix_(actual.any(axis=1), actual.any(axis=0))]
        expected = np.outer(actual.sum(axis=1), actual.sum(axis=0)) / actual.sum()
        return ((actual - expected) ** 2 / expected).sum(), (actual.shape[0] - 1) * (actual.shape[1] - 1)

    def kruskal_wallis(classes: list[int]) -> tuple[float, int]:
        from scipy.stats import kruskal

        samples = [scores[rows.true_class == k] for k in classes if counts[k].any()]
        can_rank = len(samples) > 1 and np.ptp(np.concatenate(samples))
        return (kruskal(*samples).statistic, len(samples) - 1) if can_rank else (0.0, 0)

    tests = pearson, kruskal_wallis
    for test in tests:
        # Groups are independent, so their chi-squared statistics and degrees of freedom add.
        statistic, dof = np.sum([test(classes) for classes in classes_by_group(system)], axis=0)
        if dof and chdtrc(dof, statistic) * len(rows.values) * len(tests) < _SCORE_ALPHA:
            return []
    subject = "The scores" if model == ONLY_MODEL else f"The scores of {model!r}"
    source = "the groups alone" if len(system.groups) > 1 else "chance, or from the jobs' ages alone"
    return [
        f"{subject} tell nothing about a job's class, as far as {len(rows):,} labelled rows show, with "
        f"{rows_by_label(system, counts).min():,} of the rarest label. Any saving may come from {source}. "
        "Check that these are the right scores, or label more rows."
    ]


def _quartile_categories(scores: np.ndarray) -> np.ndarray:
    """Number the scores by quartile. Scores tied at a quartile's edge form a category of their own."""
    edges = np.quantile(scores[:: len(scores) // _QUARTILE_SAMPLE + 1], (0.25, 0.5, 0.75))
    return np.searchsorted(edges, scores, "left") + np.searchsorted(edges, scores, "right")
