"""Class probabilities as one score, so that they can be cut into bins like any other.

Regret depends on a job only through its expected cost rate and its expected service time. So jobs are sorted
by their ratio, Σ p_k·c_k / Σ p_k/μ_k, with p corrected from the rows' mix of classes to the queue's.
"""

from collections.abc import Sequence

import numpy as np

from evaluate.scores import Sample, ScoreTable
from queueing.scheduler.route import Urgency
from queueing.theory import quadratic_stand_in


def urgencies(table: ScoreTable, model: str) -> list[Urgency | None]:
    """By group. A model that gives one score needs none."""
    system = table.system
    if not table.val.has_probabilities(model):
        return [None] * len(system.groups)
    rows = np.bincount(table.val.true_class, minlength=len(system))
    weights = system.arrival_rates / rows / system.service_rates
    rates = quadratic_stand_in(system) * system.service_rates
    found: list[Urgency | None] = []
    for group in dict.fromkeys(job_class.key[0] for job_class in system.classes):
        classes = [k for k, job_class in enumerate(system.classes) if job_class.key[0] == group]
        labels = [system.labels.index(system.classes[k].key[1]) for k in classes]
        by_label = np.zeros((2, len(system.labels)))
        by_label[0, labels] = weights[classes] / weights[classes].sum()
        by_label[1, labels] = (rates[classes] - rates[classes].min()) / (np.ptp(rates[classes]) or 1)
        found.append(Urgency(*map(tuple, by_label.tolist())))
    return found


def scores_of(sample: Sample, model: str, by_group: Sequence[Urgency | None]) -> np.ndarray:
    """Each row's score, or the urgency of its class probabilities."""
    values = sample.values[model]
    if not sample.has_probabilities(model):
        return values
    scores = np.empty(len(values))
    for group, urgency in enumerate(by_group):
        assert urgency
        own = sample.group == group
        scores[own] = urgency.of(values[own])
    return scores
