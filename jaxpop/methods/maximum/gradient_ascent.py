"""Maximum likelihood by gradient ascent with optax."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxpop.base.calls import entry_point
from jaxpop.base.devices import compiled, map_items, sequential_float64
from jaxpop.base.errors import require_positive, require_whole
from jaxpop.base.gradients import value_and_forward_gradient
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.choice import likelihood_to_climb
from jaxpop.likelihoods.interface import Likelihood, Point
from jaxpop.likelihoods.particles import Particles
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.driver import Job
from jaxpop.methods.maximum.best_search import make_maximum, starting_box
from jaxpop.methods.maximum.scores import NoiseFreeScorer, ParticleScorer, Scorer
from jaxpop.methods.traces import record_chunk, whole_chunks
from jaxpop.model.binding import bind_box
from jaxpop.model.model import Model
from jaxpop.priors.box import params_at
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream
from jaxpop.results.maximum import Maximum

_CHUNK = 20
_SCORING_REPLICATES = 8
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
    """One chunk of Adam steps from each start.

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


@entry_point
def gradient_ascent(
    key: jax.Array,
    model: Model,
    box: Mapping[str, Any],
    data: Counts,
    *,
    n_starts: int = 8,
    n_iterations: int | None = None,
    learning_rate: float = 0.1,
    n_particles: int = 1000,
    steps: int = 16,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Maximum:
    """Climb the likelihood from many starts with Adam, whose rate decays to nearly zero.

    An ODE or a `MomentClosure` has a gradient without noise. Other smooth processes use the
    bootstrap filter's, which is consistent as `n_particles` grows. Jump processes are refused.

    Args:
        box: as in `jp.if2`.
        n_iterations: by default 1,000, or 200 through a particle filter.
        steps: Runge-Kutta steps between counts, for an ODE or a closure.
    """
    model = bind_box(model, box, data, n_starts)
    random = likelihood_to_climb(model, data, n_particles).simulates
    n_iterations = (200 if random else 1000) if n_iterations is None else n_iterations
    require_whole(n_starts=n_starts, n_iterations=n_iterations, steps=steps)
    require_positive(learning_rate=learning_rate)
    settings = {"n_starts": n_starts, "n_iterations": n_iterations, "learning_rate": learning_rate}
    settings |= {"n_particles": n_particles} if random else {"steps": steps}
    job = Job("gradient_ascent", key, model, box, data, settings)
    with contextlib.nullcontext() if random else sequential_float64(data.n_units):
        # Built again, since its counts must be in the precision that is now in force.
        likelihood = likelihood_to_climb(model, data, n_particles).with_steps(steps)
        search = starting_box(job, n_starts)
        score: Scorer = NoiseFreeScorer(likelihood, data)
        if isinstance(likelihood, Particles):
            score = ParticleScorer(likelihood, data, _SCORING_REPLICATES)
        schedule = optax.cosine_decay_schedule(learning_rate, n_iterations, alpha=1e-3, exponent=2)

        def begin() -> RunState:
            adam = jax.device_get(jax.vmap(_ADAM.init)(search.starts))._asdict()
            climbers = {"u": search.starts, "safe": search.starts, "adam": adam}
            return {"climbers": climbers, "done": 0, "total": whole_chunks(n_iterations, _CHUNK)}

        def step(stream: Stream, state: RunState) -> RunState:
            rates = np.asarray(schedule(state["done"] + np.arange(_CHUNK)), search.starts.dtype)
            climbers, chunk = jax.device_get(
                climb(likelihood, search.space, stream, state["climbers"], search.fixed, rates)
            )
            return record_chunk(state, chunk) | {"climbers": climbers}

        return make_maximum(job, search, job.run(begin, step, progress, checkpoint), score)
