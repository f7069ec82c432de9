"""What the plan changes against the baselines, by simulation: its cost, the waits and the service levels."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from evaluate.comparison.baselines import BASELINES, UNWEIGHTED, baseline_names, headline_baseline
from evaluate.comparison.inference import Interval
from evaluate.comparison.targets import verdicts
from evaluate.selection import Saving
from evaluate.selection.sensitivity import Sharing, with_team_arrivals
from pipeline.console import format_cell, is_missing
from pipeline.report import service
from pipeline.report.content import Axis, Chart, KeyFigure, Section, Series, Summary, Table
from pipeline.report.findings import SelectionResults
from pipeline.report.formatting import (
    MISSING,
    candidate_in_words,
    cost_unit,
    duration,
    joined,
    less_or_more,
    model_in_words,
    number,
    percent,
    queue_time_axis,
    saving_figure,
)
from queueing.policies import FCFS, policy_named
from queueing.policies.registry import OVERDUE_FIRST, TODAY
from queueing.scheduler.ranges import format_threshold
from queueing.simulator.service import is_service_measured
from queueing.system import System
from queueing.system.capacity import is_queue_stable, min_stable_reviewers
from queueing.theory.limit import is_beyond_theory, surrogate_costs

PLAN = "the plan"
# So that the summary's table stays small, it has at most this many classes and baselines.
_MAX_CLASSES = _MAX_BASELINES = 3
# Waits on a log's later days are pointed out if they differ by this factor from all days'. A convention.
_UNTYPICAL_FACTOR = 1.25
_VERDICTS = {"met": "Met", "missed": "Missed", "not shown": "Too close to call"}
_COVERAGE = "The confidence intervals cover the simulation's error and, given rows, their sampling error."
_PAIRED = "Strategies share common random numbers, and the 95% confidence intervals are of the difference."


def add_to_summary(summary: Summary, results: SelectionResults) -> None:
    """Add the plan's savings and service, and any warnings on them."""
    system, savings = results.system, results.savings
    plan, fcfs = savings["recommended"], savings[FCFS.name]
    summary.table, summary.chart = savings_table(results, _leading_baselines(results)), _cost_chart(results)
    summary.key_figures += [*_saving_figures(results), *_service_figure(results)]
    sentences = (
        _headline(results) + _target_verdicts(results) + _baseline_model(results) + _same_model(results)
    )
    summary.outcomes += [" ".join(sentences)] if sentences else []
    summary.outcomes += _weights_in_words(results)
    summary.assumptions += _interval_caveats(results)
    if is_service_measured(system):
        summary.warnings += _horizon_warning(system)
        if not (plan.is_settled and fcfs.is_settled):
            summary.warnings.append(service.UNSETTLED_WARNING)
    summary.outcomes += _shared_queue(results.select.recommended.sharing)
    tried = results.select.recommended.tried
    if system.has_costs and tried and all(strategy.misses > 1 for strategy in tried):
        summary.warnings.append(
            "No strategy that was tried meets every target, so cost alone chose the plan. To come "
            "nearest to the targets instead, take the costs out of the queue file."
        )
    summary.warnings += _significance_warnings(results) + _untypical_days_warning(results)


def section(results: SelectionResults) -> Section:
    """Build the section on the plan's savings and waits."""
    title = "Savings and waits"
    if not results.savings:
        return Section(title)
    charts = [*_savings_chart(results), *_queue_time_chart(results), *_ablation_chart(results)]
    coverage = " ".join([_COVERAGE, *_interval_caveats(results)])
    table = replace(
        savings_table(results, baselines_of(results)), name="all_baselines", title="Every baseline"
    )
    return Section(title, [*_baselines_explained(results), coverage], [table, *charts])


def baselines_of(results: SelectionResults) -> dict[str, Saving]:
    """Return the baselines that differ from the plan, by label. A team's leave out the paper's rule."""
    savings = results.savings
    roles = [*baseline_names()] if is_beyond_theory(results.system) else [*baseline_names(), "paper_rule"]
    stored = [role for role in roles if role in savings]  # earlier releases stored fewer
    return {_label(savings, role): savings[role] for role in stored if not _is_the_plan(savings, role)}


