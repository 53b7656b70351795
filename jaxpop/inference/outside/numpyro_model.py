"""The posterior that `jp.nuts` follows, as an ordinary NumPyro model."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro

from jaxpop.core.devices import sequential_float64
from jaxpop.data.counts import Counts
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.stages.mode import find_modes, with_room
from jaxpop.likelihoods.choice import choose_likelihood
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.random.streams import Stream


class NumPyroModel:
    """A NumPyro model that takes no arguments, with a posterior that `jp.nuts` can follow.

        model = jp.NumPyroModel(model, priors, data, likelihood="joint")
        kernel = NUTS(model, init_strategy=init_to_value(values=model.start), dense_mass=True)

    Each parameter is a site of its own name: sampled if it is plain, and deterministic, with its
    intercept first, if it has `Effects`. `start` holds the mode, which is found on construction,
    because the closure is NaN at most of the points that NumPyro would try first.
    """

    def __init__(
        self, model: Model, priors: Mapping[str, Any], data: Counts, likelihood: str = "auto"
    ) -> None:
        model = bind_priors(model, priors, data)

        def build() -> Posterior:
            chosen = choose_likelihood(model, data, likelihood, may_be_joint=True)
            return Posterior.build(chosen, priors, data)

        with sequential_float64(getattr(data, "n_units", 1)):
            posterior = with_room(build())
            posterior, landscape = find_modes(Stream.from_key(jax.random.key(0)), posterior, data)
            values = jax.device_get(jax.jit(posterior.space.constrain)(landscape.modes[0].u)[0])
        self.start: dict[str, Any] = values
        self.terms = posterior.space.terms
        own = build()  # in the caller's precision
        self._posterior = own.as_recorded(posterior.likelihood.record())

    def __call__(self) -> None:
        posterior = self._posterior
        space = posterior.space
        values = {
            site: numpyro.sample(site, law.to_event())
            for site, law in zip(space.sites, space.laws, strict=True)
        }
        for name, value in space.reported(values).items():
            if name not in values:
                numpyro.deterministic(name, value)
        by_unit = posterior.likelihood.by_unit(None, posterior.point_of(values))
        total = jnp.sum(by_unit) + space.log_jacobian(values)
        numpyro.factor("counts", jnp.where(jnp.isnan(total), -jnp.inf, total))
