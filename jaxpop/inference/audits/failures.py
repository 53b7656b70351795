"""What can go wrong among many particle filters: paths that were cut short, and NaN.

A cut path is scored where it stopped, which flatters a population that was about to explode. Only
running it on can tell that from a real turnover too fast for the usual budget.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.inference.algorithms.adaptive_importance import Draws
from jaxpop.inference.algorithms.weights import nan_to_neg_inf
from jaxpop.inference.checkpoints import storable
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.settings import Settings
from jaxpop.random.streams import Stream

NEGLIGIBLE_SHARE = -7.0  # the log of a share of the total weight, about 0.001, that changes nothing
_GROWTH_TO_RUN_ON = 64  # of a budget, for the draws whose cut paths could matter
_LEAST_LIFT = 0.01  # in log units: cut paths that would add less than this do not matter


@storable
class Failures(NamedTuple):
    cut: int = 0  # paths
    mattered: int = 0  # points, at which cut paths could have changed the result
    invalid: int = 0  # points that gave NaN

    @classmethod
    def among(cls, lp: Any, lp_if_uncut: Any, cut: Any, matters_above: Any = -np.inf) -> "Failures":
        """Count the modes among these points.

        Below the log density `matters_above`, a point has no effect.
        """
        with np.errstate(invalid="ignore"):
            needed = np.maximum(np.asarray(lp) + _LEAST_LIFT, matters_above)
            mattered = (np.asarray(cut) > 0) & (np.asarray(lp_if_uncut) > needed)
        return cls(int(np.sum(cut, dtype=np.int64)), int(mattered.sum()), int(np.isnan(lp).sum()))

    def plus(self, other: "Failures") -> "Failures":
        return Failures(*map(sum, zip(self, other, strict=True)))

    def report(self, warns_of_nan: bool = True) -> tuple[dict[str, Any], list[Caution]]:
        """Return a fit's diagnostics, and its warnings."""
        cautions = [Code.CUT_PATHS_MATTER(n=self.mattered)] if self.mattered else []
        if self.invalid and warns_of_nan:
            cautions.append(Code.INVALID_DRAWS(n=self.invalid))
        names = "cut_paths", "cuts_that_mattered", "invalid_draws"
        return dict(zip(names, self, strict=True)), cautions


def hidden_shares(draws: Draws) -> np.ndarray:
    """Return the weight that each draw's cut paths could add, as a share of all the weight."""
    known = draws.log_weights
    hoped = nan_to_neg_inf(draws.lp_if_uncut) - draws.log_proposal
    total = logsumexp(known)
    with np.errstate(over="ignore"):
        shares = np.exp(np.maximum(hoped, known) - total) - np.exp(known - total)
    return np.where(draws.cut > 0, shares, 0)


def with_cut_paths_run_on(
    posterior: Posterior, draws: Draws, settings: Settings
) -> tuple[Draws, bool]:
    """Score again, with more events, the draws whose cut paths could matter.

    Also says whether they did matter, and had not merely been about to explode. Then the posterior
    outruns the budget, and the remaining draws are left for a new round with a larger one.

    Each batch keeps its stream. So the same paths simply go further, and the choice of draws to
    score again brings no bias.
    """
    shares = hidden_shares(draws)
    roomier = posterior.with_more_events(_GROWTH_TO_RUN_ON)
    if not shares.sum() >= settings.share_that_matters or roomier is None:
        return draws, False
    order = np.argsort(shares)
    pending = order[np.cumsum(shares[order]) > settings.share_that_matters / 4][::-1]
    before, draws = logsumexp(draws.log_weights), jax.tree.map(np.copy, draws)
    likeliest = np.argsort(-draws.log_likelihood)[: posterior.batch]
    peers = posterior.score(Stream(*draws.stream[0]), draws.u[likeliest])
    while len(pending):
        matters = np.isin(np.arange(len(shares)), pending[: settings.draws_to_run_on_at_once])
        pending = pending[settings.draws_to_run_on_at_once :]
        for keys in np.unique(draws.stream[matters], axis=0):
            batch = np.flatnonzero((draws.stream == keys).all(axis=1))
            # An endless floor gives up on the other draws at once.
            floors = np.where(matters[batch], draws.floor[batch], np.inf)
            proposed = draws.u[batch], draws.log_proposal[batch]
            again = Draws.scored(roomier, Stream(*keys), *proposed, floors, peers)
            for old, new in zip(jax.tree.leaves(draws), jax.tree.leaves(again), strict=True):
                old[batch[matters[batch]]] = new[matters[batch]]
        if len(pending) and logsumexp(draws.log_weights) > before + settings.share_that_matters:
            return draws, True
    return draws, False
