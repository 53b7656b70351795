"""The finite box of a network's states on which the master equation is solved.

It has as few dimensions as the network allows. A species that nothing reads is left out, and one
that a conserved total fixes is worked out from the others. A species that only rises or only falls,
and is counted exactly, needs just the *window* between one count and the next.
"""

import dataclasses
import math
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.errors import listing
from jaxpop.likelihoods.interface import TooLargeError
from jaxpop.model.expression import names
from jaxpop.model.model import FirstCount, Model
from jaxpop.model.process import State
from jaxpop.model.series import Series
from jaxpop.processes.network_process import NetworkProcess

MOST_STATES = 250_000
_HEADROOM = 16  # above the largest count, in the first guess at a limit


@dataclasses.dataclass(frozen=True)
class StateBox:
    """The states are numbered in row-major order, so each reaction moves by a fixed number."""

    axes: tuple[str, ...]
    sizes: tuple[int, ...]
    windowed: frozenset[str]  # the axes from which probability can leave without harm
    #: Each species that follows from the axes, with its change for a change of 1 in each.
    dependent: tuple[tuple[str, tuple[float, ...]], ...]

    @property
    def n_states(self) -> int:
        return math.prod(self.sizes)

    @property
    def strides(self) -> np.ndarray:
        return np.array([math.prod(self.sizes[k + 1 :]) for k in range(len(self.sizes))])

    @property
    def places(self) -> np.ndarray:
        """Return each state's place along each axis."""
        return np.indices(self.sizes).reshape(len(self.sizes), -1)

    def states(self, corner: jax.Array, start: State) -> State:
        """Return every species in every state. One that was left out stays at its `start`."""
        x = {name: jnp.full(self.n_states, value) for name, value in start.items()}
        x |= {
            name: corner[k] + jnp.asarray(self.places[k], float) for k, name in enumerate(self.axes)
        }
        for name, slopes in self.dependent:
            pairs = zip(self.axes, slopes, strict=True)
            x[name] = jnp.round(sum(c * (x[k] - start[k]) for k, c in pairs if c)) + start[name]
        return x

    def gather(self, mass: jax.Array, x: State, corner: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Put each mass at its state `x`. Also returns the mass that fell off each axis."""
        places = jnp.stack([x[name] for name in self.axes]) - corner[:, None]
        outside = (places < 0) | (places >= np.array(self.sizes)[:, None])
        numbers = jnp.sum(places.astype(jnp.int32) * self.strides[:, None].astype(np.int32), axis=0)
        # A fraction of an individual has no state, and must not pass for one.
        mass = jnp.where((mass > 0) & jnp.any(places % 1 != 0, axis=0), jnp.nan, mass)
        numbers = jnp.where(outside.any(axis=0), self.n_states, numbers)
        gathered = jnp.zeros(self.n_states).at[numbers].add(mass, mode="drop")
        return gathered, jnp.sum(jnp.where(outside, mass[None], 0), axis=1)

    def with_sizes(self, sizes: Any) -> "StateBox":
        box = dataclasses.replace(self, sizes=tuple(map(int, sizes)))
        if box.n_states > MOST_STATES:
            raise TooLargeError(
                f"The master equation would need {box.n_states:,} states of {listing(self.axes)}, "
                f"and takes at most {MOST_STATES:,}. Use jp.fit, which needs no such limit."
            )
        return box


def box_for(model: Model, series: Series) -> tuple[StateBox, np.ndarray]:
    """Return a first box for these counts, and its lowest corner for each (unit, time, axis)."""
    process = model.process
    assert isinstance(process, NetworkProcess)
    changes = dict(zip(process.network.species, process.network.changes, strict=True))
    assigned = {name for each in process.network.interventions for name in each.assignments}
    jumping = assigned | set(model.reset)
    windows = {
        name: window
        for name in changes.keys() - jumping
        if (window := _window(model, series, name, changes[name])) is not None
    }
    axes: list[str] = []
    dependent: list[tuple[str, Any]] = []
    for name in sorted(_species_read(model, process), key=lambda name: name not in windows):
        rows = np.array([changes[k] * (k not in jumping) for k in axes]).reshape(
            -1, len(changes[name])
        )
        slopes = np.linalg.lstsq(rows.T, changes[name])[0]
        follows = np.allclose(slopes @ rows, changes[name]) and name not in jumping
        if axes and follows and not model.traits.random_starts:
            dependent.append((name, np.round(slopes, 9).tolist()))
        else:
            axes.append(name)

    tables = [*series.counts.values(), *series.first.values()]
    largest = max(np.nanmax(np.abs(table), initial=0) for table in tables)
    corners, sizes = np.zeros((*series.times.shape, len(axes)), series.times.dtype), []
    for k, name in enumerate(axes):
        start = _known_start(model, series, name)
        if name in windows:
            corners[..., k], top = windows[name][0], np.max(np.subtract(*windows[name][::-1]))
        elif start is not None and changes[name].max() <= 0 and name not in assigned:
            top = start.max()
        else:
            own = _exact_counts(model, series, name)
            seen = largest if own is None else np.nanmax(own, initial=0)
            top = 1.5 * max(seen, 0 if start is None else start.max()) + _HEADROOM
        sizes.append(math.ceil(top) + 1)
    padded = tuple((k, (*c, *[0.0] * (len(axes) - len(c)))) for k, c in dependent)
    return StateBox(tuple(axes), (), frozenset(windows), padded).with_sizes(sizes), corners


def _species_read(model: Model, process: NetworkProcess) -> list[str]:
    expressions = [*process.kinetics.expressions]
    for each in process.network.interventions:
        expressions += [*each.assignments.values(), *each.remembered.values()]
    read = {name for expression in expressions for name in names(expression)}
    read |= {*model.traits.observed_states, *model.traits.random_starts}
    read |= set(model.traits.exactly_observed.values())
    return [name for name in process.network.species if name in read]


def _known_start(model: Model, series: Series, name: str) -> np.ndarray | None:
    entry = model.initial[name]
    if isinstance(entry, FirstCount) and entry.function is None:
        return series.first[name]
    return np.full(len(series.start), float(entry)) if isinstance(entry, Real) else None


def _exact_counts(model: Model, series: Series, name: str) -> np.ndarray | None:
    variables = [k for k, state in model.traits.exactly_observed.items() if state == name]
    return next((series.counts[k] for k in variables if k in series.counts), None)


def _window(model: Model, series: Series, name: str, changes: np.ndarray) -> tuple | None:
    """Return the least and the most that the species can be on the way to each (unit, time)."""
    counts, start = _exact_counts(model, series, name), _known_start(model, series, name)
    if counts is None or start is None or changes.min() < 0 < changes.max():
        return None
    counted = np.any([~np.isnan(table) for table in series.counts.values()], axis=0)
    earlier, later = np.zeros((2, *counts.shape))
    for unit, row in enumerate(counts):
        seen = np.flatnonzero(~np.isnan(row))
        if counted[unit, max(seen, default=-1) + 1 :].any():
            return None  # another variable is counted later, when nothing bounds this one
        known, n_passed = (
            np.append(start[unit], row[seen]),
            np.searchsorted(seen, np.arange(len(row))),
        )
        earlier[unit], later[unit] = known[n_passed], known[np.minimum(n_passed + 1, len(seen))]
    return np.minimum(earlier, later), np.maximum(earlier, later)
