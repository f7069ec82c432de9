"""The head count: how many reviewers the targets need, in which hours, and how that was checked."""

from collections.abc import Iterable, Iterator

import numpy as np

from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.inference import Interval
from evaluate.comparison.targets import verdicts
from evaluate.staffing import HeadCount, StaffingCheck
from evaluate.staffing.head_count import knows_classes
from evaluate.staffing.promise import PREDICTION_LEVEL
from pipeline.exports import QUEUE, ROSTER
from pipeline.report import service
from pipeline.report.content import Axis, Chart, KeyFigure, Section, Series, Summary, Table
from pipeline.report.findings import Findings, StaffResults
from pipeline.report.formatting import counted, duration, first_few, joined, percent
from pipeline.report.rule import plan_in_words
from queueing.policies import FCFS, policy_named
from queueing.policies.registry import TODAY
from queueing.system import Shift, System
from queueing.system.shifts import DAYS, HOURS_A_DAY, HOURS_A_WEEK

# A constant number of reviewers, or one for each hour of a day or of a week.
Staffing = int | list[int]

_TOO_CLOSE = "too close to call"


def add_to_summary(summary: Summary, staff: StaffResults, is_the_decision: bool = False) -> None:
    """Add the head count beside the baselines', what it promises, and any warnings on it."""
    head_count, system = staff.head_count, staff.system
    counts = [_counts_in_words(head_count, system), *_roster_in_words(head_count), *_current_staffing(staff)]
    if is_the_decision:
        summary.outcomes += [" ".join(counts), service_in_words(staff)]
    else:
        summary.outcomes.append(" ".join([*counts, *_promise(staff, most_classes=1)]))
    if head_count.shared_fcfs_reviewers:
        summary.outcomes.append(
            "With one shared queue (sharing: shared), first come, first served would need "
            f"{_staffing_in_words(head_count.shared_fcfs_reviewers, system)}."
        )
    needed, fcfs = np.sum(head_count.reviewers), np.sum(head_count.fcfs_reviewers)
    detail = (
        f"Hour by hour, {needed:,} would do"
        if head_count.on_duty
        else f"First come, first served needs {fcfs:,}"
    )
    hired = head_count.on_duty or head_count.reviewers
    summary.key_figures.append(
        KeyFigure(f"{np.sum(hired):,.10g}", f"{_staffing_unit(hired)} would meet the targets", detail)
    )
    summary.warnings += [warning for warning in head_count.warnings if warning not in summary.warnings]
    chosen = head_count.chosen
    if _may_miss(chosen, system):
        summary.warnings.append(
            "The head count meets a target only within the rows' sampling error, so the plan may need more "
            "reviewers, as may any policy that uses the scores."
        )
    summary.warnings += _side_effects(chosen, system)
    summary.warnings += [
        f"Under {_strategy_name(check)}, {check.reviewers:,} reviewers may do as well. "
        "Raise select.paths to tell."
        for check in head_count.checks
        if isinstance(check.reviewers, int) and _check_verdict(check, system) == _TOO_CLOSE
    ]


def section(findings: Findings, staff: StaffResults) -> Section:
    """Build the section on the head count. If it is the decision, the summary has its plan and chart."""
    title, head_count = "The fewest reviewers", staff.head_count
    if not findings.selection:
        return Section(title, items=[checks_table(staff), *_roster_items(head_count)])
    plan = plan_in_words(head_count.plan, staff.system, "Its plan", is_for_head_count=True)
    folder = findings.stored["staff"].folder
    paragraphs = [
        " ".join([service_in_words(staff), *plan]),
        f"Only if you change to that team, take its roster, its queue file and its scheduler from {folder}",
        " ".join(assumptions(staff)),
    ]
    return Section(
        title, paragraphs, [checks_table(staff), *schedule_chart(head_count), *_roster_items(head_count)]
    )


def _staffing_unit(staffing: Staffing | list[float]) -> str:
    if isinstance(staffing, list):
        return f"reviewer-hours a {'day' if len(staffing) == HOURS_A_DAY else 'week'}"
    return "reviewer" if staffing == 1 else "reviewers"


