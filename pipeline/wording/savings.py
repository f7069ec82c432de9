"""What a plan changes, beside what teams do today: one table, and how far its gaps exceed the noise."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.targets import verdicts
from evaluate.selection import Saving
from pipeline.console import Table, cell, figure, is_missing, share
from pipeline.wording.names import candidate_in_words, joined, model_in_words
from pipeline.wording.team import target_intervals, tightest_first, time_cell
from queueing.policies import FCFS, policy_named
from queueing.scheduler.ranges import write_threshold
from queueing.system import System
from queueing.system.times import time_in_words
from queueing.theory.limit import is_beyond_theory, stand_in_costs

_MOST_CLASSES = 3

Row = tuple[object, ...]


def rivals(savings: Mapping[str, Saving], system: System) -> dict[str, Saving]:
    """By their names in words. A team has no use for the paper's rule, and format version 1 has fewer."""
    roles = [*BASELINES, *(() if is_beyond_theory(system) else ("paper_rule",))]
    plan = savings["recommended"]

    def is_the_plan(way: Saving) -> bool:
        is_sorted_alike = way.candidate == plan.candidate or not policy_named(way.policy).uses_scores
        return way.policy == plan.policy and is_sorted_alike

    others = (savings[role] for role in roles if role in savings and not is_the_plan(savings[role]))
    return {policy_named(other.policy).label: other for other in others}


def savings_table(savings: Mapping[str, Saving], system: System) -> Table:
    """A column for each way to serve."""
    others = rivals(savings, system)
    ways = [savings["recommended"], *others.values()]
    per = f" per {system.time_unit or 'time unit'}" if system.is_long_run else ""
    costs: list[Row] = [
        (
            f"{'cost of waiting' if system.has_costs else 'weighted lateness'}{per}",
            *(figure(way.cost) for way in ways),
        ),
        ("the plan saves", "", *(share(way.saving) for way in others.values())),
        ("  with a 95% interval of", "", *map(_interval, others.values())),
    ]
    service = [*_queue_times(ways, system), *_targets(ways, system)]
    if system.leaving_rates.any():
        service.append(("leave unserved", *(share(way.overall.abandoned) for way in ways if way.overall)))
    # Costs that were derived from the targets matter less than the targets do.
    return ("", "the plan", *others), costs + service if system.has_costs else service + costs


def saving_interval(rival: Saving) -> tuple[float, float]:
    """Format version 1 has the simulation's error alone."""
    return rival.interval or (rival.saving - 2 * rival.saving_stderr, rival.saving + 2 * rival.saving_stderr)


def _interval(rival: Saving) -> str | None:
    low, high = saving_interval(rival)
    return None if is_missing(low + high) else f"{100 * low:.1f} to {high:.1%}"


def dearest_first(system: System) -> list[int]:
    """The classes, by what their waits cost."""
    return np.argsort(-stand_in_costs(system), kind="stable").tolist()


def _queue_times(ways: list[Saving], system: System) -> Iterator[Row]:
    """Of the classes whose waits cost most, as a mean over all jobs hides what an order is for."""

    def times(values: list[float]) -> list[str | None]:
        return [time_cell(time, system) for time in values]

    by_class = [way.mean_queue_time for way in ways if way.mean_queue_time]
    dearest = dearest_first(system) if by_class else []
    for k in dearest if len(dearest) <= _MOST_CLASSES else dearest[: _MOST_CLASSES - 1]:
        yield f"mean queue time, {system.names[k]}", *times([own[k] for own in by_class])
    if not 0 < len(dearest) <= _MOST_CLASSES and ways[0].overall:
        overall = [way.overall for way in ways if way.overall]
        yield "mean queue time, all jobs", *times([own.mean_queue_time for own in overall])
        yield "95th percentile, all jobs", *times([own.queue_time_p95 for own in overall])


