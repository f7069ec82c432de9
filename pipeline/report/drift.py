"""Whether a log has drifted from the deployed plan, and whether to plan afresh."""

from evaluate.comparison.targets import verdicts
from evaluate.replay.drift import MIN_SAVING_TO_REPLAN
from evaluate.replay.results import Change, Drift, Replay
from pipeline.console import is_missing
from pipeline.report.content import Axis, Chart, Section, Series, Summary, Table
from pipeline.report.formatting import counted, joined, number, percent, saving_figure
from pipeline.report.replay import (
    costs_more_than_fcfs,
    is_worse_than_fcfs,
    jobs_of,
    saving_in_words,
    unlabelled_days_warning,
    with_interval,
)
from pipeline.report.service import target_details
from queueing.policies import FCFS, policy_named
from queueing.system import System

_MAX_CHARTED = 5
# What each kind of change is called: in a sentence, and in a table's row.
_KINDS = {
    "arrival_rate": ("the arrival rates", "arrival rate"),
    "service_rate": ("the service rates", "service rate"),
    "mix": ("the mix of queues", "share of queue"),
    "confusion": ("how each class is sorted", "sorting"),
    "unscored": ("the share of jobs with no score", "with no score"),
}


def add_to_summary(summary: Summary, replay: Replay, system: System) -> None:
    """Make the check of a deployed plan the decision: the advice, and what the plan saves now."""
    drift = replay.drift
    assert drift
    finding = "The log has drifted" if drift.has_drifted else "No drift shows"
    if drift.should_replan:
        summary.headline = f"{finding}: replace the deployed plan"
    elif drift.should_replan is not None or costs_more_than_fcfs(drift.lately):
        summary.headline = f"{finding}: {_advice_without_replanning(replay, drift, system)}"
    elif drift.has_drifted:
        summary.headline = f"{finding}, and it is too early to judge a new plan"
    else:
        summary.headline = "There are too few days to judge the deployed plan"
    summary.actions += in_words(replay, system)
    recent = drift.lately.within_target, drift.lately.within_target_intervals
    if "missed" in verdicts(system, *recent).values() and not drift.should_replan:
        summary.headline += ", but a target is missed"
        summary.warnings.append(
            "The deployed plan misses a target, and no fresh plan is shown to meet it. The team may be too "
            "small: run stage=staff with this log in the queue file."
        )
    if policy_named(drift.lately.policy).uses_scores and not is_missing(drift.lately.saving):
        comparison = f"cost under the deployed plan than {FCFS.label}, from {drift.recent.first}"
        saving, interval = drift.lately.saving, drift.lately.intervals.get("saving")
        summary.key_figures.append(saving_figure(saving, interval, comparison))
    if drifted := [change for change in drift.changes if change.has_drifted]:
        summary.chart = _drift_chart(drifted, system)


def _advice_without_replanning(replay: Replay, drift: Drift, system: System) -> str:
    """Say what to serve by, where no fresh plan is shown to be better."""
    if is_worse_than_fcfs(drift.lately, replay, system):
        return f"serve {FCFS.label} for now"
    if costs_more_than_fcfs(drift.lately):
        return f"keep the deployed plan only if it serves the targets better than {FCFS.label}"
    return "keep the deployed plan"


def _drift_chart(drifted: list[Change], system: System) -> Chart:
    """Chart the largest changes in the rates or, if none has drifted, in the shares."""
    rates = [change for change in drifted if change.kind.endswith("rate")]
    largest_first = sorted(rates or drifted, key=lambda change: -abs(change.observed - change.planned))
    changes = largest_first[:_MAX_CHARTED]
    if rates:
        scale, axis = 1, Axis("rate", f"jobs per {system.time_unit}")
    else:
        scale, axis = 100, Axis("share of jobs", "%")
    names = [_change_name(change) for change in changes]
    series = [
        Series("the plan expects", names, [scale * change.planned for change in changes]),
        Series("the log shows", names, [scale * change.observed for change in changes]),
    ]
    title = f"The log has drifted from the plan in {counted(len(drifted), 'figure')}"
    caption = "The largest changes. Sorting is the share of a class that joins a queue."
    return Chart("drift_sizes", title, "bars", Axis("figure"), axis, series, "" if rates else caption)


