"""Scoring a draw again with room for more events, where paths that were cut could matter.

A cut path is scored where it stopped, which flatters a population that was about to explode. Only
running it on can tell that from a real turnover too fast for the usual budget.
"""

from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from jaxpop.likelihoods.particles import Particles, event_budget
from jaxpop.methods.automatic.targets import Target, possible
from jaxpop.methods.driver import Job
from jaxpop.model.model import with_budget
from jaxpop.processes.gillespie import Gillespie
from jaxpop.random.streams import Stream

SHARE_THAT_MATTERS = 0.01  # of the posterior
_MOST_EVENTS = 2**30  # of all a filter's paths between two counts, which takes some seconds
_MOST_GROWTH = 64  # of the budget
_MOST_DRAWS = 32  # to score again, since more mean that the posterior itself outruns the budget


def hidden_shares(draws: dict[str, Any]) -> np.ndarray:
    """The weight that each draw's cut paths could add, as a share of all the draws' weight."""
    known, hoped = (possible(draws[name]) - draws["log_proposal"] for name in ("lp", "lp_if_uncut"))
    total = logsumexp(known)
    with np.errstate(over="ignore"):
        shares = np.exp(np.maximum(hoped, known) - total) - np.exp(known - total)
    return np.where(draws["cut"] > 0, shares, 0)


def _roomier(job: Job, target: Target) -> Target | None:
    """None if the user chose the budget, or a larger one would be too dear."""
    process, usual = job.model.process, event_budget(job.data)
    growth = min(_MOST_EVENTS // (usual * target.likelihood.lanes), _MOST_GROWTH)
    if not isinstance(process, Gillespie) or process.max_events or growth < 2:
        return None
    model, settled = with_budget(job.model, growth * usual), target.likelihood.particle_filter
    with target.precision():
        return target.using(Particles.build(model, job.data, settled.n_particles, settled.proposal))


def with_cut_paths_run_on(job: Job, target: Target, draws: dict[str, Any]) -> dict[str, Any]:
    """The draws, with those scored again whose cut paths could matter.

    Each batch keeps its "stream". So the same paths simply go further, and the choice of draws to
    score again brings no bias.
    """
    shares = hidden_shares(draws)
    order = np.argsort(shares)
    matters = np.zeros(len(shares), bool)
    matters[order] = np.cumsum(shares[order]) > SHARE_THAT_MATTERS / 4
    if shares.sum() < SHARE_THAT_MATTERS or matters.sum() > _MOST_DRAWS:
        return draws
    if not (roomier := _roomier(job, target)):
        return draws
    draws = jax.tree.map(np.copy, draws)
    for keys in np.unique(draws["stream"][matters], axis=0):
        batch = np.flatnonzero((draws["stream"] == keys).all(axis=1))
        # An endless floor gives up on the other draws at once.
        floors = np.where(matters[batch], draws["floor"][batch], np.inf)
        again = roomier(Stream(*keys), draws["u"][batch], floors)
        for name in draws.keys() & again.keys():
            for old, new in zip(*map(jax.tree.leaves, (draws[name], again[name])), strict=True):
                old[batch[matters[batch]]] = new[matters[batch]]
    return draws
