"""Akaike's criterion for maximised models, beside ARMA baselines."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpop.comparisons.arma import arma_baseline
from jaxpop.comparisons.comparable import (
    Measure,
    require_same_counts,
    require_same_measure,
    warn_of_poor_approximations,
)
from jaxpop.core.errors import JaxpopError
from jaxpop.results.maximum import Maximum


def aic_table(
    maxima: Mapping[str, Maximum], arma: Sequence[tuple[int, int]] = (), since: float | None = None
) -> pd.DataFrame:
    """Tabulate the log-likelihood and AIC of each model, best first, over the same counts.

    Args:
        arma: the orders (p, q) of ARMA models to fit to the counts as baselines. If the models
            score the counts by a mass, then so do these, by rounding each prediction.
        since: score only the counts from this time on, given the earlier ones. This compares models
            that were fitted from different first counts, as a delay model must be.
    """
    if (
        not isinstance(maxima, Mapping)
        or not maxima
        or not all(isinstance(m, Maximum) for m in maxima.values())
    ):
        raise JaxpopError(
            "Give a dict from each model's name to its result from jp.maximize, jp.if2 or "
            "jp.gradient_ascent."
        )
    if since is None:
        require_same_counts(maxima)
    rows, seen = [], set()
    for name, best in maxima.items():
        data, value = best.data, best.log_likelihood
        unscored = data.n_counts > best._n_scored
        if since is not None:
            kept = data.times >= since
            value -= best.extras["contributions"][~kept].sum()
            seen.add(
                np.nan_to_num(
                    [table[kept] for table in (data.times, *data.values.values())], nan=-1
                ).tobytes()
            )
            if len(seen) > 1 or (unscored and kept[:, 0].any()):
                raise JaxpopError(
                    f"From time {since:g}, {name!r} did not score the same data as the others. "
                    "Raise since."
                )
        elif arma and unscored:
            raise JaxpopError(
                f"{name!r} does not score its first count, as ARMA does. Set since to the second "
                "time."
            )
        rows.append(
            (name, value, best.standard_error, best.diagnostics["n_parameters"], best.converged)
        )
    longest = max((best.data for best in maxima.values()), key=lambda data: data.n_counts)
    measures = {name: Measure.recorded(best) for name, best in maxima.items()}
    variable = next(iter(longest.values))
    as_mass = any(each.is_mass(variable) for each in measures.values())
    baselines = {"ARMA": Measure(() if as_mass else (variable,), {})} if arma else {}
    require_same_measure(baselines | measures, longest)
    warn_of_poor_approximations(maxima)  # convergence has a column of its own
    for p, q in arma:
        scores, converged = arma_baseline(longest, (p, q), as_mass)
        value = scores[longest.times[0] >= (-np.inf if since is None else since)].sum()
        rows.append((f"ARMA({p}, {q})", value, 0.0, p + q + 2, converged))
    table = pd.DataFrame(
        rows, columns=["model", "log_likelihood", "standard_error", "n_parameters", "converged"]
    )
    table["aic"] = 2 * table["n_parameters"] - 2 * table["log_likelihood"]
    return (
        table.assign(difference=table["aic"] - table["aic"].min())
        .sort_values("aic")
        .set_index("model")
    )
