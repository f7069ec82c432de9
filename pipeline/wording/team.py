"""A team's results in words and tables: what is assumed, the service that jobs get, and sharing."""

from collections.abc import Mapping, Sequence

import numpy as np

from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.evaluators import PolicyResult
from evaluate.comparison.inference import Interval
from evaluate.comparison.targets import asked_shares, misses, verdicts
from evaluate.selection import Recommendation, Saving
from evaluate.selection.sensitivity import Sharing, all_jobs, dealt_reviewers
from evaluate.staffing import Check
from pipeline.console import Table, cell, is_missing
from queueing.policies import FCFS, policy_named
from queueing.simulator.service import is_service_measured
from queueing.system import System
from queueing.system.capacity import fewest_to_keep_up, keeps_up
from queueing.system.times import time_in_words
from queueing.theory.limit import is_beyond_theory

_MOST_CLASSES = 6
_AFTER_THE_HORIZON = {
    "horizon": "",
    "drain": ", after which every job is served",
    "sojourn": ", after which its jobs are served while arrivals go on",
}


def assumptions(system: System, accounting: str = "horizon") -> list[str]:
    whose = "Their" if system.on_duty * system.one_of > 1 else "The"
    load = f"{whose} load is {system.load:.2f}, where 1 leaves no idle time."
    unit = "" if system.time_unit else " Times are in the unit of the queue's rates."
    return [
        f"{_team(system).capitalize()}, and {arrivals(system)}. {load}",
        f"No review is interrupted (no pre-emption). {_costs(system, accounting)}{unit}",
    ]


def load_warning(system: System) -> list[str]:
    """A team's plan is chosen by simulation, which holds at any load."""
    load = system.load
    if 0.8 <= load <= 1.2 or (load < 1 and is_beyond_theory(system)) or system.is_long_run:
        return []
    warning = f"The load is {load:.3g}, far from 1, where regret is a weak guide. Trust the simulation."
    if load > 1 and not system.sharing:
        warning += " Rates are for one reviewer: if several share the work, set reviewers in the queue file."
    return [warning]


def _team(system: System) -> str:
    if system.shifts:
        return f"one queue shared by reviewers on shifts, {round(system.on_duty, 2):,g} on duty on average"
    if (reviewers := dealt_reviewers(system)) > 1:
        return f"{reviewers:,g} reviewers who are dealt jobs at random"
    return f"{system.reviewers:,} reviewers who share one queue" if system.reviewers > 1 else "one reviewer"


def arrivals(system: System) -> str:
    words = "arrivals that follow the hourly profile" if system.arrival_profile else "steady arrivals"
    words = "arrival rates that swing" if system.arrival_shift else words
    return f"{words}. Jobs that wait may leave unserved" if system.leaving_rates.any() else words


def _costs(system: System, accounting: str) -> str:
    whose = "one reviewer's" if system.one_of > 1 else "the whole queue's"
    if system.is_long_run:
        return f"Costs are {whose}, per {_unit(system)} in the long run."
    return f"Costs are {whose}, {_span(system)}{_AFTER_THE_HORIZON[accounting]}."


def _span(system: System) -> str:
    return f"from an empty start to a horizon of {_time(system.horizon, system)}"


def _unit(system: System) -> str:
    return system.time_unit or "time unit"


def _time(time: float, system: System) -> str:
    return time_in_words(time, system.time_unit)


def derived_costs(plan: Recommendation, system: System) -> list[str]:
    if not plan.derived_costs:
        return []
    parts = []
    for name, own in plan.derived_costs.items():
        leaving = f" and {own.abandonment_cost:,g} if it leaves" if own.abandonment_cost else ""
        past = _time(own.deadline, system)
        parts.append(f"{name}, {own.coefficient:,g} per {_unit(system)} past {past}{leaving}")
    return [f"The costs are derived from the targets, and are weights and not money: {first_few(parts)}."]


