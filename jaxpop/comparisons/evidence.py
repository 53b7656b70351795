"""Bayes factors and posterior model probabilities."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxpop.comparisons.comparable import (
    Measure,
    require_same_counts,
    require_same_measure,
    warn_of_doubtful_fits,
)
from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError, listing, require_positive
from jaxpop.results.fit import Fit
from jaxpop.results.standing import Standing


def bayes_factors(
    fits: Mapping[str, Fit], prior: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """Tabulate each model's log evidence, log Bayes factor against the best, and posterior
    probability.

    Errors are Monte Carlo standard errors. `prior` gives the models' weights, by default equal.
    """
    require_same_counts(fits)
    if lacking := [name for name, fit in fits.items() if fit.log_evidence is None]:
        raise JaxpopError(
            f"{listing(lacking)} has no evidence, which only an exact fit with proper priors has. "
            "Run jp.fit or jp.smc2 to its end, or jp.sir(..., draw_from=fit)."
        )
    measures = {name: Measure.recorded(fit) for name, fit in fits.items()}
    require_same_measure(measures, next(iter(fits.values())).data)
    warn_of_doubtful_fits(fits)
    if blurred := [name for name, fit in fits.items() if fit.standing is Standing.APPROXIMATE]:
        warn(Code.EVIDENCE_WITH_A_GAP(names=listing(blurred)))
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
