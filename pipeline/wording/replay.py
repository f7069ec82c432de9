"""A replay in plain words: how far to trust it, what a plan would have changed, and what has drifted."""

import math

from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.bootstrap import FEWEST_BLOCKS
from evaluate.comparison.targets import lost_targets
from evaluate.replay.drift import LEAST_SAVING
from evaluate.replay.replaying import OTHER_ORDER
from evaluate.replay.results import Agreement, Check, Drift, FittedPlan, Interval, Replay, Replayed
from pipeline.console import figure, is_missing, share
from pipeline.wording import team as team_wording
from pipeline.wording.names import why_fcfs
from pipeline.wording.replay_tables import dates, jobs_of, time_words
from queueing.policies import FCFS, policy_named
from queueing.system import System

_TRUST = {
    "good": "The replay reproduces the log well, which supports its comparison of orders.",
    "rough": "The replay is only a rough guide. Go by how the orders rank, and not by their figures.",
    "poor": "The replay does not reproduce the log, so do not rely on its figures.",
}
_UNCHECKED = "The replay is unchecked. None of our orders is the team's, which alone may explain the gap."
_DOUBTS = {
    "few_jobs": "There are too few jobs for agreement to mean much.",
    "left_open": "Many reviews look left open, so the replay takes idle time for work.",
    "kept_apart": "The replay may also give many jobs to reviewers who could not have taken them.",
}
_SCORES = {
    "log": "Scores are the log's own.",
    "queues": "Each job joins the queue that the log gives.",
    "drawn": "Each job's score is drawn from the score table's rows of its class.",
    "plan": "The log has no scores, so jobs are sorted as the plan's own Q would sort them.",
    "known": "There are no scores, so classes count as known on arrival. A classifier would gain less.",
}
_RECORDS = {"recorded": "what the log recorded", "deployed": "the deployed plan"}
# The typical week is worth a warning if its queue time is off by more than this factor.
_MODEL_GAP = 1.25
_SOME_KEPT_APART = 0.03
_ALL, _FAR_MORE = 0.9995, 10
_KINDS = {
    "arrival_rate": "the arrival rates",
    "service_rate": "the service rates",
    "mix": "the mix of queues",
    "confusion": "how each class is sorted",
    "unscored": "the share of jobs with no score",
}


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
    if check.kept_apart > _SOME_KEPT_APART:
        sentences.append(
            f"For {check.kept_apart:.0%} of reviews, someone stood idle while a job waited and then took a "
            "newer one, as specialists or those with their own queues do. The replay takes that time as "
            "unavailable, so it hides what full sharing would gain. To see that, type in the team and set "
            "replay.reviewers=queue_file. If each has a queue, set sharing: dealt."
        )
    sentences += [_DOUBTS[doubt] for doubt in check.doubts]
    has_other_order = replay.reviewers == "log" and check.out_of_order > OTHER_ORDER and not check.doubts
    sentences.insert(0, _UNCHECKED if has_other_order and check.trust == "poor" else _TRUST[check.trust])
    if replay.reviewers == "log":
        sentences.append(
            "Who was on duty is read from the same record, so any agreement is partly built in. The replay "
            "assumes that they would have worked as long under any order."
        )
    elif best.trust != "good" and replay.is_dealt and best.error > 0:
        sentences.append(
            "Jobs are taken to be dealt at random. If the team shares one queue, add sharing: shared."
        )
    elif best.trust != "good":
        cause = "more" if best.error < 0 else "fewer"
        sentences.append(f"The queue file may have {cause} reviewers than were at work, or other hours.")
    return sentences + _typical_week(check)


def in_brief(replay: Replay, system: System) -> list[str]:
    """As a check beside another stage's plan, which the replay's own must not be taken for."""
    sentences, check = [trust(replay, system)[0]], replay.check
    if check and check.nearest:
        sentences[0] += f" Of our orders, the team's is most like {policy_named(check.nearest.policy).label}."
    sentences += _typical_week(check) if check else []
    if not (fitted := replay.plan) or replay.drift:
        return sentences
    if replay.scores == "log":
        sentences.append(
            "It goes by the log's own scores. If those are an older model's, it cannot show a new one's gain."
        )
    if policy_named(fitted.plan.policy).is_arrival_order:
        return [*sentences, f"On its earlier days, first come, first served was kept, as {why_fcfs(system)}."]
    name = _todays_order(replay, fitted)
    cost = f"{margin(fitted.rivals[name].saving, fitted.rivals[name].interval)} {_rival(name)}"
    saving = f"On its later days, a plan fitted on the earlier would have cost {cost}."
    return [*sentences, saving, *_by_class(replay, fitted, system)]


