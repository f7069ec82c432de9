"""What the classifier made of each of a log's jobs, and so which queue it joins."""

from dataclasses import dataclass, field, replace

import numpy as np

from evaluate.candidates import (
    Candidate,
    bins_name,
    prediction_routes,
    queues_of,
    threshold_name,
    threshold_routes,
)
from evaluate.comparison.strategy import FLAGGED_FROM
from evaluate.review_log.classes import group_of_class, paper_names
from evaluate.review_log.jobs import Log
from evaluate.review_log.unlabelled import spread_evenly
from evaluate.scores import ONLY_MODEL, Sample, ScoreTable, base_model
from queueing.errors import InputError
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.system import System

KNOWN = "true_class"


@dataclass(frozen=True, eq=False)
class Sorting:
    """Each job is like one of `rows`.

    `source` is log, drawn (from a score table), plan (by its Q), queues (of the simulator's record) or known.
    `forms` has how each model's scores were written.
    """

    source: str
    rows: Sample
    row_of_job: np.ndarray
    forms: dict[str, ScoreForm] = field(default_factory=dict)

    def queues(self, candidate: Candidate) -> np.ndarray:
        return queues_of(self.rows, candidate.model, candidate.routes).astype(np.uint16)[self.row_of_job]

    def trusted(self, system: System) -> Candidate:
        """Return the base model at 0.5, or its predictions, taken to be right. That needs no fitting."""
        model, classes = base_model(self.rows.values), np.arange(len(system))
        name, kind, routes = model, "prediction", prediction_routes(system)
        if self.rows.has_scores(model):
            name, kind = threshold_name(model, FLAGGED_FROM), "threshold"
            routes = threshold_routes(system, FLAGGED_FROM)
        return Candidate(name, model, kind, routes, np.eye(len(system)), None, classes, counted=False)


def candidate_of(plan: Plan) -> Candidate:
    first = plan.routes[0]
    name, kind = (plan.model, "prediction") if first.predictions else (bins_name(plan.model), "bins")
    is_one_cut = len(first.cuts) == 1 and not first.urgency
    if is_one_cut and plan.routes == threshold_routes(plan.system, first.cuts[0]):
        name, kind = threshold_name(plan.model, first.cuts[0]), "threshold"
    return Candidate(name, plan.model, kind, plan.routes, plan.confusion, None, plan.nominal, counted=False)


def sort_jobs(log: Log, system: System, table: ScoreTable | None, plan: Plan | None, seed: int) -> Sorting:
    """By the log's own scores, or else those of `table`, or else by the plan's Q, or else by true class."""
    random = np.random.default_rng([seed, 1])
    if log.output_problem:
        raise InputError(log.output_problem)
    log.notes.extend(log.output_notes)
    if plan and log.queue is not None and (recorded := _recorded_queues(log, plan)):
        return recorded
    if _has_outputs(log):
        if not (plan or log.is_labelled.any()):
            raise InputError(
                f"{log.source} has scores and no labels that show what they mean. Add labels, or give "
                "replay.plan, whose Q then stands in for them."
            )
        sorting = _from_log(log, random)
    elif table:
        sorting = replace(drawn_from(table.test or table.val, log, random), forms=table.forms)
    elif plan:
        return _from_plan(log, plan, random)
    else:
        classes = np.arange(len(system))
        return Sorting("known", Sample(classes, group_of_class(system), {KNOWN: classes}), log.true_class)
    return _for_plan(sorting, plan) if plan else sorting


def drawn_from(rows: Sample, log: Log, random: np.random.Generator) -> Sorting:
    return Sorting("drawn", rows, _one_alike(log.true_class, rows.true_class, random))


def with_classes_of_plan(log: Log, plan: Plan, queue: np.ndarray) -> Log:
    """For a log with no labels: each queue holds the classes that the plan believes."""
    flow, true_class = plan.system.arrival_rates[:, None] * plan.confusion, log.true_class.copy()
    for own in np.unique(queue):
        if flow[:, own].any():
            true_class[queue == own] = spread_evenly(flow[:, own], int((queue == own).sum()))
    return replace(log, true_class=true_class)


def is_scored(log: Log, model: str) -> np.ndarray:
    """Whether the log gives each job's score, by that model or by its only one."""
    values = log.outputs.get(model, next(iter(log.outputs.values()), None))
    return np.ones(len(log), bool) if values is None else _is_filled(values)


