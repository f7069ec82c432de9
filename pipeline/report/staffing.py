"""The part of the report about the head count."""

from collections.abc import Iterator

from pipeline.decision.findings import StaffResults
from pipeline.report.charts import Chart, Series
from pipeline.report.items import Item, Listing, Section
from pipeline.wording import staffing as words
from pipeline.wording.rule import plan_in_words
from queueing.policies import FCFS
from queueing.system.shifts import HOURS_A_DAY


def section(results: StaffResults, is_the_decision: bool) -> Section:
    """If the decision is a selection's, that has only the counts."""
    found, system, lines = results.head_count, results.system, []
    if not is_the_decision:
        rule = plan_in_words(found.plan, system, "Its plan", is_staffed=True)
        plan = " ".join([words.service(found, system), *rule])
        lines = [plan, " ".join(words.assumptions(found, system))]
    return Section("The fewest reviewers", list(_items(results)), lines)


def _items(results: StaffResults) -> Iterator[Item]:
    counted = results.head_count
    caption = "A target is met if the simulation's whole 95% interval reaches it. The ± also covers the rows."
    yield Listing(
        "staffing", words.CHECKS_TITLE, caption, *words.checks_table(counted, results.system), digits=2
    )
    if isinstance(counted.reviewers, list) and isinstance(counted.fcfs_reviewers, list):
        hours = range(len(counted.reviewers))
        series = [
            Series("the plan", hours, counted.reviewers),
            Series(FCFS.label, hours, counted.fcfs_reviewers),
        ]
        start = "midnight" if len(hours) == HOURS_A_DAY else "Monday 00:00"
        title, caption = "Reviewers by hour", "The fewest on duty that meet the targets."
        yield Chart("reviewers_by_hour", title, caption, "hours", f"hours from {start}", "on duty", series)
