"""The triage plan: its filter levels, its reviewers, and the paper's Figure 10."""

import math
from dataclasses import replace

from evaluate.triage import Case, TriagePlan
from pipeline.report.content import Axis, Chart, Item, KeyFigure, Section, Series, Summary, Table
from pipeline.report.findings import TriageResults
from pipeline.report.formatting import less_or_more, model_in_words, percent
from queueing.scheduler.ranges import format_cuts
from queueing.system.times import time_in_words
from queueing.triage import Staffing

_SCALE_NOTES = {
    "percent": " These levels are in per cent, and those of the settings and result.json are probabilities.",
    "logit": " These levels are logits, and those of the settings and result.json are probabilities.",
}
_SHARING = {"dealt": "With jobs dealt at random", "shared": "With one shared queue"}


def summary(plan: TriagePlan) -> Summary:
    """Summarise a run whose decision is a triage plan."""
    levels, (action, *outcomes) = _written_levels(plan), plan_in_words(plan)
    key_figures = [
        KeyFigure(levels[plan.filter_level], "filter level", "Lower scores pass unreviewed"),
        KeyFigure(levels[plan.toxic_level], "flagging level", "Higher scores are flagged"),
    ]
    if count := plan.harmful_unreviewed:
        label = f"of {plan.classes[0]} jobs pass unreviewed"
        key_figures.append(KeyFigure(percent(count.share), label, f"{count.passed:,} of {count.rows:,} rows"))
    if staffing := plan.staffing:
        key_figures.append(KeyFigure(f"{staffing.reviewers:,}", "on duty", f"At load {staffing.load:.2f}"))
    headline = f"Review only the jobs that score {levels[plan.filter_level]} or more"
    case = Case(plan.filter_level, plan.total_cost, plan.baseline)
    chart = _cost_chart("triage_costs", "In this plan", case, plan.scale)
    return Summary(headline, [action], key_figures, chart, outcomes=outcomes)


def section(results: TriageResults, has_papers_cases: bool) -> Section:
    """Build the section on triage. The paper's three cases have its own costs, and so suit no team."""
    plan = results.plan
    rows: list[tuple[object, ...]] = [("formula", plan.costs.queueing, None, plan.total_cost)]
    for sharing, check in (plan.simulated or {}).items():
        rows.append((f"simulated, {sharing} queues", check.queueing, check.stderr, check.total_cost))
    title = f"The triage plan for {model_in_words(plan.model)}"
    if has_papers_cases:
        title += f", case {results.case}"
    headers = ("method", "queueing cost", "its stderr", "total cost")
    items: list[Item] = [Table("triage", title, headers, rows, digits=1)]
    if has_papers_cases:
        for panel, (name, case) in zip("abc", plan.cases.items(), strict=True):
            items.append(replace(_cost_chart(name, f"In the case {name}", case), number=f"Figure 10{panel}"))
    return Section("Triage", [" ".join(plan_in_words(plan))], items)


def levels_table(plan: TriagePlan, case: str) -> Table:
    """Tabulate the plan's total cost beside that of each precision baseline."""
    levels = _written_levels(plan)
    rows: list[tuple[str, str | None, float | None]] = [
        ("ours, by formula", levels[plan.filter_level], plan.total_cost),
        ("ours, on test rows", levels[plan.filter_level], plan.test_total_cost),
    ]
    for sharing, check in (plan.simulated or {}).items():
        rows.append((f"ours, simulated with {sharing} queues", levels[plan.filter_level], check.total_cost))
    for point in plan.baseline:
        rows.append((f"precision {point.precision}", levels.get(point.filter_level), point.total_cost))
    title = f"Triage ({case}) on {plan.rows:,} rows of {plan.model}"
    return Table("triage_levels", title, ("plan", "filter level", "total cost"), rows, digits=4)


def plan_in_words(plan: TriagePlan) -> list[str]:
    """Describe the plan's levels, and then the waits that its staffing gives."""
    levels = _written_levels(plan)
    removal = "" if plan.removal_level is None else f", and remove from {levels[plan.removal_level]} up"
    sentences = [
        f"Pass scores under {levels[plan.filter_level]} unreviewed, flag from {levels[plan.toxic_level]} up"
        f"{removal}.{_SCALE_NOTES.get(plan.scale, '')} At a load of exactly 1 that takes "
        f"{plan.reviewers:,.2f} reviewers.{_harmful_unreviewed(plan)}"
    ]
    if staffing := plan.staffing:
        sentences.append(
            f"In the long run, staff {staffing.reviewers:,} reviewers at load {staffing.load:.2f}. "
            f"{_SHARING[plan.sharing]}, expect a mean time to decision of {_waits(staffing, plan)}."
        )
    if plan.simulated:
        other = "dealt" if plan.sharing == "shared" else "shared"
        waits = _waits(plan.simulated[other].staffing, plan)
        sentences.append(f"{_SHARING[other]}, simulation gives {waits}.")
    return sentences


def _written_levels(plan: TriagePlan) -> dict[float | None, str]:
    """Write the plan's levels and its baseline's on the scores' own scale. A missing level has no entry."""
    levels = plan.filter_level, plan.toxic_level, plan.removal_level, *(p.filter_level for p in plan.baseline)
    return dict(format_cuts((level for level in levels if level is not None), plan.scale).items())


def _harmful_unreviewed(plan: TriagePlan) -> str:
    if not (count := plan.harmful_unreviewed):
        return ""
    # By significant digits, so that 1 in 5,000 is not 0.0%.
    share, low, high = (format_cuts([x], "percent", digits=3)[x] for x in (count.share, *count.interval))
    split = "test" if count.is_held_out else "validation"
    caveat = "" if count.is_held_out else " No rows were held out to check that."
    return (
        f" The filter passes {share}% of {plan.classes[0]} jobs unreviewed: {count.passed:,} of "
        f"{count.rows:,} in the {split} rows (95% confidence interval {low}% to {high}%).{caveat}"
    )


def _waits(staffing: Staffing, plan: TriagePlan) -> str:
    waits = zip(staffing.mean_wait, (plan.classes[0], "other"), strict=True)
    return " and ".join(
        f"{time_in_words(wait, plan.time_unit)} for {name} jobs"
        for wait, name in waits
        if not math.isnan(wait)
    )


def _cost_chart(name: str, subject: str, case: Case, scale: str = "probability") -> Chart:
    """Chart the total cost at the chosen filter level, beside those that target precisions give."""
    levels, costs, unreached = {"chosen": case.filter_level}, [case.total_cost], []
    for point in case.baseline:
        if point.filter_level is None or point.total_cost is None:
            unreached.append(str(point.precision))
        else:
            levels[f"precision {point.precision}"] = point.filter_level
            costs.append(point.total_cost)
    written = format_cuts(levels.values(), scale, digits=3)
    names = [f"{rule}, level {written[level]}" for rule, level in levels.items()]
    title = f"{subject}, the filter level is {written[case.filter_level]}"
    if (cheapest_baseline := min(costs[1:], default=0)) > 0 and case.total_cost > 0:
        title += (
            f", which costs {less_or_more(1 - case.total_cost / cheapest_baseline)} the best by precision"
        )
    caption = "Exact expectations on validation rows, so there are no error bars."
    if unreached:
        caption += f" No level in the range searched reaches precision {', '.join(unreached)}."
    axes = Axis("filter level"), Axis("total cost", "cost units over the horizon")
    return Chart(name, title, "bars", *axes, [Series("total cost", names, costs)], caption)
