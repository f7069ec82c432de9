"""A smooth curve of each class's chance against the score, whose shape all groups share.

It is a logistic curve in the normal scores of the scores' ranks, as real scores pile up at both ends. To a
line it adds a spline and the scores' own logits, and each group has its own intercept and tilt. Curves under
several penalties are averaged by their marginal likelihoods, so few rows give a line and many any shape.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evaluate.candidates import group_members, same_labels
from evaluate.review_log.classes import group_of_class
from evaluate.selection.cuts import Histogram
from queueing.system import System

# Neighbouring scores are pooled into at most this many cells for the fit.
_CELLS, _KNOTS = 200, 32
# A rare class's log odds are skewed downwards, so a normal spread would overstate its mean chance. Only this
# share of the variance counts, and it moves the log odds by at most so much.
_VARIANCE_SHARE, _MOST_SHIFT = 0.5, 2.0
_MOST_STEPS, _LONGEST_STEP, _CONVERGED = 50, 2.0, 1e-2
_LEAST_CHANCE = 1e-12
# Standard deviations of priors, in log odds. The last one turns a term off.
_INTERCEPT, _SLOPE, _OFF = 5.0, 3.0, 1e-4


class _Prior(NamedTuple):
    spline: float
    logit: float = _OFF
    tilt: float = 0.15
    slope: float = _SLOPE


_PRIORS = (
    _Prior(_OFF, tilt=_OFF, slope=_OFF),  # a model that knows nothing
    *(_Prior(spline) for spline in (0.1, 0.3, 1, 3)),
    *(_Prior(spline, logit=2) for spline in (0.3, 1, 3, 10)),
)
_UNLIKE_GROUPS = (_Prior(0.3, tilt=0.5), _Prior(0.3, tilt=1.5), _Prior(3, logit=2, tilt=1))


def fitted_counts(system: System, rows: Histogram) -> Histogram:
    """Each group's rows at each score, shared among its classes by their fitted chances.

    `rows` has a row of counts for each class of the system, and no score without a row.
    """
    members, group = group_members(system), group_of_class(system)
    totals = np.array([rows.counts[own].sum(axis=0) for own in members])
    cells = _Cells.of(rows)

    labels = same_labels(system)
    chances = np.empty(rows.counts.shape)
    for classes in labels:
        fit = _Fit(cells.basis, cells.pooled(rows.counts[classes]), cells.pooled(totals[group[classes]]))
        chances[classes] = cells.spread(fit.chances())
        if len(labels) == 2 and len(system) == 2 * len(members):  # the other label's fit would mirror this
            for pair in members:
                fitted, other = pair if pair[0] in classes else pair[::-1]
                chances[other] = 1 - chances[fitted]
            break
    chances = np.maximum(chances, _LEAST_CHANCE)
    for own in members:
        chances[own] /= chances[own].sum(axis=0)
    return Histogram(rows.scores, chances * totals[group])


@dataclass(frozen=True, eq=False)
class _Cells:
    """Runs of neighbouring scores. `normal` is each score's normal score, and `basis` is by cell and term."""

    starts: np.ndarray
    normal: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(cls, rows: Histogram) -> "_Cells":
        from scipy.special import logit, ndtri  # slow to import, and every command reads this module

        size = rows.counts.sum(axis=0)
        normal = ndtri((size.cumsum() - size / 2) / size.sum())
        # A score that many rows share is a cell of its own.
        common = np.flatnonzero(size[:-1] > 2 * size.sum() / min(_CELLS, len(size)))
        evenly = np.arange(_CELLS) * len(size) // _CELLS
        starts = np.unique(np.concatenate([evenly, common, common + 1]))
        weights = np.add.reduceat(size, starts)

        def means(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values * size, starts) / weights

        line = means(normal)
        logits = means(logit(rows.scores.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)))
        logits -= np.average(logits, weights=weights)
        logits /= max(np.sqrt(np.average(logits**2, weights=weights)), _LEAST_CHANCE)
        # A kink's prior grows with the stretch that it stands for, so the number of knots does not matter.
        edges = np.quantile(line, np.linspace(0, 1, _KNOTS + 1))
        kinks = np.abs(line[:, None] - (edges[1:] + edges[:-1]) / 2) / 2 * np.sqrt(np.diff(edges))
        kinks -= np.average(kinks, axis=0, weights=weights)
        return cls(starts, normal, np.column_stack([line, logits, kinks]))

    def pooled(self, counts: np.ndarray) -> np.ndarray:
        return np.add.reduceat(counts, self.starts, axis=1).astype(float)

    def spread(self, by_cell: np.ndarray) -> np.ndarray:
        return np.array([np.interp(self.normal, self.basis[:, 0], own) for own in by_cell])


