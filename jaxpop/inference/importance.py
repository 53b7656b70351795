"""Weights, and the evidence from independent runs, for the samplers that weigh parameters."""

from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

LARGEST_R_HAT = 1.05  # runs are short beside chains, so their R-hat is noisier


def effective_size(log_weights: np.ndarray) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / np.sum(softmax(log_weights) ** 2))


def resample_indices(rng: np.random.Generator, log_weights: np.ndarray, n: int) -> np.ndarray:
    """Systematic resampling, shuffled so that repeats are not neighbours."""
    shares = np.cumsum(softmax(np.asarray(log_weights, float)))
    return rng.permutation(
        np.searchsorted(shares / shares[-1], (np.arange(n) + 1 - rng.random()) / n)
    )


def log_mean(log_values: np.ndarray, axis: int | None = None) -> Any:
    n = np.size(log_values) if axis is None else np.shape(log_values)[axis]
    return logsumexp(np.asarray(log_values, float), axis=axis) - np.log(n)


def evidence_of(log_estimates: np.ndarray) -> tuple[dict[str, Any], list[str]]:
    """A Fit's evidence from independent unbiased estimates, and a warning if they scatter."""
    centre = float(log_mean(log_estimates))
    error = float(np.std(np.exp(log_estimates - centre), ddof=1) / np.sqrt(len(log_estimates)))
    troubles = []
    if not error < 0.35:  # when one estimate dominates this error nears 1, however bad the truth
        troubles.append(
            f"The log evidence rests on a few lucky draws (s.e. {error:.2f}, itself unreliable). "
            "Raise n_draws."
        )
    return {"log_evidence": centre, "log_evidence_se": error}, troubles


def collapse_troubles(ess: float, place: str = "") -> list[str]:
    if ess >= 50:
        return []
    return [
        f"The sample collapsed to {ess:.1f} effective draws{place}, so this posterior and its "
        "evidence are unreliable. Use jp.smc2, which moves its draws, or narrower priors or many "
        "more draws."
    ]
