"""Fit a plan on a log's earlier days by replaying them, and evaluate it on the held-out later days.

`replay` calls `fit_on_earlier_days`, replays the resulting strategy, and then calls `compare_with_baselines`.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from evaluate.candidates import Candidate, threshold_candidates
from evaluate.combining import as_output, cross_fit
from evaluate.comparison.baselines import sorted_by
from evaluate.comparison.bootstrap import MIN_BLOCKS, DayBootstrap
from evaluate.comparison.diagnostics import excluded_baseline_warnings, uninformative_score_warnings
from evaluate.comparison.evaluators import LogEvaluator
from evaluate.comparison.search import search
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import with_costs
from evaluate.inputs.amounts import SIGNALS
from evaluate.inputs.exported_log import combined_names
from evaluate.replay.evaluator import Deployment, Replayer, ReplayOptions, Summary
from evaluate.replay.results import BaselineComparison, FittedPlan
from evaluate.replay.routing import Routing, draw_from_rows, plan_candidate
from evaluate.replay.workload import ReplayInputs
from evaluate.review_log.hours import cycle_of
from evaluate.review_log.jobs import UNLABELLED, Log
from evaluate.review_log.unlabelled import bands_of, share_out
from evaluate.score_table import COMBINED, Sample, ScoreTable, with_weights_like
from evaluate.selection.short_list import make_short_list
from evaluate.staffing import PlanSummary
from queueing.errors import InputError
from queueing.policies.policy import ResolvedPolicy, Settings
from queueing.policies.registry import deployable_policies
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.simulator.outcomes import Record
from queueing.system import System
from queueing.system.description import describe

# These are conventions. Fewer training jobs cannot support a plan, and more only slow the search.
_MIN_TRAINING_JOBS, _MAX_TRAINING_JOBS = 30, 300_000
# So few blocks of days give the paired test little power, and are replaced by this many equal blocks of jobs.
_MIN_REPLICATIONS = 8
# The training jobs end at a midnight only if one lies within this share of the jobs from the middle job.
_MAX_SPLIT_OFFSET = 0.3


class Candidates(NamedTuple):
    """The candidates worth trying, lowest regret first, and the two that the baselines run on."""

    short_list: list[Candidate]
    base: Candidate
    base_bins: Candidate

    @classmethod
    def unfitted(cls, routing: Routing, system: System, plan: Plan | None) -> "Candidates":
        """Return the candidates that need no fit: a deployed plan's, and the naive base model."""
        naive = routing.naive_candidate(system)
        first = plan_candidate(plan) if plan else naive
        return cls([first], naive if routing.source in ("log", "drawn") else first, first)


class Fit(NamedTuple):
    """A strategy that was selected on the training days, and what it was selected from."""

    training_days: DayBootstrap
    candidates: Candidates
    system: System  # with the training days' rates
    deployment: Deployment
    policies: list[ResolvedPolicy]
    warnings: list[str]
    tuned: dict[str, Settings]  # as in `SearchResult`


def with_combined_scores(inputs: ReplayInputs, table: ScoreTable | None) -> Log:
    """Return the log with the model `combined`, if it has the columns for that.

    The combination is the deployed plan's, or else the table's, or else is fitted to the log's earlier half.
    """
    log, system = inputs.log, inputs.file.outline
    columns = inputs.file.log_options.combine or combined_names(log.columns.get(SIGNALS, ()))
    combination = inputs.plan.form.combination if inputs.plan else None
    if log.signals is None:
        if columns and not (table or combination):
            raise InputError(f"{log.source} lacks a column that combine names. Add it, or give scores=FILE.")
        return log
    if table and not combination:
        combination = table.form_of(COMBINED).combination
    fitted_rows, held_out = np.empty(0, int), np.empty((0, len(system.labels)))
    if not combination:
        earlier_half = _training_jobs(log, 0) or slice(0, 0)
        fitted_rows = earlier_half.start + np.flatnonzero(log.is_labelled[earlier_half])
        if not len(fitted_rows):
            raise InputError(f"{log.source} has too few labelled jobs to fit combine. Give scores=FILE too.")
        combination, held_out = cross_fit(
            system, columns, log.signals[fitted_rows], log.true_class[fitted_rows]
        )
    probabilities = combination.probabilities(log.signals)
    probabilities[fitted_rows] = held_out
    probabilities[np.isnan(log.signals).all(axis=1)] = np.nan  # such a job was not scored
    outputs, forms = (
        {COMBINED: as_output(system, probabilities)},
        {COMBINED: ScoreForm(combination=combination)},
    )
    return replace(log, outputs=log.outputs | outputs, forms=log.forms | forms)


