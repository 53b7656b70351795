"""Normal transitions whose means and covariances solve the network's moment equations."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxpop.core.errors import JaxpopError, require_choice
from jaxpop.core.gradients import safe_divide, safe_sqrt
from jaxpop.core.status import flag_large
from jaxpop.model.process import Params, SampledBlock, Schedule, State, each_path, step_through
from jaxpop.processes.equations import MomentEquations, equations_of
from jaxpop.processes.integrate import SolvedProcess
from jaxpop.random.streams import Stream


@dataclasses.dataclass(frozen=True)
class MomentClosure(SolvedProcess):
    """A Normal step from each output time to the next, with negative draws set to zero.

    `closure` is "normal", which sets third cumulants to zero, or "lna" for the linear noise
    approximation, whose mean is the ODE.
    """

    closure: str = "normal"

    names_an_approximation = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("closure", self.closure, ("normal", "lna"))
        for each in filter(self.network.watches_state, self.network.interventions):
            raise JaxpopError(
                f"The intervention {each.name!r} waits for a count to cross a threshold, which "
                "moment equations cannot follow. Use jp.Gillespie or jp.TauLeap with a particle "
                "method such as jp.pmmh."
            )

    @property
    def equations(self) -> MomentEquations:
        return equations_of(self.network, self.closure)

    def sample(
        self, stream: Stream, x: State, p: Params, schedule: Schedule, reset: tuple[str, ...]
    ) -> SampledBlock:
        species, equations = self.network.species, self.equations

        def advance(x: State, index: jax.Array, start: jax.Array, end: jax.Array) -> tuple:
            def one(p: Params, stream: Stream, vector: jax.Array) -> tuple:
                y, status = self.solve(equations, equations.pack(vector), p, start, end)
                mean, cov = equations.unpack(y)
                noise = stream.fold(index).normal(jnp.arange(len(species)))
                mean, _ = jax.lax.fori_loop(
                    0,
                    len(species),
                    lambda i, both: realise(both[0], both[1], i, noise[i]),
                    (mean, cov),
                )
                return jnp.maximum(mean, 0), status

            y, status = each_path(one, p, stream, jnp.stack([x[name] for name in species], axis=1))
            status = flag_large(status, y.max(axis=1))
            return dict(zip(species, y.T, strict=True)), status, jnp.ones_like(status)

        return step_through(advance, x, schedule, reset)


def realise(
    mean: jax.Array, cov: jax.Array, row: int | jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Fix one coordinate `noise` standard deviations from its mean, and condition the others.

    This is a Cholesky factorisation by columns that allows singular covariances, which any
    conserved total brings about.
    """
    scale = jnp.max(jnp.abs(cov), axis=(0, 1))
    variance = jnp.where(cov[row, row] < 64 * jnp.finfo(cov.dtype).eps * scale, 0, cov[row, row])
    column = safe_divide(cov[row], jnp.broadcast_to(safe_sqrt(variance), mean.shape))
    cov = (cov - column[:, None] * column[None]).at[row].set(0).at[:, row].set(0)
    return mean + column * jnp.broadcast_to(noise, mean.shape), cov
