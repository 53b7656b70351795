"""A maximum at which the likelihood is not smooth: on a kink, or against a wall where it ends.

Newton's method stalls at either, and its curvature means nothing there.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from jaxpop.methods.automatic import newton
from jaxpop.methods.automatic.newton import Heights

_TOUCH = 1e-3  # a wall so near to a point holds it
_LEAST_FALL = 0.1  # at one standard error, where a smooth maximum has fallen by 0.5
_MOST_RESTARTS, _MOST_POINTS, _LEAST_GAIN = 8, 600, 1e-4
_FIRST_WIDTH = 0.1
_WIDENINGS = 10
_HELD = 1e12  # the precision given to a coordinate at a wall, so that the others' errors ignore it


class Corner(NamedTuple):
    u: np.ndarray
    precision: np.ndarray
    at_a_wall: np.ndarray  # for each coordinate
    has_settled: bool


def _walls(heights: Heights, u: np.ndarray) -> np.ndarray:
    nudges = _TOUCH * np.eye(len(u))
    return np.isinf(heights(u + nudges)) | np.isinf(heights(u - nudges))


def _has_a_kink(heights: Heights, u: np.ndarray, precision: np.ndarray) -> bool:
    """A kink looks far more curved than the fall around it bears out."""
    sds, axes = newton.axes_of(precision)
    steps = (axes * sds).T[sds < 1]
    level, *around = heights(u + np.vstack([np.zeros(len(u)), steps, -steps]))
    return bool(np.any(level - np.reshape(around, (2, -1)).mean(axis=0) < _LEAST_FALL))


def _without_slopes(heights: Heights, u: np.ndarray) -> tuple[np.ndarray, bool]:
    """Nelder and Mead's search, which is started again while that helps, since it can stall too."""
    depth = -heights(u[None])[0]
    for _ in range(_MOST_RESTARTS):
        simplex = u + _FIRST_WIDTH * np.vstack([np.zeros(len(u)), np.eye(len(u))])
        options = {"initial_simplex": simplex, "maxfev": _MOST_POINTS, "xatol": 1e-6, "fatol": 1e-6}
        with np.errstate(invalid="ignore"):
            found = minimize(
                lambda u: -heights(u[None])[0], u, method="Nelder-Mead", options=options
            )
        u, depth, gain = found.x, found.fun, depth - found.fun
        if gain < _LEAST_GAIN:
            return u, True
    return u, False


def corner_near(heights: Heights, u: np.ndarray, precision: np.ndarray) -> Corner | None:
    """None if the likelihood is smooth at `u`, where Newton's method ended."""
    if not (_walls(heights, u).any() or _has_a_kink(heights, u, precision)):
        return None
    u, has_settled = _without_slopes(heights, u)
    is_free, precision = ~_walls(heights, u), _HELD * np.eye(len(u))
    if is_free.any():

        def free_heights(points: np.ndarray) -> np.ndarray:
            whole = np.tile(u, (len(points), 1))
            whole[:, is_free] = points
            return heights(whole)

        top, own = u[is_free], np.eye(is_free.sum())
        height = free_heights(top[None])[0]
        own = newton.derivatives(free_heights, top, height, own, closely=True)[1]
        if _has_a_kink(free_heights, top, own):
            for _ in range(_WIDENINGS):
                own = newton.derivatives(free_heights, top, height, own, closely=True, widely=True)[
                    1
                ]
        precision[np.ix_(is_free, is_free)] = own
    return Corner(u, precision, ~is_free, has_settled)
