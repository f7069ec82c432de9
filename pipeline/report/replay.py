"""A replayed log: how far to trust the replay, and what a plan would have changed."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.bootstrap import MIN_BLOCKS, Period
from evaluate.comparison.inference import Interval
from evaluate.comparison.search import AS_GOOD
from evaluate.comparison.targets import lost_target_warnings, verdicts
from evaluate.replay.replaying import MAX_OUT_OF_ORDER
from evaluate.replay.results import (
    Agreement,
    BaselineComparison,
    FittedPlan,
    Replay,
    ReplayedStrategy,
    ReplayValidation,
    ServiceSummary,
)
from pipeline.console import is_missing
from pipeline.inputs import LOG_TITLE, log_table
from pipeline.report import service
from pipeline.report.content import Axis, Chart, Item, KeyFigure, Section, Series, Summary, Table
from pipeline.report.formatting import (
    MISSING,
    counted,
    duration,
    first_few,
    joined,
    less_or_more,
    number,
    percent,
    policy_legend,
    queue_time_axis,
    saving_figure,
)
from pipeline.report.policies import UNTUNED_NOTE
from pipeline.report.rule import why_baseline_is_kept
from queueing.policies import FCFS, policy_named
from queueing.system import System

# These three are conventions for when a mismatch is worth a sentence. No figure depends on them.
_TYPICAL_WEEK_FACTOR = 1.25  # between the typical week's queue time and the replay's
_KEPT_APART_SHARE = 0.03  # of reviews for which a reviewer stood idle while a job waited
_THIN_HOUR = 0.05  # of the mean hour's jobs, under which an hour's mean is mostly noise
# A share that is written as 100.0%.
_ALL_JOBS = 0.9995

_TRUST = {
    "good": "The replay reproduces the log well.",
    "rough": "The replay is only a rough guide. Go by how the policies rank, and not by their figures.",
    "poor": "The replay does not reproduce the log, so do not rely on its figures.",
}
_UNCHECKED = "The replay is unchecked. None of our policies is the team's, which alone may explain the gap."
_NO_START_TIMES = (
    "The log does not say when reviews began, so the replay cannot be checked against it. Its figures hold "
    "only if the queue file's reviewers are right. Add a start_time column to find out."
)
_BORROWED_WEIGHTS = (
    "The replay draws its weights from the score table, by class. If the log has its own, name their column "
    "with log.columns.weight in the queue file."
)
_CHECK_WARNINGS = {
    "few_jobs": "There are too few jobs for agreement to mean much.",
    "left_open": "Many reviews look left open, so the replay takes idle time for work.",
    "kept_apart": "The replay may also give many jobs to reviewers who could not have taken them.",
}
_SCORE_SOURCES = {
    "log": "Scores are the log's own.",
    "queues": "Each job joins the queue that the log gives.",
    "drawn": "Each job's score is drawn from the score table's rows of its class.",
    "plan": "The log has no scores, so jobs are sorted as the plan's own Q would sort them.",
    "known": "There are no scores, so classes count as known on arrival. A classifier would gain less.",
}
_RECORD_LABELS = {"recorded": "what the log recorded", "deployed": "the deployed plan"}


def add_as_check(summary: Summary, replay: Replay, system: System) -> None:
    """Add the replay as a check on another stage's plan, which the replay's own must not be taken for."""
    check, fitted = replay.check, replay.plan
    sentences: list[str] = []
    verdict = _trust_verdict(replay)
    if check and check.nearest:
        verdict += f" Of our policies, the team's is most like {policy_named(check.nearest.policy).label}."
    is_trusted = check and check.trust == "good"
    (sentences if is_trusted else summary.warnings).append(verdict)
    summary.warnings += _typical_week_warning(check) if check else []
    if fitted and not replay.drift:
        if policy_named(fitted.plan.policy).is_arrival_order:
            sentences.append(
                f"On the log's earlier days, {FCFS.label} was kept, as {why_baseline_is_kept(system)}."
            )
        else:
            names = [_headline_baseline(fitted), *{"recorded"} & {_current_policy(replay, fitted)}]
            savings = _savings_in_words({name: fitted.rivals[name] for name in names})
            sentences.append(
                f"On the log's later days, a plan fitted on the earlier would have cost {savings}."
            )
        if system.has_targets and not meets_targets(fitted.result, system):
            levels = fitted.result.within_target, fitted.result.within_target_intervals
            summary.warnings.append(f"The replay's own plan {service.target_verdict(system, *levels)}.")
        summary.warnings += unlabelled_days_warning(replay) + [_BORROWED_WEIGHTS] * replay.borrows_weights
        if replay.scores == "log":
            summary.warnings.append(
                "The replay goes by the log's own scores. If those are an older model's, it cannot show a "
                "new one's gain."
            )
    summary.outcomes += [" ".join(sentences)] if sentences else []


def add_as_decision(summary: Summary, replay: Replay, system: System) -> None:
    """Add what a plan would have changed, and how far to trust that."""
    summary.outcomes += filter(None, [" ".join(_plan_outcome(replay, system))])
    is_trusted = replay.check and replay.check.trust == "good"
    verdict = " ".join([_trust_verdict(replay), *_agreements(replay, system)])
    (summary.outcomes if is_trusted else summary.warnings).append(verdict)
    summary.warnings += [*_plan_warnings(replay, system), *_check_warnings(replay)]
    summary.warnings += [_BORROWED_WEIGHTS] * replay.borrows_weights
    summary.assumptions += _assumptions(replay, system)
    summary.key_figures += _key_figures(replay, system)
    summary.chart = summary.chart or _cost_chart(replay, system)


def section(replay: Replay, system: System, is_the_decision: bool) -> Section:
    """Build the section on the replay, with the sentences that the summary does not have."""
    paragraphs = []
    if not is_the_decision:
        paragraphs = [
            [_trust_verdict(replay), *_agreements(replay, system), *_check_warnings(replay)],
            [*_plan_outcome(replay, system), *_plan_warnings(replay, system)],
            _assumptions(replay, system),
        ]
    items: list[Item] = []
    if replay.check:
        items += [_week_chart(replay.check, system), _check_table(replay.check, system)]
    items += [policies_table(replay, system), _classes_table(replay, system)]
    items.append(Table("log", LOG_TITLE, *log_table(replay.log), caption=" ".join(replay.log.sentences)))
    return Section("The log, replayed", [" ".join(sentences) for sentences in paragraphs if sentences], items)


def dates_of(period: Period) -> str:
    """Write a period's first and last day."""
    return period.first if period.first == period.last else f"{period.first} to {period.last}"


