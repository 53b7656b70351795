"""The maximum of a function that is known only by noisy values at scattered points.

About a centre, with `point = centre + factor @ z`, it fits

    value = constant + slope @ z - z @ curvature @ z / 2 + cubic terms in z + noise

by least squares, with the tricube weights (1 - (|z| / radius)**3)**3 of loess. It takes a
Newton step on the quadratic part, and fits again. The cubic terms take up the skew of a
log-likelihood, which would otherwise pull the maximum towards its gentler side.
"""

import dataclasses
import itertools

import numpy as np

from jaxpop.inference.algorithms.newton import Quadratic, newton

_N_STEPS = 4  # of up to one unit of `z` each, beyond which the points are few
#: The radius, over that of the bulk of a standard Normal sample. From 1.5 to 2 did about as well on
#: skewed hills and curved ridges of 1 to 10 coordinates, and 3 cut the corner of a ridge.
_SPAN = 1.75
_POINTS_PER_COEFFICIENT = 4  # with fewer than this within the radius, no step is taken
#: A slope of this many standard errors earns a whole step along a flat axis, so noise earns little.
_SURE_SLOPE = 6


def monomials(z: np.ndarray, degree: int) -> np.ndarray:
    """Return a column for each product of up to `degree` coordinates, the lowest degrees first."""
    terms = [
        list(term)
        for order in range(degree + 1)
        for term in itertools.combinations_with_replacement(range(z.shape[1]), order)
    ]
    return np.column_stack([z[:, term].prod(axis=1) for term in terms])


def quadratic_part(coefficients: np.ndarray, size: int) -> Quadratic:
    """Return the slope and the negative Hessian at 0, from the coefficients of `monomials`."""
    rows, columns = np.triu_indices(size)
    upper = np.zeros((size, size))
    upper[rows, columns] = coefficients[1 + size :][: len(rows)]
    return Quadratic(coefficients[1 : 1 + size], -(upper + upper.T))


@dataclasses.dataclass
class _Scattered:
    """An objective for `newton`, in the coordinates `z` of the first centre."""

    points: np.ndarray
    values: np.ndarray
    flattest: float
    slope_covariance: np.ndarray | None = None

    def quadratic(self, u: np.ndarray, height: float, precision: np.ndarray) -> Quadratic:
        size = len(u)
        distances = np.linalg.norm(self.points - u, axis=1) / (_SPAN * (np.sqrt(size) + 1))
        near = distances < 1
        design = monomials(self.points[near] - u, degree=3)
        if len(design) < _POINTS_PER_COEFFICIENT * design.shape[1]:
            self.slope_covariance = None
            return Quadratic(np.zeros(size), precision)

        values = self.values[near] - self.values[near].mean()
        weights = (1 - distances[near] ** 3) ** 3
        smoother = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
        coefficients = smoother @ values
        residuals = values - design @ coefficients
        of_slope = smoother[1 : 1 + size]
        self.slope_covariance = np.average(residuals**2, weights=weights) * of_slope @ of_slope.T
        return quadratic_part(coefficients, size)

    def step(
        self, u: np.ndarray, height: float, local: Quadratic
    ) -> tuple[np.ndarray, float, bool]:
        if self.slope_covariance is None:
            return u, height, True
        curvatures, axes = np.linalg.eigh(local.precision)
        errors = np.sqrt(np.abs(np.diag(axes.T @ self.slope_covariance @ axes)))
        least = np.maximum(self.flattest, _SURE_SLOPE * errors)
        step = axes @ (local.slope @ axes / np.maximum(curvatures, least))
        return u + step / max(float(np.linalg.norm(step)), 1), height, False


def local_maximum(
    points: np.ndarray, values: np.ndarray, centre: np.ndarray, factor: np.ndarray, flattest: float
) -> np.ndarray:
    """Return the maximum near `centre`, or `centre` itself if too few points lie near it.

    An axis is stepped along as if its curvature in `z` were at least `flattest`.
    """
    z = np.linalg.solve(factor, (points - centre).T).T
    found = newton(_Scattered(z, values, flattest), np.zeros(len(centre)), np.nan, _N_STEPS)
    return centre + factor @ found.path[-1]
