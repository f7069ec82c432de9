"""Make the run's one decision from its topics, for the end of a command and the top of the page."""

from evaluate.comparison.savings import targets_lost_to_baselines
from evaluate.replay.results import Replay
from evaluate.selection import Recommendation
from pipeline.example import tolerated_errors
from pipeline.exports import FRESH_SCHEDULER, SCHEDULER
from pipeline.report import drift, replay, reproduction, rule, savings, selection, service, staffing, triage
from pipeline.report.content import Summary
from pipeline.report.findings import Findings, SelectionResults, StaffResults
from pipeline.report.formatting import duration, first_few
from pipeline.run.results import SelectResult
from queueing.policies import policy_named
from queueing.system import System
from queueing.system.description import system_from

# As many as fit one row of the page.
_MAX_KEY_FIGURES = 4


def summarise(findings: Findings) -> Summary:
    """Return the decision. A selection's plan comes before those that staff and replay make."""
    if findings.selection:
        summary = _of_selection(findings, findings.selection)
    elif findings.staff:
        summary = _of_staffing(findings, findings.staff)
    elif findings.replay:
        summary = _of_replay(findings, findings.replay)
    else:
        summary = triage.summary(findings.triage.plan) if findings.triage else Summary()
    del summary.key_figures[_MAX_KEY_FIGURES:]
    return summary


def _of_selection(findings: Findings, results: SelectionResults) -> Summary:
    system, plan = results.system, results.select.recommended
    # The plan's name is followed by the targets that it loses in the savings shown, which may be simulate's.
    lost_targets = targets_lost_to_baselines(system, results.savings)
    lost_in_select = targets_lost_to_baselines(system, plan.savings)
    summary = Summary(
        headline=rule.plan_headline(plan),
        actions=rule.plan_in_words(plan, system, lost_targets=lost_targets),
        warnings=[warning for warning in results.select.warnings if warning not in lost_in_select],
        assumptions=[
            service.system_assumptions(system, results.savings_accounting, results.days),
            *_derived_costs(plan, system),
            selection.data_in_words(results.select),
        ],
    )
    rule.add_scheduler(summary, findings, "select", SCHEDULER)
    if results.is_reproduction:
        summary.key_figures += reproduction.key_figures(results)
    if results.savings:
        savings.add_to_summary(summary, results)
    else:
        summary.warnings += [
            "The saving was not simulated, as select.paths is 0. To measure it, run:",
            findings.command("stage=simulate", without=("simulate.policies", "simulate.candidates")),
        ]
    selection.add_to_summary(summary, results)
    _add_head_count(summary, findings, results)
    _add_replay_as_check(summary, findings)
    summary.key_figures.append(service.load_figure(system.load))
    return summary


def _derived_costs(plan: Recommendation, system: System) -> list[str]:
    parts = []
    for name, cost in (plan.derived_costs or {}).items():
        rate = f"{cost.coefficient:,g} per {system.time_unit or 'time unit'}"
        abandonment = f" and {cost.abandonment_cost:,g} if it abandons" if cost.abandonment_cost else ""
        parts.append(f"{name}, {rate} past {duration(cost.deadline, system)}{abandonment}")
    if not parts:
        return []
    return [f"{service.DERIVED_COSTS_NOTE} They are: {first_few(parts)}."]


def _add_head_count(summary: Summary, findings: Findings, results: SelectionResults) -> None:
    if not results.system.has_targets:
        return
    if reason := findings.run.once(tolerated_errors).get("staff"):
        summary.warnings.append(reason)
    elif not findings.staff:
        advice = "For the fewest reviewers that meet the targets, run:"
        summary.outcomes += [advice, findings.command("stage=staff")]
    else:
        staffing.add_to_summary(summary, findings.staff)
        staff_plan, model = findings.staff.head_count.plan, results.select.recommended.model
        if staff_plan.model != model and policy_named(staff_plan.policy).uses_scores:
            summary.warnings.append(
                f"A team of that size needs the scheduler in {findings.stored['staff'].folder}, which is for "
                f"the model {staff_plan.model!r} and not {model!r}."
            )


def _add_replay_as_check(summary: Summary, findings: Findings) -> None:
    if findings.replay:
        system = system_from(findings.replay.queue)
        replay.add_as_check(summary, findings.replay, system)
        has_drifted = findings.replay.drift and findings.replay.drift.has_drifted
        (summary.warnings if has_drifted else summary.outcomes).extend(
            drift.in_words(findings.replay, system)
        )


def _of_staffing(findings: Findings, staff: StaffResults) -> Summary:
    head_count = staff.head_count
    summary = Summary(
        actions=rule.plan_in_words(
            head_count.plan, staff.system, knows_classes=not head_count.has_classifier, is_for_head_count=True
        ),
        chart=next(staffing.schedule_chart(head_count), staffing.counts_chart(head_count)),
        assumptions=staffing.assumptions(staff),
        scheduler_label="For a team of that size, the scheduler is",
    )
    rule.add_scheduler(summary, findings, "staff", SCHEDULER)
    staffing.add_to_summary(summary, staff, is_the_decision=True)
    summary.headline = f"{summary.key_figures[0].value} {summary.key_figures[0].label}"
    summary.key_figures += staffing.service_figures(staff)
    summary.outcomes.append(staffing.files_in_words(findings))
    if selected := findings.run.stored("select", SelectResult):
        summary.outcomes.append(
            f"Until the team changes, the plan to deploy is {selected.folder / SCHEDULER}, for the model "
            f"{selected.result.recommended.model!r}."
        )
    _add_replay_as_check(summary, findings)
    return summary


def _of_replay(findings: Findings, replayed: Replay) -> Summary:
    system, fitted = system_from(replayed.queue), replayed.plan
    summary = Summary("The replay recommends no new plan")
    if replayed.drift:
        drift.add_to_summary(summary, replayed, system)
        file, is_advised = FRESH_SCHEDULER, bool(replayed.drift.should_replan)
    else:
        file = SCHEDULER
        is_advised = bool(fitted and not replay.is_worse_than_fcfs(fitted.result, replayed, system))

    if is_advised and findings.run.has_result("select") and not replayed.drift:
        summary.headline = "The replay checks the plan that select chose"
        summary.scheduler = findings.run.folder / "select" / SCHEDULER
        summary.scheduler_label = "The replay's plan is a check. The scheduler that select chose is"
    elif is_advised and fitted:
        if not replayed.drift:
            summary.headline = rule.plan_headline(fitted.plan, replayed.knows_classes)
        lost_targets = replay.targets_lost(fitted, system)
        summary.actions += rule.plan_in_words(
            fitted.plan, system, knows_classes=replayed.knows_classes, lost_targets=lost_targets
        )
        summary.warnings += fitted.warnings
        rule.add_scheduler(summary, findings, "replay", file)
    replay.add_as_decision(summary, replayed, system)
    return summary
