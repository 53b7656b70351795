"""The posterior under a tractable likelihood, with its gradient."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxpop.base.devices import platform
from jaxpop.base.errors import JaxpopError, listing, require_choice
from jaxpop.data.counts import Counts
from jaxpop.filters.tractable import Noise, Pass, hidden_species, tractable_pass
from jaxpop.inference.priors import Space
from jaxpop.inference.regression import static
from jaxpop.model.model import Model
from jaxpop.model.series import Series, series_of
from jaxpop.processes.moments import solved_process
from jaxpop.random.streams import Stream

FIRST_STEPS = 8
_CPU_UNITS = 32  # integrated together: more would spill out of the fastest cache
_MOST_JOINT_TIMES = 12  # the joint gradient costs in proportion to the square of a series' length


def _by_unit(model: Model, inputs: Any, constants: tuple) -> jax.Array:
    """Each unit's log-likelihood, from `inputs = (varying parameters, noise)` with units last."""
    series, fixed, steps = constants
    varying, noise = inputs
    if noise.path is not None:
        idle = series.times.shape[1] - len(noise.path) - 1
        noise = noise._replace(path=jnp.pad(noise.path, ((idle, 1), (0, 0), (0, 0))))
    run = tractable_pass(model, varying | fixed, series, noise, steps)
    return jnp.sum(run.contributions, axis=1) + run.start_ratio


_by_unit_forwards = jax.custom_jvp(_by_unit, nondiff_argnums=(0,))


@_by_unit_forwards.defjvp
def _(model: Model, primals: tuple, tangents: tuple) -> tuple:
    """A unit's likelihood reads only its own few inputs, so a few forward passes, shared by all
    units, give the whole gradient. That is cheaper to run and to compile than a reverse pass."""
    inputs, constants = primals
    leaves, structure = jax.tree.flatten(inputs)
    n_units = leaves[0].shape[-1]
    edges = np.cumsum([leaf.size // n_units for leaf in leaves])[:-1]

    def stack(tree: Any) -> jax.Array:
        return jnp.concatenate([leaf.reshape(-1, n_units) for leaf in jax.tree.leaves(tree)])

    def shifted(shift: jax.Array) -> tuple:
        pieces = jnp.split(stack(inputs) + shift[:, None], edges)
        moved = [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)]
        return (_by_unit(model, jax.tree.unflatten(structure, moved), constants),) * 2

    slopes, value = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(len(stack(inputs))))
    return value, jnp.sum(slopes.T * stack(tangents[0]), axis=0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posterior:
    """Priors and a tractable likelihood. Hidden states that are sampled are further sites."""

    model: Model
    space: Space
    series: Series
    sampled: Any  # the (time, unit) of each sampled hidden state
    steps: Any
    likelihood: str = static()
    idle: int = (
        static()
    )  # 1 if every unit starts at its first time, which leaves nothing hidden there

    @classmethod
    def build(
        cls, model: Model, priors: Mapping[str, Any], data: Counts, likelihood: str
    ) -> "Posterior":
        require_choice("likelihood", likelihood, ("auto", "joint", "filter"))
        series = series_of(model, data)
        space = Space.build(model, priors, data)
        traits = model.traits
        if traits.deterministic:
            likelihood = "exact"
            if traits.discrete_starts:
                raise JaxpopError(
                    f"The start of {listing(traits.discrete_starts)} is a random whole number, "
                    "which has no gradient. Give it a continuous distribution, or use jp.pmmh."
                )
        else:
            solved_process(model, "A likelihood without simulation")
        if likelihood == "auto":
            exact = set(data.values) <= set(traits.exactly_observed)
            short = data.times.shape[1] * len(hidden_species(model)) <= _MOST_JOINT_TIMES
            likelihood = "joint" if exact and short and not traits.discrete_starts else "filter"

        sites, sampled = {}, None
        if likelihood != "filter" and traits.random_starts and not traits.discrete_starts:
            sites["start_noise"] = dist.Normal().expand((len(traits.random_starts), data.n_units))
        if likelihood == "joint" and hidden_species(model):
            sampled = np.nonzero(
                np.diff(series.times, prepend=np.asarray(series.start)[:, None]).T > 0
            )
            sites["path_noise"] = dist.Normal().expand(
                (len(sampled[0]), len(hidden_species(model)))
            )
        idle = int((series.times[:, 0] == series.start).all())
        return cls(
            model, space.with_sites(sites), series, sampled, np.int32(FIRST_STEPS), likelihood, idle
        )

    def with_steps(self, steps: int) -> "Posterior":
        return dataclasses.replace(self, steps=np.int32(steps))

    def _inputs(self, values: dict[str, Any]) -> tuple[dict[str, jax.Array], Noise]:
        n_units, n_times = self.series.times.shape
        varying = {
            name: jnp.broadcast_to(value, n_units)
            for name, value in self.space.params(values).items()
            if name not in self.space.fixed
        }
        path = None
        if self.sampled is not None:
            shocks = values["path_noise"]
            path = jnp.zeros((n_times, shocks.shape[1], n_units))
            path = path.at[self.sampled[0], :, self.sampled[1]].set(shocks)
        return varying, Noise(values.get("start_noise"), path)

    def log_likelihoods(self, values: dict[str, Any]) -> jax.Array:
        """One for each unit, given the value of each site."""
        n_units = len(self.series.times)
        n_blocks = -(-n_units // _CPU_UNITS) if platform() == "cpu" else 1
        size = -(-n_units // n_blocks)
        # Copies of the last unit fill the last vector, which is faster than a remainder loop.
        size += -size % 8 if size > 4 else 0
        lanes = np.minimum(np.arange(n_blocks * size), n_units - 1).reshape(n_blocks, size)
        varying, noise = self._inputs(values)
        if noise.path is not None:  # the last hidden states act on nothing, so need no pass either
            noise = noise._replace(path=noise.path[self.idle : -1])
        blocks = (
            jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., lanes], -2, 0), (varying, noise)),
            jax.tree.map(lambda leaf: leaf[lanes], self.series),
        )

        def one(block: tuple) -> jax.Array:
            return _by_unit_forwards(self.model, block[0], (block[1], self.space.fixed, self.steps))

        if n_blocks == 1:
            return one(jax.tree.map(lambda leaf: leaf[0], blocks))[:n_units]
        return jax.lax.map(one, blocks).ravel()[:n_units]

    def log_density(self, u: jax.Array) -> jax.Array:
        """NaN where the model cannot be evaluated, which samplers treat as impossible."""
        values, log_prior = self.space.constrain(u)
        return log_prior + jnp.sum(self.log_likelihoods(values))

    def evaluate(self, stream: Stream, u: jax.Array) -> dict[str, jax.Array]:
        """What Metropolis chains ask of any target. This one needs no random numbers."""
        return {"lp": self.log_density(u)}

    def details(self, values: dict[str, Any]) -> Pass:
        varying, noise = self._inputs(values)
        return tractable_pass(
            self.model, varying | self.space.fixed, self.series, noise, self.steps
        )
