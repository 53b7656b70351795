"""Likelihoods that need no simulation: Gaussian filters, and paths without noise.

These kernels advance all units at once, with units along the last axis so that XLA vectorises
over them. Each parameter is a scalar or has one value for each unit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.filters.gaussian_update import Prediction, update
from jaxpop.model.model import Model
from jaxpop.model.process import Params, Schedule, State, each_path
from jaxpop.model.series import Series
from jaxpop.processes.integrate import integrate_in_steps
from jaxpop.processes.moment_closure import realise
from jaxpop.processes.moments import after_reset, initial_moments, solved_process
from jaxpop.processes.ode import ODE
from jaxpop.random.distributions import from_normal, mean_and_variance, peel
from jaxpop.random.streams import Stream


class Noise(NamedTuple):
    """Standard Normal values that stand for hidden states. None leaves them integrated out."""

    start: jax.Array | None = None  # (random starts, units)
    path: jax.Array | None = None  # (times, hidden species, units)


class Pass(NamedTuple):
    """Each array is (units, times), but for `start_ratio`, which is (units,)."""

    contributions: jax.Array
    start_ratio: jax.Array  # the density of the start's noise over a standard Normal's, in logs
    predictions: dict[str, Prediction]
    mean: State
    variance: State


def hidden_species(model: Model) -> list[str]:
    species = solved_process(model, "The joint posterior").network.species
    return [name for name in species if name not in model.traits.exactly_observed.values()]


def _starts(
    model: Model, p: Params, series: Series, noise: jax.Array | None
) -> tuple[State, jax.Array]:
    random = model.traits.random_starts

    def one(p: Params, t: jax.Array, first: State, noise: jax.Array) -> tuple:
        ratios = [jnp.zeros(())]

        def settle(name: str, law: Any) -> jax.Array:
            value, ratio = from_normal(law, noise[random.index(name)])
            ratios.append(ratio)
            return value

        process = model.process if model.traits.deterministic else solved_process(model, "")
        return process.begin(model.start(p, t, first, settle), p, t), sum(ratios)

    return each_path(one, p, series.start, series.first, None if noise is None else noise.T)


def _by_time(series: Series) -> tuple:
    clock = jnp.concatenate([series.start[None], series.times.T])
    return clock[:-1], clock[1:], {name: table.T for name, table in series.counts.items()}


def _gaussian_pass(model: Model, p: Params, series: Series, noise: Noise, steps: Any) -> Pass:
    process = solved_process(model, "The Gaussian filter")
    equations, species = process.equations, process.network.species
    hidden = [species.index(name) for name in hidden_species(model)]

    def interval(both: tuple, inputs: tuple) -> tuple:
        (since, t, counts), shocks = inputs
        y = integrate_in_steps(equations, equations.pack(*both), p, since, t, steps)
        mean, cov = equations.unpack(y)
        mean, cov, total, predictions = mean.T, cov.T, jnp.zeros_like(t), {}
        for name, count in counts.items():
            mean, cov, score, predictions[name] = each_path(
                lambda p, *rest, name=name: update(
                    model, species, name, rest[0], rest[1], p, *rest[2:]
                ),
                p,
                mean,
                cov,
                t,
                count,
            )
            total += score
        mean, cov = mean.T, cov.T
        for row, shock in zip(hidden, () if shocks is None else shocks, strict=False):
            mean, cov = realise(mean, cov, row, shock)
        variance = jnp.stack([cov[row, row] for row in range(len(species))])
        return after_reset(model, mean, cov), (total, predictions, mean, variance)

    ratio = jnp.zeros_like(series.start)
    if noise.start is None:
        mean, cov = each_path(
            lambda p, t, first: initial_moments(model, process, p, t, first),
            p,
            series.start,
            series.first,
        )
        both = mean.T, cov.T
    else:
        x, ratio = _starts(model, p, series, noise.start)
        both = equations.unpack(equations.pack(jnp.stack([x[name] for name in species])))
    total, predictions, mean, variance = jax.lax.scan(
        interval, both, (_by_time(series), noise.path)
    )[1]
    named = ({k: table[:, row].T for row, k in enumerate(species)} for table in (mean, variance))
    return Pass(total.T, ratio, jax.tree.map(jnp.transpose, predictions), *named)


def takes_fixed_steps(model: Model) -> bool:
    """Whether the likelihood integrates by fixed steps, whose number a driver must choose."""
    process = model.process
    if isinstance(process, ODE):
        network = process.network
        return process.solver is None and not any(map(network.watches_state, network.interventions))
    return not model.traits.deterministic


def _noiseless_paths(model: Model, p: Params, series: Series, x: State, steps: Any) -> State:
    process = model.process
    if isinstance(process, ODE) and takes_fixed_steps(model):
        species = process.network.species
        kept = jnp.array([[name not in model.reset] for name in species])

        def interval(y: jax.Array, span: tuple) -> tuple:
            y = integrate_in_steps(process.equations, y, p, span[0], span[1], steps)
            return jnp.where(kept, y, 0), y

        rows = jax.lax.scan(
            interval, jnp.stack([x[name] for name in species]), _by_time(series)[:2]
        )[1]
        return {name: rows[:, row].T for row, name in enumerate(species)}

    def one(p: Params, x: State, start: jax.Array, times: jax.Array) -> State:
        unused = Stream(*jnp.zeros((2, 1), jnp.uint32))
        block = jax.tree.map(lambda value: value[None], x)
        outcome = process.sample(
            unused, block, p, Schedule(start, start, times), tuple(model.reset)
        )
        return {name: states[0] for name, states in outcome.states.items()}

    return each_path(one, p, x, series.start, series.times)


def _noiseless_pass(model: Model, p: Params, series: Series, noise: Noise, steps: Any) -> Pass:
    x, ratio = _starts(model, p, series, noise.start)
    states = _noiseless_paths(model, p, series, x, steps)

    def score(p: Params, x: State, t: jax.Array, counts: State) -> tuple:
        laws = model.laws(x, p, t)
        predictions = {
            name: Prediction(*mean_and_variance(laws[name]), peel(laws[name])[1] + jnp.zeros(()))
            for name in counts
        }
        return model.score(x, p, t, counts), predictions

    total, predictions = each_path(
        lambda p, *rest: jax.vmap(lambda *now: score(p, *now))(*rest),
        p,
        states,
        series.times,
        series.counts,
    )
    return Pass(total, ratio, predictions, states, jax.tree.map(jnp.zeros_like, states))


def tractable_pass(model: Model, p: Params, series: Series, noise: Noise, steps: Any) -> Pass:
    """The likelihood of a deterministic model, or else the Gaussian one of a network."""
    run = _noiseless_pass if model.traits.deterministic else _gaussian_pass
    return run(model, {**p, **model.covariates}, series, noise, steps)