def jobs_of(period: Period) -> str:
    """Name a period's jobs, with their count, as two periods may be parts of one day."""
    return f"the last {period.jobs:,} jobs, of {dates_of(period)}"


def with_interval(value: float, interval: Interval | None, write: Callable[[float], str]) -> str:
    """Write a value with its confidence interval in brackets, if it has one."""
    if is_missing(value):
        return MISSING
    if not interval or is_missing(interval[0]) or interval[0] == interval[1]:
        return write(value)
    return f"{write(value)} ({write(interval[0])} to {write(interval[1])})"


def saving_in_words(saving: float, interval: Interval | None) -> str:
    """Write a saving with its confidence interval, such as "12.0% (8.1% to 15.9%) less than"."""
    words = less_or_more(saving)
    size, _, comparison = words.partition(" ")
    if not (interval and size.endswith("%")):
        return words
    low, high = sorted(math.copysign(1, saving) * end for end in interval)
    caveat = ", which is not significant" if low <= 0 else ""
    return f"{size} ({percent(low)} to {percent(high)}{caveat}) {comparison}"


def meets_targets(result: ReplayedStrategy, system: System) -> bool:
    """Return whether a strategy is shown to meet every target. Without targets, it does."""
    return set(verdicts(system, result.within_target, result.within_target_intervals).values()) <= {"met"}


def costs_more_than_fcfs(result: ReplayedStrategy) -> bool:
    """Return whether a strategy costs significantly more than FCFS."""
    interval = result.intervals.get("saving")
    return bool(interval and interval[1] < 0)


def is_worse_than_fcfs(result: ReplayedStrategy, replay: Replay, system: System) -> bool:
    """Return whether a strategy costs significantly more than FCFS, while FCFS meets any targets too."""
    fcfs = next(row for row in replay.results if policy_named(row.policy).is_arrival_order)
    return costs_more_than_fcfs(result) and meets_targets(fcfs, system)


