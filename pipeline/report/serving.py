"""The part of the report about serving orders: how their costs differ, and the service that each gives."""

from collections.abc import Iterator
from dataclasses import replace

from evaluate.comparison.policy_results import Comparison, PolicyResult
from pipeline.decision.findings import Results
from pipeline.report.charts import Chart, Series
from pipeline.report.items import Listing
from pipeline.wording.policy_table import main_rows
from pipeline.wording.service_tables import class_table, plan_and_rivals
from queueing.policies import FCFS, PCMU, policy_named
from queueing.policies.policy import Rule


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
        title = f"Each order against {policy_label(results, zero)}" + f", queue {queue}" * bool(
            place or results.is_reproduction
        )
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
