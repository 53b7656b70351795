"""Scoring a fit's counts again at chosen draws, under its own likelihood or another."""

import contextlib

import jax
import numpy as np

from jaxpop.core.devices import compiled, float_type, sequential_float64
from jaxpop.core.errors import JaxpopError
from jaxpop.core.status import widen_if_it_may_help
from jaxpop.inference.posterior import SMALL_BATCH, Posterior
from jaxpop.likelihoods.choice import choose_likelihood, likelihood_named
from jaxpop.likelihoods.forward.likelihood import Forward
from jaxpop.likelihoods.interface import Details, Likelihood
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.model.model import Model
from jaxpop.model.process import State
from jaxpop.priors.ordering import Laws
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream
from jaxpop.results.fit import Fit


def own_likelihood(fit: Fit) -> type[Likelihood] | None:
    """Return the way in which the fit scored its counts, if that is known."""
    return likelihood_named(fit.likelihood.name) if fit.likelihood else None


def noise_free_likelihood(model: Model, fit: Fit) -> Likelihood:
    """Return the fit's own if it needs no random numbers or hidden path, or else the usual one."""
    own = own_likelihood(fit)
    usable = own and not (own.simulates or own.is_joint) and own.suits(model, fit.data)
    likelihood = choose_likelihood(model, fit.data, own.name if own and usable else "auto")
    return likelihood.as_recorded(fit.diagnostics)


def scoring_precision(fit: Fit) -> contextlib.AbstractContextManager:
    """Return the precision in which to score a fit's draws.

    It is float64, but draws that a user took in float32 are scored as they were then.
    """
    own = own_likelihood(fit)
    as_drawn = own and own.predicts and fit.settings.get("precision") == "float32"
    return contextlib.nullcontext() if as_drawn else sequential_float64(fit.data.n_units)


def _at_values(likelihood: Likelihood, p: dict[str, np.ndarray]) -> tuple[Posterior, np.ndarray]:
    nothing = Space(Laws(()), {}, (), (), (), (), (), (), ())
    posterior = Posterior(nothing, likelihood, float_type() == np.float64, own_batch=SMALL_BATCH)
    return posterior.at_values(p)


def _once_if_shared(p: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Drop the units' axis where they agree, so that they can share one matrix of transitions."""
    return {k: table[:, 0] if np.all(table == table[:, :1]) else table for k, table in p.items()}


def noise_free_details(model: Model, fit: Fit, p: dict[str, np.ndarray]) -> Details:
    """Return arrays of (draws, units, times), at parameters (draws, units)."""
    with scoring_precision(fit):
        likelihood = noise_free_likelihood(model, fit)
        if model.traits.deterministic and likelihood.hidden_sites:
            raise JaxpopError(
                "A deterministic model with a random start cannot be scored from its parameters "
                "alone. Fit it with jp.pmmh."
            )
        posterior, u = _at_values(likelihood, _once_if_shared(p))
        return posterior.details(u)[0]


def _filtered(likelihood: Forward, p: dict, uniforms: jax.Array) -> State:
    return jax.lax.map(lambda item: likelihood.filtered(*item), (p, uniforms))


_filtered_compiled = compiled(_filtered)


def filtered_states(
    stream: Stream, model: Model, fit: Fit, p: dict[str, np.ndarray], n: int
) -> tuple[State, State] | None:
    """Draw `n` states exactly, at parameters (draws, units), as (draws, n, units, times, ...).

    The first are given a unit's earlier counts, and the second that time's too. The result is None
    unless the fit took the forward algorithm, and that follows every state.
    """
    if own_likelihood(fit) is not Forward or not Forward.suits(model, fit.data):
        return None
    with sequential_float64(fit.data.n_units):
        likelihood = Forward.build(model, fit.data).as_recorded(fit.diagnostics)
        if not likelihood.follows_every_state:
            return None
        uniforms = stream.numpy().random((*next(iter(p.values())).shape, n))
        shared = {k: table.astype(float) for k, table in _once_if_shared(p).items()}
        states = jax.device_get(_filtered_compiled(likelihood, shared, uniforms))
    return {k: v[:, 0] for k, v in states.items()}, {k: v[:, 1] for k, v in states.items()}


def fitted_particles(fit: Fit) -> int:
    """Return the size of the fit's own filters, or 0 if it had none."""
    return fit.diagnostics.get("n_particles") or fit.settings.get("n_particles") or 0


def needs_particles(model: Model, fit: Fit) -> bool:
    """Say whether the fit simulated its likelihood, so that only particles can score it fairly."""
    own = own_likelihood(fit)
    return bool(own and own.simulates) and not model.traits.has_one_path


def particle_scores(
    stream: Stream, model: Model, fit: Fit, p: dict[str, np.ndarray], n_particles: int
) -> np.ndarray:
    """Estimate each unit's log-likelihood, (draws, units), at parameters of that shape."""
    posterior, u = _at_values(Particles.build(model, fit.data, n_particles), p)
    scores = posterior.score(stream, u)
    widen_if_it_may_help(scores.reports.fault)
    return scores.by_unit
