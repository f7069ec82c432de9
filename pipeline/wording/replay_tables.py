"""A replay's tables, for the terminal and the report."""

from collections.abc import Callable

from evaluate.replay.results import Change, Check, Drift, Interval, Period, Replay, Replayed, Served
from pipeline.console import Table, cell, figure, is_missing, share
from pipeline.wording.names import UNTUNED_KEY, orders_key
from pipeline.wording.team import tightest, time_cell
from queueing.system import System

CHECK_TITLE = "The record beside its replay"
_KINDS = {
    "arrival_rate": "arrival rate",
    "service_rate": "service rate",
    "mix": "share of queue",
    "confusion": "sorting",
    "unscored": "with no score",
}


def dates(period: Period) -> str:
    return period.first if period.first == period.last else f"{period.first} to {period.last}"


def jobs_of(period: Period) -> str:
    """With the count, as two periods may be parts of one day."""
    return f"the last {period.jobs:,} jobs, of {dates(period)}"


def time_words(system: System) -> Callable[[float], str]:
    return lambda time: cell(time_cell(time, system))


def ranged(value: float, interval: Interval | None, words: Callable[[float], str]) -> str:
    if is_missing(value):
        return "–"
    if not interval or is_missing(interval[0]) or interval[0] == interval[1]:
        return words(value)
    return f"{words(value)} ({words(interval[0])} to {words(interval[1])})"


def check_table(check: Check, system: System) -> Table:
    named: dict[str, Served | None] = {"recorded": check.recorded, "fcfs replay": check.fcfs.replayed}
    if check.nearest:
        named[f"{check.nearest.policy} replay"] = check.nearest.replayed
    named["fcfs in a typical week"] = check.modelled
    time = time_words(system)
    rows: list[tuple[object, ...]] = [
        (
            name,
            time(own.mean_queue_time),
            time(own.queue_time_p95),
            share(own.abandoned),
            share(own.unfinished),
        )
        for name, own in named.items()
        if own
    ]
    headers = ("", "mean queue time", "95th percentile", "gave up", "still waiting")
    width = len(headers) - (not (check.recorded.unfinished or check.fcfs.replayed.unfinished))
    return headers[:width], [row[:width] for row in rows]


def policies_title(replay: Replay) -> str:
    ranges = ", with 95% intervals" if replay.results[0].intervals else ""
    return f"Each order on {replay.days.jobs:,} jobs of {dates(replay.days)}{ranges}"


def policies_key(replay: Replay) -> str:
    key = f"{orders_key(way.policy for way in replay.results)} {UNTUNED_KEY}"
    if replay.knows_classes:
        return key
    users: dict[str, list[str]] = {}
    for way in replay.results:
        if way.candidate:
            users.setdefault(way.candidate, []).append(way.policy)
    sortings = (f"by {candidate} under {', '.join(policies)}" for candidate, policies in users.items())
    return f"{key} Jobs are sorted {'; '.join(sortings)}."


def policies_table(replay: Replay, system: System) -> Table:
    ways = [*([replay.record] if replay.record else []), *replay.results]
    columns: dict[str, Callable[[Replayed], str]] = {
        "order": lambda way: way.policy + _part_played(way, replay),
        f"cost per {system.time_unit}": lambda way: ranged(way.cost, way.intervals.get("cost"), figure),
        "saving over fcfs": lambda way: ranged(way.saving, way.intervals.get("saving"), share),
        "mean queue time": lambda way: ranged(
            way.overall.mean_queue_time, way.intervals.get("mean_queue_time"), time_words(system)
        ),
        "95th percentile": lambda way: time_words(system)(way.overall.queue_time_p95),
    }
    if system.has_targets:
        columns["tightest target"] = lambda way: _tightest(way, system)
    if any(way.overall.abandoned for way in ways):
        columns["gave up"] = lambda way: share(way.overall.abandoned)
    if any(way.overall.unfinished for way in ways):
        columns["still waiting"] = lambda way: share(way.overall.unfinished)
    return tuple(columns), [tuple(cell(way) for cell in columns.values()) for way in ways]


def _part_played(way: Replayed, replay: Replay) -> str:
    if replay.drift:
        return " (deployed)" * (way is {row.policy: row for row in replay.results}[replay.drift.policy])
    return " (the plan)" * bool(
        replay.plan and (way.policy, way.cost) == (replay.plan.result.policy, replay.plan.result.cost)
    )


def _tightest(way: Replayed, system: System) -> str:
    k = tightest(system, way.within_target)
    return f"{system.names[k]} {ranged(way.within_target[k], way.within_target_intervals[k], share)}"


def classes_table(replay: Replay, system: System) -> Table:
    rows: list[tuple[object, ...]] = []
    time = time_words(system)
    for k, name in enumerate(system.names):
        for way in [*([replay.record] if replay.record else []), *replay.results]:
            within = ranged(way.within_target[k], way.within_target_intervals[k], share)
            times = time(way.mean_queue_time[k]), time(way.queue_time_p95[k])
            rows.append((name, way.policy, *times, within, share(way.abandoned[k])))
    return ("class", "order", "mean queue time", "95th percentile", "within target", "gave up"), rows


def changes_table(changes: list[Change]) -> Table:
    rows: list[tuple[object, ...]] = []
    for change in changes:
        words = figure if change.kind.endswith("rate") else share
        observed = ranged(change.observed, change.interval, words)
        rows.append(
            (change_name(change), words(change.planned), observed, "yes" if change.has_drifted else "no")
        )
    return ("figure", "the plan's", "the log's", "drifted"), rows


def change_name(change: Change) -> str:
    return f"{_KINDS[change.kind]}: {change.name}" + (f", since {change.since}" if change.since else "")


def drifted_first(drift: Drift) -> list[Change]:
    return sorted(drift.changes, key=lambda change: not change.has_drifted)
