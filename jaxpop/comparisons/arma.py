"""ARMA models, the baselines that a mechanistic model should beat."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from jaxpop.core.errors import JaxpopError, optional
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.rounding import rounded_normal_log_mass

_NEGLIGIBLE = 0.1  # in log units, summed over the counts


class Baseline(NamedTuple):
    log_likelihoods: np.ndarray  # of each count given the earlier ones, and 0 if it is missing
    converged: bool


def _best_normal_fit(model: Any, mixed: bool, seen: np.ndarray) -> Any:
    rng, fits = np.random.default_rng(0), []
    usual = model.untransform_params(model.start_params)
    for spread in (0, *[0.7] * 4 * mixed):  # mixed models have several maxima
        start = model.transform_params(usual + spread * rng.normal(size=len(usual)))
        try:
            fits.append(model.fit(start, method_kwargs={"maxiter": 300}, cov_type="none"))
        except np.linalg.LinAlgError:
            continue
    # Beside a unit root the Kalman recursion can break down, and score counts as exactly zero.
    return max(fits, key=lambda fit: fit.llf if (fit.llf_obs[seen] != 0).all() else -np.inf)


def arma_baseline(data: Counts, order: tuple[int, int], as_mass: bool) -> Baseline:
    """Fit the best ARMA(p, q).

    `as_mass` rounds each one-step Normal prediction to a whole number.
    """
    arima = optional("statsmodels.tsa.arima.model", "arma", "An ARMA baseline")
    times = data.times[0]
    if (
        data.n_units > 1
        or len(data.values) > 1
        or not np.allclose(np.diff(times), times[1] - times[0])
    ):
        raise JaxpopError("An ARMA baseline needs one series at evenly spaced times.")
    counts = next(iter(data.values.values()))[0]
    seen, scale = ~np.isnan(counts), np.nanstd(counts)  # the optimiser stalls on large counts
    if not scale > 0:
        raise JaxpopError("An ARMA baseline needs counts that vary. Leave out arma=.")
    model = arima.ARIMA(counts / scale, order=(order[0], 0, order[1]))

    def log_masses(u: np.ndarray) -> np.ndarray:
        run = model.filter(model.transform_params(u), return_ssm=True)
        mean, sd = scale * run.forecasts[0], scale * np.sqrt(run.forecasts_error_cov[0, 0])
        return np.where(seen, rounded_normal_log_mass(counts, mean, sd), 0)

    with warnings.catch_warnings(action="ignore"):  # convergence goes into the table instead
        best = _best_normal_fit(model, min(order) > 0, seen)
        scores = np.where(seen, best.llf_obs - np.log(scale), 0)
        converged = bool(best.mle_retvals["converged"])
        if not as_mass:
            return Baseline(scores, converged)
        u = model.untransform_params(best.params)
        if np.abs(log_masses(u) - scores).sum() > _NEGLIGIBLE:  # small counts move the maximum
            found = optimize.minimize(
                lambda u: np.nan_to_num(-log_masses(u).sum(), nan=np.inf), u, method="Powell"
            )
            u, converged = found.x, bool(found.success)
        return Baseline(log_masses(u), converged)
