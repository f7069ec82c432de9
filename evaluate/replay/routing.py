"""Route a log's jobs to queues, by the classifier's outputs or by the best available substitute for them.

`Replayer` calls `route_jobs` once. The resulting `Routing` then gives each job's queue under any candidate.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from evaluate.candidates import (
    PERFECT_MODEL,
    Candidate,
    assign_queues,
    bins_name,
    prediction_routes,
    threshold_name,
    threshold_routes,
)
from evaluate.comparison.strategy import DEFAULT_THRESHOLD
from evaluate.inputs.logs.classes import paper_names
from evaluate.layouts import weight_bands
from evaluate.review_log.jobs import Log, group_of_class
from evaluate.review_log.unlabelled import spread_evenly
from evaluate.score_table import COMBINED, ONLY_MODEL, Sample, ScoreTable, Splits, base_model
from queueing.errors import InputError, quoted_list
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.system import System

Source = Literal["queues", "log", "drawn", "plan", "known"]


@dataclass(frozen=True, eq=False)
class Routing:
    """The classifier's output for each of a log's jobs: job j's is row `row_of_job[j]` of `rows`.

    `source` says where the outputs come from. In order of preference:

    - queues: the log is the simulator's own record, which names each job's queue.
    - log: the log's scores or predictions.
    - drawn: a random row of the job's class in a score table.
    - plan: a random queue, from a deployed plan's confusion matrix.
    - known: the job's true class.

    A job's weight is the log's, `logged_weight`, or else its row's.
    """

    source: Source
    rows: Sample
    row_of_job: np.ndarray
    forms: dict[str, ScoreForm] = field(default_factory=dict)  # how each model's scores were written
    logged_weight: np.ndarray | None = None

    @cached_property
    def weight(self) -> np.ndarray | None:
        """Each job's weight, if there are any."""
        if self.logged_weight is None and self.rows.weight is not None:
            return self.rows.weight[self.row_of_job]
        return self.logged_weight

    def only(self, jobs: slice) -> "Routing":
        """Return the routing of a range of the jobs."""
        weight = None if self.logged_weight is None else self.logged_weight[jobs]
        return replace(self, row_of_job=self.row_of_job[jobs], logged_weight=weight)

    def queues(self, candidate: Candidate) -> np.ndarray:
        """Return the queue that the candidate or layout routes each job to."""
        if not candidate.weighting or self.source == "queues":  # recorded queues already have their bands
            return assign_queues(self.rows, candidate.model, candidate.routes).astype(np.uint16)[
                self.row_of_job
            ]
        return assign_queues(self._jobs, candidate.model, candidate.routes, candidate.weighting).astype(
            np.uint16
        )

    @cached_property
    def _jobs(self) -> Sample:
        return replace(self.rows.only(self.row_of_job), weight=self.weight)

    def naive_candidate(self, system: System) -> Candidate:
        """Return the base model at the default threshold. It is assumed always right, and so needs no fit."""
        model, classes = base_model(self.rows.values), np.arange(len(system))
        name, kind, routes = model, "prediction", prediction_routes(system)
        if self.rows.has_scores(model):
            name, kind = threshold_name(model, DEFAULT_THRESHOLD), "threshold"
            routes = threshold_routes(system, DEFAULT_THRESHOLD)
        rows = Splits(ScoreTable(system, self.rows if self.weight is None else self._jobs, None, []))
        return Candidate(
            name, model, kind, routes, np.eye(len(system)), None, classes, counted=False, rows=rows
        )


def route_jobs(log: Log, system: System, table: ScoreTable | None, plan: Plan | None, seed: int) -> Routing:
    """Route the log's jobs by the best source that is available."""
    return replace(_best_routing(log, system, table, plan, seed), logged_weight=log.weight)


