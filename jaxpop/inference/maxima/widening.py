"""Widening a range of the box that has turned out far too narrow for its parameter.

A range on the real line sets the unit in which its parameter is searched and judged. A log or a
logit needs none.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxpop.inference.maxima.optimum import Optimum, log_likelihood_of
from jaxpop.inference.settings import Settings
from jaxpop.random.streams import Stream

_DISTANCES = 4.0 ** np.arange(1, 41)  # in half widths of the range, out to 1e24 of them
_FALL = 2.0  # in log units, at which a parameter has plainly left the top
_NOISY_FALL = 20.0  # which no filter's noise passes for


def widened(
    stream: Stream, box: Mapping[str, Any], found: Optimum, settings: Settings
) -> dict[str, Any]:
    """Return new entries for the ranges that are far from the top, or far narrower than it."""
    posterior, space = found.climbed, found.climbed.space
    log_likelihood = log_likelihood_of(posterior, stream)
    fall = _NOISY_FALL if posterior.likelihood.is_noisy else _FALL
    offsets, sites = (
        np.concatenate([-_DISTANCES[::-1], [0], _DISTANCES]),
        np.repeat(space.sites, space.sizes),
    )
    names = [
        name
        for name, law in zip(space.sites, space.laws, strict=True)
        if name in box
        and isinstance(getattr(law, "base_dist", law), dist.Normal)
        and law.support is dist.constraints.real
    ]
    if not names:
        return {}
    # Where the likelihood has fallen at the first distance on both sides, none further is tried.
    is_narrow = np.isin(sites, names)
    steps = _DISTANCES[0] * np.eye(space.size)[is_narrow]
    top, *around = log_likelihood(found.u + np.vstack([np.zeros(space.size), steps, -steps]))
    is_narrow[np.flatnonzero(is_narrow)] = np.reshape(around, (2, -1)).max(axis=0) < top - fall
    entries = {}
    for name in names:
        ends = np.array([np.zeros(space.size), np.where(sites == name, 2.0, 0)])
        for k in np.flatnonzero(sites == name):
            near = np.array([len(_DISTANCES)])
            if not is_narrow[k]:
                heights = log_likelihood(found.u + np.outer(offsets, np.eye(space.size)[k]))
                near = np.flatnonzero(heights >= heights.max() - fall)
            # A parameter that has no effect, or whose best value is endless, keeps its range.
            if near[0] > 0 and near[-1] < len(offsets) - 1:
                reached = found.u[k] + offsets[near[[0, -1]]]
                ends[:, k] = min(reached[0], -2), max(reached[1], 2)
        if np.ptp(ends, axis=0).max() > 2 * 2 * settings.widths_to_widen:
            entries[name] = tuple(posterior.replace(in_float64=True).read(ends)[0][name])
    return entries
