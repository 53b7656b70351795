"""What every public call does around its own work: it chooses its precision, and bounds memory.

A call starts in the precision that is in force, which for most users is float32. Any code inside it
that finds this too coarse calls `prefer_float64` or `require_float64`. The whole call then runs
again in float64, with the same key, so no result mixes the two.
"""

import contextvars
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxpop.core import deadline
from jaxpop.core.cache import bound_compiled_code
from jaxpop.core.devices import float_type, is_traced
from jaxpop.core.errors import JaxpopError

FLOAT32_WHOLE = 2.0**24
"""The number from which float32 no longer holds every whole number."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _RunAgainInFloat64(Exception):
    """Unwinds a call to its entry point. It is no JaxpopError, so no fallback catches it."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """One attempt at a public call."""

    arguments: tuple[Any, ...]
    began_in_float32: bool
    #: Whether this attempt, or one around it, is in float64 by jaxpop's own choice.
    is_widened: bool
    #: It stands for the user's own call, and is shared by the public calls that this one makes.
    token: object
    began: float  # its first attempt, by the deadline's clock

    @property
    def can_widen(self) -> bool:
        """Say whether this call may move to float64. Inside a user's `jit`, `vmap` or `grad`, the
        precision is the user's to choose.
        """
        numeric = [k for k in self.arguments if isinstance(k, Mapping | list | tuple | jax.Array)]
        return self.began_in_float32 and not is_traced(numeric)


_current: contextvars.ContextVar[_Call | None] = contextvars.ContextVar("call", default=None)


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a public call, which then moves to float64 by itself when it must."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        outer = _current.get()
        if outer is None:
            bound_compiled_code()
        token = outer.token if outer else object()
        began = deadline.now()

        def attempt(is_widened: bool) -> Result:
            arguments = (*args, *kwargs.values())
            in_float32 = float_type() == np.float32
            earlier = _current.set(_Call(arguments, in_float32, is_widened, token, began))
            try:
                return function(*args, **kwargs)
            finally:
                _current.reset(earlier)

        try:
            return attempt(is_widened())
        except _RunAgainInFloat64:
            pass  # The second attempt is outside this block, so that its errors stand alone.
        with jax.enable_x64(True):
            # Back in float32, JAX would round its own arrays at their first use.
            return jax.tree.map(_on_the_host, attempt(True))

    return call


def _on_the_host(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


def call_token() -> object | None:
    """Return an object that is the same throughout one call of the user's, or None outside any."""
    call = _current.get()
    return call and call.token


def call_began() -> float:
    """Return the moment from which the present call's time limit counts."""
    call = _current.get()
    return call.began if call else deadline.now()


def is_widened() -> bool:
    """Say whether this call has moved to float64 by itself."""
    call = _current.get()
    return bool(call and call.is_widened)


def can_widen() -> bool:
    """Say whether this call began in float32, and could run again in float64."""
    call = _current.get()
    return bool(call and call.can_widen)


def prefer_float64() -> None:
    """Run the present call again in float64, if it can be. Otherwise do nothing."""
    if can_widen():
        raise _RunAgainInFloat64


def require_float64(cause: str) -> None:
    """Go on only in float64. Where the precision is the user's to choose, float32 is refused."""
    if float_type() == np.float32:
        prefer_float64()
        raise JaxpopError(
            f"{cause}, which needs float64. jaxpop cannot turn that on inside your own jit, vmap, "
            "grad or log density, so call jax.config.update('jax_enable_x64', True) first."
        )
