"""From a score table and a queue with targets to a head count, and the plan that goes with it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.baselines import baselines
from evaluate.comparison.diagnostics import heavy_tails, uninformative_scores
from evaluate.comparison.evaluators import affordable_paths, choosing_seed
from evaluate.comparison.savings import resample_rows
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import impossible_targets, misses, shortfall, verdicts
from evaluate.scores import ScoreTable
from evaluate.selection.results import SelectOptions
from evaluate.selection.sharing import all_jobs
from evaluate.selection.short_list import ShortList, make_short_list
from evaluate.staffing.ladder import Climb, Ladder, demand, has_part_hours, open_hours
from evaluate.staffing.results import Check, HeadCount, StaffedPlan
from queueing.errors import InputError
from queueing.policies import FCFS
from queueing.policies.registry import deployable_policies
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.simulator import Arm
from queueing.system import System

_FCFS = Arm(FCFS, preemptive=False)
# The plan is tuned again for each smaller team that it allows, this many times at most.
_ROUNDS = 3
# A flat rota may take this many times the hours of one that follows the work.
_FLAT_ALLOWANCE = 1.02


def check_staffing(system: System, options: SelectOptions) -> None:
    if not system.has_targets:
        raise InputError(
            "stage=staff needs a target to meet. Give a queue_file with one on a class, as in "
            "target: {within: 30m, share: 0.95}."
        )
    if not options.paths:
        raise InputError("stage=staff works by simulation. Set select.paths above 0.")


def count_heads(
    system: System,
    candidates: Sequence[Candidate],
    table: ScoreTable | None,
    options: SelectOptions,
    seed: int,
) -> tuple[HeadCount, Plan]:
    """The plan is chosen on validation rows, and the reviewers that it needs are counted on test rows."""
    check_staffing(system, options)
    if impossible := impossible_targets(system):
        raise InputError(impossible[0])
    allows_fcfs, paths = FCFS in deployable_policies(system, options.policies), options.paths
    plain, plain_step, notes = _fewest_in_order_of_arrival(system, paths, seed)
    ladder = plain.ladder

    short_list = make_short_list(ladder.staffed(plain_step), candidates, table, options, seed)
    strategy, step = Strategy(short_list.candidates[0], FCFS), plain_step
    if plain_step or not allows_fcfs:
        strategy, step = _plan_for_fewer(ladder, short_list, plain_step, options, seed)
    climb = Climb(ladder, strategy.arm(), paths, seed) if strategy.policy.uses_scores else plain
    step = climb.lowest(step)
    if step >= plain_step and allows_fcfs:
        strategy, climb, step = Strategy(strategy.candidate, FCFS), plain, plain_step
    if step == 0:
        notes.append("The next smaller staffing was not tried, as it could barely keep up, if at all.")

    team, model = ladder.staffed(step), strategy.candidate.model
    plan = strategy.plan(team, table.form_of(model) if table else ScoreForm())
    checks = [] if climb is plain else _with_row_errors(climb, step, strategy, paths, seed)
    warnings = [*uninformative_scores(table, model), *heavy_tails(team, paths)]
    head_count = HeadCount(
        reviewers=ladder.reviewers(step),
        fcfs_reviewers=ladder.reviewers(plain_step),
        shared_fcfs_reviewers=_shared_count(ladder.system, paths, seed),
        sharing=ladder.system.sharing,
        plan=StaffedPlan.of(strategy, system),
        checks=checks + plain.with_next_smaller(plain_step),
        is_held_out=strategy.candidate.test is not None,
        notes=[*(table.notes if table else []), *notes, *warnings],
        reading=table.reading if table else [],
        rival_reviewers=_baseline_counts(short_list, strategy, climb, step, paths, seed),
        warnings=warnings,
    )
    return head_count, plan


def _baseline_counts(
    short_list: ShortList, chosen: Strategy, chosen_climb: Climb, chosen_step: int, paths: int, seed: int
) -> dict[str, int | list[int]]:
    """Staff each baseline but FCFS. One that meets the targets with no team is left out."""
    ladder, counts = chosen_climb.ladder, {}
    for name, strategy in baselines(short_list.base, short_list.base_bins.candidate).items():
        if strategy.policy.is_arrival_order:
            continue
        if (strategy.policy, strategy.candidate.model) == (chosen.policy, chosen.candidate.model):
            # It differs from the plan only in its cuts, which are no saving over today's order.
            climb, step = chosen_climb, chosen_step
        else:
            climb = Climb(ladder, strategy.arm(), paths, seed)
            step = climb.lowest(chosen_step)
        if climb.check(step).meets_targets:
            counts[name] = ladder.reviewers(step)
    return counts


def _with_row_errors(climb: Climb, step: int, strategy: Strategy, paths: int, seed: int) -> list[Check]:
    """Return the checks of this step and of the next smaller."""
    checks = []
    for checked, check in zip((step, step - 1), climb.with_next_smaller(step), strict=False):
        system = climb.ladder.staffed(checked)
        rows = resample_rows(system, [strategy], affordable_paths(system, paths), seed=seed)
        margins = [max(map(abs, error.interval())) for error in rows.share_errors(0)]
        checks.append(replace(check, row_margin=margins))
    return checks


def _fewest_in_order_of_arrival(system: System, paths: int, seed: int) -> tuple[Climb, int, list[str]]:
    """FCFS's climb and step, with notes. Hours that the shifts leave closed stay so, if the targets allow."""
    team, notes = _team_to_staff(system)
    is_open = open_hours(team)
    own_hours = [is_open] if is_open.any() and not is_open.all() else []
    for hours in [*own_hours, open_hours(replace(team, shifts=()))]:
        climb = Climb(Ladder(team, demand(team, hours)), _FCFS, paths, seed)
        ample = climb.check(climb.ladder.top)
        if ample.meets_targets:
            if not hours.all() and has_part_hours(team):
                notes.append("An hour that the shifts cover in part is staffed in whole.")
            return *_flat_if_as_good(climb, hours, paths, seed), notes
        _require_verdict(team, ample)
        notes.append(
            f"The hours of the shifts are too few, so all hours are open: {_shortfall(team, ample)}."
        )
    raise InputError(
        f"No team can meet the targets: {_shortfall(team, ample)}. A target's time includes the review "
        "itself. Allow more time, or ask for a smaller share."
    )


