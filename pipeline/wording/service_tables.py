"""Tables of the service that jobs got, for the terminal and the report."""

from collections.abc import Mapping, Sequence

import numpy as np

from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.policy_results import PolicyResult
from evaluate.comparison.targets import asked_shares, misses
from evaluate.selection import Recommendation, Saving
from pipeline.console import Table, is_missing
from queueing.system import System
from queueing.system.times import time_in_words


def tightest_first(system: System, within_target: Sequence[float] | np.ndarray) -> list[int]:
    """The classes that have a target, from the one with least room."""
    return sorted(asked_shares(system), key=(-misses(system, within_target)).__getitem__)


def tightest(system: System, within_target: Sequence[float] | np.ndarray) -> int:
    """A share over all classes would hide a small one that misses."""
    return tightest_first(system, within_target)[0]


def service_headers(system: System) -> tuple[str, ...]:
    targeted = ("tightest target",) if system.has_targets else ()
    leaving = ("leave",) if system.leaving_rates.any() else ()
    return ("mean queue time", "95th percentile", *targeted, *leaving)


def service_cells(way: PolicyResult, system: System) -> tuple[str | None, ...]:
    if not (overall := way.overall):
        return (None,) * len(service_headers(system))
    cells = [time_cell(overall.mean_queue_time, system), time_cell(overall.queue_time_p95, system)]
    if system.has_targets and way.within_target is not None:
        k = tightest(system, way.within_target)
        cells.append(f"{system.names[k]} {_share(way.within_target[k]) or 'not seen'}")
    if system.leaving_rates.any():
        cells.append(_share(overall.abandoned))
    return tuple(cells)


def plan_and_rivals(
    results: Sequence[PolicyResult], best: Recommendation, savings: Mapping[str, Saving]
) -> list[PolicyResult]:
    """Those of the plan and of today's orders that were simulated, the plan first."""
    rivals = [savings[name] for name in BASELINES if name in savings]
    wanted = {way.policy: way.candidate for way in rivals} | {best.policy: best.candidate}
    shown = [row for row in results if wanted.get(row.policy) == row.candidate]
    return sorted(shown, key=lambda row: row.policy != best.policy)


def class_table(shown: Sequence[PolicyResult], system: System) -> Table:
    is_one_each = len({row.policy for row in shown}) == len(shown)
    rows: list[tuple[object, ...]] = []
    for k, name in enumerate(system.names):
        for row in shown:
            times = (row.mean_queue_time, row.queue_time_p95, row.mean_time_to_decision)
            cells = [None if each is None else time_cell(each[k], system) for each in times]
            leaving = row.abandoned if system.leaving_rates.any() else None
            cells += [None if each is None else _share(each[k]) for each in (row.within_target, leaving)]
            rows.append((name, row.policy if is_one_each else f"{row.policy}, {row.candidate}", *cells))
    times_named = ("mean queue time", "95th percentile", "mean time to decision")
    return ("class", "order", *times_named, "within target", "leave"), rows


def time_cell(time: float, system: System) -> str | None:
    return None if is_missing(time) else time_in_words(time, system.time_unit)


def _share(share: float) -> str | None:
    return None if is_missing(share) else f"{share:.1%}"
