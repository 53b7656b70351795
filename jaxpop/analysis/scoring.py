"""Scoring a fit's counts again at chosen draws, under its own likelihood or another."""

import contextlib
import functools

import jax
import numpy as np

from jaxpop.base.devices import compiled, float_type, map_items, sequential_float64
from jaxpop.base.errors import JaxpopError
from jaxpop.base.status import widen_if_it_may_help
from jaxpop.filters.batches import filter_batch
from jaxpop.likelihoods.choice import choose_likelihood, likelihood_named
from jaxpop.likelihoods.interface import Details, Likelihood, Point
from jaxpop.likelihoods.particles import Particles
from jaxpop.model.model import Model
from jaxpop.random.streams import Stream
from jaxpop.results.fit import Fit


def own_likelihood(fit: Fit) -> type[Likelihood] | None:
    """The way in which the fit scored its counts, if that is known."""
    return likelihood_named(fit.likelihood.name) if fit.likelihood else None


def noise_free_likelihood(model: Model, fit: Fit) -> Likelihood:
    """The fit's own if it needs neither random numbers nor a hidden path, or else the usual one."""
    own = own_likelihood(fit)
    usable = own and not (own.simulates or own.is_joint) and own.suits(model, fit.data)
    likelihood = choose_likelihood(model, fit.data, own.name if own and usable else "auto")
    return likelihood.as_recorded(fit.diagnostics)


def scoring_precision(fit: Fit) -> contextlib.AbstractContextManager:
    """Float64, but draws that a user took in float32 are scored as they were then."""
    own = own_likelihood(fit)
    as_drawn = own and own.predicts and fit.settings.get("precision") == "float32"
    return contextlib.nullcontext() if as_drawn else sequential_float64(fit.data.n_units)


@functools.partial(compiled, draws=False)
def _details(likelihood: Likelihood, p: dict) -> Details:
    return map_items(lambda p: likelihood.details(None, Point(p)), p)


def noise_free_details(model: Model, fit: Fit, p: dict[str, np.ndarray]) -> Details:
    """Arrays of (draws, units, times), at parameters (draws, units)."""
    if model.traits.deterministic and model.traits.random_starts:
        raise JaxpopError(
            "A deterministic model with a random start cannot be scored from its parameters alone. "
            "Fit it with jp.pmmh."
        )
    with scoring_precision(fit):
        p = {name: table.astype(float_type()) for name, table in p.items()}
        return jax.device_get(_details(noise_free_likelihood(model, fit), p))


def fitted_particles(fit: Fit) -> int:
    """The size of the fit's own filters, or 0 if it had none."""
    return fit.diagnostics.get("n_particles") or fit.settings.get("n_particles") or 0


def needs_particles(model: Model, fit: Fit) -> bool:
    """Whether the fit simulated its likelihood, so that only simulation can score it fairly."""
    own = own_likelihood(fit)
    return bool(own and own.simulates) and not model.traits.has_one_path


@compiled
def _filter_draws(likelihood: Particles, stream: Stream, p: dict) -> tuple[jax.Array, jax.Array]:
    shape = len(next(iter(p.values()))), 1
    steps = filter_batch(likelihood.particle_filter, stream, p, likelihood.series, shape)[0]
    return steps.log_likelihood[:, 0].sum(axis=-1), steps.fault


def particle_scores(
    stream: Stream, model: Model, fit: Fit, p: dict[str, np.ndarray], n_particles: int
) -> np.ndarray:
    """Each unit's estimated log-likelihood, (draws, units), at parameters of that shape."""
    p = {name: table.astype(float_type()) for name, table in p.items()}
    scores, faults = _filter_draws(Particles.build(model, fit.data, n_particles), stream, p)
    widen_if_it_may_help(faults)
    return np.asarray(scores, float)
