"""Exact simulation of a network by Gillespie's direct method, over a block of paths.

The loop has two levels. A *round* draws random numbers for a run of events and fires them, doing
nothing else. Between rounds come the rare jobs: outputs, switches and checks. A path that pauses
for an output resumes the same round with the same numbers, so outputs never change its course.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.core.devices import float_type
from jaxpop.core.errors import require_whole
from jaxpop.core.fusion import as_one_kernel, compute_once
from jaxpop.core.status import Status, flag
from jaxpop.model.process import Params, SampledBlock, Schedule, State, zeroed
from jaxpop.model.switches import snapped
from jaxpop.processes.kinetics import DenseKinetics, Kinetics
from jaxpop.processes.network_process import (
    MOST_SWITCHES,
    NetworkProcess,
    add_time,
    rates_are_usable,
    repeat_while_any,
)
from jaxpop.processes.thinning import ceilings, next_horizon, total
from jaxpop.random.logarithm import positive_log
from jaxpop.random.streams import Stream

ROUND = 16
DEFAULT_MAX_EVENTS = 10_000_000
RAREST_IN_FLOAT32 = 2.0**-16
"""The least share of the total rate that float32 resolves to 1%. Its error is about 2**-23."""


class _Paths(NamedTuple):
    x: Any
    clock: jax.Array  # with `residue`, the time at which the round began
    residue: jax.Array
    elapsed: jax.Array  # from then until the last event
    stretch: tuple[jax.Array, jax.Array] | None  # the next switch, and a moment before it
    horizon: tuple[jax.Array, jax.Array] | None  # of any smooth rates, and the time until it
    round: jax.Array
    position: jax.Array  # events of this round already fired
    events: jax.Array
    reached: jax.Array
    status: jax.Array


def has_rare_reaction(rates: Any, share: float) -> jax.Array:
    """Say whether any reaction can fire, but has less than this share of the total rate."""
    least = Kinetics.least(jax.tree.map(lambda rate: jnp.where(rate > 0, rate, jnp.inf), rates))
    return least < share * total(rates)


def _write(places: jax.Array, table: jax.Array, now: jax.Array) -> jax.Array:
    """Put each path's value at its own place along the table's last axis."""
    if len(places) == 1:
        return jax.lax.dynamic_update_index_in_dim(table, now, places[0], table.ndim - 1)
    cells = table.at[..., jnp.arange(len(places)), places]
    return cells.set(now, mode="promise_in_bounds", unique_indices=True)


@dataclasses.dataclass(frozen=True)
class Gillespie(NetworkProcess):
    """Exact simulation, event by event, also of rates that vary smoothly in time.

    A path that needs more than `max_events` events stops and is flagged. The default is ten
    million in `simulate`, and a budget for each interval between counts in filters and fits.
    """

    max_events: int | None = None

    whole = True
    fires_events = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_events is not None:
            require_whole(max_events=self.max_events)
        self.check_covariates({})

    def with_budget(self, events: int, in_place_of: int | None = None) -> "Gillespie":
        is_free = self.max_events == in_place_of
        return dataclasses.replace(self, max_events=events) if is_free else self

    def has_rare_event(self, x: State, p: Params, t: jax.Array, share: float) -> jax.Array:
        rates = self.kinetics.rates(self.kinetics.pack(x), self.network.scope(p, t, t))
        return has_rare_reaction(rates, share)

    def sample(
        self, stream: Stream, x: State, p: Params, schedule: Schedule, reset: tuple[str, ...]
    ) -> SampledBlock:
        kinetics, times, p = self.kinetics, schedule.times, self.drawing(p, stream)
        n, n_times = len(stream.key0), len(times)

        def running(paths: _Paths) -> jax.Array:
            return (paths.status <= 0) & (paths.reached < n_times)

        def advance(carry: tuple[_Paths, Any]) -> tuple[_Paths, Any]:
            paths, outputs = carry
            goal = times[0] if n_times == 1 else times[jnp.minimum(paths.reached, n_times - 1)]
            paths, arrived = self._round(stream, paths, p, goal, running(paths))
            if n_times > 1:
                # Paths do not wait for each other: each writes its own next output until it is due.
                outputs = jax.tree.map(functools.partial(_write, paths.reached), outputs, paths.x)
            if reset and n_times > 1:
                paths = paths._replace(
                    x=kinetics.pack(zeroed(kinetics.unpack(paths.x), reset, arrived))
                )
            return paths._replace(reached=paths.reached + arrived), outputs

        start, zero = jnp.full(n, schedule.start), jnp.zeros(n, times.dtype)
        counters = (jnp.zeros(n, jnp.int32),) * 4
        packed = kinetics.pack(x)
        status = self.check_counts(counters[0], packed)
        stretch = horizon = None
        if self.network.has_switches(p) or self.network.drifting(p):
            stretch = self.network.stretch(p, start)
        if stretch and self.network.drifting(p):
            horizon = next_horizon(kinetics, p, packed, start, stretch, zero + 1)
        paths = _Paths(packed, start, zero, zero, stretch, horizon, *counters, status)
        outputs = jax.tree.map(lambda now: jnp.zeros((*now.shape, n_times + 1), now.dtype), packed)
        loop = functools.partial(
            repeat_while_any, lambda carry: running(carry[0]), advance, (paths, outputs)
        )
        is_one_kernel = self._is_lone_and_plain(paths, p)
        paths, outputs = as_one_kernel(loop, unless_batched=True) if is_one_kernel else loop()

        def finished(table: jax.Array, last: jax.Array) -> jax.Array:
            if n_times == 1:
                return last[..., None]
            is_real = jnp.arange(n_times)[None] < paths.reached[:, None]
            table = table[..., :n_times]
            return jnp.where(jnp.broadcast_to(is_real, table.shape), table, last[..., None])

        states = kinetics.unpack(jax.tree.map(finished, outputs, paths.x))
        return SampledBlock(states, paths.status, paths.reached, paths.events)

    def _round(
        self, stream: Stream, paths: _Paths, p: Params, goal: jax.Array, running: jax.Array
    ) -> tuple[_Paths, jax.Array]:
        """Fire one round, and say which paths have arrived at their goal."""
        network = self.network
        stretch, horizon, within, stop = paths.stretch, paths.horizon, paths.clock, goal
        if stretch:
            switch, within = snapped(stretch[0], goal), stretch[1]
            is_switch = horizon[0] >= stretch[0] if horizon else True
            switch = jnp.where(is_switch, switch, horizon[0]) if horizon else switch
            stop = jnp.minimum(switch, goal)
        scope = network.scope(p, paths.clock, within)
        left = jnp.where(running, (stop - paths.clock) - paths.residue, -1)
        x, elapsed, position, thinned = self._events(stream, paths, p, within, left)

        events, status = paths.events + (position - paths.position), paths.status
        if thinned:
            events, status = events - thinned[0], flag(status, thinned[1], Status.BAD_RATE)
        status = self.check_round(status, x, scope, events, paths.round)
        status = jnp.where(running, status, paths.status)

        renewed = position == ROUND
        paused = running & ~renewed & (status <= 0)
        clock, residue = add_time(paths.clock, paths.residue, elapsed)
        clock = jnp.where(renewed, clock, paths.clock)
        residue = jnp.where(renewed, residue, paths.residue)
        if stretch:
            # The wait that ran past the switch is dropped. Waits have no memory, so this is exact.
            switched = paused & (switch <= goal)
            clock, residue = jnp.where(switched, switch, clock), jnp.where(switched, 0, residue)
            renewed, paused = renewed | switched, paused & ~switched
            switched &= is_switch
            x, stretch = jax.lax.cond(
                jnp.any(switched),
                lambda: self.switch(x, p, paths.stretch, clock, switched),
                lambda: (x, paths.stretch),
            )
        if stretch and horizon:
            further = next_horizon(self.kinetics, p, x, clock, stretch, horizon[1])
            horizon = jax.tree.map(lambda *both: jnp.where(renewed, *both), further, horizon)
        elapsed, position = jnp.where(renewed, 0, elapsed), jnp.where(renewed, 0, position)
        progress = paths.round + renewed, position, events, paths.reached, status
        return _Paths(x, clock, residue, elapsed, stretch, horizon, *progress), paused

    def check_round(
        self, status: jax.Array, x: Any, scope: Params, events: jax.Array, rounds: jax.Array
    ) -> jax.Array:
        budget = min(self.max_events or DEFAULT_MAX_EVENTS, 2**31 - 2**10)
        status = self.check_counts(status, x)
        rates = self.kinetics.rates(x, scope)
        status = flag(status, ~rates_are_usable(rates), Status.BAD_RATE)
        if float_type() == jnp.float32:
            status = flag(status, has_rare_reaction(rates, RAREST_IN_FLOAT32), Status.IMPRECISE)
        # Each switch ends a round, so a rate that flickers without end runs out of rounds.
        spent = (events > budget) | (rounds > max(budget, MOST_SWITCHES))
        return flag(status, spent, Status.EVENT_BUDGET)

    def switch(self, x: Any, p: Params, old: Any, t: jax.Array, switched: jax.Array) -> tuple:
        """Return the state and the stretch, once the paths that have reached a switch
        are past it.
        """
        network, kinetics = self.network, self.kinetics
        new = jax.tree.map(lambda *both: jnp.where(switched, *both), network.stretch(p, t), old)
        if network.interventions:
            state = kinetics.unpack(x)
            before = network.conditions(state, network.scope(p, t, old[1]))
            x = kinetics.pack(network.intervene(state, network.scope(p, t, new[1]), before, True))
        return x, new

    def _events(
        self, stream: Stream, paths: _Paths, p: Params, within: jax.Array, left: jax.Array
    ) -> tuple:
        """Fire the round's remaining events for as long as they fall within the time `left`.

        Under smooth rates it also tallies the proposals that were dropped, and any bad rate.
        """
        network, kinetics = self.network, self.kinetics
        scope = network.scope(p, paths.clock, within)
        lanes = Stream(stream.key0[None], stream.key1[None])
        for_wait, pick = lanes.uniforms(paths.round[None], jnp.arange(ROUND)[:, None])
        if pick.dtype == jnp.float64:  # 32 bits would misplace a share of under 1e-8
            finer = lanes.uniforms(paths.round[None], ROUND + jnp.arange(ROUND)[:, None])[0]
            pick = jnp.minimum(pick + (finer - 0.5) * 2.0**-32, 1 - 2.0**-53)
        # As one array, since XLA would work out the hash again for a second.
        draws = jax.lax.complex(-positive_log(for_wait), pick)
        ceiling = paths.horizon and ceilings(kinetics, p, (paths.clock, paths.horizon[0]), within)

        def scope_after(elapsed: jax.Array) -> dict[str, Any]:
            return network.scope(p, paths.clock + (paths.residue + elapsed), within)

        def fired(x: Any, choice: jax.Array, arrival: jax.Array, number: jax.Array) -> Any:
            moved = kinetics.fire(x, choice)
            if not network.unscheduled(p):
                return moved
            now = scope_after(arrival)
            old, new = now | kinetics.unpack(x), now | kinetics.unpack(moved)
            return kinetics.pack(
                network.after_move(p, old, new, True, paths.round * ROUND + number)
            )

        def event(number: jax.Array, carry: tuple) -> tuple:
            x, elapsed, position, _ = carry
            rates = kinetics.rates(x, scope)
            speed, choice = kinetics.choose(rates, draws[number].imag)
            arrival = elapsed + draws[number].real / jnp.abs(speed)  # abs: a rate may be -0.0
            fires = (position == number) & (arrival < left) & kinetics.none_negative(rates)
            choice = compute_once(jnp.where(fires, choice, len(rates)).astype(speed.dtype))
            fires = choice < len(rates)
            elapsed = jnp.where(fires, arrival, elapsed)
            return fired(x, choice, elapsed, number), elapsed, position + fires, None

        def proposal(number: jax.Array, carry: tuple) -> tuple:
            x, elapsed, position, (dropped, is_bad) = carry
            assert ceiling
            pace, is_next = total(ceiling(x)), (position == number) & (left >= 0) & ~is_bad
            arrival = compute_once(elapsed + draws[number].real / jnp.abs(pace))
            is_proposed = is_next & (arrival < left)
            rates = kinetics.rates(x, scope_after(jnp.where(is_proposed, arrival, elapsed)))
            is_bad |= is_next & ~(rates_are_usable(rates) & (pace < jnp.inf))
            # One uniform both keeps the proposal and, given that, picks its reaction.
            pick = draws[number].imag * pace / total(rates)
            fires = is_proposed & ~is_bad & (pick < 1)
            choice = jnp.where(fires, kinetics.choose(rates, pick)[1], len(rates))
            choice = compute_once(choice.astype(pace.dtype))
            tally = dropped + (is_proposed & (choice == len(rates))), is_bad
            elapsed = jnp.where(is_proposed, arrival, elapsed)
            return fired(x, choice, elapsed, number), elapsed, position + is_proposed, tally

        def loop() -> tuple:
            tally = (0 * paths.position, paths.position < 0) if ceiling else None
            opening = paths.x, paths.elapsed, paths.position, tally
            return jax.lax.fori_loop(0, ROUND, proposal if ceiling else event, opening)

        is_one_kernel = self.can_fuse(p) and not self._is_lone_and_plain(paths, p)
        return as_one_kernel(loop) if is_one_kernel else loop()

    def _is_lone_and_plain(self, paths: _Paths, p: Params) -> bool:
        """Say whether the whole run can be one kernel.

        A lone path's time goes on calls otherwise.
        """
        return len(paths.clock) == 1 and paths.stretch is None and self.can_fuse(p)

    def can_fuse(self, p: Params) -> bool:
        """Say whether an event is made of elementwise steps alone."""
        draws = any(each.is_random for each in self.network.unscheduled(p))
        return not (draws or isinstance(self.kinetics, DenseKinetics))
