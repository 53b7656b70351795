"""The modes that a search found, and telling the user of any that the draws left out."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.inference.algorithms.mixture import distances_from_the_middle
from jaxpop.inference.checkpoints import storable
from jaxpop.inference.posterior import Posterior
from jaxpop.results.fit import columns_of

_LEAST_SHARE = 0.01  # of the posterior, whose loss moves a mean by 0.1 sd at most


def place_of(posterior: Posterior, u: np.ndarray, among: np.ndarray | None = None) -> str:
    """Write a point's values. With other points to set it `among`, only those that differ most."""
    space = posterior.space
    points = np.vstack([u, *([] if among is None else [among])])
    columns = {
        f"{name}{term * (name in space.arrays)}": values[0]
        for (name, term), values in columns_of(posterior.read(points[None])[0], space.terms).items()
        if name in space.arrays or term == space.terms.get(name, [""])[0]
    }
    changes = {k: np.ptp(row) / (np.abs(row).max() + 1e-300) for k, row in columns.items()}
    shown = sorted(columns, key=lambda name: -changes[name])[:6]
    return ", ".join(f"{name} = {row[0]:.3g}" for name, row in columns.items() if name in shown)


@storable
class Modes(NamedTuple):
    """Each distinct mode that a search found."""

    u: np.ndarray
    log_mass: np.ndarray
    are_all: bool = True  # or else there were too many to list

    @property
    def number(self) -> int:
        """Say how many of them matter."""
        return int(np.sum(softmax(self.log_mass) >= _LEAST_SHARE))

    def missed_by(
        self, posterior: Posterior, draws: np.ndarray, were_weighed: bool = False
    ) -> list[Caution]:
        """Warn of the largest mode that lies further from the draws' mean than any draw."""
        if not self.are_all:
            return [Code.TOO_MANY_MODES(n=len(self.u))]
        if len(self.u) < 2 or were_weighed:
            return []
        space, shares = posterior.space, softmax(self.log_mass)
        # Hidden variables and random effects are so many that they would drown the distance.
        own = ~space.is_noise
        reach = distances_from_the_middle(draws[:, own], draws[:, own]).max()
        missed = distances_from_the_middle(draws[:, own], self.u[:, own]) > reach
        if shares[missed].sum() < _LEAST_SHARE:
            return []
        place = place_of(posterior, self.u[np.argmax(shares * missed)], draws[0])
        return [Code.MISSED_MODE(place=place, share=shares[missed].sum())]