def _staffing_in_words(staffing: Staffing, system: System) -> str:
    if isinstance(staffing, list):
        return f"{sum(staffing):,} {_staffing_unit(staffing)} ({max(staffing):,} at the peak)"
    words = counted(staffing, "reviewer")
    if system.shifts:
        words += f" on duty day and night ({staffing * HOURS_A_WEEK:,} reviewer-hours a week)"
    return words


def _counts_in_words(head_count: HeadCount, system: System) -> str:
    need = f"The targets need {_staffing_in_words(head_count.reviewers, system)}"
    baselines = {name: np.sum(staffing) for name, staffing in head_count.rival_reviewers.items()}
    if policy_named(head_count.plan.policy).is_arrival_order:
        best = min(baselines, key=baselines.__getitem__, default=None)
        if best and baselines[best] < np.sum(head_count.reviewers):
            return (
                f"{need}, first come, first served. But {policy_named(best).label} needs only "
                f"{baselines[best]:,} on these rows, which may be sampling error. Check that team with "
                "stage=select, whose confidence intervals allow for it."
            )
        was_searched = head_count.has_classifier or knows_classes(system)
        return f"{need}, first come, first served.{' No plan was found that needs fewer.' * was_searched}"
    needs = [f"First come, first served needs {np.sum(head_count.fcfs_reviewers):,}"]
    for name, staffing in head_count.rival_reviewers.items():
        is_plan_on_other_model = name == head_count.plan.policy and staffing != head_count.reviewers
        qualifier = ", on today's model," if is_plan_on_other_model else ""
        needs.append(f"{policy_named(name).label}{qualifier} {baselines[name]:,}")
    words = f"{need} under a plan made for them. {joined(needs)}."
    as_few = [name for name in baselines if baselines[name] <= np.sum(head_count.reviewers)]
    if as_few and head_count.plan.policy not in BASELINES:
        simplest = policy_named(TODAY if TODAY in as_few else as_few[0]).label
        words += f" So for the targets alone, {simplest} does as well as that plan, and is simpler."
    return words


def _current_staffing(staff: StaffResults) -> list[str]:
    """Give the queue file's staffing, in the unit of the head count."""
    system, staffing = staff.system, staff.head_count.on_duty or staff.head_count.reviewers
    on_duty = system.on_duty * system.one_of
    if isinstance(staffing, list) and (system.shifts or on_duty > 1):
        return [f"The team now has {round(on_duty * len(staffing), 1):,g} hours."]
    if system.shifts:
        return [f"The team now has {on_duty * HOURS_A_WEEK:,g} reviewer-hours a week."]
    return [f"The team now has {on_duty:,g} on duty."] if on_duty > 1 else []


def _roster_in_words(head_count: HeadCount) -> list[str]:
    if not (head_count.shift_hours and head_count.on_duty):
        return []
    lengths = joined([f"{hours:g}" for hours in head_count.shift_hours], "or")
    shifts = counted(sum(shift["reviewers"] for shift in head_count.roster), "shift")
    return [
        f"The roster has {shifts} of {lengths} hours: {sum(head_count.on_duty):,.10g} "
        f"{_staffing_unit(head_count.on_duty)}."
    ]


def files_in_words(findings: Findings) -> str:
    """Name the stage's files that describe the team."""
    roster = (
        f"The shifts are in {findings.path('staff', ROSTER)}. "
        if ROSTER in findings.stored["staff"].files
        else ""
    )
    return f"{roster}The team's queue file is {findings.path('staff', QUEUE)}"


def service_in_words(staff: StaffResults) -> str:
    """Give the service levels of the smallest team, its headroom, and how the method fared on later days."""
    chosen, system, sentences = staff.head_count.chosen, staff.system, _promise(staff)
    if not staff.head_count.next_month or _may_miss(chosen, system):
        details = service.target_details(system, chosen.within_target, _intervals(chosen, with_rows=False))
        sentences.insert(
            0, f"{'On these rows, the' if _may_miss(chosen, system) else 'The'} smallest team {details}."
        )
    return " ".join([*sentences, *_backtest_in_words(staff)])


