"""Weighted draws from a sequence of mixtures, and learning the next mixture from them all.

Draws from several mixtures are weighted as if each had come from the mixture of those mixtures
(Owen and Zhou 2000), as in the adaptive scheme of Cornuet, Marin, Mira and Robert (2012).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp

from jaxpop.inference.algorithms.mixture import Mixture, fit_mixture
from jaxpop.inference.algorithms.weights import (
    concatenated,
    effective_size_of_moments,
    flattened,
    nan_to_neg_inf,
    resample_indices,
)
from jaxpop.inference.checkpoints import storable
from jaxpop.inference.posterior import Posterior, Scores
from jaxpop.random.streams import Stream

_POINTS_FOR_A_COORDINATE = 10  # effective ones, to which a mixture is fitted
_LEAST_KEPT_SHARE = 1 / 12  # of the draws, as an effective size, so that many give a steady fit
_LIKELY_POINTS = 256  # which are enough to measure a filter's noise at
#: A patch goes where the posterior is over `_COVER` times the mixture. It has a few components, and
#: a share of the draws that grows with what was uncovered, between these limits.
_PATCHES = 2
_COVER = 2.0
_PATCH_COMPONENTS = 4
_PATCH_SHARES = (0.02, 0.2)


def _best_of_the_rest(scores: Scores, peers: Scores) -> Any:
    """Return what each point might have scored on the counts that its filters never reached.

    A filter stops once all its paths have been cut. Each later count gets the best of its peers.
    """
    if not np.any(scores.cut):
        return 0.0
    has_died = ~np.isfinite(scores.reports.log_weight)
    is_unreached = np.cumsum(has_died, axis=-1) > has_died
    by_count = peers.reports.log_weight[np.isfinite(peers.lp)]
    best = by_count.max(axis=0) if len(by_count) else 0.0
    return np.sum(is_unreached * best, axis=(1, 2))


@storable
class Draws(NamedTuple):
    """Every array has a row for each draw. Most are fields of `Scores`."""

    u: np.ndarray
    log_proposal: np.ndarray
    lp: np.ndarray
    log_likelihood: np.ndarray
    lp_if_uncut: np.ndarray
    cut: np.ndarray
    states: dict[str, np.ndarray]
    #: The stream and the floor of each draw's batch, with which it can be scored again.
    stream: np.ndarray
    floor: np.ndarray

    @classmethod
    def scored(
        cls,
        posterior: Posterior,
        stream: Stream,
        u: np.ndarray,
        log_proposal: Any,
        floor: Any,
        peers: Scores | None = None,
    ) -> "Draws":
        """Score these points. `peers` are the scores of some likely ones, if these are not."""
        scores = posterior.score(stream, u, floor)
        if_uncut = scores.lp_if_uncut + _best_of_the_rest(scores, peers or scores)
        figures = scores.lp, scores.log_likelihood, if_uncut, scores.cut, scores.states
        streams = np.tile(np.asarray(stream), (len(u), 1))
        return cls(u, log_proposal, *figures, streams, np.resize(floor, len(u)))

    @property
    def log_weights(self) -> np.ndarray:
        return nan_to_neg_inf(self.lp) - self.log_proposal

    @property
    def ess(self) -> float:
        return effective_size_of_moments(self.log_weights, self.u)


@storable
class Round(NamedTuple):
    draws: Draws
    mixture: Mixture


def pooled(rounds: list[Round]) -> Draws:
    draws = concatenated([each.draws for each in rounds])
    parts = [
        np.log(len(each.draws.u) / len(draws.u)) + each.mixture.log_density(draws.u)
        for each in rounds
    ]
    return draws._replace(log_proposal=logsumexp(parts, axis=0))


def learn_mixture(rng: np.random.Generator, rounds: list[Round]) -> tuple[Mixture | None, Any]:
    """Return a mixture for every round's draws, if any was possible, and some likely points."""
    draws = pooled(rounds)
    u = draws.u
    n, size = u.shape
    if not np.isfinite(draws.log_weights).any():
        return None, u[-_LIKELY_POINTS:]
    # Flatter weights give a law between the old mixtures and the posterior, but a steady one.
    wanted = max(_POINTS_FOR_A_COORDINATE * size, _LEAST_KEPT_SHARE * n)
    log_shares = log_softmax(flattened(draws.log_weights, wanted))
    mixture = fit_mixture(rng, u, log_shares)
    log_density = log_shares + np.log(n) + draws.log_proposal
    for _ in range(_PATCHES):
        # A fit by likelihood neglects a thin tail, though that is where weights do their harm.
        with np.errstate(over="ignore"):
            covered = _COVER * np.exp(mixture.log_density(u) - log_density)
        uncovered = np.exp(log_shares) * np.maximum(1 - covered, 0)
        if np.count_nonzero(uncovered) < size + 3:
            break
        log_weights = flattened(np.log(uncovered[uncovered > 0]), 4 * size)
        patch = fit_mixture(rng, u[uncovered > 0], log_weights, _PATCH_COMPONENTS)
        least, most = _PATCH_SHARES
        mixture = mixture.beside(patch, min(least + np.sqrt(uncovered.sum()) / 2, most))
    return mixture, u[resample_indices(rng, log_shares, _LIKELY_POINTS)]
