"""A team's results in plain words: what is assumed, the service that jobs get, and what sharing is worth."""

from collections.abc import Mapping, Sequence

from evaluate.selection import Recommendation, Saving
from evaluate.selection.sharing import Sharing, all_jobs, dealt_reviewers
from pipeline.console import cell, is_missing
from queueing.simulator.service import is_service_measured
from queueing.system import System
from queueing.system.capacity import fewest_to_keep_up, keeps_up
from queueing.system.times import time_in_words

_MOST_CLASSES = 6


def assumptions(system: System) -> str:
    return f"This assumes {_team(system)}, and {arrivals(system)}. {_costs(system)}"


def _team(system: System) -> str:
    reviewers = dealt_reviewers(system)
    if system.shifts:
        who = f"one queue shared by reviewers on shifts, {round(system.on_duty, 2):,g} on duty on average"
    elif reviewers > 1:
        who = f"{reviewers:,g} reviewers who are dealt jobs at random"
    else:
        who = (
            f"{system.reviewers:,} reviewers who share one queue" if system.reviewers > 1 else "one reviewer"
        )
    return f"{who}, at load {system.load:.2f}"


def arrivals(system: System) -> str:
    words = "arrivals that follow the hourly profile" if system.arrival_profile else "steady arrivals"
    words = "arrival rates that swing" if system.arrival_shift else words
    return f"{words}. Jobs that wait may leave unserved" if system.leaving_rates.any() else words


def _costs(system: System) -> str:
    whose = "one reviewer's" if system.one_of > 1 else "the whole queue's"
    if system.is_long_run:
        return f"Costs are {whose}, per {_unit(system)} in the long run."
    return f"Costs are {whose}, {_span(system)}."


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
    """What the plan and FCFS make of the queue time and of each target."""
    if not savings or not is_service_measured(system):
        return []
    plan, plain = savings["recommended"], savings["fcfs"]
    sentences = _short_run(system)
    if plan.within_target and plain.within_target:
        sentences.append(f"The plan {targets(system, plan.within_target, _margins(plan))}.")
        if plan.policy != "fcfs":
            verdict = targets(system, plain.within_target, _margins(plain))
            sentences.append(f"First come, first served {verdict}.")
        is_dearer = plain.interval and plain.interval[1] < 0
        if is_dearer and _missed(system, plan.within_target) < _missed(system, plain.within_target):
            sentences.append("The plan's higher cost is the price of its targets.")
        if _missed(system, plan.within_target):
            sentences.append("stage=staff gives the reviewers that the targets need.")
    if not (plan.is_settled and plain.is_settled):
        sentences.append(UNSETTLED)
    return sentences


def _margins(way: Saving) -> list[float]:
    """Format version 2 has the simulation's errors alone."""
    return way.within_target_margin or [2 * error for error in way.within_target_stderr or ()]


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


def targets(system: System, reached: Sequence[float], margins: Sequence[float] | None) -> str:
    """Such as "meets every target: toxic, 97.2% within 30 min (95% asked)". The tightest come first."""
    rows = []
    for k, job_class in enumerate(system.classes):
        if (target := job_class.target) and not is_missing(reached[k]):
            is_close = margins and abs(reached[k] - target.share) < margins[k]
            asked = f"{100 * target.share:g}% asked{', too close to call' if is_close else ''}"
            digits = 1 if target.share <= 0.99 else 3
            words = (
                f"{system.names[k]}, {reached[k]:.{digits}%} within {_time(target.within, system)} ({asked})"
            )
            rows.append(((1 - reached[k]) / (1 - target.share), words))
    unseen = [
        name for k, name in enumerate(system.names) if system.classes[k].target and is_missing(reached[k])
    ]
    if not rows:
        return f"cannot be judged, as no job of {first_few(unseen)} was simulated"
    missed = _missed(system, reached)
    verdict = f"misses {missed} of {len(rows)} targets" if missed else "meets every target"
    if len(rows) == 1:
        verdict = "misses the target" if missed else "meets the target"
    if unseen:
        verdict += f" that could be judged (no job of {first_few(unseen)} was simulated)"
    return f"{verdict}: {first_few([words for _, words in sorted(rows, reverse=True)])}"


def _missed(system: System, reached: Sequence[float]) -> int:
    pairs = zip(system.classes, reached, strict=True)
    return sum(share < own.target.share for own, share in pairs if own.target)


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
    return [sentence, f"With a shared queue this plan would save {found.saving:.1%} ({spread})."]