def _promise(staff: StaffResults, most_classes: int = 3) -> list[str]:
    """Give next month's service levels for the tightest targets, and the headroom."""
    head_count, system, sentences = staff.head_count, staff.system, []
    if month := head_count.next_month:
        levels = [
            f"{service.service_level(month.within_target[k], target)} ({_range(month.intervals[k])}) of "
            f"{system.names[k]} jobs {service.target_in_words(target, system)}"
            for k in service.tightest_first(system, month.within_target)[:most_classes]
            if (target := system.classes[k].target)
        ]
        sentences.append(
            f"Next month, with {PREDICTION_LEVEL:.0%} prediction intervals, expect {joined(levels)}."
        )
    if head_count.headroom is not None:
        sentences.append(f"The headroom is {_headroom(head_count.headroom)} more jobs.")
    return sentences


def _range(interval: Interval) -> str:
    return " to ".join(map(percent, interval))


def _headroom(share: float) -> str:
    return f"{share:.{2 if share < 0.001 else 1}%}"


def _backtest_in_words(staff: StaffResults) -> list[str]:
    if not (backtest := staff.head_count.backtest):
        return []
    outcome = "could not keep up"
    if levels := backtest.within_target:
        k = service.tightest_first(staff.system, levels)[0]
        outcome = f"reached {percent(levels[k])} for {staff.system.names[k]} jobs"
    change = f"{abs(backtest.work - 1):.0%} {'more' if backtest.work > 1 else 'less'}"
    return [
        f"As a check, a team chosen on the log's earlier days alone {outcome} on the later "
        f"{backtest.days:,}, which had {'as much' if change.startswith('0%') else change} work."
    ]


def service_figures(staff: StaffResults) -> Iterator[KeyFigure]:
    """Yield the smallest team's service level for its tightest target, its headroom and its load."""
    head_count, system = staff.head_count, staff.system
    k, month = service.tightest_first(system, head_count.chosen.within_target)[0], head_count.next_month
    detail = (
        f"{PREDICTION_LEVEL:.0%} prediction interval for next month: {_range(month.intervals[k])}"
        if month
        else ""
    )
    yield service.service_level_figure(system, k, head_count.chosen.within_target[k], detail)
    if head_count.headroom is not None:
        yield KeyFigure(
            _headroom(head_count.headroom), "headroom", "With so many more jobs, the targets still hold"
        )
    yield service.load_figure(head_count.chosen.load)


def _side_effects(chosen: StaffingCheck, system: System) -> list[str]:
    """Warn where the fewest reviewers meet the targets at the expense of other jobs."""
    warnings = []
    if chosen.overall and chosen.overall.abandoned:
        warnings.append(f"With the fewest reviewers, {chosen.overall.abandoned:.1%} of all jobs abandon.")
    worst_first = np.lexsort((chosen.mean_time_to_decision, chosen.abandoned))[::-1]
    parts = []
    for k in (k for k in worst_first if not system.classes[k].target):
        time = chosen.mean_time_to_decision[k]
        served = "are not served" if np.isnan(time) else f"take {duration(time, system)} on average"
        abandoning = f", and {chosen.abandoned[k]:.1%} abandon" if chosen.abandoned[k] else ""
        parts.append(f"{system.names[k]} jobs {served}{abandoning}")
    if parts:
        warnings.append(
            f"With the fewest reviewers, nothing protects a class without a target: {first_few(parts)}. If "
            "that is too poor, give it one."
        )
    return warnings