def _rival(name: str) -> str:
    return _RECORDS.get(name) or policy_named(name).label


def targets_lost(fitted: FittedPlan, system: System) -> list[str]:
    return lost_targets(system, fitted.result, {_rival(name): r.result for name, r in fitted.rivals.items()})


def _todays_order(replay: Replay, fitted: FittedPlan) -> str:
    """The record, if the team has an order of its own. Otherwise FCFS, which spares the replay's error."""
    has_own_order = replay.check and (replay.check.nearest or replay.check.out_of_order > OTHER_ORDER)
    return "recorded" if has_own_order and "recorded" in fitted.rivals else FCFS.name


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
    modelled = check.modelled and check.modelled.mean_queue_time
    replayed = check.fcfs.replayed.mean_queue_time
    if not modelled or not replayed or 1 / _MODEL_GAP <= modelled / replayed <= _MODEL_GAP:
        return []
    return [
        f"select and staff plan on a typical week, whose queue time is {figure(modelled / replayed)} times "
        f"the replay's, so expect {'longer' if modelled < replayed else 'shorter'} waits than they give."
    ]


def plan(replay: Replay, system: System) -> list[str]:
    if not (fitted := replay.plan):
        return []
    planned, subject = fitted.plan, "A fresh plan" if replay.drift else "The replay's plan"
    is_fcfs = policy_named(planned.policy).is_arrival_order
    chosen = (
        planned.policy if replay.knows_classes or is_fcfs else f"{planned.candidate} with {planned.policy}"
    )
    why = f", as there {why_fcfs(system)}" * is_fcfs
    sentences = [f"{subject}, fitted on {dates(fitted.fitted_on)}, is {chosen}{why}."]
    others = {name: rival for name, rival in fitted.rivals.items() if rival.saving}
    strongest = sorted(others.keys() & BASELINES.keys(), key=lambda name: (others[name].saving, name))[:1]
    rivals = {name: others[name] for name in (FCFS.name, *strongest, "recorded") if name in others}
    if rivals:
        margins = " and ".join(
            f"{margin(rival.saving, rival.interval)} {_rival(name)}" for name, rival in rivals.items()
        )
        sentences.append(f"On {jobs_of(fitted.judged_on)}, it would have cost {margins}.")
    check = replay.check
    if check and "recorded" in rivals and (check.nearest or check.fcfs).same_wait < _ALL:
        sentences.append(
            "The gap to the record also holds the replay's own error, which its range leaves out."
        )
    if not is_fcfs and not replay.drift:
        sentences += _by_class(replay, fitted, system)
    if system.has_targets:
        sentences.append(f"That plan {targets(fitted.result, system)}.")
    if is_dearer(fitted.result):
        sentences.append(
            "So do not deploy that one: the later days are not like those that it was fitted on."
        )
    return sentences if replay.drift else sentences + unlabelled_days(replay)


def unlabelled_days(replay: Replay) -> list[str]:
    if not replay.unlabelled_from:
        return []
    return [
        f"But few jobs have labels from {replay.unlabelled_from} on. For those days the figures assume that "
        "the classifier works as it did, and cannot show that it has stopped."
    ]


def is_dearer(way: Replayed) -> bool:
    """Surely dearer than FCFS, and with no target to show for it."""
    interval = way.intervals.get("saving")
    return bool(interval and interval[1] < 0 and is_missing(way.overall.within_target))


def margin(saving: float, interval: Interval | None) -> str:
    if is_missing(saving) or saving < -_FAR_MORE:
        return "far more than"
    if not saving:
        return "the same as"
    sign = math.copysign(1, saving)
    low, high = sorted(sign * end for end in interval) if interval else (0, 0)
    noise = ", which is within the noise" if interval and low <= 0 else ""
    spread = f" ({share(low)} to {share(high)}{noise})" if interval else ""
    return f"{share(abs(saving))}{spread} {'less' if sign > 0 else 'more'} than"


