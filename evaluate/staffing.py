"""Find the fewest reviewers that meet the service level targets, and the plan that they should follow.

The staffing levels to try come from square-root staffing (Halfin and Whitt, 1981; Jennings, Mandelbaum,
Massey and Whitt, 1996). An hour with an offered load of m gets m + β·√m reviewers, rounded, which gives all
hours about the same service. Bisection over β, with a simulation at each level, finds the lowest level that
meets the targets: first under FCFS, and then under a strategy that is tuned for a smaller team.

The staff stage calls `find_head_count`. `_SquareRootLevels` numbers the levels, and `_LevelSearch` bisects.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from evaluate.candidates import Candidate, bins_name
from evaluate.comparison.baselines import baselines, current_strategy
from evaluate.comparison.diagnostics import heavy_tail_warnings, uninformative_score_warnings
from evaluate.comparison.evaluators import budgeted_paths, job_budget, selection_seed
from evaluate.comparison.inference import Interval
from evaluate.comparison.savings import simulate_resamples
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import (
    describe_shortfall,
    infeasible_target_warnings,
    miss_ratios,
    required_shares,
    simulated_intervals,
    simulated_shares,
    verdicts,
)
from evaluate.layouts import actual_jobs
from evaluate.score_table import ScoreTable
from evaluate.selection.results import SelectOptions
from evaluate.selection.sensitivity import with_team_arrivals
from evaluate.selection.short_list import ShortList, make_short_list
from queueing.errors import InputError
from queueing.policies import FCFS
from queueing.policies.registry import deployable_policies
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.simulator import Arm, simulate
from queueing.simulator.service import Service
from queueing.system import System
from queueing.system.capacity import non_abandoning_load
from queueing.system.shifts import HOURS_A_DAY, HOURS_A_WEEK, MAX_REVIEWERS, shifts_for_head_counts
from queueing.system.times import one_hour

# Values of β or of the offered load that agree to this many decimals differ only by rounding.
_DECIMALS = 9
# A tiny slope over the day breaks ties, so that hours with equal loads gain their reviewers one at a time.
_TIE_BREAK = 1e-6
# A class needs enough simulated jobs for this many to be late, the usual minimum for a binomial count.
_MIN_LATE_JOBS = 10
# The other constants are conventions, most of which trade simulation time against the head count's precision.
# At a higher load the steady state takes too long to reach, and a small error in a rate would swamp the team.
_MAX_LOAD = 0.99
# The top level should leave hardly any wait: this multiple of the offered load m, plus _TOP_MARGIN·(1 + √m).
# Separate queues need far more, as a job waits whenever its own reviewer is busy.
_TOP_MULTIPLE = {"shared": 3, "dealt": 50}
_TOP_MARGIN = 10
# An inconclusive level is simulated again with these multiples of the jobs. Each halves the standard error.
_SAMPLE_MULTIPLES = (1, 4, 16)
# An hourly schedule is not simulated again if the next level has less than this multiple of its hours.
_SMALL_STEP = 1.05
# A pilot simulation has this many times fewer jobs.
_PILOT_DIVISOR = 8
# The most times that the strategy is tuned again for a smaller team.
_TUNING_ROUNDS = 3
# A flat schedule is preferred if it needs at most this multiple of the hours of one that follows the load.
_FLAT_ALLOWANCE = 1.02

_FCFS_ARM = Arm(FCFS, preemptive=False)


@dataclass(frozen=True)
class StaffingCheck:
    """The simulated service at one staffing level under one policy. The lists of figures are by class.

    The standard errors and `within_target_intervals` cover the Monte Carlo error alone. `row_margin` is the
    95% half-width that the rows' sampling error adds to `within_target`, if the policy uses scores.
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
    is_settled: bool  # False if a queue kept growing
    row_margin: list[float] | None = None
    within_target_intervals: list[Interval] | None = None


