"""Maximum likelihood by gradient ascent, with optax's Adam (Kingma and Ba 2015)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxpop.core.devices import compiled, map_items
from jaxpop.core.gradients import value_and_forward_gradient
from jaxpop.inference.algorithms.traces import Chains, whole_chunks
from jaxpop.inference.maxima.searches import Searches
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.likelihoods.interface import Likelihood, Point
from jaxpop.priors.box import params_at
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream

_CHUNK = 20  # steps in one call
# A short memory for squared gradients, since those far from the maximum are enormous.
_ADAM = optax.scale_by_adam(b1=0.85, b2=0.9)


@compiled
def climb(
    likelihood: Likelihood,
    space: Space,
    stream: Stream,
    climbers: dict,
    fixed: dict,
    rates: jax.Array,
) -> tuple:
    """Take one chunk of Adam steps from each start.

    A climber holds its point `u`, the last point that could be scored, and Adam's state. If `u`
    cannot be scored, it goes halfway back.
    """

    def one(item: tuple) -> tuple:
        stream, climber, fixed = item

        def step(climber: dict, inputs: tuple) -> tuple:
            (stream, rate), u = inputs, climber["u"]

            def log_likelihood(u: jax.Array) -> jax.Array:
                point = Point(params_at(space, u, fixed))
                return jnp.sum(likelihood.details(stream, point).contributions)

            value, gradient = value_and_forward_gradient(log_likelihood, u)
            usable = jnp.isfinite(value) & jnp.isfinite(gradient).all()
            direction, adam = _ADAM.update(gradient, optax.ScaleByAdamState(**climber["adam"]))
            moved = {"u": u + rate * direction, "safe": u, "adam": adam._asdict()}
            retreated = climber | {"u": (u + climber["safe"]) / 2}
            climber = jax.tree.map(lambda a, b: jnp.where(usable, a, b), moved, retreated)
            return climber, {"u": climber["safe"], "log_likelihood": value}

        return jax.lax.scan(step, climber, (stream.split((len(rates),)), rates))

    return map_items(one, (stream.split((len(climbers["u"]),)), climbers, fixed))


@dataclasses.dataclass(frozen=True)
class _State(Chains):
    climbers: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Adam(Stage[Searches]):
    n_iterations: int
    learning_rate: float

    @property
    def summary(self) -> str:
        return "Climb the gradient from each start, at a rate that decays to nearly zero"

    def run(self, runner: Runner, known: Searches) -> tuple[Searches, Verdict]:
        box = known.box
        schedule = optax.cosine_decay_schedule(
            self.learning_rate, self.n_iterations, alpha=1e-3, exponent=2
        )

        def begin(_: Stream) -> _State:
            adam = jax.device_get(jax.vmap(_ADAM.init)(box.starts))._asdict()
            climbers = {"u": box.starts, "safe": box.starts, "adam": adam}
            return _State(climbers, total=whole_chunks(self.n_iterations, _CHUNK))

        def step(stream: Stream, state: _State) -> _State:
            rates = np.asarray(schedule(state.done + np.arange(_CHUNK)), box.starts.dtype)
            climbers, chunk = jax.device_get(
                climb(known.likelihood, box.space, stream, state.climbers, box.fixed, rates)
            )
            return state.recording(chunk).replace(climbers=climbers)

        state = runner.repeat("climbing", begin, step)
        return known.having_run(state, self.n_iterations), Verdict.of_a_loop(state.is_finished)
