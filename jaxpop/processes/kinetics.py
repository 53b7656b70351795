"""Rates and state changes of a network over a block of paths.

A small network keeps one array for each species and unrolls its reactions, which XLA fuses into a
few vector loops. That would take minutes to compile for a large one, which instead keeps one
matrix and evaluates all the rates of the same form at once.
"""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.model.expression import Expression, call, evaluate, factors, names, substitute
from jaxpop.model.network import Network
from jaxpop.model.process import State
from jaxpop.model.reactions import Reaction

MOST_UNROLLED = 40


def _guarded(reaction: Reaction) -> Expression:
    """Return the rate, made zero while there are too few individuals for the reaction to take."""
    rate = reaction.rate
    for species in reaction.reactants:
        taken = -reaction.change(species)
        if taken > 1 or (taken == 1 and species not in factors(reaction.rate)):
            rate = call("where", call(">=", species, float(taken)), rate, 0.0)
    return rate


class Kinetics:
    """The layout for small networks: lists of arrays, over species or over reactions."""

    def __init__(self, network: Network, whole: bool) -> None:
        self.network = network
        self.expressions = [_guarded(r) if whole else r.rate for r in network.reactions]

    def pack(self, x: State) -> Any:
        return [x[name] for name in self.network.species]

    def unpack(self, packed: Any) -> State:
        return {name: packed[row] for row, name in enumerate(self.network.species)}

    def rates(self, packed: Any, scope: Mapping[str, Any]) -> Any:
        values = {**scope, **self.unpack(packed)}
        return [
            jnp.broadcast_to(evaluate(rate, values), packed[0].shape).astype(packed[0].dtype)
            for rate in self.expressions
        ]

    def apply(self, packed: Any, firings: Any, weights: np.ndarray | None = None) -> Any:
        """Return the state after each reaction fires so many times.

        `weights` replaces the changes.
        """
        table = self.network.changes if weights is None else weights
        return [
            sum((float(row[j]) * firings[j] for j in np.flatnonzero(row)), start=count)
            for count, row in zip(packed, table, strict=True)
        ]

    def choose(self, rates: Any, uniform: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the total rate, and a reaction picked in proportion to its rate."""
        *partial, total = itertools.accumulate(rates)
        passed = (jnp.int32(running < uniform * total) for running in partial)
        return total, sum(passed, start=jnp.zeros(total.shape, jnp.int32))

    def fire(self, packed: Any, choice: jax.Array) -> Any:
        """Return the state after the chosen reaction.

        A choice past the last one changes nothing.
        """
        result = []
        for count, row in zip(packed, self.network.changes, strict=True):
            change = jnp.zeros_like(count)
            for reaction in np.flatnonzero(row):
                change = jnp.where(choice == int(reaction), float(row[reaction]), change)
            result.append(count + change)
        return result

    def limit(self, packed: Any, firings: Any) -> Any:
        """Scale firings down, and round them down, until no species gives more than it has."""
        supply, demand = self._supply_and_demand(packed, firings)
        limited = list(firings)
        for species, reaction in zip(*np.nonzero(self.network.changes < 0), strict=True):
            share = _share(firings[reaction], supply[species], demand[species])
            limited[reaction] = jnp.minimum(limited[reaction], share)
        return limited

    def _supply_and_demand(self, packed: Any, firings: Any) -> tuple[Any, Any]:
        changes = self.network.changes
        only_gives = (changes >= 0).all(axis=0)  # such a reaction is never scaled down
        nothing = jax.tree.map(jnp.zeros_like, packed)
        return (
            self.apply(packed, firings, changes * only_gives),
            self.apply(nothing, firings, np.maximum(-changes, 0)),
        )

    @staticmethod
    def least(rows: Any) -> jax.Array:
        """Return the smallest over species or reactions, which is NaN if any is."""
        return _fold(jnp.minimum, rows) if isinstance(rows, Sequence) else jnp.min(rows, axis=0)

    @staticmethod
    def none_negative(rows: Any) -> jax.Array:
        """Say whether `least(rows) >= 0`, but more quickly, since a minimum must take care over
        NaN.
        """
        if isinstance(rows, Sequence):
            return _fold(jnp.logical_and, [row >= 0 for row in rows])
        return jnp.all(rows >= 0, axis=0)

    @staticmethod
    def most(rows: Any) -> jax.Array:
        return _fold(jnp.maximum, rows) if isinstance(rows, Sequence) else jnp.max(rows, axis=0)


def _share(firings: jax.Array, supply: jax.Array, demand: jax.Array) -> jax.Array:
    return jnp.where(demand > supply, jnp.floor(firings * supply / demand), firings)


def _fold(combine: Any, rows: Sequence[jax.Array]) -> jax.Array:
    return list(itertools.accumulate(rows, combine))[-1]


class DenseKinetics(Kinetics):
    """The layout for large networks: matrices with a row for each species or reaction."""

    def pack(self, x: State) -> jax.Array:
        return jnp.stack(super().pack(x))

    def rates(self, packed: jax.Array, scope: Mapping[str, Any]) -> jax.Array:
        row_of = {name: row for row, name in enumerate(self.network.species)}
        forms = defaultdict(list)
        for index, rate in enumerate(self.expressions):
            slots = {name: f"{name in row_of} {k}" for k, name in enumerate(names(rate))}
            forms[substitute(rate, slots)].append(index)

        def stacked(used: Sequence[str]) -> jax.Array:
            if used[0] in row_of:
                return packed[np.array([row_of[name] for name in used])]
            rows = jnp.stack(jnp.broadcast_arrays(*(scope[name] for name in used)))
            return rows if rows.ndim == packed.ndim else rows[:, None]

        blocks = []
        for form, members in forms.items():
            columns = zip(*(names(self.expressions[index]) for index in members), strict=True)
            value = evaluate(form, dict(zip(names(form), map(stacked, columns), strict=True)))
            blocks.append(jnp.broadcast_to(value, (len(members), *packed.shape[1:])))
        order = np.argsort(np.concatenate(list(forms.values())))
        return jnp.concatenate(blocks).astype(packed.dtype)[order]

    def apply(self, packed: Any, firings: Any, weights: np.ndarray | None = None) -> jax.Array:
        table = jnp.asarray(self.network.changes if weights is None else weights, packed.dtype)
        return packed + jnp.matmul(table, jnp.asarray(firings), precision="highest")

    def choose(self, rates: jax.Array, uniform: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Summed in order: a parallel sum rounds unevenly, and could pick a reaction of rate zero.
        total, running = jax.lax.scan(
            lambda s, rate: (s + rate,) * 2, jnp.zeros_like(uniform), rates
        )
        return total, jnp.sum(running < (uniform * total)[None], axis=0, dtype=jnp.int32)

    def fire(self, packed: jax.Array, choice: jax.Array) -> jax.Array:
        table = jnp.asarray(np.pad(self.network.changes, ((0, 0), (0, 1))), packed.dtype)
        return packed + table[:, choice.astype(int)]

    def limit(self, packed: jax.Array, firings: jax.Array) -> jax.Array:
        supply, demand = self._supply_and_demand(packed, firings)
        species, reactions = np.nonzero(self.network.changes < 0)
        shares = _share(firings[reactions], supply[species], demand[species])
        return firings.at[reactions].min(shares)


def kinetics_of(network: Network, whole: bool) -> Kinetics:
    layout = Kinetics if len(network.reactions) <= MOST_UNROLLED else DenseKinetics
    return layout(network, whole)
