"""The part of the report about a replayed log."""

from collections.abc import Iterator

import numpy as np

from evaluate.replay.results import Check, Replay
from pipeline.report.charts import Chart, Series, in_readable_unit
from pipeline.report.items import Listing, Section
from pipeline.wording import replay as replay_wording
from pipeline.wording import replay_tables
from pipeline.wording.log import LOG_TITLE, log_table
from queueing.system import System
from queueing.system.description import system_from

# An hour with under this share of the mean hour's jobs is left out of the chart, as its mean is mostly noise.
_THIN_HOUR = 0.05


def section(replay: Replay, is_the_decision: bool) -> Section:
    """If the decision is another stage's, that has only a line or two on the replay."""
    system, lines = system_from(replay.queue), []
    if not is_the_decision:
        topics = (replay_wording.trust, replay_wording.plan, replay_wording.assumptions)
        lines = [" ".join(words(replay, system)) for words in topics]
    return Section("The log, replayed", list(_items(replay)), lines)


def _items(replay: Replay) -> Iterator[Chart | Listing]:
    system = system_from(replay.queue)
    if replay.check:
        yield _week(replay.check, system)
        caption = (
            "The typical week is what select and staff plan on: the same team, with jobs drawn at random."
        )
        yield Listing(
            "replay_check",
            replay_tables.CHECK_TITLE,
            caption,
            *replay_tables.check_table(replay.check, system),
        )
    caption = "Queue times leave out the review, and are over the jobs that were served."
    yield Listing(
        "replay_orders",
        replay_tables.policies_title(replay),
        f"{caption} {replay_tables.policies_key(replay)}",
        *replay_tables.policies_table(replay, system),
    )
    yield Listing(
        "replay_classes", "The same by class", caption, *replay_tables.classes_table(replay, system), shown=16
    )
    if replay.drift and replay.drift.changes:
        caption = f"Rates are per {system.time_unit}. Sorting is the share of a class that joins a queue."
        changes = replay_tables.changes_table(replay_tables.drifted_first(replay.drift))
        yield Listing("drift", "The deployed plan beside the log", caption, *changes)
    yield Listing("log", LOG_TITLE, " ".join(replay.log.sentences), *log_table(replay.log))


def _week(check: Check, system: System) -> Chart:
    served = np.array(check.served_by_hour)
    is_shown = served >= max(_THIN_HOUR * served[served > 0].mean() if served.any() else 0, 1)
    means = np.where(is_shown, [check.recorded_by_hour, check.replayed_by_hour], np.nan)
    means, unit = in_readable_unit(means, system.time_unit)
    hours = range(len(served))
    series = [
        Series(name, hours, own.tolist())
        for name, own in zip(("recorded", "fcfs replay"), means, strict=True)
    ]
    caption = "By the hour of arrival, over all the log's weeks. Hours with very few jobs are left out."
    title = "Recorded and replayed waits through the week"
    return Chart(
        "replay_week", title, caption, "week", "hours from Monday 00:00", f"mean queue time{unit}", series
    )
