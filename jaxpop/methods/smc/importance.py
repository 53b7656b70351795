"""Weights, and the evidence from independent runs, for the samplers that weigh parameters."""

from typing import Any

import jax
import numpy as np
from scipy.special import softmax

from jaxpop.base.logs import log_mean_exp
from jaxpop.filters.resampling import systematic

LARGEST_RUN_R_HAT = 1.05  # runs are short beside chains, so their R-hat is noisier
NEGLIGIBLE_SHARE = -7.0  # the log of a share of the total weight, about 0.001, that changes nothing
_LARGEST_EVIDENCE_ERROR = 0.35  # when one estimate dominates, the error nears 1 however bad it is
_COLLAPSED_ESS = 50


def effective_size(log_weights: np.ndarray) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / np.sum(softmax(log_weights) ** 2))


_systematic = jax.jit(systematic, static_argnames="n")


def resample_indices(rng: np.random.Generator, log_weights: np.ndarray, n: int) -> np.ndarray:
    """`n` indices by systematic resampling, shuffled so that repeats are not neighbours."""
    with jax.enable_x64(True):
        chosen = _systematic(softmax(np.asarray(log_weights, float)), 1 - rng.random(), n)
    return rng.permutation(np.asarray(chosen, int))


def evidence_of(log_estimates: np.ndarray) -> tuple[dict[str, Any], list[str]]:
    """A Fit's evidence from independent unbiased estimates, and a warning if they scatter."""
    centre = float(log_mean_exp(log_estimates))
    error = float(np.std(np.exp(log_estimates - centre), ddof=1) / np.sqrt(len(log_estimates)))
    troubles = []
    if not error < _LARGEST_EVIDENCE_ERROR:
        troubles.append(
            f"The log evidence rests on a few lucky draws (s.e. {error:.2f}, itself unreliable). "
            "Raise n_draws."
        )
    return {"log_evidence": centre, "log_evidence_se": error}, troubles


def collapse_troubles(ess: float, place: str = "") -> list[str]:
    if ess >= _COLLAPSED_ESS:
        return []
    return [
        f"The sample collapsed to {ess:.1f} effective draws{place}, so this posterior and its "
        "evidence are unreliable. Use jp.smc2, which moves its draws, or narrower priors or many "
        "more draws."
    ]
