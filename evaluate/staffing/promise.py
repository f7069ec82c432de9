"""What to expect of a team: next month's service level, its headroom, and a backtest of the method."""

import math
from dataclasses import replace

import numpy as np

from evaluate.comparison.days import day_error, on_days, relative_work
from evaluate.comparison.inference import Interval, Measurement, critical_value
from evaluate.comparison.targets import miss_ratios, required_shares
from evaluate.staffing.judge import MAX_LOAD, MIN_HEADROOM, Judge
from evaluate.staffing.levels import LevelSearch, Staffing, with_reviewers
from evaluate.staffing.results import Backtest, HeadCount, NextMonth, StaffingCheck
from queueing.errors import quoted_list
from queueing.simulator.service import plan_replications
from queueing.system import System
from queueing.system.capacity import non_abandoning_load, warm_up_time
from queueing.system.shifts import DAYS, HOURS_A_DAY
from queueing.system.times import one_hour

MONTH_DAYS, PREDICTION_LEVEL = 30, 0.9
# A standard deviation from n replications is off by about 1/√(2n). `simulate` pools any over 64, so it is run
# several times, which leaves 4%. There are fewer, down to 8 each time, if they would hold over this many
# jobs.
_MIN_REPLICATIONS, _MAX_REPLICATIONS, _SPREAD_RUNS, _MAX_SPREAD_JOBS = 8, 64, 4, 10_000_000
# These are conventions. The search for the headroom doubles it up to this, and then halves its last step.
_MAX_HEADROOM, _HALVINGS = 100, 3
# The backtest's search is on this share of the usual jobs.
_BACKTEST_PATHS = 0.25
# A prediction interval that is wider than this promises little.
_VAGUE_WIDTH = 0.5
# With a longer warm-up, a backlog takes days to clear, and so depends on runs of days that a log has few of.
_LASTING_BACKLOG_DAYS = 14


def next_month(judge: Judge, team: System, check: StaffingCheck) -> NextMonth | None:
    """Predict each class's share within target over a month, if the system has a time unit.

    The interval covers that month's own days, and the errors of the estimate: from the log's days, the
    cross-validation, the labelled rows and the simulation.
    """
    if not (team.time_unit and team.is_long_run):
        return None
    stderr, simulated_jobs = _spread(judge, team)
    jobs_a_day = team.arrival_rates.sum() * HOURS_A_DAY * one_hour(team.time_unit)
    samples = jobs_a_day * np.array([MONTH_DAYS, len(team.days)] if team.days else [MONTH_DAYS])
    intervals, optimism = [(math.nan, math.nan)] * len(team), np.resize(judge.optimism, len(team))
    for k in required_shares(team):
        share = Measurement(check.within_target[k], check.within_target_stderr[k])
        # The spread was simulated on the fitted days, and grows with the odds of being late.
        growth = (1 + (optimism[k] - 1) * share.value) ** 2 / optimism[k]
        share = share.plus(day_error(team, growth * stderr[k], simulated_jobs, *samples))
        log_odds_error = judge.optimism_error * math.log(optimism[k])
        share = share.plus(Measurement(0.0, log_odds_error * share.value * (1 - share.value)))
        if check.row_margin:
            share = share.plus(Measurement(0.0, check.row_margin[k] / critical_value(math.inf)))
        intervals[k] = _beta_interval(share)
    if team.days:
        ends = zip(intervals, _shares_in_a_busy_month(judge, team).tolist(), strict=True)
        intervals = [(min(low, floor), high) for (low, high), floor in ends]
    return NextMonth(check.within_target, intervals)


def _shares_in_a_busy_month(judge: Judge, team: System) -> np.ndarray:
    """Return the shares within target at the upper prediction limit of a month's volume, or at full load.

    The spread of service on a log's days is too small if it lacks a bad day, or if the load is near 1.
    """
    assert team.days
    error = judge.volume_error * math.sqrt(1 + len(team.days) / MONTH_DAYS)
    volume = 1 + critical_value(max(len(team.days) - len(DAYS), 1), 1 - PREDICTION_LEVEL) * error
    full_load = (MAX_LOAD - MIN_HEADROOM) * team.on_duty / max(non_abandoning_load(team), 1e-300)
    shares = replace(judge, volume_error=0.0).shares(team.at_volume(min(volume, full_load)))
    return np.zeros(len(team)) if shares is None else shares


def _spread(judge: Judge, team: System) -> tuple[np.ndarray, int]:
    """Return each class's standard error in a simulation of independent days, and that simulation's jobs."""
    team, variance = replace(team, balances_days=False), np.zeros(len(team))
    shortest, _ = plan_replications(team, 2, _MAX_REPLICATIONS)
    affordable = _MAX_SPREAD_JOBS / (shortest.duration * team.arrival_rates.sum())
    replications = int(np.clip(affordable, _MIN_REPLICATIONS, _MAX_REPLICATIONS))
    for run in range(_SPREAD_RUNS):
        outcome = replace(judge, seed=judge.seed + run).run(team, 1 / _SPREAD_RUNS, replications)[0]
        assert outcome.by_class
        variance += outcome.by_class.within_target_stderr**2 / _SPREAD_RUNS
    return np.sqrt(variance), int(outcome.jobs.sum())


