"""Other confusion matrices that the same models might have shown on other rows."""

from collections.abc import Collection, Sequence

import numpy as np

from evaluate.review_log.classes import group_of_class
from evaluate.selection.bootstrap import contenders, error_range
from evaluate.selection.candidates import Candidate, shares
from queueing.names import name_key
from queueing.system import System
from queueing.theory import regret

_RESAMPLES = 500


def redraw(
    system: System, candidates: Collection[Candidate], random: np.random.Generator
) -> dict[Candidate, np.ndarray]:
    """A Bayesian bootstrap, within each true class, of the rows that simulated jobs follow.

    One model's candidates cut the same scores, so they are redrawn together. Models are redrawn apart, which
    overstates the noise between them. So is a likeliest class, which is no cut of the urgency.
    """
    matrices = {candidate: np.zeros(candidate.actual.shape) for candidate in candidates}
    groups = [name_key(group) for group in system.groups]
    together: dict[tuple[str, bool], list[Candidate]] = {}
    for candidate in candidates:
        together.setdefault((candidate.model, candidate.kind == "prediction"), []).append(candidate)
    for own in together.values():
        for k, job_class in enumerate(system.classes):
            queues = [list(candidate.routes[groups.index(job_class.key[0])].queues) for candidate in own]
            counts = [candidate.followed_counts[k, at] for candidate, at in zip(own, queues, strict=True)]
            for candidate, at, drawn in zip(own, queues, _redraw_class(counts, random), strict=True):
                matrices[candidate][k, at] = drawn
    return matrices


def _redraw_class(counts: list[np.ndarray], random: np.random.Generator) -> list[np.ndarray]:
    """Each of `counts` splits the same rows, from low scores to high. Returns each one's new shares."""
    # One more row is spread over the queues, so that a queue which got no row is not sure to get none.
    edges = [np.append(0, np.cumsum(own + 1 / len(own))) for own in counts]
    all_edges = np.unique(np.concatenate(edges))
    weights = np.append(0, random.gamma(np.diff(all_edges)).cumsum())
    return [np.diff(np.interp(own, all_edges, weights)) / weights[-1] for own in edges]


def regret_interval(
    system: System, counts: np.ndarray, believed: np.ndarray | None = None, rivals: Sequence[float] = ()
) -> np.ndarray:
    """Return the 95% interval, by the same bootstrap, of the regret of a threshold with these counts.

    If it was picked for the least regret on these rows, `rivals` has all regrets. It then reaches higher.
    """
    groups = group_of_class(system)
    reachable = np.equal.outer(groups, groups)
    rows = counts + reachable / reachable.sum(axis=1, keepdims=True)
    drawn = np.random.default_rng(0).gamma(rows, size=(_RESAMPLES, *counts.shape))
    regrets = regret(system, shares(np.concatenate([[counts], drawn])), believed=believed)
    picked_from = contenders(list(rivals), regrets) if len(rivals) else 1
    return regrets[0] + np.array([error_range(regrets)[0], error_range(regrets, picked_from)[1]])
