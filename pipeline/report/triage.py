"""The part of the report about triage: the plan, and the paper's Figure 10."""

from collections.abc import Iterator

from evaluate.triage.results import Case
from pipeline.report.charts import Chart, Series
from pipeline.report.contents import Listing, TriageResults
from pipeline.wording.plan import triage_plan


def plan_and_cases(results: TriageResults) -> Iterator[Chart | Listing]:
    plan = results.plan
    rows: list[tuple[object, ...]] = [("formula", plan.costs.queueing, None, plan.total_cost)]
    for name, check in (plan.simulated or {}).items():
        rows.append((f"simulated, {name} queues", check.queueing, check.stderr, check.total_cost))
    title = f"The plan for case {results.case}, on {plan.model}"
    caption = " ".join([*triage_plan(plan), *plan.notes])
    headers = ("method", "queueing cost", "its stderr", "total cost")
    yield Listing("triage", title, caption, headers, rows, digits=1)
    for letter, (name, case) in zip("abc", plan.cases.items(), strict=True):
        yield _figure_10(letter, name, case)


def _figure_10(letter: str, name: str, case: Case) -> Chart:
    reached = [point for point in case.baseline if point.total_cost is not None]
    names = [f"least cost, level {case.filter_level:.3f}"]
    names += [f"precision {point.precision}, level {point.filter_level:.3f}" for point in reached]
    series = [Series("total cost", names, [case.total_cost, *(point.total_cost for point in reached)])]
    caption = "Exact expectations on validation rows, so there are no error bars."
    if missed := [str(point.precision) for point in case.baseline if point not in reached]:
        caption += f" No level from 0.05 to 0.48 reaches precision {', '.join(missed)}."
    title = f"Figure 10{letter}. Triage, case {name}"
    return Chart(f"figure_10{letter}", title, caption, "bars", "filter level", "total cost", series)