def _beta_interval(share: Measurement) -> Interval:
    """Return the central interval of the beta distribution with this mean and spread, widened as t is."""
    from scipy.special import betaincinv  # slow to import, and every command loads this module

    mean, alpha = share.value, 1 - PREDICTION_LEVEL
    spread = share.stderr * critical_value(share.dof, alpha) / critical_value(math.inf, alpha)
    if not (0 < mean < 1 and spread > 0):
        return mean, mean
    size = mean * (1 - mean) / spread**2 - 1
    if size <= 0:  # no share can vary so much
        return 0.0, 1.0
    low, high = betaincinv(mean * size, (1 - mean) * size, [alpha / 2, 1 - alpha / 2]).tolist()
    return min(low, mean), max(high, mean)


def headroom(judge: Judge, team: System, check: StaffingCheck) -> float:
    """Return the share by which all arrival rates can rise while a team that meets the targets still does."""
    met, met_ratio = 0.0, float(miss_ratios(team, check.within_target).max())
    missed, missed_ratio, halvings = math.inf, math.inf, 0
    if met_ratio > 1:
        return 0.0
    while halvings <= _HALVINGS:
        growth = max(2 * met, MIN_HEADROOM) if missed == math.inf else (met + missed) / 2
        if growth > _MAX_HEADROOM:
            return met
        if (ratio := judge.worst_miss(team.at_volume(1 + growth))) <= 1:
            met, met_ratio = growth, ratio
        else:
            missed, missed_ratio = growth, ratio
        halvings += missed < math.inf
    return met + (missed - met) * (1 - met_ratio) / (missed_ratio - met_ratio)


def backtest(staffing: Staffing) -> Backtest | None:
    """Staff a log's earlier days alone, under the same strategy, and serve its later days with that team."""
    levels, judge = staffing.search.levels, staffing.search.judge
    if not (days := levels.system.days) or not all(half.jobs.any() for half in days.halves):
        return None
    earlier, later = days.halves
    earlier_levels = levels.for_system(on_days(levels.system, earlier))
    search = LevelSearch(earlier_levels, judge.arm, max(int(judge.paths * _BACKTEST_PATHS), 2), judge.seed)
    chosen = search.lowest(earlier_levels.nearest(levels.reviewer_hours(staffing.level)))
    if not search.check(chosen.level).meets_targets:  # as may befall a rare class
        return None
    team = with_reviewers(on_days(levels.system, later), chosen.reviewers)
    shares = replace(judge, optimism=1.0, volume_error=0.0).shares(team)
    work = relative_work(levels.system, later) / relative_work(levels.system, earlier)
    return Backtest(len(later), work, None if shares is None else shares.tolist())


def promise_warnings(team: System, head_count: HeadCount) -> list[str]:
    """Warn if the promise is for days that are all alike, is fragile or vague, or fails its backtest."""
    month, check, spare, warnings = head_count.next_month, head_count.backtest, head_count.headroom or 0, []
    if not team.has_varying_days:
        subject = "With under 1% of headroom, the" if spare < MIN_HEADROOM else "The"
        warnings.append(
            f"{subject} head count is for days that are all alike, and real ones usually need more. To plan "
            "on those, give a queue file with daily_variation, or with two weeks of log and demand: log_days."
        )
    elif team.days and warm_up_time(team) > _LASTING_BACKLOG_DAYS * HOURS_A_DAY * team.days.hour:
        warnings.append(
            f"At a load of {team.load:.2f}, a backlog can last for weeks, and a few per cent more work than "
            "the log's would cost much service. The prediction interval then tends to be too narrow, so add "
            "a margin, and watch the backlog."
        )
    if not month:
        return warnings
    lowest, highest = np.transpose(month.intervals)
    if vague := [team.names[k] for k in np.flatnonzero(highest - lowest > _VAGUE_WIDTH)]:
        warnings.append(
            f"Next month is hard to predict for {quoted_list(vague, 3)}: the jobs are few, the volume "
            "swings, or a backlog can last for weeks. Ask for a higher share, or use a longer log."
        )
    if check and check.work > 1 + spare and (np.nan_to_num(check.within_target or 0, nan=1) < lowest).any():
        warnings.append(
            f"The log's later days had {check.work - 1:.0%} more work than its earlier ones, and the team is "
            "for their mean. If the rise lasts, set log.from, or give the arrival_rate that you expect."
        )
    return warnings
