"""A replay in plain words: how far to trust it, what the plan would have changed, and what it assumes."""

import math

from evaluate.replay.check import OTHER_ORDER
from evaluate.replay.days import FEWEST_BLOCKS
from evaluate.replay.results import Agreement, Check, Drift, FittedPlan, Replay, Rival
from evaluate.replay.sorting import KNOWN
from pipeline import team_wording
from pipeline.console import is_missing
from pipeline.replay_tables import change_name, dates, ranged, share, time_words
from queueing.system import System

_TRUST = {
    "good": "The replay reproduces the log well, so its comparison of orders can be relied on.",
    "rough": "The replay reproduces the log only roughly. Go by how the orders rank, not by their figures.",
    "poor": "The replay does not reproduce the log, so do not rely on its figures.",
}
_SCORES = {
    "log": "Each job has the log's own score.",
    "queues": "Each job joins the queue that the log gives.",
    "drawn": "Each job's score is drawn from the score table's rows of its class.",
    "plan": "The log has no scores, so jobs are sorted as the plan's own Q would sort them.",
    "known": "There are no scores, so classes count as known on arrival. A classifier would gain less.",
}
_RIVALS = {
    "fcfs": "first come, first served",
    "recorded": "what the log recorded",
    "deployed": "the deployed plan",
}
# The typical week is worth a warning if its queue time is off by more than this factor.
_MODEL_GAP = 1.25
_ALL = 0.9995


def trust(replay: Replay, system: System) -> list[str]:
    if not (check := replay.check):
        return [
            "The log does not say when reviews began, so the replay cannot be checked against it. Its "
            "figures hold only if the queue file's reviewers are right. Add a start_time column to find "
            "out."
        ]
    best = check.nearest or check.fcfs
    sentences = [_agreement(check.fcfs, check, system)]
    if check.out_of_order > OTHER_ORDER and not replay.is_dealt:
        sentences.append(
            f"In the record {check.out_of_order:.0%} of reviews began before an older job's, so the team "
            "does not simply serve in order of arrival."
        )
    if check.nearest:
        sentences.append(_agreement(check.nearest, check, system))
    sentences.append(_TRUST[best.trust])
    if replay.reviewers == "log":
        sentences.append(
            "Who was on duty is read from the same record, so the agreement is partly built in. The replay "
            "assumes that they would have worked as long under any order."
        )
    elif best.trust != "good":
        is_short = best.error < 0
        cause = "more reviewers than were at work" if is_short else "fewer reviewers than were at work"
        sentences.append(f"The queue file may have {cause}, or other hours. A reviewer column would tell.")
    return sentences + _typical_week(check)


def _agreement(found: Agreement, check: Check, system: System) -> str:
    if found.same_wait >= _ALL:
        return f"Under {found.policy}, the jobs wait just as long as the log recorded."
    time, ours, theirs = time_words(system), found.replayed, check.recorded
    error = f" ({found.error:+.1%})" if math.isfinite(found.error) else ""
    parts = [
        f"the mean queue time is {time(ours.mean_queue_time)} against {time(theirs.mean_queue_time)} "
        f"recorded{error}"
    ]
    if ours.abandoned or theirs.abandoned:
        parts.append(f"{share(ours.abandoned)} give up against {share(theirs.abandoned)}")
    if not is_missing(found.hourly_correlation):
        parts.append(f"hourly means correlate at {found.hourly_correlation:.2f}")
    return f"Under {found.policy}, {'; '.join(parts)}."


def _typical_week(check: Check) -> list[str]:
    modelled, replayed = (
        check.modelled and check.modelled.mean_queue_time,
        check.fcfs.replayed.mean_queue_time,
    )
    if not modelled or not replayed or 1 / _MODEL_GAP <= modelled / replayed <= _MODEL_GAP:
        return []
    return [
        f"select and staff plan on a typical week, whose queue time is {modelled / replayed:.2g} times the "
        f"replay's, so expect {'longer' if modelled < replayed else 'shorter'} waits than they give."
    ]


def plan(replay: Replay, system: System) -> list[str]:
    if not (fitted := replay.plan):
        return []
    own, subject = fitted.plan, "A fresh plan" if replay.drift else "The plan"
    chosen = (
        own.policy if own.model == KNOWN or own.policy == "fcfs" else f"{own.candidate} with {own.policy}"
    )
    why = ", as no order beat it by more than the noise" if own.policy == "fcfs" else ""
    sentences = [f"{subject}, fitted on {dates(fitted.fitted_on)}, is {chosen}{why}."]
    rivals = {
        name: rival for name, rival in fitted.rivals.items() if name != own.policy and name != "deployed"
    }
    if rivals:
        margins = " and ".join(f"{_margin(rival)} {_RIVALS[name]}" for name, rival in rivals.items())
        sentences.append(f"On the later jobs, of {dates(fitted.judged_on)}, it would have cost {margins}.")
    if own.policy != "fcfs" and not replay.drift:
        sentences += _by_class(fitted, system)
    if system.has_targets:
        sentences.append(
            f"It {_targets(fitted.result.within_target, fitted.result.within_target_intervals, system)}."
        )
    return sentences


