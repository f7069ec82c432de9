"""The part of the report about serving orders: the rule, what it saves, and the service that each gives."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from evaluate.comparison.evaluators import Comparison, PolicyResult
from evaluate.selection import Saving
from pipeline.decision.findings import Findings, Results
from pipeline.decision.parts import MOST_RULE_ROWS
from pipeline.exports import SCHEDULER
from pipeline.report.charts import Chart, Series, in_readable_unit
from pipeline.report.items import Listing
from pipeline.wording.names import candidate_in_words
from pipeline.wording.policy_table import main_rows
from pipeline.wording.rule import rule_table
from pipeline.wording.savings import dearest_first, rivals, saving_interval
from pipeline.wording.team import class_table, plan_and_rivals
from queueing.policies import FCFS, PCMU, policy_named
from queueing.policies.policy import Rule

_PAIRED = "Both serve the same jobs, so the 95% intervals are of the paired difference."
_AT_EACH_END = 2


def whole_rule(findings: Findings) -> Iterator[Listing]:
    """If the decision has only a short form of it."""
    plan = findings.plan("select", SCHEDULER)
    if plan and plan.rule.uses_scores and len(plan.nominal) > MOST_RULE_ROWS:
        how_to_read, table = rule_table(plan)
        caption = f"{how_to_read} The scheduler's file has every digit."
        yield Listing("rule", "The rule, queue by queue", caption, *table, shown=40)


def over_rivals(results: Results) -> Iterator[Chart]:
    if results.savings:
        caption = f"The plan against each other way to serve. {_PAIRED}"
        yield _saved("savings", "What the plan saves", caption, rivals(results.savings, results.system))


def step_by_step(results: Results) -> Iterator[Chart]:
    """A step that changes nothing is left out."""
    if not results.savings:
        return
    steps = {
        "base": "paper's rule, no bins",
        "index": "plan's order, no bins",
        "bins": "plan's order, with bins",
    }
    seen, ways = {_way(results.savings["recommended"])}, {}
    for role, words in steps.items():
        if (saving := results.savings.get(role)) and _way(saving) not in seen:
            seen.add(_way(saving))
            ways[words] = saving
    if len(ways) > 1:
        base = candidate_in_words(results.role("base"))
        steps_taken = "Each row serves it with more of the plan's parts, so less is left to save."
        caption = f"The base model is {base}. {steps_taken} {_PAIRED}"
        yield _saved("savings_split", "What the plan saves over its own parts", caption, ways)


def _way(saving: Saving) -> tuple[str, str]:
    return saving.candidate, saving.policy


def _saved(name: str, title: str, caption: str, ways: Mapping[str, Saving]) -> Chart:
    low, high = 100 * np.array([saving_interval(way) for way in ways.values()]).T
    series = Series("saving", list(ways), [100 * way.saving for way in ways.values()], low, high)
    label = "share of its cost that the plan saves (%)"
    return Chart(name, title, caption, "differences", "way to serve", label, [series])


def queue_times(results: Results) -> Iterator[Chart]:
    if not (results.savings and results.savings["recommended"].mean_queue_time):
        return
    ways = {"the plan": results.savings["recommended"], **rivals(results.savings, results.system)}
    classes = dearest_first(results.system)
    caption = "An order shortens some waits by making others longer."
    if len(classes) > 2 * _AT_EACH_END:
        classes = classes[:_AT_EACH_END] + classes[-_AT_EACH_END:]
        caption += " These are the classes whose waits cost most, and least."
    names = [results.system.names[k] for k in classes]
    times = np.array([way.mean_queue_time for way in ways.values()], float)[:, classes]
    times, unit = in_readable_unit(times, results.system.time_unit)
    series = [Series(label, names, waits.tolist()) for label, waits in zip(ways, times, strict=True)]
    yield Chart(
        "queue_times", "Who waits how long", caption, "bars", "class", f"mean queue time{unit}", series
    )


def policy_label(results: Results, policy: Rule) -> str:
    return (results.is_reproduction and policy.paper_name) or policy.label


def comparisons(results: Results) -> dict[str, Comparison]:
    """By queue, the run's own first."""
    return {own.queue: own, **own.other_queues} if (own := results.simulate) else {}


def differences(results: Results) -> Iterator[Chart]:
    """A reproduction sets each policy against Pcμ, and a team each order against FCFS."""
    best = results.select.recommended
    for place, (queue, comparison) in enumerate(comparisons(results).items()):
        first = comparison.results[0]
        zero = PCMU if results.is_reproduction and first.versus_pcmu is not None else FCFS
        gaps = {}
        for row in main_rows(comparison.results, results.select, first.candidate):
            if (policy := policy_named(row.policy)) is not zero:
                label = policy_label(results, replace(policy, label=row.label or policy.label))
                is_plan = (row.candidate, row.policy) == (best.candidate, best.policy)
                gaps[label + " (the plan)" * is_plan] = _gap(row, zero)
        in_order = dict(sorted(gaps.items(), key=lambda item: item[1]))
        series = Series.within_two_errors("difference", list(in_order), list(in_order.values()))
        caption = (
            f"Simulated {results.preemption}. Orders use {first.candidate} unless they need bins. Lower is "
            "better. The 95% intervals are of the paired difference, over the simulation's noise alone."
        )
        name = f"policies_{queue}" if place else "policies"
        title = f"Each order against {policy_label(results, zero)}"
        title += f", queue {queue}" if place or results.is_reproduction else ""
        yield Chart(name, title, caption, "differences", "order", "difference in cost", [series])


def _gap(row: PolicyResult, zero: Rule) -> tuple[float, float]:
    """With its standard error."""
    if zero is PCMU and row.versus_pcmu is not None:
        return row.versus_pcmu, row.versus_pcmu_stderr or 0
    return row.versus_fcfs, row.versus_fcfs_stderr


def service_by_class(results: Results) -> Iterator[Listing]:
    if not (results.simulate and results.simulate.results[0].overall):
        return
    shown = plan_and_rivals(results.simulate.results, results.select.recommended, results.savings)
    caption = f"Simulated {results.preemption}."
    if results.is_preemptive:
        caption += " A deployed plan does not pre-empt, so the decision's figures differ."
    yield Listing("service", "Service by class", caption, *class_table(shown, results.system), shown=24)
