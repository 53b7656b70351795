"""Maximum likelihood by gradient ascent with optax."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxpop.base.devices import compiled, map_items
from jaxpop.base.errors import require_positive, require_whole
from jaxpop.data.counts import Counts
from jaxpop.filters.cloud import Filter
from jaxpop.filters.gaussian import impossible_count
from jaxpop.filters.particle import filter_batch
from jaxpop.filters.tractable import Noise, takes_fixed_steps, tractable_pass
from jaxpop.inference.box import Box, params_at
from jaxpop.inference.chains import record_chunk, whole_chunks
from jaxpop.inference.driver import Job, RunState
from jaxpop.inference.fit import Maximum
from jaxpop.inference.maximum import ParticleScore, Scores, make_maximum
from jaxpop.inference.particle_posterior import fitting_filter
from jaxpop.inference.priors import Space
from jaxpop.inference.tractable_fit import sequential_float64
from jaxpop.model.model import Model
from jaxpop.model.series import Series, series_of
from jaxpop.processes.moment_closure import MomentClosure
from jaxpop.random.streams import Stream

_CHUNK = 20
# A short memory for squared gradients, since those far from the maximum are enormous.
_ADAM = optax.scale_by_adam(b1=0.85, b2=0.9)


def _log_likelihood(
    target: Filter | Model, stream: Stream, p: dict, series: Series, steps: Any
) -> jax.Array:
    if isinstance(target, Model):
        return jnp.sum(tractable_pass(target, p, series, Noise(), steps).contributions)
    return jnp.sum(filter_batch(target, stream, p, series, (1, 1), False)[0].log_likelihood)


@compiled
def climb(
    target: Filter | Model,
    space: Space,
    series: Series,
    steps: Any,
    stream: Stream,
    climbers: dict,
    fixed: dict,
    rates: jax.Array,
) -> tuple:
    """One chunk of Adam steps from each start."""

    def one(item: tuple) -> tuple:
        stream, climber, fixed = item

        def step(climber: dict, inputs: tuple) -> tuple:
            def objective(u: jax.Array) -> tuple:
                return (
                    _log_likelihood(target, inputs[0], params_at(space, u, fixed), series, steps),
                ) * 2

            u = climber["u"]
            gradient, value = jax.jacfwd(objective, has_aux=True)(u)
            usable = jnp.isfinite(value) & jnp.isfinite(gradient).all()
            direction, adam = _ADAM.update(gradient, optax.ScaleByAdamState(**climber["adam"]))
            moved = {"u": u + inputs[1] * direction, "safe": u, "adam": adam._asdict()}
            retreated = climber | {"u": (u + climber["safe"]) / 2}
            climber = jax.tree.map(lambda a, b: jnp.where(usable, a, b), moved, retreated)
            return climber, {"u": climber["safe"], "log_likelihood": value}

        return jax.lax.scan(step, climber, (stream.split((len(rates),)), rates))

    return map_items(one, (stream.split((len(climbers["u"]),)), climbers, fixed))


@compiled
def _contributions(model: Model, p: dict, series: Series, steps: Any) -> jax.Array:
    return map_items(lambda p: tractable_pass(model, p, series, Noise(), steps).contributions, p)


def _tractable_score(
    model: Model, data: Counts, series: Series, steps: int, _: Stream, p: dict
) -> Scores:
    coarse, fine = (np.asarray(_contributions(model, p, series, n)) for n in (steps, 4 * steps))
    troubles = [*filter(None, [impossible_count(data, fine[0])])]
    if takes_fixed_steps(model) and not troubles and abs(coarse[0].sum() - fine[0].sum()) > 0.05:
        troubles.append(
            f"{steps} integration steps between counts are too few. Repeat with steps={4 * steps}."
        )
    return Scores(fine.sum(axis=(1, 2)), np.zeros(len(fine)), troubles, fine[0])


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
    series, traits = series_of(model, data), model.traits
    tractable = isinstance(model.process, MomentClosure) or (
        traits.deterministic and not traits.random_starts
    )
    if not tractable:
        model.require_gradient()
    n_iterations = (1000 if tractable else 200) if n_iterations is None else n_iterations
    require_whole(n_starts=n_starts, n_iterations=n_iterations, steps=steps)
    require_positive(learning_rate=learning_rate)
    settings = {"n_starts": n_starts, "n_iterations": n_iterations, "learning_rate": learning_rate}
    settings |= {"steps": steps} if tractable else {"n_particles": n_particles}
    job = Job("gradient_ascent", key, model, box, data, settings)
    with sequential_float64(data.n_units) if tractable else contextlib.nullcontext():
        series, search = series_of(model, data), Box.build(job, n_starts)
        target: Filter | Model = model
        if tractable:
            score: Any = functools.partial(_tractable_score, model, data, series, steps)
        else:
            method = fitting_filter(model, data, n_particles, "bootstrap", n_particles)
            target = dataclasses.replace(method, differentiable=True)
            score = ParticleScore(job, method, series, 8)
        schedule = optax.cosine_decay_schedule(learning_rate, n_iterations, alpha=1e-3, exponent=2)

        def begin() -> RunState:
            adam = jax.device_get(jax.vmap(_ADAM.init)(search.starts))._asdict()
            climbers = {"u": search.starts, "safe": search.starts, "adam": adam}
            return {"climbers": climbers, "done": 0, "total": whole_chunks(n_iterations, _CHUNK)}

        def step(stream: Stream, state: RunState) -> RunState:
            rates = np.asarray(schedule(state["done"] + np.arange(_CHUNK)), search.starts.dtype)
            climbers, chunk = jax.device_get(
                climb(
                    target,
                    search.space,
                    series,
                    steps,
                    stream,
                    state["climbers"],
                    search.fixed,
                    rates,
                )
            )
            return record_chunk(state, chunk) | {"climbers": climbers}

        return make_maximum(job, search, job.run(begin, step, progress, checkpoint), score)
