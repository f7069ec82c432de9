"""What was understood of a review log, for the terminal and the report."""

from evaluate.review_log.summary import LogSummary
from pipeline.console import is_missing
from queueing.system.times import time_in_words

LOG_TITLE = "What the log shows"


def log_table(summary: LogSummary) -> tuple[tuple[str, ...], list[tuple[object, ...]]]:
    rows: list[tuple[object, ...]] = []
    for own in summary.classes:
        handling = (
            None if is_missing(own.mean_handling) else time_in_words(own.mean_handling, summary.time_unit)
        )
        spread = None if is_missing(own.handling_cv) else f"{own.handling_cv:.2f}"
        gave_up = None if is_missing(own.gave_up) else f"{own.gave_up:.1%}"
        rows.append((own.name, own.jobs, own.arrival_rate, handling, spread, gave_up))
    return (
        "class",
        "jobs",
        f"per {summary.time_unit} of the span",
        "mean handling",
        "sd / mean",
        "gave up",
    ), rows
