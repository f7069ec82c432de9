"""The head count: how many reviewers the targets need, in which hours, and how that was checked."""

from collections.abc import Iterable, Iterator

import numpy as np

from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.inference import Interval
from evaluate.comparison.targets import verdicts
from evaluate.staffing import HeadCount, StaffingCheck
from pipeline.report import service
from pipeline.report.content import Axis, Chart, KeyFigure, Section, Series, Summary, Table
from pipeline.report.findings import Findings, StaffResults
from pipeline.report.formatting import counted, duration, first_few, joined
from pipeline.report.rule import plan_in_words
from queueing.policies import FCFS, policy_named
from queueing.policies.registry import TODAY
from queueing.system import System
from queueing.system.shifts import DAYS, HOURS_A_DAY, HOURS_A_WEEK

# A constant number of reviewers, or one for each hour of a day or of a week.
Staffing = int | list[int]

_TOO_CLOSE = "too close to call"


def add_to_summary(summary: Summary, staff: StaffResults) -> None:
    """Add the head count beside the baselines', and any warnings on it."""
    head_count, system = staff.head_count, staff.system
    summary.outcomes.append(" ".join([_counts_in_words(head_count, system), *_current_staffing(staff)]))
    if head_count.shared_fcfs_reviewers:
        summary.outcomes.append(
            "With one shared queue (sharing: shared), first come, first served would need "
            f"{_staffing_in_words(head_count.shared_fcfs_reviewers, system)}."
        )
    summary.key_figures.append(
        KeyFigure(
            f"{np.sum(head_count.reviewers):,}",
            f"{_staffing_unit(head_count.reviewers)} would meet the targets",
            f"First come, first served needs {np.sum(head_count.fcfs_reviewers):,}",
        )
    )
    summary.warnings += [warning for warning in head_count.warnings if warning not in summary.warnings]
    chosen = head_count.checks[0]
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
        return Section(title, items=[checks_table(staff)])
    plan = plan_in_words(head_count.plan, staff.system, "Its plan", is_for_head_count=True)
    folder = findings.stored["staff"].folder
    paragraphs = [
        " ".join([service_in_words(staff), *plan]),
        f"Only if you change to that team, take its queue file and its scheduler from {folder}",
        " ".join(assumptions(staff)),
    ]
    return Section(title, paragraphs, [checks_table(staff), *schedule_chart(head_count)])


def _staffing_unit(staffing: Staffing) -> str:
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
        return f"{need}, first come, first served. No plan was found that needs fewer."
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
    system, staffing = staff.system, staff.head_count.reviewers
    on_duty = system.on_duty * system.one_of
    if isinstance(staffing, list) and (system.shifts or on_duty > 1):
        return [f"The queue file has {round(on_duty * len(staffing), 1):,g}."]
    if system.shifts:
        return [f"The queue file has {on_duty * HOURS_A_WEEK:,g} reviewer-hours a week."]
    return [f"The queue file has {on_duty:,g} on duty."] if on_duty > 1 else []


def service_in_words(staff: StaffResults) -> str:
    """Give the service levels of the smallest team."""
    chosen, system = staff.head_count.checks[0], staff.system
    details = service.target_details(system, chosen.within_target, _intervals(chosen, with_rows=False))
    return f"{'On these rows, the' if _may_miss(chosen, system) else 'The'} smallest team {details}."


def service_figures(staff: StaffResults) -> Iterator[KeyFigure]:
    """Yield the smallest team's service level for its tightest target, and its load."""
    chosen, system = staff.head_count.checks[0], staff.system
    k = service.tightest_first(system, chosen.within_target)[0]
    yield service.service_level_figure(system, k, chosen.within_target[k])
    yield service.load_figure(chosen.load)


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
    data = "test data" if head_count.is_held_out else "the data that chose the plan"
    sentences = [
        f"{queue} {span}, and {service.arrivals_in_words(system)}. No review is interrupted.",
        f"Jobs follow {data}.",
    ]
    if system.has_costs:
        sentences.append("The plan seeks slack for the targets, whatever it costs.")
    sentences.append("Counts are of reviewers at work, so add cover for breaks and leave.")
    if isinstance(head_count.reviewers, list):
        sentences.append(
            "Targets are met over all hours together. The staffing schedule follows the work, or is flat if "
            "that does about as well. Another may have a lower peak, or a few hours fewer."
        )
    return sentences


def schedule_table(head_count: HeadCount) -> Table:
    """Tabulate an hourly staffing for the terminal. A day is one cell, as 24 columns would not fit."""
    width = len(str(max(np.max(head_count.fcfs_reviewers), np.max(head_count.reviewers), HOURS_A_DAY)))

    def spaced(counts: Iterable[int]) -> str:
        return " ".join(f"{count:{width}}" for count in counts)

    rows = []
    for strategy, staffing in {"plan": head_count.reviewers, FCFS.name: head_count.fcfs_reviewers}.items():
        days = [spaced(hours) for hours in np.reshape(staffing, (-1, HOURS_A_DAY))]
        if len(days) == 1:
            rows.append((strategy, days[0]))
        else:
            rows += [(strategy, ""), *((f" {day[:3]}", hours) for day, hours in zip(DAYS, days, strict=True))]
    title = "Reviewers on duty by hour, under the plan and first come, first served (fcfs)"
    return Table("schedule", title, ("hour", spaced(range(HOURS_A_DAY))), rows)


def schedule_chart(head_count: HeadCount) -> Iterator[Chart]:
    """Yield the reviewers on duty by hour, if the staffing is hourly."""
    plan, fcfs = head_count.reviewers, head_count.fcfs_reviewers
    if isinstance(plan, list) and isinstance(fcfs, list):
        hours = range(len(plan))
        yield Chart(
            "reviewers_by_hour",
            _chart_title(head_count),
            "hours",
            Axis(f"hours from {'midnight' if len(plan) == HOURS_A_DAY else 'Monday 00:00'}"),
            Axis("on duty", "reviewers"),
            [Series("the plan", hours, plan), Series(FCFS.label, hours, fcfs)],
            "The fewest on duty that meet the targets.",
        )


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
    if "missed" in _verdicts(check, system, with_rows=False):
        return "missed" if "missed" in _verdicts(check, system, with_rows=True) else "missed on these rows"
    return _TOO_CLOSE if check.is_settled else "a queue keeps growing"