def _best_routing(
    log: Log, system: System, table: ScoreTable | None, plan: Plan | None, seed: int
) -> Routing:
    rng = np.random.default_rng([seed, 1])  # a stream apart from the replay's other draws
    if plan and (routing := _from_recorded_queues(log, plan)):
        return routing
    if _has_outputs(log):
        if not (plan or log.is_labelled.any()):
            raise InputError(
                f"{log.source} has scores and no labels that show what they mean. Add labels, or give "
                "replay.plan, whose Q then stands in for them."
            )
        routing = _from_log(log, rng)
    elif table:
        routing = draw_from_rows(table, table.test or table.val, log, rng)
    elif plan:
        return _from_confusion(log, plan, rng)
    else:
        classes = np.arange(len(system))
        return Routing(
            "known", Sample(classes, group_of_class(system), {PERFECT_MODEL: classes}), log.true_class
        )
    return _match_to_plan(routing, plan) if plan else routing


def draw_from_rows(table: ScoreTable, rows: Sample, log: Log, rng: np.random.Generator) -> Routing:
    """Give each job the outputs of a random row of its class, and if possible of its weight band."""
    job_keys, row_keys = log.true_class, rows.true_class
    row_of_job = _draw_matching_rows(job_keys, row_keys, rng)
    if log.weight is not None and rows.weight is not None:
        bands, classes = weight_bands(table).bands, len(table.system)
        job_keys, row_keys = job_keys + classes * bands(log.weight), row_keys + classes * bands(rows.weight)
        row_of_job = np.where(
            np.isin(job_keys, row_keys), _draw_matching_rows(job_keys, row_keys, rng), row_of_job
        )
    return Routing("drawn", rows, row_of_job, table.forms, log.weight)


def plan_candidate(plan: Plan) -> Candidate:
    """Rebuild the candidate that a plan was made from."""
    route = plan.routes[0]  # each group has a route, and all are of one kind
    name, kind = (plan.model, "prediction") if route.predictions else (bins_name(plan.model), "bins")
    has_one_cut = len(route.cuts) == 1 and not route.urgency
    if has_one_cut and plan.routes == threshold_routes(plan.system, route.cuts[0]):
        name, kind = threshold_name(plan.model, route.cuts[0]), "threshold"
    return Candidate(
        name,
        plan.model,
        kind,
        plan.routes,
        plan.confusion,
        None,
        plan.nominal,
        counted=False,
        weighting=plan.weighting,
    )


def adopt_model_name(plan: Plan, log: Log, table: ScoreTable | None) -> Plan:
    """Rename the plan's model after the only model with scores, so that a refitted plan has the new name."""
    models = list(log.outputs if _has_outputs(log) else table.val.values if table else [])
    if len(models) != 1 or models[0] in (ONLY_MODEL, COMBINED, plan.model):
        return plan
    log.notes.append(f"The plan is for the model {plan.model}, and is checked on the scores of {models[0]}.")
    return replace(plan, model=models[0])


def impute_classes(log: Log, plan: Plan, queue_of_job: np.ndarray) -> Log:
    """Give an unlabelled log's jobs classes, in the mix that the plan expects in each queue."""
    flow, true_class = plan.system.arrival_rates[:, None] * plan.confusion, log.true_class.copy()
    for queue in np.unique(queue_of_job):
        in_queue = queue_of_job == queue
        if flow[:, queue].any():
            true_class[in_queue] = spread_evenly(flow[:, queue], int(in_queue.sum()))
    return replace(log, true_class=true_class)


def is_scored(log: Log, model: str) -> np.ndarray:
    """Return whether each job has a score from `model`, or else the first model. True if the log has none."""
    outputs = log.outputs.get(model, next(iter(log.outputs.values()), None))
    return np.ones(len(log), bool) if outputs is None else _is_present(outputs)


def _is_present(outputs: np.ndarray) -> np.ndarray:
    """Missing scores and probabilities are NaN, and missing predictions are negative."""
    if outputs.ndim == 2:
        return ~np.isnan(outputs[:, 0])
    return ~np.isnan(outputs) if outputs.dtype.kind == "f" else outputs >= 0


def _has_outputs(log: Log) -> bool:
    return any(_is_present(outputs).any() for outputs in log.outputs.values())


