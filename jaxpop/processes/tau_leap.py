"""Tau-leaping: a Poisson number of each reaction in each step."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.errors import JaxpopError, listing, require_positive, require_whole
from jaxpop.core.fusion import stack_rows
from jaxpop.model.calculus import degree
from jaxpop.model.covariate import Varying
from jaxpop.model.expression import names
from jaxpop.model.process import Params
from jaxpop.processes.network_process import rates_are_usable
from jaxpop.processes.stepping import SteppedProcess
from jaxpop.random.samplers import poisson
from jaxpop.random.streams import Stream


@dataclasses.dataclass(frozen=True)
class TauLeap(SteppedProcess):
    """Approximate simulation in steps, with an error in proportion to the step.

    Give a longest step `dt`, or a `tolerance` for the relative change of a rate within one step
    (0.03 if neither is given), or both.

    Counts never go negative. If a step's reactions would take more of a species than there is,
    each is scaled down by the same factor and rounded down, which keeps conserved totals exact.
    What there is includes the step's gains from reactions that take nothing.
    """

    dt: float | None = None
    tolerance: float | None = None

    whole = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dt is None and self.tolerance is None:
            object.__setattr__(self, "tolerance", 0.03)
        given = {"dt": self.dt, "tolerance": self.tolerance}
        require_positive(**{name: value for name, value in given.items() if value is not None})
        require_whole(max_steps=self.max_steps)

    def check_covariates(self, covariates: Mapping[str, Varying]) -> None:
        lines = [r.rate for r in self.network.reactions]
        lines += [each.condition for each in self.network.interventions]
        drifting = self.network.smooth_names(covariates) & {k for e in lines for k in names(e)}
        if drifting and self.dt is None:
            raise JaxpopError(
                f"The network changes smoothly with {listing(drifting)}, which a tolerance cannot "
                "see. Give TauLeap a dt that is short beside that change."
            )

    def longest_step(self, x: Any, scope: Params) -> Any:
        """Return the step of Cao, Gillespie and Petzold (2006), shortened where counts are small.

        Their bound allows a whole event in a step, and so needs exact simulation to fall back on.
        This one allows `tolerance` events, so its error vanishes with the tolerance at any count.
        """
        longest = self.dt or jnp.inf
        if self.tolerance is None:
            return longest
        network, kinetics = self.network, self.kinetics
        order = dict.fromkeys(network.species, 0.0)
        for reaction in network.reactions:
            for name in order.keys() & names(reaction.rate):
                order[name] = max(order[name], np.clip(degree(reaction.rate, order), 1, 3))
        orders = np.array(list(order.values()), np.float32)[:, None]
        rates, nothing = kinetics.rates(x, scope), jax.tree.map(jnp.zeros_like, x)
        drift = jnp.asarray(kinetics.apply(nothing, rates))
        spread = jnp.asarray(kinetics.apply(nothing, rates, network.changes**2))
        bound = self.tolerance * jnp.maximum(jnp.asarray(x) / np.maximum(orders, 1), 1)
        steps = jnp.minimum(bound / jnp.abs(drift), jnp.maximum(bound**2, self.tolerance) / spread)
        return jnp.minimum(jnp.min(jnp.where(orders > 0, steps, jnp.inf), axis=0), longest)

    def leap(self, stream: Stream, slots: jax.Array, x: Any, scope: Params, h: jax.Array) -> tuple:
        kinetics = self.kinetics
        rates = kinetics.rates(x, scope)
        firings = poisson(stream, stack_rows(rates) * h[None], slots, is_mostly_small=True)
        return kinetics.apply(x, kinetics.limit(x, firings)), rates_are_usable(rates)