def assumptions(staff: StaffResults) -> list[str]:
    """Say what the head count assumes."""
    head_count, system = staff.head_count, staff.system
    queue = "One shared queue" if head_count.sharing == "shared" else "Jobs dealt at random"
    span = "up to the horizon" if system.arrival_shift or system.service_shift else "in the long run"
    sentences = [
        f"{queue} {span}, and {service.arrivals_in_words(system, staff.days)}. No review is interrupted."
    ]
    if head_count.has_classifier:
        sentences.append(
            f"Scores follow {'test data' if head_count.is_held_out else 'the data that chose the plan'}."
        )
    elif knows_classes(system):
        sentences.append(
            "There are no scores, so classes count as known on arrival. If they are not, set "
            "select.policies=[fcfs]."
        )
    elif len(system) > 1:
        sentences.append("There are no scores, so jobs cannot be told apart. With scores=FILE, fewer may do.")
    if head_count.next_month:
        sentences.append("Next month has no trend, season or holiday that the rates lack.")
    if system.has_costs and not policy_named(head_count.plan.policy).is_arrival_order:
        sentences.append("The plan seeks slack for the targets, whatever it costs.")
    sentences.append("Counts are of reviewers at work, so add cover for breaks and leave.")
    if head_count.on_duty:
        sentences.append("Targets are met over all hours together. Shifts are not assigned to people.")
    elif isinstance(head_count.reviewers, list):
        sentences.append(
            "Targets are met over all hours together. The staffing schedule follows the work, or is flat if "
            "that does about as well. Its shifts may have any length, unless you set staff.shift_hours."
        )
    return sentences


def _schedules(head_count: HeadCount) -> dict[str, list]:
    """Return the hourly counts to show side by side: the roster's and the need, or the plan's and FCFS's."""
    plan, fcfs = head_count.reviewers, head_count.fcfs_reviewers
    if head_count.on_duty:
        return {"the roster": head_count.on_duty, "needed": np.resize(plan, len(head_count.on_duty)).tolist()}
    return {"the plan": plan, FCFS.label: fcfs} if isinstance(plan, list) and isinstance(fcfs, list) else {}


def schedule_table(head_count: HeadCount) -> Table:
    """Tabulate an hourly staffing for the terminal. A day is one cell, as 24 columns would not fit."""
    schedules = _schedules(head_count)
    if len({tuple(counts) for counts in schedules.values()}) == 1:
        schedules.popitem()
    width = len(str(int(max(HOURS_A_DAY, *map(max, schedules.values())))))

    def spaced(counts: Iterable[float]) -> str:
        return " ".join(f"{int(count):{width}}" for count in counts)

    rows = []
    for label, staffing in schedules.items():
        name = FCFS.name if label == FCFS.label else label.removeprefix("the ")
        days = [spaced(hours) for hours in np.reshape(staffing, (-1, HOURS_A_DAY))]
        if len(days) == 1:
            rows.append((name, days[0]))
        else:
            rows += [(name, ""), *((f" {day[:3]}", hours) for day, hours in zip(DAYS, days, strict=True))]
    beside = ", under the plan and first come, first served (fcfs)" if FCFS.label in schedules else ""
    return Table("schedule", f"Reviewers on duty by hour{beside}", ("hour", spaced(range(HOURS_A_DAY))), rows)


def roster_table(head_count: HeadCount) -> Table:
    """Tabulate the roster, with a row for each group of reviewers who start and end together."""
    rows = [
        (
            entry["days"],
            entry["from"],
            entry["to"],
            f"{Shift(entry['from'], entry['to'], 0).hours:g}",
            entry["reviewers"],
        )
        for entry in head_count.roster
    ]
    return Table("roster", "The roster", ("days", "from", "to", "hours", "reviewers"), rows)


def _roster_items(head_count: HeadCount) -> list[Table]:
    return [roster_table(head_count)] if head_count.shift_hours else []