def _margin(rival: Rival) -> str:
    if is_missing(rival.saving):
        return "more than"
    if not rival.saving:
        return "the same as"
    sign = math.copysign(1, rival.saving)
    low, high = sorted(sign * end for end in rival.interval) if rival.interval else (0, 0)
    noise = ", which is within the noise" if rival.interval and low <= 0 else ""
    spread = f" ({share(low)} to {share(high)}{noise})" if rival.interval else ""
    return f"{share(abs(rival.saving))}{spread} {'less' if sign > 0 else 'more'} than"


def _by_class(fitted: FittedPlan, system: System) -> list[str]:
    time, before = time_words(system), fitted.rivals["fcfs"].result.mean_queue_time
    changes = [
        (after / old if old else 1, f"{name}, {time(old)} to {time(after)}")
        for name, old, after in zip(system.names, before, fitted.result.mean_queue_time, strict=True)
        if not is_missing(old + after)
    ]
    parts = [words for _, words in sorted(changes)]
    return [f"From fcfs to the plan, mean queue times go: {team_wording.first_few(parts)}."] if parts else []


def _targets(reached: list[float], intervals: list[tuple[float, float] | None], system: System) -> str:
    errors = [(interval[1] - interval[0]) / 4 if interval else 0.0 for interval in intervals]
    return team_wording.targets(system, reached, errors)


def drift(replay: Replay) -> list[str]:
    if not (found := replay.drift):
        return []
    kinds = {change.kind for change in found.changes}
    checked = (
        "rates"
        + (", the mix of queues" if "mix" in kinds else "")
        + (" and Q" if "confusion" in kinds else "")
    )
    moved = [change_name(change) for change in found.changes if change.has_drifted]
    if found.has_drifted is None:
        sentences = ["The log has too few days to tell drift from noise."]
    elif moved:
        sentences = [f"The log has drifted from the plan, in {team_wording.first_few(moved)}."]
    else:
        sentences = [f"No drift shows in the {checked}."]
    if "mix" not in kinds:
        sentences.append("The log has no scores, so the mix of queues and Q are not checked.")
    elif "confusion" not in kinds:
        sentences.append("The log has too few labels, or none in some queue, so Q is not checked.")
    return sentences + _replanning(found, has_labels="confusion" in kinds)


def _replanning(found: Drift, has_labels: bool) -> list[str]:
    if found.should_replan is None or found.saving is None:
        return ["There are too few later days to tell whether planning afresh would pay."]
    saving = (
        f"On the later days it saves {ranged(found.saving, found.interval, share)} over the deployed plan."
    )
    if found.should_replan:
        is_cheaper = found.interval and found.interval[0] > 0
        reason = "would save more than the noise" if is_cheaper else "would meet a target that is now missed"
        return [f"Planning afresh {reason}.", saving]
    sentences = ["Planning afresh would not save more than the noise, so keep the deployed plan.", saving]
    if found.interval and found.interval[0] > 0:
        sentences[0] = "Planning afresh would save too little, or cost a target, so keep the deployed plan."
    if found.has_drifted:
        sentences.append("If the change is recent, set log.from to its start and replay again.")
    if found.has_drifted and not has_labels:
        sentences.append("Without labelled scores, a fresh plan can change only its rates and order.")
    return sentences


def assumptions(replay: Replay, system: System) -> list[str]:
    if replay.reviewers == "log":
        who = "the log's own, with their wrap-up and breaks"
    elif system.shifts:
        who = "on the queue's shifts"
    else:
        who = f"the queue's {system.reviewers:,}, at work round the clock"
    how = "each keeps a queue of their own" if replay.is_dealt else "any of them can take any job"
    sentences = [f"The reviewers are {who}, and {how}. No review is interrupted.", _SCORES[replay.scores]]
    if not system.has_costs:
        sentences.append("The costs are derived from the targets, and are weights and not money.")
    days = replay.days
    if days.blocks < FEWEST_BLOCKS:
        cause = "Waits carry over from day to day" if days.days_a_block > 1 else "There are too few days"
        sentences.append(f"{cause}, so there are no intervals, and any difference may be noise.")
    else:
        unit = "whole days" if days.days_a_block == 1 else f"runs of {days.days_a_block} days"
        sentences.append(f"Intervals come from resampling {days.blocks:,} {unit}.")
    return sentences
