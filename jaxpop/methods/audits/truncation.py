"""Giving the master equation a box of states that is large enough, and checking that it was."""

from typing import Any

import jax
import numpy as np

from jaxpop.base.devices import compiled, map_items
from jaxpop.likelihoods.master import TOLERANCE, Master
from jaxpop.methods.posterior import Posterior
from jaxpop.methods.starts.evolution import POPULATION, PRIOR_BATCHES, evolve
from jaxpop.random.streams import Stream

_MARGIN = 30  # by which a box must beat the tolerance at a search's points, to suit the tails too
_ERROR_THAT_MATTERS = 20 * TOLERANCE  # on average over the draws
_BLIND_WIDENINGS = 3
_STRETCH = 1.3  # of the outermost draws about the mean
_LARGEST_BOUND = 10.0  # in log units, which also stands for a likelihood that is lost whole


@compiled
def _scores_and_bounds(posterior: Posterior[Master], u: jax.Array) -> tuple:
    def one(u: jax.Array) -> tuple:
        return posterior.log_density(u), posterior.likelihood.error_bounds(posterior.point_at(u))

    return map_items(one, u, lanes_each=posterior.likelihood.lanes)


def error_bounds(posterior: Posterior[Master], points: np.ndarray) -> np.ndarray:
    """`Master.error_bounds` for each of the points."""
    n_batches = -(-len(points) // POPULATION)
    batches = np.resize(points, (n_batches, POPULATION, points.shape[1]))
    return np.concatenate([_scores_and_bounds(posterior, u)[1] for u in batches])[: len(points)]


def bounds_about(posterior: Posterior[Master], draws: np.ndarray) -> np.ndarray:
    """The mean `Master.error_bounds` over the posterior, and over any tail that a limit cuts off.

    No draw goes where a limit has taken the likelihood away, so points beyond the outermost draws
    are tried too. Each counts by as much as its density could be.
    """
    centre, n_probes = draws.mean(axis=0), POPULATION // 2
    edges = draws[np.concatenate([draws.argmin(axis=0), draws.argmax(axis=0)])]
    edges = np.resize(edges, (n_probes, draws.shape[1]))
    usual = draws[np.linspace(0, len(draws) - 1, POPULATION - n_probes).astype(int)]
    points = np.concatenate([usual, centre + _STRETCH * (edges - centre)])
    lp, bounds = jax.device_get(_scores_and_bounds(posterior, points))
    with np.errstate(invalid="ignore"):
        at_most = np.where(np.isinf(bounds).any(axis=1), np.inf, lp + bounds.sum(axis=1))
        weights = np.nan_to_num(np.exp(np.minimum(at_most - np.median(lp[: len(usual)]), 0)))
    weights[: len(usual)] = 1
    return weights @ np.minimum(np.nan_to_num(bounds), _LARGEST_BOUND) / len(usual)


def with_room(posterior: Posterior) -> Posterior:
    """A master equation's posterior, with a box that suits its likely points. Others are as given.

    The search always uses the same seed, so that the box depends on the call alone.
    """
    if not isinstance(posterior.likelihood, Master):
        return posterior

    def score(points: np.ndarray, _: Any) -> np.ndarray:
        return np.asarray(_scores_and_bounds(posterior, points)[0])

    with jax.core.eval_context():  # the search must really run, even under the caller's `jit`
        stream, failures = Stream.from_key(jax.random.key(0)), 0
        while True:
            points, values = evolve(stream, posterior.space, score, PRIOR_BATCHES)
            failures += not np.isfinite(values[0])
            if failures > _BLIND_WIDENINGS:
                return posterior  # whose user will say which count is impossible
            likely = points[values >= np.median(values)]
            bounds = _MARGIN * error_bounds(posterior, likely).max(axis=0)
            if not bounds.sum() > TOLERANCE:
                return posterior
            posterior = Posterior(posterior.space, posterior.likelihood.widened(bounds))


def check_truncation(posterior: Posterior[Master], u: np.ndarray) -> tuple[dict, list[str]]:
    """Diagnostics and any warning, for the draws `u`."""
    error = float(bounds_about(posterior, u.reshape(-1, u.shape[-1])).sum())
    if error < _ERROR_THAT_MATTERS:
        return {"truncation_error": error}, []
    return {"truncation_error": error}, [
        f"The master equation's box of states loses probability that could add {error:.2g} to the "
        "log-likelihood, in or just beyond the draws. Use jp.fit, which widens the box as it "
        "goes."
    ]