@dataclass(frozen=True)
class PlanSummary:
    """A strategy as a stage's result stores it. `cuts` are the scores between its queues, by group."""

    candidate: str
    model: str
    policy: str
    cuts: dict[str, tuple[float, ...]]
    settings: tuple[float, ...]
    description: str = ""

    @classmethod
    def of(cls, strategy: Strategy, system: System) -> "PlanSummary":
        """Summarise a strategy."""
        candidate, policy, settings, _ = strategy
        cuts, description = strategy.cuts_by_group(system), strategy.in_words(system)
        return cls(candidate.name, candidate.model, policy.name, cuts, settings, description)

    @property
    def has_bins(self) -> bool:
        """Whether the candidate cuts its model's scores into bins."""
        return self.candidate == bins_name(self.model)


@dataclass(frozen=True)
class HeadCount:
    """The fewest reviewers that meet every target, under the `plan` and under each baseline.

    Each count is one number, or a staffing schedule for the 24 hours of a day or the 168 from Monday.
    """

    reviewers: int | list[int]
    fcfs_reviewers: int | list[int]
    shared_fcfs_reviewers: int | list[int] | None  # with one shared queue, if jobs are now dealt
    sharing: str | None  # "shared" for one queue, or "dealt" for a queue per reviewer
    plan: PlanSummary
    checks: list[StaffingCheck]  # the plan's level and FCFS's, each followed by any next lower level
    is_held_out: bool  # whether the plan's count comes from test rows
    notes: list[str]
    reading: list[str] = field(default_factory=list)  # how the score table was read
    rival_reviewers: dict[str, int | list[int]] = field(default_factory=dict)  # the baselines other than FCFS
    warnings: list[str] = field(default_factory=list)  # the notes to read before acting


def validate_staffing_inputs(system: System, options: SelectOptions) -> None:
    """Raise InputError unless the system has a target and simulation is enabled."""
    if not system.has_targets:
        raise InputError(
            "stage=staff needs a target to meet. Give a queue_file with one on a class, as in "
            "target: {within: 30m, share: 0.95}."
        )
    if not options.paths:
        raise InputError("stage=staff works by simulation. Set select.paths above 0.")


def find_head_count(
    system: System,
    candidates: Sequence[Candidate],
    table: ScoreTable | None,
    options: SelectOptions,
    seed: int,
) -> tuple[HeadCount, Plan]:
    """Return the fewest reviewers that meet the targets, and the plan to deploy with them.

    The strategy is selected on validation rows, and the reviewers that it needs are counted on test rows.
    FCFS, if it is allowed, is kept unless the strategy needs fewer.
    """
    validate_staffing_inputs(system, options)
    if impossible := infeasible_target_warnings(system):
        raise InputError(impossible[0])
    allows_fcfs = FCFS in deployable_policies(system, options.policies, candidates[0].has_weights)
    current_strategy(system, candidates[0])  # raises before any long work
    fcfs, notes = _staff_under_fcfs(system, options.paths, seed)
    levels = fcfs.search.levels

    short_list = make_short_list(levels.system_at(fcfs.level), candidates, table, options, seed)
    strategy, guess = Strategy(short_list.candidates[0], FCFS), fcfs.level
    if fcfs.level > 0 or not allows_fcfs:
        strategy, guess = _tune_for_fewer_reviewers(levels, short_list, fcfs.level, options, seed)
    search = (
        _LevelSearch(levels, strategy.arm(), options.paths, seed)
        if strategy.policy.uses_scores
        else fcfs.search
    )
    staffing = search.lowest(guess)
    if staffing.level >= fcfs.level and allows_fcfs:
        strategy, staffing = Strategy(strategy.candidate, FCFS), fcfs
    if staffing.level == 0:
        notes.append("The next smaller staffing was not tried, as it could barely keep up, if at all.")

    team, model = levels.system_at(staffing.level), strategy.candidate.model
    plan = strategy.plan(team, table.form_of(model) if table else ScoreForm())
    checks = [fcfs.search.check(level) for level in fcfs.reported_levels]
    if staffing.search is not fcfs.search:
        checks = _checks_with_sampling_error(staffing, strategy, options.paths, seed) + checks
    warnings = [*uninformative_score_warnings(table, model), *heavy_tail_warnings(team, options.paths)]
    shared_fcfs_reviewers = None
    if team.sharing == "dealt":
        shared, _ = _staff_under_fcfs(replace(levels.system, sharing="shared"), options.paths, seed)
        shared_fcfs_reviewers = shared.reviewers
    head_count = HeadCount(
        reviewers=staffing.reviewers,
        fcfs_reviewers=fcfs.reviewers,
        shared_fcfs_reviewers=shared_fcfs_reviewers,
        sharing=levels.system.sharing,
        plan=PlanSummary.of(strategy, system),
        checks=checks,
        is_held_out=strategy.candidate.test is not None,
        notes=[*(table.notes if table else []), *notes, *warnings],
        reading=table.reading if table else [],
        rival_reviewers=_staff_baselines(short_list, strategy, staffing, fcfs, options, seed),
        warnings=warnings,
    )
    return head_count, plan