def schedule_chart(head_count: HeadCount) -> Iterator[Chart]:
    """Yield the reviewers on duty by hour, if the staffing is hourly. A roster's stand against the need."""
    if not (schedules := _schedules(head_count)):
        return
    series = [Series(label, range(len(counts)), counts) for label, counts in schedules.items()]
    title, caption = _chart_title(head_count), "The fewest on duty that meet the targets."
    if on_duty := head_count.on_duty:
        demand = sum(schedules["needed"])
        title = f"The roster has {sum(on_duty):,.10g} {_staffing_unit(on_duty)}, for a demand of {demand:,}"
        caption = "The targets are for all hours together, so the roster may fall short in some."
    hours = Axis(f"hours from {'midnight' if len(series[0].x) == HOURS_A_DAY else 'Monday 00:00'}")
    yield Chart("reviewers_by_hour", title, "hours", hours, Axis("on duty", "reviewers"), series, caption)


def counts_chart(head_count: HeadCount) -> Chart:
    """Chart the reviewers that the plan and each baseline need."""
    needs = {"the plan": head_count.reviewers, FCFS.label: head_count.fcfs_reviewers}
    needs |= {policy_named(name).label: staffing for name, staffing in head_count.rival_reviewers.items()}
    series = [Series("head count", list(needs), [int(np.sum(staffing)) for staffing in needs.values()])]
    axes = Axis("strategy"), Axis("head count", _staffing_unit(head_count.reviewers))
    return Chart("head_counts", _chart_title(head_count), "bars", *axes, series)


def _chart_title(head_count: HeadCount) -> str:
    plan, fcfs = head_count.reviewers, head_count.fcfs_reviewers
    return f"The plan needs {np.sum(plan):,} {_staffing_unit(plan)}, and {FCFS.label} {np.sum(fcfs):,}"


def checks_table(staff: StaffResults) -> Table:
    """Tabulate each staffing and the next smaller, by the target that has least slack."""
    head_count, system, rows = staff.head_count, staff.system, []
    for check in head_count.checks:
        k = service.tightest_first(system, check.within_target)[0]
        level, target = check.within_target[k], system.classes[k].target
        assert target
        half_width = max(abs(end - level) for end in _intervals(check, with_rows=True)[k])
        size = _strategy_name(check), int(np.sum(check.reviewers)), check.load
        levels = f"{level:.2%} ±{half_width:.2%}", f"{100 * target.share:g}%"
        rows.append((*size, system.names[k], *levels, _check_verdict(check, system)))
    unit = _staffing_unit(head_count.reviewers).removeprefix("reviewer-")
    return Table(
        "staffing",
        "Each staffing and the next smaller, by the target that has least slack",
        ("strategy", unit, "load", "class", "within target", "asked", "verdict"),
        rows,
        "A target is met if the simulation's whole 95% confidence interval reaches it. The ± also covers "
        "the rows' sampling error.",
        digits=2,
    )


def _strategy_name(check: StaffingCheck) -> str:
    return FCFS.label if policy_named(check.policy).is_arrival_order else "the plan"


def _intervals(check: StaffingCheck, with_rows: bool) -> list[Interval]:
    """Return each class's confidence interval: the simulation's, widened by the rows' error if asked."""
    levels = np.c_[check.within_target]
    sides = abs(np.array(service.target_intervals(check), float) - levels)
    sides = np.hypot(sides, np.c_[check.row_margin] if with_rows and check.row_margin else 0)
    return [(low, high) for low, high in levels + sides * [-1, 1]]


def _verdicts(check: StaffingCheck, system: System, with_rows: bool) -> set[str]:
    return set(verdicts(system, check.within_target, _intervals(check, with_rows)).values())


def _may_miss(check: StaffingCheck, system: System) -> bool:
    return _verdicts(check, system, with_rows=True) != {"met"}


def _check_verdict(check: StaffingCheck, system: System) -> str:
    if check.meets_targets:
        return "met on these rows" if _may_miss(check, system) else "met"
    if check.is_settled and _verdicts(check, system, with_rows=False) == {"met"}:
        return "too little headroom"
    if "missed" in _verdicts(check, system, with_rows=False):
        return "missed" if "missed" in _verdicts(check, system, with_rows=True) else "missed on these rows"
    return _TOO_CLOSE if check.is_settled else "a queue keeps growing"