def _is_filled(values: np.ndarray) -> np.ndarray:
    if values.ndim == 2:
        return ~np.isnan(values[:, 0])
    return ~np.isnan(values) if values.dtype.kind == "f" else values >= 0


def _from_log(log: Log, random: np.random.Generator) -> Sorting:
    values = {}
    for model, own in log.outputs.items():
        is_filled, own = _is_filled(own), own.copy()
        if not is_filled.any():
            continue
        if blank := np.count_nonzero(~is_filled):
            log.notes.append(
                f"Jobs with no score from {model} take a random other's, which tells nothing of their "
                f"class: {blank:,} of {len(log):,}."
            )
            own[~is_filled] = own[is_filled][_one_alike(log.group[~is_filled], log.group[is_filled], random)]
        values[model] = own
    return Sorting("log", Sample(log.true_class, log.group, values), np.arange(len(log)), log.forms)


def _one_alike(kind: np.ndarray, rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """For each job, a random one of the `rows` of its kind, or of all if none is."""
    drawn = np.empty(len(kind), np.int64)
    for k in np.unique(kind):
        own = np.flatnonzero(rows == k)
        drawn[kind == k] = random.choice(own if len(own) else len(rows), np.count_nonzero(kind == k))
    return drawn


def _has_outputs(log: Log) -> bool:
    return any(_is_filled(values).any() for values in log.outputs.values())


def for_scored_model(plan: Plan, log: Log, table: ScoreTable | None) -> Plan:
    """Give the plan the name of the one model that has scores, so that a plan fitted to them names that."""
    models = list(log.outputs if _has_outputs(log) else table.val.values if table else [])
    if len(models) != 1 or models[0] in (ONLY_MODEL, plan.model):
        return plan
    log.notes.append(f"The plan is for the model {plan.model}, and is checked on the scores of {models[0]}.")
    return replace(plan, model=models[0])


def _for_plan(sorting: Sorting, plan: Plan) -> Sorting:
    """With the plan's model among the others. A lone column with no name is taken to be that model's."""
    rows, where = sorting.rows, "the log" if sorting.source == "log" else "the score table"
    if plan.model not in rows.values:
        if len(rows.values) > 1:
            setting = f"{'log.' * (sorting.source == 'log')}columns.score_{plan.model}"
            raise InputError(
                f"The plan's model is {plan.model!r}, and {where} has no column for it. Name one with "
                f"{setting}."
            )
        ((model, values),) = rows.values.items()
        rows = replace(rows, values={plan.model: values})
        sorting = replace(sorting, forms={plan.model: sorting.forms.get(model, plan.form)})
    needed, is_there = "score", rows.has_scores(plan.model)
    if plan.routes[0].predictions:
        needed, is_there = "prediction", not is_there
    elif plan.routes[0].urgency:
        needed, is_there = "class probabilities", rows.has_probabilities(plan.model)
    if not is_there:
        raise InputError(
            f"The plan sorts by {needed}, and {where} has none for {plan.model!r}. Add that column."
        )
    return replace(sorting, rows=rows)


def _by_queue(source: str, plan: Plan, queue: np.ndarray) -> Sorting:
    queues = np.arange(len(plan.nominal))
    return Sorting(source, Sample(plan.nominal, np.zeros_like(queues), {plan.model: queues}), queue)


def _from_plan(log: Log, plan: Plan, random: np.random.Generator) -> Sorting:
    queue = np.empty(len(log), np.int64)
    for k, chances in enumerate(plan.confusion):
        own = log.true_class == k
        queue[own] = random.choice(len(chances), np.count_nonzero(own), p=chances / chances.sum())
    return _by_queue("plan", plan, queue)


def _recorded_queues(log: Log, plan: Plan) -> Sorting | None:
    """The simulator's own record names each job's queue."""
    assert log.queue is not None
    names, codes = np.unique(log.queue, return_inverse=True)
    bins = replace(candidate_of(plan), kind="bins").queue_names(plan.system)
    for known in (bins, plan.system.names, paper_names(plan.system)):
        if set(names) <= set(known):
            return _by_queue("queues", plan, np.array([known.index(name) for name in names])[codes])
    return None