class _Fit:
    """One label against the others. `hits` and `totals` are by group and cell.

    The coefficients are those of the shared `basis`, then each group's intercept, then each group's tilt.
    """

    def __init__(self, basis: np.ndarray, hits: np.ndarray, totals: np.ndarray) -> None:
        self._basis, self._hits, self._totals = basis, hits, totals
        self._line, self._groups, terms = basis[:, 0], len(hits), basis.shape[1]
        self._shared = slice(terms)
        self._intercepts = terms + np.arange(self._groups)
        self._tilts = self._intercepts + self._groups

    def chances(self) -> np.ndarray:
        """By group and cell, averaged over the priors and over each one's posterior."""
        coefficients = np.zeros(self._tilts[-1] + 1)
        evidence, curves = [], []
        for prior in _PRIORS + _UNLIKE_GROUPS * (self._groups > 1):
            precision = self._precision(prior)
            coefficients, curvature = self._most_likely(precision, coefficients)
            # Laplace's approximation of the marginal likelihood.
            width = (np.log(precision).sum() - np.linalg.slogdet(curvature)[1]) / 2
            evidence.append(self._log_posterior(precision, coefficients) + width)
            variance = self._variance(np.linalg.inv(curvature))
            curves.append(_mean_chance(self._log_odds(coefficients), variance))
        return np.average(curves, axis=0, weights=np.exp(np.array(evidence) - max(evidence)))

    def _precision(self, prior: _Prior) -> np.ndarray:
        tilt = prior.tilt if self._groups > 1 else _OFF
        shared = [prior.slope, prior.logit, *[prior.spline] * _KNOTS]
        return np.array([*shared, *[_INTERCEPT] * self._groups, *[tilt] * self._groups]) ** -2

    def _log_odds(self, coefficients: np.ndarray) -> np.ndarray:
        own = coefficients[self._intercepts, None] + coefficients[self._tilts, None] * self._line
        return self._basis @ coefficients[self._shared] + own

    def _log_posterior(self, precision: np.ndarray, coefficients: np.ndarray) -> float:
        log_odds = self._log_odds(coefficients)
        likelihood = (self._hits * log_odds - self._totals * np.logaddexp(0, log_odds)).sum()
        return float(likelihood - precision @ coefficients**2 / 2)

    def _most_likely(self, precision: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's method. Returns the coefficients, and the curvature of the log posterior."""
        coefficients = start
        for _ in range(_MOST_STEPS):
            chance = _chance(self._log_odds(coefficients))
            errors = self._hits - self._totals * chance
            slopes = [errors.sum(axis=0) @ self._basis, errors.sum(axis=1), errors @ self._line]
            curvature = self._information(self._totals * chance * (1 - chance)) + np.diag(precision)
            step = np.linalg.solve(curvature, np.concatenate(slopes) - precision * coefficients)
            length = np.abs(self._log_odds(step)).max()
            coefficients = coefficients + step / max(length / _LONGEST_STEP, 1)
            if length < _CONVERGED:
                break
        return coefficients, curvature

    def _information(self, weights: np.ndarray) -> np.ndarray:
        """XᵀWX, block by block, as X itself would have a row for every group and cell."""
        shared, intercepts, tilts = self._shared, self._intercepts, self._tilts
        matrix = np.zeros((tilts[-1] + 1, tilts[-1] + 1))
        matrix[shared, shared] = (self._basis.T * weights.sum(axis=0)) @ self._basis
        for own, weighted in ((intercepts, weights), (tilts, weights * self._line)):
            matrix[own, shared] = weighted @ self._basis
            matrix[shared, own] = matrix[own, shared].T
            matrix[own, intercepts] = weighted.sum(axis=1)
            matrix[own, tilts] = weighted @ self._line
        return matrix

    def _variance(self, covariance: np.ndarray) -> np.ndarray:
        """Of the log odds, by group and cell."""
        shared, intercepts, tilts, line = self._shared, self._intercepts, self._tilts, self._line
        of_shared = (self._basis @ covariance[shared, shared] * self._basis).sum(axis=1)
        of_own = (
            covariance[intercepts, intercepts, None]
            + 2 * covariance[intercepts, tilts, None] * line
            + covariance[tilts, tilts, None] * line**2
        )
        joint = (
            covariance[intercepts, shared] @ self._basis.T + covariance[tilts, shared] @ self._basis.T * line
        )
        return np.maximum(of_shared + of_own + 2 * joint, 0)


def _mean_chance(log_odds: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """By MacKay's approximation."""
    shift = log_odds / np.sqrt(1 + np.pi / 8 * _VARIANCE_SHARE * variance) - log_odds
    return _chance(log_odds + shift.clip(-_MOST_SHIFT, _MOST_SHIFT))


def _chance(log_odds: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -log_odds))
