"""When a Normal density at a whole number can stand in for the chance of that number.

The closure scores a count without error by a Normal density. If the sd is well above 1, that is
the chance that the Normal rounds to the count. If it is small, the density can exceed 1.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy  # whose stats, which is slow to import, then loads at its first use
from scipy.special import log_ndtr

from jaxpop.data.slots import plain_series
from jaxpop.likelihoods.gaussian.update import Prediction
from jaxpop.likelihoods.interface import Likelihood

_WIDE_SD = 2.0  # from here on, the two differ by about 1% for a typical count


def rounded_normal_log_mass(count: Any, mean: Any, sd: Any) -> np.ndarray:
    """Return the log of the chance that a Normal lies within a half of `count`."""
    distance = np.abs(count - mean)  # mirrored into the lower tail, which keeps its digits
    upper, lower = log_ndtr((0.5 - distance) / sd), log_ndtr((-0.5 - distance) / sd)
    return upper + np.log(-np.expm1(lower - upper))


def stand_ins(likelihood: Likelihood) -> list[str]:
    """Return the variables whose density only approximates the model's own mass."""
    kind = likelihood.kind
    if kind.accuracy != "approximate" or not likelihood.predicts:
        return []
    plain = plain_series(likelihood.series.counts)
    return [
        name
        for name in likelihood.variables_of("exact")
        if name in (kind.densities or ()) and name in plain
    ]


def rounding_gaps(
    likelihood: Likelihood, predictions: Mapping[str, Prediction]
) -> dict[str, float]:
    """Return, for each of the `stand_ins`, how many log units its densities are from masses, in
    all.

    The predictions are (draws, units, times), and the gaps are averaged over the draws.
    """
    gaps = {}
    for name in stand_ins(likelihood):
        mean, variance = (np.asarray(table, float) for table in predictions[name][:2])
        counts = np.broadcast_to(likelihood.series.counts[name], mean.shape)
        # A zero, and a count that is certain, are scored by their chance already.
        narrow = (np.abs(counts) > 0) & (variance > 0) & (variance < _WIDE_SD**2)
        terms = counts[narrow], mean[narrow], np.sqrt(variance[narrow])
        differences = scipy.stats.norm.logpdf(*terms) - rounded_normal_log_mass(*terms)
        gaps[name] = float(np.abs(differences).sum() / len(mean))
    return gaps