def targets_lost(fitted: FittedPlan, system: System) -> list[str]:
    """Name each target that the fitted plan misses and a baseline meets."""
    baselines = {_baseline_label(name): baseline.result for name, baseline in fitted.rivals.items()}
    return lost_target_warnings(system, fitted.result, baselines)


def unlabelled_days_warning(replay: Replay) -> list[str]:
    """Warn if the log's last days have too few labels to check the classifier."""
    if not replay.unlabelled_from:
        return []
    return [
        f"Few jobs have labels from {replay.unlabelled_from} on. For those days the figures assume that "
        "the classifier works as it did, and cannot show that it has stopped."
    ]


def _baseline_label(name: str) -> str:
    return _RECORD_LABELS.get(name) or policy_named(name).label


def _savings_in_words(baselines: dict[str, BaselineComparison]) -> str:
    return joined(
        [f"{saving_in_words(b.saving, b.interval)} {_baseline_label(name)}" for name, b in baselines.items()]
    )


def _headline_baseline(fitted: FittedPlan) -> str:
    """Name today's rule or the best baseline, or FCFS if that baseline is the plan itself."""
    return fitted.baseline if fitted.rivals[fitted.baseline].saving else FCFS.name


def _current_policy(replay: Replay, fitted: FittedPlan) -> str:
    """Name the record if the team has a policy of its own, or else FCFS, which spares the replay's error."""
    has_other_policy = replay.check and (replay.check.nearest or replay.check.out_of_order > MAX_OUT_OF_ORDER)
    return "recorded" if has_other_policy and "recorded" in fitted.rivals else FCFS.name


def _trust_verdict(replay: Replay) -> str:
    if not (check := replay.check):
        return _NO_START_TIMES
    has_other_policy = (
        replay.reviewers == "log" and check.out_of_order > MAX_OUT_OF_ORDER and not check.doubts
    )
    return _UNCHECKED if has_other_policy and check.trust == "poor" else _TRUST[check.trust]


def _agreements(replay: Replay, system: System) -> list[str]:
    """Say how closely FCFS, and any policy nearer to the team's own, reproduce the record."""
    if not (check := replay.check):
        return []
    sentences = [_agreement(check.fcfs, check.recorded, system)]
    if check.out_of_order > MAX_OUT_OF_ORDER and not replay.is_dealt:
        sentences.append(
            f"In the record {check.out_of_order:.0%} of reviews began before an older job's, so the team "
            "does not simply serve in order of arrival."
        )
    if check.nearest:
        sentences.append(_agreement(check.nearest, check.recorded, system))
    return sentences


def _agreement(agreement: Agreement, recorded: ServiceSummary, system: System) -> str:
    if agreement.same_wait >= _ALL_JOBS:
        return f"Under {agreement.policy}, the jobs wait just as long as the log recorded."
    replayed = agreement.replayed
    error = f" ({agreement.error:+.1%})" if math.isfinite(agreement.error) else ""
    parts = [
        f"the mean queue time is {duration(replayed.mean_queue_time, system)} against "
        f"{duration(recorded.mean_queue_time, system)} recorded{error}"
    ]
    if replayed.abandoned or recorded.abandoned:
        parts.append(f"{percent(replayed.abandoned)} abandon against {percent(recorded.abandoned)}")
    if not is_missing(agreement.hourly_correlation):
        parts.append(f"hourly means correlate at {agreement.hourly_correlation:.2f}")
    return f"Under {agreement.policy}, {'; '.join(parts)}."


def _check_warnings(replay: Replay) -> list[str]:
    """Say what may keep the replay from matching the record, and what to change."""
    if not (check := replay.check):
        return []
    warnings = []
    if check.kept_apart > _KEPT_APART_SHARE:
        warnings.append(
            f"For {check.kept_apart:.0%} of reviews, someone stood idle while a job waited and then took a "
            "newer one, as specialists or those with their own queues do. The replay takes that time as "
            "unavailable, so it hides what full sharing would gain. To see that, type in the team and set "
            "replay.reviewers=queue_file. If each has a queue, set sharing: dealt."
        )
    warnings += [_CHECK_WARNINGS[key] for key in check.doubts]
    best = check.nearest or check.fcfs
    if replay.reviewers != "log" and best.trust != "good":
        if replay.is_dealt and best.error > 0:
            warnings.append(
                "Jobs are taken to be dealt at random. If the team shares one queue, add sharing: shared."
            )
        else:
            cause = "more" if best.error < 0 else "fewer"
            warnings.append(f"The queue file may have {cause} reviewers than were at work, or other hours.")
    return warnings if replay.plans_on_days else warnings + _typical_week_warning(check)


