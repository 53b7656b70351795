"""Tables with an axis for each of some whole-number elements, and a last axis for the units.

The last has a length of 1 where all units share the table. XLA then multiplies it into theirs as a
matrix, and otherwise runs its vectors along the units.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.core.interpreting import safe_at_each_place
from jaxpop.model.process import Params, State, split_params
from jaxpop.steps.terms import Element

Axes = tuple[Element, ...]
Sizes = Mapping[Element, int]

_SMALLEST_MATRIX = 12  # along each side, below which a library's product is slower than a plain sum


def joined(*groups: Iterable[Element]) -> Axes:
    return tuple(dict.fromkeys(axis for group in groups for axis in group))


class Table(NamedTuple):
    axes: Axes
    values: Any

    def along(self, axes: Sequence[Element]) -> jax.Array:
        """Return the values in the order of these axes, with a length of 1 along those it lacks."""
        order = [self.axes.index(axis) for axis in axes if axis in self.axes]
        sizes = dict(zip(self.axes, self.values.shape, strict=False))
        shape = [*(sizes.get(axis, 1) for axis in axes), self.values.shape[-1]]
        return self.values.transpose(*order, len(self.axes)).reshape(shape)

    def summed_to(self, axes: Iterable[Element]) -> "Table":
        wanted = set(axes)
        gone = [k for k, axis in enumerate(self.axes) if axis not in wanted]
        return Table(tuple(k for k in self.axes if k in wanted), self.values.sum(axis=gone))


def product(one: Table, other: Table, kept: Iterable[Element]) -> Table:
    """Multiply two tables, and sum over all but the `kept` axes."""
    axes, wanted = joined(one.axes, other.axes), set(kept)
    result = tuple(axis for axis in axes if axis in wanted)
    unit = Element("unit", -1)
    sides = [dict(zip((*each.axes, unit), each.values.shape, strict=True)) for each in (one, other)]
    for side in sides:
        if side[unit] == 1:
            del side[unit]
    own = [
        math.prod(size for axis, size in side.items() if axis not in rival)
        for side, rival in (sides, sides[::-1])
    ]
    inner = math.prod(v for k, v in sides[0].items() if k in sides[1] and k not in (*wanted, unit))
    if min(*own, inner) < _SMALLEST_MATRIX:
        return Table(axes, one.along(axes) * other.along(axes)).summed_to(result)
    numbers = {axis: k for k, axis in enumerate((*axes, unit))}
    operands: list[Any] = []
    for table, side in zip((one, other), sides, strict=True):
        operands += table.values.reshape(*side.values()), [numbers[axis] for axis in side]
    has_units = any(unit in side for side in sides)
    values = jnp.einsum(*operands, [numbers[axis] for axis in (*result, *[unit] * has_units)])
    return Table(result, values if has_units else values[..., None])


def counting(axis: Element, size: int) -> Table:
    """Return the value of an element along its own axis."""
    return Table((axis,), jnp.arange(size, dtype=float)[:, None])


def tabulate(
    function: Callable[..., Any], values: Mapping[Any, Table], p: Params, *by_unit: Any
) -> tuple[Axes, Any]:
    """Call `function(values, p, *by_unit)`, written for one path, all over the values' axes.

    Each result has those axes and the units' before its own. Work that reads only some of the axes
    is done only along those.
    """
    axes = joined(*(table.axes for table in values.values()))
    shared, own = split_params(p)

    def one(values: Any, own: Params, by_unit: tuple) -> Any:
        return safe_at_each_place(lambda x, p: function(x, p, *by_unit), values, {**shared, **own})

    def over(values: Any, n_left: int) -> Any:
        """Map over the first of the axes that are left, of which the last is the units'."""
        spans = {k: 0 if len(v) > 1 else None for k, v in values.items()}
        values = {k: v if len(v) > 1 else v[0] for k, v in values.items()}
        varies = 0 in spans.values()
        if n_left > 1:
            inner = lambda values: over(values, n_left - 1)  # noqa: E731
            results = jax.vmap(inner, (spans,))(values) if varies else inner(values)
        elif varies := varies or bool(jax.tree.leaves((own, by_unit))):
            results = jax.vmap(one, (spans, 0, 0))(values, own, by_unit)
        else:
            results = one(values, own, by_unit)
        return results if varies else jax.tree.map(lambda result: result[None], results)

    return axes, over({k: table.along(axes) for k, table in values.items()}, len(axes) + 1)


def as_arrays(values: Mapping[Element, Any], shapes: Mapping[str, tuple[int, ...]]) -> State:
    """Put single numbers together as arrays. One that is not given is not read, and is made 1."""
    return {
        name: jnp.stack(
            [jnp.asarray(values.get(Element(name, k), 1.0), float) for k in range(math.prod(shape))]
        ).reshape(shape)
        for name, shape in shapes.items()
    }
