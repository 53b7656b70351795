"""Refusing a posterior that does not exist, since the counts leave a flat prior without a bound."""

import numpy as np

from jaxpop.core.errors import JaxpopError, listing
from jaxpop.inference.algorithms.newton import LogDensity
from jaxpop.priors.space import Space

#: How far to look from a likely point: out to about 1e15 times its size, in a log or on a line.
_IN_A_LOG = np.array([3.0, 9.0, 18.0, 36.0])
_ON_A_LINE = 10.0 ** np.arange(0, 16, 3)
_RUNAWAY = 100.0  # a log, which no real parameter has
_HALVING = np.log(2)  # a tail is taken to end if it loses this much between the last two probes
_NEGLIGIBLE = 7.0  # in log units, below the largest mass
_LONGEST_RIDGE = 1e4  # in conditional sds. A regression on the calendar year has about 1e3.


def _refusal(space: Space, are_unbounded: np.ndarray) -> JaxpopError:
    sites = dict.fromkeys(np.repeat(space.sites, space.sizes)[are_unbounded])
    return JaxpopError(
        f"There is no posterior: the prior of {listing(sites)} is flat, and the counts set no "
        "bound. Give a proper prior, which for effects the log link does by itself."
    )


def _flat_and_logged(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Say which coordinates have a flat prior on an endless range, and which of those are logs."""
    n_bounds = np.repeat([sum(sides) for sides in space.sides], space.sizes)
    is_flat = np.isfinite(space.flat_sds(1.0)) & (n_bounds < 2)
    return is_flat, is_flat & (n_bounds == 1)


def refuse_a_runaway(space: Space, points: np.ndarray) -> None:
    """Refuse if a search has followed a flat prior out of all reason."""
    if (has_run := _flat_and_logged(space)[1] & (np.median(points, axis=0) > _RUNAWAY)).any():
        raise _refusal(space, has_run)


def require_a_posterior(
    space: Space, log_density: LogDensity, u: np.ndarray, precision: np.ndarray | None = None
) -> None:
    """Refuse if the density does not fall away from a likely point, along some flat prior.

    With the curvature there, it also tries the ridge along which several may change together.
    """
    refuse_a_runaway(space, u[None])
    is_flat, is_logged = _flat_and_logged(space)
    for k in np.flatnonzero(is_flat):
        distances = _IN_A_LOG if is_logged[k] else _ON_A_LINE * max(abs(u[k]), 1)
        offsets = np.outer(np.concatenate([[0], distances, -distances]), np.eye(len(u))[k])
        level, *heights = log_density(u + offsets)
        masses = np.reshape(heights, (2, -1)) + np.log(distances)
        is_large = masses[:, -1] > max(level, masses.max()) - _NEGLIGIBLE
        if np.any(is_large & (masses[:, -1] > masses[:, -2] - _HALVING)):
            raise _refusal(space, np.arange(len(u)) == k)
    if precision is None or is_flat.sum() < 2:
        return
    own = precision[np.ix_(is_flat, is_flat)]
    sds = np.maximum(np.abs(np.diag(own)), 1e-300) ** -0.5
    ridge, offset = np.linalg.eigh(sds[:, None] * own * sds)[1][:, 0], np.zeros(len(u))
    offset[is_flat] = sds * ridge
    # A log cannot go far, but no posterior is level over so wide a range of one.
    length = min(_LONGEST_RIDGE, _RUNAWAY / np.abs(offset[is_logged]).max(initial=1e-300))
    level, *ends = log_density(u + length * np.outer([0, 1, -1], offset))
    if max(ends) > level - 1:
        is_flat[is_flat] = np.abs(ridge) > 0.1
        raise _refusal(space, is_flat)
