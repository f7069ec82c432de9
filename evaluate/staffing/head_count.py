"""Find the fewest reviewers that meet the service level targets, and the plan that they should follow.

The staff stage calls `find_head_count`. It finds the lowest staffing level first under FCFS, and then under a
strategy that is tuned for a smaller team.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from evaluate.candidates import PERFECT_MODEL, Candidate
from evaluate.comparison.baselines import BASELINES, baselines, current_strategy
from evaluate.comparison.diagnostics import (
    few_logged_jobs_warnings,
    heavy_tail_warnings,
    uninformative_score_warnings,
)
from evaluate.comparison.evaluators import budgeted_paths, selection_seed
from evaluate.comparison.savings import simulate_resamples
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import describe_shortfall, infeasible_target_warnings, miss_ratios, verdicts
from evaluate.layouts import actual_jobs
from evaluate.score_table import ScoreTable
from evaluate.selection.results import SelectOptions
from evaluate.selection.sensitivity import with_team_arrivals
from evaluate.selection.short_list import ShortList, make_short_list
from evaluate.staffing import promise
from evaluate.staffing.demand import open_hours
from evaluate.staffing.levels import LevelSearch, SquareRootLevels, Staffing
from evaluate.staffing.results import HeadCount, PlanSummary, StaffingCheck
from evaluate.staffing.roster import check_shift_hours, make_roster
from queueing.errors import InputError
from queueing.policies import FCFS
from queueing.policies.registry import deployable_policies
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.simulator import Arm
from queueing.system import System
from queueing.system.description import describe_shift
from queueing.system.shifts import HOURS_A_DAY, shifts_for_head_counts

# These are conventions, which trade simulation time against the head count's precision.
# The most times that the strategy is tuned again for a smaller team.
_TUNING_ROUNDS = 3
# A flat schedule is preferred if it needs at most this multiple of the hours of one that follows the load.
# Where days vary, so is FCFS to another plan.
_SIMPLICITY_ALLOWANCE = 1.02

_FCFS_ARM = Arm(FCFS, preemptive=False)


def validate_staffing_inputs(
    system: System, options: SelectOptions, shift_hours: Sequence[float] | None = None
) -> None:
    """Raise InputError unless the system has a target, simulation is enabled, and any shifts fit."""
    if not system.has_targets:
        raise InputError(
            "stage=staff needs a target to meet. Give a queue_file with one on a class, as in "
            "target: {within: 30m, share: 0.95}."
        )
    if not options.paths:
        raise InputError("stage=staff works by simulation. Set select.paths above 0.")
    if shift_hours is not None:
        check_shift_hours(shift_hours)
        if not system.time_unit:
            raise InputError(
                "staff.shift_hours needs the rates' unit. Add it to the queue file, as in time_unit: hour."
            )


def find_head_count(
    system: System,
    candidates: Sequence[Candidate],
    table: ScoreTable | None,
    options: SelectOptions,
    seed: int,
    shift_hours: Sequence[float] | None = None,
) -> tuple[HeadCount, Plan]:
    """Return the fewest reviewers that meet the targets, and the plan to deploy with them.

    The strategy is selected on validation rows, and the reviewers that it needs are counted on test rows.
    FCFS, if it is allowed, is kept unless the strategy needs fewer. With `shift_hours`, the plan's team works
    shifts of those lengths.
    """
    validate_staffing_inputs(system, options, shift_hours)
    if impossible := infeasible_target_warnings(system):
        raise InputError(impossible[0])
    has_classifier = candidates[0].model != PERFECT_MODEL
    policies = deployable_policies(system, options.policies, candidates[0].has_weights)
    if has_classifier:
        current_strategy(system, candidates[0])  # raises before any long work
    elif not options.policies:  # the other baselines go by scores
        options = replace(options, policies=[p for p in policies if p is FCFS or p.name not in BASELINES])
    fcfs, notes, warnings = _staff_under_fcfs(system, options.paths, seed, must_share=bool(shift_hours))
    levels = fcfs.search.levels

    short_list = make_short_list(levels.system_at(fcfs.level), candidates, table, options, seed)
    strategy, staffing = Strategy(short_list.candidates[0], FCFS), fcfs
    if has_classifier or knows_classes(system):
        strategy, staffing = _choose_strategy(short_list, fcfs, FCFS in policies, options, seed)
    if staffing.level == 0:
        notes.append("The next smaller staffing was not tried, as it could barely keep up, if at all.")

    def with_rows(team: System, check: StaffingCheck) -> StaffingCheck:
        return check if staffing is fcfs else _with_sampling_error(team, check, strategy, options.paths, seed)

    checks = [with_rows(levels.system_at(n), staffing.search.check(n)) for n in staffing.reported_levels]
    team, service, on_duty = levels.system_at(staffing.level), checks[0], None
    if staffing is not fcfs:
        checks += [fcfs.search.check(level) for level in fcfs.reported_levels]
    if shift_hours:
        roster = make_roster(staffing, shift_hours)
        team, service, on_duty = roster.team, with_rows(roster.team, roster.check), roster.on_duty
        if roster.closed_hours:
            notes.append(
                f"The shifts do not fit the opening hours, so {roster.closed_hours:g} of the roster's hours "
                "lie outside them."
            )

    model, judge = strategy.candidate.model, staffing.search.judge
    warnings += [
        *uninformative_score_warnings(table, model),
        *heavy_tail_warnings(team, options.paths),
        *few_logged_jobs_warnings(team),
    ]
    shared_fcfs_reviewers = None
    if team.sharing == "dealt":
        shared, *_ = _staff_under_fcfs(replace(levels.system, sharing="shared"), options.paths, seed)
        shared_fcfs_reviewers = shared.reviewers
    head_count = HeadCount(
        reviewers=staffing.reviewers,
        fcfs_reviewers=fcfs.reviewers,
        shared_fcfs_reviewers=shared_fcfs_reviewers,
        sharing=levels.system.sharing,
        plan=PlanSummary.of(strategy, system),
        checks=checks,
        is_held_out=strategy.candidate.test is not None,
        notes=[*(table.notes if table else []), *notes],
        reading=table.reading if table else [],
        rival_reviewers=_staff_baselines(short_list, strategy, staffing, fcfs, options, seed)
        if has_classifier
        else {},
        roster=_roster_entries(team),
        shift_hours=list(shift_hours) if shift_hours else None,
        on_duty=on_duty,
        service=service,
        headroom=promise.headroom(judge, team, service),
        next_month=promise.next_month(judge, team, service),
        backtest=promise.backtest(staffing),
    )
    warnings += promise.promise_warnings(team, head_count)
    head_count = replace(head_count, notes=head_count.notes + warnings, warnings=warnings)
    return head_count, strategy.plan(team, table.form_of(model) if table else ScoreForm())


def _choose_strategy(
    short_list: ShortList, fcfs: Staffing, allows_fcfs: bool, options: SelectOptions, seed: int
) -> tuple[Strategy, Staffing]:
    """Return the tuned strategy and its staffing, or FCFS's if that is allowed and hardly larger."""
    levels = fcfs.search.levels
    if fcfs.level == 0 and allows_fcfs:
        return Strategy(short_list.candidates[0], FCFS), fcfs
    tuned, guess = _tune_for_fewer_reviewers(levels, short_list, fcfs.level, options, seed)
    if tuned.policy.uses_scores:
        staffing = LevelSearch(levels, tuned.arm(), options.paths, seed).lowest(guess)
        allowance = _SIMPLICITY_ALLOWANCE if levels.is_hourly and levels.system.has_varying_days else 1
        if np.sum(staffing.reviewers) * allowance < np.sum(fcfs.reviewers) or not allows_fcfs:
            return tuned, staffing
    return Strategy(tuned.candidate, FCFS) if allows_fcfs else tuned, fcfs


