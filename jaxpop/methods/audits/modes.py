"""Telling the user of any mode that the search found and the chains never visited."""

from collections.abc import Mapping

import numpy as np
from scipy.special import softmax

from jaxpop.methods.proposals import sample_factor
from jaxpop.priors.batches import constrained
from jaxpop.priors.space import Space
from jaxpop.results.fit import columns_of

_LEAST_SHARE = 0.02  # of the posterior, for a mode to matter
SEVERAL_MODES = (
    "The search found several modes, which chains seldom cross between. jp.smc2 (--method smc2) "
    "keeps every one."
)


def count_modes(modes: Mapping[str, np.ndarray]) -> int:
    return int(np.sum(softmax(modes["log_mass"]) >= _LEAST_SHARE))


def missed_mode_troubles(space: Space, modes: Mapping[str, np.ndarray], u: np.ndarray) -> list[str]:
    """`modes` holds each one's point "u" and its "log_mass". `u` holds the draws, by chain."""
    if len(modes["u"]) < 2:
        return []
    draws = u.reshape(-1, space.size)[:, space.shared]
    whiten = np.linalg.inv(sample_factor(draws))

    def distances(points: np.ndarray) -> np.ndarray:
        return np.linalg.norm((points - draws.mean(axis=0)) @ whiten.T, axis=1)

    shares = softmax(modes["log_mass"])
    missed = distances(modes["u"][:, space.shared]) > distances(draws).max()
    if shares[missed].sum() < _LEAST_SHARE:
        return []
    largest = modes["u"][np.argmax(shares * missed)].astype(u.dtype)
    columns = columns_of(constrained(space, largest[None, None])[0], space.terms)
    place = ", ".join(
        f"{name}{term * (name in space.arrays)} = {value.item():.3g}"
        for (name, term), value in columns.items()
        if name in space.arrays or term == space.terms.get(name, [""])[0]
    )
    return [
        f"The posterior has more than one mode. The draws leave out one near {place}, and with it "
        f"roughly {shares[missed].sum():.0%} of the posterior. jp.smc2 (--method smc2) keeps every "
        "mode. If you know which is the real one, say so in the priors."
    ]
