"""Measured series, such as temperature, that a model reads like parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpop.core.elements import whole_arrays
from jaxpop.core.errors import JaxpopError, require_choice


class Varying:
    """Anything that a model reads like a parameter, but that changes with time."""

    interpolation: str

    def at(self, t: ArrayLike, within: ArrayLike | None = None) -> jax.Array:
        """Return its value at `t`.

        If it jumps there, `within` is a moment on the side that is meant.
        """
        raise NotImplementedError

    def at_a_count(self, t: ArrayLike) -> jax.Array:
        return self.at(t)

    def next_time(self, t: ArrayLike) -> jax.Array:
        """Say when it next jumps or bends, or infinity."""
        raise NotImplementedError

    def largest(self) -> ArrayLike:
        """Return the greatest size of any of its values."""
        raise NotImplementedError


def largest_size(value: Any) -> jax.Array:
    """Return the greatest size that a parameter takes, at any time and on any path."""
    if isinstance(value, Varying):
        return jnp.asarray(value.largest(), float)
    return jnp.nanmax(jnp.abs(jnp.asarray(value, float)))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Column(Varying):
    """A parameter that is known from a column of the data: `{"effort": jp.Column("Nights")}`.

    It stands in place of a prior or a value. `observe` reads each count's own row.

    Args:
        name: one of the data's `covariates`, or a numeric column of its `units`.
        interpolation: what rates and steps read between two rows. "step" holds each value until
            the next row, "since_last" applies it to the time since the row before, and "linear"
            joins the values.
    """

    name: str
    interpolation: str = "step"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise JaxpopError(f"jp.Column takes the name of a column, not {self.name!r}.")
        require_choice("interpolation", self.interpolation, ("step", "since_last", "linear"))


@jax.tree_util.register_static
class Covariate(Varying):
    """A table of values over time.

    With `interpolation="step"` each value holds until the next time, and the last one from then
    on. With `"linear"` values are joined by straight lines, and end with the table.

    Args:
        values: one series for all units, or else one for each. Those come in a dict or a DataFrame
            by the units' labels, or as rows in the units' order.
    """

    def __init__(self, times: ArrayLike, values: Any, interpolation: str = "step") -> None:
        require_choice("interpolation", interpolation, ("step", "linear"))
        labelled = isinstance(values, Mapping) or hasattr(values, "columns")
        self.labels = list(values) if labelled else []
        try:
            self.times = np.array(times, float)
            self.values = np.array([values[k] for k in self.labels] if labelled else values, float)
        except (TypeError, ValueError):
            raise JaxpopError(
                "A covariate needs numbers, and as many for each unit. For times that differ by "
                "unit, put the values in the data, and use jp.Column."
            ) from None
        self.interpolation = interpolation
        shapes = self.values.shape, self.values.shape[1:]
        if self.times.ndim != 1 or self.times.shape not in shapes or not self.values.size:
            raise JaxpopError(
                f"A covariate needs one value for each time, but has times of shape "
                f"{self.times.shape} and values of shape {self.values.shape}."
            )
        is_finite = np.isfinite(self.times).all() and np.isfinite(self.values).all()
        if not (is_finite and (np.diff(self.times) > 0).all()):
            raise JaxpopError(
                "A covariate needs increasing times and no missing value. Sort the table, and "
                "drop or fill its gaps."
            )

    def arguments(self) -> dict[str, Any]:
        """Return its arguments as plain data, from which it can be made again."""
        rows = self.values.tolist()
        values = dict(zip(self.labels, rows, strict=True)) if self.labels else rows
        return {"times": self.times.tolist(), "values": values, "interpolation": self.interpolation}

    def __repr__(self) -> str:
        return f"Covariate({', '.join(map(repr, self.arguments().values()))})"

    def require_span(self, name: str, first: float, last: float) -> None:
        end = self.times[-1] if self.interpolation == "linear" else np.inf
        if first < self.times[0] or last > end:
            raise JaxpopError(
                f"The covariate {name!r} covers times {self.times[0]:g} to {end:g}, but the run "
                f"goes from {first:g} to {last:g}. Extend its table."
            )

    def _table(self) -> tuple[jax.Array, jax.Array]:
        # Copies, since JAX 0.10 fails on a 64-bit array that it meets under both precisions.
        return jnp.asarray(self.times.copy()), jnp.asarray(self.values.copy())

    def _rows_until(self, t: ArrayLike) -> jax.Array:
        return jnp.searchsorted(self._table()[0], t, side="right")

    def at(self, t: ArrayLike, within: ArrayLike | None = None) -> jax.Array:
        times, values = self._table()
        if self.interpolation == "linear":
            return jnp.interp(t, times, values)
        return values[jnp.maximum(self._rows_until(t if within is None else within) - 1, 0)]

    def next_time(self, t: ArrayLike) -> jax.Array:
        return jnp.asarray(np.append(self.times, np.inf))[self._rows_until(t)]

    def largest(self) -> ArrayLike:
        return float(np.abs(self.values).max())


def needs_units(source: Varying) -> bool:
    """Say whether it has values only once the units are known."""
    return isinstance(source, Column) or (isinstance(source, Covariate) and source.values.ndim > 1)


def shared_by_units(sources: Mapping[str, Varying]) -> dict[str, Varying]:
    """Return those that a kernel can read as they are. The rest come with the data."""
    return {name: source for name, source in sources.items() if not needs_units(source)}


def as_known(entry: Any) -> Column | Covariate | None:
    """Return an entry of priors or params, if it is known and not one number.

    A fit keeps it as a dict.
    """
    for kind in Column, Covariate:
        if isinstance(entry, Mapping) and list(entry) == [kind.__name__]:
            return kind(**entry[kind.__name__])
    return entry if isinstance(entry, Column | Covariate) else None


def values_at(
    p: Mapping[str, Any], t: ArrayLike, within: ArrayLike | None = None
) -> Mapping[str, Any]:
    """Return parameters with each covariate read at `t`,
    or for steps at `within` if that is given.
    """
    return with_values(p, {k: v.at(t, within) for k, v in p.items() if isinstance(v, Varying)})


def as_written(p: Mapping[str, Any], t: ArrayLike, at_a_count: bool = False) -> Mapping[str, Any]:
    """Return the parameters as a user's function reads them: covariates at `t`, and arrays in one
    piece.
    """
    if at_a_count:
        p = with_values(p, {k: v.at_a_count(t) for k, v in p.items() if isinstance(v, Varying)})
    now = values_at(p, t)
    return with_values(now, whole_arrays(now))


def with_values(p: Mapping[str, Any], values: dict[str, Any]) -> Mapping[str, Any]:
    return _Overlay({**p, **values}, p) if values else p


class _Overlay(dict):
    """Values that leave unknown names to the mapping behind them, which may be recording."""

    def __init__(self, values: dict[str, Any], behind: Mapping[str, Any]) -> None:
        super().__init__(values)
        self.behind = behind

    def __missing__(self, name: str) -> Any:
        return self.behind[name]
