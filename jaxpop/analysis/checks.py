"""Does the model fit, and does the Gaussian approximation hold?"""

import warnings

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxpop.analysis.draws import params_of, spread_rows
from jaxpop.analysis.scoring import noise_free_scores
from jaxpop.base.errors import JaxpopWarning, listing, warn
from jaxpop.base.logs import log_mean_exp
from jaxpop.filters.gaussian_update import Prediction
from jaxpop.filters.particle import particle_filter
from jaxpop.model.model import Model
from jaxpop.model.series import series_of
from jaxpop.processes.gillespie import Gillespie
from jaxpop.processes.moments import network_of
from jaxpop.random.streams import Stream
from jaxpop.results.fit import Fit

_COUNTS_PER_DRAW = 20


def _simulated_counts(rng: np.random.Generator, family: str, predicted: Prediction) -> np.ndarray:
    """Counts from the laws that the Gaussian filter scores them under."""
    mean, variance, floor = (np.repeat(table, _COUNTS_PER_DRAW, axis=0) for table in predicted)
    noise, variance = rng.normal(size=mean.shape), np.maximum(variance, 0)
    normal, level = mean + np.sqrt(variance) * noise, np.fmax(mean - floor, 1e-9)
    if family == "lognormal":
        spread = np.log1p(variance / level**2)
        return floor + level * np.exp(np.sqrt(spread) * noise - spread / 2)
    if family != "count":
        return normal
    size = level**2 / np.fmax(variance - level, 1e-6 * level)
    return np.where(
        variance > 0.999 * mean, rng.poisson(rng.gamma(size, level / size)), np.round(normal)
    )


def shared_misfits(table: pd.DataFrame) -> list[str]:
    """The times at which the units' `residuals` lean one way, which coverage alone would miss."""
    groups = table.groupby(["variable", "time"])["residual"].agg(["mean", "size"])
    limit = -ndtri(0.0005 / len(groups))  # a right model is flagged once in a thousand fits
    leaning = groups[(groups["size"] > 1) & (groups["mean"].abs() * groups["size"] ** 0.5 > limit)]
    if leaning.empty:
        return []
    places = ", ".join(
        f"too {'low' if mean > 0 else 'high'} for {name!r} at time {time:g}"
        for (name, time), mean in leaning["mean"].items()
    )
    return [
        f"Across the units, predictions are {places}. The model misses something that they share, "
        "such as the weather or the shape of the peak."
    ]


def residuals(
    key: jax.Array, model: Model, fit: Fit, level: float = 0.9, n: int = 200
) -> pd.DataFrame:
    """Each count beside its prediction from the unit's earlier counts, averaged over the posterior.

    `residual` is standard Normal if the model is right, and `covered.mean()` is the coverage of the
    central intervals. The model must be deterministic, or run a network.
    """
    data, rng = fit.data, Stream.from_key(key).numpy()
    predictions = noise_free_scores(model, fit, params_of(model, fit, spread_rows(fit, n)))[1]
    tables = []
    for name, scored in series_of(model, data).counts.items():
        unit, index = np.nonzero(~np.isnan(scored))
        counts = data.values[name][unit, index]
        predicted = Prediction(*(table[:, unit, index] for table in predictions[name]))
        simulated = _simulated_counts(rng, model.traits.families[name], predicted)
        low, high = np.nanquantile(simulated, [(1 - level) / 2, (1 + level) / 2], axis=0)
        # Ties are broken at random, which makes the residuals of small counts Normal too.
        rank = np.sum(simulated < counts, axis=0) + rng.random(len(counts)) * (
            np.sum(simulated == counts, axis=0) + 1
        )
        tables.append(
            pd.DataFrame(
                {
                    "unit": [data.label(each) for each in unit],
                    "time": data.times[unit, index],
                    "variable": name,
                    "count": counts,
                    "mean": np.nanmean(predicted.mean, axis=0),
                    "low": low,
                    "high": high,
                    "residual": ndtri(rank / (len(simulated) + 1)),
                    "covered": (counts >= low) & (counts <= high),
                }
            )
        )
    return pd.concat(tables, ignore_index=True)


def check_closure(
    key: jax.Array, model: Model, fit: Fit, n: int = 6, n_particles: int | None = None
) -> pd.DataFrame:
    """Each unit's Gaussian log-likelihood beside the exact-simulation one, at `n` posterior draws.

    `gap` is exact less Gaussian, and `matters` marks one beyond both 0.5 and three standard errors.
    `worst_time` is the count that adds most to it. A gap of -inf means that no simulated path met
    the unit's counts. `n_particles` is 2,000, or 10,000 for counts without error.
    """
    data, p = fit.data, params_of(model, fit, spread_rows(fit, n))
    exact = model.replace(process=Gillespie(network_of(model, "check_closure")))
    if isinstance(model.process, Gillespie):
        exact = model
    gaussian = noise_free_scores(model, fit, p)[0]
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
        warn(
            f"The Gaussian likelihood differs from the exact one in {len(flagged)} of "
            f"{len(table)} units: {listing(places, 4)}. It is weakest at counts near zero and at "
            "outliers. jp.pmmh needs no approximation."
        )
    return table
