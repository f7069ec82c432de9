"""The part of the report about triage: the plan, and the paper's Figure 10."""

from evaluate.triage import Case
from pipeline.decision.findings import TriageResults
from pipeline.report.charts import Chart, Series
from pipeline.report.items import Item, Listing, Section
from pipeline.wording.names import model_in_words
from pipeline.wording.triage import triage_plan
from queueing.scheduler.ranges import write_edges


def section(results: TriageResults, has_cases: bool) -> Section:
    """The three cases have the paper's own costs."""
    plan = results.plan
    rows: list[tuple[object, ...]] = [("formula", plan.costs.queueing, None, plan.total_cost)]
    for name, check in (plan.simulated or {}).items():
        rows.append((f"simulated, {name} queues", check.queueing, check.stderr, check.total_cost))
    title = f"The triage plan for {model_in_words(plan.model)}" + f", case {results.case}" * has_cases
    caption = " ".join([*triage_plan(plan), *plan.notes])
    headers = ("method", "queueing cost", "its stderr", "total cost")
    items: list[Item] = [Listing("triage", title, caption, headers, rows, digits=1)]
    if has_cases:
        items += [_figure_10(letter, *case) for letter, case in zip("abc", plan.cases.items(), strict=True)]
    return Section("Triage", items)


def _figure_10(letter: str, name: str, case: Case) -> Chart:
    reached = [point for point in case.baseline if point.total_cost is not None]
    levels = {"least cost": case.filter_level}
    levels |= {f"precision {p.precision}": p.filter_level for p in reached if p.filter_level is not None}
    written = write_edges(levels.values(), digits=3)
    names = [f"{rule}, level {written[level]}" for rule, level in levels.items()]
    series = [Series("total cost", names, [case.total_cost, *(point.total_cost for point in reached)])]
    caption = "Exact expectations on validation rows, so there are no error bars."
    if missed := [str(point.precision) for point in case.baseline if point not in reached]:
        caption += f" No level from 0.05 to 0.48 reaches precision {', '.join(missed)}."
    title = f"Triage, case {name}"
    return Chart(name, title, caption, "bars", "filter level", "total cost", series, f"Figure 10{letter}")
