"""The chemical Langevin equation (Gillespie and Golightly 2010, equation 7)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.core.errors import require_positive, require_whole
from jaxpop.core.gradients import safe_sqrt
from jaxpop.model.process import Params
from jaxpop.processes.network_process import rates_are_usable
from jaxpop.processes.stepping import SteppedProcess
from jaxpop.random.streams import Stream


@dataclasses.dataclass(frozen=True)
class Langevin(SteppedProcess):
    """A diffusion with the network's drift and variance, by Euler-Maruyama steps of `dt`.

    A state that would go negative is set to zero.
    """

    dt: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(dt=self.dt)
        require_whole(max_steps=self.max_steps)

    def longest_step(self, x: Any, scope: Params) -> float:
        return self.dt

    def leap(self, stream: Stream, slots: jax.Array, x: Any, scope: Params, h: jax.Array) -> tuple:
        kinetics = self.kinetics
        means = jnp.maximum(jnp.asarray(kinetics.rates(x, scope)), 0) * h[None]
        moved = kinetics.apply(x, means + safe_sqrt(means) * stream.normal(0, slots))
        # A rate such as N (N - 1) dips below zero between whole numbers, which is no fault.
        usable = rates_are_usable(kinetics.rates(jax.tree.map(jnp.round, x), scope))
        spread = kinetics.apply(jax.tree.map(jnp.zeros_like, x), means, self.network.changes**2)
        return jax.tree.map(_settled, moved, spread), usable


def _settled(count: jax.Array, step_variance: jax.Array) -> jax.Array:
    """Put zero in place of a negative count, and an overflow where rounding swallows the steps."""
    spacing = jnp.finfo(count.dtype).eps * count
    swallowed = (spacing >= 2) & (step_variance > 0) & (step_variance < spacing**2)
    return jnp.where(swallowed, jnp.inf, jnp.where(step_variance > 0, jnp.maximum(count, 0), count))
