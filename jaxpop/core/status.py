"""How a kernel reports trouble: a code for each path, which a driver turns into words."""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpop.core.calls import FLOAT32_WHOLE, prefer_float64


class Status(enum.IntEnum):
    """What became of a path. `advice` names the cause and the remedy.

    A path with a status above zero has stopped. An IMPRECISE one went on, but in a float type that
    is too coarse for it, so a public call runs again in float64 instead of returning it.
    """

    IMPRECISE = -1
    OK = 0
    EVENT_BUDGET = 1
    OVERFLOW = 2
    BAD_RATE = 3
    NOT_A_NUMBER = 4
    SOLVER_FAILED = 5
    NEGATIVE_COUNT = 6

    @property
    def advice(self) -> str:
        return _ADVICE[self]


_ADVICE = {
    Status.IMPRECISE: "had counts or a ratio of rates that only float64 resolves",
    Status.OK: "finished",
    Status.EVENT_BUDGET: (
        "ran out of event budget: check the rates for explosive growth, or raise max_events "
        "(max_steps for TauLeap)"
    ),
    Status.OVERFLOW: (
        "overflowed: a count passed what the computer's numbers can hold. Check the rates for "
        "explosive growth"
    ),
    Status.BAD_RATE: "met a negative, infinite or NaN rate: check the rates and their parameters",
    Status.NOT_A_NUMBER: (
        "got NaN from the model's own functions: look for a negative scale or rate, a log of a "
        "negative number, 0/0, a hurdle law with a mean of zero (set its gate to 1 there), or "
        "interventions that set each other off without end"
    ),
    Status.SOLVER_FAILED: (
        "could not be integrated: the equations blew up or are stiff. Check the parameters. Stiff "
        "equations need an implicit solver, such as diffrax.Kvaerno5()"
    ),
    Status.NEGATIVE_COUNT: "were given a negative count by the initial state or an intervention",
}


def flag(status: jax.Array, happened: ArrayLike, code: Status) -> jax.Array:
    """Set `code` where it happened. The first trouble that stops a path is the one kept."""
    return jnp.where((status <= 0) & happened, jnp.int32(code), status)


def then(earlier: jax.Array, later: jax.Array) -> jax.Array:
    """Return the status of a path that went through two stretches of time, from that of each."""
    return jnp.where((earlier > 0) | (later == 0), earlier, later)


def flag_large(status: jax.Array, largest: jax.Array, limit: float = FLOAT32_WHOLE) -> jax.Array:
    """Flag the paths in float32 whose state is too large, by default to keep one individual."""
    if largest.dtype != jnp.float32:
        return status
    return flag(status, largest >= limit, Status.IMPRECISE)


def widen_if_it_may_help(status: ArrayLike) -> None:
    """Run the present call again in float64, if float32 could be to blame for any of these."""
    codes = np.asarray(status)
    if not np.isin(codes, [Status.OK, Status.EVENT_BUDGET, Status.NEGATIVE_COUNT]).all():
        prefer_float64()