def _label(savings: Mapping[str, Saving], role: str) -> str:
    return policy_named(role if role == TODAY else savings[role].policy).label


def _is_the_plan(savings: Mapping[str, Saving], role: str) -> bool:
    plan, baseline = savings["recommended"], savings[role]
    sorts_alike = baseline.candidate == plan.candidate or baseline.cost == plan.cost
    return (baseline.policy, baseline.settings) == (plan.policy, plan.settings) and (
        sorts_alike or not policy_named(baseline.policy).uses_scores
    )


def _headline_role(results: SelectionResults) -> str:
    return str(headline_baseline(results.savings))


def _leading_baselines(results: SelectionResults) -> dict[str, Saving]:
    """Return the headline's baselines, the paper's rule where it applies, and then the cheapest."""
    baselines, headline = baselines_of(results), _headline_baselines(results)
    papers = results.savings.get("paper_rule")
    order = sorted(
        baselines,
        key=lambda name: (name not in headline, baselines[name] is not papers, baselines[name].cost),
    )
    return {label: baselines[label] for label in order[:_MAX_BASELINES]}


def _headline(results: SelectionResults) -> list[str]:
    """Say what the headline's baseline is."""
    role = _headline_role(results)
    baseline = results.savings[role]
    policy = policy_named(baseline.policy)
    if _is_the_plan(results.savings, role):
        return [
            "That is today's rule, so nothing needs to change."
            if role == TODAY
            else "No other baseline does better."
        ]
    rule = policy.in_words(baseline.settings, results.system)
    subject = "Today's rule" if role == TODAY else f"The best baseline, {policy.label},"
    return [f"{subject} is to {rule[0].lower()}{rule[1:]}."] if role == TODAY or baseline.settings else []


def _weights_in_words(results: SelectionResults) -> list[str]:
    """Say what going by weights saves, and what it does to light jobs."""
    plan, unweighted = results.savings["recommended"], results.savings.get(UNWEIGHTED)
    if not (unweighted and plan.light_jobs and unweighted.saving):
        return []
    advice = "" if results.system.has_targets else " To bound their waits, give each class a target."
    return [
        f"The plan costs {less_or_more(unweighted.saving)} one that ignores weights (saving "
        f"{_interval_in_words(unweighted)}). "
        f"{service.light_jobs_in_words(plan.light_jobs, results.system)}{advice}"
    ]


def _saving_interval(baseline: Saving) -> Interval:
    """Return the saving's confidence interval. Format version 1 has the simulation's standard error alone."""
    half_width = 2 * baseline.saving_stderr
    return baseline.interval or (baseline.saving - half_width, baseline.saving + half_width)


def _interval_in_words(baseline: Saving) -> str:
    low, high = _saving_interval(baseline)
    return MISSING if is_missing(low + high) else f"{100 * low:.1f} to {high:.1%}"


def _cost_name(system: System) -> str:
    """Name the cost. One that was derived from the targets is a weight, and not money."""
    return "cost of waiting" if system.has_costs else "weighted lateness"


def _costliest_first(system: System) -> list[int]:
    return np.argsort(-surrogate_costs(system), kind="stable").tolist()


def _headline_baselines(results: SelectionResults) -> dict[str, Saving]:
    """Return today's rule or else the best baseline, and then FCFS. Leave out one that is the plan."""
    savings = results.savings
    roles = [_headline_role(results), FCFS.name] if savings[FCFS.name].cost else []
    return {_label(savings, role): savings[role] for role in roles if not _is_the_plan(savings, role)}


def savings_in_words(results: SelectionResults) -> list[str]:
    """State the headline savings in one sentence, for an answer that has another table."""
    papers = results.savings.get("paper_rule")
    baselines = _headline_baselines(results)
    baselines |= {
        label: saving for label, saving in baselines_of(results).items() if baselines and saving is papers
    }
    parts = [
        f"{less_or_more(baseline.saving)} {label} (saving {_interval_in_words(baseline)})"
        for label, baseline in baselines.items()
    ]
    return [f"With 95% confidence intervals, the plan costs {joined(parts)}."] if parts else []