def _from_log(log: Log, rng: np.random.Generator) -> Routing:
    """Use the log's own outputs. A missing one is copied from a random job of the same group."""
    by_model = {}
    for model, outputs in log.outputs.items():
        is_present = _is_present(outputs)
        if not is_present.any():
            continue
        by_model[model] = outputs.copy()
        if missing := np.count_nonzero(~is_present):
            log.notes.append(
                f"Jobs with no score from {model} take a random other's, which tells nothing of their "
                f"class: {missing:,} of {len(log):,}."
            )
            donors = _draw_matching_rows(log.group[~is_present], log.group[is_present], rng)
            by_model[model][~is_present] = outputs[is_present][donors]
    return Routing("log", Sample(log.true_class, log.group, by_model), np.arange(len(log)), log.forms)


def _draw_matching_rows(job_keys: np.ndarray, row_keys: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a row for each job from those with its key, or from all rows if none has that key."""
    row_of_job = np.empty(len(job_keys), np.int64)
    for key in np.unique(job_keys):
        has_key, matching = job_keys == key, np.flatnonzero(row_keys == key)
        row_of_job[has_key] = rng.choice(
            matching if len(matching) else len(row_keys), np.count_nonzero(has_key)
        )
    return row_of_job


def _from_confusion(log: Log, plan: Plan, rng: np.random.Generator) -> Routing:
    queue_of_job = np.empty(len(log), np.int64)
    for k, shares in enumerate(plan.plain_confusion):
        in_class = log.true_class == k
        queue_of_job[in_class] = rng.choice(len(shares), np.count_nonzero(in_class), p=shares / shares.sum())
    return _from_queues("plan", plan, queue_of_job)


def _from_recorded_queues(log: Log, plan: Plan) -> Routing | None:
    """Use the log's column of queues, if it has one whose names are those of the plan's queues."""
    if log.queue is None:
        return None
    names, codes = np.unique(log.queue, return_inverse=True)
    bin_names = replace(plan_candidate(plan), kind="bins").queue_names(plan.system)
    for plan_names in (bin_names, plan.system.names, paper_names(plan.system)):
        if set(names) <= set(plan_names):
            return _from_queues("queues", plan, np.array([plan_names.index(name) for name in names])[codes])
    return None


def _from_queues(source: Source, plan: Plan, queue_of_job: np.ndarray) -> Routing:
    """Treat each queue as a predicted class, with one row. `plan.nominal` is the class that it stands for."""
    queues = np.arange(len(plan.nominal))
    return Routing(source, Sample(plan.nominal, np.zeros_like(queues), {plan.model: queues}), queue_of_job)


def _match_to_plan(routing: Routing, plan: Plan) -> Routing:
    """Require the kind of output that the plan routes by. A lone model is taken to be the plan's."""
    rows, is_from_log = routing.rows, routing.source == "log"
    where = "the log" if is_from_log else "the score table"
    combined = {model for model, form in routing.forms.items() if form.combination}
    if plan.form.combination and plan.model not in combined:
        columns = quoted_list(plan.form.combination.columns)
        raise InputError(f"The plan combines {columns}, and {where} lacks some of those columns. Add them.")
    if not plan.form.combination and combined == set(rows.values):
        raise InputError(f"The plan takes one score, and {where} has only those to combine. Name the plan's.")
    if plan.model not in rows.values:
        if len(rows.values) > 1:
            columns_key = "log.columns" if is_from_log else "columns"
            raise InputError(
                f"The plan's model is {plan.model!r}, and {where} has no column for it. Name one with "
                f"{columns_key}.score_{plan.model}."
            )
        ((model, outputs),) = rows.values.items()
        rows = replace(rows, values={plan.model: outputs})
        routing = replace(routing, rows=rows, forms={plan.model: routing.forms.get(model, plan.form)})
    if plan.routes[0].predictions:  # each group has a route, and all use the same kind of output
        needed, is_available = "prediction", not rows.has_scores(plan.model)
    elif plan.routes[0].urgency:
        needed, is_available = "class probabilities", rows.has_probabilities(plan.model)
    else:
        needed, is_available = "score", rows.has_scores(plan.model)
    if not is_available:
        raise InputError(
            f"The plan sorts by {needed}, and {where} has none for {plan.model!r}. Add that column."
        )
    return routing
