"""Conditioning a state's mean and covariance on one count.

The update is the best linear one, so it needs only the observation's mean and variance. The count
is scored under a distribution of its own kind with the predicted moments: negative binomial for
counts, log-normal for log-scale errors, and Normal otherwise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm

from jaxpop.base.gradients import safe_divide
from jaxpop.model.model import Model
from jaxpop.model.process import Params
from jaxpop.random.distributions import mean_and_variance, peel
from jaxpop.random.masses import negative_binomial_log_mass

_TINY = 1e-9


class Prediction(NamedTuple):
    """A count's moments given the earlier counts. A log-normal count lies above `floor`."""

    mean: jax.Array
    variance: jax.Array
    floor: jax.Array


def _log_score(family: str, predicted: Prediction, count: jax.Array) -> jax.Array:
    mean, variance, floor = predicted
    known = variance <= 0  # an extinct population, or a count at the very start
    variance = jnp.where(known, 1, variance)
    score = norm.logpdf(count, mean, jnp.sqrt(variance))
    if family == "exact":
        # A Normal density at zero grows without bound as a population dies, but a chance cannot.
        score = jnp.where(count == 0, log_ndtr((0.5 - mean) / jnp.sqrt(variance)), score)
    elif family == "count":
        positive = jnp.maximum(mean, _TINY)
        size = positive**2 / jnp.maximum(variance - positive, 1e-6 * positive)
        mass = negative_binomial_log_mass(count, positive, size)
        score = jnp.where(variance > 0.999 * mean, mass, score)
        known |= mean <= 0
    elif family == "lognormal":
        above, level = jnp.maximum(count - floor, _TINY), jnp.maximum(mean - floor, _TINY)
        spread = jnp.log1p(variance / level**2)
        score = norm.logpdf(jnp.log(above), jnp.log(level) - spread / 2, jnp.sqrt(spread))
        score = jnp.where(count > floor, score - jnp.log(above), -jnp.inf)
    score = jnp.where(known, jnp.where(jnp.abs(count - mean) < 1e-6, 0, -jnp.inf), score)
    return jnp.where(predicted.variance < -1e-6, jnp.nan, score)


def update(
    model: Model,
    species: tuple[str, ...],
    name: str,
    mean: jax.Array,
    cov: jax.Array,
    p: Params,
    t: jax.Array,
    count: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array, Prediction]:
    """One unit's new mean and covariance, the count's log score, and its prediction."""

    def law(vector: jax.Array) -> object:
        return model.laws(dict(zip(species, vector, strict=True)), p, t)[name]

    def count_moments(vector: jax.Array) -> jax.Array:
        return jnp.stack(mean_and_variance(law(vector)))

    def inside(vector: jax.Array) -> jax.Array:
        return jnp.maximum(vector, _TINY)  # count distributions have no derivative at a zero mean

    seen, family = ~jnp.isnan(count), model.traits.families[name]
    state = model.traits.exactly_observed.get(name)
    if state:
        row = species.index(state)
        link, expected, signal, noise = cov[row], mean[row], cov[row, row], jnp.zeros(())
    else:
        point = inside(mean)
        at_point, slopes = count_moments(point), jax.jacfwd(count_moments)(point)
        bends = jax.jacfwd(jax.jacfwd(count_moments))(point)
        expected, noise = (
            at_point
            + jnp.sum(slopes * (mean - point)[None], axis=1)
            + jnp.sum(bends * cov[None], axis=(1, 2)) / 2
        )
        link = jnp.sum(cov * slopes[:1], axis=1)
        signal = jnp.sum(link * slopes[0])
    floor = peel(law(inside(mean)))[1] if family == "lognormal" else 0.0
    predicted = Prediction(expected, signal + noise, floor + jnp.zeros(()))
    count = jnp.where(seen, count, 1)
    gain = jnp.where(seen, safe_divide(link, predicted.variance), 0)
    new_mean, explained = mean + gain * (count - expected), gain[:, None] * link[None]
    new_cov = cov - explained
    if state:  # exactly, so that rounding leaves no ghost of an extinct population
        new_mean = new_mean.at[row].set(jnp.where(seen, count, mean[row]))
        new_cov = jnp.where(seen, new_cov.at[row].set(0).at[:, row].set(0), cov)
    elif family != "exact":
        # Counting error grows with the count, so a high count leaves more doubt than a low one.
        # This factor is exact for conjugate pairs, such as a Poisson count of a Gamma (Morris
        # 1983).
        typical = at_point[1] + jnp.sum(bends[1] * explained) / 2
        factor = safe_divide(count_moments(inside(new_mean))[1] - typical, typical)
        new_cov += explained * safe_divide(noise, signal) * factor
    return new_mean, new_cov, jnp.where(seen, _log_score(family, predicted, count), 0), predicted
