"""Scoring a fit's counts again at chosen draws, under its own likelihood or another."""

import contextlib
from typing import Any

import jax
import numpy as np

from jaxpop.base.devices import compiled, float_type, map_items, sequential_float64
from jaxpop.base.errors import JaxpopError
from jaxpop.filters.batches import filter_batch
from jaxpop.filters.gaussian_update import Prediction
from jaxpop.likelihoods.choice import choose_likelihood, likelihood_named
from jaxpop.likelihoods.interface import Likelihood, Point
from jaxpop.likelihoods.particles import Particles
from jaxpop.model.model import Model
from jaxpop.random.streams import Stream
from jaxpop.results.fit import Fit

_USUAL_STEPS = 32  # for a fit that did not record a number of its own


def own_likelihood(fit: Fit) -> type[Likelihood] | None:
    """The way in which the fit scored its counts, if that is known."""
    return likelihood_named(fit.likelihood.name) if fit.likelihood else None


def predicts_each_count(model: Model, fit: Fit) -> bool:
    """Whether the fit's likelihood predicts each count from the parameters and earlier counts."""
    own = own_likelihood(fit)
    return bool(own and own.predicts) and not _start_is_sampled(model)


def _start_is_sampled(model: Model) -> bool:
    return model.traits.deterministic and bool(model.traits.random_starts)


def noise_free_likelihood(model: Model, fit: Fit) -> Likelihood:
    """The fit's own if it needs neither random numbers nor a hidden path, or else the usual one."""
    own = own_likelihood(fit)
    usable = own and not (own.simulates or own.is_joint) and own.suits(model, fit.data)
    likelihood = choose_likelihood(model, fit.data, own.name if own and usable else "auto")
    return likelihood.with_steps(fit.diagnostics.get("steps", _USUAL_STEPS))


@compiled
def _details(likelihood: Likelihood, p: dict) -> tuple:
    def one(p: dict) -> Any:
        details = likelihood.details(None, Point(p))
        return details.contributions, details.predictions

    return map_items(one, p)


def noise_free_scores(
    model: Model, fit: Fit, p: dict[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, Prediction]]:
    """Contributions and predictions, (draws, units, times), at parameters (draws, units)."""
    if _start_is_sampled(model):
        raise JaxpopError(
            "A deterministic model with a random start has no one-step predictions. Use jp.predict."
        )
    # Draws that a user took in float32 from this very likelihood are scored as they were then.
    as_drawn = predicts_each_count(model, fit) and fit.settings.get("precision") == "float32"
    with contextlib.nullcontext() if as_drawn else sequential_float64(fit.data.n_units):
        p = {name: table.astype(float_type()) for name, table in p.items()}
        return jax.device_get(_details(noise_free_likelihood(model, fit), p))


def needs_particles(model: Model, fit: Fit) -> bool:
    """Whether the fit simulated its likelihood, so that only simulation can score it fairly."""
    own = own_likelihood(fit)
    return bool(own and own.simulates) and not model.traits.has_one_path


@compiled
def _filter_draws(likelihood: Particles, stream: Stream, p: dict) -> jax.Array:
    shape = len(next(iter(p.values()))), 1
    steps = filter_batch(likelihood.particle_filter, stream, p, likelihood.series, shape)[0]
    return steps.log_likelihood[:, 0].sum(axis=-1)


def particle_scores(
    stream: Stream, model: Model, fit: Fit, p: dict[str, np.ndarray], n_particles: int
) -> np.ndarray:
    """Each unit's estimated log-likelihood, (draws, units), at parameters of that shape."""
    p = {name: table.astype(float_type()) for name, table in p.items()}
    return np.asarray(
        _filter_draws(Particles.build(model, fit.data, n_particles), stream, p), float
    )
