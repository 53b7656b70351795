"""The one Newton loop, which climbs by a local quadratic:

    log density(u + step) = height + slope @ step - step @ precision @ step / 2.

What varies is where the quadratic comes from, and how a step is taken on it. `Smooth` has it from
differences of the values or of the gradients, and tries several damped steps at once (Levenberg
1944). `noisy_surface.py` has it from a regression through noisy values, and trusts it as far as its
sample reaches.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxpop.inference.checkpoints import storable

_NUDGE = 0.02  # of a difference of values, in standard errors
_LONGEST_NUDGE = 1e-3  # in the coordinates themselves
#: For differences of a gradient, which is exact but for rounding. Coordinates are free of units.
_GRADIENT_NUDGES = {"float64": 1e-6, "float32": 1e-3}
_WIDEST = 1e3  # the standard error given to a flat direction
_STIFF = 1.0  # a standard error, below which a direction is no ridge
_REACHES = np.array([4, 2, 1, 0.4, 0.1, 0.01])  # times the last one, all tried at once
_STRIDES = np.array([2.0, 4.0])  # times Newton's step, which is too short where a ridge levels off
_SAME_PATH = 2.0  # in standard errors

LogDensity = Callable[[np.ndarray], np.ndarray]
"""Its value at each row of an array. That is -inf where there is none."""


class Quadratic(NamedTuple):
    slope: np.ndarray
    precision: np.ndarray  # the negative Hessian


class Objective(Protocol):
    def quadratic(self, u: np.ndarray, height: float, precision: np.ndarray) -> Quadratic:
        """Measure it about `u`. `precision` is that of the last quadratic."""

    def step(
        self, u: np.ndarray, height: float, local: Quadratic
    ) -> tuple[np.ndarray, float, bool]:
        """Return the next point, its height, and whether the climb has settled."""


@storable
class Climb(NamedTuple):
    path: np.ndarray  # (steps + 1, coordinates)
    heights: np.ndarray
    precision: np.ndarray  # at the end, or a step before it
    has_settled: bool

    def joined_at(self, u: np.ndarray, height: float, precision: np.ndarray) -> int | None:
        """Find a higher point of this path, so near `u` that a climb from there would follow it."""
        gaps = self.path - u
        distances = np.abs(np.sum(gaps @ precision * gaps, axis=1))
        is_near = (distances < _SAME_PATH**2) & (np.abs(gaps).max(axis=1) < 1)
        places = np.flatnonzero(is_near & (self.heights >= height))
        return int(places[0]) if len(places) else None


def newton(
    objective: Objective,
    u: np.ndarray,
    height: float,
    most_steps: int = 150,
    known: Sequence[Climb] = (),
) -> Climb:
    """Climb from a possible point to a maximum, or until the path joins one that is `known`."""
    path = [u]
    heights = [height]
    precision = np.eye(len(u))
    has_settled = False
    while len(path) <= most_steps and not has_settled:
        local = objective.quadratic(u, height, precision)
        precision = local.precision
        u, height, has_settled = objective.step(u, height, local)
        path.append(u)
        heights.append(height)
        for other in known:
            if (place := other.joined_at(u, height, precision)) is not None:
                return other._replace(
                    path=np.array([*path, *other.path[place:]]),
                    heights=np.array([*heights, *other.heights[place:]]),
                )
    return Climb(np.array(path), np.array(heights), precision, has_settled)


def axes_of(precision: np.ndarray, widest: float = _WIDEST) -> tuple[np.ndarray, np.ndarray]:
    """Return the standard error along each principal axis, and those axes as columns."""
    curvatures, axes = np.linalg.eigh(precision)
    return np.maximum(np.abs(curvatures), widest**-2) ** -0.5, axes


def by_differences(
    log_density: LogDensity,
    u: np.ndarray,
    height: float,
    precision: np.ndarray,
    closely: bool = False,
    widely: bool = False,
) -> Quadratic:
    """Measure the quadratic by differences along the axes of the last `precision`.

    They are one batch of a kernel that is compiled already, where a gradient would be another to
    compile. `closely` doubles the points, for a smaller error. `widely` takes the differences over
    a whole standard error, and so averages over any kink.
    """
    sds, axes = axes_of(precision)
    lengths = np.minimum(sds, _STIFF) if widely else np.minimum(_NUDGE * sds, _LONGEST_NUDGE)
    nudges = (axes * lengths).T
    rows, columns = np.triu_indices(len(u), 1)
    diagonals = nudges[rows] + nudges[columns]
    offsets = [nudges, -nudges, diagonals, *[-diagonals] * closely]
    rises = log_density(u + np.concatenate(offsets)) - height
    up, down, *across = np.split(rises, np.cumsum(list(map(len, offsets)))[:-1])
    # Beside a wall, the slope is read from the open side.
    up, down = np.where(np.isfinite(up), up, -down), np.where(np.isfinite(down), down, -up)
    with np.errstate(invalid="ignore"):
        along = (up + down) / 2 if closely else up
        bends = np.diag(up + down)
        bends[rows, columns] = np.mean(across, axis=0) - along[rows] - along[columns]
        bends[columns, rows] = bends[rows, columns]
        slope, bends = (np.where(np.isfinite(each), each, 0) for each in ((up - down) / 2, bends))
    return Quadratic((axes / lengths) @ slope, -(axes / lengths) @ bends @ (axes / lengths).T)


def by_gradients(gradients: Callable[[np.ndarray], np.ndarray], u: np.ndarray) -> Quadratic:
    """Measure it by differences of the gradient, which cost less than compiling a Hessian would."""
    slope = gradients(u[None])[0]
    nudge = _GRADIENT_NUDGES[slope.dtype.name]
    rows = np.nan_to_num(
        (slope - gradients(u + nudge * np.eye(len(u)))) / nudge, posinf=0, neginf=0
    )
    return Quadratic(slope, (rows + rows.T) / 2)


@dataclasses.dataclass
class Smooth:
    """An objective without noise, on which NaN is just a step that is refused."""

    log_density: LogDensity
    gradients: Callable[[np.ndarray], np.ndarray] | None = None
    #: Which coordinates may move.
    free: np.ndarray | slice = dataclasses.field(default_factory=lambda: slice(None))
    least_gain: float = 2e-4  # in log units, below which a step is the last
    widest: float = _WIDEST
    reach: float = 1.0  # the length of the last step
    longest_reach: float = 8.0  # in logs or logits, which spans any plausible range

    def quadratic(self, u: np.ndarray, height: float, precision: np.ndarray) -> Quadratic:
        if self.gradients:
            return by_gradients(self.gradients, u)
        return by_differences(self.log_density, u, height, precision)

    def _trials(self, local: Quadratic) -> tuple[np.ndarray, float]:
        """Return the steps to try, and the gain that the whole one promises.

        For each reach there is Newton's step with the least damping that keeps it within that.
        """
        slope = local.slope[self.free]
        sds, axes = axes_of(local.precision[self.free][:, self.free], self.widest)
        dampings = np.append(0, np.logspace(-6, 14, 161))[:, None]
        damped = (slope @ axes) / (sds**-2 + dampings)
        lengths = np.linalg.norm(damped, axis=1)
        reaches = np.minimum(min(self.reach, lengths[0]) * _REACHES, self.longest_reach)
        strides = np.minimum(_STRIDES, self.longest_reach / (lengths[0] + 1e-300))
        within = damped[np.argmax(lengths <= reaches[:, None], axis=1)]
        steps = np.zeros((len(_REACHES) + len(_STRIDES), len(local.slope)))
        steps[:, self.free] = np.vstack([within, np.outer(strides, damped[0])]) @ axes.T
        return steps, slope @ axes @ damped[0]

    def step(
        self, u: np.ndarray, height: float, local: Quadratic
    ) -> tuple[np.ndarray, float, bool]:
        if not len(u[self.free]):
            return u, height, True
        steps, promised = self._trials(local)
        heights = self.log_density(u + steps)
        best = heights.argmax()
        gain = heights[best] - height
        if gain > 0:
            u = u + steps[best]
            height = heights[best]
            self.reach = float(np.linalg.norm(steps[best]))
        else:
            self.reach = np.linalg.norm(steps, axis=1).min() * _REACHES[-1]
        is_spent = promised < 20 * self.least_gain or self.reach < 1e-7
        return u, height, bool(gain < self.least_gain and is_spent)


def refine_optimum(
    log_density: LogDensity, u: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move the end of a climb to the very crest of any ridge, and measure the precision there.

    A point just off a curved ridge would show a curvature along it that is not there.
    """
    height = log_density(u[None])[0]
    for _ in range(3):
        slope, precision = by_differences(log_density, u, height, precision, closely=True)
        sds, axes = axes_of(precision)
        step = axes @ (slope @ axes * np.where(sds < _STIFF, sds**2, 0))
        if sds.max() < _STIFF or slope @ step < 1e-8:
            break
        higher = log_density((u + step)[None])[0]
        if not higher > height:
            break
        u = u + step
        height = higher
    return u, precision
