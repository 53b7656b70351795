"""The forward algorithm for a network: the probability of each state in a box, from count to count.

Between counts the master equation is solved by uniformisation, a series of positive terms that
loses no digits however rare a count is (see Sherlock 2021).
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.distributions.interface import log_density
from jaxpop.likelihoods.master.network_box import NetworkBox
from jaxpop.likelihoods.state_box import relative_errors
from jaxpop.model.model import Model
from jaxpop.model.process import Params, State, zeroed_where
from jaxpop.model.resets import open_windows
from jaxpop.model.series import Series, has_counts
from jaxpop.model.switches import snapped
from jaxpop.processes.network_process import NetworkProcess

_TAIL_SDS, _SPARE_TERMS = 8, 12  # beyond the mean number of jumps, which leaves under 1e-15


class Forward(NamedTuple):
    """Each array has one row for each time."""

    contributions: jax.Array
    #: The most by which each count's probability could rise, as a share, were nothing lost. There
    #: is one column for each axis of the box, and a last for the states that were too busy.
    errors: jax.Array
    mean: State
    variance: State


class _Mass(NamedTuple):
    inside: jax.Array
    lost: jax.Array  # since the last count, by the columns of `Forward.errors`


@dataclasses.dataclass(frozen=True)
class ForwardPass:
    """One unit's counts, at one set of parameters."""

    model: Model
    box: NetworkBox
    #: A state that would expect more events than this in one stretch of time is treated as outside
    #: the box, so that wild parameters cost bounded time.
    most_events: Any
    p: Params
    unit: Series
    #: Whether many units move alike, so that each state's future is worked out once for them all.
    shares_moves: bool = False
    #: Every value among the counts, if many units are counted alike. Each is then scored once.
    levels: Any = None

    @property
    def process(self) -> NetworkProcess:
        assert isinstance(self.model.process, NetworkProcess)
        return self.model.process

    def run(self, corners: jax.Array) -> Forward:
        model, box, unit = self.model, self.box, self.unit
        opening, start = self._start(corners[0])

        def interval(carry: tuple, item: tuple) -> tuple:
            (mass, since, old_corner), (t, counts, zero_at, corner) = carry, item
            x = box.states(corner, start)
            if box.windowed:
                mass = self._moved(mass, box.states(old_corner, start), corner)
            scores = self._scores(x, t, counts)
            least_jumps = sum(box.sizes) if self.shares_moves else self._distance(mass, scores)

            def advance(mass: _Mass, _: Any, since: jax.Array, until: jax.Array) -> _Mass:
                return self._advance(mass, x, corner, since, until, least_jumps)

            def zero(mass: _Mass, due: Any) -> _Mass:
                return self._moved(mass, zeroed_where(x, due), corner)

            mass, since = open_windows(model.reset_rules, zero_at, since, mass, advance, zero)
            mass, record = self._condition(advance(mass, None, since, t), x, scores, counts)
            return (mass, t, corner), record

        items = unit.times, unit.counts, unit.zero_at, corners
        return jax.lax.scan(interval, (opening, unit.start, corners[0]), items)[1]

    def _scores(self, x: State, t: jax.Array, counts: State) -> jax.Array:
        def each_state(counts: State) -> jax.Array:
            return jax.vmap(lambda x: self.model.score(x, self.p, t, counts))(x)

        if self.levels is None:
            return each_state(counts)
        # Rows are picked by a product, since XLA would compute an indexed table anew for each unit.
        table = jnp.concatenate([jax.vmap(each_state)({name: self.levels}) for name in counts])
        chosen = jnp.concatenate([self.levels == count for count in counts.values()]).astype(float)
        parts = jnp.where(jnp.isfinite(table), table, 0), table == -jnp.inf, ~(table < jnp.inf)
        total, impossible, faulty = (chosen @ part.astype(float) for part in parts)
        return jnp.where(faulty > 0, jnp.nan, jnp.where(impossible > 0, -jnp.inf, total))

    def _start(self, corner: jax.Array) -> tuple[_Mass, State]:
        """Return the first probabilities, and the start itself, for the species in which it is
        certain.
        """
        model, box, random = self.model, self.box, self.model.traits.random_starts

        def one(place: jax.Array) -> tuple:
            logs = [jnp.zeros(())]

            def realise(name: str, law: Any) -> jax.Array:
                logs.append(log_density(law, place[box.axes.index(name)]))
                return place[box.axes.index(name)]

            x = model.start(self.p, self.unit.start, self.unit.first, realise)
            begin = functools.partial(self.process.begin, t=self.unit.start)
            begun, chances = self.process.every_outcome(begin, x, self.p)
            return jnp.exp(sum(logs)) * chances, begun

        # Each combination of the random starts is tried once.
        is_random = np.isin(box.axes, random)
        chosen = box.places[:, ~box.places[~is_random].any(axis=0)]
        chances, x = jax.tree.map(jnp.ravel, jax.vmap(one)(jnp.asarray(chosen.T, float)))
        inside, lost = box.placed(chances, x, corner)
        lost += is_random * jnp.maximum(1 - jnp.sum(chances), 0)
        return _Mass(inside, jnp.append(lost, 0)), {name: value[0] for name, value in x.items()}

    def _distance(self, mass: _Mass, scores: jax.Array) -> jax.Array:
        """Return the jumps, however unlikely, that reach the nearest state that suits
        the counts.
        """
        places = jnp.asarray(self.box.places, float)
        centre = jnp.sum(places * mass.inside[None], axis=1, keepdims=True)
        distances = jnp.sum(jnp.abs(places - centre), axis=0)
        nearest = jnp.min(jnp.where(scores >= jnp.nanmax(scores) - 2, distances, jnp.inf))
        return jax.lax.stop_gradient(jnp.nan_to_num(nearest, posinf=0))

    def _moved(self, mass: _Mass, x: State, corner: jax.Array) -> _Mass:
        inside, lost = self.box.placed(mass.inside, x, corner)
        return _Mass(inside, mass.lost + jnp.append(lost, 0))

    def _advance(
        self, mass: _Mass, x: State, corner: jax.Array, since: Any, until: Any, least_jumps: Any
    ) -> _Mass:
        network, p = self.process.network, self.p
        if not network.has_switches(p):
            return self._flow(mass, x, network.scope(p, since, since), until - since, least_jumps)

        def stretch(carry: tuple) -> tuple:
            mass, now = carry
            switch, within = network.stretch(p, now)
            stop, scope = jnp.minimum(snapped(switch, until), until), network.scope(p, now, within)
            mass = self._flow(mass, x, scope, stop - now, least_jumps)
            if network.interventions:
                before = network.conditions(x, scope)
                settle = functools.partial(self.process.settle, t=stop, before=before)
                settled, chances = self.process.every_outcome(settle, x, p)
                shared = mass._replace(inside=jnp.ravel(mass.inside[None] * chances))
                mass = self._moved(shared, jax.tree.map(jnp.ravel, settled), corner)
            return mass, stop

        return jax.lax.while_loop(lambda carry: carry[1] < until, stretch, (mass, since))[0]

    def _flow(self, mass: _Mass, x: State, scope: Params, span: Any, least_jumps: Any) -> _Mass:
        """Return the probabilities after a time in which the rates hold still."""
        box, kinetics, network = self.box, self.process.kinetics, self.process.network
        changes = network.changes[[network.species.index(name) for name in box.axes]]
        moving = np.flatnonzero(changes.any(axis=0))
        events = jnp.asarray(kinetics.rates(kinetics.pack(x), scope))[moving] * span
        # A state that breaks a conserved total is never reached, and must not set the pace.
        for name, _ in box.dependent:
            events = jnp.where(x[name][None] >= 0, events, 0)
        invalid = ~jnp.all((events >= 0) & (events < jnp.inf), axis=0)
        is_open = ~invalid & (jnp.sum(events, axis=0) <= self.most_events)
        events = jnp.where(is_open[None], events, 0)
        pace = jax.lax.stop_gradient(jnp.maximum(jnp.max(jnp.sum(events, axis=0)), 1e-3))
        chances = events / pace
        stays = jnp.where(is_open, 1 - jnp.sum(chances, axis=0), 0)

        targets = box.places[:, None] + changes[:, moving, None]  # (axes, reactions, states)
        leaves = (targets < 0) | (targets >= np.array(box.sizes)[:, None, None])
        shifts = [int(shift) for shift in box.strides @ changes[:, moving]]
        kept = jnp.where(leaves.any(axis=0), 0, chances)
        arrivals = [_shifted(row, shift) for row, shift in zip(kept, shifts, strict=True)]

        def jump(number: jax.Array, carry: tuple) -> tuple:
            now, total, visits, log_weight, weight_so_far = carry
            weight = jnp.exp(log_weight)
            weight_so_far += weight
            inflows = (rate * _shifted(now, k) for rate, k in zip(arrivals, shifts, strict=True))
            return (
                sum(inflows, start=stays * now),
                total + weight * now,
                visits + jnp.maximum(1 - weight_so_far, 0) * now,
                log_weight + jnp.log(pace / (number + 1)),
                weight_so_far,
            )

        n_terms = pace + jnp.maximum(_TAIL_SDS * jnp.sqrt(pace), least_jumps)
        n_terms = jnp.where(span > 0, n_terms + _SPARE_TERMS, 5).astype(jnp.int32)

        def series_from(start: jax.Array) -> tuple:
            opening = start, jnp.zeros_like(stays), jnp.zeros_like(stays), -pace, jnp.zeros(())
            _, total, visits, _, weight = jax.lax.fori_loop(jnp.int32(0), n_terms, jump, opening)
            return total, visits, weight

        if self.shares_moves:
            *tables, all_weight = jax.vmap(series_from, out_axes=(0, 0, None))(jnp.eye(len(stays)))
            total, visits = (mass.inside @ table for table in tables)
        else:
            total, visits, all_weight = series_from(mass.inside)
        # Dividing by the sum of the weights cancels their rounding.
        inside = jnp.where(
            is_open, total / all_weight, jnp.where(invalid & (total > 0), jnp.nan, 0)
        )
        off_axes = jnp.sum(jnp.where(leaves, (chances * visits[None])[None], 0), axis=(1, 2))
        too_busy = jnp.sum(jnp.where(is_open, 0, visits + total))
        return _Mass(inside, mass.lost + jnp.append(off_axes, too_busy))

    def _condition(self, mass: _Mass, x: State, scores: jax.Array, counts: State) -> tuple:
        model, box = self.model, self.box
        scores = jnp.where(mass.inside == 0, -jnp.inf, scores)
        top = jax.lax.stop_gradient(jnp.max(scores))
        weighted = jnp.where(scores == -jnp.inf, 0, mass.inside * jnp.exp(scores - top))
        total, counted = jnp.sum(weighted), has_counts(counts)
        possible = total != 0
        contribution = jnp.where(possible, top + jnp.log(jnp.where(possible, total, 1)), -jnp.inf)
        # No count has a probability above 1. For a density, the highest in the box stands in.
        dense = any(model.family(name) in ("normal", "lognormal") for name in counts)
        harmful = np.append(~np.isin(box.axes, list(box.windowed)), True)
        errors = relative_errors(mass.lost * harmful * counted, top if dense else 0, contribution)

        # After an impossible count the pass goes on without it, so that later ones are reported.
        shares = jnp.where(possible, weighted / jnp.where(possible, total, 1), mass.inside)
        followed = [*box.axes, *(name for name, _ in box.dependent)]
        mean = {name: jnp.sum(shares * x[name]) for name in followed}
        variance = {name: jnp.sum(shares * (x[name] - mean[name]) ** 2) for name in followed}
        after = _Mass(jnp.where(counted, shares, mass.inside), jnp.where(counted, 0, mass.lost))
        return after, Forward(jnp.where(counted, contribution, 0), errors, mean, variance)


def _shifted(values: jax.Array, by: int) -> jax.Array:
    """Return each value moved up by so many places, with zeros coming in."""
    by = int(np.clip(by, -len(values), len(values)))
    return jax.lax.pad(values, jnp.zeros((), values.dtype), [(by, -by, 0)])
