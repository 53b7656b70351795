"""Learning a twisting function from the histories of a filter's own particles.

Regression gives each substep a linear model with Normal noise, `z' = z @ A + noise` of covariance
`S`, and each count a quadratic cost. If `C` is the curvature of the cost that is still to come
after a substep, the curvature before it is

    A @ inverse(I + C @ S) @ C @ A.T,

which is the backward recursion of a Kalman smoother. The filter then goes nearer to where the
counts lead, and learns again, as in Heng, Bishop, Deligiannidis and Doucet (2020). The parameters
are among the regressors, so one function serves the whole posterior.
"""

import jax
import numpy as np

from jaxpop.inference.algorithms.weights import flattened
from jaxpop.likelihoods.particle.proposals.twisted import ParticleHistory, TwistingFunction

_RIDGE = 1e-6  # which keeps a feature that never varies from making a regression singular


def _frame(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre and scale of features (points, particles, features)."""
    centre, scale = features.mean(axis=(0, 1)), features.std(axis=(0, 1))
    return centre, np.where(scale > 1e-6 * np.abs(centre), scale, np.maximum(np.abs(centre), 1))


def _standardised(features: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.append((features - centre) / scale, np.ones((*features.shape[:-1], 1)), axis=-1)


def _least_squares(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    ridge = _RIDGE * len(inputs) * np.eye(inputs.shape[1])
    return np.linalg.solve(inputs.T @ inputs + ridge, inputs.T @ outputs)


def _quadratic_through(features: np.ndarray, costs: np.ndarray, n_states: int) -> TwistingFunction:
    """Fit it where the cost is low. Each point has a level of its own, which no particle feels."""
    frame, is_finite = _frame(features), np.isfinite(costs)
    z, costs = _standardised(features, *frame), np.where(is_finite, costs, np.inf)
    curvature = np.zeros((z.shape[-1],) * 2)
    if not is_finite.any():
        return TwistingFunction(*frame, curvature)
    excess = costs - np.nan_to_num(costs.min(axis=1, keepdims=True))
    weights = np.exp(flattened(-excess, is_finite.sum() / 2))[..., None]
    rows, columns = np.triu_indices(n_states, 0, z.shape[-1])
    table = np.dstack([z[..., rows] * z[..., columns], np.where(is_finite, excess, 0)])
    totals = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    table -= np.sum(weights * table, axis=1, keepdims=True) / totals
    table = (np.sqrt(weights) * table).reshape(-1, table.shape[-1])
    curvature[rows, columns] = _least_squares(table[:, :-1], table[:, -1])
    curvature += curvature.T
    # A cost that fell away to either side would send every particle after an outlier.
    bends, axes = np.linalg.eigh(curvature[:n_states, :n_states])
    curvature[:n_states, :n_states] = axes * np.maximum(bends, 0) @ axes.T
    return TwistingFunction(*frame, curvature)


def _a_substep_earlier(
    later: TwistingFunction, before: np.ndarray, after: np.ndarray
) -> TwistingFunction:
    frame, size = _frame(before), len(later.curvature)
    starts = _standardised(before, *frame).reshape(-1, size)
    ends = _standardised(after, later.centre, later.scale).reshape(-1, size)
    move = _least_squares(starts, ends)
    noise = np.cov(ends - starts @ move, rowvar=False)
    blurred = np.linalg.solve(np.eye(size) + later.curvature @ noise, later.curvature)
    return TwistingFunction(*frame, move @ blurred @ move.T)


def refit_twist(history: ParticleHistory, n_states: int) -> TwistingFunction:
    """Learn a function from histories with the leading axes (points, times)."""
    n_times, n_substeps = history.before.shape[1:3]
    functions: list[TwistingFunction] = []  # last first
    for index in reversed(range(n_times)):
        before, after = (each[:, index].astype(float) for each in (history.before, history.after))
        costs = -history.scores[:, index].astype(float)
        if functions:
            z = _standardised(history.opening[:, index + 1], *functions[-1][:2])
            costs += np.sum(z @ functions[-1].curvature * z, axis=-1) / 2
        later = _quadratic_through(after[:, -1], costs, n_states)
        for substep in reversed(range(n_substeps)):
            later = _a_substep_earlier(later, before[:, substep], after[:, substep])
            functions.append(later)
    return jax.tree.map(
        lambda *rows: np.reshape(rows, (n_times, n_substeps, *rows[0].shape)), *reversed(functions)
    )
