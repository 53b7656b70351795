"""Stopping a solve where a comparison that reads a species flips.

A solver looks only at the ends of its steps. So each comparison is watched on its own, since both
sides of `N > 100 and N < 120` can flip within one step. The solve also stops where the gap between
a comparison's two sides turns round, since it could have flipped and flipped back.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.core.errors import JaxpopError
from jaxpop.core.gradients import safe_divide
from jaxpop.model.expression import COMPARISONS, Call, Expression, call, evaluate, walk
from jaxpop.model.network import Network
from jaxpop.model.process import Params

_INEQUALITIES = ("<", "<=", ">", ">=")
_TINY = 1e-25


def _thresholds(network: Network, expression: Expression) -> Iterator[Call]:
    for part in walk(expression):
        if isinstance(part, Call) and part.function in _INEQUALITIES and network.reads_state(part):
            yield part


def require_crossable(network: Network) -> None:
    """Refuse a condition that a smooth path meets only for an instant, such as `N == 0`."""

    def is_crossable(condition: Expression) -> bool:
        if not network.reads_state(condition):
            return True
        if not isinstance(condition, Call):
            return False
        parts = condition.arguments
        if condition.function in ("and", "or", "==", "!=", "*", "+"):
            return all(map(is_crossable, parts))
        return condition.function in _INEQUALITIES

    for each in network.interventions:
        if not is_crossable(each.condition):
            raise JaxpopError(
                f"Under ODE a species passes through any one value in an instant, so write the "
                f"condition of {each.name!r} with <, <=, > or >=, as in 'when N < 0.5'."
            )


def _magnitude(expression: Expression, values: Params) -> Any:
    """Return the size of the terms in a sum, which sets the solver's error in it even if they
    cancel.
    """
    if isinstance(expression, Call) and expression.function in ("+", "-", *COMPARISONS):
        return sum(_magnitude(part, values) for part in expression.arguments)
    return jnp.abs(evaluate(expression, values))


def watched_thresholds(network: Network) -> dict[Call, bool]:
    """Return each comparison that reads a species, and whether an intervention waits for it."""
    in_rates = (part for r in network.reactions for part in _thresholds(network, r.rate))
    waited = (part for i in network.interventions for part in _thresholds(network, i.condition))
    return dict.fromkeys(in_rates, False) | dict.fromkeys(waited, True)


class Watch:
    """The thresholds of one solve, which starts from `y` and lasts for `span` at most.

    Args:
        scope: what expressions read besides the species, at a time from the solve's start.
        field: the equations, on the same clock.
        wary: whether to stop for more than the interventions.
    """

    def __init__(
        self,
        network: Network,
        scope: Callable[[Any], Params],
        field: Callable[[Any, jax.Array], jax.Array],
        y: jax.Array,
        span: jax.Array,
        rtol: float,
        wary: jax.Array,
    ) -> None:
        self.species, self.scope, self.field = network.species, scope, field
        self.span, self.rtol, self.wary = span, rtol, wary
        self.thresholds = watched_thresholds(network)
        start = jnp.zeros_like(span)
        values = self._values(start, y)
        holds = jnp.stack([evaluate(each, values) for each in self.thresholds]) != 0
        upward = jnp.array([">" in each.function for each in self.thresholds])
        self.side = jnp.where(holds == upward, 1, -1).astype(y.dtype)
        self.was_closing = self._gaps_and_speeds(start, y)[1] < 0

    def _values(self, t: Any, y: jax.Array) -> Params:
        return {**self.scope(t), **dict(zip(self.species, y, strict=False))}

    def _gaps_and_speeds(self, t: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Say how far each comparison is from flipping, and how fast that changes."""

        def gaps(t: jax.Array, y: jax.Array) -> jax.Array:
            values = self._values(t, y)
            apart = [evaluate(call("-", *each.arguments), values) for each in self.thresholds]
            return self.side * jnp.stack(apart)

        return jax.jvp(gaps, (t, y), (jnp.ones_like(t), self.field(t, y)))

    def _must_stop(self, t: jax.Array, y: jax.Array) -> jax.Array:
        gaps, speeds = self._gaps_and_speeds(t, y)
        values = self._values(t, y)
        # A path that settles on a threshold wobbles by the solver's error, which is no crossing.
        noise = self.rtol * jnp.stack([_magnitude(each, values) for each in self.thresholds])
        turned = jnp.where(self.was_closing, speeds, -speeds) * self.span > 100 * noise
        waited_for = jnp.array(list(self.thresholds.values()))
        return jnp.any(((gaps < -noise) & (waited_for | self.wary)) | (turned & self.wary))

    def event(self) -> Any:
        import diffrax
        import optimistix

        def sign(t: jax.Array, y: jax.Array, args: Any, **_: Any) -> jax.Array:
            # Bisection needs only the sign. The added zero gives the stop a derivative of zero.
            stop = self._must_stop(*jax.lax.stop_gradient((t, y)))
            return jnp.where(stop, _TINY, -_TINY) + (t - jax.lax.stop_gradient(t))

        closeness = 4 * float(jnp.finfo(self.side.dtype).eps)
        bisection = optimistix.Bisection(closeness, 1e3 * _TINY, flip=False)  # type: ignore[call-arg]
        return diffrax.Event(sign, bisection)

    def following(self, t: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return a stop's time and state, with the derivatives that keep it on the threshold
        crossed.
        """
        gaps, speeds = self._gaps_and_speeds(t, y)
        crossed = (gaps < 0) & jnp.array(list(self.thresholds.values()))
        shifts = safe_divide(jax.lax.stop_gradient(gaps) - gaps, jax.lax.stop_gradient(speeds))
        shift = jnp.where(crossed.any(), shifts[jnp.argmax(crossed)], 0)
        return t + shift, y + shift * jax.lax.stop_gradient(self.field(t, y))
