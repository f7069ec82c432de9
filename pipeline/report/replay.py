"""The part of the report about a replayed log."""

from collections.abc import Iterator

import numpy as np

from evaluate.replay.results import Check, Replay
from pipeline.report.charts import Chart, Series
from pipeline.report.contents import Listing
from pipeline.wording import drift as drift_wording
from pipeline.wording import replay as replay_wording
from pipeline.wording import replay_tables
from pipeline.wording.log import LOG_TITLE, log_table
from queueing.system import System
from queueing.system.description import system_from
from queueing.system.times import UNITS

# An hour with under this share of the mean hour's jobs is left out of the chart, as its mean is mostly noise.
_THIN_HOUR = 0.05


def answers(replay: Replay) -> dict[str, list[str]]:
    system = system_from(replay.queue)
    return {
        "How far to trust the replay": replay_wording.trust(replay, system),
        "What the plan would have changed": replay_wording.plan(replay, system),
        "Whether the deployed plan still fits": drift_wording.drift(replay, system),
        "What the replay assumes": [
            *replay_wording.assumptions(replay, system),
            *replay.log.notes,
            *replay.notes,
        ],
    }


def items(replay: Replay) -> Iterator[Chart | Listing]:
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
        caption,
        *replay_tables.policies_table(replay, system),
    )
    yield Listing(
        "replay_classes", "The same by class", caption, *replay_tables.classes_table(replay, system), shown=64
    )
    if replay.drift and replay.drift.changes:
        caption = f"Rates are per {system.time_unit}. Sorting is the share of a class that joins a queue."
        changes = replay_tables.changes_table(replay_tables.drifted_first(replay.drift))
        yield Listing("drift", "The deployed plan beside the log", caption, *changes)
    yield Listing("log", LOG_TITLE, " ".join(replay.log.sentences), *log_table(replay.log))


def _week(check: Check, system: System) -> Chart:
    served = np.array(check.served_by_hour)
    is_shown = served >= max(_THIN_HOUR * served[served > 0].mean() if served.any() else 0, 1)
    means = (
        np.where(is_shown, [check.recorded_by_hour, check.replayed_by_hour], np.nan)
        * UNITS[str(system.time_unit)]
    )
    longest = np.nanmax(means, initial=0)
    unit = next(
        name
        for name in ("days", "hours", "minutes", "seconds")
        if longest >= 5 * UNITS[name] or name == "seconds"
    )
    hours = range(len(served))
    series = [
        Series(name, hours, (own / UNITS[unit]).tolist())
        for name, own in zip(("recorded", "fcfs replay"), means, strict=True)
    ]
    caption = "By the hour of arrival, over all the log's weeks. Hours with very few jobs are left out."
    title = "Recorded and replayed waits through the week"
    return Chart(
        "replay_week", title, caption, "week", "hours from Monday 00:00", f"mean queue time ({unit})", series
    )