def service(savings: Mapping[str, Saving], system: System) -> list[str]:
    """Whether the plan and FCFS meet the targets, and what may flatter them."""
    if not savings or not is_service_measured(system):
        return []
    plan, plain = savings["recommended"], savings[FCFS.name]
    sentences = _short_run(system)
    if plan.within_target and plain.within_target:
        sentences.append(f"The plan {_verdict(system, plan.within_target, target_intervals(plan))}.")
        if "not shown" in verdicts(system, plan.within_target, target_intervals(plan)).values():
            sentences[-1] += " A higher select.paths, or more labelled rows, may settle that."
        if policy_named(plan.policy).uses_scores:
            verdict = _verdict(system, plain.within_target, target_intervals(plain))
            sentences[-1] += f" First come, first served {verdict}."
    if not (plan.is_settled and plain.is_settled):
        sentences.append(UNSETTLED)
    return sentences


def target_intervals(result: Saving | Check) -> list[Interval]:
    """Return each class's interval. Stored results may have only a margin, or only the simulation's error."""
    margins = getattr(result, "within_target_margin", None) or 2 * np.array(result.within_target_stderr)
    around = zip(result.within_target or (), margins, strict=True)
    return result.within_target_intervals or [(share - margin, share + margin) for share, margin in around]


def out_of_reach(best: Recommendation, system: System) -> list[str]:
    """Another order may then come nearer to the targets than the plan does."""
    if not (system.has_costs and best.tried and all(own.misses > 1 for own in best.tried)):
        return []
    return [
        "No order that was tried meets every target, so the plan is just the cheapest. To come nearest to "
        "the targets instead, take the costs out of the queue file."
    ]


def _short_run(system: System) -> list[str]:
    """An empty start flatters a team, and most of all one that is overloaded."""
    if system.is_long_run:
        return []
    span = _span(system)
    if not keeps_up(system):
        needed = fewest_to_keep_up(all_jobs(system))
        return [
            f"This team cannot keep up: it needs at least {needed:,} on duty on average. Its figures hold "
            f"only {span}, and its queue then goes on growing."
        ]
    if not system.has_targets:
        return []
    return [f"These targets are judged {span}. For the long run, set sharing and no horizon."]


UNSETTLED = "Some queue was still growing when the simulation ended, so its waits are understated."


def targets(system: System, reached: Sequence[float], intervals: Sequence[Interval | None]) -> str:
    """Such as "meets every target: toxic, 97.2% within 30 min (95% asked)". The tightest come first."""
    details = []
    for k in tightest_first(system, reached):
        if (target := system.classes[k].target) and not is_missing(reached[k]):
            share, within = f"{reached[k]:.{1 if target.share <= 0.99 else 3}%}", _time(target.within, system)
            details.append(f"{system.names[k]}, {share} within {within} ({100 * target.share:g}% asked)")
    return _verdict(system, reached, intervals) + f": {first_few(details)}" * bool(details)


def _verdict(system: System, reached: Sequence[float], intervals: Sequence[Interval | None]) -> str:
    judged = verdicts(system, reached, intervals)
    missed, unshown = ([k for k in judged if judged[k] == verdict] for verdict in ("missed", "not shown"))
    if not (missed or unshown):
        return "meets every target" if len(judged) > 1 else "meets the target"
    misses_some = f"misses {len(missed)} of {len(judged)} targets" if len(judged) > 1 else "misses the target"
    parts = [misses_some] if missed else []
    if unseen := [system.names[k] for k in unshown if is_missing(reached[k])]:
        parts.append(f"cannot be judged, as no job of {first_few(unseen)} was seen")
    if close := [system.names[k] for k in unshown if not is_missing(reached[k])]:
        parts.append(f"is not shown to meet the target of {first_few(close)}, which is too close to call")
    return ", and ".join(parts)


def first_few(parts: list[str]) -> str:
    more = [f"and {len(parts) - _MOST_CLASSES} more"] if len(parts) > _MOST_CLASSES else []
    return "; ".join(parts[:_MOST_CLASSES] + more)