def _saving_figures(results: SelectionResults) -> Iterator[KeyFigure]:
    role = _headline_role(results)
    for label, baseline in _headline_baselines(results).items():
        if not is_missing(baseline.saving):
            is_best = role != TODAY and baseline is results.savings[role]
            against = f"{label}, the best baseline" if is_best else label
            comparison = f"{_cost_name(results.system)} than {against}"
            yield saving_figure(baseline.saving, _saving_interval(baseline), comparison)


def _service_figure(results: SelectionResults) -> Iterator[KeyFigure]:
    """Yield the service level of the tightest target, or else the costliest class's queue time."""
    system, plan, fcfs = results.system, results.savings["recommended"], results.savings[FCFS.name]
    differs = policy_named(plan.policy).uses_scores
    if plan.within_target and fcfs.within_target:
        k = service.tightest_first(system, plan.within_target)[0]
        verdict = verdicts(system, plan.within_target, service.target_intervals(plan))[k]
        detail = _VERDICTS[verdict]
        if differs:
            detail += f". First come, first served: {percent(fcfs.within_target[k])}"
        yield service.service_level_figure(system, k, plan.within_target[k], detail)
    elif plan.mean_queue_time and fcfs.mean_queue_time:
        k = _costliest_first(system)[0]
        before = f"First come, first served: {duration(fcfs.mean_queue_time[k], system)}"
        label = f"mean queue time of {system.names[k]} jobs, whose waits cost most"
        yield KeyFigure(duration(plan.mean_queue_time[k], system), label, before if differs else "")


def savings_table(results: SelectionResults, baselines: Mapping[str, Saving]) -> Table:
    """Tabulate the plan beside these baselines, with a column for each."""
    system = results.system
    strategies = [results.savings["recommended"], *baselines.values()]
    per_time = f" per {system.time_unit or 'time unit'}" if system.is_long_run else ""
    cost_rows = [
        [_cost_name(system) + per_time, *(number(strategy.cost) for strategy in strategies)],
        ["the plan saves", "", *(percent(baseline.saving) for baseline in baselines.values())],
        ["  95% confidence interval", "", *map(_interval_in_words, baselines.values())],
    ]
    service_rows = [*_queue_time_rows(strategies, system), *_target_rows(strategies, system)]
    if all(light := [strategy.light_jobs for strategy in strategies]):
        service_rows.append(
            ["99th percentile, light jobs", *(duration(j.queue_time_p99, system) for j in light if j)]
        )
    if system.abandonment_rates.any():
        service_rows.append(["abandoned", *(percent(s.overall.abandoned) for s in strategies if s.overall)])
    # Costs that were derived from the targets matter less than the targets do.
    rows = cost_rows + service_rows if system.has_costs else service_rows + cost_rows
    return Table("baselines", "The plan beside the baselines, by simulation", ("", PLAN, *baselines), rows)


def _queue_time_rows(strategies: list[Saving], system: System) -> Iterator[list[str]]:
    """Yield each class's queue time or, of many, the two costliest and the one delayed most."""
    by_class = [strategy.mean_queue_time for strategy in strategies if strategy.mean_queue_time]
    classes = _costliest_first(system) if by_class else []
    shows_every_class = 0 < len(classes) <= _MAX_CLASSES
    if len(classes) > _MAX_CLASSES:
        plan_times, *baseline_times = by_class
        delays = np.nan_to_num(np.subtract(plan_times, baseline_times[0] if baseline_times else plan_times))
        classes = [*classes[:2], max(classes[2:], key=delays.__getitem__)]
    for k in classes:
        yield [f"mean queue time, {system.names[k]}", *(duration(times[k], system) for times in by_class)]
    if not shows_every_class and strategies[0].overall:
        overall = [strategy.overall for strategy in strategies if strategy.overall]
        yield ["mean queue time, all jobs", *(duration(jobs.mean_queue_time, system) for jobs in overall)]
        yield ["95th percentile, all jobs", *(duration(jobs.queue_time_p95, system) for jobs in overall)]


