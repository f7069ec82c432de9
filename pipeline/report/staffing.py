"""The part of the report about the head count."""

from collections.abc import Iterator

from pipeline.report.charts import Chart, Series
from pipeline.report.contents import Listing, StaffResults
from pipeline.wording import staffing as staff_wording
from queueing.system.shifts import HOURS_A_DAY


def head_count(results: StaffResults) -> Iterator[Chart | Listing]:
    found = results.head_count
    caption = "A target must be met by two standard errors of the simulation. The ± also covers the rows."
    table = staff_wording.checks_table(found, results.system)
    yield Listing("staffing", staff_wording.CHECKS_TITLE, caption, *table, digits=2)
    if isinstance(found.reviewers, list) and isinstance(found.fcfs_reviewers, list):
        hours = range(len(found.reviewers))
        series = [Series("the plan", hours, found.reviewers), Series("fcfs", hours, found.fcfs_reviewers)]
        start = "midnight" if len(hours) == HOURS_A_DAY else "Monday 00:00"
        title, caption = "Reviewers by hour", "Each count is for the hour that starts then."
        yield Chart("reviewers_by_hour", title, caption, "lines", f"hours from {start}", "on duty", series)
