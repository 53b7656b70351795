"""The time at which a population first crosses a threshold, or dies out."""

from numbers import Real

import jax
import numpy as np

from jaxpop.core.calls import entry_point
from jaxpop.core.errors import JaxpopError, require_whole
from jaxpop.model.binding import bind
from jaxpop.model.model import Model
from jaxpop.model.process import Params
from jaxpop.processes.managed import passage_times, stopwatch, with_interventions
from jaxpop.processes.simulate import require_runnable, simulate


@entry_point
def first_passage(
    key: jax.Array, model: Model, params: Params, condition: str, until: float, n: int = 1000
) -> np.ndarray:
    """Return when `condition` first holds on each of `n` paths, or infinity if not by `until`.

        jp.first_passage(key, model, params, "N < 1", until=100)  # extinction

    The time is that of the very event or step, and the paths are those of `jp.simulate`. The
    condition is written as in a network. In it, the name of an array state means its total.
    """
    require_whole(n=n)
    model = bind(model, params, None, lambda shapes: {*shapes.values()} == {(n,)})
    require_runnable(model, n)
    if model.t0 == "first":
        raise JaxpopError("This model starts at its first count. Give it a t0 with model.replace.")
    if not isinstance(until, Real) or not np.isfinite(until):
        raise JaxpopError(f"until must be a finite time, not {until!r}.")
    until = model.process.last_time_until(model.t0, until)
    watched = with_interventions(model, [stopwatch(model, condition)], halts=True)
    return passage_times(simulate(key, watched, params, [until], n).states)
