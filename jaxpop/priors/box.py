"""Boxes of starting points for maximum likelihood."""

import contextlib
import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jaxpop.core.devices import float_type
from jaxpop.core.elements import Shape
from jaxpop.core.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.model.covariate import as_known
from jaxpop.model.model import Model
from jaxpop.priors.batches import prior_draws
from jaxpop.priors.effects import Effects
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream


def _is_a_unit_column(values: np.ndarray, data: Counts) -> bool:
    columns = [column for column in data.units.values() if column.dtype.kind in "iuf"]
    return any(np.allclose(column, values, atol=0) for column in columns)


def _fixed_values(name: str, entry: Any, data: Counts, n_starts: int) -> np.ndarray:
    """Return a number or an array as `Box.fixed` holds it."""
    table, n_units = np.asarray(entry), data.n_units
    if table.dtype.kind not in "fiu" or np.isnan(table).any():
        raise JaxpopError(
            f"box[{name!r}] must be (low, high), a distribution, or a number or an array that "
            f"fixes it, not {entry!r}."
        )
    shapes = (
        f"the shape (1, {n_units}) for one value for each unit, as in values[None], or "
        f"({n_starts}, 1) for one for each search"
    )
    if table.shape == (n_starts,) == (n_units,) and _is_a_unit_column(table, data):
        table = table[None]
    elif table.shape == (n_starts,):
        table = table[:, None]
        if n_starts == n_units and (table != table[0]).any():
            raise JaxpopError(
                f"box[{name!r}] has {n_units} values, and there are as many units as searches. "
                f"Say which is meant: give it {shapes}."
            )
    table = np.atleast_2d(table)
    if table.shape not in itertools.product((1, n_starts), (1, n_units)):
        raise JaxpopError(f"box[{name!r}] has the shape {np.shape(entry)}. Give it {shapes}.")
    table = np.broadcast_to(table.astype(float_type()), (n_starts, table.shape[1]))
    return table if table.shape[1] > 1 else table[:, 0]


def _span(name: str, entry: Any, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of a range, for each element of the parameter."""
    with contextlib.suppress(ValueError, TypeError):
        low, high = (
            np.broadcast_to(np.asarray(end).astype(float, casting="same_kind"), shape)
            for end in entry
        )
        if np.all((-np.inf < low) & (low <= high) & (high < np.inf)):
            return low, high
    raise JaxpopError(
        f"box[{name!r}] must be (low, high), two finite numbers in order, or for an array two "
        "arrays. To fix it, give a NumPy array."
    )


def _law_of_span(low: np.ndarray, high: np.ndarray) -> dist.Distribution:
    """Return a law whose coordinate suits the range. It is positive if the whole range is."""
    if np.all((low >= 0) & (high > 0)):
        return dist.LogNormal()
    width = np.where(high > low, (high - low) / 2, 1.0)
    return dist.Normal(*((low.copy(), width) if low.ndim else (float(low), float(width))))


def _fixed_effects(name: str, entry: Effects, takes_effects: bool) -> Effects:
    if not takes_effects:
        raise JaxpopError(
            f"box[{name!r}] is a jp.Effects, which this search cannot take. Use jp.maximize "
            "(--method maximize), or a sampler such as jp.nuts (--method nuts)."
        )
    if entry.random or entry.shrinkage:
        raise JaxpopError(
            f"box[{name!r}] has random effects or shrinkage, which must be integrated out and not "
            "maximised over. Use jp.fit, or leave them out."
        )
    return entry


@dataclasses.dataclass(frozen=True)
class Box:
    """A space for the parameters that move, a start for each search, and what each holds fixed.

    A fixed parameter has the shape (starts,), or (starts, units) if it varies by unit.
    """

    space: Space
    starts: np.ndarray
    fixed: dict[str, np.ndarray]
    #: What `space` was built from, with a stand-in for each fixed value.
    priors: dict[str, Any]

    def groups(self) -> list[np.ndarray]:
        """Return the numbers of the searches that hold each distinct set of values fixed."""
        settings = np.column_stack([np.zeros(len(self.starts)), *self.fixed.values()])
        labels = np.unique(settings, axis=0, return_inverse=True)[1].ravel()
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def fixed_for(self, search: int) -> dict[str, np.ndarray]:
        return {name: table[search] for name, table in self.fixed.items()}

    def recorded(self, length: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return the traces of the fixed values that differ by search, and those by unit, for a
        result.
        """
        by_unit = {name: table[:, None] for name, table in self.fixed.items() if table.ndim > 1}
        traces = {
            name: np.repeat(column[:, None], length, axis=1)
            for name, column in self.fixed.items()
            if name not in by_unit and (column != column[0]).any()
        }
        return traces, by_unit

    @classmethod
    def build(
        cls,
        stream: Stream,
        model: Model,
        box: Mapping[str, Any],
        data: Counts,
        n_starts: int,
        takes_effects: bool = False,
    ) -> "Box":
        model.require_names(box, "box")
        laws: dict[str, Any] = {}
        fixed, known, spans = {}, {}, {}
        for name, entry in box.items():
            if isinstance(entry, dist.Distribution):
                laws[name] = entry
            elif isinstance(entry, tuple | list):
                spans[name] = _span(name, entry, model.traits.shapes.get(name, ()))
                laws[name] = _law_of_span(*spans[name])
            elif as_known(entry) or name in model.traits.shapes:
                known[name] = entry
            elif isinstance(entry, Effects):
                laws[name] = _fixed_effects(name, entry, takes_effects)
            else:
                fixed[name] = _fixed_values(name, entry, data, n_starts)
        if not laws:
            raise JaxpopError(
                "Every parameter is fixed. Give at least one of them a range (low, high)."
            )
        priors = {name: (known | laws).get(name, 1.0) for name in box}
        space = Space.build(model, priors, data)
        starts, rng = np.zeros((n_starts, space.size), float_type()), stream.numpy()
        if laws.keys() - spans.keys():  # else there is nothing to draw, and so nothing to compile
            starts = np.array(prior_draws(space, stream, n_starts, pooled=True))
        for name, ends in spans.items():
            first = sum(space.sizes[: space.sites.index(name)])
            for place, (low, high) in enumerate(zip(*map(np.ravel, ends), strict=True), first):
                # A Latin hypercube: one start falls in each of `n_starts` equal parts of the range.
                shares = (rng.permutation(n_starts) + rng.random(n_starts)) / n_starts
                if isinstance(laws[name], dist.Normal):
                    starts[:, place] = 2 * shares * (high > low)
                elif low:
                    starts[:, place] = np.log(low) + shares * np.log(high / low)
                else:
                    starts[:, place] = np.log(shares * high)
        return cls(space, starts, fixed, priors)


def params_at(space: Space, u: jax.Array, fixed: Mapping[str, Any]) -> dict[str, Any]:
    return {**space.params(space.constrain(u)[0]), **fixed}
