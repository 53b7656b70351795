"""The forward Kolmogorov (master) equation on a truncated state space.

This is the finite state projection of Munsky and Khammash (2006). Probability that leaves the
truncated space never returns, so each probability is a lower bound and the mass lost bounds the
total error.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import expm_multiply

from jaxpop.core.calls import entry_point
from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError, listing, require_whole
from jaxpop.distributions.interface import log_density
from jaxpop.model.binding import bind
from jaxpop.model.expression import names
from jaxpop.model.model import Model
from jaxpop.model.network import Network
from jaxpop.model.process import Params
from jaxpop.model.rounding import MOST_BRANCHINGS
from jaxpop.model.switches import snapped
from jaxpop.processes.gillespie import Gillespie
from jaxpop.processes.moments import network_of, single_values
from jaxpop.processes.simulate import output_times
from jaxpop.processes.windows import require_separate_windows, window_openings

MAX_STATES = 5_000_000


@dataclasses.dataclass(frozen=True)
class Probabilities:
    """`joint[time, count of the first species, ...]`, and the mass `lost` by each time."""

    times: np.ndarray
    species: tuple[str, ...]
    joint: np.ndarray
    lost: np.ndarray

    def marginal(self, name: str) -> np.ndarray:
        """Return the probability of each count of one species, with the shape (times, counts)."""
        others = (axis + 1 for axis, other in enumerate(self.species) if other != name)
        return self.joint.sum(axis=tuple(others))


class _Space:
    """Every state with each count between zero and its limit."""

    def __init__(self, process: Gillespie, limits: Mapping[str, int]) -> None:
        self.process, self.species = process, process.network.species
        if set(limits) != set(self.species):
            raise JaxpopError(f"limits needs the largest count of each of {listing(self.species)}.")
        require_whole(0, **limits)
        self.shape = tuple(limits[name] + 1 for name in self.species)
        if np.prod(self.shape, dtype=float) > MAX_STATES:
            raise JaxpopError(
                f"These limits give over {MAX_STATES:,} states. Lower them, or simulate."
            )
        self.counts = np.indices(self.shape).reshape(len(self.shape), -1)
        self.size = self.counts.shape[1]
        self.x = dict(zip(self.species, jnp.asarray(self.counts, float), strict=True))

    def transfer(self, counts: np.ndarray, weights: Any = 1.0) -> scipy.sparse.csr_array:
        """Return the matrix that moves each state's mass to `counts`,
        dropping what falls outside.
        """
        inside = ((counts >= 0) & (counts < np.array(self.shape)[:, None])).all(axis=0)
        targets = np.ravel_multi_index(tuple(counts[:, inside].astype(int)), self.shape)
        entries = np.broadcast_to(weights, self.size)[inside], (targets, np.flatnonzero(inside))
        return scipy.sparse.csr_array(entries, shape=(self.size, self.size))

    def transfer_by(
        self, intervene: Callable[[dict, Params], Any], x: Mapping[str, Any], p: Params
    ) -> scipy.sparse.csr_array:
        """Return the matrix that takes each state's mass to `x`,
        and on through the interventions.
        """
        states, weights = self.process.every_outcome(intervene, x, p)
        if np.isnan(weights).any():
            raise JaxpopError(
                f"Interventions round over {MOST_BRANCHINGS} fractions at one moment, which is "
                "more than the master equation follows. Join their lines, or use jp.simulate."
            )
        for name in (name for name in self.species if (np.asarray(states[name]) % 1 > 0).any()):
            raise JaxpopError(
                f"An intervention gives {name!r} a value that is not a whole number, which the "
                "master equation has no state for. Round it with floor(...), or simulate."
            )
        counts = np.stack([states[name] for name in self.species], axis=1)
        return functools.reduce(operator.add, map(self.transfer, counts, np.asarray(weights)))

    def moves(self, p: Params, t: float, within: Any) -> list[scipy.sparse.csr_array]:
        """Return, for each reaction, the matrix that takes each state's mass to where it leads."""
        network, moves = self.process.network, []

        def after_move(x: dict, p: Params) -> dict:
            scope = network.scope(p, t, within)
            return network.after_move(p, scope | self.x, scope | x, True)

        for change in network.changes.T:
            if network.unscheduled(p):
                moved = {k: self.x[k] + step for k, step in zip(self.species, change, strict=True)}
                moves.append(self.transfer_by(after_move, moved, p))
            else:
                moves.append(self.transfer(self.counts + change[:, None]))
        return moves

    def rates(self, scope: dict[str, Any]) -> jax.Array:
        """Return the rate at which each state is left, and then that of each reaction."""
        kinetics = self.process.kinetics
        rates = jnp.asarray(kinetics.rates(kinetics.pack(self.x), scope))
        # A state with a negative rate may be out of reach, so it loses its mass instead of failing.
        usable = (rates >= 0).all(axis=0) & jnp.isfinite(rates).all(axis=0)
        leaving = jnp.abs(jnp.nan_to_num(rates, posinf=0)).sum(axis=0)
        return jnp.vstack([leaving, jnp.where(usable[None], rates, 0)])

    def flow(
        self, mass: np.ndarray, p: Params, span: tuple[float, float], within: Any
    ) -> np.ndarray:
        """Return the probabilities after a time that holds no switch."""
        network = self.process.network
        scope = network.scope(p, span[0], within)
        moves = self.moves(p, span[0], within)
        if not network.drifting(p):
            leaving, rates = np.split(np.asarray(self.rates(scope)), [1])
            parts = (move * rate for move, rate in zip(moves, rates, strict=True))
            generator = sum(parts, start=scipy.sparse.diags_array(-leaving[0])).tocsr()
            return expm_multiply(generator * (span[1] - span[0]), mass)
        rates_at = jax.jit(lambda t: self.rates(network.scope(p, t, within)))

        def change(t: float, mass: np.ndarray) -> np.ndarray:
            leaving, *flows = np.asarray(rates_at(np.float64(t))) * mass
            return sum(move @ flow for move, flow in zip(moves, flows, strict=True)) - leaving

        from scipy.integrate import solve_ivp  # slow to import, and seldom needed

        return solve_ivp(change, span, mass, "DOP853", span[1:], rtol=1e-9, atol=1e-13).y[:, 0]

    def advance(self, mass: np.ndarray, p: Params, now: float, goal: float) -> np.ndarray:
        network = self.process.network
        while now < goal:
            switch, within = network.stretch(p, jnp.asarray(now), landmarks=True)
            stop, scope = min(float(snapped(switch, goal)), goal), network.scope(p, now, within)
            mass = self.flow(mass, p, (now, stop), within)
            if network.interventions:
                before = network.conditions(self.x, scope)
                settle = functools.partial(self.process.settle, t=jnp.asarray(stop), before=before)
                mass = self.transfer_by(settle, self.x, p) @ mass
            now = stop
        return mass

    def start(self, model: Model, p: Params, t: jax.Array) -> np.ndarray:
        def mass(state: Mapping[str, jax.Array]) -> jax.Array:
            terms = []

            def realise(name: str, law: Any) -> jax.Array:
                terms.append(log_density(law, state[name]))
                return state[name]

            x = model.start(p, t, {}, realise)
            return jnp.exp(sum(terms)) * jnp.all(jnp.array([x[k] == state[k] for k in state]))

        def begin(x: dict, p: Params) -> dict:
            return jax.vmap(lambda x: self.process.begin(x, p, t))(x)

        return self.transfer_by(begin, self.x, p) @ np.asarray(jax.vmap(mass)(self.x))


