"""Why stored work is redone, in words."""

import json
from collections.abc import Iterator
from typing import Any

from pipeline.commands import by_key
from pipeline.run.json_form import plain
from pipeline.run.revisions import REVISIONS
from pipeline.run.stored import Origin
from queueing.system.presets import PRESETS

_MOST_REASONS = 4
_QUEUE_KEYS = ("queue", "queue.load", "queue.horizon", "queue_file", "positive")
_SCORE_KEYS = ("scores", "logits", "percent", "positive")
# For each input: its name in words, and the settings that may have changed it.
_INPUTS: dict[str, tuple[str, tuple[str, ...]]] = {
    **dict.fromkeys(("queue", "one_of", "classes", "queue_file"), ("the queue", _QUEUE_KEYS)),
    **dict.fromkeys(("source", "columns", *_SCORE_KEYS), ("the scores", _SCORE_KEYS)),
    **dict.fromkeys(PRESETS, ("the other queues", ("other_queues", *_QUEUE_KEYS))),
    **{stage: (stage, ()) for stage in (*REVISIONS, "sweep")},
    "log": ("the log", ()),
    "policies": ("your own policies", ()),
    "plan": ("the deployed plan", ()),
}


def why_redone(name: str, before: Origin, now: Origin) -> str:
    """For the work in folder `name`, in words that follow its name."""
    if before.fingerprint == now.fingerprint:
        return "redone, as some of its files are missing or changed"
    reasons = list(dict.fromkeys([*_in_settings(before.settings, now.settings), *_in_inputs(before, now)]))
    if len(reasons) > _MOST_REASONS:
        reasons[_MOST_REASONS:] = ["and more"]
    if before.has_other_revision(name):
        return "made by another release, so it is redone" + (f". Also, {'; '.join(reasons)}" * bool(reasons))
    return f"redone, as {'; '.join(reasons)}"


def _differing(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    return [key for key in now | before if plain(before.get(key)) != plain(now.get(key))]


def _in_settings(before: dict[str, Any], now: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key in _differing(before, now):
        old, new = plain(before.get(key)), plain(now.get(key))
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _in_settings(old, new, f"{prefix}{key}.")
        else:
            # A setting that was added later is recorded only where it differs from its default.
            old, new = (
                _as_typed(plain(side[key])) if key in side else "its default" for side in (before, now)
            )
            yield f"{prefix}{key} changed from {old} to {new}"


def _as_typed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_as_typed, value))}]"
    return value if isinstance(value, str) else json.dumps(value)


def _in_inputs(before: Origin, now: Origin) -> Iterator[str]:
    for key in _differing(before.inputs, now.inputs):
        words, settings = _INPUTS.get(key, ("its inputs", ()))
        if typed := list(_in_commands(before, now, settings)):
            yield from typed
        elif key == "queue" and isinstance(now.inputs.get(key), dict) and key in before.inputs:
            yield f"the queue changed in {', '.join(_in_queues(before.inputs[key], plain(now.inputs[key])))}"
        else:
            yield f"{words} changed"


def _in_commands(before: Origin, now: Origin, keys: tuple[str, ...]) -> Iterator[str]:
    if before.command is None or now.command is None:
        return
    old, new = by_key(before.command), by_key(now.command)
    for key in keys:
        if old.get(key) != new.get(key):
            yield f"{new[key]} is new" if key in new else f"{old[key]} is no longer given"


def _in_queues(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """The keys of a queue file that differ."""
    keys = _differing(before, now)
    if "classes" in keys and len(before["classes"]) == len(now["classes"]):
        keys.remove("classes")
        for old, new in zip(before["classes"], now["classes"], strict=True):
            keys += _differing(old, new)
    return list(dict.fromkeys(keys))
