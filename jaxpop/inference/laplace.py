"""The mode and curvature of a tractable posterior, and the integration steps that it needs."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpop.base.devices import compiled
from jaxpop.base.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.filters.gaussian import MOST_STEPS, impossible_count
from jaxpop.filters.tractable import takes_fixed_steps
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.priors import SCALE_SITES
from jaxpop.inference.search import evolve
from jaxpop.random.streams import Stream

_NUDGE = 1e-6  # coordinates are free of units, and gradients are exact and in float64
_WIDEST = 3.0  # the sd given to a direction in which the posterior is flat or bends the wrong way
_FEWEST_SEARCHES, _MOST_SEARCHES = 5, 10
_SLACK = 0.005  # a search need only come this close, since Newton's method finishes it
_STEP_ERROR = 0.05  # how far integration error may move the mode, in posterior sds


class Laplace(NamedTuple):
    """`mode + factor @ z` is close to the posterior for a standard Normal `z`."""

    mode: np.ndarray
    factor: np.ndarray
    steps: int


@compiled
def _value_and_gradient(posterior: Posterior, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(posterior.log_density)(u)


def evaluate(posterior: Posterior, u: np.ndarray) -> tuple[float, np.ndarray]:
    value, gradient = map(np.asarray, _value_and_gradient(posterior, u))
    return (float(value), gradient) if np.isfinite(value + gradient.sum()) else (-np.inf, gradient)


def _factor(posterior: Posterior, u: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Differences of the gradient cost far less than compiling a second derivative would."""
    rows = [gradient - evaluate(posterior, u + step)[1] for step in _NUDGE * np.eye(len(u))]
    precision = np.nan_to_num(np.array(rows) / _NUDGE, posinf=0, neginf=0)
    curvatures, axes = np.linalg.eigh((precision + precision.T) / 2)
    return axes / np.sqrt(np.maximum(np.abs(curvatures), _WIDEST**-2))


def _climb(posterior: Posterior, u: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method with Levenberg-Marquardt damping, in which NaN is just a rejected step."""
    value, gradient = evaluate(posterior, u)
    for _ in range(100):
        factor = _factor(posterior, u, gradient)
        precision = np.linalg.inv(factor @ factor.T)[np.ix_(free, free)]
        previous = value
        for damping in (0, *np.logspace(-3, 6, 10)):
            trial = u.copy()
            trial[free] += np.linalg.solve(
                precision + damping * np.diag(np.diag(precision)), gradient[free]
            )
            trial_value, trial_gradient = evaluate(posterior, trial)
            if trial_value > value:
                u, value, gradient = trial, trial_value, trial_gradient
                break
        if value - previous < 0.01:
            break
    return u, factor


def _fewest_steps(posterior: Posterior, mode: np.ndarray, factor: np.ndarray) -> int | None:
    for steps in np.unique(np.ceil(2 ** np.arange(0, np.log2(MOST_STEPS), 0.25)).astype(int)):
        coarse, fine = (evaluate(posterior.with_steps(n), mode) for n in (steps, 4 * steps))
        if (
            abs(coarse[0] - fine[0]) < 0.5
            and np.linalg.norm((coarse[1] - fine[1]) @ factor) < _STEP_ERROR
        ):
            return int(steps)
    return None


def _best_mode(
    stream: Stream, posterior: Posterior, data: Counts
) -> tuple[np.ndarray, np.ndarray] | None:
    """The highest mode that independent searches find. They stop once two have found it."""
    space = posterior.space
    # With non-centred effects, the joint mode inflates their scale. Warm-up finds that instead.
    free = ~np.repeat([site.endswith(SCALE_SITES) for site in space.sites], space.sizes)
    found: list[tuple[float, float, tuple[np.ndarray, np.ndarray]]] = []
    tried = []
    for attempt in range(_MOST_SEARCHES):
        points, values = evolve(
            stream.child(attempt),
            space,
            lambda us, _: np.array([evaluate(posterior, u)[0] for u in us]),
            8,
            _SLACK,
        )
        tried.append(points)
        if not np.isfinite(values[0]):
            continue
        same = [
            each for each in found if abs(each[1] - values[0]) < 2 + 2 * _SLACK * abs(values[0])
        ]
        peak = same[0][2] if same else _climb(posterior, points[0], free)
        found.append((evaluate(posterior, peak[0])[0], values[0], peak))
        found.sort(key=lambda each: -each[0])
        if len(found) >= _FEWEST_SEARCHES and found[0][0] - found[1][0] < 1:
            break
    if not found:
        _refuse_impossible(posterior, np.concatenate(tried), data)
    return found[0][2] if found else None


def find_mode(
    stream: Stream, posterior: Posterior, data: Counts, steps: int | None = None
) -> Laplace:
    posterior = posterior.with_steps(steps or int(posterior.steps))
    while True:
        peak = _best_mode(stream, posterior, data)
        searched_with = int(posterior.steps)
        needed = None
        if peak:
            needed = _fewest_steps(posterior, *peak) if takes_fixed_steps(posterior.model) else 1
            if steps or (needed and needed <= 3 * searched_with):
                return Laplace(*peak, steps or needed or 1)
        # Too few steps can bar the way to fast rates, so the search itself is repeated.
        if searched_with >= MOST_STEPS // 4:
            raise JaxpopError(
                "The model's equations are too stiff to integrate between these counts. Use "
                "jp.pmmh, or for an ODE pass an implicit solver, as in jp.ODE(net, "
                "solver=diffrax.Kvaerno5())."
            )
        posterior = posterior.with_steps(max(4 * searched_with, needed or 0))


def scattered_starts(
    stream: Stream, posterior: Posterior, found: Laplace, n: int
) -> tuple[np.ndarray, ...]:
    """Laplace draws, pulled in where they mislead, with log densities and gradients."""
    posterior, size = posterior.with_steps(found.steps), len(found.mode)
    least, points = evaluate(posterior, found.mode)[0] - 10 - 2 * size, []
    for offset in stream.numpy().normal(size=(n, size)) @ found.factor.T:
        tries = (
            (u, *evaluate(posterior, u))
            for u in found.mode + np.outer([1, 0.5, 0.1, 0.01, 0], offset)
        )
        points.append(next(point for point in tries if point[1] >= least))
    return tuple(map(np.array, zip(*points, strict=True)))


def _refuse_impossible(posterior: Posterior, points: np.ndarray, data: Counts) -> None:
    """Name the count that no point can explain, unless more steps might yet help."""
    run = jax.jit(
        jax.vmap(lambda u: posterior.details(posterior.space.constrain(u)[0]).contributions)
    )
    contributions = np.asarray(run(points))
    best = contributions[np.isfinite(contributions).sum(axis=(1, 2)).argmax()]
    hopeless = np.isneginf(contributions).any(axis=0) & ~np.isfinite(contributions).any(axis=0)
    if hopeless.any() or posterior.steps > 64 or not takes_fixed_steps(posterior.model):
        cause = impossible_count(data, np.where(hopeless, -np.inf, 0) if hopeless.any() else best)
        raise JaxpopError(
            f"No parameters drawn from the priors fit. {cause or 'Its gradient is NaN.'}"
        )