def open_hours(system: System) -> np.ndarray:
    """Return whether a shift covers any part of each hour: of a day if all days are alike, else of a week."""
    is_open = np.full(HOURS_A_WEEK, not system.shifts)
    for shift in system.shifts:
        for start, end in shift.intervals if shift.reviewers else ():
            is_open[np.arange(math.floor(start), math.ceil(end)) % HOURS_A_WEEK] = True
    days = is_open.reshape(-1, HOURS_A_DAY)
    return days[0] if (days == days[0]).all() and len(system.arrival_profile) < HOURS_A_WEEK else is_open


def offered_load(system: System, is_open: np.ndarray) -> np.ndarray:
    """Return the mean number of busy reviewers in each hour, or one number if all are open and alike."""
    if not system.arrival_profile and is_open.all():
        return np.array([system.work_rate])
    load = _lagged_load(system, len(is_open))
    if is_open.all():
        return load
    shortest_target = min(job_class.target.within for job_class in system.classes if job_class.target)
    clearing_hours = math.ceil(round(shortest_target / one_hour(system.time_unit), 6))
    return _carry_over_closed_hours(load, is_open, clearing_hours)


def _lagged_load(system: System, hours: int) -> np.ndarray:
    """Delay the arrival profile by the mean age of a review in progress, E[S²] / 2E[S].

    The load of an infinite-server queue lags by this much (Eick, Massey and Whitt, 1993).
    """
    profile = np.resize(system.arrival_profile or [1.0], hours)
    second_moments = sum(
        c.arrival_rate * (1 + c.service.variance) / c.service_rate**2 for c in system.classes
    )
    whole_hours, fraction = divmod(second_moments / 2 / system.work_rate / one_hour(system.time_unit), 1)
    short_lag, long_lag = np.roll(profile, int(whole_hours)), np.roll(profile, int(whole_hours) + 1)
    return system.work_rate * ((1 - fraction) * short_lag + fraction * long_lag) / profile.mean()


def _carry_over_closed_hours(load: np.ndarray, is_open: np.ndarray, clearing_hours: int) -> np.ndarray:
    """Spread the load of each closed period evenly over the first `clearing_hours` open hours after it."""
    hours, carried = len(load), load * is_open
    for opening in np.flatnonzero(is_open & ~np.roll(is_open, 1)):
        hours_after = (opening + np.arange(hours)) % hours
        hours_before = (opening - 1 - np.arange(hours)) % hours
        closed_for, open_for = is_open[hours_before].argmax(), is_open[hours_after].argmin()
        clearing = hours_after[: max(min(open_for, clearing_hours), 1)]
        carried[clearing] += load[hours_before[:closed_for]].sum() / len(clearing)
    return carried


