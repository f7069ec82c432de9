"""The part of the report about the recommendation: its whole rule, and what it saves."""

from collections.abc import Iterator, Mapping

import numpy as np

from evaluate.selection import Saving
from pipeline.decision.findings import Findings, Results
from pipeline.decision.parts import MOST_RULE_ROWS
from pipeline.exports import SCHEDULER
from pipeline.report.charts import Chart, Series, in_readable_unit
from pipeline.report.items import Listing
from pipeline.wording.names import candidate_in_words
from pipeline.wording.rule_table import rule_table
from pipeline.wording.savings import dearest_first, rivals, saving_interval

_PAIRED = "Both serve the same jobs, so the 95% intervals are of the paired difference."
_AT_EACH_END = 2


def whole_rule(found: Findings) -> Iterator[Listing]:
    """If the decision has only a short form of it."""
    plan = found.plan("select", SCHEDULER)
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
        if (own := results.savings.get(role)) and _way(own) not in seen:
            seen.add(_way(own))
            ways[words] = own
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
    series = [Series(label, names, own.tolist()) for label, own in zip(ways, times, strict=True)]
    yield Chart(
        "queue_times", "Who waits how long", caption, "bars", "class", f"mean queue time{unit}", series
    )
