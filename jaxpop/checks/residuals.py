"""Does the model fit, and does the Gaussian approximation hold?"""

import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxpop.checks.misfits import Residuals, patterns_in, shared_misfits
from jaxpop.core.calls import entry_point
from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError, JaxpopWarning, listing
from jaxpop.core.logs import log_mean_exp
from jaxpop.data.slots import limits_of, plain_series
from jaxpop.inference.rescoring import noise_free_details
from jaxpop.likelihoods.particle.particle_filter import particle_filter
from jaxpop.model.model import Model
from jaxpop.model.series import layout_of
from jaxpop.predictions.one_step import one_step_counts
from jaxpop.processes.gillespie import Gillespie
from jaxpop.processes.moments import network_of
from jaxpop.random.streams import Stream
from jaxpop.results.draws import fitted_model, params_of, spread_rows
from jaxpop.results.fit import Fit
from jaxpop.results.maximum import Maximum

_SIMULATED_COUNTS = 4000  # for each real one, shared among the draws
_FEWEST_PER_DRAW = 20


def _quantile_residuals(
    rng: np.random.Generator, simulated: np.ndarray, least: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """Return Normal scores of the counts' ranks along the last axis but one.

    NaN if nothing was simulated.

    Ties are broken at random, which makes the residuals of small counts Normal too. A bound ties
    with every count that it allows.
    """
    below = np.sum(simulated < least, axis=-2)
    tied, n = np.sum(simulated <= most, axis=-2) - below, np.sum(~np.isnan(simulated), axis=-2)
    return np.where(n > 0, ndtri((below + rng.random(n.shape) * (tied + 1)) / (n + 1)), np.nan)


@entry_point
def residuals(
    key: jax.Array, model: Model, fit: Fit, level: float = 0.9, n: int = 200
) -> pd.DataFrame:
    """Set each count beside its prediction from the unit's earlier counts, averaged over `n` draws.

    `residual` is standard Normal if the model is right, and `covered.mean()` is the coverage of the
    central intervals. `attrs["misfits"]` names each pattern that a right model would not leave,
    such as autocorrelation or a trend.
    """
    model = fitted_model(model, fit)
    if not 0 < level < 1:
        raise JaxpopError(f"level must lie between 0 and 1, not {level}.")
    data, stream, rows = fit.data, Stream.from_key(key), spread_rows(fit, n)
    per_draw = max(_SIMULATED_COUNTS // n, _FEWEST_PER_DRAW)
    predictions, rng = one_step_counts(stream.child(0), model, fit, rows, per_draw), stream.numpy()
    n_tuned = fit.diagnostics["n_parameters"] if isinstance(fit, Maximum) else 0
    tables, variables = [], {}
    counts = layout_of(model, data).counts
    for name in plain_series(counts):
        scored, limits = limits_of(counts, name)[0], limits_of(data.values, name)
        # From here on, each is (draws, simulated counts, units, times).
        simulated, means = (np.moveaxis(table, 1, 2) for table in predictions[name])
        predicted = ~np.isnan(simulated).all(axis=(0, 1))
        for unit, index in np.argwhere(~np.isnan(scored) & ~predicted)[:1]:
            raise JaxpopError(
                f"{data.place(name, unit, index)} has no prediction, since the model gave NaN or "
                "could not have given an earlier count. Check that this is the model that was "
                "fitted, or allow more counting error."
            )
        unit, index = np.nonzero(~np.isnan(scored))
        if not unit.size:
            continue
        least, most = (table[unit, index].astype(simulated.dtype) for table in limits)
        times = data.times[unit, index]
        simulated, mean = simulated[..., unit, index], np.nanmean(means[..., unit, index], (0, 1))
        together = simulated.reshape(-1, len(times))
        low, high = np.nanquantile(together, [(1 - level) / 2, (1 + level) / 2], axis=0)
        overall, by_draw = (
            _quantile_residuals(rng, each, least, most) for each in (together, simulated)
        )
        by_draw = np.where(np.isnan(by_draw), overall, by_draw)
        variables[name] = Residuals(by_draw, unit, times, mean, n_tuned)
        columns = {
            "unit": [data.label(each) for each in unit],
            "time": times,
            "variable": name,
            "count": data.values[name][unit, index],
            "mean": mean,
            "low": low,
            "high": high,
            "residual": overall,
            "covered": (most >= low) & (least <= high),
        }
        tables.append(pd.DataFrame(columns))
    table = pd.concat(tables, ignore_index=True)
    table.attrs["misfits"] = shared_misfits(table) + patterns_in(variables)
    table.attrs["naming"] = dataclasses.asdict(data.naming)  # for the plot's axes
    return table


@entry_point
def check_closure(
    key: jax.Array, model: Model, fit: Fit, n: int = 6, n_particles: int | None = None
) -> pd.DataFrame:
    """Set each unit's Gaussian log-likelihood beside the exact-simulation one, at `n` posterior
    draws.

    `gap` is exact less Gaussian, and `matters` marks one beyond both 0.5 and three standard errors.
    `worst_time` is the count that adds most to it. A gap of -inf means that no simulated path met
    the unit's counts. `n_particles` is 2,000, or 10,000 for counts without error.
    """
    model = fitted_model(model, fit)
    data, p = fit.data, params_of(model, fit, spread_rows(fit, n))
    exact = model.replace(process=Gillespie(network_of(model, "check_closure")))
    if isinstance(model.process, Gillespie):
        exact = model
    gaussian = noise_free_details(model, fit, p).contributions
    n_particles = n_particles or (
        10_000 if set(data.values) & set(model.traits.exactly_observed) else 2000
    )
    with warnings.catch_warnings(
        action="ignore", category=JaxpopWarning
    ):  # the table reports failures
        run = particle_filter(key, exact, p, data, n_particles, n_replicates=2, summaries=False)
    replicates = np.asarray(run.contributions, float).reshape(n, 2, *data.times.shape)
    particle = log_mean_exp(replicates.sum(axis=-1), axis=1)
    with np.errstate(invalid="ignore"):
        gaps = particle - gaussian.sum(axis=-1)
        noise = np.sqrt(
            np.mean(np.diff(replicates.sum(axis=-1), axis=1)[:, 0] ** 2, axis=0) / (4 * n)
        )
        worst = np.abs(log_mean_exp(replicates, axis=1) - gaussian).mean(axis=0).argmax(axis=-1)
        gap, units = gaps.mean(axis=0), np.arange(data.n_units)
        table = pd.DataFrame(
            {
                "unit": [data.label(unit) for unit in units],
                "gaussian": gaussian.sum(axis=-1).mean(axis=0),
                "exact": particle.mean(axis=0),
                "gap": gap,
                "gap_se": noise,
                "gap_sd_over_draws": gaps.std(axis=0),
                "worst_time": data.times[units, worst],
                "count_there": next(iter(data.values.values()))[units, worst],
                "matters": ~np.isfinite(gap) | ((np.abs(gap) > 0.5) & (np.abs(gap) > 3 * noise)),
            }
        )
    if table["matters"].any():
        flagged = table[table["matters"]]
        places = (
            f"{u} at time {t:g}"
            for u, t in zip(flagged["unit"], flagged["worst_time"], strict=True)
        )
        warn(Code.CLOSURE_DIFFERS(n=len(flagged), total=len(table), places=listing(places, 4)))
    return table
