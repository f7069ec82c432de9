"""Imputing a class for each unlabelled job, from labelled jobs of its group with similar model outputs."""

from dataclasses import replace

import numpy as np

from evaluate.review_log.jobs import UNLABELLED, Log, group_of_class
from queueing.errors import InputError
from queueing.system import System

# A band is a set of jobs with similar outputs. With too few labels, it takes its group's mix. Conventions.
_SCORE_BANDS, _FEWEST_IN_BAND = 10, 20
# The labels are a biased sample if over this share of the jobs is in bands that have no label.
_MOST_UNSEEN = 0.05
_GOLDEN = (5**0.5 - 1) / 2


def with_every_class(log: Log, system: System, needs_labels: bool) -> Log:
    """Return the log with a class imputed for each job that has no label.

    If `needs_labels` is false, the system has real arrival rates, which give the mix when the labels cannot.
    """
    if log.is_labelled.all():
        return log
    if len(system) == len(system.groups):  # the group tells the class
        true_class = np.argsort(group_of_class(system))[log.group]
        return replace(log, true_class=true_class, is_labelled=np.ones(len(log), bool))
    output = next(iter(log.outputs.values()), None)
    band = bands_of(output, len(log))
    if problem := _selection_bias(log, band):
        advice = "Label a random sample, or say what a blank means, as in log.other_classes: {blank: 0}."
        if needs_labels:
            raise InputError(f"{log.source}: {problem}, so the mix of classes is not known. {advice}")
        log.notes.append(f"The labels are not used, as {problem}. {advice}")
        log = replace(log, true_class=np.full(len(log), UNLABELLED), is_labelled=np.zeros(len(log), bool))
    elif log.is_labelled.any():
        alike = "labelled jobs" if output is None else "labelled jobs that the classifier scored alike"
        log.notes.append(
            f"Jobs with no label take the mix of classes of {alike}: {(~log.is_labelled).sum():,} of "
            f"{len(log):,}."
        )
    elif needs_labels:
        raise InputError(f"{log.source} has no label in any row. Check log.columns.label.")
    return replace(log, true_class=share_out(log.true_class, log.group, band, system))


def _selection_bias(log: Log, band: np.ndarray) -> str | None:
    """Return why the labelled jobs cannot represent the others, or None if they can."""
    labels = log.true_class[log.is_labelled]
    if len(labels) < _FEWEST_IN_BAND:
        return None
    jobs, labelled = np.bincount(band), np.bincount(band, log.is_labelled)
    is_unseen = (labelled == 0) & (jobs >= _FEWEST_IN_BAND)
    is_unseen[0] = False  # band 0 has the jobs with no output, which any label can represent
    if (unseen := jobs[is_unseen].sum() / len(log)) > _MOST_UNSEEN:
        return f"no labelled job has a score like those of {unseen:.0%} of the jobs"
    if np.ptp(labels) == 0 and 1 - log.is_labelled.mean() > _MOST_UNSEEN:
        return "only one class is ever labelled"
    return None


def bands_of(output: np.ndarray | None, count: int) -> np.ndarray:
    """Return each job's band, from 1: its score's decile or its likeliest class. 0 means no output."""
    if output is None or np.isnan(output).all():
        return np.zeros(count, np.int64)
    if output.ndim == 2:
        return np.where(np.isnan(output[:, 0]), 0, 1 + output.argmax(axis=1))
    if output.dtype.kind == "i":
        return output + 1
    edges = np.nanquantile(output, np.arange(1, _SCORE_BANDS) / _SCORE_BANDS)
    return np.where(np.isnan(output), 0, 1 + np.searchsorted(edges, output))


def share_out(true_class: np.ndarray, group: np.ndarray, band: np.ndarray, system: System) -> np.ndarray:
    """Return the classes, with unlabelled jobs given the class mix of their group and band."""
    filled, is_labelled = true_class.copy(), true_class >= 0
    for group_index in np.unique(group[~is_labelled]):
        in_group = group == group_index
        mix = np.bincount(true_class[in_group & is_labelled], minlength=len(system)).astype(float)
        mix = mix if mix.any() else system.arrival_rates * (group_of_class(system) == group_index)
        for band_index in np.unique(band[in_group & ~is_labelled]):
            alike = in_group & (band == band_index)
            counts = np.bincount(true_class[alike & is_labelled], minlength=len(system))
            jobs = np.flatnonzero(alike & ~is_labelled)
            filled[jobs] = spread_evenly(counts if counts.sum() >= _FEWEST_IN_BAND else mix, len(jobs))
    return filled


def spread_evenly(weights: np.ndarray, count: int) -> np.ndarray:
    """Return `count` indices in proportion to `weights`, by the low-discrepancy golden-ratio sequence."""
    points = (0.5 + _GOLDEN * np.arange(count)) % 1
    return np.searchsorted(weights.cumsum(), points * weights.sum(), "right")
