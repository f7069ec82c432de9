"""Measure what a strategy saves over others, on fresh simulated jobs.

Confidence intervals cover two independent errors: the Monte Carlo error of the simulation, and the sampling
error of the labelled rows, which is estimated by simulating bootstrap resamples of them. On a log's days they
cover the sampling error of those days too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from evaluate.candidates import Candidate, classes_by_label, normalise_counts, rows_by_label
from evaluate.comparison.baselines import BASELINES, baseline_names
from evaluate.comparison.bootstrap import SIMULATED_RESAMPLES, RowBootstrap
from evaluate.comparison.days import LATER, day_error, on_half
from evaluate.comparison.inference import JOINT_INTERVALS, Interval, Measurement, divide_or_nan
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import lost_target_warnings, simulated_intervals, simulated_shares, verdicts
from evaluate.layouts import WeightedCells, light_limit
from queueing.policies import policy_named
from queueing.simulator import Arm, simulate
from queueing.simulator.jobs import Rows, row_arrays
from queueing.simulator.outcomes import Simulation
from queueing.simulator.service import LightJobs, Service, min_replications
from queueing.system import System
from queueing.system.shifts import HOURS_A_DAY

# The resamples share at most this many paths, a convention that bounds their time. A rare class's target may
# need more, so with targets they get half of `paths` if that is larger.
_MAX_RESAMPLE_PATHS = 5_000
# A saving of under this many standard errors is a close call. The closest few are resampled on this many
# times the jobs, which halves the noise. These are conventions too.
_CLOSE_CALL, _MAX_CLOSE_CALLS, _CLOSE_CALL_FACTOR = 6, 2, 4
# The days' sampling error comes from this many replications, and so is itself off by about 1/√(2n), or 12%.
_DAY_REPLICATIONS = 32


@dataclass(frozen=True)
class Saving:
    """A strategy's simulated `cost`, and the share of it that the recommended strategy saves.

    Standard errors cover the Monte Carlo error alone. `interval` (of the `saving`), `cost_interval` and
    `within_target_intervals` are 95% confidence intervals that also cover the rows' sampling error.
    `within_target_margin` is the distance from each share to the farther end of its interval.

    `overall` is the service over all jobs, and the lists are by class. `within_target` is the share of jobs
    that met their target, or None without targets. `is_settled` is False if a queue kept growing.
    `settings` are the policy's, and `light_jobs` has the longest waits of the lightest jobs.
    """

    candidate: str
    policy: str
    cost: float
    stderr: float
    saving: float
    saving_stderr: float
    interval: Interval | None = None
    overall: Service[float] | None = None
    within_target: list[float] | None = None
    within_target_stderr: list[float] | None = None
    is_settled: bool = True
    cost_interval: Interval | None = None
    within_target_margin: list[float] | None = None
    mean_queue_time: list[float] | None = None
    within_target_intervals: list[Interval] | None = None
    settings: tuple[float, ...] = ()
    light_jobs: LightJobs | None = None
    misses_target: bool = False  # significantly
    on_all_days: Service[float] | None = None  # of a log, where `overall` is on the later half

    def __repr__(self) -> str:
        interval = " ({:.1%} to {:.1%})".format(*self.interval) if self.interval else ""
        return (
            f"<Saving of {self.saving:.1%}{interval} over {self.candidate} with {self.policy}, which costs "
            f"{self.cost:.4g}>"
        )


def simulate_savings(
    system: System, strategies: Sequence[Strategy], paths: int, seed: int, accounting: str = "horizon"
) -> list[Saving]:
    """Simulate the strategies on common random numbers, and return what the first saves over each.

    Jobs are routed as the test rows were, and no review is pre-empted. Of a log's days, the later ones are
    used.
    """
    distinct = list(dict.fromkeys(strategies))
    arms = [strategy.arm() for strategy in distinct]
    day_errors = _DayErrors.of(system, arms, paths, seed)
    system, first = on_half(system, LATER), strategies[0].candidate
    light_below = light_limit(first.rows.table) if first.rows and first.weighs_costs else 0.0
    run = simulate(
        system,
        arms,
        paths=paths,
        seed=seed,
        accounting=accounting,
        service=True,
        show_progress=True,
        light_below=light_below,
    )
    dof = run.paths - 1
    resampled = simulate_resamples(system, distinct, paths, seed, accounting)
    cost_factors, ratio_factors = _relative_to_observed(resampled.costs), resampled.ratio_factors()
    # The resamples' short runs add noise of their own, which must not decide a close call against a baseline.
    ratios = np.array([run.ratio(0, i).value for i in range(len(distinct))])
    evidence = divide_or_nan(abs(1 - ratios), ratios * ratio_factors.std(axis=0))  # in standard errors
    close = [
        i for i in np.argsort(evidence) if evidence[i] < _CLOSE_CALL and distinct[i].policy.name in BASELINES
    ]
    if close := close[:_MAX_CLOSE_CALLS]:
        rerun = [distinct[i] for i in (0, *close)]
        longer = simulate_resamples(system, rerun, paths, seed, accounting, _CLOSE_CALL_FACTOR)
        ratio_factors[:, close] = longer.ratio_factors()[:, 1:]

    savings = {}
    for i, (strategy, outcome) in enumerate(zip(distinct, run, strict=True)):
        assert outcome.by_class
        cost_ratio, ratio_stderr = run.ratio(0, i)
        saving = Measurement(1 - cost_ratio, ratio_stderr, dof)
        saving = saving.plus(resampled.sampling_error(-cost_ratio * ratio_factors[:, i]))
        cost = Measurement(outcome.cost, outcome.stderr, dof)
        cost = cost.plus(resampled.sampling_error(outcome.cost * cost_factors[:, i]))
        share_errors = resampled.share_errors(i)
        if day_errors:
            saving, cost = (
                saving.plus(day_errors.ratio(i, cost_ratio)),
                cost.plus(day_errors.cost(i, outcome.cost)),
            )
            share_errors = list(map(Measurement.plus, share_errors, day_errors.shares(i)))
        savings[strategy] = Saving(
            candidate=strategy.candidate.name,
            policy=strategy.policy.name,
            cost=outcome.cost,
            stderr=outcome.stderr,
            saving=saving.value,
            saving_stderr=ratio_stderr,
            interval=saving.interval(JOINT_INTERVALS, upper=1),
            overall=outcome.overall,
            is_settled=outcome.is_settled,
            cost_interval=cost.interval(JOINT_INTERVALS, lower=0),
            mean_queue_time=outcome.by_class.mean_queue_time.tolist(),
            settings=strategy.settings,
            light_jobs=outcome.light_jobs,
            on_all_days=day_errors.run[i].overall if day_errors else None,
        )
        if system.has_targets:
            shares = simulated_shares(system, outcome)
            intervals = simulated_intervals(system, outcome, dof, JOINT_INTERVALS, share_errors)
            savings[strategy] = replace(
                savings[strategy],
                within_target=shares.tolist(),
                within_target_stderr=outcome.by_class.within_target_stderr.tolist(),
                within_target_margin=abs(np.transpose(intervals) - shares).max(axis=0).tolist(),
                within_target_intervals=intervals,
                misses_target="missed" in verdicts(system, shares.tolist(), intervals).values(),
            )
    return [savings[strategy] for strategy in strategies]


@dataclass(frozen=True, eq=False)
class _DayErrors:
    """The sampling errors of a log's later days, from a `run` on all of its days, which show more variety."""

    system: System
    run: Simulation
    later_jobs: float

    @classmethod
    def of(cls, system: System, arms: list[Arm], paths: int, seed: int) -> "_DayErrors | None":
        if not (days := system.days):
            return None
        run = simulate(
            system, arms, paths=max(paths // 2, 2), runs=_DAY_REPLICATIONS, seed=seed, show_progress=True
        )
        days_jobs = system.arrival_rates.sum() * HOURS_A_DAY * days.hour
        return cls(system, run, days_jobs * len(days.halves[LATER]))

    def ratio(self, i: int, observed: float) -> Measurement:
        ratio, stderr = self.run.ratio(0, i)
        return self._scaled(stderr * observed / ratio if ratio else stderr)

    def cost(self, i: int, observed: float) -> Measurement:
        return self._scaled(self.run[i].stderr * observed / (self.run[i].cost or 1))

    def shares(self, i: int) -> list[Measurement]:
        by_class = self.run[i].by_class
        assert by_class
        return list(map(self._scaled, np.nan_to_num(by_class.within_target_stderr)))

    def _scaled(self, stderr: float) -> Measurement:
        return day_error(self.system, stderr, self.run[0].jobs.sum(), self.later_jobs)


def targets_lost_to_baselines(system: System, savings: Mapping[str, Saving]) -> list[str]:
    """Warn of each target that the strategy named "recommended" misses and a baseline meets."""
    baselines = {policy_named(name).label: savings[name] for name in baseline_names() if name in savings}
    return lost_target_warnings(system, savings["recommended"], baselines) if savings else []


@dataclass(frozen=True, eq=False)
class ResampledResults:
    """Simulated results under several variants of each strategy's confusion matrix.

    Variant 0 is the observed matrix, variant 1 the one that the plan fitted (the observed one again if there
    are test rows), and the bootstrap resamples follow.
    """

    costs: np.ndarray  # by variant and strategy
    within_target: np.ndarray  # by variant, strategy and class
    resolution: np.ndarray  # by strategy and class: a change in a share that so short a simulation may miss
    dof: float

    def sampling_error(self, by_variant: np.ndarray, resolution: float = 0.0) -> Measurement:
        """Return the rows' sampling error in a statistic, as a measurement of 0 to add to its estimate.

        The estimate is optimistic if the plan was fitted to these rows, or if they lack its rare mistakes.
        So the allowance for bias covers the fitted variant, the mean of the resamples, and ± `resolution`.
        """
        fitted, *resampled = by_variant[1:] - by_variant[0]
        shifts = -resolution, resolution, fitted, float(np.mean(resampled))
        return Measurement(0.0, float(np.std(resampled, ddof=1)), self.dof, min(shifts), max(shifts))

    def ratio_factors(self) -> np.ndarray:
        """Return the first strategy's cost over each one's, by variant and relative to the observed ratio."""
        return _relative_to_observed(_divide_or_zero(self.costs[:, :1], self.costs))

    def share_errors(self, i: int) -> list[Measurement]:
        """Return the rows' sampling error in each class's share within target, under strategy `i`."""
        return list(map(self.sampling_error, self.within_target[:, i].T, self.resolution[i]))


def simulate_resamples(
    system: System,
    strategies: Sequence[Strategy],
    paths: int,
    seed: int,
    accounting: str = "horizon",
    factor: int = 1,
) -> ResampledResults:
    """Simulate the strategies under bootstrap resamples of the rows, on `factor` times the usual jobs."""
    costs = np.zeros((2 + SIMULATED_RESAMPLES, len(strategies)))  # the observed and fitted variants lead
    shares = np.zeros((*costs.shape, len(system)))
    resolution = np.zeros(shares.shape[1:])
    first_candidate = strategies[0].candidate
    if not first_candidate.counted:  # its matrix was given, and not estimated from rows
        return ResampledResults(costs, shares, resolution, np.inf)

    variants = (_weighted_variants if first_candidate.weighs_costs else _matrix_variants)(
        system, strategies, seed
    )
    arms = [
        replace(arm, actual=actual)
        for i, arm in enumerate(map(Strategy.arm, strategies))
        for actual in variants[i]
    ]
    max_paths = max(_MAX_RESAMPLE_PATHS, paths // 2 if system.has_targets else 0)
    paths = max(factor * min(paths, max_paths) // SIMULATED_RESAMPLES, 2)
    runs = min_replications(system, paths)
    run = simulate(system, arms, paths=paths, runs=runs, seed=seed, accounting=accounting, show_progress=True)

    all_outcomes = iter(run)
    for i, strategy in enumerate(strategies):
        outcomes = [next(all_outcomes) for _ in variants[i]]
        costs[:, i] = [outcome.cost for outcome in outcomes]
        shares[:, i] = np.nan_to_num([simulated_shares(system, outcome) for outcome in outcomes])
        # By the rule of three, n jobs may hide a share of 3/n. But only rerouted jobs can change the share.
        matrices = np.array(
            [_as_matrix(system, actual, len(strategy.layout.nominal)) for actual in variants[i]]
        )
        rerouted_share = abs(matrices - matrices[0]).sum(axis=-1).max(axis=0) / 2
        resolution[i] = np.minimum(3 / np.maximum(outcomes[0].jobs, 1), rerouted_share)
    # The standard error is itself uncertain, as both the resamples and the rarest label's rows are few.
    rarest_label_rows = max(effective_rows(system, first_candidate).min(), 2)
    dof = 1 / (1 / (SIMULATED_RESAMPLES - 1) + 1 / (rarest_label_rows - 1))
    return ResampledResults(costs, shares, resolution, dof)


def effective_rows(system: System, candidate: Candidate) -> np.ndarray:
    """Return each label's number of held-out rows, or with weights Kish's effective number, (Σw)²/Σw²."""
    if not (candidate.rows and candidate.weighs_costs):
        return rows_by_label(system, candidate.actual_counts)
    _, rows = candidate.rows.samples(candidate.model)
    assert rows.weight is not None
    by_label = [rows.weight[np.isin(rows.true_class, classes)] for classes in classes_by_label(system)]
    return np.array([w.sum() ** 2 / (w @ w) if w @ w else len(w) for w in by_label])


def _matrix_variants(
    system: System, strategies: Sequence[Strategy], seed: int
) -> list[list[np.ndarray | Rows]]:
    """Return each strategy's variants of its confusion matrix. A policy that ignores scores needs one."""
    counts = {strategy.layout: strategy.layout.actual_counts for strategy in strategies}
    # Counts alone cannot pair a sort by score × weight with the others.
    rows = strategies[0].candidate.rows if any(layout.weighting for layout in counts) else None
    bootstrap = RowBootstrap(
        system, SIMULATED_RESAMPLES, seed, (rows.table.test or rows.table.val) if rows else None
    )
    matrices, variants = bootstrap.matrices(counts), []
    for strategy in strategies:
        observed, *resampled = matrices[strategy.layout]
        is_fitted = strategy.candidate.test is None and strategy.layout.kind != "sort"
        fitted = strategy.layout.believed if is_fitted else observed
        variants.append([observed, fitted, *resampled] if strategy.policy.uses_scores else [observed])
    return variants


def _weighted_variants(
    system: System, strategies: Sequence[Strategy], seed: int
) -> list[list[np.ndarray | Rows]]:
    """Return each strategy's variants of its weighted rows, all from the same resamples."""
    candidate = strategies[0].candidate
    assert candidate.rows
    _, held_out = candidate.rows.samples(candidate.model)
    rows, frequencies = RowBootstrap(system, SIMULATED_RESAMPLES, seed, held_out).row_frequencies()
    cells = {
        layout: WeightedCells.of(layout, rows) for layout in {strategy.layout for strategy in strategies}
    }
    observed, *resampled = (
        {layout: cells[layout].rows(counts) for layout in cells} for counts in frequencies
    )
    return [[variant[s.layout] for variant in (observed, observed, *resampled)] for s in strategies]


def _as_matrix(system: System, actual: np.ndarray | Rows, queues: int) -> np.ndarray:
    true_class, queue, _, frequency = row_arrays(system, actual, queues)
    counts = np.bincount(true_class * queues + queue, frequency, len(system) * queues)
    return normalise_counts(counts.reshape(-1, queues))


def _relative_to_observed(by_variant: np.ndarray) -> np.ndarray:
    """Divide by the observed variant's value, as the resamples' short runs only show relative changes.

    The observed value may be near 0, so the divisor is at least half of the variants' mean.
    """
    return _divide_or_zero(by_variant, np.maximum(by_variant[0], by_variant.mean(axis=0) / 2))


def _divide_or_zero(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    zeros = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(numerator, denominator, out=zeros, where=denominator > 0)
