"""Conditioning a state's mean and covariance on one count.

The state x has the mean m and covariance P. Given x, the count y has the mean h(x) and variance
v(x). With h and v expanded to second order about m, and ' for a derivative in x:

    expected = h(m) + trace(h'' P) / 2      the count's mean
    noise    = v(m) + trace(v'' P) / 2      its variance from counting error
    signal   = h'^T P h'                    its variance from doubt about the state
    cross    = P h'                         its covariance with the state

The best linear update is then Kalman's:

    new m     = m + cross (y - expected) / (signal + noise)
    explained = cross cross^T / (signal + noise)
    new P     = P - explained

Where counting error grows with the count, a high count leaves more doubt than a low one, which a
linear update misses. So, with `typical` the average of v(new m) over the counts that might be seen:

    typical = v(m) + trace(v'' explained) / 2
    new P  += explained (noise / signal) (v(new m) - typical) / typical

That is exact for conjugate pairs, such as a Poisson count of a Gamma (Morris 1983).

The count is scored under a distribution of its own kind with the predicted mean and variance:
negative binomial for counts, log-normal for log-scale errors, and Normal otherwise.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from jaxpop.core.gradients import safe_divide
from jaxpop.data.slots import slot_of
from jaxpop.distributions.interface import mean_and_variance
from jaxpop.distributions.masses import negative_binomial_log_mass
from jaxpop.distributions.normal_tail import log_ndtr
from jaxpop.model.model import Model
from jaxpop.model.observation import series_floor, series_moments
from jaxpop.model.process import Params, State

TINY = 1e-9  # stands in for zero wherever a log or a derivative needs a positive number
_ROUNDING = 1e-6  # a difference this small is taken for rounding error
_NEARLY_POISSON = 0.999  # a variance this near its mean is still scored as a count's


class Prediction(NamedTuple):
    """A count's moments given the earlier counts. A log-normal count lies above `floor`."""

    mean: jax.Array
    variance: jax.Array
    floor: jax.Array


def log_score(family: str, predicted: Prediction, count: jax.Array) -> jax.Array:
    """Return a count's score under the law of its family that has the predicted moments."""
    mean, variance, floor = predicted
    known = variance <= 0  # an extinct population, or a count at the very start
    variance = jnp.where(known, 1, variance)
    score = norm.logpdf(count, mean, jnp.sqrt(variance))
    if family == "exact":
        # A Normal density at zero grows without bound as a population dies, but a chance cannot.
        score = jnp.where(count == 0, log_ndtr((0.5 - mean) / jnp.sqrt(variance)), score)
    elif family == "count":
        positive = jnp.maximum(mean, TINY)
        size = positive**2 / jnp.maximum(variance - positive, _ROUNDING * positive)
        mass = negative_binomial_log_mass(count, positive, size)
        score = jnp.where(variance > _NEARLY_POISSON * mean, mass, score)
        known |= mean <= 0
    elif family == "lognormal":
        above, level = jnp.maximum(count - floor, TINY), jnp.maximum(mean - floor, TINY)
        spread = jnp.log1p(variance / level**2)
        score = norm.logpdf(jnp.log(above), jnp.log(level) - spread / 2, jnp.sqrt(spread))
        score = jnp.where(count > floor, score - jnp.log(above), -jnp.inf)
    score = jnp.where(known, jnp.where(jnp.abs(count - mean) < _ROUNDING, 0, -jnp.inf), score)
    return jnp.where(predicted.variance < -_ROUNDING, jnp.nan, score)


def _beyond(family: str, predicted: Prediction, bound: str, limit: jax.Array) -> tuple:
    """Update the moments for a count that is known only to lie beyond a limit, with its prediction
    taken as Normal.

    Returns the log chance of that, the count's expected gap from its prediction, and the share of
    its variance that is resolved.
    """
    side = 1 if ">" in bound else -1
    if family in ("count", "exact"):  # midway between the last whole number outside and the first
        limit = side * (
            jnp.ceil(side * limit) - 0.5 if "=" in bound else jnp.floor(side * limit) + 0.5
        )
    sd = jnp.sqrt(jnp.maximum(predicted.variance, TINY))
    z = side * (predicted.mean - limit) / sd
    near = jnp.clip(z, -30, 30)
    hazard = jnp.exp(norm.logpdf(near) - log_ndtr(near))
    return log_ndtr(z), side * sd * hazard, jnp.clip(hazard * (hazard + near), 0, 1)


