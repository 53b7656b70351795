"""The regression of each unit's exact likelihood, over the approximate one, on a polynomial.

Weights multiply over units, so in a trial of many plots they soon degenerate. But a unit's ratio
depends only on its own few parameters. With `x` their polynomial terms and its approximate
log-likelihood,

    mean of (estimated exact likelihood / approximate likelihood) = exp(x @ coefficients).

This has a log link, and so is free of the bias in the log of a noisy estimate. It is solved by
quasi-likelihood with a constant coefficient of variation, and its errors are a sandwich's. Each
point has two filters, whose agreement tells any lack of fit from their noise.

To first order, a posterior mean then moves by its covariance with the change in the log-likelihood.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from jaxpop.inference.algorithms.approximation_error import ApproximationError, Columns
from jaxpop.inference.checkpoints import storable
from jaxpop.likelihoods.corrected import Correction, term_factors

POINTS_FOR_A_TERM = 4  # at the start. A degree is fitted once it has one fewer for each term.
_STRETCH = 1.5  # of the draws, since wider points pin a slope better, and cover a shift
_OUTERMOST = 0.7  # the share of the usual squared reach, to which a point may be stretched
_FAR_TRUST = 3  # times that reach, for a posterior that will stay put
_LEAST_KEPT = 0.5  # of a positive value that is stretched, which could otherwise pass its floor
_NEWTON_STEPS = 12  # of at most one log unit each
_LARGEST_RESIDUAL = 3.0  # so that no one wild ratio decides a fit
#: The precision of the score's coefficients beforehand, over that of one point. It holds them to
#: about zero where the score is itself nearly a polynomial, and so says nothing new.
_SCORE_RIDGE = 1.0


@storable
class Measurements(NamedTuple):
    values: np.ndarray  # (points, units, parameters)
    scores: np.ndarray  # (points, units), by the approximation
    log_ratios: np.ndarray  # (points, 2, units)

    @classmethod
    def of(cls, values: np.ndarray, scores: np.ndarray, exact: np.ndarray) -> "Measurements":
        """Set two `exact` estimates, as (2, points, units), beside the approximation's scores."""
        with np.errstate(invalid="ignore"):
            ratios = exact - np.where(np.isfinite(scores), scores, np.nan)
        return cls(values, scores, ratios.swapaxes(0, 1))


class _Regression(NamedTuple):
    coefficients: np.ndarray
    covariances: np.ndarray
    residuals: np.ndarray  # of each point's two ratios, as shares of the fitted one
    leverage: np.ndarray


class Discrepancy(NamedTuple):
    """A fitted correction, with the covariances of each unit's coefficients."""

    correction: Correction
    covariances: np.ndarray
    misfit: float  # the variance over the posterior of the gap that it leaves
    misfit_error: float


def _usual_reach(n_parameters: int) -> float:
    """Return a squared distance, in sds, within which nearly all of a Normal sample lies."""
    return special.chdtri(n_parameters, 0.02)


def degrees_of_terms(n_parameters: int) -> np.ndarray:
    """Return the degree of each term. The score's count as cubic, and so are fitted last."""
    return np.append(np.count_nonzero(term_factors(n_parameters), axis=1), [3] * (1 + n_parameters))


