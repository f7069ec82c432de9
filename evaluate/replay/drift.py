"""Whether a log still looks as a deployed plan expects, and whether a fresh plan is worth deploying."""

from typing import NamedTuple

import numpy as np

from evaluate.comparison.bootstrap import DayBootstrap
from evaluate.comparison.inference import critical_value
from evaluate.replay.bench import Bench
from evaluate.replay.figures import Expectation, Figure, time_since_last
from evaluate.replay.planning import Fit
from evaluate.replay.results import Change, Drift
from evaluate.replay.setting import Setting
from evaluate.replay.sorting import candidate_of
from evaluate.replay.tally import Tallier, Tally
from queueing.scheduler.plan import Plan
from queueing.simulator.outcomes import Record

# The chance that noise alone marks any figure as drifted.
_FALSE_ALARM = 0.02
# Smaller changes of a rate and of a share do not count, however sure.
_LEAST_RATE_CHANGE, _LEAST_SHARE_CHANGE = 0.1, 0.02
# The sure saving that is worth a new plan, with drift and without. Any refit on more rows gains a little.
LEAST_SAVING = {True: 0.01, False: 0.05}
# A late change would count as noise over the whole log, so its last days, and its last shares, are also
# tested apart.
_LAST_DAYS, _LAST_SHARES = (2, 4, 7, 10, 14), (0.25, 0.5, 0.75)


class Changes(NamedTuple):
    """`changes` is empty with too few days. `recent` are the last jobs, if the drift began with them."""

    changes: list[Change]
    recent: slice | None


def find_changes(setting: Setting, bench: Bench) -> Changes:
    log, plan, planned = bench.log, setting.plan, setting.planned
    if not plan or not planned:
        return Changes([], None)
    queue = bench.sorting.queues(candidate_of(plan)) if bench.sorting.source in ("log", "queues") else None
    expected = Expectation(log, plan, planned, queue, time_since_last(log, planned), bench.unit)
    return _find_changes(expected, bench.seed)


def judge_drift(
    plan: Plan,
    found: Changes,
    bench: Bench,
    later: Tallier,
    deployed_record: Record,
    fresh: Tally | None,
    deployed: Tally,
) -> Drift:
    """Judge a deployed plan. The tallies are of the later days."""
    has_drifted = any(change.has_drifted for change in found.changes) if found.changes else None
    saving = interval = should_replan = None
    if fresh:
        saving, interval = later.days.saving(fresh.costs, deployed.costs)
        if interval:
            should_replan = _is_worth_replanning(fresh, deployed, later.days, interval[0], bool(has_drifted))
    recent = bench.tallier(found.recent, later.fcfs_record) if found.recent else later
    lately = recent.tally(plan.policy, candidate_of(plan).name, deployed_record).result
    return Drift(
        plan.policy, has_drifted, found.changes, saving, interval, should_replan, recent.days.period, lately
    )


def has_seen(setting: Setting, bench: Bench, fit: Fit | None) -> bool:
    """Whether the deployed plan was made from this log, or from its earlier days."""
    if not setting.planned or not (bench.log.is_labelled & (bench.log.handling > 0)).any():
        return False
    systems = [bench.team, *([fit.system] if fit else [])]
    return any(np.allclose(setting.planned.service_rates, own.service_rates, 1e-9, 0) for own in systems)


def _find_changes(expected: Expectation, seed: int) -> Changes:
    log = expected.log
    whole = DayBootstrap.of(log, slice(None), None, seed)
    if not whole.has_intervals:
        return Changes([], None)
    figures = expected.figures(whole)
    counts = sorted({*_LAST_DAYS, *(round(share * (np.ptp(log.day) + 1)) for share in _LAST_SHARES)})
    chance = _FALSE_ALARM / len(figures) / (1 + len(counts))
    changes = {key: _change(own, whole, own, whole, chance)[0] for key, own in figures.items()}

    strongest, recent, recent_changes = 1.0, None, {}
    for count in counts:
        first = int(np.searchsorted(log.day, log.day[-1] - count, "right"))
        if not first or not (before := DayBootstrap.of(log, slice(0, first), None, seed)).has_intervals:
            continue
        days, usual = DayBootstrap.of(log, slice(first, None), None, seed), expected.figures(before)
        found, strength = {}, 0.0
        for key, own in expected.figures(days).items():
            if key in usual and key in changes:
                change, step = _change(own, days, usual[key], before, chance)
                if change.has_drifted and step > 1:
                    found[key], strength = change, strength + step**2
        if strength > strongest:
            strongest, recent, recent_changes = strength, days.jobs, found
    return Changes(list((changes | recent_changes).values()), recent)


def _change(
    figure: Figure, days: DayBootstrap, usual: Figure, usual_days: DayBootstrap, chance: float
) -> tuple[Change, float]:
    """The noise of a day is that of `usual_days`. Also how far the figure is from theirs, in such margins."""
    is_rate, observed = figure.kind.endswith("rate"), float(figure.observed[0])
    usual_error, normal = usual_days.measure(usual.observed).stderr, critical_value(np.inf, chance)
    usual_margin = max(
        critical_value(usual_days.period.blocks - 1, chance) * usual_error,
        normal * np.sqrt(usual.spread / usual.jobs),
    )
    margin = max(
        usual_margin * np.sqrt(usual.jobs / figure.jobs), normal * np.sqrt(figure.spread / figure.jobs)
    )
    # A planned rate is taken to be as noisy as one from this log.
    plan_margin = normal * (usual_error if figure.plan_variance is None else np.sqrt(figure.plan_variance))
    least = _LEAST_RATE_CHANGE * figure.planned if is_rate else _LEAST_SHARE_CHANGE
    has_drifted = bool(abs(observed - figure.planned) > max(np.hypot(margin, plan_margin), least))
    step = abs(observed - usual.observed[0]) / max(np.hypot(margin, usual_margin), least)
    interval = days.interval(figure.observed, np.inf if is_rate else 1)
    since = None if days is usual_days else days.period.first
    return Change(figure.kind, figure.name, figure.planned, observed, interval, has_drifted, since), float(
        step
    )


def _is_worth_replanning(
    fresh: Tally, deployed: Tally, days: DayBootstrap, sure_saving: float, has_drifted: bool
) -> bool:
    """If the fresh plan surely costs less and misses no target by more, or surely mends a missed target."""
    fresh_misses, old_misses = fresh.misses.max(axis=1), deployed.misses.max(axis=1)
    gains = old_misses - fresh_misses
    margin = days.measure(gains).half_width()
    is_cheaper = sure_saving > LEAST_SAVING[has_drifted] and (fresh_misses[0] <= 1 or gains[0] >= -margin)
    return bool(is_cheaper or (old_misses[0] > 1 >= fresh_misses[0] and gains[0] > margin))
