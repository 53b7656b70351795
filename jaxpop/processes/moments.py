"""Means and covariances of a network model over time, without simulation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.calls import FLOAT32_WHOLE, entry_point, prefer_float64
from jaxpop.core.devices import compiled, is_traced
from jaxpop.core.errors import JaxpopError
from jaxpop.core.gradients import forward_gradient, safe_sqrt
from jaxpop.core.status import Status, widen_if_it_may_help
from jaxpop.distributions.interface import mean_and_variance
from jaxpop.model.binding import bind
from jaxpop.model.interventions import count_draws, with_normal_draws
from jaxpop.model.model import Model
from jaxpop.model.network import Network
from jaxpop.model.process import Params, State
from jaxpop.model.resets import open_windows
from jaxpop.processes.equations import equations_of
from jaxpop.processes.moment_closure import MomentClosure
from jaxpop.processes.network_process import NetworkProcess
from jaxpop.processes.ode import ODE
from jaxpop.processes.simulate import on_own_clock, output_times
from jaxpop.processes.windows import require_separate_windows, window_openings

_CLEARLY_NEGATIVE = -1e-3  # beyond the solver's error about zero


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Moments:
    """`mean[name]` and `covariance[name, other]` each hold a value for each time."""

    times: jax.Array
    mean: State
    covariance: dict[tuple[str, str], jax.Array]
    status: jax.Array

    @property
    def variance(self) -> State:
        return {name: self.covariance[name, name] for name in self.mean}


def network_of(model: Model, purpose: str) -> Network:
    if not isinstance(model.process, NetworkProcess):
        raise JaxpopError(
            f"{purpose} needs a process that runs a Network, and this model has a "
            f"{type(model.process).__name__}. Use simulation, or a particle method such as jp.pmmh."
        )
    return model.process.network


def solved_process(model: Model, purpose: str) -> ODE | MomentClosure:
    """Return the model's own equations, or the Normal closure of a process that is simulated."""
    if isinstance(model.process, ODE | MomentClosure):
        return model.process
    closure = MomentClosure(network_of(model, purpose))
    closure.check_covariates(model.covariates)
    return closure


def initial_moments(
    model: Model, process: NetworkProcess, p: Params, t: jax.Array, first: State
) -> tuple[jax.Array, jax.Array]:
    """Return the mean and covariance of one unit's start, linearised where starts depend on each
    other.
    """
    random = model.traits.random_starts
    n_draws = 0 if isinstance(process, ODE) else count_draws(process.network.interventions)

    def start(noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        def realise(name: str, law: Any) -> jax.Array:
            try:
                mean, variance = mean_and_variance(law)
            except NotImplementedError:
                raise JaxpopError(
                    f"initial[{name!r}] has no known mean and variance, which moment equations "
                    "need. Use a distribution that has them, such as Gamma or Poisson."
                ) from None
            return mean + safe_sqrt(variance) * noise[random.index(name)]

        own = with_normal_draws(p, noise[len(random) :]) if n_draws else p
        x = process.begin(model.start(p, t, first, realise), own, t)
        return (jnp.stack([x[name] for name in process.network.species]),) * 2

    if not random and not n_draws:
        mean = start(jnp.zeros(0))[0]
        return mean, jnp.zeros((len(mean), len(mean)))
    factor, mean = jax.jacfwd(start, has_aux=True)(jnp.zeros(len(random) + n_draws))
    return mean, jnp.sum(factor[:, None] * factor[None], axis=-1)


def _moments(model: Model, p: Params, start: Any, times: Any, traced_times: bool) -> Moments:
    process = solved_process(model, "jp.moments")
    equations, species = process.equations, process.network.species
    if isinstance(process, ODE) and model.traits.random_starts:
        equations = equations_of(process.network, "lna", noisy=False)

    def run(varying: tuple[Params, jax.Array | None], known_clock: jax.Array) -> tuple:
        p = {**varying[0], **model.covariates}
        clock = known_clock if varying[1] is None else varying[1]

        def advance(y: jax.Array, _: Any, since: jax.Array, t: jax.Array) -> jax.Array:
            return process.solve(equations, y, p, since, t)[0]

        def interval(y: jax.Array, item: tuple) -> tuple:
            since, t, zero_at = item
            y, since = open_windows(model.reset_rules, zero_at, since, y, advance, equations.zeroed)
            y, status = process.solve(equations, y, p, since, t)
            return y, (*equations.unpack(y), status)

        y = equations.pack(*initial_moments(model, process, p, clock[0], {}))
        zero_at = window_openings(model, clock[1:])
        zero_at = {k: jnp.where(when < clock[0], -jnp.inf, when) for k, when in zero_at.items()}
        return jax.lax.scan(interval, y, (clock[:-1], clock[1:], zero_at))[1]

    clock = jnp.append(start, times)
    mean, cov, status = forward_gradient(run)((p, clock if traced_times else None), clock)
    rows = list(enumerate(species))
    return Moments(
        times,
        {name: mean[:, i] for i, name in rows},
        {(one, other): cov[:, i, j] for i, one in rows for j, other in rows},
        status.max(),
    )


_moments_compiled = compiled(_moments, static=("traced_times",))


@entry_point
def moments(model: Model, params: Params, times: Any) -> Moments:
    """Solve the moment equations from the model's start. Works under `jit`, `vmap` and `grad`.

    A model whose process is `jp.MomentClosure` chooses the closure. Others get the Normal one.
    """
    model = bind(model, params)
    start, grid = output_times(model, times)
    traced_times = isinstance(grid, jax.core.Tracer)
    if not traced_times:
        require_separate_windows(model, grid, "jp.moments")
    p, schedule = single_values(model, params), on_own_clock(model, start, grid)
    result = _moments_compiled(model, p, *schedule, traced_times=traced_times)
    if not is_traced(result):
        _require_sound(model, result)
    return dataclasses.replace(result, times=grid)


def _require_sound(model: Model, result: Moments) -> None:
    widen_if_it_may_help(result.status)
    if result.status:
        advice = solved_process(model, "jp.moments").advice(Status(int(result.status)))
        raise JaxpopError(f"The moment equations {advice}.")
    if max(map(np.max, result.mean.values())) >= FLOAT32_WHOLE:
        prefer_float64()
    if min(map(np.min, [*result.mean.values(), *result.variance.values()])) < _CLEARLY_NEGATIVE:
        prefer_float64()
        raise JaxpopError(
            "The closure gave a negative mean or variance, as it can where counts are small. Use "
            "jp.MomentClosure(network, closure='lna'), or simulate."
        )


def single_values(model: Model, params: Params) -> dict[str, Any]:
    p = model.values(params)
    for name, value in p.items():
        if value.shape:
            raise JaxpopError(f"params[{name!r}] must be one number here, not shape {value.shape}.")
    return p