def _roster_entries(team: System) -> list[dict[str, Any]]:
    shifts = team.shifts or shifts_for_head_counts([team.reviewers] * HOURS_A_DAY)
    in_order = sorted(shifts, key=lambda shift: shift.intervals[0])
    return [describe_shift(replace(shift, days=shift.days or "daily")) for shift in in_order]


def knows_classes(system: System) -> bool:
    """Return whether a team with no classifier can tell classes apart on arrival, as it can types of call.

    A label that is positive or negative is the review's verdict, and so is not known before it.
    """
    return len(system) > 1 and not system.is_binary


def _staff_under_fcfs(
    system: System, paths: int, seed: int, must_share: bool = False
) -> tuple[Staffing, list[str], list[str]]:
    """Return the staffing that FCFS needs, notes and warnings. Closed hours stay closed if they can."""
    team, notes = _team_to_staff(system, must_share)
    todays_hours, all_hours, warnings = open_hours(team), open_hours(replace(team, shifts=())), list[str]()
    has_closed_hours = todays_hours.any() and not todays_hours.all()
    for is_open in [todays_hours, all_hours] if has_closed_hours else [all_hours]:
        search = LevelSearch(SquareRootLevels(team, is_open), _FCFS_ARM, paths, seed)
        top_check = search.check(search.levels.top)
        if top_check.meets_targets:
            if not is_open.all() and _has_partial_hours(team):
                notes.append("An hour that the shifts cover in part is counted in whole.")
            staffing = search.lowest(search.levels.first_guess)
            return _prefer_flat_schedule(staffing, paths, seed), notes, warnings
        _require_conclusive(team, top_check)
        worst = int(miss_ratios(team, top_check.within_target).argmax())
        reason = f"with reviewers to spare, {describe_shortfall(team, worst, top_check.within_target[worst])}"
        warnings.append(f"The hours of the shifts are too few, so all hours are open: {reason}.")
    cause = (
        ""
        if team.targets_until_start[worst]
        else " A target's time includes the review itself, unless it has until: start."
    )
    if top_check.abandoned[worst]:
        cause += f" The {top_check.abandoned[worst]:.1%} that abandon even then count as late."
    raise InputError(
        f"No team can meet the targets: {reason}.{cause} Allow more time, or ask for a smaller share."
    )