def _by_class(replay: Replay, fitted: FittedPlan, system: System) -> list[str]:
    today = _todays_order(replay, fitted)
    time, before = time_words(system), fitted.rivals[today].result.mean_queue_time
    changes = [
        (after / old if old else 1, f"{name} from {time(old)} to {time(after)}")
        for name, old, after in zip(system.names, before, fitted.result.mean_queue_time, strict=True)
        if not is_missing(old + after)
    ]
    parts = [words for _, words in sorted(changes)]
    sentence = f"Against {_rival(today)}, mean queue times go: {team_wording.first_few(parts)}."
    return [sentence] if parts else []


def targets(way: Replayed, system: System) -> str:
    return team_wording.targets(system, way.within_target, way.within_target_intervals)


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
        rows = ", and the score table's rows" if replay.scores == "drawn" else ""
        sentences.append(f"Intervals come from resampling {days.blocks:,} {unit}{rows}.")
        if replay.scores == "plan":
            sentences.append("They take the plan's Q as exact. Give scores, to cover their noise too.")
    return sentences


def drift(replay: Replay, system: System) -> list[str]:
    if not (drifted := replay.drift):
        return []
    return [*_changes(drifted), *_deployed(drifted, system), *_advice(drifted), *unlabelled_days(replay)]


def _listed(kinds: set[str]) -> str:
    *others, last = (words for kind, words in _KINDS.items() if kind in kinds)
    return f"{', '.join(others)} and {last}" if others else last


def _is_recent(drifted: Drift) -> bool:
    return any(change.since for change in drifted.changes)


def _changes(drifted: Drift) -> list[str]:
    if drifted.has_drifted is None:
        return ["The log has too few days to tell drift from noise."]
    checked = {change.kind for change in drifted.changes}
    sentences = [f"No drift shows in {_listed(checked - {'unscored'})}."]
    if moved := {change.kind for change in drifted.changes if change.has_drifted}:
        when = f" The change shows most from {drifted.recent.first}." if _is_recent(drifted) else ""
        sentences = [f"The log has drifted from the plan, in {_listed(moved)}.{when}"]
    if "mix" not in checked:
        sentences.append("The log has no scores, so the mix of queues and the sorting are not checked.")
    elif "confusion" not in checked:
        sentences.append("The log has too few labels, or none in some queue, so the sorting is not checked.")
    return sentences


def _deployed(drifted: Drift, system: System) -> list[str]:
    way, sentences = drifted.lately, []
    if policy_named(way.policy).uses_scores:
        cost = margin(way.saving, way.intervals.get("saving"))
        sentences.append(
            f"On {jobs_of(drifted.recent)}, the deployed plan costs {cost} first come, first served."
        )
    if system.has_targets:
        sentences.append(f"On {jobs_of(drifted.recent)}, the deployed plan {targets(way, system)}.")
    return sentences


def _advice(drifted: Drift) -> list[str]:
    if drifted.should_replan is None or drifted.saving is None or drifted.interval is None:
        days = "days since the change" if _is_recent(drifted) else "later days"
        meanwhile = (
            " For now, first come, first served costs less."
            if drifted.has_drifted and drifted.lately.saving < 0
            else ""
        )
        return [f"There are too few {days} to tell whether planning afresh would pay.{meanwhile}"]
    saving = (
        f"On the later days a fresh plan costs {margin(drifted.saving, drifted.interval)} the deployed plan."
    )
    if drifted.should_replan:
        reason = "save more than the noise" if drifted.interval[0] > 0 else "meet a target that is now missed"
        return [f"Planning afresh would {reason}.", saving]
    least = LEAST_SAVING[bool(drifted.has_drifted)]
    reason = "would not save more than the noise"
    if drifted.interval[0] > 0:
        reason = (
            "would miss a target by more"
            if drifted.interval[0] > least
            else f"is not sure to save {least:.0%}"
        )
    course = (
        "serve first come, first served for now" if is_dearer(drifted.lately) else "keep the deployed plan"
    )
    return [f"Planning afresh {reason}, so {course}.", saving]