def _target_rows(strategies: list[Saving], system: System) -> Iterator[list[str]]:
    """Yield the service levels for the targets that leave the plan least slack."""
    if not (plan_levels := strategies[0].within_target):
        return
    for k in sorted(service.tightest_first(system, plan_levels)[:_MAX_CLASSES]):
        target = system.classes[k].target
        assert target
        name = f"{system.names[k]} {service.target_in_words(target, system)}"
        yield [name, *(_level_cell(strategy, k, system) for strategy in strategies)]


def _level_cell(strategy: Saving, k: int, system: System) -> str:
    """Write class k's service level, after its verdict unless the target is met."""
    target = system.classes[k].target
    assert strategy.within_target and target
    if is_missing(strategy.within_target[k]):
        return MISSING
    level = service.service_level(strategy.within_target[k], target)
    verdict = verdicts(system, strategy.within_target, service.target_intervals(strategy))[k]
    return level if verdict == "met" else f"{'missed' if verdict == 'missed' else 'close'}: {level}"


def _baseline_model(results: SelectionResults) -> list[str]:
    """Say so if the baselines use another model than the plan."""
    plan, base = results.savings["recommended"], results.candidates[results.savings[FCFS.name].candidate]
    if policy_named(plan.policy).uses_scores and results.candidates[plan.candidate].model != base.model:
        return [
            f"The baselines use {model_in_words(base.model)}, so the saving includes the change of model."
        ]
    return []


def _same_model(results: SelectionResults) -> list[str]:
    """Where the plan changes the model, say how the best baseline did if it could change too."""
    plan = results.select.recommended
    name = next((name for name in plan.policy_costs if name in BASELINES), None)  # they rise in cost
    if not (name and _baseline_model(results) and results.system.has_costs) or plan.policy in BASELINES:
        return []
    saving = 1 - plan.tried[0].cost / plan.policy_costs[name] if plan.tried and plan.policy_costs[name] else 0
    return [
        f"On validation rows, the plan cost {less_or_more(saving)} {policy_named(name).label} on its best "
        "model."
    ]


def _baselines_explained(results: SelectionResults) -> list[str]:
    savings, candidates = results.savings, results.candidates
    plan, base = savings["recommended"], candidates[savings[FCFS.name].candidate]
    cuts = base.routes[0].cuts
    flagged = "if its predicted class costs most"
    if cuts:
        flagged = f"from a probability of {format_threshold(cuts[0])} up"
    sentences = [
        f"The baselines use {model_in_words(base.model)}. A job is flagged {flagged}. Highest bin first is a "
        "sort by score, coarsened to bins. Queue time leaves out the review."
    ]
    if overdue := savings.get(OVERDUE_FIRST.name):
        rule = OVERDUE_FIRST.in_words(overdue.settings, results.system)
        sentences.append(f"Overdue first is tuned on the same data as the plan: {rule[0].lower()}{rule[1:]}.")
        if not results.select.rows:
            sentences.append("With no rows of scores, the sorts are only as fine as the bins.")
    if not all(candidates[savings[name].candidate].has_cuts for name in BASELINES if name in savings):
        sentences.append(
            "Here no cut of the score gains anything, so highest bin first is the order of arrival."
        )
    label = policy_named(plan.policy).label
    if plan.policy in BASELINES and label in baselines_of(results):
        sentences.append(f"The plan is {label} too, on other queues.")
    if not is_beyond_theory(results.system):
        chosen = candidate_in_words(candidates[savings["paper_rule"].candidate])
        sentences.append(
            f"The paper's rule, Pcμ, goes by the queues' lengths, on the paper's choice: {chosen}."
        )
    return [" ".join(sentences)]


def _target_verdicts(results: SelectionResults) -> list[str]:
    system, plan, fcfs = results.system, results.savings["recommended"], results.savings[FCFS.name]
    if not (is_service_measured(system) and plan.within_target and fcfs.within_target):
        return []
    intervals = service.target_intervals(plan)
    sentences = [f"The plan {service.target_verdict(system, plan.within_target, intervals)}."]
    if "not shown" in verdicts(system, plan.within_target, intervals).values():
        more_data = "more days and labelled rows" if results.days else "more labelled rows"
        sentences.append(f"A higher {results.savings_stage}.paths, or {more_data}, may settle that.")
    if policy_named(plan.policy).uses_scores:
        verdict = service.target_verdict(system, fcfs.within_target, service.target_intervals(fcfs))
        sentences.append(f"First come, first served {verdict}.")
    return sentences