def _typical_week_warning(check: ReplayValidation) -> list[str]:
    modelled = check.modelled and check.modelled.mean_queue_time
    replayed = check.fcfs.replayed.mean_queue_time
    if not (modelled and replayed) or 1 / _TYPICAL_WEEK_FACTOR <= modelled / replayed <= _TYPICAL_WEEK_FACTOR:
        return []
    return [
        f"select and staff plan on a typical week, whose queue time is {number(modelled / replayed)} times "
        f"the replay's, so expect {'longer' if modelled < replayed else 'shorter'} waits than they give."
        " With two weeks of log under log in a team's queue file, they can use its own days."
    ]


def _plan_outcome(replay: Replay, system: System) -> list[str]:
    """Say which plan was fitted on the earlier days, and how it would have done on the later."""
    if not (fitted := replay.plan):
        return []
    plan, subject = fitted.plan, "A fresh plan" if replay.drift else "The replay's plan"
    is_fcfs = policy_named(plan.policy).is_arrival_order
    sorting = plan.model if policy_named(plan.policy).is_sort else plan.candidate
    name = plan.policy if replay.knows_classes or is_fcfs else f"{sorting} with {plan.policy}"
    why = f", as there {why_baseline_is_kept(system)}" if is_fcfs else ""
    sentences = [f"{subject}, fitted on {dates_of(fitted.fitted_on)}, is {name}{why}."]

    differing = {name: baseline for name, baseline in fitted.rivals.items() if baseline.saving}
    shown = {name: differing[name] for name in (fitted.baseline, FCFS.name, "recorded") if name in differing}
    if shown:
        sentences.append(f"On {jobs_of(fitted.judged_on)}, it would have cost {_savings_in_words(shown)}.")
    check = replay.check
    if check and "recorded" in shown and (check.nearest or check.fcfs).same_wait < _ALL_JOBS:
        sentences.append(
            "The gap to the record also holds the replay's error, which its interval leaves out."
        )
    if not is_fcfs and not replay.drift:
        sentences += _queue_time_changes(replay, fitted, system)
    if fitted.result.light_jobs:
        sentences.append(service.light_jobs_in_words(fitted.result.light_jobs, system))
    if system.has_targets:
        result = fitted.result
        details = service.target_details(system, result.within_target, result.within_target_intervals)
        sentences.append(f"That plan {details}.")
    return sentences


def _plan_warnings(replay: Replay, system: System) -> list[str]:
    if not replay.plan:
        return []
    warnings = [] if replay.drift else unlabelled_days_warning(replay)
    if is_worse_than_fcfs(replay.plan.result, replay, system):
        warnings.append("Do not deploy the fitted plan: the later days are not like those it was fitted on.")
    elif replay.plan.plan.policy in BASELINES and replay.days == replay.plan.judged_on and system.has_costs:
        cost = replay.plan.result.cost
        best = min(replay.results, key=lambda row: (row.misses_target, row.cost))
        if not best.misses_target and (1 + AS_GOOD) * best.cost < cost:
            warnings.append(
                f"The baseline was kept on the earlier days. On the later ones {best.policy} cost "
                f"{less_or_more(1 - best.cost / cost)} it, so ask stage=select, which simulates far more "
                "jobs."
            )
    return warnings


def _queue_time_changes(replay: Replay, fitted: FittedPlan, system: System) -> list[str]:
    """Give each class's queue time before and after, from the class that gains most."""
    baseline = _current_policy(replay, fitted)
    times = zip(fitted.rivals[baseline].result.mean_queue_time, fitted.result.mean_queue_time, strict=True)
    changes = sorted(
        (
            after / before if before else 1,
            f"{name} from {duration(before, system)} to {duration(after, system)}",
        )
        for name, (before, after) in zip(system.names, times, strict=True)
        if not is_missing(before + after)
    )
    parts = [words for _, words in changes]
    return [f"Against {_baseline_label(baseline)}, mean queue times go: {first_few(parts)}."] if parts else []