def _targets(ways: list[Saving], system: System) -> Iterator[Row]:
    """Those that leave the plan least slack."""
    if not (planned := ways[0].within_target):
        return
    targets = {k: own.target for k, own in enumerate(system.classes) if own.target}
    for k in sorted(tightest_first(system, planned)[:_MOST_CLASSES]):
        within, asked = time_in_words(targets[k].within, system.time_unit), targets[k].share
        cells = [_reached(way, k, asked, system) for way in ways]
        yield f"{system.names[k]} done within {within} ({100 * asked:g}% asked)", *cells


def _reached(way: Saving, k: int, asked: float, system: System) -> str:
    assert way.within_target
    if is_missing(reached := way.within_target[k]):
        return cell(None)
    words = f"{reached:.{1 if asked <= 0.99 else 3}%}"
    verdict = verdicts(system, way.within_target, target_intervals(way))[k]
    return words if verdict == "met" else f"{verdict}: {words}"


def table_key(
    savings: Mapping[str, Saving], candidates: Mapping[str, Candidate], system: System
) -> list[str]:
    """What the table's words mean."""
    plan, base = savings["recommended"], candidates[savings[FCFS.name].candidate]
    cuts, model = base.routes[0].cuts, model_in_words(base.model)
    flagged = (
        f"from a probability of {write_threshold(cuts[0])} up"
        if cuts
        else "if its predicted class costs most"
    )
    sentences = [
        f"Queue time leaves out the review. A job is flagged {flagged}. Highest bin first is a sort by "
        "score, coarsened to bins."
    ]
    if not all(candidates[savings[name].candidate].has_cuts for name in BASELINES if name in savings):
        sentences.append("Here no cut of the score gains anything, so that is the order of arrival.")
    policy = policy_named(plan.policy)
    if policy.uses_scores and candidates[plan.candidate].model != base.model:
        sentences.append(f"Today's orders use {model}, so the saving includes the change of model.")
    elif len({candidate.model for candidate in candidates.values()}) > 1:
        sentences.append(f"Today's orders use {model}.")
    if plan.policy in BASELINES and policy.label in rivals(savings, system):
        sentences.append(f"The plan is {policy.label} too, on other queues.")
    if not is_beyond_theory(system):
        chosen = candidate_in_words(candidates[savings["paper_rule"].candidate])
        sentences.append(
            f"The paper's rule, Pcμ, goes by the queues' lengths, on the paper's choice: {chosen}."
        )
    return sentences


def beyond_noise(
    savings: Mapping[str, Saving],
    system: System,
    has_rows: bool,
    tried: Collection[str],
    warnings: Collection[str],
) -> list[str]:
    if not savings[FCFS.name].cost:
        return ["No simulated job cost anything under first come, first served, so there is nothing to save."]
    ranges = {name: saving_interval(way) for name, way in rivals(savings, system).items()}
    cheaper = [name for name, (_, high) in ranges.items() if high < 0]
    close = [name for name, (low, _) in ranges.items() if name not in cheaper and not low > 0]
    covers_rows = has_rows and savings[FCFS.name].interval
    noise = "the simulation's noise" + (" and that of the rows" if covers_rows else ", not that of the data")
    sentences = [f"The intervals cover {noise}."]
    if close:
        sentences[0] += f" In cost, the plan cannot be told from {joined(close, 'or')}."
    elif not (cheaper or warnings):
        sentences[0] += " Each simulated saving is beyond that."
    sentences[0] += " They do not cover what the warnings above describe." * bool(warnings)
    # A baseline that select.policies left out has its own warning.
    left_out = [policy_named(name).label for name in BASELINES if tried and name not in tried]
    cheaper = [name for name in cheaper if name not in left_out]
    if cheaper and not system.has_costs:
        sentences.append(
            f"The plan has more weighted lateness than {joined(cheaper)}. It is chosen to leave the "
            "targets most slack."
        )
    elif cheaper and not system.has_targets:
        sentences.append(f"So the choice does not hold up: {cheaper[0]} costs less, beyond the noise.")
    elif cheaper:
        sentences.append(
            f"The plan costs more than {joined(cheaper)}. It is chosen to meet the targets first."
        )
    return sentences
