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

from jaxpop.likelihoods.state_box import StateBox, first_size
from jaxpop.model.expression import names
from jaxpop.model.model import FirstCount, Model
from jaxpop.model.process import State
from jaxpop.model.series import Series
from jaxpop.processes.network_process import NetworkProcess


@dataclasses.dataclass(frozen=True)
class NetworkBox(StateBox):
    """In row-major order, each reaction moves a state's number by a fixed amount."""

    windowed: frozenset[str]  # the axes from which probability can leave without harm
    #: Each species that follows from the axes, with its change for a change of 1 in each.
    dependent: tuple[tuple[str, tuple[float, ...]], ...]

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

    def placed(self, mass: jax.Array, x: State, corner: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Put each mass at its state `x`. Also returns the mass that fell off each axis."""
        places = jnp.stack([x[name] for name in self.axes]) - corner[:, None]
        # A fraction of an individual has no state, and must not pass for one.
        is_broken = (mass > 0) & jnp.any(places % 1 != 0, axis=0)
        return self.gather(jnp.where(is_broken, jnp.nan, mass), places)


def box_for(model: Model, series: Series) -> tuple[NetworkBox, np.ndarray]:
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
            top = first_size(max(seen, 0 if start is None else start.max())) - 1
        sizes.append(math.ceil(top) + 1)
    padded = tuple((k, (*c, *[0.0] * (len(axes) - len(c)))) for k, c in dependent)
    return NetworkBox(tuple(axes), (), frozenset(windows), padded).with_sizes(sizes), corners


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
