"""The orders that teams use today: the highest tier first, and within a tier the oldest job."""

import numpy as np
from numpy.typing import ArrayLike

from queueing.errors import InputError
from queueing.policies.policy import QueueScores
from queueing.policies.tables import packed
from queueing.system import System
from queueing.theory.stand_in import stand_in_costs


def flagged_first(system: System, flow: np.ndarray, nominal: np.ndarray, tiers: np.ndarray) -> np.ndarray:
    """Unless `tiers` are given, the queues that stand for a flagged class go first."""
    return _table(system, flow, tiers if len(tiers) else is_flagged(system)[nominal])


def score_first(system: System, flow: np.ndarray, nominal: np.ndarray, tiers: np.ndarray) -> np.ndarray:
    """Unless `tiers` are given, queues rank by their share of label 1, or with other labels by mean cost."""
    worth = is_flagged(system) if system.is_binary else stand_in_costs(system) / stand_in_costs(system).max()
    return _table(system, flow, tiers if len(tiers) else (worth @ flow / flow.sum(axis=0)).round(12))


def flagged_queues(scores: QueueScores) -> ArrayLike:
    """Mark the queues whose scores are all flagged. Without a threshold, their classes decide."""
    return () if scores.flagged_from is None else scores.lowest >= scores.flagged_from


def is_flagged(system: System) -> np.ndarray:
    """By class: those of label 1, or with other labels those whose wait costs most."""
    if system.binary_labels:
        return np.array([job_class.key[1] == system.binary_labels[0] for job_class in system.classes])
    return np.isclose(stand_in_costs(system) / stand_in_costs(system).max(), 1)


def _table(system: System, flow: np.ndarray, tiers: np.ndarray) -> np.ndarray:
    if tiers.shape != flow.shape[1:] or not np.isfinite(tiers).all():
        raise InputError(f"This policy's parameters are a tier for each of the {flow.shape[1]} queues.")
    ranks = np.unique(tiers, return_inverse=True)[1]
    # Ties go by a slight tilt, which keeps most digits if the ranks are small.
    return packed(100 / system.service_rates.min(), 1e-5 * ranks[:, None])
