"""Known values that reach a kernel as arrays, so that new values compile nothing.

Each holds one path's or one unit's values or, if its `ndim` is 1, a row for each. The last axis of
the times at which it is read then runs over those rows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxpop.core.gradients import safe_divide
from jaxpop.core.pytrees import static
from jaxpop.model.covariate import Varying, largest_size


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Timetable(Varying):
    """Values at increasing times, of which the last may repeat. The end values hold beyond them."""

    times: Any
    values: Any
    interpolation: str = static()

    @property
    def ndim(self) -> int:
        return self.values.ndim - 1

    def _entry(self, table: Any, places: jax.Array) -> jax.Array:
        table, places = jnp.asarray(table), jnp.clip(places, 0, table.shape[-1] - 1)
        return table[jnp.arange(len(table)), places] if self.ndim else table[places]

    def _n_until(self, t: ArrayLike) -> jax.Array:
        """Say how many of the times are at or before `t`,
        by a bisection with no loop to compile.
        """
        n = self.times.shape[-1]
        passed = jnp.zeros(jnp.broadcast_shapes(jnp.shape(t), self.times.shape[:-1]), jnp.int32)
        for power in reversed(range(n.bit_length())):
            further = passed + 2**power
            is_passed = (further <= n) & (self._entry(self.times, further - 1) <= t)
            passed = jnp.where(is_passed, further, passed)
        return passed

    def at(self, t: ArrayLike, within: ArrayLike | None = None) -> jax.Array:
        if self.interpolation != "linear":
            passed = self._n_until(_just_after(t) if within is None else within)
            return self._entry(self.values, passed - (self.interpolation == "step"))
        passed = self._n_until(t)
        start, end, first, last = (
            self._entry(table, passed + k) for table in (self.times, self.values) for k in (-1, 0)
        )
        return first + (last - first) * safe_divide(jnp.subtract(t, start), end - start)

    def at_a_count(self, t: ArrayLike) -> jax.Array:
        if self.interpolation == "since_last":
            return self._entry(self.values, self._n_until(2 * t - _just_after(t)))
        return self.at(t)

    def next_time(self, t: ArrayLike) -> jax.Array:
        passed = self._n_until(t)
        return jnp.where(passed < self.times.shape[-1], self._entry(self.times, passed), jnp.inf)

    def largest(self) -> ArrayLike:
        return largest_size(self.values)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Changed(Varying):
    """One value until a date, and another from then on. Either may be `Varying` itself."""

    before: Any
    after: Any
    since: Any

    @property
    def ndim(self) -> int:
        return self.since.ndim

    @property
    def interpolation(self) -> str:  # type: ignore[override]
        kinds = [getattr(each, "interpolation", None) for each in (self.before, self.after)]
        return "linear" if "linear" in kinds else "step"

    def _choose(self, moment: ArrayLike, read: Callable[[Varying], jax.Array]) -> jax.Array:
        old, new = (read(v) if isinstance(v, Varying) else v for v in (self.before, self.after))
        is_new, new, old = jnp.broadcast_arrays(_reached(moment, self.since), new, old)
        return jnp.where(is_new, new, old)

    def at(self, t: ArrayLike, within: ArrayLike | None = None) -> jax.Array:
        moment = _just_after(t) if within is None else within
        return self._choose(moment, lambda each: each.at(t, within))

    def at_a_count(self, t: ArrayLike) -> jax.Array:
        return self._choose(_just_after(t), lambda each: each.at_a_count(t))

    def next_time(self, t: ArrayLike) -> jax.Array:
        old, new = (
            each.next_time(t) if isinstance(each, Varying) else jnp.inf
            for each in (self.before, self.after)
        )
        return jnp.where(_reached(t, self.since), new, jnp.minimum(old, self.since))

    def largest(self) -> ArrayLike:
        return jnp.maximum(largest_size(self.before), largest_size(self.after))


def _reached(t: ArrayLike, date: jax.Array) -> jax.Array:
    return jnp.greater_equal(*jnp.broadcast_arrays(t, date))


def _just_after(t: Any) -> jax.Array:
    """Return a time just after this one.

    A map's step at 3 * 0.1 must read the row at 0.3, whichever way each was rounded.
    """
    return t + 2 * jnp.finfo(jnp.result_type(t, 1.0)).eps * jnp.abs(t)