class _SquareRootLevels:
    """The staffing levels m + β·√m for an offered load m, which is by hour or a single number.

    Level 0 is the smallest that might keep up. The next is at the next β where an hour gains a reviewer.
    """

    def __init__(self, system: System, load: np.ndarray) -> None:
        if len(np.unique(load[load > 0].round(_DECIMALS))) > 1:  # a flat schedule stays flat
            load = load * (1 - _TIE_BREAK * (np.arange(len(load)) % HOURS_A_DAY))
        self.system, self._load, self._sqrt_load = system, load, np.sqrt(load)
        mean_load = system.work_rate
        top_mean = _TOP_MULTIPLE[system.sharing or "shared"] * mean_load + _TOP_MARGIN * (1 + mean_load**0.5)
        top_margin = min(top_mean, MAX_REVIEWERS) - mean_load
        top_counts = np.floor(load + self._sqrt_load * top_margin / self._sqrt_load.mean())
        # An hour gains its n-th reviewer where m + β·√m reaches n − 0.5.
        betas_by_hour = [
            (np.arange(1, count + 1) - 0.5 - m) / np.sqrt(m)
            for m, count in zip(load, top_counts, strict=True)
            if m
        ]
        betas, gained = np.unique(np.concatenate(betas_by_hour).round(_DECIMALS), return_counts=True)
        is_worth_trying = gained.cumsum() / len(load) >= _min_mean_reviewers(system)
        is_worth_trying[-1] = True  # there is always a top level
        self._betas = betas[is_worth_trying]

    @property
    def is_hourly(self) -> bool:
        return len(self._load) > 1

    @property
    def top(self) -> int:
        return len(self._betas) - 1

    @property
    def first_guess(self) -> int:
        """The level at which β is 1."""
        return min(int(np.searchsorted(self._betas, 1)), self.top)

    def reviewers(self, level: int) -> int | list[int]:
        beta = self._betas[level] + 10.0**-_DECIMALS  # so that β's rounding cannot lose the new reviewer
        counts = np.maximum(np.floor(self._load + beta * self._sqrt_load + 0.5), 0).astype(int).tolist()
        return counts if self.is_hourly else counts[0]

    def reviewer_hours(self, level: int) -> int:
        return int(np.sum(self.reviewers(level)))

    def highest_within(self, reviewer_hours: int) -> int:
        """Return the highest level that needs at most these reviewer-hours, or -1."""
        return bisect_right(range(self.top + 1), reviewer_hours, key=self.reviewer_hours) - 1

    def system_at(self, level: int) -> System:
        reviewers = self.reviewers(level)
        if isinstance(reviewers, int):
            return replace(self.system, reviewers=reviewers, shifts=())
        return replace(self.system, reviewers=1, shifts=shifts_for_head_counts(reviewers))


def _min_mean_reviewers(system: System) -> float:
    """Return a lower bound on the team's size. A class that may abandon needs only its target's share."""
    required = [c.target.share if c.target else 0.0 for c in system.classes]
    impatient_loads = system.arrival_rates / system.service_rates * (system.abandonment_rates > 0)
    patient_load = non_abandoning_load(system)
    return max(patient_load / _MAX_LOAD, patient_load + float(impatient_loads @ required))


