"""A plan's rule: in words, as a table of priorities, and what its scheduler takes."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from evaluate.score_table import ONLY_MODEL
from evaluate.selection import Recommendation
from evaluate.staffing import PlanSummary
from pipeline.exports import beside, sql_table_name
from pipeline.report.content import Section, Summary, Table
from pipeline.report.findings import Findings
from pipeline.report.formatting import model_in_words
from queueing.policies import policy_named
from queueing.scheduler.intake import label_as_written
from queueing.scheduler.plan import Plan, ServingOrder
from queueing.scheduler.ranges import format_threshold, score_ranges, why_no_curve_table
from queueing.system import System
from queueing.system.times import UNITS, time_in_words

# The table shows priorities in a few example states, scaled so that the highest is 100.
_SHORT_QUEUE, _LONG_QUEUE = 1, 10
_REVIEWS_IN_A_LONG_WAIT = 10
_HIGHEST_PRIORITY = 100


def why_baseline_is_kept(system: System) -> str:
    """Say why a search kept a baseline, such as the order of arrival, though another policy may cost less."""
    criterion = ", judged by the targets first," if system.has_targets else ""
    return f"no allowed policy{criterion} beat it significantly"


def plan_headline(plan: Recommendation | PlanSummary, knows_classes: bool = False) -> str:
    """State a plan in a few words, for the page's heading."""
    policy = policy_named(plan.policy)
    if policy.is_arrival_order:
        return f"Serve jobs {policy.label}"
    name = f"the policy “{policy.label}”" + ", after overdue jobs" * bool(
        policy.needs_weights and plan.settings
    )
    if knows_classes or plan.model == ONLY_MODEL:
        return f"Deploy {name}"
    return f"Deploy {model_in_words(plan.model)} with {name}"


def plan_in_words(
    plan: Recommendation | PlanSummary,
    system: System,
    lead: str = "Recommended",
    *,
    knows_classes: bool = False,
    lost_targets: Sequence[str] = (),
    is_for_head_count: bool = False,
) -> list[str]:
    """Describe a plan: first by the names that results and settings use, then how it sorts and serves.

    A plan that `knows_classes` on arrival has no model. Sentences on `lost_targets`, which a baseline meets
    and the plan misses, stand beside its name. One that `is_for_head_count` was chosen to need few reviewers.
    """
    policy, caveats = policy_named(plan.policy), "".join(f" {sentence}" for sentence in lost_targets)
    if policy.is_arrival_order:
        why = (
            "no allowed policy was found to need fewer reviewers"
            if is_for_head_count
            else why_baseline_is_kept(system)
        )
        return [
            f"{lead}: {policy.label} ({policy.name}), as {why}."
            f"{caveats} Any plain queue will do, as will our scheduler."
        ]
    serving = plan.description or policy.in_words(plan.settings, system)  # stored results may lack it
    if policy.is_sort:
        model = "" if knows_classes or plan.model == ONLY_MODEL else f" with the model {plan.model!r}"
        why = "" if is_for_head_count else f", as {why_baseline_is_kept(system)}"
        return [f"{lead}: {policy.label} ({policy.name}){model}{why}.{caveats}", f"{serving}."]
    name = plan.policy if plan.candidate == ONLY_MODEL else f"{plan.candidate} with {plan.policy}"
    if knows_classes:
        sorting = "Keep a queue for each class"
    elif plan.model == ONLY_MODEL:
        sorting = _sorting_in_words(plan, "the model's", system)
    else:
        sorting = f"Use the model {plan.model!r}. {_sorting_in_words(plan, 'its', system)}"
    return [f"{lead}: {name}.{caveats} {sorting}.", f"{serving}."]


def _sorting_in_words(plan: Recommendation | PlanSummary, whose: str, system: System) -> str:
    most_cuts, has_groups = max(map(len, plan.cuts.values())), len(plan.cuts) > 1
    if not plan.has_bins:
        if not most_cuts:
            return f"Sort jobs by {whose} predicted class"
        threshold = format_threshold(next(iter(plan.cuts.values()))[0])
        return f"Flag a job if {whose} probability is {threshold} or more"
    if not most_cuts:
        return "Keep one queue for each group" if has_groups else "Keep one queue"
    bins = f"up to {most_cuts + 1} bins in each group" if has_groups else f"{most_cuts + 1} bins"
    if system.is_binary:
        return f"Cut {whose} score into {bins}"
    return (
        f"Cut jobs into {bins} by the urgency of {whose} class probabilities, which is their expected cost "
        "per unit of review time, from 0 to 1"
    )


def add_scheduler(summary: Summary, findings: Findings, stage: str, file: str) -> None:
    """Name a stage's scheduler file as the one to deploy, with its cuts if they fit a sentence."""
    summary.scheduler = findings.path(stage, file)
    plan = findings.plan(stage, file)
    if not plan:
        lost = f"{summary.scheduler} is missing or was changed. To write it again, run:"
        summary.warnings += [lost, findings.command(f"stage={stage}")]
        return
    and_weight = ", and a weight" if plan.weighting else ""
    takes = f"The scheduler takes {plan.intakes()[0].describe_score_form()}{and_weight}."
    ranges = [span for span in score_ranges(plan) if not (span.weights and span.weights[0])]
    if (
        plan.resolved_policy.uses_scores
        and not plan.resolved_policy.is_sort
        and len(plan.routes) == 1
        and len(ranges) > 2
        and ranges[0].prediction is None
    ):
        takes = f"The cuts are {', '.join(span.lower_text for span in ranges[1:])}. {takes}"
    summary.actions[-1] += f" {takes}"


