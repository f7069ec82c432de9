"""From a score table and a queue with targets to a head count, and the plan that goes with it.

A head count, and the simulations that it rests on.

The staffings that are tried, and the search for the smallest at which a strategy meets the targets.

An hour whose jobs would keep m reviewers busy gets m + β·√m, rounded, which gives all hours about the same
service. Each step of the ladder is the next β at which some hour gains a reviewer.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from evaluate.candidates import Candidate, bins_name
from evaluate.comparison.baselines import baselines
from evaluate.comparison.diagnostics import heavy_tails, uninformative_scores
from evaluate.comparison.evaluators import affordable_jobs, affordable_paths, choosing_seed
from evaluate.comparison.inference import Interval
from evaluate.comparison.savings import resample_rows
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import (
    asked_shares,
    impossible_targets,
    misses,
    shortfall,
    simulated_intervals,
    simulated_shares,
    verdicts,
)
from evaluate.scores import ScoreTable
from evaluate.selection.results import SelectOptions
from evaluate.selection.sensitivity import all_jobs
from evaluate.selection.short_list import ShortList, make_short_list
from queueing.errors import InputError
from queueing.policies import FCFS
from queueing.policies.registry import deployable_policies
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.simulator import Arm, simulate
from queueing.simulator.service import Service
from queueing.system import System
from queueing.system.capacity import staying_work
from queueing.system.shifts import HOURS_A_DAY, HOURS_A_WEEK, MAX_REVIEWERS, shifts_for
from queueing.system.times import one_hour


@dataclass(frozen=True)
class Check:
    """The service that one staffing gives under one policy. The lists are by class.

    The errors are the simulation's. `row_margin` is the 95% ± that the luck of the rows adds to
    `within_target`, under an order that uses the classifier. `within_target_intervals` leave that out.
    """

    policy: str
    reviewers: int | list[int]
    load: float
    meets_targets: bool
    within_target: list[float]
    within_target_stderr: list[float]
    abandoned: list[float]
    mean_time_to_decision: list[float]
    overall: Service[float] | None
    is_settled: bool
    row_margin: list[float] | None = None
    within_target_intervals: list[Interval] | None = None


@dataclass(frozen=True)
class StaffedPlan:
    """These fields of a `Recommendation`, for the team that was found."""

    candidate: str
    model: str
    policy: str
    cuts: dict[str, tuple[float, ...]]
    settings: tuple[float, ...]
    description: str = ""

    @classmethod
    def of(cls, strategy: Strategy, system: System) -> "StaffedPlan":
        candidate, policy, settings = strategy
        cuts, description = candidate.cuts_by_group(system), policy.in_words(settings, system)
        return cls(candidate.name, candidate.model, policy.name, cuts, settings, description)

    @property
    def has_bins(self) -> bool:
        """Whether the candidate cuts its model's scores into bins."""
        return self.candidate == bins_name(self.model)