def _team_to_staff(system: System, must_share: bool) -> tuple[System, list[str]]:
    """Return the system with the whole team's arrivals, in the long run where that exists, with notes."""
    team, notes = with_team_arrivals(system), []
    team = replace(team, sharing=team.sharing or "dealt", balances_days=True)
    if team.days:  # the log's own reviewers are not the ones to hire
        team = replace(team, days=replace(team.days, duty=None))
    if team.sharing == "dealt" and (team.arrival_profile or must_share):
        team = replace(team, sharing="shared")
        notes.append("Reviewers who come and go by the hour are taken to share one queue.")
    if not (team.arrival_shift or team.service_shift):
        team = replace(team, horizon=math.inf)
    return team, notes


def _has_partial_hours(system: System) -> bool:
    return any(start % 1 or end % 1 for shift in system.shifts for start, end in shift.intervals)


def _require_conclusive(system: System, top_check: StaffingCheck) -> None:
    """Raise InputError if a target is inconclusive even at the top level, and none is missed."""
    by_class = verdicts(system, top_check.within_target, top_check.within_target_intervals or [])
    inconclusive = [system.names[k] for k, verdict in by_class.items() if verdict == "not shown"]
    if inconclusive and "missed" not in by_class.values():
        raise InputError(
            f"The target of {inconclusive[0]} is not shown to be met even with reviewers to spare: "
            "its simulated jobs are too few to judge. Raise select.paths, or ask for a smaller share."
        )


def _prefer_flat_schedule(staffing: Staffing, paths: int, seed: int) -> Staffing:
    """Return a flat schedule over the open hours if it needs hardly more reviewer-hours under FCFS."""
    levels = staffing.search.levels
    if not levels.is_hourly:
        return staffing
    flat_levels = SquareRootLevels(levels.system, levels.is_open, is_flat=True)
    flat_search = LevelSearch(flat_levels, _FCFS_ARM, paths, seed)
    highest = flat_levels.highest_within(int(levels.reviewer_hours(staffing.level) * _SIMPLICITY_ALLOWANCE))
    if highest >= 0 and flat_search.check(highest).meets_targets:
        return flat_search.lowest(highest)
    return staffing


def _tune_for_fewer_reviewers(
    levels: SquareRootLevels, short_list: ShortList, level: int, options: SelectOptions, seed: int
) -> tuple[Strategy, int]:
    """Return the strategy that needs the lowest level on validation rows, and that level.

    Each round maximises the targets' slack one level down, and then descends as far as that strategy allows.
    """
    best = None
    for _ in range(_TUNING_ROUNDS):
        smaller_team = levels.system_at(max(level - 1, 0))
        tuned = short_list.search(
            smaller_team, options, seed, minimise_cost=False, tunes_baselines=False
        ).strategy
        search = LevelSearch(
            levels, tuned.arm(actual_jobs(tuned.layout, on_val=True)), options.paths, selection_seed(seed)
        )
        if not (level > 0 and tuned.policy.uses_scores and search.check(level - 1).meets_targets):
            break
        best, level = tuned, search.lowest(level - 1).level
        if level == 0:
            break
        # Later rounds keep this candidate, as a slightly smaller team needs only other settings.
        entries = [entry for entry in short_list.entries if entry.candidate is tuned.candidate]
        short_list = replace(short_list, entries=entries or short_list.entries)
    return best or tuned, level


def _with_sampling_error(
    team: System, check: StaffingCheck, strategy: Strategy, paths: int, seed: int
) -> StaffingCheck:
    resampled = simulate_resamples(team, [strategy], budgeted_paths(team, paths), seed)
    return replace(check, row_margin=[max(map(abs, error.interval())) for error in resampled.share_errors(0)])


def _staff_baselines(
    short_list: ShortList,
    selected: Strategy,
    selected_staffing: Staffing,
    fcfs: Staffing,
    options: SelectOptions,
    seed: int,
) -> dict[str, int | list[int]]:
    """Return the reviewers that each baseline but FCFS needs. Omit a baseline if no level is enough."""
    levels, counts = selected_staffing.search.levels, {}
    # Tuned for the most slack with the plan's team, which is the size that it has to match.
    team, tuning = levels.system_at(selected_staffing.level), replace(options, policies=[FCFS])
    tuned = short_list.search(team, tuning, seed, minimise_cost=False).tuned
    for name, baseline in baselines(team, short_list.base, short_list.base_bins.candidate, tuned).items():
        is_alike = (baseline.policy, baseline.candidate.model) == (selected.policy, selected.candidate.model)
        if name == FCFS.name:  # it has its own key
            continue
        if baseline.policy.is_arrival_order:
            staffing = fcfs
        elif is_alike and (name == selected.policy.name or baseline.settings == selected.settings):
            # The plan differs only in its cuts or tuning, and those alone are not credited with a reviewer.
            staffing = selected_staffing
        else:
            staffing = LevelSearch(levels, baseline.arm(), options.paths, seed).lowest(
                selected_staffing.level
            )
        if staffing.search.check(staffing.level).meets_targets:
            counts[name] = staffing.reviewers
    return counts