def _untypical_days_warning(results: SelectionResults) -> list[str]:
    """Warn if the later days, which give the figures, have far other waits than the whole log."""
    plan, system = results.savings["recommended"], results.system
    if not (plan.on_all_days and plan.overall):
        return []
    later, whole = plan.overall.mean_queue_time, plan.on_all_days.mean_queue_time
    if not max(later, whole) > _UNTYPICAL_FACTOR * min(later, whole):
        return []
    level = (
        f", and {percent(plan.on_all_days.within_target)} of all jobs are within target" * system.has_targets
    )
    return [
        f"The later days were {'calmer' if later < whole else 'harder'} than the log as a whole. On all its "
        f"days, the plan's mean queue time is {duration(whole, system)} in place of "
        f"{duration(later, system)}{level}."
    ]


def _horizon_warning(system: System) -> list[str]:
    """Warn that an empty start flatters a team, and most of all one that is overloaded."""
    if system.is_long_run:
        return []
    span = service.horizon_in_words(system)
    if not is_queue_stable(system):
        needed = min_stable_reviewers(with_team_arrivals(system))
        return [
            f"This team cannot keep up: it needs at least {needed:,} on duty on "
            f"average. Its figures hold only {span}, and its queue then goes on growing."
        ]
    if system.has_targets:
        return [f"These targets are judged {span}. For the long run, set sharing and no horizon."]
    return []


def _shared_queue(sharing: Sharing | None) -> list[str]:
    """Say what one shared queue would change, for reviewers who are dealt jobs at random."""
    if not sharing:
        return []

    def with_half_width(cost: float, stderr: float) -> str:
        return f"{format_cell(cost, 2)} (±{format_cell(2 * stderr, 2)})"

    when = "in the long run" if sharing.is_long_run else "over the horizon"
    words = (
        f"If the {sharing.reviewers:,} reviewers shared one queue, first come, first served would cost "
        f"the team {with_half_width(sharing.shared_fcfs, sharing.shared_fcfs_stderr)} {when}, "
        f"against {with_half_width(sharing.dealt_fcfs, sharing.dealt_fcfs_stderr)} with jobs dealt."
    )
    if sharing.saving and not is_missing(sharing.saving):
        interval = f"±{2 * sharing.saving_stderr:.1%}"
        if sharing.interval:
            interval = " to ".join(map(percent, sharing.interval))
        words += f" With a shared queue this plan would save {sharing.saving:.1%} ({interval}) of that cost."
    return [words]


def _interval_caveats(results: SelectionResults) -> list[str]:
    """Say what the savings' confidence intervals leave out, if anything."""
    left_out = []
    if not (results.select.rows and results.savings[FCFS.name].interval):
        left_out.append("the data's sampling error")
    if results.select.warnings:
        left_out.append("what the warnings describe")
    return [f"The intervals leave out {joined(left_out)}."] if left_out else []


def _significance_warnings(results: SelectionResults) -> list[str]:
    """Warn of each baseline that the plan does not beat significantly."""
    system, tried = results.system, results.select.recommended.policy_costs
    if not results.savings[FCFS.name].cost:
        return ["No simulated job cost anything under first come, first served, so there is nothing to save."]
    baselines, plan_cost = baselines_of(results), results.savings["recommended"].cost
    intervals = {label: _saving_interval(baseline) for label, baseline in baselines.items()}
    # A saving over a baseline that costs nothing has no interval.
    cheaper = [
        label for label, (_, high) in intervals.items() if high < 0 or baselines[label].cost == 0 < plan_cost
    ]
    close = [label for label, (low, _) in intervals.items() if label not in cheaper and not low > 0]
    warnings = []
    if close:
        warnings.append(f"The plan's cost does not differ significantly from that of {joined(close, 'or')}.")
    # A baseline that select.policies left out has its own warning.
    left_out = [policy_named(name).label for name in BASELINES if tried and name not in tried]
    cheaper = [label for label in cheaper if label not in left_out]
    if cheaper and not system.has_costs:
        warnings.append(
            f"The plan has more weighted lateness than {joined(cheaper)}. It is chosen to leave the "
            "targets most slack."
        )
    elif cheaper and not system.has_targets:
        warnings.append(f"The choice does not hold up: {cheaper[0]} costs significantly less.")
    elif cheaper:
        warnings.append(
            f"The plan costs more than {joined(cheaper)}. It is chosen to meet the targets first."
        )
    return warnings


