"""What the likelihoods that integrate equations share: all units at once, with a cheap gradient."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxpop.core.devices import platform
from jaxpop.core.gradients import forward_gradient
from jaxpop.data.counts import Counts
from jaxpop.distributions.interface import from_normal
from jaxpop.likelihoods.integration_steps import FIRST_STEPS, Solver
from jaxpop.likelihoods.interface import Details, Likelihood, Point
from jaxpop.model import cost
from jaxpop.model.model import Model
from jaxpop.model.process import Params, Process, State, each_path
from jaxpop.random.streams import Stream

_CPU_UNITS = 32  # integrated together: more would spill out of the fastest cache
_VECTOR_WIDTH = 8
_MOST_IMPLICIT_EQUATIONS = (
    64  # beyond which inverting their Jacobian costs more than explicit steps
)


class Noise(NamedTuple):
    """Standard Normal values that stand for hidden states. None leaves them integrated out."""

    start: jax.Array | None = None  # (random starts, units)
    path: jax.Array | None = None  # (times, hidden species, units)


@dataclasses.dataclass(frozen=True)
class IntegratedLikelihood(Likelihood):
    """Units lie along the last axis of its kernels' arrays, so that XLA vectorises over them."""

    is_implicit: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})

    predicts = True

    @classmethod
    def build(cls, model: Model, data: Counts) -> Self:
        return super().build(model, data).with_steps(FIRST_STEPS)

    @property
    def solver(self) -> Solver:
        return Solver(int(self.steps), self.is_implicit)

    def with_solver(self, solver: Solver) -> Self:
        return dataclasses.replace(self.with_steps(solver.steps), is_implicit=solver.is_implicit)

    @property
    def n_equations(self) -> int:
        return len(self.model.initial)

    @property
    def may_be_implicit(self) -> bool:
        return self.takes_steps and self.n_equations <= _MOST_IMPLICIT_EQUATIONS

    def work(self, varying: Params, events: float | None = None) -> float:
        n_steps = self.resolution if self.takes_steps else 1
        work = (
            cost.COUNT * len(self.series.counts)
            + cost.RUNGE_KUTTA_STEP * self.n_equations * n_steps
        )
        return self.series.times.size * work

    @abc.abstractmethod
    def run(self, p: Params, noise: Noise) -> tuple[Details, Any]:
        """Return the details, and the log density ratio that `starts` gives each unit (or zero)."""

    def noise(self, hidden: Mapping[str, Any]) -> Noise:
        return Noise(hidden.get("start_noise"))

    def scored_noise(self, hidden: Mapping[str, Any]) -> Noise:
        """Return the part of the noise that a count depends on.

        Each number costs a gradient one pass.
        """
        return self.noise(hidden)

    def start_sites(self) -> dict[str, Any]:
        """Return the `hidden_sites` of a likelihood that has its random starts sampled."""
        traits = self.model.traits
        if not traits.random_starts or traits.discrete_starts:
            return {}
        return {"start_noise": dist.Normal().expand((len(traits.random_starts), self.n_units))}

    def starts(
        self, process: Process, p: Params, noise: jax.Array | None
    ) -> tuple[State, jax.Array]:
        """Return each unit's start, and the log of its noise's density over a standard Normal's."""
        model, random = self.model, self.model.traits.random_starts

        def one(p: Params, t: jax.Array, first: State, noise: jax.Array) -> tuple:
            ratios = [jnp.zeros(())]

            def settle(name: str, law: Any) -> jax.Array:
                value, ratio = from_normal(law, noise[random.index(name)])
                ratios.append(ratio)
                return value

            return process.begin(model.start(p, t, first, settle), p, t), sum(ratios)

        by_unit = None if noise is None else noise.T
        return each_path(one, p, self.series.start, self.series.first, by_unit)

    def details(self, stream: Stream | None, point: Point) -> Details:
        return self.run({**point.params, **self.series.known}, self.noise(point.hidden))[0]

    def by_unit(self, stream: Stream | None, point: Point) -> jax.Array:
        blocks = _blocks_of_units(self.n_units)
        free = {name: jnp.broadcast_to(value, self.n_units) for name, value in point.free.items()}

        def in_blocks(leaf: jax.Array) -> jax.Array:
            """Return `leaf[..., blocks]` with the blocks first, without the scatter that its
            gradient would need.
            """
            spare = jnp.broadcast_to(leaf[..., -1:], (*leaf.shape[:-1], blocks.size - self.n_units))
            lanes = jnp.concatenate([leaf, jax.lax.stop_gradient(spare)], axis=-1)
            return jnp.moveaxis(lanes.reshape(*leaf.shape[:-1], *blocks.shape), -2, 0)

        inputs = jax.tree.map(in_blocks, (free, self.scored_noise(point.hidden)))
        known_by_unit = {name: value for name, value in point.fixed.items() if jnp.ndim(value)}
        known = jax.tree.map(lambda leaf: jnp.asarray(leaf)[blocks], (self.series, known_by_unit))
        both = inputs, *known

        def one(block: tuple) -> jax.Array:
            narrowed = dataclasses.replace(self, series=block[1])
            return _differentiable_scores(block[0], (narrowed, {**point.fixed, **block[2]}))

        if len(blocks) == 1:
            return one(jax.tree.map(lambda leaf: leaf[0], both))[: self.n_units]
        return jax.lax.map(one, both).ravel()[: self.n_units]


def _blocks_of_units(n_units: int) -> np.ndarray:
    """Return the unit in each lane of each block."""
    n_blocks = -(-n_units // _CPU_UNITS) if platform() == "cpu" else 1
    size = -(-n_units // n_blocks)
    # Copies of the last unit fill the last vector, which is faster than a remainder loop.
    size += -size % _VECTOR_WIDTH if size > _VECTOR_WIDTH // 2 else 0
    return np.minimum(np.arange(n_blocks * size), n_units - 1).reshape(n_blocks, size)


def _scores(inputs: tuple[dict, Noise], constants: tuple[IntegratedLikelihood, dict]) -> jax.Array:
    (free, noise), (likelihood, fixed) = inputs, constants
    details, start_ratio = likelihood.run({**free, **fixed, **likelihood.series.known}, noise)
    return jnp.sum(details.contributions, axis=1) + start_ratio


# A unit's score reads only its own few inputs, so a few forward passes give the whole gradient.
# That is cheaper to run and to compile than a reverse pass.
_differentiable_scores = forward_gradient(_scores, by_unit=True)
