"""Telling whether the integration of a model's equations shaped the draws `u` of a posterior.

Steps that suit the mode can be too coarse elsewhere. They may tilt the posterior. Or they may blow
up beyond some rate, which a sampler cannot tell from a fall in the likelihood, so that its draws
stop at a wall.
"""

import numpy as np

from jaxpop.inference.algorithms.gradient_kernel import log_densities
from jaxpop.inference.algorithms.traces import spread_draws
from jaxpop.inference.posterior import Posterior
from jaxpop.likelihoods import integration_steps
from jaxpop.likelihoods.integration_steps import FOR_A_FINISHED_FIT, Reading

_REFINEMENT = FOR_A_FINISHED_FIT.refinement
_EDGE = 0.01  # the share of the draws that lies beyond each coordinate's edge
_PUSH = 0.5  # in sds, from that edge to the point that is probed
_FAR_PUSH = 1.0  # for a wall in a long tail, which can cut off 1% and yet lie beyond the first
_MOST_PROBED = 50  # coordinates, counted from the first, so that the parameters come before noise
_PLAUSIBLE_FALL = 3.0  # in log units: a probe no further below its edge is in the posterior
_FALSE_FALL = 1.0  # in log units, by which finer steps must differ to show a wall
_BISECTIONS = 6  # which place a wall to within a hundredth of an sd


def _edges_and_probes(
    posterior: Posterior, u: np.ndarray, push: float = _PUSH
) -> tuple[np.ndarray, np.ndarray]:
    """Return a draw near each end of each coordinate, and a point a little beyond it."""
    space = posterior.space
    is_parameter = np.repeat([site not in space.hidden for site in space.sites], space.sizes)
    probed = np.flatnonzero(is_parameter & (u.std(axis=0) > 0))[:_MOST_PROBED]
    centred = u - u.mean(axis=0)
    # Each row moves one coordinate by its sd, and the others as they tend to move with it.
    moves = (centred[:, probed] / centred[:, probed].std(axis=0)).T @ centred / len(u)
    order, rank = np.argsort(u[:, probed], axis=0), int(_EDGE * len(u))
    edges = u[np.concatenate([order[rank], order[-1 - rank]])]
    return edges, edges + push * np.concatenate([-moves, moves]).astype(u.dtype)


def _stop_at_a_wall(posterior: Posterior, u: np.ndarray) -> bool:
    edges, probes = np.hstack([_edges_and_probes(posterior, u, k) for k in (_PUSH, _FAR_PUSH)])
    steps, heights = int(posterior.likelihood.steps), log_densities(posterior, edges)
    coarse = np.nan_to_num(log_densities(posterior, probes), nan=-np.inf)
    suspect = coarse < heights - _PLAUSIBLE_FALL
    finer = posterior.with_steps(_REFINEMENT**2 * steps)
    fine, fine_heights = (log_densities(finer, points[suspect]) for points in (probes, edges))
    # Steps that are about to blow up can raise a false ridge, on which the edge then lies.
    level = np.fmin(heights[suspect], fine_heights)
    is_cut = fine > np.maximum(level - _PLAUSIBLE_FALL, coarse[suspect] + _FALSE_FALL)
    return bool(np.any(is_cut | (level < heights[suspect] - _FALSE_FALL)))


def stop_at_nan(posterior: Posterior, u: np.ndarray) -> bool:
    """Say whether the density turns to NaN while still high, and not after it has fallen away."""
    edges, probes = _edges_and_probes(posterior, u)
    failed = np.isnan(log_densities(posterior, probes))
    inside, outside = edges[failed], probes[failed]
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        beyond = np.isnan(log_densities(posterior, middle))[:, None]
        inside, outside = np.where(beyond, inside, middle), np.where(beyond, middle, outside)
    falls = log_densities(posterior, edges[failed]) - log_densities(posterior, inside)
    return bool(np.any(falls < _PLAUSIBLE_FALL))


def _are_tilted(posterior: Posterior, u: np.ndarray) -> bool:
    def read(steps: int) -> Reading:
        values = log_densities(posterior.with_steps(steps), spread_draws(u))
        # An error whose sd over the draws is s moves the posterior by about s of its own sds.
        with np.errstate(invalid="ignore"):
            return Reading(tilt=(values - values.mean()) / np.sqrt(len(values)))

    return bool(integration_steps.steps_needed(read, int(posterior.likelihood.steps)))


def steps_needed(posterior: Posterior, u: np.ndarray) -> int | None:
    """Return the steps with which to draw `u` again, or None if more would change nothing."""
    if posterior.likelihood.takes_steps and (
        _are_tilted(posterior, u) or _stop_at_a_wall(posterior, u)
    ):
        return _REFINEMENT * int(posterior.likelihood.steps)
    return None