def _flat_if_as_good(climb: Climb, is_open: np.ndarray, paths: int, seed: int) -> tuple[Climb, int]:
    """Under loose targets the same count in every open hour does as well, and has a lower peak."""
    team, step = climb.ladder.system, climb.lowest(climb.ladder.usual)
    if climb.ladder.is_by_hour:
        flat = Climb(Ladder(team, team.work_rate * is_open / is_open.mean()), _FCFS, paths, seed)
        highest = flat.ladder.highest_within(int(np.sum(climb.ladder.reviewers(step)) * _FLAT_ALLOWANCE))
        if highest >= 0 and flat.check(highest).meets_targets:
            return flat, flat.lowest(highest)
    return climb, step


def _team_to_staff(system: System) -> tuple[System, list[str]]:
    team, notes = all_jobs(system), []
    team = replace(team, sharing=team.sharing or "dealt")
    if team.sharing == "dealt" and team.arrival_profile:
        team = replace(team, sharing="shared")
        notes.append("Reviewers who come and go by the hour are taken to share one queue.")
    if not (team.arrival_shift or team.service_shift):
        team = replace(team, horizon=math.inf)
    return team, notes


def _require_verdict(system: System, ample: Check) -> None:
    """Refuse a target that is neither met nor missed with reviewers to spare."""
    judged = verdicts(system, ample.within_target, ample.within_target_intervals or [])
    if "missed" not in judged.values() and (unshown := [k for k in judged if judged[k] == "not shown"]):
        raise InputError(
            f"The target of {system.names[unshown[0]]} is not shown to be met even with reviewers to spare: "
            "its simulated jobs are too few to judge. Raise select.paths, or ask for a smaller share."
        )


def _shortfall(system: System, ample: Check) -> str:
    worst = int(misses(system, ample.within_target).argmax())
    return f"with reviewers to spare, {shortfall(system, worst, ample.within_target[worst])}"


def _plan_for_fewer(
    ladder: Ladder, short_list: ShortList, step: int, options: SelectOptions, seed: int
) -> tuple[Strategy, int]:
    """Find the strategy that leaves the targets most slack, and the step that it needs on validation rows."""
    strategy = None
    for _ in range(_ROUNDS):
        tuned = short_list.search(ladder.staffed(max(step - 1, 0)), options, seed, minds_cost=False).strategy
        climb = Climb(ladder, tuned.arm(tuned.candidate.val), options.paths, choosing_seed(seed))
        if not (step and tuned.policy.uses_scores and climb.check(step - 1).meets_targets):
            break
        strategy, step = tuned, climb.lowest(step - 1)
        if not step:
            break
        # A slightly smaller team needs other settings, and not another model.
        entries = [entry for entry in short_list.entries if entry.candidate is tuned.candidate]
        short_list = replace(short_list, entries=entries)
    return strategy or tuned, step


def _shared_count(team: System, paths: int, seed: int) -> int | list[int] | None:
    if team.sharing != "dealt":
        return None
    climb, step, _ = _fewest_in_order_of_arrival(replace(team, sharing="shared"), paths, seed)
    return climb.ladder.reviewers(step)