def _assumptions(replay: Replay, system: System) -> list[str]:
    if replay.reviewers == "log":
        reviewers = "the log's own, with their wrap-up and breaks"
    elif system.shifts:
        reviewers = "on the queue's shifts"
    else:
        reviewers = f"the queue's {system.reviewers:,}, at work round the clock"
    sharing = "each keeps a queue of their own" if replay.is_dealt else "any of them can take any job"
    sentences = [f"The reviewers are {reviewers}, and {sharing}. No review is interrupted."]
    if replay.check and replay.reviewers == "log":
        sentences.append(
            "Who was on duty is read from the same record, so any agreement is partly built in. They are "
            "taken to work as long under any policy."
        )
    sentences.append(_SCORE_SOURCES[replay.scores])
    if not system.has_costs:
        sentences.append(service.DERIVED_COSTS_NOTE)
    days = replay.days
    if days.blocks < MIN_BLOCKS:
        cause = "Waits carry over from day to day" if days.days_a_block > 1 else "There are too few days"
        return [
            *sentences,
            f"{cause}, so figures for the whole log have no confidence intervals, and may be noise.",
        ]
    blocks = "whole days" if days.days_a_block == 1 else f"runs of {days.days_a_block} days"
    rows = ", and of the score table's rows" if replay.scores == "drawn" else ""
    sentences.append(f"Confidence intervals come from a block bootstrap of {days.blocks:,} {blocks}{rows}.")
    if replay.scores == "plan":
        sentences.append("They take the plan's Q as exact. Give scores, to cover their sampling error too.")
    return sentences


def _key_figures(replay: Replay, system: System) -> Iterator[KeyFigure]:
    if (fitted := replay.plan) and not policy_named(fitted.plan.policy).is_arrival_order:
        name = "deployed" if "deployed" in fitted.rivals else _headline_baseline(fitted)
        comparison = f"cost under the fitted plan than {_baseline_label(name)}, on the later days"
        yield saving_figure(fitted.rivals[name].saving, fitted.rivals[name].interval, comparison)
    if check := replay.check:
        best = check.nearest or check.fcfs
        replayed = f"Replayed under {best.policy}: {duration(best.replayed.mean_queue_time, system)}"
        yield KeyFigure(
            duration(check.recorded.mean_queue_time, system), "mean queue time recorded", replayed
        )
    yield KeyFigure(f"{replay.days.jobs:,}", "jobs compared", dates_of(replay.days))


def _cost_chart(replay: Replay, system: System) -> Chart:
    costs = {policy_named(row.policy).label + _role_suffix(row, replay): row.cost for row in replay.results}
    cheapest = min(costs, key=costs.__getitem__)
    return Chart(
        "replay_costs",
        f"On {counted(replay.days.jobs, 'logged job')}, the policy of least cost is “{cheapest}”",
        "bars",
        Axis("policy"),
        Axis("cost of waiting", f"cost units per {system.time_unit}"),
        [Series("cost", list(costs), list(costs.values()))],
        "Every policy serves the log's own jobs. The table of policies has the confidence intervals.",
    )


def _week_chart(check: ReplayValidation, system: System) -> Chart:
    served = np.array(check.served_by_hour)
    fewest_jobs = max(_THIN_HOUR * served[served > 0].mean() if served.any() else 0, 1)
    means = np.where(served >= fewest_jobs, [check.recorded_by_hour, check.replayed_by_hour], np.nan)
    (recorded, replayed), time_axis = queue_time_axis(means, system.time_unit)
    hours = range(len(served))
    return Chart(
        "replay_week",
        f"Replayed in order of arrival, jobs wait {duration(check.fcfs.replayed.mean_queue_time, system)} on "
        f"average, against {duration(check.recorded.mean_queue_time, system)} recorded",
        "week",
        Axis("hours from Monday 00:00"),
        time_axis,
        [Series("recorded", hours, recorded.tolist()), Series("fcfs replay", hours, replayed.tolist())],
        "By the hour of arrival, over all the log's weeks. Hours with very few jobs are left out.",
    )


