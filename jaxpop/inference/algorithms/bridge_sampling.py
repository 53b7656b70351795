"""The evidence of a Markov chain's posterior, by bridge sampling (Meng and Wong 1996).

Let r be the unnormalised posterior over a proposal's density, and s the posterior's effective draws
over the proposal's. The evidence Z solves

    Z = mean over proposals of r / (s r + Z)  /  mean over draws of 1 / (s r + Z),

which is iterated from the median of r at the draws.
"""

import numpy as np
from scipy.special import expit

_ITERATIONS = 100  # which is ample, since it converges geometrically


def bridge_evidence(at_draws: np.ndarray, at_proposals: np.ndarray) -> tuple[float, float] | None:
    """Return the log evidence and its standard error.

    Both arguments hold the log posterior less the log density of one proposal: at the posterior's
    draws, (chains, draws), and at the proposal's own. The likelihood in them may be a noisy,
    unbiased one. The error is that of Frühwirth-Schnatter (2004).
    """
    if not np.isfinite(at_proposals).any() or at_draws.shape[1] < 4:
        return None
    n_effective = _effective(at_draws)
    odds, estimate = np.log(n_effective / len(at_proposals)), np.median(at_draws)
    for _ in range(_ITERATIONS):
        towards = expit(at_proposals - estimate + odds)
        back = expit(estimate - at_draws - odds)
        estimate += np.log(max(towards.mean(), 1e-300) / back.mean()) - odds
    variance = towards.var() / max(towards.mean(), 1e-150) ** 2 / len(towards)
    variance += back.var() / back.mean() ** 2 / _effective(back)
    return float(estimate), float(np.sqrt(variance))


def _effective(table: np.ndarray) -> float:
    from arviz_stats.base import array_stats  # which is slow to import

    with np.errstate(all="ignore"):
        return float(np.clip(np.nan_to_num(array_stats.ess(table)), 1, table.size))