def refuse_draws(network: Network) -> None:
    for each in (each for each in network.interventions if each.is_random):
        raise JaxpopError(
            f"{each.name!r} draws at random, which the master equation cannot follow. Use "
            "jp.simulate or jp.fit."
        )


def _refuse_clock_readers(network: Network, p: Params) -> None:
    for each in filter(network.watches_state, network.interventions):
        values = *each.assignments.values(), *each.remembered.values()
        if any(network.smooth_names(p) & set(names(value)) for value in values):
            raise JaxpopError(
                f"What {each.name!r} sets depends on when its threshold is crossed, which the "
                "master equation does not keep. Simulate it with jp.Gillespie."
            )


@entry_point
def master_equation(
    model: Model, params: Params, times: Any, limits: Mapping[str, int]
) -> Probabilities:
    """Compute the exact probability of every state whose counts are within `limits`, in float64."""
    with jax.enable_x64(True):
        model = bind(model, params)
        start, grid = output_times(model, times)
        if continuous := set(model.traits.random_starts) - set(model.traits.discrete_starts):
            raise JaxpopError(
                f"The master equation needs a whole-number start for {listing(continuous)}."
            )
        require_separate_windows(model, grid, "the master equation")
        network = network_of(model, "The master equation")
        p = {**single_values(model, params), **model.covariates}
        process = Gillespie(network)
        process.check_covariates(p)
        refuse_draws(network)
        _refuse_clock_readers(network, p)
        space = _Space(process, limits)
        mass, rows, now = space.start(model, p, jnp.asarray(start)), [], float(start)
        openings = window_openings(model, jnp.asarray(grid))
        for index, goal in enumerate(grid):
            for when, state in sorted((float(at[index]), state) for state, at in openings.items()):
                if when >= start:
                    mass, now = space.advance(mass, p, now, when), max(now, when)
                    kept = np.array([[name != state] for name in space.species])
                    mass = space.transfer(space.counts * kept) @ mass
            mass, now = space.advance(mass, p, now, goal), goal
            rows.append(np.maximum(mass, 0))
    lost = np.maximum(1 - np.sum(rows, axis=1), 0)
    if lost[-1] > 1e-3:
        warn(Code.LOST_PROBABILITY(lost=lost[-1], time=grid[-1]))
    return Probabilities(grid, space.species, np.reshape(rows, (-1, *space.shape)), lost)
