"""Telling the user of any mode that the search found and the chains never visited."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.inference.algorithms.mixture import distances_from_the_middle
from jaxpop.inference.checkpoints import storable
from jaxpop.inference.posterior import Posterior
from jaxpop.results.fit import columns_of

_LEAST_SHARE = 0.02  # of the posterior, for a mode to matter


@storable
class Modes(NamedTuple):
    """Each distinct mode that a search found."""

    u: np.ndarray
    log_mass: np.ndarray

    @property
    def number(self) -> int:
        """Say how many of them matter."""
        return int(np.sum(softmax(self.log_mass) >= _LEAST_SHARE))

    def missed_by(self, posterior: Posterior, draws: np.ndarray) -> list[Caution]:
        """Warn of the largest mode that lies further from the draws' mean than any draw."""
        if len(self.u) < 2:
            return []
        space, shares = posterior.space, softmax(self.log_mass)
        draws = draws[:, space.shared]
        reach = distances_from_the_middle(draws, draws).max()
        missed = distances_from_the_middle(draws, self.u[:, space.shared]) > reach
        if shares[missed].sum() < _LEAST_SHARE:
            return []
        largest = self.u[np.argmax(shares * missed)]
        columns = columns_of(posterior.read(largest[None, None])[0], space.terms)
        place = ", ".join(
            f"{name}{term * (name in space.arrays)} = {value.item():.3g}"
            for (name, term), value in columns.items()
            if name in space.arrays or term == space.terms.get(name, [""])[0]
        )
        return [Code.MISSED_MODE(place=place, share=shares[missed].sum())]
