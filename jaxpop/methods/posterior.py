"""Priors and a likelihood together: the density that every sampler moves in."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.devices import compiled, map_items
from jaxpop.base.errors import JaxpopError
from jaxpop.base.pytrees import Packed
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.interface import Likelihood, Point
from jaxpop.likelihoods.particles import Particles
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream

AnyLikelihood = TypeVar("AnyLikelihood", bound=Likelihood)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posterior(Generic[AnyLikelihood]):
    """`space` holds the parameters, followed by any hidden variables of the likelihood."""

    space: Space
    likelihood: AnyLikelihood

    @classmethod
    def build(
        cls, likelihood: AnyLikelihood, priors: Mapping[str, Any], data: Counts
    ) -> "Posterior[AnyLikelihood]":
        space = Space.build(likelihood.model, priors, data)
        return cls(space.with_hidden_sites(likelihood.hidden_sites), likelihood)

    @functools.cached_property
    def packed(self) -> Packed:
        return Packed.of(self)

    def with_steps(self, steps: Any) -> "Posterior[AnyLikelihood]":
        return Posterior(self.space, self.likelihood.with_steps(steps))

    def with_particles(self: "Posterior[Particles]", n: int) -> "Posterior[Particles]":
        return Posterior(self.space, self.likelihood.with_particles(n))

    def point_of(self, values: dict[str, Any]) -> Point:
        """What the likelihood needs, from the value of each site."""
        fixed = self.space.fixed
        free = {k: value for k, value in self.space.params(values).items() if k not in fixed}
        return Point(free, fixed, {site: values[site] for site in self.space.hidden})

    def point_at(self, u: jax.Array) -> Point:
        return self.point_of(self.space.constrain(u)[0])

    def log_density(self, u: jax.Array, stream: Stream | None = None) -> jax.Array:
        """NaN where the model cannot be evaluated, which samplers treat as impossible."""
        values, log_prior = self.space.constrain(u)
        return log_prior + jnp.sum(self.likelihood.by_unit(stream, self.point_of(values)))

    def evaluate(
        self, stream: Stream, u: jax.Array, draw_path: bool = True, floor: Any = -np.inf
    ) -> dict[str, Any]:
        """The likelihood's `Trial` with the prior added. `lp` is ArviZ's name for the result."""
        values, log_prior = self.space.constrain(u)
        trial = self.likelihood.trial(stream, self.point_of(values), draw_path, floor)
        return {
            "lp": log_prior + trial.log_likelihood,
            "lp_if_uncut": log_prior + trial.log_likelihood_if_uncut,
            "cut": trial.cut,
            "states": trial.states,
        }

    def refusal(self, stream: Stream, u: Any, data: Counts) -> JaxpopError:
        """The error for when no parameters have a likelihood, with the cause at one such point."""
        cause = self.likelihood.explain_failure(stream, self.point_at(u), data)
        return JaxpopError(
            f"None of the parameters tried could have given these counts. At one of them: {cause}"
        )


def _evaluate_batch(
    posterior: Posterior,
    stream: Stream,
    u: jax.Array,
    draw_path: bool = False,
    floors: Any = -np.inf,
) -> dict[str, Any]:
    """`Posterior.evaluate` at each row of `u`."""
    return map_items(
        lambda item: posterior.evaluate(item[0], item[1], draw_path, item[2]),
        (stream.split((len(u),)), u, jnp.broadcast_to(floors, len(u))),
        lanes_each=posterior.likelihood.lanes,
    )


evaluate_batch = compiled(_evaluate_batch, static=("draw_path",))