def fit_on_earlier_days(
    inputs: ReplayInputs,
    replayer: Replayer,
    table: ScoreTable | None,
    options: ReplayOptions,
    fcfs_record: Record,
    first_job: int,
    notes: list[str],
) -> Fit | None:
    """Select a strategy on the earlier half of the jobs from `first_job` on.

    If that is impossible, add the reason to `notes` and return None.
    """
    log, routing = replayer.log, replayer.routing
    jobs = _training_jobs(log, first_job)
    if jobs is None:
        notes.append("The log has too few jobs to fit a plan on one part and judge it on the rest.")
        return None
    training_log = log.only(jobs)
    system = _estimate_system(training_log, inputs, replayer)
    label_counts = np.bincount(training_log.true_class[training_log.is_labelled], minlength=len(system))

    if routing.source == "log" and label_counts.all():
        table = _table_from_log(training_log, routing, jobs, system)
    elif routing.source == "drawn" and table:
        # Fit on validation rows alone. Model names follow the routing, which may have adopted the plan's.
        outputs = dict(zip(routing.rows.values, table.val.values.values(), strict=True))
        table = replace(table, system=system, val=replace(table.val, values=outputs), test=None)
        own_stream = np.random.default_rng([options.seed, 2])
        routing = draw_from_rows(table, table.val, log, own_stream)
        if table.val.weight is None and training_log.weight is not None:
            table = with_weights_like(table, training_log.true_class, training_log.weight)
    else:
        table = None

    if table:
        thresholded = threshold_candidates(table, options.thresholds)
        short_list = make_short_list(system, thresholded, table, options.select, options.seed)
        candidates = Candidates(short_list.candidates, short_list.base, short_list.base_bins.candidate)
    elif inputs.plan or routing.source == "known":
        candidates = Candidates.unfitted(routing, system, inputs.plan)
    else:
        notes.append(
            f"No job of the earlier days is labelled {system.names[label_counts.argmin()]}, so no plan could "
            "be fitted. Use a longer log, or pool that class with log.other_classes."
        )
        return None

    days = DayBootstrap.of(log, jobs, fcfs_record.queue_time, replayer.seed)
    policies = deployable_policies(system, options.select.policies, candidates.short_list[0].has_weights)
    evaluator = _log_evaluator(replayer, routing.only(days.jobs), system, days)
    selected = search(
        evaluator, candidates.short_list, policies, sorted_by(candidates.base, candidates.base_bins)
    )
    strategy, derived_costs = selected.strategy_and_costs(system)
    deployment = Deployment(strategy, with_costs(system, derived_costs))
    warnings = uninformative_score_warnings(table, strategy.candidate.model)
    return Fit(days, candidates, system, deployment, policies, warnings, selected.tuned)


def compare_with_baselines(
    fit: Fit, held_out_days: DayBootstrap, refitted: Summary, baselines: dict[str, Summary]
) -> FittedPlan:
    """Return the fitted plan with its saving over each baseline. All summaries are of the held-out days."""
    comparisons = {
        name: BaselineComparison(baseline.result, *held_out_days.saving(refitted.costs, baseline.costs))
        for name, baseline in baselines.items()
    }
    savings = {name: (comparison.result, comparison.interval) for name, comparison in comparisons.items()}
    return FittedPlan(
        plan=PlanSummary.of(fit.deployment.strategy, fit.system),
        fitted_on=fit.training_days.period,
        judged_on=held_out_days.period,
        result=refitted.result,
        rivals=comparisons,
        warnings=[
            *excluded_baseline_warnings(fit.system, refitted.result, savings, fit.policies),
            *fit.warnings,
        ],
    )


def _training_jobs(log: Log, first: int) -> slice | None:
    """Return about the first half of the jobs from `first` on, or None if they are too few.

    Where it can, the split is at a midnight, and leaves enough later days for a confidence interval.
    """
    count = len(log) - first
    end = middle = first + count // 2
    midnights = first + np.flatnonzero(np.diff(log.day[first:])) + 1  # the first job of each new day
    if len(midnights) > MIN_BLOCKS:
        midnights = midnights[: 1 - MIN_BLOCKS]  # at least MIN_BLOCKS days follow each of these
    if len(midnights):
        nearest = int(midnights[np.abs(midnights - middle).argmin()])
        if abs(nearest - middle) <= _MAX_SPLIT_OFFSET * count:
            end = nearest
    first = max(end - _MAX_TRAINING_JOBS, first)
    both_span_time = log.arrival[first] < log.arrival[max(end - 1, 0)] and log.arrival[end] < log.arrival[-1]
    return slice(first, end) if end - first >= _MIN_TRAINING_JOBS and both_span_time else None


def _estimate_system(training_log: Log, inputs: ReplayInputs, replayer: Replayer) -> System:
    """Estimate the system from the training days. If they miss part of a cycle, use the whole log's shape."""
    file = inputs.file
    if cycle_of(training_log) < cycle_of(replayer.log):
        whole_log = describe(replayer.team)
        weekly_shape = {key: whole_log[key] for key in ("arrival_profile", "shifts") if key in whole_log}
        file = replace(file, declared=weekly_shape | file.declared)
    return file.system(training_log, fallback=replayer.system)


def _table_from_log(training_log: Log, routing: Routing, jobs: slice, system: System) -> ScoreTable:
    outputs = {model: values[jobs] for model, values in routing.rows.values.items()}
    # Impute the missing labels again, as the first imputation saw the held-out days' labels too.
    labels = np.where(training_log.is_labelled, training_log.true_class, UNLABELLED)
    score_bands = bands_of(next(iter(outputs.values())), len(training_log))
    true_class = share_out(labels, training_log.group, score_bands, system)
    return ScoreTable(system, Sample(true_class, training_log.group, outputs, training_log.weight), None, [])


def _log_evaluator(replayer: Replayer, routing: Routing, system: System, days: DayBootstrap) -> LogEvaluator:
    """Return an evaluator that replays the days of `routing`, with each block as a replication."""
    workload = replayer.workload.between(days.jobs.start, days.jobs.stop)
    queues, weights = cache(routing.queues), replayer.cost_weights(routing)

    def serve(strategy: Strategy) -> Record:
        return workload.server(strategy, system)(queues(strategy.layout))

    if days.period.blocks > _MIN_REPLICATIONS:
        return LogEvaluator(system, serve, days.block_starts, weights)
    return LogEvaluator(
        system, serve, np.linspace(0, days.period.jobs, _MIN_REPLICATIONS + 1).astype(int), weights
    )