def _check_table(check: ReplayValidation, system: System) -> Table:
    sources = {"recorded": check.recorded, "fcfs replay": check.fcfs.replayed}
    if check.nearest:
        sources[f"{check.nearest.policy} replay"] = check.nearest.replayed
    if check.modelled:
        sources["fcfs in a typical week"] = check.modelled
    columns = {
        "": list(sources),
        "mean queue time": [duration(jobs.mean_queue_time, system) for jobs in sources.values()],
        "95th percentile": [duration(jobs.queue_time_p95, system) for jobs in sources.values()],
        "abandoned": [percent(jobs.abandoned) for jobs in sources.values()],
    }
    if check.recorded.unfinished or check.fcfs.replayed.unfinished:
        columns["still waiting"] = [percent(jobs.unfinished) for jobs in sources.values()]
    caption = "The typical week has the same team, with jobs drawn at random."
    return Table.from_columns("replay_check", "The record beside its replay", columns, caption=caption)


def _record_and_results(replay: Replay) -> list[ReplayedStrategy]:
    return [replay.record, *replay.results] if replay.record else replay.results


def _role_suffix(result: ReplayedStrategy, replay: Replay) -> str:
    if replay.drift:
        deployed = {row.policy: row for row in replay.results}[replay.drift.policy]
        return " (deployed)" if result is deployed else ""
    fitted = replay.plan and replay.plan.result
    return " (the plan)" if fitted and (result.policy, result.cost) == (fitted.policy, fitted.cost) else ""


def policies_table(replay: Replay, system: System, is_brief: bool = False) -> Table:
    """Tabulate each policy's cost and service on the log's jobs. If brief, only savings have intervals."""
    rows, time = _record_and_results(replay), partial(duration, system=system)

    def cell(value: float, interval: Interval | None, write: Callable[[float], str]) -> str:
        return with_interval(value, None if is_brief else interval, write)

    def tightest_target(row: ReplayedStrategy) -> str:
        k = service.tightest_first(system, row.within_target)[0]
        level = cell(row.within_target[k], row.within_target_intervals[k], percent)
        return f"{system.names[k]} {level}"

    columns = {
        "policy": [row.policy + _role_suffix(row, replay) for row in rows],
        f"cost per {system.time_unit}": [cell(r.cost, r.intervals.get("cost"), number) for r in rows],
        "saving over fcfs": [with_interval(r.saving, r.intervals.get("saving"), percent) for r in rows],
        "mean queue time": [
            cell(r.overall.mean_queue_time, r.intervals.get("mean_queue_time"), time) for r in rows
        ],
        "95th percentile": [time(row.overall.queue_time_p95) for row in rows],
    }
    if system.has_targets:
        columns["tightest target"] = [tightest_target(row) for row in rows]
    if any(row.overall.abandoned for row in rows):
        columns["abandoned"] = [percent(row.overall.abandoned) for row in rows]
    if any(row.overall.unfinished for row in rows):
        columns["still waiting"] = [percent(row.overall.unfinished) for row in rows]

    title = f"Each policy on {replay.days.jobs:,} jobs of {dates_of(replay.days)}"
    if replay.results[0].intervals:
        title += ", with 95% confidence intervals"
    if is_brief:
        del columns["95th percentile"]
        return Table.from_columns("replay_orders", title, columns)
    caption = f"{policy_legend(row.policy for row in replay.results)} {UNTUNED_NOTE}"
    if not replay.knows_classes:
        policies_by_candidate: dict[str, list[str]] = {}
        for row in replay.results:
            if row.candidate:
                policies_by_candidate.setdefault(row.candidate, []).append(row.policy)
        sortings = (
            f"by {name} under {', '.join(policies)}" for name, policies in policies_by_candidate.items()
        )
        caption += f" Jobs are sorted {'; '.join(sortings)}."
    return Table.from_columns("replay_orders", title, columns, caption=caption)


def _classes_table(replay: Replay, system: System) -> Table:
    rows = [
        (
            name,
            row.policy,
            duration(row.mean_queue_time[k], system),
            duration(row.queue_time_p95[k], system),
            with_interval(row.within_target[k], row.within_target_intervals[k], percent),
            percent(row.abandoned[k]),
        )
        for k, name in enumerate(system.names)
        for row in _record_and_results(replay)
    ]
    headers = ("class", "policy", "mean queue time", "95th percentile", "within target", "abandoned")
    caption = "Queue times leave out the review, and are over the jobs that were served."
    return Table("replay_classes", "The same by class", headers, rows, caption, max_rows=16)
