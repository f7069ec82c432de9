"""The calibration curve, P(class | score), by which binning.py smooths counts. All groups share its shape.

It is a Bayesian logistic regression on the normal quantiles of the scores' ranks, as real scores pile up at
both ends. The terms are a line, a linear spline and the scores' own logits. Each group has its own intercept
and *tilt*, or change of slope. Fits under several Gaussian priors are averaged by their marginal likelihoods
(Bayesian model averaging), so few rows give a line and many give any shape. The priors were tuned on
the validation rows of the public erm, irm and coral scores of docs/data.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evaluate.candidates import classes_by_group, classes_by_label
from evaluate.review_log.jobs import group_of_class
from evaluate.selection.cuts import Histogram
from queueing.system import System

# Neighbouring scores are pooled into about this many cells, and the spline has this many knots. These are
# conventions, which trade resolution against time.
_CELLS, _KNOTS = 200, 32
# A rare class's log odds are skewed downwards, so a normal posterior would overstate its mean probability.
# So `_mean_sigmoid` uses only a share of the variance, and caps its shift in log odds. Both are conventions.
_VARIANCE_SHARE, _MAX_SHIFT = 0.5, 2.0
# For Newton's method. The step and the tolerance are in log odds.
_MAX_ITERATIONS, _MAX_STEP, _TOLERANCE = 50, 2.0, 1e-2
_EPSILON = 1e-12  # keeps logits and divisions finite
# Prior standard deviations, in log odds. The first two are weakly informative, and `_OFF` disables a term.
_INTERCEPT_SD, _SLOPE_SD, _OFF = 5.0, 3.0, 1e-4


class _Prior(NamedTuple):
    """The prior standard deviation of each kind of coefficient."""

    spline: float
    logit: float = _OFF
    tilt: float = 0.15
    slope: float = _SLOPE_SD


# How freely the curve may bend was tuned on three real models: see "Few labels" in docs/results.md.
_PRIORS = (
    _Prior(_OFF, tilt=_OFF, slope=_OFF),  # a model that knows nothing
    *(_Prior(spline) for spline in (0.1, 0.3, 1, 3)),
    *(_Prior(spline, logit=2) for spline in (0.3, 1, 3, 10)),
)
_PRIORS_FOR_UNLIKE_GROUPS = (_Prior(0.3, tilt=0.5), _Prior(0.3, tilt=1.5), _Prior(3, logit=2, tilt=1))


def fitted_counts(system: System, rows: Histogram) -> Histogram:
    """Smooth a histogram: share each group's rows at each score among its classes by the fitted curve.

    `rows` has counts for each class of the system, and no score without a row.
    """
    groups, labels, group = classes_by_group(system), classes_by_label(system), group_of_class(system)
    totals = np.array([rows.counts[classes].sum(axis=0) for classes in groups])
    cells = _Cells.of(rows)

    # With two labels in every group, the second label's fit would mirror the first's.
    is_binary = len(labels) == 2 and len(system) == 2 * len(groups)
    probabilities = np.empty(rows.counts.shape)
    for classes in labels[:1] if is_binary else labels:
        fit = _LogisticFit(cells.basis, cells.pool(rows.counts[classes]), cells.pool(totals[group[classes]]))
        probabilities[classes] = cells.interpolate(fit.probabilities())
    if is_binary:
        for pair in groups:
            fitted, mirrored = pair if pair[0] in labels[0] else pair[::-1]
            probabilities[mirrored] = 1 - probabilities[fitted]

    probabilities = np.maximum(probabilities, _EPSILON)
    for classes in groups:
        probabilities[classes] /= probabilities[classes].sum(axis=0)
    return Histogram(rows.scores, probabilities * totals[group])


@dataclass(frozen=True, eq=False)
class _Cells:
    """Runs of neighbouring scores, which the fit treats as one.

    `starts` has the position of each cell's first score, and `normal` each score's normal quantile. `basis`
    is the design matrix by cell: the line, the logit, and then the spline's terms.
    """

    starts: np.ndarray
    normal: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(cls, rows: Histogram) -> "_Cells":
        from scipy.special import logit, ndtri  # slow to import, and every command reads this module

        sizes = rows.counts.sum(axis=0)
        normal = ndtri((sizes.cumsum() - sizes / 2) / sizes.sum())  # of the mid-ranks
        # A score with over twice the mean cell's rows is a cell of its own.
        common = np.flatnonzero(sizes[:-1] > 2 * sizes.sum() / min(_CELLS, len(sizes)))
        evenly_spaced = np.arange(_CELLS) * len(sizes) // _CELLS
        starts = np.unique(np.concatenate([evenly_spaced, common, common + 1]))
        weights = np.add.reduceat(sizes, starts)

        def cell_means(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values * sizes, starts) / weights

        line = cell_means(normal)
        logits = cell_means(logit(rows.scores.clip(_EPSILON, 1 - _EPSILON)))
        logits -= np.average(logits, weights=weights)
        logits /= max(np.sqrt(np.average(logits**2, weights=weights)), _EPSILON)
        # Scaling each term by √(its interval's width) makes the prior independent of the number of knots.
        edges = np.quantile(line, np.linspace(0, 1, _KNOTS + 1))
        knots = (edges[1:] + edges[:-1]) / 2
        spline = np.abs(line[:, None] - knots) / 2 * np.sqrt(np.diff(edges))
        spline -= np.average(spline, axis=0, weights=weights)
        return cls(starts, normal, np.column_stack([line, logits, spline]))

    def pool(self, counts: np.ndarray) -> np.ndarray:
        """Sum counts by score into counts by cell."""
        return np.add.reduceat(counts, self.starts, axis=1).astype(float)

    def interpolate(self, by_cell: np.ndarray) -> np.ndarray:
        """Interpolate curves by cell into curves by score."""
        return np.array([np.interp(self.normal, self.basis[:, 0], curve) for curve in by_cell])


class _LogisticFit:
    """A binomial regression of one label against the others. `hits` and `totals` are by group and cell.

    The coefficients are those of the shared `basis`, then each group's intercept, then each group's tilt.
    """

    def __init__(self, basis: np.ndarray, hits: np.ndarray, totals: np.ndarray) -> None:
        self._basis, self._hits, self._totals = basis, hits, totals
        self._line, self._groups, terms = basis[:, 0], len(hits), basis.shape[1]
        self._shared = slice(terms)
        self._intercepts = terms + np.arange(self._groups)
        self._tilts = self._intercepts + self._groups

    def probabilities(self) -> np.ndarray:
        """Return the label's posterior mean probability by group and cell, averaged over the priors."""
        priors = _PRIORS + _PRIORS_FOR_UNLIKE_GROUPS if self._groups > 1 else _PRIORS
        coefficients = np.zeros(self._tilts[-1] + 1)
        log_evidence, curves = [], []
        for prior in priors:
            precision = self._precision(prior)
            coefficients, hessian = self._posterior_mode(precision, start=coefficients)
            # Laplace's approximation of the marginal likelihood.
            log_occam_factor = (np.log(precision).sum() - np.linalg.slogdet(hessian)[1]) / 2
            log_evidence.append(self._log_posterior(precision, coefficients) + log_occam_factor)
            variance = self._log_odds_variance(np.linalg.inv(hessian))
            curves.append(_mean_sigmoid(self._log_odds(coefficients), variance))
        return np.average(curves, axis=0, weights=np.exp(np.array(log_evidence) - max(log_evidence)))

    def _precision(self, prior: _Prior) -> np.ndarray:
        tilt = prior.tilt if self._groups > 1 else _OFF
        shared = [prior.slope, prior.logit, *[prior.spline] * _KNOTS]
        return np.array([*shared, *[_INTERCEPT_SD] * self._groups, *[tilt] * self._groups]) ** -2

    def _log_odds(self, coefficients: np.ndarray) -> np.ndarray:
        group_terms = coefficients[self._intercepts, None] + coefficients[self._tilts, None] * self._line
        return self._basis @ coefficients[self._shared] + group_terms

    def _log_posterior(self, precision: np.ndarray, coefficients: np.ndarray) -> float:
        log_odds = self._log_odds(coefficients)
        log_likelihood = (self._hits * log_odds - self._totals * np.logaddexp(0, log_odds)).sum()
        return float(log_likelihood - precision @ coefficients**2 / 2)

    def _posterior_mode(self, precision: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mode, by damped Newton steps, and the Hessian of the negative log posterior there."""
        coefficients = start
        for _ in range(_MAX_ITERATIONS):
            p = _sigmoid(self._log_odds(coefficients))
            residuals = self._hits - self._totals * p
            gradient = [residuals.sum(axis=0) @ self._basis, residuals.sum(axis=1), residuals @ self._line]
            hessian = self._information(self._totals * p * (1 - p)) + np.diag(precision)
            step = np.linalg.solve(hessian, np.concatenate(gradient) - precision * coefficients)
            length = np.abs(self._log_odds(step)).max()
            coefficients = coefficients + step / max(length / _MAX_STEP, 1)
            if length < _TOLERANCE:
                break
        return coefficients, hessian

    def _information(self, weights: np.ndarray) -> np.ndarray:
        """Return the Fisher information XᵀWX, built in blocks so that the large X is never formed."""
        shared, intercepts, tilts = self._shared, self._intercepts, self._tilts
        matrix = np.zeros((tilts[-1] + 1, tilts[-1] + 1))
        matrix[shared, shared] = (self._basis.T * weights.sum(axis=0)) @ self._basis
        for block, weighted in ((intercepts, weights), (tilts, weights * self._line)):
            matrix[block, shared] = weighted @ self._basis
            matrix[shared, block] = matrix[block, shared].T
            matrix[block, intercepts] = weighted.sum(axis=1)
            matrix[block, tilts] = weighted @ self._line
        return matrix

    def _log_odds_variance(self, covariance: np.ndarray) -> np.ndarray:
        """Return the diagonal of X·covariance·Xᵀ, by group and cell."""
        shared, intercepts, tilts, line = self._shared, self._intercepts, self._tilts, self._line
        shared_variance = (self._basis @ covariance[shared, shared] * self._basis).sum(axis=1)
        group_variance = (
            covariance[intercepts, intercepts, None]
            + 2 * covariance[intercepts, tilts, None] * line
            + covariance[tilts, tilts, None] * line**2
        )
        cross_covariance = (
            covariance[intercepts, shared] @ self._basis.T + covariance[tilts, shared] @ self._basis.T * line
        )
        return np.maximum(shared_variance + group_variance + 2 * cross_covariance, 0)


def _mean_sigmoid(log_odds: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the mean sigmoid of normal log odds, by MacKay's (1992) approximation."""
    shift = log_odds / np.sqrt(1 + np.pi / 8 * _VARIANCE_SHARE * variance) - log_odds
    return _sigmoid(log_odds + shift.clip(-_MAX_SHIFT, _MAX_SHIFT))


def _sigmoid(log_odds: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -log_odds))
