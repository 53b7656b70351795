"""A maximum at which the likelihood is not smooth: on a kink, or against a wall where it ends.

Newton's method stalls at either, and its curvature means nothing there.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from jaxpop.inference.algorithms import newton
from jaxpop.inference.algorithms.newton import LogDensity

_TOUCH = 1e-3  # a wall so near to a point holds it
_LEAST_FALL = 0.1  # at one standard error, where a smooth maximum has fallen by 0.5
# Nelder and Mead's search starts again, from a simplex of this width, while that gains anything.
_MOST_RESTARTS = 8
_MOST_POINTS = 600
_LEAST_GAIN = 1e-4
_FIRST_WIDTH = 0.1
_WIDENINGS = 10  # of the differences, by which they settle on one standard error
HELD = 1e12  # the precision given to a coordinate at a wall, so that the others' errors ignore it


class Corner(NamedTuple):
    u: np.ndarray
    precision: np.ndarray
    at_a_wall: np.ndarray  # for each coordinate
    has_settled: bool


def _walls(log_likelihood: LogDensity, u: np.ndarray) -> np.ndarray:
    nudges = _TOUCH * np.eye(len(u))
    return np.isinf(log_likelihood(u + nudges)) | np.isinf(log_likelihood(u - nudges))


def _has_a_kink(log_likelihood: LogDensity, u: np.ndarray, precision: np.ndarray) -> bool:
    """Say whether the surface has a kink.

    A kink looks far more curved than the fall around it bears out.
    """
    sds, axes = newton.axes_of(precision)
    steps = (axes * sds).T[sds < 1]
    level, *around = log_likelihood(u + np.vstack([np.zeros(len(u)), steps, -steps]))
    return bool(np.any(level - np.reshape(around, (2, -1)).mean(axis=0) < _LEAST_FALL))


def _without_slopes(log_likelihood: LogDensity, u: np.ndarray) -> tuple[np.ndarray, bool]:
    """Run Nelder and Mead's search, and start it again while that helps, since it can stall too."""
    depth = -log_likelihood(u[None])[0]
    for _ in range(_MOST_RESTARTS):
        simplex = u + _FIRST_WIDTH * np.vstack([np.zeros(len(u)), np.eye(len(u))])
        options = {"initial_simplex": simplex, "maxfev": _MOST_POINTS, "xatol": 1e-6, "fatol": 1e-6}
        with np.errstate(invalid="ignore"):
            found = minimize(
                lambda u: -log_likelihood(u[None])[0], u, method="Nelder-Mead", options=options
            )
        u, depth, gain = found.x, found.fun, depth - found.fun
        if gain < _LEAST_GAIN:
            return u, True
    return u, False


def corner_near(log_likelihood: LogDensity, u: np.ndarray, precision: np.ndarray) -> Corner | None:
    """Return the maximum near `u`, where Newton's method ended, or None if it is smooth there."""
    if not (_walls(log_likelihood, u).any() or _has_a_kink(log_likelihood, u, precision)):
        return None
    u, has_settled = _without_slopes(log_likelihood, u)
    is_free, precision = ~_walls(log_likelihood, u), HELD * np.eye(len(u))
    if is_free.any():

        def free_log_likelihood(points: np.ndarray) -> np.ndarray:
            whole = np.tile(u, (len(points), 1))
            whole[:, is_free] = points
            return log_likelihood(whole)

        top, own = u[is_free], np.eye(is_free.sum())
        height = free_log_likelihood(top[None])[0]
        curvature = functools.partial(newton.by_differences, free_log_likelihood, top, height)
        own = curvature(own, closely=True).precision
        if _has_a_kink(free_log_likelihood, top, own):
            for _ in range(_WIDENINGS):
                own = curvature(own, closely=True, widely=True).precision
        precision[np.ix_(is_free, is_free)] = own
    return Corner(u, precision, ~is_free, has_settled)
