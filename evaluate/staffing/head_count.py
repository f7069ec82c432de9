"""From a score table and a queue with targets to a head count, and the plan that goes with it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from evaluate.scores import ScoreTable
from evaluate.selection.candidates import Candidate, bins_name
from evaluate.selection.decision import base_candidate, cross_validate, short_list_of
from evaluate.selection.options import SelectOptions
from evaluate.selection.row_noise import row_margins
from evaluate.selection.savings import affordable_paths, choosing_seed
from evaluate.selection.search import search
from evaluate.selection.sharing import all_jobs
from evaluate.selection.validation import Validated
from evaluate.selection.ways import Way
from evaluate.staffing.climb import Climb
from evaluate.staffing.demand import demand, has_part_hours, open_hours
from evaluate.staffing.ladder import Ladder
from evaluate.staffing.results import Check, HeadCount, StaffedPlan
from queueing.errors import InputError
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.simulator import Arm
from queueing.system import System
from queueing.system.times import time_in_words

_FCFS = Arm("fcfs", preemptive=False)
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
    plain, plain_step, notes = _fewest_in_order_of_arrival(system, options.paths, seed)
    ladder = plain.ladder

    validated = cross_validate(candidates, table, options, seed) if table else {}
    short_list = short_list_of(ladder.staffed(plain_step), candidates, validated, options)
    way, step = _plan_for_fewer(ladder, short_list, plain_step, options.paths, seed)
    climb = plain if way.policy == "fcfs" else Climb(ladder, way.arm(), options.paths, seed)
    step = climb.lowest(step)
    if step >= plain_step:
        way, climb, step = Way(way.candidate, "fcfs"), plain, plain_step
    if step == 0:
        notes.append("The next smaller staffing was not tried, as it could barely keep up, if at all.")

    own = way.candidate
    own_checks = [] if climb is plain else _with_row_noise(climb, step, way, options.paths, seed)
    found = HeadCount(
        reviewers=ladder.reviewers(step),
        fcfs_reviewers=ladder.reviewers(plain_step),
        shared_fcfs_reviewers=_shared_count(ladder.system, options.paths, seed),
        sharing=ladder.system.sharing,
        plan=StaffedPlan(own.name, own.model, way.policy, own.cuts_by_group(system), way.settings),
        checks=own_checks + plain.with_next_smaller(plain_step),
        is_held_out=own.test is not None,
        notes=[*(table.notes if table else []), *notes],
        reading=table.reading if table else [],
        rival_reviewers=_rival_counts(ladder, _todays_ways(candidates, validated), step, options.paths, seed),
    )
    return found, way.plan(ladder.staffed(step), table.form_of(own.model) if table else ScoreForm())


def _todays_ways(candidates: Sequence[Candidate], validated: dict[str, Validated]) -> list[Way]:
    """The rivals that `select` quotes its saving against."""
    base = base_candidate(candidates)
    bins = [own for own in candidates if own.kind == "bins" and own.model == base.model]
    if fitted := validated.get(bins_name(base.model)):
        bins = [(fitted.counted or fitted).candidate]
    return [Way(base, "flagged_first"), Way(bins[0] if bins else base, "score_first")]


def _rival_counts(
    ladder: Ladder, ways: list[Way], guess: int, paths: int, seed: int
) -> dict[str, int | list[int]]:
    """An order that meets the targets with no team is left out."""
    counts = {}
    for way in ways:
        climb = Climb(ladder, way.arm(), paths, seed)
        step = climb.lowest(guess)
        if climb.check(step).meets_targets:
            counts[way.policy] = ladder.reviewers(step)
    return counts


def _with_row_noise(climb: Climb, step: int, way: Way, paths: int, seed: int) -> list[Check]:
    """The checks of this step and of the next smaller."""
    checks = []
    for own, check in zip((step, step - 1), climb.with_next_smaller(step), strict=False):
        system = climb.ladder.staffed(own)
        found = row_margins(system, [way], affordable_paths(system, paths), seed)
        checks.append(replace(check, row_margin=found.within_target[0].tolist()))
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


def _shortfall(system: System, ample: Check) -> str:
    gaps = {k: ample.within_target[k] - c.target.share for k, c in enumerate(system.classes) if c.target}
    worst = min(gaps, key=lambda k: np.nan_to_num(gaps[k], nan=1))
    target = system.classes[worst].target
    assert target
    within = time_in_words(target.within, system.time_unit)
    return (
        f"with reviewers to spare, {ample.within_target[worst]:.1%} of {system.names[worst]} jobs are "
        f"decided within {within}, and {100 * target.share:g}% is asked"
    )


def _plan_for_fewer(
    ladder: Ladder, short_list: list[Validated], step: int, paths: int, seed: int
) -> tuple[Way, int]:
    """The way that leaves the targets most room, and the step that it needs on validation rows."""
    way = Way(short_list[0].candidate, "fcfs")
    for _ in range(_ROUNDS):
        if step == 0:
            break
        tuned = search(ladder.staffed(step - 1), short_list, paths, seed, minds_cost=False).way
        if tuned.policy == "fcfs":
            break
        climb = Climb(ladder, tuned.arm(tuned.candidate.val), paths, choosing_seed(seed))
        if not climb.check(step - 1).meets_targets:
            break
        way, step = tuned, climb.lowest(step - 1)
    return way, step


def _shared_count(team: System, paths: int, seed: int) -> int | list[int] | None:
    if team.sharing != "dealt":
        return None
    climb, step, _ = _fewest_in_order_of_arrival(replace(team, sharing="shared"), paths, seed)
    return climb.ladder.reviewers(step)
