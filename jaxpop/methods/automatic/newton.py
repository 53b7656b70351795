"""Newton's method on a log-likelihood without noise, from its values alone.

Differences along the axes of the last curvature give the slope and the next curvature. They are
one batch of the kernel that is compiled already, where a gradient would be another to compile.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_MOST_STEPS = 150
_NUDGE, _LONGEST_NUDGE = 0.02, 1e-3  # in standard errors, and in the coordinates themselves
_WIDEST = 1e3  # the standard error given to a flat direction
_STIFF = 1.0  # a standard error, below which a direction is no ridge
_LEAST_GAIN = 2e-4  # in log units
_FIRST_REACH, _LONGEST_REACH = 1.0, 8.0
_REACHES = np.array([4, 2, 1, 0.4, 0.1, 0.01])  # times the last one, all tried at once
_STRIDES = np.array([2.0, 4.0])  # times Newton's step, which is too short where a ridge levels off
_SAME_PATH = 2.0  # in standard errors

Heights = Callable[[np.ndarray], np.ndarray]


class Climb(NamedTuple):
    path: np.ndarray  # (steps + 1, coordinates)
    heights: np.ndarray
    precisions: np.ndarray  # the negative Hessian at each point of the path
    has_settled: bool

    def joined_at(self, u: np.ndarray, height: float) -> int | None:
        """A higher point of this path that is so near `u` that a climb from it would follow."""
        gaps = self.path - u
        distances = np.abs(np.einsum("ni,nij,nj->n", gaps, self.precisions, gaps))
        is_near = (distances < _SAME_PATH**2) & (np.abs(gaps).max(axis=1) < 1)
        places = np.flatnonzero(is_near & (self.heights >= height))
        return int(places[0]) if len(places) else None


def axes_of(precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard error along each principal axis, and those axes as columns."""
    curvatures, axes = np.linalg.eigh(precision)
    return np.maximum(np.abs(curvatures), _WIDEST**-2) ** -0.5, axes


def derivatives(
    heights: Heights,
    u: np.ndarray,
    height: float,
    precision: np.ndarray,
    closely: bool = False,
    widely: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The slope and the negative Hessian. `closely` doubles the points, for a smaller error.

    `widely` takes differences over a whole standard error, and so averages over any kink.
    """
    sds, axes = axes_of(precision)
    lengths, size = np.minimum(_NUDGE * sds, _LONGEST_NUDGE), len(u)
    lengths = np.minimum(sds, _STIFF) if widely else lengths
    nudges, (rows, columns) = (axes * lengths).T, np.triu_indices(size, 1)
    diagonals = nudges[rows] + nudges[columns]
    offsets = [nudges, -nudges, diagonals, *[-diagonals] * closely]
    rises = heights(u + np.concatenate(offsets)) - height
    up, down, *across = np.split(rises, np.cumsum(list(map(len, offsets)))[:-1])
    # Beside a wall, the slope is read from the open side.
    up, down = np.where(np.isfinite(up), up, -down), np.where(np.isfinite(down), down, -up)
    with np.errstate(invalid="ignore"):
        along = (up + down) / 2 if closely else up
        bends = np.diag(up + down)
        bends[rows, columns] = bends[columns, rows] = (
            np.mean(across, axis=0) - along[rows] - along[columns]
        )
        slope, bends = (np.where(np.isfinite(each), each, 0) for each in ((up - down) / 2, bends))
    return (axes / lengths) @ slope, -(axes / lengths) @ bends @ (axes / lengths).T


def _steps(slope: np.ndarray, precision: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """For each reach, Newton's step with the least damping that keeps it within that."""
    sds, axes = axes_of(precision)
    dampings = np.append(0, np.logspace(-6, 14, 161))[:, None]
    steps = (slope @ axes) / (sds**-2 + dampings)
    lengths = np.linalg.norm(steps, axis=1)
    return steps[np.argmax(lengths <= np.append(reaches, np.inf)[:, None], axis=1)] @ axes.T


def climb(heights: Heights, u: np.ndarray, height: float, known: Sequence[Climb] = ()) -> Climb:
    """From a possible point to a maximum, or until the path joins one that is `known`."""
    path, levels, precisions = [], [], []
    precision, reach, has_settled = np.eye(len(u)), _FIRST_REACH, False
    for _ in range(_MOST_STEPS):
        for other in known:
            if (place := other.joined_at(u, height)) is not None:
                return Climb(
                    np.array([*path, u, *other.path[place:]]),
                    np.array([*levels, height, *other.heights[place:]]),
                    np.array([*precisions, precision, *other.precisions[place:]]),
                    other.has_settled,
                )
        slope, precision = derivatives(heights, u, height, precision)
        path, levels, precisions = [*path, u], [*levels, height], [*precisions, precision]
        *damped, whole = _steps(slope, precision, np.minimum(reach * _REACHES, _LONGEST_REACH))
        strides = np.minimum(_STRIDES, _LONGEST_REACH / (np.linalg.norm(whole) + 1e-300))
        steps = np.vstack([damped, np.outer(strides, whole)])
        tried = heights(u + steps)
        best, gain = tried.argmax(), tried.max() - height
        if gain > 0:
            u, height, reach = u + steps[best], tried[best], float(np.linalg.norm(steps[best]))
        else:
            reach = np.linalg.norm(steps, axis=1).min() * _REACHES[-1]
        if gain < _LEAST_GAIN and (slope @ whole < 20 * _LEAST_GAIN or reach < 1e-7):
            has_settled = True
            break
    return Climb(
        np.array([*path, u]),
        np.array([*levels, height]),
        np.array([*precisions, precision]),
        has_settled,
    )


def crest(heights: Heights, found: Climb) -> tuple[np.ndarray, np.ndarray]:
    """The end of a climb, moved to the very crest of any ridge, and the negative Hessian there.

    A point just off a curved ridge would show a curvature along it that is not there.
    """
    u, precision = found.path[-1], found.precisions[-1]
    height = heights(u[None])[0]
    for _ in range(3):
        slope, precision = derivatives(heights, u, height, precision, closely=True)
        sds, axes = axes_of(precision)
        step = axes @ (slope @ axes * np.where(sds < _STIFF, sds**2, 0))
        if (
            sds.max() < _STIFF
            or slope @ step < 1e-8
            or not (higher := heights((u + step)[None])[0]) > height
        ):
            break
        u, height = u + step, higher
    return u, precision
