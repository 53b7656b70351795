"""Measured series, such as temperature, that a model reads like parameters."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpop.base.errors import JaxpopError, require_choice


@jax.tree_util.register_static
class Covariate:
    """A table of values over time.

    With `interpolation="step"` each value holds until the next time, and the last one from then
    on. With `"linear"` values are joined by straight lines, and end with the table.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, interpolation: str = "step") -> None:
        require_choice("interpolation", interpolation, ("step", "linear"))
        self.times, self.values = np.array(times, float), np.array(values, float)
        self.interpolation = interpolation
        if self.times.ndim != 1 or self.times.shape != self.values.shape or not self.times.size:
            raise JaxpopError(
                f"A covariate needs one value for each time, but has times of shape "
                f"{self.times.shape} and values of shape {self.values.shape}."
            )
        if not (np.isfinite([self.times, self.values]).all() and (np.diff(self.times) > 0).all()):
            raise JaxpopError(
                "A covariate needs increasing times and no missing value. Sort the table, and "
                "drop or fill its gaps."
            )

    def __repr__(self) -> str:
        return f"Covariate({self.times.tolist()}, {self.values.tolist()}, {self.interpolation!r})"

    def _table(self) -> tuple[jax.Array, jax.Array]:
        # Copies, since JAX 0.10 fails on a 64-bit array that it meets under both precisions.
        return jnp.asarray(self.times.copy()), jnp.asarray(self.values.copy())

    def _rows_until(self, t: ArrayLike) -> jax.Array:
        return jnp.searchsorted(self._table()[0], t, side="right")

    def at(self, t: ArrayLike) -> jax.Array:
        times, values = self._table()
        if self.interpolation == "linear":
            return jnp.interp(t, times, values)
        return values[jnp.maximum(self._rows_until(t) - 1, 0)]

    def next_time(self, t: ArrayLike) -> jax.Array:
        return jnp.asarray(np.append(self.times, np.inf))[self._rows_until(t)]


def values_at(
    p: Mapping[str, Any], t: ArrayLike, within: ArrayLike | None = None
) -> Mapping[str, Any]:
    """Parameters with each covariate read at `t`, or for steps at `within` if that is given."""

    def read(value: Any) -> Any:
        if not isinstance(value, Covariate):
            return value
        return value.at(within if within is not None and value.interpolation == "step" else t)

    if not any(isinstance(value, Covariate) for value in p.values()):
        return p
    return _Overlay({name: read(value) for name, value in p.items()}, p)


class _Overlay(dict):
    """Values that leave unknown names to the mapping behind them, which may be recording."""

    def __init__(self, values: dict[str, Any], behind: Mapping[str, Any]) -> None:
        super().__init__(values)
        self.behind = behind

    def __missing__(self, name: str) -> Any:
        return self.behind[name]
