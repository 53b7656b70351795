"""How a kernel reports trouble: a code for each path, which a driver turns into words."""

import enum

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """What became of a path. `advice` names the cause and the remedy."""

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
    Status.OK: "finished",
    Status.EVENT_BUDGET: (
        "ran out of event budget: check the rates for explosive growth, or raise max_events "
        "(max_steps for TauLeap)"
    ),
    Status.OVERFLOW: (
        "overflowed: a count passed what the float type holds exactly (2**24 in float32). Check "
        "the rates for explosive growth, or call jax.config.update('jax_enable_x64', True)"
    ),
    Status.BAD_RATE: "met a negative, infinite or NaN rate: check the rates and their parameters",
    Status.NOT_A_NUMBER: (
        "got NaN from the model's own functions: look for a negative scale or rate, a log of a "
        "negative number, 0/0, a hurdle law with a mean of zero (set its gate to 1 there), or "
        "interventions that set each other off without end"
    ),
    Status.SOLVER_FAILED: (
        "could not be integrated: the equations blew up or are stiff. Check the parameters. Stiff "
        "equations need float64 and an implicit solver, such as diffrax.Kvaerno5()"
    ),
    Status.NEGATIVE_COUNT: "were given a negative count by the initial state or an intervention",
}


def flag(status: jax.Array, happened: ArrayLike, code: Status) -> jax.Array:
    """Set `code` where it happened. The first trouble that a path meets is the one kept."""
    return jnp.where((status == 0) & happened, jnp.int32(code), status)
