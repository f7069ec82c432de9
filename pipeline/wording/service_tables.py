"""Tables of the service that jobs got, for the terminal and the report."""

from collections.abc import Mapping, Sequence

import numpy as np

from evaluate.selection import Recommendation, Saving
from evaluate.selection.comparison import PolicyResult
from pipeline.console import cell, is_missing
from queueing.system import System
from queueing.system.times import time_in_words

_TODAY = ("fcfs", "flagged_first", "score_first")
_WAYS = ("recommended", *_TODAY, "paper_rule")

Table = tuple[tuple[str, ...], list[tuple[object, ...]]]


def tightest(system: System, within_target: Sequence[float] | np.ndarray) -> int:
    """The class whose target has least room. A share over all classes would hide a small one that misses."""
    allowed = {k: 1 - own.target.share for k, own in enumerate(system.classes) if own.target}
    return max(allowed, key=lambda k: np.nan_to_num(1 - within_target[k]) / allowed[k])


def service_headers(system: System) -> tuple[str, ...]:
    targeted = ("tightest target",) if system.has_targets else ()
    leaving = ("left",) if system.leaving_rates.any() else ()
    return ("mean queue time", "95th percentile", *targeted, *leaving)


def service_cells(way: Saving | PolicyResult, system: System) -> tuple[str | None, ...]:
    if not (overall := way.overall):
        return (None,) * len(service_headers(system))
    cells = [_time(overall.mean_queue_time, system), _time(overall.queue_time_p95, system)]
    if system.has_targets and way.within_target is not None:
        k = tightest(system, way.within_target)
        cells.append(f"{system.names[k]} {_share(way.within_target[k]) or 'not seen'}")
    if system.leaving_rates.any():
        cells.append(_share(overall.abandoned))
    return tuple(cells)


def savings_table(savings: Mapping[str, Saving], system: System, *, with_stderr: bool = False) -> Table:
    """The figures behind the headline."""
    rows: list[tuple[object, ...]] = []
    for name in _WAYS:
        if way := savings.get(name):
            candidate = "any" if way.policy == "fcfs" else way.candidate
            label = name if name == way.policy else f"{name}: {way.policy}"
            noise = (way.stderr, _range(way)) if with_stderr else (_range(way),)
            rows.append((label, candidate, way.cost, *noise, *service_cells(way, system)))
    named = ("stderr", "95% interval") if with_stderr else ("95% interval",)
    return ("way to serve", "candidate", "cost", *named, *service_headers(system)), rows


def _range(way: Saving) -> str | None:
    """Format versions 1 and 2 have none."""
    return " to ".join(cell(end, 3) for end in way.cost_interval) if way.cost_interval else None


def class_table(results: Sequence[PolicyResult], best: Recommendation, system: System) -> Table:
    """Each class under the plan, and under the rivals of its savings that were simulated."""
    rivals = [best.savings[name] for name in _TODAY if name in best.savings]
    wanted = {way.policy: way.candidate for way in rivals} | {best.policy: best.candidate}
    shown = [row for row in results if wanted.get(row.policy) == row.candidate]
    shown.sort(key=lambda row: row.policy != best.policy)
    rows: list[tuple[object, ...]] = []
    for k, name in enumerate(system.names):
        for row in shown:
            times = (row.mean_queue_time, row.queue_time_p95, row.mean_time_to_decision)
            cells = [None if each is None else _time(each[k], system) for each in times]
            cells += [
                None if each is None else _share(each[k]) for each in (row.within_target, row.abandoned)
            ]
            rows.append((name, row.policy, *cells))
    times_named = ("mean queue time", "95th percentile", "mean time to decision")
    return ("class", "policy", *times_named, "within target", "left"), rows


def _time(time: float, system: System) -> str | None:
    return None if is_missing(time) else time_in_words(time, system.time_unit)


def _share(share: float) -> str | None:
    return None if is_missing(share) else f"{share:.1%}"
