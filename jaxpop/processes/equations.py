"""Differential equations for a network's means and covariances, derived from its rates.

With changes S and rates a(x), the exact equations are

    d mean / dt = S E[a]
    d cov / dt  = S Cov(a, x) + Cov(x, a) S' + S diag(E[a]) S'

and for a Normal x, Cov(a, x) = E[grad a] cov. The Normal closure takes these expectations under a
Normal law, which is exact for polynomial rates and to second order for others. The linear noise
approximation takes them at the mean.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.model.calculus import add, degree, derivative, multiply
from jaxpop.model.expression import Expression, evaluate, names
from jaxpop.model.interventions import count_draws, with_normal_draws
from jaxpop.model.network import Network
from jaxpop.model.process import Params

_MOST_UNROLLED_SPECIES = 5

Field = Callable[[Any, jax.Array], jax.Array]


class MomentEquations:
    """Equations for a vector of the means and then the covariances on and above the diagonal.

    Axes after the first run over units. `closure` is "normal", "lna", or None for means alone.
    Unless they are `noisy`, reactions add no variance, and only carry along that of the start.
    """

    def __init__(self, network: Network, closure: str | None, noisy: bool = True) -> None:
        self.network, self.closure, self.noisy = network, closure, noisy
        self.n = len(network.species)
        # JAX 0.10 fails on a 64-bit array that it meets under both precisions.
        self.upper = tuple(
            each.astype(np.int32) for each in np.triu_indices(self.n * bool(closure))
        )
        self.row = np.zeros((self.n, self.n), np.int32)
        self.row[self.upper] = self.row.T[self.upper] = self.n + np.arange(len(self.upper[0]))
        self.rates = [self._expected(reaction.rate) for reaction in network.reactions]
        self.slopes = {
            (index, k): self._expected(derivative(reaction.rate, name), exact_only=True)
            for index, reaction in enumerate(network.reactions)
            for k, name in enumerate(network.species)
            if closure and name in names(reaction.rate)
        }

    def _expected(self, expression: Expression, exact_only: bool = False) -> Expression:
        """Return e[f] = sum over k of D^k f / k! at the mean, where D = sum cov_ij d_i d_j / 2."""
        species = self.network.species
        order = degree(expression, species)
        n_terms = int(order // 2) if order < np.inf else int(not exact_only)
        total = term = expression
        for k in range(1, n_terms + 1 if self.closure == "normal" else 0):
            used = [i for i, name in enumerate(species) if name in names(term)]
            previous, term = term, 0.0
            for i, j in itertools.combinations_with_replacement(used, 2):
                second = derivative(derivative(previous, species[i]), species[j])
                weight = multiply((0.5 if i == j else 1.0) / k, f"row {self.row[i, j]}")
                term = add(term, multiply(weight, second))
            total = add(total, term)
        return total

    def pack(self, mean: jax.Array, cov: jax.Array | None = None) -> jax.Array:
        spread = (
            jnp.zeros((len(self.upper[0]), *mean.shape[1:])) if cov is None else cov[self.upper]
        )
        return jnp.concatenate([mean, spread])

    def unpack(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return y[: self.n], y[self.row] if self.closure else jnp.zeros(
            (self.n, self.n, *y.shape[1:])
        )

    def zeroed(self, y: jax.Array, due: Mapping[str, jax.Array]) -> jax.Array:
        """Return the moments with the mean and covariances of each species at zero where
        `due[species]` is true.
        """
        for name, where in due.items():
            index = self.network.species.index(name)
            rows = np.isin(np.arange(len(y)), [index, *(self.row[index] if self.closure else ())])
            y = jnp.where(rows.reshape(-1, *(1,) * (y.ndim - 1)) & where[None], 0, y)
        return y

    def field(self, p: Params, within: jax.Array) -> Field:
        """Return the right-hand side for the stretch between switches that holds `within`."""
        return lambda t, y: self.derivatives(y, self.network.scope(p, t, within))

    def derivatives(self, y: jax.Array, scope: Params) -> jax.Array:
        values = {**scope, **{name: y[i] for i, name in enumerate(self.network.species)}}
        for expression in (*self.rates, *self.slopes.values()):
            values |= {k: y[int(k[4:])] for k in names(expression) if k.startswith("row ")}

        def value(expression: Expression) -> jax.Array:
            return jnp.broadcast_to(evaluate(expression, values), y.shape[1:]).astype(y.dtype)

        rates = [value(rate) for rate in self.rates]
        slopes = {where: value(slope) for where, slope in self.slopes.items()}
        assemble = self._unrolled if self.n <= _MOST_UNROLLED_SPECIES else self._dense
        return assemble(y, rates, slopes)

    def _unrolled(self, y: jax.Array, rates: list, slopes: dict) -> jax.Array:
        changes = self.network.changes

        def weighted(weights: np.ndarray) -> Any:
            return sum(float(weights[r]) * rates[r] for r in np.flatnonzero(weights))

        def pull(i: Any, j: Any) -> Any:
            by_species: dict[int, Any] = {}
            for (r, k), slope in slopes.items():
                if changes[i, r]:
                    by_species[k] = by_species.get(k, 0) + float(changes[i, r]) * slope
            return sum(slope * y[self.row[k, j]] for k, slope in by_species.items())

        rows = [weighted(row) for row in changes]
        for i, j in zip(*self.upper, strict=True):
            rows.append(pull(i, j) + pull(j, i) + weighted(changes[i] * changes[j] * self.noisy))
        return jnp.stack([jnp.broadcast_to(row, y.shape[1:]).astype(y.dtype) for row in rows])

    def _dense(self, y: jax.Array, rates: list, slopes: dict) -> jax.Array:
        contract = functools.partial(jnp.einsum, precision="highest")
        changes, stacked = self.network.changes.astype(y.dtype), jnp.stack(rates)
        drift = contract("ir,r...->i...", changes, stacked)
        if not self.closure:
            return drift
        gradient = jnp.zeros((len(rates), self.n, *y.shape[1:]), y.dtype)
        if slopes:
            gradient = gradient.at[tuple(np.array(list(slopes)).T)].set(
                jnp.stack([*slopes.values()])
            )
        pull = contract("ir,rk...,kj...->ij...", changes, gradient, y[self.row])
        noise = contract("ir,jr,r...->ij...", changes, changes * self.noisy, stacked)
        return self.pack(drift, pull + jnp.swapaxes(pull, 0, 1) + noise)

    def intervene(self, y: jax.Array, scope: Params, before: list[jax.Array]) -> jax.Array:
        """Carry the moments through the interventions that are due, by linearising them."""
        species = self.network.species

        def move(mean: jax.Array, noise: jax.Array | None = None) -> jax.Array:
            own = scope if noise is None else with_normal_draws(scope, noise)
            x = self.network.intervene(dict(zip(species, mean, strict=True)), own, before, False)
            return jnp.stack([x[name] for name in species])

        mean, cov = self.unpack(y)
        moved, linear = jax.linearize(move, mean)
        each_column = jax.vmap(linear, in_axes=1)
        cov = each_column(each_column(cov))
        if self.network.is_random and self.closure and self.noisy:
            no_noise = jnp.zeros(count_draws(self.network.interventions), y.dtype)
            spread = jax.jacfwd(move, 1)(mean, no_noise)
            cov += jnp.sum(spread[:, None] * spread[None], axis=-1)
        return self.pack(moved, cov)


@functools.lru_cache(maxsize=64)
def equations_of(network: Network, closure: str | None, noisy: bool = True) -> MomentEquations:
    return MomentEquations(network, closure, noisy)