def design(
    values: np.ndarray, scores: np.ndarray, logged: np.ndarray
) -> tuple[Correction, np.ndarray]:
    """Return a correction of zero whose terms are near 1 at these values, and where to measure."""
    values = values[np.isfinite(values).all(axis=(1, 2))]
    # Below its median, a positive parameter counts more and more as itself, and less by its log.
    floors = np.median(values, axis=0)
    frame = Correction.none(*values.shape[1:])
    frame = frame._replace(logged=logged, floors=floors, reach=_usual_reach(len(logged)))
    frame = frame._replace(usual_scores=np.ma.median(np.ma.masked_invalid(scores), axis=0).data)
    scaled = frame.scaled(values)
    offsets = scaled - scaled.mean(axis=0)
    # An element that never varies, such as a correlation matrix's 1, takes no part.
    varies = offsets.std(axis=0) > 1e-14 * np.maximum(logged, np.abs(scaled).max(axis=0))
    sds = np.where(varies, offsets.std(axis=0), np.inf)
    standard = (offsets / sds).swapaxes(0, 1)
    variances, axes = np.linalg.eigh(standard.mT @ standard / len(offsets))
    whiteners = axes.mT / np.sqrt(np.maximum(variances, 1e-8))[..., None] / sds[:, None]
    frame = frame._replace(centres=scaled.mean(axis=0), whiteners=whiteners / _STRETCH)
    # A draw that is far out already is left there, since the gap can grow wildly beyond.
    whitened = np.sum(frame.whiteners * offsets[..., None, :], axis=-1)
    squares = np.sum(whitened**2, axis=-1, keepdims=True)
    reach = frame.reach * _OUTERMOST
    stretched = frame.centres + offsets * np.clip(np.sqrt(reach / (squares + 1e-300)), 1, _STRETCH)
    positive = np.exp(np.where(logged, stretched, 0)) - floors
    return frame, np.where(logged, np.maximum(positive, _LEAST_KEPT * values), stretched)


def extension(
    correction: Correction, seen: Measurements, values: np.ndarray
) -> tuple[Correction, Measurements, np.ndarray]:
    """Return a frame that reaches further, the measurements that it keeps, and where to measure.

    This is for a posterior with a long tail. Half of the points are the draws that strayed into it.
    Earlier points as far out are dropped, since the gap may be wild there, where no draw goes.
    """
    strays = values[correction.is_beyond_reach(values).any(axis=1)]
    points = np.concatenate([np.resize(strays, values.shape), values])
    is_far = correction.is_beyond_reach(seen.values)[:, None]
    seen = seen._replace(log_ratios=np.where(is_far, np.nan, seen.log_ratios))
    reach = max(_FAR_TRUST * correction.reach, correction.squared_distances(strays).max())
    return correction._replace(reach=reach), seen, points


def _regress(terms: np.ndarray, log_ratios: np.ndarray, ridges: np.ndarray) -> _Regression:
    """Fit each unit's polynomial.

    `terms` is (units, points, terms), with zeros at a point that is not to count.

    `log_ratios` is (2, units, points), and `ridges` holds the penalty of each term.
    """
    used = terms[..., 0] > 0
    inverse = np.linalg.inv(terms.mT @ terms + np.diag(ridges + 1e-6))
    solver = inverse @ terms.mT
    logs = np.logaddexp(*log_ratios) - np.log(2)
    finite = np.where(used & np.isfinite(logs), logs, np.nan)
    lowest = np.nanquantile(finite, 0.05, axis=1, keepdims=True)
    coefficients = solver @ np.fmax(finite, lowest)[..., None]
    for _ in range(_NEWTON_STEPS):
        fitted = (terms @ coefficients)[..., 0]
        residuals = np.expm1(np.minimum(log_ratios - fitted, _LARGEST_RESIDUAL)) * used
        step = solver @ residuals.mean(axis=0)[..., None] - (inverse * ridges) @ coefficients
        coefficients += step / np.maximum(np.abs(terms @ step).max(axis=1, keepdims=True), 1)
    leverage = np.minimum(np.sum(terms * solver.mT, axis=-1), 0.8)
    scaled = solver * (residuals.mean(axis=0) / np.sqrt(1 - leverage))[:, None]
    return _Regression(coefficients[..., 0], scaled @ scaled.mT, residuals, leverage)


def _lack_of_fit(terms: np.ndarray, fitted: _Regression, size: int) -> tuple[float, float]:
    """Return the variance that both filters' residuals share, summed over units, and its error."""
    first, second = np.minimum(fitted.residuals, _LARGEST_RESIDUAL)
    # The fit has drawn both towards their mean, by as much as the point's leverage.
    shared = ((first + second) / 2) ** 2 / (1 - fitted.leverage) - ((first - second) / 2) ** 2
    squares = np.sum(terms[..., 1 : size + 1] ** 2, axis=-1)
    # Points are weighted back towards the posterior, which is narrower than they are.
    weights = terms[..., 0] * np.exp(-(_STRETCH**2 - 1) / 2 * squares * min(1, 4 / size))
    weights /= weights.sum(axis=1, keepdims=True)
    by_unit = np.sum(weights * shared, axis=1, keepdims=True)
    return float(by_unit.sum()), float(np.sqrt(np.sum(weights**2 * (shared - by_unit) ** 2)))


