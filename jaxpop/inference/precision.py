"""Whether float32 is enough for a fit by particles, judged before it starts and once it ends.

Vague priors always propose some populations that float32 cannot hold, so a sampler cannot leave it
at the first such path. What matters is where the posterior lies.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.calls import FLOAT32_WHOLE, can_widen, prefer_float64
from jaxpop.core.devices import compiled
from jaxpop.data.counts import Counts
from jaxpop.distributions.interface import draw
from jaxpop.likelihoods.particle.likelihood import event_budget
from jaxpop.model.model import Model, with_budget
from jaxpop.model.process import Params, Schedule, State, each_path
from jaxpop.model.series import Series, series_of
from jaxpop.processes.maps import LARGEST_FRAGILE_STATE
from jaxpop.processes.simulate import run_paths
from jaxpop.random.streams import Stream

#: A posterior that comes this near to the limit of float32 may have been cut short by it.
_LARGEST_STATE = FLOAT32_WHOLE / 4
#: Float32 errs by a tenth in such a share. To pin its rate so well takes 10**8 events a path.
_RAREST_SHARE = 2.0**-20
_PILOT_PATHS = 15  # for each unit, of which the median is used


def _is_large(model: Model, x: Mapping[str, Any], p: Mapping[str, Any]) -> bool:
    if any(pool >= LARGEST_FRAGILE_STATE for pool in model.traits.pools(p)):
        return True
    limits = dict.fromkeys(model.traits.fragile_states, LARGEST_FRAGILE_STATE)
    return any(np.any(np.abs(x[name]) >= limits.get(name, _LARGEST_STATE)) for name in x)


@jax.jit
def _rough_start(model: Model, fixed: Params) -> State:
    """Start with 1 for each free parameter, which shows the size of a stated population."""
    names, shapes = [*model.parameters, *model.covariates], model.traits.shapes
    p = {name: jnp.full(shapes.get(name, ()), fixed.get(name, 1.0)) for name in names}
    stream, t = Stream.from_key(jax.random.key(0)), jnp.zeros(())
    return model.start(p, t, dict.fromkeys(model.initial, t), lambda _, law: draw(stream, law))


def check_before_fitting(model: Model, priors: Mapping[str, Any], data: Counts) -> None:
    """Move to float64 now if the times, the counts or the start need it."""
    if not can_widen():
        return
    series = series_of(model, data)
    if any(np.any(np.abs(table) >= _LARGEST_STATE) for table in series.counts.values()):
        prefer_float64()
    # In float32 an epidemic among millions may never begin, and leave no posterior to judge by.
    if model.traits.fragile_states and not model.traits.deterministic:
        fixed = {name: float(value) for name, value in priors.items() if isinstance(value, Real)}
        if _is_large(model, jax.device_get(_rough_start(model, fixed)), fixed | series.known):
            prefer_float64()


@compiled
def _pilot_states(model: Model, p: Params, series: Series) -> State:
    def one(unit: Series) -> State:
        lanes = Stream.from_key(jax.random.key(0)).split((_PILOT_PATHS,))
        schedule = Schedule(unit.start, unit.start, unit.times)
        return run_paths(model, lanes, {**p, **unit.known}, schedule, unit.first).states

    return jax.tree.map(lambda table: jnp.swapaxes(table, 0, 1), jax.lax.map(one, series))


@jax.jit
def _has_rare_reaction(model: Model, p: Params, series: Series, x: State) -> jax.Array:
    def one(p: Params, times: jax.Array, x: State) -> jax.Array:
        return model.process.has_rare_event(x, p, times, _RAREST_SHARE)

    # A seasonal rate passes through zero now and then, which loses none of its events.
    return jnp.mean(each_path(one, {**p, **series.known}, series.times, x)) > 0.5


def check_after_fitting(
    model: Model, data: Counts, params: Mapping[str, Any], states: Mapping[str, np.ndarray]
) -> None:
    """Fit again in float64 if the hidden population turned out to need it.

    `params` holds likely values of each number, and `states` any paths that the fit drew.
    """
    if not can_widen():
        return
    with jax.enable_x64(False):
        series = series_of(model, data)
        p = {name: np.float32(np.median(values)) for name, values in params.items()}
        if set(model.initial) <= set(states):
            paths = {k: states[k].reshape(-1, *states[k].shape[2:]) for k in model.initial}
        else:
            budgeted = with_budget(model, event_budget(data))
            paths = jax.device_get(_pilot_states(budgeted, p, series))
        typical = {name: np.median(np.nan_to_num(table), axis=0) for name, table in paths.items()}
        if _is_large(model, typical, p | series.known):
            prefer_float64()
        if model.process.fires_events and _has_rare_reaction(model, p, series, typical):
            prefer_float64()
