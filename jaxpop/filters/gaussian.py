"""The Gaussian filter as users call it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.devices import compiled, is_traced
from jaxpop.base.errors import JaxpopError, require_whole, warn
from jaxpop.base.gradients import forward_gradient, safe_sqrt
from jaxpop.data.counts import Counts
from jaxpop.filters.tractable import Noise, Pass, takes_fixed_steps, tractable_pass
from jaxpop.model.model import Model
from jaxpop.model.process import Params, State
from jaxpop.model.series import Series, series_of

MOST_STEPS = 4096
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
def _run(model: Model, p: Params, series: Series, steps: Any) -> Pass:
    return forward_gradient(lambda p, rest: tractable_pass(model, p, rest[0], Noise(), rest[1]))(
        p, (series, steps)
    )


def impossible_count(data: Counts, contributions: np.ndarray) -> str | None:
    """Words on the first count that a tractable likelihood could not score."""
    for unit, index in np.argwhere(~np.isfinite(contributions))[:1]:
        seen = [name for name, table in data.values.items() if not np.isnan(table[unit, index])]
        place = data.place((seen or list(data.values))[0], unit, index)
        if np.isneginf(contributions[unit, index]):
            return (
                f"{place} is impossible under this model, as when a count follows an exact zero or "
                "is zero on a log scale. Allow for counting error or immigration (--error, "
                "--immigration), or correct the count."
            )
        return (
            f"{place} gave NaN: a rate, scale or variance went negative, or the equations blew up. "
            "Check the parameters, or try jp.MomentClosure(network, closure='lna')."
        )
    return None


def gaussian_filter(
    model: Model, params: Params, data: Counts, *, steps: int | None = None
) -> GaussianRun:
    """The moment-closure likelihood of a network model, or the exact one of a deterministic model.

    Each parameter is a number, or one for each unit. `steps` is the number of Runge-Kutta steps
    between counts. By default it doubles until the answer settles, or is 64 under `jit` or `grad`.
    """
    series, p = series_of(model, data), model.values(params)
    for name, value in p.items():
        if value.shape not in ((), (data.n_units,)):
            raise JaxpopError(f"params[{name!r}] must be one number, or one for each unit.")
    if model.traits.deterministic and model.traits.random_starts:
        raise JaxpopError(
            "A deterministic model with a random start needs jp.particle_filter or jp.nuts."
        )
    require_whole(steps=1 if steps is None else steps)
    traced = is_traced(p)
    number = steps or (_TRACED_STEPS if traced else 8)
    run = _run(model, p, series, number)
    while not (steps or traced) and takes_fixed_steps(model):
        coarse, number = np.asarray(run.contributions), 2 * number
        run = _run(model, p, series, number)
        if np.allclose(coarse, run.contributions, rtol=1e-4, atol=1e-3):
            break
        if number >= MOST_STEPS:
            if np.isfinite(run.contributions).all():
                warn(f"The likelihood had not settled at {number} steps: the equations are stiff.")
            break
    if not traced and (trouble := impossible_count(data, np.asarray(run.contributions))):
        warn(trouble)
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
