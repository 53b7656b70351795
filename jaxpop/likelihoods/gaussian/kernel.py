"""The Gaussian filter: a network's mean and covariance, integrated between counts and updated.

It advances all units at once, with units along the last axis so that XLA vectorises over them.
Each parameter is a scalar or has one value for each unit.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.data.slots import slot_of
from jaxpop.likelihoods.gaussian.update import Prediction, update
from jaxpop.model.model import Model
from jaxpop.model.process import Params, State, each_path
from jaxpop.model.series import Series
from jaxpop.processes.integrate import integrate_span
from jaxpop.processes.moment_closure import realise
from jaxpop.processes.moments import initial_moments, solved_process


class GaussianPass(NamedTuple):
    """Each array is (units, times). `mean` and `variance` are those of each state after a count."""

    contributions: jax.Array
    predictions: dict[str, Prediction]
    mean: State
    variance: State


def hidden_species(model: Model) -> list[str]:
    """Return the species that no count gives exactly."""
    species = solved_process(model, "The joint posterior").network.species
    return [name for name in species if name not in model.traits.exactly_observed.values()]


def gaussian_pass(
    model: Model,
    p: Params,
    series: Series,
    steps: Any,
    is_implicit: bool = False,
    start: State | None = None,
    path_noise: jax.Array | None = None,
) -> GaussianPass:
    """Filter every unit, with `steps` Runge-Kutta steps between counts.

    Args:
        start: each unit's initial state, if it is known. By default it has the model's moments.
        path_noise: (times, hidden species, units). After each count, each hidden species is fixed
            this many standard deviations from its mean. By default they stay uncertain.
    """
    process = solved_process(model, "The Gaussian filter")
    equations, species = process.equations, process.network.species
    hidden = [species.index(name) for name in hidden_species(model)]

    def interval(moments: tuple, inputs: tuple) -> tuple:
        span, counts, shocks = inputs
        t = span.end
        y = integrate_span(model, equations, equations.pack(*moments), p, span, steps, is_implicit)
        mean, cov = equations.unpack(y)
        mean, cov, total, predictions = mean.T, cov.T, jnp.zeros_like(t), {}
        for name in sorted(counts, key=lambda name: slot_of(name, model.observed)):
            update_one = functools.partial(update, model, species, name)
            mean, cov, score, predictions[name] = each_path(update_one, p, mean, cov, t, counts)
            total += score
        mean, cov = mean.T, cov.T
        for row, shock in zip(hidden, () if shocks is None else shocks, strict=False):
            mean, cov = realise(mean, cov, row, shock)
        variance = jnp.stack([cov[row, row] for row in range(len(species))])
        return (mean, cov), (total, predictions, mean, variance)

    if start is None:
        mean, cov = each_path(
            functools.partial(initial_moments, model, process), p, series.start, series.first
        )
        opening = mean.T, cov.T
    else:
        opening = equations.unpack(equations.pack(jnp.stack([start[name] for name in species])))
    counts = {name: table.T for name, table in series.counts.items()}
    total, predictions, mean, variance = jax.lax.scan(
        interval, opening, (series.intervals(), counts, path_noise)
    )[1]
    named = ({k: table[:, row].T for row, k in enumerate(species)} for table in (mean, variance))
    return GaussianPass(total.T, jax.tree.map(jnp.transpose, predictions), *named)