class _LevelSearch:
    """Finds the lowest level at which a strategy meets the targets, assuming that higher levels do too."""

    def __init__(self, levels: _SquareRootLevels, arm: Arm, paths: int, seed: int) -> None:
        self.levels, self._arm, self._seed = levels, arm, seed
        self._paths = int(
            np.clip(_paths_for_rare_classes(levels.system), paths, paths * _SAMPLE_MULTIPLES[-1])
        )
        self._checks: dict[int, StaffingCheck] = {}

    def lowest(self, guess: int) -> "_Staffing":
        """Return the lowest level that meets the targets, or the top level if none does."""
        if self.levels.is_hourly:  # its levels are many and close, so pilot runs first find where to look
            guess = self._bisect(guess, self._pilot_meets_targets)
        return _Staffing(self, self._bisect(guess, lambda level: self.check(level).meets_targets))

    def check(self, level: int) -> StaffingCheck:
        """Simulate a level, with more jobs while the result is inconclusive. The result is cached."""
        if level not in self._checks:
            for multiple in _SAMPLE_MULTIPLES:
                self._checks[level], is_conclusive = self._simulate(level, self._paths * multiple)
                if is_conclusive or self._is_next_level_close(level):
                    break
        return self._checks[level]

    def _bisect(self, guess: int, is_enough: Callable[[int], bool]) -> int:
        """Step away from `guess` in doubling strides, then bisect. This avoids slow runs at high loads."""
        too_few, enough = -1, self.levels.top  # -1 lies below level 0, and the top is assumed to suffice
        level, stride = min(guess, self.levels.top - 1), 1
        while enough - too_few > 1:
            if not too_few < level < enough:
                level = (too_few + enough) // 2
            if is_enough(level):
                enough, level = level, level - stride
            else:
                too_few, level = level, level + stride
            stride *= 2
        return enough

    def _pilot_meets_targets(self, level: int) -> bool:
        check = self._checks.get(level) or self._simulate(level, self._paths // _PILOT_DIVISOR)[0]
        return bool(check.is_settled and miss_ratios(self.levels.system, check.within_target).max() <= 1)

    def _is_next_level_close(self, level: int) -> bool:
        levels = self.levels
        next_hours = levels.reviewer_hours(min(level + 1, levels.top))
        return levels.is_hourly and next_hours < levels.reviewer_hours(level) * _SMALL_STEP

    def _simulate(self, level: int, paths: int) -> tuple[StaffingCheck, bool]:
        """Return a level's check, and whether it is conclusive after correcting for repeated testing."""
        system = self.levels.system_at(level)
        paths = max(budgeted_paths(system, paths), 2)
        run = simulate(system, [self._arm], paths=paths, seed=self._seed, show_progress=True)
        outcome, dof = run[0], run.paths - 1
        assert outcome.by_class
        shares = simulated_shares(system, outcome).tolist()
        intervals = simulated_intervals(system, outcome, dof)
        all_met = set(verdicts(system, shares, intervals).values()) == {"met"}
        check = StaffingCheck(
            policy=outcome.name,
            reviewers=self.levels.reviewers(level),
            load=system.load,
            meets_targets=outcome.is_settled and all_met,
            within_target=shares,
            within_target_stderr=outcome.by_class.within_target_stderr.tolist(),
            abandoned=outcome.by_class.abandoned.tolist(),
            mean_time_to_decision=outcome.by_class.mean_time_to_decision.tolist(),
            overall=outcome.overall,
            is_settled=outcome.is_settled,
            within_target_intervals=intervals,
        )
        corrected_intervals = simulated_intervals(system, outcome, dof, comparisons=len(_SAMPLE_MULTIPLES))
        corrected = verdicts(system, shares, corrected_intervals).values()
        return check, "missed" in corrected or "not shown" not in corrected


def _paths_for_rare_classes(system: System) -> float:
    class_mix = system.arrival_rates / system.arrival_rates.sum()
    jobs = max(_MIN_LATE_JOBS / (1 - share) / class_mix[k] for k, share in required_shares(system).items())
    return jobs / job_budget(system, 1)


class _Staffing(NamedTuple):
    search: _LevelSearch
    level: int

    @property
    def reviewers(self) -> int | list[int]:
        return self.search.levels.reviewers(self.level)

    @property
    def reported_levels(self) -> list[int]:
        return [level for level in (self.level, self.level - 1) if level >= 0]


def _staff_under_fcfs(system: System, paths: int, seed: int) -> tuple[_Staffing, list[str]]:
    """Return the staffing that FCFS needs, with notes. Closed hours stay closed if the targets allow."""
    team, notes = _team_to_staff(system)
    shift_hours, all_hours = open_hours(team), open_hours(replace(team, shifts=()))
    has_closed_hours = shift_hours.any() and not shift_hours.all()
    for is_open in [shift_hours, all_hours] if has_closed_hours else [all_hours]:
        search = _LevelSearch(_SquareRootLevels(team, offered_load(team, is_open)), _FCFS_ARM, paths, seed)
        top_check = search.check(search.levels.top)
        if top_check.meets_targets:
            if not is_open.all() and _has_partial_hours(team):
                notes.append("An hour that the shifts cover in part is staffed in whole.")
            staffing = search.lowest(search.levels.first_guess)
            return _prefer_flat_schedule(staffing, is_open, paths, seed), notes
        _require_conclusive(team, top_check)
        worst = int(miss_ratios(team, top_check.within_target).argmax())
        reason = f"with reviewers to spare, {describe_shortfall(team, worst, top_check.within_target[worst])}"
        notes.append(f"The hours of the shifts are too few, so all hours are open: {reason}.")
    raise InputError(
        f"No team can meet the targets: {reason}. A target's time includes the review itself. Allow more "
        "time, or ask for a smaller share."
    )


def _team_to_staff(system: System) -> tuple[System, list[str]]:
    """Return the system with the whole team's arrivals, in the long run where that exists, with notes."""
    team, notes = with_team_arrivals(system), []
    team = replace(team, sharing=team.sharing or "dealt")
    if team.sharing == "dealt" and team.arrival_profile:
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


def _prefer_flat_schedule(staffing: _Staffing, is_open: np.ndarray, paths: int, seed: int) -> _Staffing:
    """Return a flat schedule over the open hours if it needs hardly more reviewer-hours under FCFS."""
    levels = staffing.search.levels
    if not levels.is_hourly:
        return staffing
    flat_levels = _SquareRootLevels(levels.system, levels.system.work_rate * is_open / is_open.mean())
    flat_search = _LevelSearch(flat_levels, _FCFS_ARM, paths, seed)
    highest = flat_levels.highest_within(int(levels.reviewer_hours(staffing.level) * _FLAT_ALLOWANCE))
    if highest >= 0 and flat_search.check(highest).meets_targets:
        return flat_search.lowest(highest)
    return staffing


def _tune_for_fewer_reviewers(
    levels: _SquareRootLevels, short_list: ShortList, level: int, options: SelectOptions, seed: int
) -> tuple[Strategy, int]:
    """Return the strategy that needs the lowest level on validation rows, and that level.

    Each round maximises the targets' slack one level down, and then descends as far as that strategy allows.
    """
    best = None
    for _ in range(_TUNING_ROUNDS):
        smaller_team = levels.system_at(max(level - 1, 0))
        tuned = short_list.search(smaller_team, options, seed, minimise_cost=False).strategy
        search = _LevelSearch(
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


def _checks_with_sampling_error(
    staffing: _Staffing, strategy: Strategy, paths: int, seed: int
) -> list[StaffingCheck]:
    checks = []
    for level in staffing.reported_levels:
        system = staffing.search.levels.system_at(level)
        resampled = simulate_resamples(system, [strategy], budgeted_paths(system, paths), seed)
        half_widths = [max(map(abs, error.interval())) for error in resampled.share_errors(0)]
        checks.append(replace(staffing.search.check(level), row_margin=half_widths))
    return checks


def _staff_baselines(
    short_list: ShortList,
    selected: Strategy,
    selected_staffing: _Staffing,
    fcfs: _Staffing,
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
            staffing = _LevelSearch(levels, baseline.arm(), options.paths, seed).lowest(
                selected_staffing.level
            )
        if staffing.search.check(staffing.level).meets_targets:
            counts[name] = staffing.reviewers
    return counts
