"""The paper's Figures 2, 3, 5 and 6: its four policies, as their costs run up."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from evaluate.comparison.policy_results import Comparison
from pipeline.decision.findings import Results
from pipeline.report.charts import Chart, Series
from pipeline.report.serving import comparisons, policy_label
from pipeline.wording.names import ACCOUNTING_KEYS
from queueing.policies import NAIVE, ORACLE, PCMU
from queueing.policies.registry import PAPERS_POLICIES

WHISKERS = "Whiskers are two standard errors of the simulation."
_FIGURES = {
    "paper": ("5a", "steady rates"),
    "arrival_shift": ("5b", "shifting arrival rates"),
    "service_shift": ("5c", "shifting service rates"),
    "mixed_costs": ("6", "quadratic and cubic costs"),
}


def policies(results: Results) -> Iterator[Chart]:
    for queue, comparison in comparisons(results).items():
        first = comparison.results[0].candidate
        if queue not in _FIGURES or not all(
            first in comparison.under(policy) for policy in (ORACLE, PCMU, NAIVE)
        ):
            continue
        number, subject = _FIGURES[queue]
        setting = f"Queue {queue} at a base load of {comparison.load:.3f}, on {first}"
        caption = f"{setting}, {results.preemption}. {ACCOUNTING_KEYS[results.accounting]} {WHISKERS}"
        series = _curves(results, comparison, first)
        chart = Chart(queue, f"Cost under {subject}", caption, "lines", "time", "cumulative cost", series)
        yield replace(chart, number=f"Figure {number}")


def _curves(results: Results, comparison: Comparison, candidate: str) -> list[Series]:
    """In one order, so that a policy has one colour in every figure."""
    curves = []
    for policy in PAPERS_POLICIES:
        if row := comparison.under(policy).get(candidate):
            points = list(zip(row.curve.tolist(), row.curve_stderr.tolist(), strict=True))
            curves.append(
                Series.within_two_errors(policy_label(results, policy), comparison.times.tolist(), points)
            )
    return curves


def deep_q(results: Results) -> Iterator[Chart]:
    if not (dqn := results.dqn):
        return
    rule, pcmu = policy_label(results, PCMU), dqn.under(PCMU)[dqn.candidate].cost
    costs = [trial.cost for trial in dqn.trials]
    counts, edges = np.histogram(costs, bins=24, range=(0.98 * min(*costs, pcmu), 1.02 * max(*costs, pcmu)))
    centres = (edges[1:] + edges[:-1]) / 2
    series = [Series("settings", centres.tolist(), counts.tolist()), Series(rule, [pcmu], [None])]
    steps = dqn.trials[0].steps
    caption = f"{len(costs)} settings of {steps:,} steps each, at load {dqn.load:.3f}."
    caption += " Empty queues are masked." if dqn.trials[0].mask else " An empty queue is only penalised."
    caption += " They are on validation jobs, and the line on test jobs."
    title = "Deep Q-learning over its settings"
    yield Chart(
        "dqn_settings", title, caption, "histogram", "cumulative cost", "settings", series, "Figure 2"
    )
    title = "The best Q-network against index rules"
    caption = (
        f"On {dqn.candidate} at load {dqn.load:.3f}, with jobs that did not pick the setting. {WHISKERS}"
    )
    series = _curves(results, dqn, dqn.candidate)
    yield Chart("dqn", title, caption, "lines", "time", "cumulative cost", series, "Figure 3")
