"""The Gaussian filter as users call it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.calls import FLOAT32_WHOLE, entry_point, prefer_float64
from jaxpop.core.cautions import warn
from jaxpop.core.devices import compiled, is_traced
from jaxpop.core.errors import JaxpopError, require_whole
from jaxpop.core.gradients import forward_gradient, safe_sqrt
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.gaussian.closure import Closure
from jaxpop.likelihoods.integration_steps import (
    DOUBLINGS,
    FOR_A_VALUE,
    MOST_STEPS,
    Reading,
    fewest_steps,
)
from jaxpop.likelihoods.interface import Details, Likelihood, Point, impossible_count
from jaxpop.likelihoods.noiseless import Noiseless
from jaxpop.model.binding import bind
from jaxpop.model.model import Model
from jaxpop.model.process import Params, State

_TRACED_STEPS = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GaussianRun:
    """Arrays are (units, times), without the first axis for a single unit.

    `mean` and `sd` describe each state after each count. `predicted_mean` and `predicted_sd`
    describe each count given the earlier ones.
    """

    log_likelihood: jax.Array
    contributions: jax.Array
    mean: State
    sd: State
    predicted_mean: State
    predicted_sd: State


@compiled
def _details(likelihood: Likelihood, p: Params) -> Details:
    return forward_gradient(lambda p, own: own.details(None, Point(p)))(p, likelihood)


def _settled_details(likelihood: Likelihood, p: Params) -> Details:
    """Return the details with the steps doubled until that changes no count's score."""

    @functools.cache
    def details(steps: int) -> Details:
        return _details(likelihood.with_steps(steps), p)

    enough = fewest_steps(lambda n: Reading(details(n).contributions), DOUBLINGS, FOR_A_VALUE)
    if enough:
        return details(FOR_A_VALUE.refinement * enough)
    if np.isfinite(details(MOST_STEPS).contributions).all():
        prefer_float64()
        raise JaxpopError(
            f"The likelihood had not settled at {MOST_STEPS} steps, since the equations are stiff. "
            "Give an ODE solver=diffrax.Kvaerno5(), or else use jp.particle_filter."
        )
    return details(MOST_STEPS)


@entry_point
def gaussian_filter(
    model: Model, params: Params, data: Counts, *, steps: int | None = None
) -> GaussianRun:
    """Compute the moment-closure likelihood of a network model, or the exact one of a deterministic
    model.

    Each parameter is one value, or one for each unit. `steps` is the number of Runge-Kutta steps
    between counts. By default it doubles until the answer settles, or is 64 under `jit` or `grad`.
    """
    by_unit = {(getattr(data, "n_units", 1),)}
    model = bind(model, params, data, lambda shapes: {*shapes.values()} == by_unit)
    if not model.traits.deterministic:
        Closure.require(model)
    likelihood = (Noiseless if model.traits.deterministic else Closure).build(model, data)
    p = model.values(params)
    for name, value in p.items():
        if value.shape not in ((), (data.n_units,)):
            raise JaxpopError(f"params[{name!r}] must be one number, or one for each unit.")
    if model.traits.deterministic and model.traits.random_starts:
        raise JaxpopError(
            "A deterministic model with a random start needs jp.particle_filter or jp.nuts."
        )
    require_whole(steps=1 if steps is None else steps)
    traced = is_traced(p)
    if steps or traced or not likelihood.takes_steps:
        run = _details(likelihood.with_steps(steps or _TRACED_STEPS), p)
    else:
        run = _settled_details(likelihood, p)
    if not traced and (trouble := impossible_count(model, data, np.asarray(run.contributions))):
        warn(trouble)
    if not traced and any(np.any(mean >= FLOAT32_WHOLE) for mean in run.mean.values()):
        prefer_float64()
    by_time = (
        run.contributions,
        run.mean,
        jax.tree.map(safe_sqrt, run.variance),
        {name: each.mean for name, each in run.predictions.items()},
        {name: safe_sqrt(each.variance) for name, each in run.predictions.items()},
    )
    rows = slice(None) if data.n_units > 1 else 0
    return GaussianRun(
        jnp.sum(run.contributions), *jax.tree.map(lambda table: table[rows], by_time)
    )
