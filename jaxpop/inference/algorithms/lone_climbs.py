"""Many independent climbs at once, by the limited-memory BFGS method (Liu and Nocedal 1989).

A population is drawn to the broadest hill, but a lone climber stays on its own. Each iteration
scores one trial point for every climber, in one batch. A climber whose trial fails shortens its
step, and the others do not wait for it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpop.inference.algorithms.newton import LogDensity

Slopes = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""The log density and its gradient, at each row of an array."""

_MEMORY = 8  # pairs of a step and a change in the gradient, as is usual
_MOST_ITERATIONS = 70  # which tell a climber's hill, though they may not reach its top
_LONGEST_STEP = 1.0  # in any one log or logit, so that a climber seldom leaps a valley
_SHRINKING = 0.25  # of a step that failed, so that few iterations are spent on retreating
_LEAST_GAIN = 0.01  # in log units
_QUIET_STEPS = 3  # in a row that gain less, after which a climber has arrived
_STEEPEST = 1e100  # whose square float64 still holds
_NUDGE = 1e-6  # of a forward difference in float64


class Endings(NamedTuple):
    u: np.ndarray
    heights: np.ndarray
    have_arrived: np.ndarray


def by_forward_differences(log_density: LogDensity, free: np.ndarray) -> Slopes:
    """Return slopes along the `free` coordinates, for a density with no gradient compiled."""

    def slopes(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = np.vstack([np.zeros(len(free)), _NUDGE * np.eye(len(free))[free]])
        values = log_density((u[:, None] + offsets).reshape(-1, len(free))).reshape(len(u), -1)
        gradients = np.zeros(u.shape)
        with np.errstate(invalid="ignore", over="ignore"):
            gradients[:, free] = (values[:, 1:] - values[:, :1]) / _NUDGE
        return values[:, 0], gradients

    return slopes


def _directions(gradients: np.ndarray, steps: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Multiply each gradient by its climber's inverse Hessian, by the two-loop recursion.

    `steps` and `changes` are (memory, climbers, coordinates), oldest first. Zeros are idle.
    """

    def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.sum(first * second, axis=-1, keepdims=True)

    products = dot(steps, changes)
    inverses = np.divide(1, products, out=np.zeros_like(products), where=products > 0)
    direction, shares = gradients.copy(), np.zeros_like(products)
    for k in reversed(range(len(steps))):
        shares[k] = inverses[k] * dot(steps[k], direction)
        direction -= shares[k] * changes[k]
    squares = dot(changes[-1], changes[-1])
    direction *= np.divide(products[-1], squares, out=np.ones_like(squares), where=squares > 0)
    for k in range(len(steps)):
        direction += (shares[k] - inverses[k] * dot(changes[k], direction)) * steps[k]
    return direction


def climb_alone(
    slopes: Slopes,
    starts: np.ndarray,
    free: np.ndarray,
    is_known: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Endings:
    """Climb from each start, moving only the `free` coordinates.

    A climber is dropped if its start is impossible, or once its point and its height `is_known`.
    """

    def scored(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        heights, gradients = slopes(points)
        gradients = np.asarray(gradients, float)
        return heights, np.where(free & (np.abs(gradients) < _STEEPEST), gradients, 0)

    u = np.array(starts, float)
    heights, gradients = scored(u)
    steps, changes = np.zeros((2, _MEMORY, *u.shape))
    lengths, n_quiet = np.ones(len(u)), np.zeros(len(u), int)
    is_kept = np.isfinite(heights)
    for _ in range(_MOST_ITERATIONS):
        is_kept[is_kept] = ~is_known(u[is_kept], heights[is_kept])
        if not len(active := np.flatnonzero(is_kept & (n_quiet < _QUIET_STEPS))):
            break
        moves = _directions(gradients[active], steps[:, active], changes[:, active])
        moves *= _LONGEST_STEP / np.abs(moves).max(axis=1, keepdims=True, initial=_LONGEST_STEP)
        moves *= lengths[active, None]
        new_heights, new_gradients = scored(u[active] + moves)
        gains = new_heights - heights[active]
        has_risen = gains > 0
        is_slight = np.where(has_risen, gains, np.sum(moves * gradients[active], 1)) < _LEAST_GAIN
        n_quiet[active] = np.where(is_slight, n_quiet[active] + 1, 0)
        lengths[active] = np.where(has_risen, 1, _SHRINKING * lengths[active])

        falls = gradients[active] - new_gradients
        is_concave = has_risen & (np.sum(moves * falls, axis=1) > 0)
        for table, latest in (steps, moves), (changes, falls):
            table[:-1, active[is_concave]] = table[1:, active[is_concave]]
            table[-1, active[is_concave]] = latest[is_concave]
        # Where the surface bends the wrong way, the remembered curvature only holds a climber back.
        steps[:, active[has_risen & ~is_concave]] *= 2
        risen = active[has_risen]
        u[risen] += moves[has_risen]
        heights[risen], gradients[risen] = new_heights[has_risen], new_gradients[has_risen]
    return Endings(u[is_kept], heights[is_kept], n_quiet[is_kept] >= _QUIET_STEPS)