class Observation(NamedTuple):
    """How one count depends on the state."""

    #: From the part of the state that it reads, the pair (h, v).
    moments: Callable[[jax.Array], jax.Array]
    read: Any  # the places of that part
    lowest: Any  # for each of them, below which the count's law has no derivative
    family: str
    bound: str
    floor: Any
    row: int | None = None  # of the state that it counts without error, if it is known to


def condition(
    observation: Observation, count: jax.Array, mean: jax.Array, cov: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, Prediction]:
    """Return one unit's new mean and covariance, the count's log score, and its prediction."""
    count_moments, read, lowest, family, bound, floor, row = observation
    seen = ~jnp.isnan(count)
    if row is not None:
        cross, expected, signal, noise = cov[row], mean[row], cov[row, row], jnp.zeros(())
    else:
        point = jnp.maximum(mean[read], lowest)
        at_point, slopes = count_moments(point), jax.jacfwd(count_moments)(point)
        curvatures = jax.jacfwd(jax.jacfwd(count_moments))(point)
        expected, noise = (
            at_point
            + jnp.sum(slopes * (mean[read] - point)[None], axis=1)
            + jnp.sum(curvatures * cov[read][:, read][None], axis=(1, 2)) / 2
        )
        cross = jnp.sum(cov[:, read] * slopes[:1], axis=1)
        signal = jnp.sum(cross[read] * slopes[0])
    predicted = Prediction(expected, signal + noise, floor + jnp.zeros(()))
    count = jnp.where(seen, count, 1)
    gain = jnp.where(seen, safe_divide(cross, predicted.variance), 0)
    if bound:
        score, shift, share = _beyond(family, predicted, bound, count)
        new_cov = cov - share * gain[:, None] * cross[None]
        return mean + gain * shift, new_cov, jnp.where(seen, score, 0), predicted
    new_mean, explained = mean + gain * (count - expected), gain[:, None] * cross[None]
    new_cov = cov - explained
    if row is not None:  # exactly, so that rounding leaves no ghost of an extinct population
        new_mean = new_mean.at[row].set(jnp.where(seen, count, mean[row]))
        new_cov = jnp.where(seen, new_cov.at[row].set(0).at[:, row].set(0), cov)
    elif family != "exact":
        typical = at_point[1] + jnp.sum(curvatures[1] * explained[read][:, read]) / 2
        moved = count_moments(jnp.maximum(new_mean[read], lowest))[1]
        new_cov += explained * safe_divide(noise, signal) * safe_divide(moved - typical, typical)
    return new_mean, new_cov, jnp.where(seen, log_score(family, predicted, count), 0), predicted


def update(
    model: Model,
    species: tuple[str, ...],
    name: str,
    p: Params,
    mean: jax.Array,
    cov: jax.Array,
    t: jax.Array,
    counts: State,
) -> tuple[jax.Array, jax.Array, jax.Array, Prediction]:
    """`condition` a network's moments on the series with this name."""

    def laws(vector: jax.Array) -> Mapping[str, Any]:
        return model.laws(dict(zip(species, vector, strict=True)), p, t)

    def moments(vector: jax.Array) -> jax.Array:
        return jnp.stack(series_moments(laws(vector), name, counts, mean_and_variance))

    family, bound = model.family(name), slot_of(name, model.observed).bound
    floor = series_floor(laws(jnp.maximum(mean, TINY)), name) if family == "lognormal" else 0.0
    state = model.traits.exactly_observed.get(name)
    row = species.index(state) if state else None
    observation = Observation(moments, slice(None), TINY, family, bound, floor, row)
    return condition(observation, counts[name], mean, cov)
