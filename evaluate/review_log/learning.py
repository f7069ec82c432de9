"""Estimating from a log what a queue file omits: rates, arrival profile, staffing, service and patience."""

from typing import Any

import numpy as np

from evaluate.review_log import hours
from evaluate.review_log.jobs import ABANDONED, Log
from queueing.errors import InputError
from queueing.system import System
from queueing.system.description import RATE_KEYS, describe_shift, has_staffing, is_team
from queueing.system.shifts import shifts_for_head_counts
from queueing.system.times import UNITS

# Conventions: the handling times needed to fit a distribution, and limits on its coefficient of variation.
_FEWEST_TO_FIT = 10
_LEAST_CV, _MOST_CV = 0.01, 20


def fill_in(
    typed: dict[str, Any], outline: System, log: Log, time_unit: str, otherwise: System | None
) -> dict[str, Any]:
    """Return the queue file's description `typed`, completed with estimates from the log.

    `outline` is that description as a system, with placeholder rates. `otherwise` supplies the rates that the
    log cannot. Only a team, which has `sharing` or `shifts`, takes more than rates from the log.
    """
    team: dict[str, Any] = {}
    if is_team(typed):
        team = {"time_unit": time_unit} | _profile(typed, log) | _staffing(typed, outline, log)
    unit = UNITS[time_unit]
    rate = hours.arrivals_a_second(
        log, team.get("arrival_profile") or list(outline.arrival_profile) * bool(team)
    )
    # In each merge of dicts below, the user's own values come last and so override the estimates.
    classes = []
    for k, entry in enumerate(typed["classes"]):
        in_class = log.true_class == k
        handling = log.handling_of(k)
        learned = {key: getattr(otherwise.classes[k], key) for key in RATE_KEYS} if otherwise else {}
        if in_class.any():
            learned["arrival_rate"] = rate * unit * float(in_class.mean())
        if handling.any():
            learned["service_rate"] = unit / float(handling.mean())
        _require_rates(learned | entry, outline.names[k], log)
        if team:
            learned |= _service_distribution(handling) | _patience(log, in_class, unit)
        if team and "patience" not in learned | entry:  # no job abandons, so drop the cost of it
            entry = {key: value for key, value in entry.items() if key != "abandonment_cost"}
        classes.append(learned | entry)
    return team | typed | {"classes": classes}


def _require_rates(entry: dict[str, Any], name: str, log: Log) -> None:
    if "arrival_rate" not in entry:
        raise InputError(
            f"{log.source} has no rows of class {name!r}. Type in its rates, or take it out of the queue."
        )
    if "service_rate" not in entry:
        raise InputError(
            f"{log.source} has no handling time for class {name!r}. Type in its service_rate, or check "
            "log.columns."
        )


def _profile(typed: dict[str, Any], log: Log) -> dict[str, Any]:
    profile = [] if {"arrival_profile", "arrival_shift"} & set(typed) else hours.arrival_profile(log)
    return {"arrival_profile": profile} if profile else {}


def _staffing(typed: dict[str, Any], outline: System, log: Log) -> dict[str, Any]:
    if has_staffing(typed) or not log.has_reviewers:
        return {}
    is_dealt = outline.sharing == "dealt"
    means = hours.reviewers_by_hour(log, is_dealt)
    counts = hours.with_late_hours(
        hours.whole_reviewers(means.mean(keepdims=True) if is_dealt else means), log
    )
    if len(set(counts)) == 1:
        return {"reviewers": counts[0]}
    return {"shifts": [describe_shift(shift) for shift in shifts_for_head_counts(counts)]}


def _service_distribution(handling: np.ndarray) -> dict[str, Any]:
    """Fit gamma and lognormal distributions by their moments, and return the one of higher likelihood."""
    from scipy.special import gammaln  # slow to import, and every command reads this module

    if np.count_nonzero(handling) < _FEWEST_TO_FIT:
        return {}
    cv = min(float(handling.std(ddof=1) / handling.mean()), _MOST_CV)
    if cv < _LEAST_CV:
        return {"service": "deterministic"}
    times, shape, log_variance = handling[handling > 0] / handling.mean(), cv**-2, np.log1p(cv**2)
    logs = np.log(times)
    gamma = shape * np.log(shape) - gammaln(shape) + (shape - 1) * logs - shape * times
    lognormal = (
        -logs - np.log(2 * np.pi * log_variance) / 2 - (logs + log_variance / 2) ** 2 / (2 * log_variance)
    )
    return {
        "service": {"kind": "gamma" if gamma.mean() >= lognormal.mean() else "lognormal", "cv": round(cv, 3)}
    }


def _patience(log: Log, in_class: np.ndarray, unit: float) -> dict[str, float]:
    """Estimate mean exponential patience by maximum likelihood, with served jobs right-censored."""
    waited = log.waited[in_class]
    abandoned = np.count_nonzero((log.outcome[in_class] == ABANDONED) & ~np.isnan(waited))
    total = float(np.nansum(waited))
    return {"patience": total / int(abandoned) / unit} if abandoned and total and log.has_starts else {}
