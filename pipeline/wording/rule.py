"""A plan's rule in plain words and as a small table, and what its scheduler takes."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from evaluate.scores import ONLY_MODEL
from evaluate.selection import Recommendation
from evaluate.staffing import StaffedPlan
from pipeline.console import Table
from pipeline.exports import priorities_beside
from pipeline.wording.names import why_fcfs
from queueing.policies import policy_named
from queueing.scheduler.plan import Order, Plan
from queueing.scheduler.ranges import Range, ranges_of, why_no_lines, write_threshold
from queueing.system import System
from queueing.system.times import UNITS, time_in_words

_LENGTHS = (1, 10)
_REVIEWS_IN_A_LONG_WAIT = 10
_HIGHEST = 100

# By header, a cell for each queue.
Columns = dict[str, list[str]]


def plan_in_words(
    plan: Recommendation | StaffedPlan,
    system: System,
    lead: str = "Recommended",
    *,
    knows_classes: bool = False,
    but: Sequence[str] = (),
    is_staffed: bool = False,
) -> list[str]:
    """Describe the plan, first by the names that results and settings use.

    One that `knows_classes` on arrival has no model. What `but` says against it stands in the headline.
    One that `is_staffed` was chosen for the reviewers that it needs.
    """
    policy, against = policy_named(plan.policy), "".join(f" {sentence}" for sentence in but)
    if policy.is_arrival_order:
        why = "no allowed order was found to need fewer reviewers" if is_staffed else why_fcfs(system)
        return [
            f"{lead}: {policy.label} ({policy.name}), as {why}."
            f"{against} Any plain queue will do, as will our scheduler."
        ]
    serving = plan.description or policy.in_words(plan.settings, system)  # stored results may lack it
    name = plan.policy if plan.candidate == ONLY_MODEL else f"{plan.candidate} with {plan.policy}"
    sorting = "Keep a queue for each class" if knows_classes else _sorting(plan, system)
    return [f"{lead}: {name}.{against} {sorting}.", f"{serving}."]


def _sorting(plan: Recommendation | StaffedPlan, system: System) -> str:
    use, whose = (
        ("", "the model's") if plan.model == ONLY_MODEL else (f"Use the model {plan.model!r}. ", "its")
    )
    return use + _queues(plan, whose, system)


def _queues(plan: Recommendation | StaffedPlan, whose: str, system: System) -> str:
    most_cuts = max(map(len, plan.cuts.values()))
    if not plan.has_bins:
        if not most_cuts:
            return f"Sort jobs by {whose} predicted class"
        threshold = write_threshold(next(iter(plan.cuts.values()))[0])
        return f"Flag a job if {whose} probability is {threshold} or more"
    if not most_cuts:
        return "Keep one queue" + " for each group" * (len(plan.cuts) > 1)
    bins = f"up to {most_cuts + 1} bins in each group" if len(plan.cuts) > 1 else f"{most_cuts + 1} bins"
    if system.is_binary:
        return f"Cut {whose} score into {bins}"
    return (
        f"Cut jobs into {bins} by the urgency of {whose} class probabilities, which is their expected cost "
        "per unit of review time, from 0 to 1"
    )


def scheduler_takes(plan: Plan, path: Path) -> str:
    takes = f"For each job's score it takes {plan.intakes()[0].takes()}."
    if reason := why_no_lines(plan):
        return f"{takes} It has no table of priorities for SQL, as {reason}."
    return f"{takes} Its table of priorities for SQL is {priorities_beside(path)}"


def rule_table(plan: Plan, most_rows: int | None = None) -> tuple[str, Table]:
    """A sentence on how to read it, and the table. If it is too long, each group may get one row."""
    ranges = ranges_of(plan)
    sentence, columns = _standings(plan)
    too_long = most_rows is not None and len(ranges) > most_rows
    if too_long and len(plan.routes) > 1 and ranges[0].prediction is None:
        headers, rows = _by_group(ranges, columns)
    else:
        headers, rows = _by_queue(plan, ranges, columns)
    if most_rows is not None and len(rows) > most_rows:
        rows[most_rows:] = [(f"and {len(rows) - most_rows} more", *[""] * (len(headers) - 1))]
    return sentence, (headers, rows)


def _by_queue(plan: Plan, ranges: list[Range], columns: Columns) -> Table:
    rates = plan.system.arrival_rates
    shares = rates @ plan.confusion / rates.sum()
    rows: list[tuple[object, ...]] = []
    for group, in_group in groupby(ranges, lambda span: span.group):
        for span in sorted(in_group, key=lambda span: -span.least):
            jobs = f"{group}: {span.in_words}" if group else span.in_words
            rows.append(
                (jobs, f"{shares[span.queue]:.1%}", *(cells[span.queue] for cells in columns.values()))
            )
    return ("jobs", "share of all", *columns), rows


def _by_group(ranges: list[Range], columns: Columns) -> Table:
    *_, (header, cells) = columns.items()
    rows: list[tuple[object, ...]] = []
    for group, in_group in groupby(ranges, lambda span: span.group):
        rising = list(in_group)
        cuts = ", ".join(queue.least_in_words for queue in rising[1:]) or "none"
        rows.append((group, cuts, ", ".join(cells[span.queue] for span in rising)))
    return ("group", "cut at", f"{header}, from the lowest bin up"), rows


def _standings(plan: Plan) -> tuple[str, Columns]:
    """They come from the scheduler's own index."""
    order, queues = Order(plan), range(len(plan.nominal))
    if plan.rule.scale == "tier":
        tiers = [order.index(queue, 1, 0) for queue in queues]
        turns = [str(sorted(set(tiers), reverse=True).index(tier) + 1) for tier in tiers]
        return "A job is served only when none of an earlier turn waits.", {"turn": turns}
    if plan.rule.length_only:
        states = {f"{length} waiting": (length, 0.0) for length in _LENGTHS}
    else:
        states = {"on arrival": (1, 0.0)}
        waits = _telling_waits(plan.system)
        for wait in [*waits, 10 * waits[-1]] if plan.table else waits:  # a user's rule may act late
            unit = plan.system.time_unit
            states[f"after {'' if unit else 'a wait of '}{time_in_words(wait, unit)}"] = (1, wait)
        if plan.table and len(plan.table.lengths) > 1:
            states[f"the same, {_LENGTHS[-1]} waiting"] = (_LENGTHS[-1], wait)
    indices = np.array([[order.index(queue, *state) for queue in queues] for state in states.values()])
    if plan.rule.scale == "any":
        cells = [[f"{index:.4g}" for index in row] for row in indices]
    else:  # a rate of cost is negative before a deadline, and then only breaks ties
        indices = np.exp(indices - indices.max()) if plan.rule.scale == "log" else indices.clip(min=0)
        priorities = (_HIGHEST * indices / (indices.max() or 1)).round(4)
        cells = [[f"{value:.0f}" if value >= 10 else f"{value:.2g}" for value in row] for row in priorities]
    return "The highest of these priorities goes next.", dict(zip(states, cells, strict=True))


def _telling_waits(system: System) -> list[float]:
    """The first and last deadline, or else a long wait as a round figure."""
    if system.deadlines:
        return [system.deadlines[0], system.deadlines[-1]]
    wait, scale = _REVIEWS_IN_A_LONG_WAIT * system.work_rate / float(system.arrival_rates.sum()), 1.0
    if system.time_unit:
        seconds = UNITS[system.time_unit]
        fitting = [UNITS[unit] for unit in ("minute", "hour") if wait * seconds >= UNITS[unit]]
        scale = seconds / max(fitting, default=1)
    return [float(f"{wait * scale:.1g}") / scale]
