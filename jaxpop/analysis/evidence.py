"""Bayes factors and posterior model probabilities."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxpop.base.errors import JaxpopError, listing, require_positive, warn
from jaxpop.results.fit import Fit


def require_same_counts(fits: Mapping[str, Fit]) -> None:
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(fit, Fit) for fit in fits.values())
    ):
        raise JaxpopError("Give a dict from each model's name to its fit.")
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if fit.data.fingerprint() != first.data.fingerprint():
            raise JaxpopError(
                f"{first_name!r} and {name!r} saw different data, so they cannot be compared. Fit "
                "both to the same counts."
            )
        if fit._n_scored != first._n_scored:
            raise JaxpopError(
                f"{first_name!r} and {name!r} scored different data: one starts from the first "
                "counts, and the other predicts them. Start both the same way."
            )


def bayes_factors(
    fits: Mapping[str, Fit], prior: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """Each model's log evidence, log Bayes factor against the best, and posterior probability.

    Errors are Monte Carlo standard errors. `prior` gives the models' weights, by default equal.
    """
    require_same_counts(fits)
    if lacking := [name for name, fit in fits.items() if fit.log_evidence is None]:
        raise JaxpopError(
            f"{listing(lacking)} has no evidence. Run jp.smc2 to its end, or jp.sir(..., "
            "draw_from=fit)."
        )
    if doubtful := [name for name, fit in fits.items() if not fit.converged]:
        warn(
            f"The sampler warned about {listing(doubtful)}, so the comparison may be unreliable "
            "too."
        )
    weights = prior or dict.fromkeys(fits, 1.0)
    if set(weights) != set(fits):
        raise JaxpopError(f"prior needs a weight for each of {listing(fits)}.")
    require_positive(**{f"prior[{name!r}]": weight for name, weight in weights.items()})
    evidence, errors = np.array(
        [(fit.log_evidence, fit.log_evidence_se) for fit in fits.values()]
    ).T
    best, chances = evidence.argmax(), softmax(evidence + np.log([weights[name] for name in fits]))
    slopes = np.diag(chances) - np.outer(chances, chances)
    columns = {
        "log_evidence": evidence,
        "log_evidence_se": errors,
        "log_bayes_factor": evidence - evidence[best],
        "log_bayes_factor_se": np.hypot(errors, errors[best]) * (np.arange(len(fits)) != best),
        "probability": chances,
        "probability_se": np.sqrt(slopes**2 @ errors**2),
    }
    return pd.DataFrame(columns, pd.Index(list(fits), name="model")).sort_values(
        "probability", ascending=False
    )
