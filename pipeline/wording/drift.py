"""Whether a deployed plan still fits, in plain words."""

from evaluate.replay.drift import LEAST_SAVING
from evaluate.replay.results import Drift, Replay
from pipeline.wording.replay import is_dearer, margin, targets, unlabelled_days
from pipeline.wording.replay_tables import jobs_of
from queueing.policies import policy_named
from queueing.system import System

_KINDS = {
    "arrival_rate": "the arrival rates",
    "service_rate": "the service rates",
    "mix": "the mix of queues",
    "confusion": "how each class is sorted",
    "unscored": "the share of jobs with no score",
}


def drift(replay: Replay, system: System) -> list[str]:
    if not (found := replay.drift):
        return []
    return [*_changes(found), *_deployed(found, system), *_advice(found), *unlabelled_days(replay)]


def _listed(kinds: set[str]) -> str:
    *others, last = (words for kind, words in _KINDS.items() if kind in kinds)
    return f"{', '.join(others)} and {last}" if others else last


def _is_recent(found: Drift) -> bool:
    return any(change.since for change in found.changes)


def _changes(found: Drift) -> list[str]:
    if found.has_drifted is None:
        return ["The log has too few days to tell drift from noise."]
    checked = {change.kind for change in found.changes}
    sentences = [f"No drift shows in {_listed(checked - {'unscored'})}."]
    if moved := {change.kind for change in found.changes if change.has_drifted}:
        when = f" The change shows most from {found.recent.first}." if _is_recent(found) else ""
        sentences = [f"The log has drifted from the plan, in {_listed(moved)}.{when}"]
    if "mix" not in checked:
        sentences.append("The log has no scores, so the mix of queues and the sorting are not checked.")
    elif "confusion" not in checked:
        sentences.append("The log has too few labels, or none in some queue, so the sorting is not checked.")
    return sentences


def _deployed(found: Drift, system: System) -> list[str]:
    way, sentences = found.lately, []
    if policy_named(way.policy).uses_scores:
        cost = margin(way.saving, way.intervals.get("saving"))
        sentences.append(
            f"On {jobs_of(found.recent)}, the deployed plan costs {cost} first come, first served."
        )
    if system.has_targets:
        sentences.append(f"On {jobs_of(found.recent)}, the deployed plan {targets(way, system)}.")
    return sentences


def _advice(found: Drift) -> list[str]:
    if found.should_replan is None or found.saving is None or found.interval is None:
        days = "days since the change" if _is_recent(found) else "later days"
        meanwhile = (
            " For now, first come, first served costs less."
            if found.has_drifted and found.lately.saving < 0
            else ""
        )
        return [f"There are too few {days} to tell whether planning afresh would pay.{meanwhile}"]
    saving = f"On the later days a fresh plan costs {margin(found.saving, found.interval)} the deployed plan."
    if found.should_replan:
        reason = "save more than the noise" if found.interval[0] > 0 else "meet a target that is now missed"
        return [f"Planning afresh would {reason}.", saving]
    least = LEAST_SAVING[bool(found.has_drifted)]
    reason = "would not save more than the noise"
    if found.interval[0] > 0:
        reason = (
            "would miss a target by more" if found.interval[0] > least else f"is not sure to save {least:.0%}"
        )
    course = "serve first come, first served for now" if is_dearer(found.lately) else "keep the deployed plan"
    return [f"Planning afresh {reason}, so {course}.", saving]
