"""Draws of the parameters together with each unit's hidden state at its last count."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.devices import compiled, float_type, map_items, sequential_float64
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.core.pytrees import take
from jaxpop.core.status import widen_if_it_may_help
from jaxpop.data.counts import Counts
from jaxpop.inference.rescoring import filtered_states
from jaxpop.likelihoods.laplace.transitions import has_transitions
from jaxpop.likelihoods.particle.cloud import ParticleFilter
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.likelihoods.particle.passes import pass_streams, run_pass
from jaxpop.likelihoods.particle.resampling import pick
from jaxpop.likelihoods.particle.tuning import tune_particles
from jaxpop.model.model import Model
from jaxpop.model.process import Params
from jaxpop.model.series import Series
from jaxpop.random.streams import Stream
from jaxpop.results.draws import doubtful_params, has_doubt, pooled, spread_rows
from jaxpop.results.fit import Fit

_FEWEST_FILTERS = 100  # distinct parameter draws, however dear a filter is
_WORK = 2e8  # of all the filters, in simulated events, which take about 10 ns each
_MOST_WORK = 3e9  # of a further attempt with more particles
_PARTICLES = {"laplace": 32, "guided": 64, "bootstrap": 256}
_MOST_GROWTH = 64  # of those particles
#: A particle picked from a filter is biased by about one over its effective size.
_ENOUGH_PARTICLES = 10
#: The share of a unit's filters that may die. Other draws then stand in, which shifts little.
_MOST_DEAD = 0.05


class LastStates(NamedTuple):
    """Each array is (paths, units, ...)."""

    p: dict[str, np.ndarray]
    x: dict[str, np.ndarray]


def last_counted(data: Counts) -> np.ndarray:
    """Return the number of each unit's last time with a count.

    Later rows hold only known values.
    """
    counted = np.any([~np.isnan(table) for table in data.values.values()], axis=0)
    return np.max(np.where(counted, np.arange(counted.shape[1]), 0), axis=1)


def last_count_times(data: Counts) -> np.ndarray:
    return data.times[np.arange(data.n_units), last_counted(data)]


def _parameters(model: Model, fit: Fit, n: int) -> dict[str, np.ndarray]:
    if not has_doubt(fit):
        has_errors = "estimate_errors" in fit.extras
        warn(Code.SOME_DOUBT_IN_A_FORECAST() if has_errors else Code.NO_DOUBT_IN_A_FORECAST())
    return doubtful_params(model, fit, n)


def _known_parameters(model: Model, params: Params, n_units: int) -> dict[str, np.ndarray]:
    """Return them as a single draw, with the shape (1, units)."""
    p = model.values(params)
    for name, value in p.items():
        if value.shape not in ((), (n_units,), (1, n_units)):
            raise JaxpopError(
                f"params[{name!r}] must be one number, or one for each unit, not of the shape "
                f"{value.shape}."
            )
    return {name: np.broadcast_to(value, (1, n_units)) for name, value in p.items()}


def _pick(
    particle_filter: ParticleFilter,
    stream: Stream,
    p: dict,
    series: Series,
    last: jax.Array,
    n: int,
) -> tuple:
    """Return, for each draw and unit, `n` states from one filter, its last effective size, and
    faults.
    """
    shape = next(iter(p.values())).shape

    def one(item: tuple) -> tuple:
        stream, p, (unit, index) = item[0], item[1], take((series, last), item[2])
        cloud, estimate, steps = run_pass(
            particle_filter, pass_streams(stream.fold(0), unit), p, unit, until=index + 1
        )
        x = take(cloud.x, pick(stream.fold(1), jnp.exp(cloud.log_weights), n))
        is_alive = jnp.isfinite(estimate.total)
        return x, steps.ess[index] * is_alive, steps.fault

    units = jnp.indices(shape)[1].ravel()
    items = stream.split(units.shape), jax.tree.map(jnp.ravel, p), units
    flat = map_items(one, items, lanes_each=particle_filter.n_particles)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), flat)


_pick_compiled = compiled(_pick, static=("n",))


def _by_filters(
    stream: Stream, model: Model, data: Counts, p: dict, n: int, proposal: Any
) -> LastStates:
    """Pick `n` states from filters that run at some or all of the rows of `p`."""
    n_draws = len(next(iter(p.values())))
    if proposal == "auto" and has_transitions(model, data.values):
        proposal = "laplace"
    x: Any = None
    rows = ess = np.zeros(0)
    with sequential_float64(data.n_units) if proposal == "laplace" else contextlib.nullcontext():
        likelihood = Particles.build(model, data, None, proposal)
        work = likelihood.work({}) * model.traits.state_size / len(model.initial)

        def variance_with(size: int) -> float:
            """Run the filters, and return one over the least effective size of any unit."""
            nonlocal x, rows, ess
            n_filters = min(n_draws, max(int(_WORK / (work * size)), _FEWEST_FILTERS))
            rows = np.linspace(0, n_draws - 1, n_filters).round().astype(int)
            x, ess, faults = jax.device_get(
                _pick_compiled(
                    likelihood.with_particles(size).particle_filter,
                    stream.child(size),
                    {name: table[rows].astype(float_type()) for name, table in p.items()},
                    likelihood.series,
                    last_counted(data).astype(np.int32),
                    n=-(-n // len(rows)),
                )
            )
            widen_if_it_may_help(faults)
            least = min(np.median(ess, axis=0).min(), 2 if (ess == 0).any() else np.inf)
            return 1 / max(least, 1e-3)

        size = max(_PARTICLES.get(str(likelihood.particle_filter.proposal), 256), n // n_draws)
        affordable = int(_MOST_WORK / (min(n_draws, _FEWEST_FILTERS) * work))
        most = max(min(_MOST_GROWTH * size, affordable), size)
        aim = 1 / (2.5 * _ENOUGH_PARTICLES)  # so that the tuner tolerates no fewer than enough
        if likelihood.is_noisy:
            tune_particles(variance_with, size, aim, most, keeps_the_last=True)
        else:
            variance_with(1)
    is_poor = np.median(ess, axis=0) < (_ENOUGH_PARTICLES if likelihood.is_noisy else 1)
    dead = np.mean(ess == 0, axis=0)
    for unit in np.flatnonzero(dead > _MOST_DEAD)[:1]:
        raise JaxpopError(
            f"No simulated path met the counts of {data.label(unit)} at {dead[unit]:.0%} of the "
            "draws, so they have no state to go on from. Check that this is the model that was "
            "fitted, and allow for counting error."
        )
    if is_poor.any():
        warn(Code.POOR_LAST_STATES(units=listing(map(data.label, np.flatnonzero(is_poor)), 3)))
    # A filter that died gives its draw a likelihood of zero, so a living one takes its place.
    living = np.transpose([np.resize(np.flatnonzero(each), len(rows)) for each in ess.T])
    draw = np.where(ess > 0, np.arange(len(rows))[:, None], living)[np.arange(n) % len(rows)]
    units, picked = np.arange(data.n_units), (np.arange(n) // len(rows))[:, None]
    return LastStates(
        {name: table[rows[draw], units] for name, table in p.items()},
        {name: table[draw, units, picked] for name, table in x.items()},
    )


def _exactly(stream: Stream, model: Model, fit: Fit, p: dict, n: int) -> dict[str, np.ndarray]:
    """Draw `n` states by the forward algorithm, at the rows of `p` in turn, if it can."""
    n_draws = len(next(iter(p.values())))
    if not (found := filtered_states(stream, model, fit, p, -(-n // n_draws))):
        return {}
    picked, draw = np.divmod(np.arange(n)[:, None], n_draws)
    at = draw, picked, np.arange(fit.data.n_units), last_counted(fit.data)
    x = {name: np.asarray(table)[at].astype(float_type()) for name, table in found[1].items()}
    return {} if any(np.isnan(table).any() for table in x.values()) else x


def last_states(
    stream: Stream, model: Model, fit: Fit | Params, data: Counts, n: int, proposal: Any
) -> LastStates:
    """Draw from the fit's own hidden paths if it has them for these counts, or else by a filter."""
    if not isinstance(fit, Fit):
        known = _known_parameters(model, fit, data.n_units)
        return _by_filters(stream, model, data, known, n, proposal)
    p = _parameters(model, fit, n)
    if data is fit.data and set(model.initial) <= set(fit.states):
        rows, units = spread_rows(fit, n), np.arange(data.n_units)
        ends = {k: fit.states[k][:, :, units, last_counted(data)] for k in model.initial}
        x = {name: pooled(table, rows) for name, table in ends.items()}
        if not any(np.isnan(table).any() for table in x.values()):
            return LastStates(p, x)
    if data is fit.data and proposal == "auto" and (x := _exactly(stream, model, fit, p, n)):
        return LastStates({k: table[np.arange(n) % len(table)] for k, table in p.items()}, x)
    return _by_filters(stream, model, data, p, n, proposal)