def fit_discrepancy(frame: Correction, seen: Measurements) -> Discrepancy | None:
    """Fit the highest degree that the points allow.

    A small misfit in each unit does not excuse a lower one, since like units err alike.
    Only points within the frame's reach count. The result is None if some unit has too few of them.
    """
    size = len(frame.logged)
    log_ratios = np.transpose(seen.log_ratios, (1, 2, 0))
    with np.errstate(invalid="ignore"):
        terms = frame.terms(seen.values, seen.scores).swapaxes(0, 1)
        is_near = ~frame.is_beyond_reach(seen.values).T & np.isfinite(terms).all(axis=-1)
    usable = ~np.isnan(log_ratios).any(axis=0) & is_near
    terms = np.where(usable[..., None], terms, 0)
    log_ratios = np.where(usable, log_ratios, 0)
    if (usable & np.isfinite(log_ratios).any(axis=0)).sum(axis=1).min() < 2 * (size + 1):
        return None
    degrees = degrees_of_terms(size)
    sizes = np.cumsum(np.bincount(degrees))[1:]
    allowed = sizes[(POINTS_FOR_A_TERM - 1) * sizes <= usable.sum(axis=1).min()]
    n_terms = max(allowed, default=sizes[0])
    ridges = np.where(np.arange(len(degrees)) < frame.n_powers, 0, _SCORE_RIDGE)
    fitted = _regress(terms[..., :n_terms], log_ratios, ridges[:n_terms])
    misfit, misfit_error = _lack_of_fit(terms, fitted, size)
    coefficients = np.pad(fitted.coefficients, ((0, 0), (0, len(degrees) - n_terms)))
    polynomial = np.sum((terms * coefficients[:, None])[..., : frame.n_powers], axis=-1)
    ceilings = np.where(usable, polynomial, -np.inf).max(axis=1)
    correction = frame._replace(coefficients=coefficients, ceilings=ceilings, trust_radius=np.inf)
    return Discrepancy(correction, fitted.covariances, misfit, misfit_error)


def effects_of(
    found: Discrepancy,
    earlier: Correction,
    values: np.ndarray,
    scores: np.ndarray,
    columns: Columns,
) -> tuple[ApproximationError, float, float]:
    """Say how a correction would move a posterior that was sampled under an `earlier` one.

    `values`, `scores` and `columns` are of its draws. Returns the largest shift, the largest error
    of any mean or mean Normal score in sds, and the error of the log evidence.
    """
    z = np.array([(row - row.mean()) / max(row.std(), 1e-300) for row in columns.values()])
    change = found.correction.gaps(values, scores) - earlier.gaps(values, scores)
    terms = found.correction.terms(values, scores)[..., : found.covariances.shape[-1]]
    # A long tail inflates an sd, and so hides an error in the quantiles. Normal scores show that.
    normal = special.ndtri((scipy.stats.rankdata(z, axis=1) - 0.5) / len(values))
    slopes = np.vstack([z, normal, np.ones(len(values))]) @ terms.swapaxes(0, 1) / len(values)
    *errors, level_error = np.sqrt(np.sum(slopes @ found.covariances * slopes, axis=(0, 2)))
    shifts = z @ change.sum(axis=1) / len(values)
    worst = np.abs(shifts).argmax()
    largest = ApproximationError(list(columns)[worst], shifts[worst], errors[worst])
    return largest, max(errors), level_error


def with_trust_radius(correction: Correction, will_move: bool) -> Correction:
    """Hold a posterior that will move near the measurements, and leave any other room to spare."""
    reach = correction.reach * (_OUTERMOST if will_move else _FAR_TRUST)
    return correction._replace(trust_radius=np.float64(reach))