@dataclass(frozen=True)
class HeadCount:
    """`reviewers` meet every target under the `plan`, and `fcfs_reviewers` do in order of arrival.

    Each is a number, or a list for the 24 hours of a day or the 168 from Monday. `checks` has both staffings,
    each followed by the next smaller if there is one. Where jobs are dealt, `shared_fcfs_reviewers` is the
    count with one queue. `rival_reviewers` has the counts under the other baselines. `warnings` are those
    of the notes that should be read before acting.
    """

    reviewers: int | list[int]
    fcfs_reviewers: int | list[int]
    shared_fcfs_reviewers: int | list[int] | None
    sharing: str | None
    plan: StaffedPlan
    checks: list[Check]
    is_held_out: bool
    notes: list[str]
    reading: list[str] = field(default_factory=list)
    rival_reviewers: dict[str, int | list[int]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


# Nearer to 1, the long run takes too long to reach, and a small error in a rate would swamp the team.
_MOST_LOAD = 0.99
# The top step has this many reviewers for each that is busy, and some to spare.
_AMPLE, _SPARE = {"shared": 3, "dealt": 50}, 10
_DIGITS = 9
# Of a day's hours that have the same work, the earlier gains first. A flat rota stays flat.
_TILT = 1e-6
# A staffing that is too close to call is run again with more jobs: these many times the usual number.
_EFFORTS = (1, 4, 16)
_FINE_STEP = 1.05
# A rough check has this many times fewer jobs.
_ROUGH = 8
# A class needs enough jobs for this many to miss its target, the usual minimum for a binomial count.
_ALLOWED_MISSES = 10


def open_hours(system: System) -> np.ndarray:
    """Whether anyone is on duty in some part of each hour: of a day if all are alike, or of a week."""
    is_open = np.full(HOURS_A_WEEK, not system.shifts)
    for shift in system.shifts:
        for start, end in shift.spells if shift.reviewers else ():
            is_open[np.arange(math.floor(start), math.ceil(end)) % HOURS_A_WEEK] = True
    days = is_open.reshape(-1, HOURS_A_DAY)
    return days[0] if (days == days[0]).all() and len(system.arrival_profile) < HOURS_A_WEEK else is_open


def has_part_hours(system: System) -> bool:
    return any(hour % 1 for shift in system.shifts for spell in shift.spells for hour in spell)


def demand(system: System, is_open: np.ndarray) -> np.ndarray:
    """By hour, or one figure if every hour is open and alike."""
    if not system.arrival_profile and is_open.all():
        return np.array([system.work_rate])
    work = _lagged_work(system, len(is_open))
    if is_open.all():
        return work
    tightest = min(job_class.target.within for job_class in system.classes if job_class.target)
    return _carried_over(work, is_open, math.ceil(round(tightest / one_hour(system.time_unit), 6)))


def _lagged_work(system: System, hours: int) -> np.ndarray:
    """Work is done after it arrives, by the mean age of a review that is under way."""
    profile = np.resize(system.arrival_profile or [1.0], hours)
    squares = sum(c.arrival_rate * (1 + c.service.variance) / c.service_rate**2 for c in system.classes)
    whole, part = divmod(squares / 2 / system.work_rate / one_hour(system.time_unit), 1)
    lagged = (1 - part) * np.roll(profile, int(whole)) + part * np.roll(profile, int(whole) + 1)
    return system.work_rate * lagged / profile.mean()


def _carried_over(work: np.ndarray, is_open: np.ndarray, clearing_hours: int) -> np.ndarray:
    """The work of closed hours goes evenly to the first `clearing_hours` that follow them."""
    hours, carried = len(work), work * is_open
    for opening in np.flatnonzero(is_open & ~np.roll(is_open, 1)):
        ahead, behind = (opening + np.arange(hours)) % hours, (opening - 1 - np.arange(hours)) % hours
        closed_for, open_for = is_open[behind].argmax(), is_open[ahead].argmin()
        clearing = ahead[: max(min(open_for, clearing_hours), 1)]
        carried[clearing] += work[behind[:closed_for]].sum() / len(clearing)
    return carried


class Ladder:
    """`demand` has the busy reviewers of each hour, or one figure for all hours."""

    def __init__(self, system: System, demand: np.ndarray) -> None:
        if len(np.unique(demand[demand > 0].round(_DIGITS))) > 1:
            demand = demand * (1 - _TILT * (np.arange(len(demand)) % HOURS_A_DAY))
        self.system, self._demand, self._roots = system, demand, np.sqrt(demand)
        work = system.work_rate
        ample = min(_AMPLE[system.sharing or "shared"] * work + _SPARE * (1 + work**0.5), MAX_REVIEWERS)
        most = np.floor(demand + self._roots * (ample - work) / self._roots.mean())
        rises = [
            (np.arange(1, count + 1) - 0.5 - busy) / np.sqrt(busy)
            for busy, count in zip(demand, most, strict=True)
            if busy
        ]
        rises_at, reviewers = np.unique(np.concatenate(rises).round(_DIGITS), return_counts=True)
        could_do = reviewers.cumsum() / len(demand) >= _least_on_duty(system)
        could_do[-1] = True
        self._steps = rises_at[could_do]

    @property
    def is_by_hour(self) -> bool:
        return len(self._demand) > 1

    @property
    def top(self) -> int:
        return len(self._steps) - 1

    @property
    def usual(self) -> int:
        """The step at which β is 1."""
        return min(int(np.searchsorted(self._steps, 1)), self.top)

    def reviewers(self, step: int) -> int | list[int]:
        beta = self._steps[step] + 10.0**-_DIGITS
        counts = np.maximum(np.floor(self._demand + beta * self._roots + 0.5), 0).astype(int).tolist()
        return counts if self.is_by_hour else counts[0]

    def highest_within(self, total: int) -> int:
        """The last step whose counts sum to at most `total`, or -1."""
        return bisect_right(range(self.top + 1), total, key=lambda step: np.sum(self.reviewers(step))) - 1

    def staffed(self, step: int) -> System:
        reviewers = self.reviewers(step)
        if isinstance(reviewers, int):
            return replace(self.system, reviewers=reviewers, shifts=())
        return replace(self.system, reviewers=1, shifts=shifts_for(reviewers))


def _least_on_duty(system: System) -> float:
    """Of jobs that may leave, only the target's share must be served."""
    shares = [c.target.share if c.target else 0.0 for c in system.classes]
    works = system.arrival_rates / system.service_rates * (system.leaving_rates > 0)
    return max(staying_work(system) / _MOST_LOAD, staying_work(system) + float(works @ shares))


class Climb:
    """More reviewers are taken never to give worse service."""

    def __init__(self, ladder: Ladder, arm: Arm, paths: int, seed: int) -> None:
        self.ladder, self._arm, self._seed = ladder, arm, seed
        self._paths = int(np.clip(_paths_for_rare_classes(ladder.system), paths, paths * _EFFORTS[-1]))
        self._checks: dict[int, Check] = {}

    def lowest(self, guess: int) -> int:
        """Return the lowest step that meets the targets, or else the top."""
        if self.ladder.is_by_hour:  # its steps are many and small, so a rough search finds where to look
            guess = self._bisect(guess, self._seems_to_meet)
        return self._bisect(guess, lambda step: self.check(step).meets_targets)

    def _seems_to_meet(self, step: int) -> bool:
        check = self._checks.get(step) or self._simulate(step, self._paths // _ROUGH)[0]
        return bool(check.is_settled and misses(self.ladder.system, check.within_target).max() <= 1)

    def _bisect(self, guess: int, is_enough: Callable[[int], bool]) -> int:
        """Strides first double away from `guess`, as high loads are slow to run."""
        too_few, enough, step, stride = -1, self.ladder.top, min(guess, self.ladder.top - 1), 1
        while enough - too_few > 1:
            step = step if too_few < step < enough else (too_few + enough) // 2
            too_few, enough = (too_few, step) if is_enough(step) else (step, enough)
            step, stride = step + (stride if step == too_few else -stride), 2 * stride
        return enough

    def check(self, step: int) -> Check:
        if step not in self._checks:
            for effort in _EFFORTS:
                self._checks[step], is_clear = self._simulate(step, self._paths * effort)
                if is_clear or self._is_fine(step):
                    break
        return self._checks[step]

    def with_next_smaller(self, step: int) -> list[Check]:
        return [self.check(tried) for tried in (step, step - 1) if tried >= 0]

    def _is_fine(self, step: int) -> bool:
        """By hour some step is always close, and to take the next costs little."""
        hours, above = (
            np.sum(self.ladder.reviewers(min(rung, self.ladder.top))) for rung in (step, step + 1)
        )
        return self.ladder.is_by_hour and above < hours * _FINE_STEP

    def _simulate(self, step: int, paths: int) -> tuple[Check, bool]:
        """Check a step, and say whether the verdict holds when all the looks at it are allowed for."""
        system = self.ladder.staffed(step)
        paths = max(affordable_paths(system, paths), 2)
        run = simulate(system, [self._arm], paths=paths, seed=self._seed, show_progress=True)
        outcome, reached = run[0], simulated_shares(system, run[0]).tolist()
        assert outcome.by_class
        intervals = simulated_intervals(system, outcome, run.paths - 1)
        over_looks = simulated_intervals(system, outcome, run.paths - 1, len(_EFFORTS))
        check = Check(
            policy=outcome.name,
            reviewers=self.ladder.reviewers(step),
            load=system.load,
            meets_targets=outcome.is_settled
            and set(verdicts(system, reached, intervals).values()) == {"met"},
            within_target=reached,
            within_target_stderr=outcome.by_class.within_target_stderr.tolist(),
            abandoned=outcome.by_class.abandoned.tolist(),
            mean_time_to_decision=outcome.by_class.mean_time_to_decision.tolist(),
            overall=outcome.overall,
            is_settled=outcome.is_settled,
            within_target_intervals=intervals,
        )
        judged = verdicts(system, reached, over_looks).values()
        return check, "missed" in judged or "not shown" not in judged


def _paths_for_rare_classes(system: System) -> float:
    mix = system.arrival_rates / system.arrival_rates.sum()
    jobs = max(_ALLOWED_MISSES / (1 - share) / mix[k] for k, share in asked_shares(system).items())
    return jobs / affordable_jobs(system, 1)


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
