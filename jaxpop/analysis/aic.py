"""Akaike's criterion for maximised models, beside ARMA baselines."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpop.analysis.evidence import require_same_counts
from jaxpop.base.errors import JaxpopError, optional
from jaxpop.data.counts import Counts
from jaxpop.results.maximum import Maximum


def _arma_row(data: Counts, order: tuple[int, int], since: float) -> tuple:
    arima = optional("statsmodels.tsa.arima.model", "arma", "An ARMA baseline")
    times = data.times[0]
    if (
        data.n_units > 1
        or len(data.values) > 1
        or not np.allclose(np.diff(times), times[1] - times[0])
    ):
        raise JaxpopError("An ARMA baseline needs one series at evenly spaced times.")
    counts = next(iter(data.values.values()))[0]
    scale = np.nanstd(counts)  # the optimiser stalls on counts in the thousands
    model = arima.ARIMA(counts / scale, order=(order[0], 0, order[1]))
    rng, fits = np.random.default_rng(0), []
    with warnings.catch_warnings(action="ignore"):  # convergence goes into the table instead
        usual = model.untransform_params(model.start_params)
        for spread in (0, *[0.7] * 4 * (min(order) > 0)):  # mixed models have several maxima
            start = model.transform_params(usual + spread * rng.normal(size=len(usual)))
            try:
                fits.append(model.fit(start, method_kwargs={"maxiter": 300}, cov_type="none"))
            except np.linalg.LinAlgError:
                continue
    # Beside a unit root the Kalman recursion can break down, and score counts as exactly zero.
    best = max(
        fits, key=lambda fit: fit.llf if (fit.llf_obs[~np.isnan(counts)] != 0).all() else -np.inf
    )
    kept = (times >= since) & ~np.isnan(counts)
    value = np.sum(best.llf_obs[kept] - np.log(scale))
    return (
        f"ARMA({order[0]}, {order[1]})",
        value,
        0.0,
        sum(order) + 2,
        bool(best.mle_retvals["converged"]),
    )


def aic_table(
    maxima: Mapping[str, Maximum], arma: Sequence[tuple[int, int]] = (), since: float | None = None
) -> pd.DataFrame:
    """Log-likelihood and AIC of each model, best first, over the same counts.

    Args:
        arma: the orders (p, q) of ARMA models to fit to the counts as baselines.
        since: score only the counts from this time on, given the earlier ones. This compares models
            that were fitted from different first counts, as a delay model must be.
    """
    if (
        not isinstance(maxima, Mapping)
        or not maxima
        or not all(isinstance(m, Maximum) for m in maxima.values())
    ):
        raise JaxpopError(
            "Give a dict from each model's name to its result from jp.if2 or jp.gradient_ascent."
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
    rows += [_arma_row(longest, order, -np.inf if since is None else since) for order in arma]
    table = pd.DataFrame(
        rows, columns=["model", "log_likelihood", "standard_error", "n_parameters", "converged"]
    )
    table["aic"] = 2 * table["n_parameters"] - 2 * table["log_likelihood"]
    return (
        table.assign(difference=table["aic"] - table["aic"].min())
        .sort_values("aic")
        .set_index("model")
    )