def _cost_chart(results: SelectionResults) -> Chart | None:
    if not (headline := _headline_baselines(results)):
        return None
    label, baseline = next(iter(headline.items()))
    strategies = {PLAN: results.savings["recommended"], **baselines_of(results)}
    return Chart(
        "costs",
        f"The plan costs {less_or_more(baseline.saving)} {label}",
        "bars",
        Axis("strategy"),
        Axis(_cost_name(results.system), cost_unit(results.system)),
        [Series("cost", list(strategies), [strategy.cost for strategy in strategies.values()])],
        " ".join(["Simulated, with the same jobs for every strategy.", *_baseline_model(results)]),
    )


def _savings_chart(results: SelectionResults) -> Iterator[Chart]:
    if baselines := baselines_of(results):
        yield _chart_of_savings("savings", "baselines", _PAIRED, baselines)


def _ablation_chart(results: SelectionResults) -> Iterator[Chart]:
    """Yield the saving over strategies with more and more of the plan's parts, where a part changes any."""
    labels = {
        "base": "paper's rule, no bins",
        "index": "plan's policy, no bins",
        "bins": "plan's policy, bins",
    }
    plan = results.savings["recommended"]
    seen, steps = {(plan.candidate, plan.policy)}, {}
    for role, label in labels.items():
        if (step := results.savings.get(role)) and (step.candidate, step.policy) not in seen:
            seen.add((step.candidate, step.policy))
            steps[label] = step
    if len(steps) > 1 and policy_named(plan.policy).uses_scores:
        base = candidate_in_words(results.role("base"))
        caption = f"Each row adds a part of the plan, starting from {base}. {_PAIRED}"
        yield _chart_of_savings("savings_split", "simpler strategies", caption, steps)


def _chart_of_savings(name: str, noun: str, caption: str, strategies: Mapping[str, Saving]) -> Chart:
    """Chart the plan's saving over each of these strategies, which the title calls by `noun`."""
    low, high = 100 * np.array([_saving_interval(strategy) for strategy in strategies.values()]).T
    savings = [100 * strategy.saving for strategy in strategies.values()]
    title = f"The plan's saving is significant against {np.sum(low > 0)} of {len(strategies)} {noun}"
    axes = Axis("strategy"), Axis("share of its cost that the plan saves (%)")
    return Chart(
        name, title, "differences", *axes, [Series("saving", list(strategies), savings, low, high)], caption
    )


def _queue_time_chart(results: SelectionResults) -> Iterator[Chart]:
    system, plan, fcfs = results.system, results.savings["recommended"], results.savings[FCFS.name]
    if not (plan.mean_queue_time and fcfs.mean_queue_time):
        return
    classes = _costliest_first(system)
    caption = "A policy shortens some waits by making others longer."
    if len(classes) > 4:
        classes = classes[:2] + classes[-2:]
        caption += " These are the two classes whose waits cost most, and the two whose waits cost least."
    names = [system.names[k] for k in classes]
    after, before = (
        duration(times[classes[0]], system) for times in (plan.mean_queue_time, fcfs.mean_queue_time)
    )
    title = f"Under the plan {names[0]} jobs wait {after}, against {before} in order of arrival"
    if not policy_named(plan.policy).uses_scores:
        title = f"In order of arrival, {names[0]} jobs wait {after} on average"
    strategies = {PLAN: plan, **baselines_of(results)}
    times = np.array([strategy.mean_queue_time for strategy in strategies.values()], float)[:, classes]
    times, time_axis = queue_time_axis(times, system.time_unit)
    series = [Series(label, names, row.tolist()) for label, row in zip(strategies, times, strict=True)]
    yield Chart("queue_times", title, "bars", Axis("class"), time_axis, series, caption)