def section(findings: Findings, summary: Summary) -> Section:
    """Build the section on the rule of the scheduler that the summary names."""
    title, path = "The rule to deploy", summary.scheduler
    if not (path and path.parent.name in findings.stored):
        return Section(title)
    if not (plan := findings.plan(path.parent.name, path.name)):
        return Section(title)
    policy = plan.resolved_policy
    if policy.is_sort and not plan.routes[0].predictions:
        return Section(
            title, [f"{_sort_in_sql(plan)} The scheduler sorts in {len(plan.routes[0].queues):,} steps."]
        )
    if table := sql_table_name(plan):
        sql = f"The plan's table of priorities for SQL is {beside(path, table)}"
    else:
        sql = f"The plan has no table of priorities for SQL, as {why_no_curve_table(plan)}."
    return Section(title, [sql], [] if policy.is_arrival_order else [rule_table(plan)])


def _sort_in_sql(plan: Plan) -> str:
    if plan.form.combination:
        return "The rule has no SQL form, as the scheduler combines a job's scores."
    score = "the urgency of a job's class probabilities"
    if labels := plan.system.binary_labels:
        score = f"the probability of {label_as_written(plan.system, labels[0])!r}"
        score += ", and not a logit," if plan.form.logits else ""
    clause = plan.resolved_policy.order_by(plan.parameters[: len(plan.parameters) - len(plan.nominal)])
    return f"In SQL the rule is {clause}, where score is {score} and age is in the queue's time unit."


def rule_table(plan: Plan) -> Table:
    """Tabulate each queue's range of scores, its share of the jobs and its priority, highest scores first."""
    how_to_read, priorities = _priority_columns(plan)
    rates = plan.system.arrival_rates
    shares = rates @ plan.confusion / rates.sum()
    rows = []
    for group, ranges in groupby(score_ranges(plan), lambda span: span.group):
        for span in sorted(
            ranges, key=lambda span: (span.weights or (), span.lower), reverse=not plan.routes[0].predictions
        ):
            jobs = f"{group}: {span.description}" if group else span.description
            cells = [column[span.queue] for column in priorities.values()]
            rows.append((jobs, f"{shares[span.queue]:.1%}", *cells))
    caption = f"{how_to_read} The scheduler's file has every digit."
    headers = ("jobs", "share of all", *priorities)
    return Table("rule", "The rule, queue by queue", headers, rows, caption, max_rows=40)


def _priority_columns(plan: Plan) -> tuple[str, dict[str, list[str]]]:
    """Return how to read the scheduler's own index, and that index by example state and by queue."""
    order, queues = ServingOrder(plan), range(len(plan.nominal))
    if plan.resolved_policy.scale == "tier":
        tiers = [order.index(queue, 1, 0) for queue in queues]
        highest_first = sorted(set(tiers), reverse=True)
        turns = [str(highest_first.index(tier) + 1) for tier in tiers]
        return "A job is served only when none of an earlier turn waits.", {"turn": turns}
    states = _example_states(plan)
    indices = np.array([[order.index(queue, *state) for queue in queues] for state in states.values()])
    if plan.resolved_policy.scale == "any":
        cells = [[f"{index:.4g}" for index in row] for row in indices]
    else:  # a cost rate is negative before a deadline, and then only breaks ties
        indices = (
            np.exp(indices - indices.max()) if plan.resolved_policy.scale == "log" else indices.clip(min=0)
        )
        priorities = (_HIGHEST_PRIORITY * indices / (indices.max() or 1)).round(4)
        cells = [[f"{value:.0f}" if value >= 10 else f"{value:.2g}" for value in row] for row in priorities]
    return "The highest of these priorities goes next.", dict(zip(states, cells, strict=True))


def _example_states(plan: Plan) -> dict[str, tuple[int, float]]:
    """Return the queue lengths and ages at which to show the index, by column header."""
    if plan.resolved_policy.length_only:
        return {f"{length} waiting": (length, 0.0) for length in (_SHORT_QUEUE, _LONG_QUEUE)}
    waits, unit = _example_waits(plan.system), plan.system.time_unit
    if plan.table:  # a user's policy may act late
        waits.append(10 * waits[-1])
    states = {"on arrival": (1, 0.0)}
    for wait in waits:
        states[f"after {'' if unit else 'a wait of '}{time_in_words(wait, unit)}"] = (1, wait)
    if plan.table and len(plan.table.lengths) > 1:
        states[f"the same, {_LONG_QUEUE} waiting"] = (_LONG_QUEUE, waits[-1])
    return states


def _example_waits(system: System) -> list[float]:
    """Return the first and last deadline, or else a long wait that is a round number in a familiar unit."""
    if system.deadlines:
        return [system.deadlines[0], system.deadlines[-1]]
    wait, scale = _REVIEWS_IN_A_LONG_WAIT * system.work_rate / float(system.arrival_rates.sum()), 1.0
    if system.time_unit:
        seconds = UNITS[system.time_unit]
        fitting = [UNITS[unit] for unit in ("minute", "hour") if wait * seconds >= UNITS[unit]]
        scale = seconds / max(fitting, default=1)
    return [float(f"{wait * scale:.1g}") / scale]