def _with_margin(cost: float, stderr: float) -> str:
    return f"{cell(cost, 2)} (±{cell(2 * stderr, 2)})"


def sharing(found: Sharing | None) -> list[str]:
    if not found:
        return []
    when = "in the long run" if found.is_long_run else "over the horizon"
    sentence = (
        f"If the {found.reviewers:,} reviewers shared one queue, first come, first served would cost "
        f"the team {_with_margin(found.shared_fcfs, found.shared_fcfs_stderr)} {when}, "
        f"against {_with_margin(found.dealt_fcfs, found.dealt_fcfs_stderr)} with jobs dealt."
    )
    if is_missing(found.saving) or not found.saving:
        return [sentence]
    spread = (
        "{:.1%} to {:.1%}".format(*found.interval) if found.interval else f"±{2 * found.saving_stderr:.1%}"
    )
    return [
        sentence,
        f"With a shared queue this plan would save {found.saving:.1%} ({spread}) of that order's cost.",
    ]


def tightest_first(system: System, within_target: Sequence[float] | np.ndarray) -> list[int]:
    """The classes that have a target, from the one with least slack."""
    return sorted(asked_shares(system), key=(-misses(system, within_target)).__getitem__)


def tightest(system: System, within_target: Sequence[float] | np.ndarray) -> int:
    """A share over all classes would hide a small one that misses."""
    return tightest_first(system, within_target)[0]


def service_headers(system: System) -> tuple[str, ...]:
    targeted = ("tightest target",) if system.has_targets else ()
    leaving = ("leave",) if system.leaving_rates.any() else ()
    return ("mean queue time", "95th percentile", *targeted, *leaving)


def service_cells(way: PolicyResult, system: System) -> tuple[str | None, ...]:
    if not (overall := way.overall):
        return (None,) * len(service_headers(system))
    cells = [time_cell(overall.mean_queue_time, system), time_cell(overall.queue_time_p95, system)]
    if system.has_targets and way.within_target is not None:
        k = tightest(system, way.within_target)
        cells.append(f"{system.names[k]} {_share(way.within_target[k]) or 'not seen'}")
    if system.leaving_rates.any():
        cells.append(_share(overall.abandoned))
    return tuple(cells)


def plan_and_rivals(
    results: Sequence[PolicyResult], best: Recommendation, savings: Mapping[str, Saving]
) -> list[PolicyResult]:
    """Those of the plan and of today's orders that were simulated, the plan first."""
    rivals = [savings[name] for name in BASELINES if name in savings]
    wanted = {way.policy: way.candidate for way in rivals} | {best.policy: best.candidate}
    shown = [row for row in results if wanted.get(row.policy) == row.candidate]
    return sorted(shown, key=lambda row: row.policy != best.policy)


def class_table(shown: Sequence[PolicyResult], system: System) -> Table:
    is_one_each = len({row.policy for row in shown}) == len(shown)
    rows: list[tuple[object, ...]] = []
    for k, name in enumerate(system.names):
        for row in shown:
            times = (row.mean_queue_time, row.queue_time_p95, row.mean_time_to_decision)
            cells = [None if by_class is None else time_cell(by_class[k], system) for by_class in times]
            leaving = row.abandoned if system.leaving_rates.any() else None
            cells += [
                None if by_class is None else _share(by_class[k]) for by_class in (row.within_target, leaving)
            ]
            rows.append((name, row.policy if is_one_each else f"{row.policy}, {row.candidate}", *cells))
    times_named = ("mean queue time", "95th percentile", "mean time to decision")
    return ("class", "order", *times_named, "within target", "leave"), rows


def time_cell(time: float, system: System) -> str | None:
    return None if is_missing(time) else time_in_words(time, system.time_unit)


def _share(share: float) -> str | None:
    return None if is_missing(share) else f"{share:.1%}"
