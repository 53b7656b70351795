"""Counts simulated from a fit's prediction of each count, given the unit's earlier ones.

A fit is checked under the kind of likelihood that it used. Only the closure's predictions come
from a stand-in for the observation laws, since that is how it scored the counts. Where exact counts
change by only a few, its Normal would condemn a right model, so particles predict those.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import compiled, float_type, map_items, require_memory
from jaxpop.core.errors import JaxpopError
from jaxpop.core.pytrees import take
from jaxpop.core.status import widen_if_it_may_help
from jaxpop.inference.rescoring import (
    filtered_states,
    fitted_particles,
    noise_free_details,
    noise_free_likelihood,
    own_likelihood,
    scoring_precision,
)
from jaxpop.likelihoods.gaussian.update import Prediction
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.likelihoods.particle.one_step import Simulated, counts_one_step_ahead, simulate_counts
from jaxpop.model.model import Model
from jaxpop.model.process import State
from jaxpop.model.series import Series, series_of
from jaxpop.random.streams import Stream
from jaxpop.results.draws import params_of, pooled
from jaxpop.results.fit import Fit

_FEWEST_PARTICLES = 256
_PARTICLE_MULTIPLES = 1, 8  # the second is tried if most of a unit's filters died
_NARROW_VARIANCE = 4.0  # below which a whole count's law is too skewed to be a rounded Normal


def _by_closure(
    rng: np.random.Generator, family: str, predicted: Prediction, seen: np.ndarray, n: int
) -> Simulated:
    """Draw counts from the laws that the Gaussian filter scores them under."""
    mean, variance, floor = (np.repeat(table[:, :, None], n, axis=2) for table in predicted)
    noise, variance = rng.normal(size=mean.shape), np.maximum(variance, 0)
    counts, level = mean + np.sqrt(variance) * noise, np.fmax(mean - floor, 1e-9)
    if family == "lognormal":
        spread = np.log1p(variance / level**2)
        counts = floor + level * np.exp(np.sqrt(spread) * noise - spread / 2)
    elif family == "count":
        size = level**2 / np.fmax(variance - level, 1e-6 * level)
        mixed = rng.poisson(rng.gamma(size, level / size))
        counts = np.where(variance > 0.999 * mean, mixed, np.round(counts))
    elif family == "exact" and not (seen % 1 > 0).any():  # the Normal stands in for whole numbers
        counts = np.maximum(np.round(counts), 0)
    return Simulated(counts, mean)


def _observe_paths(
    model: Model, stream: Stream, p: dict, states: State, series: Series, n: int
) -> dict[str, Simulated]:
    def observe(stream: Stream, x: State, p: dict, t: jax.Array) -> dict[str, Simulated]:
        lanes = stream.split((n,))
        return jax.vmap(lambda own: simulate_counts(model, own, x, p, t, series.counts))(lanes)

    def one_draw(stream: Stream, states: State, p: dict) -> dict[str, Simulated]:
        by_time = jax.vmap(observe, (0, 0, None, 0), 1)
        return jax.vmap(by_time)(stream, states, p | series.known, series.times)

    shape = len(next(iter(p.values()))), *series.times.shape
    return jax.vmap(one_draw)(stream.split(shape), states, p)


def _filter_ahead(likelihood: Particles, stream: Stream, p: dict, n: int) -> tuple:
    shape = next(iter(p.values())).shape

    def one(item: tuple) -> tuple:
        stream, p, unit = item[0], item[1], take(likelihood.series, item[2])
        return counts_one_step_ahead(likelihood.particle_filter, stream, p, unit, n)

    units = jnp.indices(shape)[1].ravel()
    items = stream.split(units.shape), jax.tree.map(jnp.ravel, p), units
    flat = map_items(one, items, lanes_each=max(likelihood.n_particles, n))
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), flat)


observe_paths = compiled(_observe_paths, static=("n",))
_filter_compiled = compiled(_filter_ahead, static=("n",))


def _by_paths(
    stream: Stream, model: Model, fit: Fit, p: dict, states: dict, n: int
) -> dict[str, Simulated]:
    """Draw counts of given states, to which the earlier counts add nothing."""
    with scoring_precision(fit):
        p, states = jax.tree.map(lambda table: table.astype(float_type()), (p, states))
        series = series_of(model, fit.data)
        return jax.device_get(observe_paths(model, stream, p, states, series, n=n))


def _by_particles(stream: Stream, model: Model, fit: Fit, p: dict, n: int) -> dict[str, Simulated]:
    fewest = max(fitted_particles(fit), _FEWEST_PARTICLES)
    for multiple in _PARTICLE_MULTIPLES:
        n_particles = 1 if model.traits.has_one_path else multiple * fewest
        likelihood = Particles.build(model, fit.data, n_particles)
        simulated, faults = jax.device_get(_filter_compiled(likelihood, stream, p, n=n))
        widen_if_it_may_help(faults)
        died = np.isnan(next(iter(simulated.values())).counts[..., -1]).all(axis=-1)
        if died.mean(axis=0).max() <= 0.5:
            break
    return simulated


def _predicts_without_particles(model: Model, fit: Fit) -> bool:
    own = own_likelihood(fit)
    if not (own and own.simulates):
        with contextlib.suppress(JaxpopError):  # a fit that names no likelihood may be of any model
            return noise_free_likelihood(model, fit).predicts
    return False


def _changes_by_few(model: Model, fit: Fit, predictions: dict[str, Prediction]) -> bool:
    """Say whether a variable that is counted exactly, in whole numbers, is mostly predicted
    closely.
    """
    if not getattr(model.process, "whole", False):
        return False
    for name, scored in series_of(model, fit.data).counts.items():
        variances = predictions[name].variance[:, ~np.isnan(scored)]
        is_exact = model.family(name) == "exact"
        if is_exact and variances.size and np.median(variances) < _NARROW_VARIANCE:
            return True
    return False


def one_step_counts(
    stream: Stream, model: Model, fit: Fit, rows: np.ndarray, n: int
) -> dict[str, Simulated]:
    """Draw `n` counts for each of the fit's draws in `rows`, as (draws, units, n, times)."""
    p, traits = params_of(model, fit, rows), model.traits
    n_values = 8 * len(rows) * n * fit.data.times.size * len(fit.data.values)
    require_memory("These residuals", n_values, "Fit fewer units at a time.")
    if filtered := filtered_states(stream.child(0), model, fit, p, n):
        paths = {k: v.reshape(-1, *v.shape[2:]) for k, v in filtered[0].items()}
        repeated = {name: np.repeat(table, n, axis=0) for name, table in p.items()}
        drawn = _by_paths(stream.child(1), model, fit, repeated, paths, 1)
        return jax.tree.map(lambda v: v.reshape(len(rows), n, len(v[0]), -1).swapaxes(1, 2), drawn)
    if traits.deterministic and traits.random_starts:
        if not set(model.initial) <= set(fit.states):
            return _by_particles(stream, model, fit, p, n)
        states = {name: pooled(fit.states[name], rows) for name in model.initial}
        return _by_paths(stream, model, fit, p, states, n)
    if not _predicts_without_particles(model, fit):
        return _by_particles(stream, model, fit, p, n)
    details, rng = noise_free_details(model, fit, p), stream.numpy()
    if traits.deterministic:
        return _by_paths(stream, model, fit, p, details.mean, n)
    # The closure predicts each element of a sample from those before it, as no simulation does.
    if traits.joint_axes or _changes_by_few(model, fit, details.predictions):
        simulated = _by_particles(stream, model, fit, p, n)
        # Counts that no particle reaches leave the closure, which can still say what is wrong.
        if not any(np.isnan(each.counts).all(axis=(0, 2)).any() for each in simulated.values()):
            return simulated
    return {
        name: _by_closure(rng, model.family(name), predicted, fit.data.values[name], n)
        for name, predicted in details.predictions.items()
    }
