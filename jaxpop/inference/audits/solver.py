"""Telling whether a posterior's draws stop where its model gives no number."""

from collections.abc import Callable

import numpy as np

from jaxpop.likelihoods.integration_steps import PLAUSIBLE_FALL, rays

_PUSH = 0.5  # in sds, from a draw at the edge to the point that is probed
_BISECTIONS = 6  # which place a wall to within a hundredth of an sd


def stop_at_nan(log_density: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> bool:
    """Say whether the density turns to NaN while still high, and not after it has fallen away."""
    edges, probes = rays(draws, np.array([_PUSH]))
    failed = np.isnan(log_density(probes[:, 0]))
    inside, outside = edges[failed], probes[failed, 0]
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        beyond = np.isnan(log_density(middle))[:, None]
        inside, outside = np.where(beyond, inside, middle), np.where(beyond, middle, outside)
    return bool(np.any(log_density(edges[failed]) - log_density(inside) < PLAUSIBLE_FALL))