def _change_name(change: Change) -> str:
    return f"{_KINDS[change.kind][1]}: {change.name}"


def in_words(replay: Replay, system: System) -> list[str]:
    """Say what has drifted, how the deployed plan does now, and what to do. Without a plan, say nothing."""
    if not (drift := replay.drift):
        return []
    paragraphs = (
        _changes(drift),
        _deployed_plan(drift, system),
        _advice(replay, drift, system),
        unlabelled_days_warning(replay),
    )
    return [" ".join(sentences) for sentences in paragraphs if sentences]


def section(drift: Drift, system: System) -> Section:
    """Build the section on drift, with the figures that have drifted first."""
    changes = sorted(drift.changes, key=lambda change: not change.has_drifted)
    return Section("Drift", items=[changes_table("The deployed plan beside the log", changes, system)])


def changes_table(title: str, changes: list[Change], system: System) -> Table:
    """Tabulate what the plan expects beside what the log shows."""
    rows = []
    for change in changes:
        write = number if change.kind.endswith("rate") else percent
        since = f", since {change.since}" if change.since else ""
        name = _change_name(change) + since
        observed = with_interval(change.observed, change.interval, write)
        rows.append((name, write(change.planned), observed, "yes" if change.has_drifted else "no"))
    caption = f"Rates are per {system.time_unit}. Sorting is the share of a class that joins a queue."
    return Table("drift", title, ("figure", "the plan's", "the log's", "drifted"), rows, caption)


def _kinds_in_words(kinds: set[str]) -> str:
    return joined([words for kind, (words, _) in _KINDS.items() if kind in kinds])


def _is_recent(drift: Drift) -> bool:
    return any(change.since for change in drift.changes)


def _changes(drift: Drift) -> list[str]:
    if drift.has_drifted is None:
        return ["The log has too few days to tell drift from noise."]
    checked = {change.kind for change in drift.changes}
    if drifted := {change.kind for change in drift.changes if change.has_drifted}:
        sentences = [f"The log has drifted from the plan, in {_kinds_in_words(drifted)}."]
        if _is_recent(drift):
            sentences.append(f"The change shows most from {drift.recent.first}.")
    else:
        sentences = [f"No drift shows in {_kinds_in_words(checked - {'unscored'})}."]
    if "mix" not in checked:
        sentences.append("The log has no scores, so the mix of queues and the sorting are not checked.")
    elif "confusion" not in checked:
        sentences.append("The log has too few labels, or none in some queue, so the sorting is not checked.")
    return sentences


def _deployed_plan(drift: Drift, system: System) -> list[str]:
    result, parts = drift.lately, []
    if policy_named(result.policy).uses_scores:
        parts.append(f"costs {saving_in_words(result.saving, result.intervals.get('saving'))} {FCFS.label}")
    if system.has_targets:
        parts.append(target_details(system, result.within_target, result.within_target_intervals))
    return [f"On {jobs_of(drift.recent)}, the deployed plan {', and '.join(parts)}."] if parts else []


def _advice(replay: Replay, drift: Drift, system: System) -> list[str]:
    if drift.should_replan is None or drift.saving is None or drift.interval is None:
        days = "days since the change" if _is_recent(drift) else "later days"
        sentences = [f"There are too few {days} to tell whether planning afresh would pay."]
        if drift.has_drifted and drift.lately.saving < 0:
            sentences.append(f"For now, {FCFS.label} costs less.")
        return sentences
    saving = saving_in_words(drift.saving, drift.interval)
    evidence = f"On the later days a fresh plan costs {saving} the deployed plan."
    least_saving, worthwhile = drift.interval[0], MIN_SAVING_TO_REPLAN[bool(drift.has_drifted)]
    if drift.should_replan:
        gain = "save significantly" if least_saving > 0 else "meet a target that is now missed"
        return [f"Planning afresh would {gain}.", evidence]
    if least_saving > worthwhile:
        reason = "would miss a target by more"
    elif least_saving > 0:
        reason = f"is not sure to save {worthwhile:.0%}"
    else:
        reason = "is not yet shown to save"
    advice = _advice_without_replanning(replay, drift, system)
    return [f"Advice: {advice}. A fresh plan {reason}.", evidence]
