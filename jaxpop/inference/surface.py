"""Finishing a search on a quadratic surface fitted to noisy log-likelihoods.

Iterated filtering finds the right region, but its round random walk stalls on a ridge, and its end
points scatter by a few tenths of a log unit. A regression averages the filter's noise away, and its
curvature stretches the next sample along the ridge.
"""

from collections.abc import Callable

import numpy as np

MOST_COORDINATES = 15
_MOST_ROUNDS, _CLOSING_ROUNDS = 40, 4
_WIDEST = 1.0  # the sample's largest sd on the unconstrained scale
_LONGEST_STEP = 2.5  # in sample sds
_LEAST_CURVATURE = 0.3  # the sample spans about half a standard error, where skew is slight


def _quadratic(z: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The gradient and negative Hessian at zero, and the residual sd."""
    size = z.shape[1]
    rows, columns = np.triu_indices(size)
    design = np.column_stack([np.ones(len(z)), z, z[:, rows] * z[:, columns]])
    weights = np.linalg.lstsq(design, values)[0]
    bend = np.zeros((size, size))
    bend[rows, columns] = weights[1 + size :]
    noise = np.sqrt(np.sum((design @ weights - values) ** 2) / (len(z) - len(weights)))
    return weights[1 : 1 + size], -(bend + bend.T), float(noise)


def refine(
    rng: np.random.Generator, evaluate: Callable[[np.ndarray], np.ndarray], start: np.ndarray
) -> np.ndarray:
    """Trust-region Newton steps from `start`, until three in a row promise nothing."""
    size = len(start)
    n = 32 * -(-(size + 1) * (size + 2) * 2 // 32)  # at least four points for each coefficient
    centre, factor, quiet, closing = start.astype(float), 0.05 * np.eye(size), 0, 0
    for number in range(_MOST_ROUNDS):
        # The closing rounds look and step less far, to settle on the crest of a curved ridge.
        closing += quiet >= 3 or closing > 0 or number >= _MOST_ROUNDS - _CLOSING_ROUNDS
        if closing > _CLOSING_ROUNDS:
            break
        half = rng.normal(size=(n // 2, size))
        z = np.vstack([half, -half])
        values = evaluate((centre + z @ factor.T).astype(start.dtype))
        usable = np.isfinite(values)
        if usable.sum() < 0.75 * n:
            factor /= 3
            continue
        slope, curvature, noise = _quadratic(z[usable], values[usable].astype(float))
        bends, axes = np.linalg.eigh(curvature)
        aim = np.clip(noise, _LEAST_CURVATURE, 1.0)
        step = axes @ (slope @ axes / np.maximum(bends, aim if closing else aim / 8))
        step *= min(1, _LONGEST_STEP / (np.linalg.norm(step) + 1e-12))
        centre = centre + factor @ step
        directions, widths, _ = np.linalg.svd(
            factor @ axes / np.sqrt(np.clip(bends / aim, 0.3, 25))
        )
        widths = np.minimum(widths, _WIDEST / (3 if closing else 1))
        widened, factor = np.prod(widths) / abs(np.linalg.det(factor)), directions * widths
        settled = slope @ step < 0.02 + 2 * size * noise**2 / (n * aim) and 0.5 < widened < 1.7
        quiet = quiet + 1 if settled else 0
    return centre.astype(start.dtype)
