"""Exact simulation of a network by Gillespie's direct method, over a block of paths.

The loop has two levels. A *round* draws random numbers for a run of events and fires them, doing
nothing else. Between rounds come the rare jobs: outputs, switches and checks. A path that pauses
for an output resumes the same round with the same numbers, so outputs never change its course.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.base.devices import as_one_kernel, compute_once
from jaxpop.base.errors import require_whole
from jaxpop.base.status import Status, flag
from jaxpop.model.process import Params, SampledBlock, Schedule, State, zeroed
from jaxpop.model.switches import snapped
from jaxpop.processes.kinetics import DenseKinetics
from jaxpop.processes.network_process import (
    MOST_SWITCHES,
    NetworkProcess,
    add_time,
    rates_are_usable,
    repeat_while_any,
)
from jaxpop.random.streams import Stream

ROUND = 16
DEFAULT_MAX_EVENTS = 10_000_000


class _Paths(NamedTuple):
    x: Any
    clock: jax.Array  # with `residue`, the time at which the round began
    residue: jax.Array
    elapsed: jax.Array  # from then until the last event
    stretch: tuple[jax.Array, jax.Array] | None  # the next switch, and a moment before it
    round: jax.Array
    position: jax.Array  # events of this round already fired
    events: jax.Array
    reached: jax.Array
    status: jax.Array


@dataclasses.dataclass(frozen=True)
class Gillespie(NetworkProcess):
    """Exact simulation, event by event.

    A path that needs more than `max_events` events stops and is flagged. The default is ten
    million in `simulate`, and a budget for each interval between counts in filters and fits.
    """

    max_events: int | None = None

    whole = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_events is not None:
            require_whole(max_events=self.max_events)
        self.refuse_drift({})

    def rehearse(self, x: State, p: Params, reset: tuple[str, ...]) -> None:
        super().rehearse(x, p, reset)
        self.refuse_drift(p)

    def with_budget(self, events: int) -> "Gillespie":
        return dataclasses.replace(self, max_events=self.max_events or events)

    def sample(
        self, stream: Stream, x: State, p: Params, schedule: Schedule, reset: tuple[str, ...]
    ) -> SampledBlock:
        kinetics, times = self.kinetics, schedule.times
        n, n_times = len(stream.key0), len(times)
        lanes = jnp.arange(n)

        def running(paths: _Paths) -> jax.Array:
            return (paths.status == 0) & (paths.reached < n_times)

        def advance(carry: tuple[_Paths, Any]) -> tuple[_Paths, Any]:
            paths, outputs = carry
            goal = times[0] if n_times == 1 else times[jnp.minimum(paths.reached, n_times - 1)]
            paths, arrived = self._round(stream, paths, p, goal, running(paths))
            if n_times > 1:
                # Paths do not wait for each other: each writes its own next output until it is due.
                outputs = jax.tree.map(
                    lambda table, now: table.at[..., lanes, paths.reached].set(
                        now, mode="promise_in_bounds", unique_indices=True
                    ),
                    outputs,
                    paths.x,
                )
            if reset and n_times > 1:
                paths = paths._replace(
                    x=kinetics.pack(zeroed(kinetics.unpack(paths.x), reset, arrived))
                )
            return paths._replace(reached=paths.reached + arrived), outputs

        start, zero = jnp.full(n, schedule.start), jnp.zeros(n, times.dtype)
        counters = (jnp.zeros(n, jnp.int32),) * 4
        packed = kinetics.pack(x)
        status = self.check_counts(counters[0], packed)
        stretch = self.network.stretch(p, start) if self.network.has_switches(p) else None
        paths = _Paths(packed, start, zero, zero, stretch, *counters, status)
        outputs = jax.tree.map(lambda now: jnp.zeros((*now.shape, n_times + 1), now.dtype), packed)
        paths, outputs = repeat_while_any(
            lambda carry: running(carry[0]), advance, (paths, outputs)
        )
        if n_times == 1:
            outputs = jax.tree.map(lambda now: now[..., None], paths.x)
        states = kinetics.unpack(jax.tree.map(lambda table: table[..., :n_times], outputs))
        return SampledBlock(states, paths.status, paths.reached, paths.events)

    def _round(
        self, stream: Stream, paths: _Paths, p: Params, goal: jax.Array, running: jax.Array
    ) -> tuple[_Paths, jax.Array]:
        """Fire one round, and say which paths have arrived at their goal."""
        network = self.network
        stretch, within, stop = paths.stretch, paths.clock, goal
        if stretch:
            switch, within = snapped(stretch[0], goal), stretch[1]
            stop = jnp.minimum(switch, goal)
        scope = network.scope(p, paths.clock, within)
        left = jnp.where(running, (stop - paths.clock) - paths.residue, -1)
        x, elapsed, position = self._events(stream, paths, p, within, left)

        events = paths.events + (position - paths.position)
        status = self.check_round(paths.status, x, scope, events, paths.round)
        status = jnp.where(running, status, paths.status)

        renewed = position == ROUND
        paused = running & ~renewed & (status == 0)
        clock, residue = add_time(paths.clock, paths.residue, elapsed)
        clock = jnp.where(renewed, clock, paths.clock)
        residue = jnp.where(renewed, residue, paths.residue)
        if stretch:
            # The wait that ran past the switch is dropped. Waits have no memory, so this is exact.
            switched = paused & (switch <= goal)
            clock, residue = jnp.where(switched, switch, clock), jnp.where(switched, 0, residue)
            renewed, paused = renewed | switched, paused & ~switched
            x, stretch = jax.lax.cond(
                jnp.any(switched),
                lambda: self.switch(x, p, paths.stretch, clock, switched),
                lambda: (x, paths.stretch),
            )
        elapsed, position = jnp.where(renewed, 0, elapsed), jnp.where(renewed, 0, position)
        progress = paths.round + renewed, position, events, paths.reached, status
        return _Paths(x, clock, residue, elapsed, stretch, *progress), paused

    def check_round(
        self, status: jax.Array, x: Any, scope: Params, events: jax.Array, rounds: jax.Array
    ) -> jax.Array:
        budget = min(self.max_events or DEFAULT_MAX_EVENTS, 2**31 - 2**10)
        status = self.check_counts(status, x)
        status = flag(status, ~rates_are_usable(self.kinetics.rates(x, scope)), Status.BAD_RATE)
        # Each switch ends a round, so a rate that flickers without end runs out of rounds.
        spent = (events > budget) | (rounds > max(budget, MOST_SWITCHES))
        return flag(status, spent, Status.EVENT_BUDGET)

    def switch(self, x: Any, p: Params, old: Any, t: jax.Array, switched: jax.Array) -> tuple:
        """The state and the stretch, once the paths that have reached a switch are past it."""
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
        """Fire the round's remaining events for as long as they fall within the time `left`."""
        network, kinetics = self.network, self.kinetics
        scope = network.scope(p, paths.clock, within)
        lanes = Stream(stream.key0[None], stream.key1[None])
        uniforms = lanes.uniforms(paths.round[None], jnp.arange(ROUND)[:, None])
        waits, picks = -jnp.log(uniforms[0]), uniforms[1]

        def event(number: jax.Array, carry: tuple) -> tuple:
            x, elapsed, position = carry
            rates = kinetics.rates(x, scope)
            total, choice = kinetics.choose(rates, picks[number])
            arrival = elapsed + waits[number] / jnp.abs(total)  # abs: 0 * -1 must wait for ever too
            fires = (position == number) & (arrival < left) & (kinetics.least(rates) >= 0)
            choice = compute_once(jnp.where(fires, choice, len(rates)).astype(total.dtype))
            fires = choice < len(rates)
            moved = kinetics.fire(x, choice)
            if network.unscheduled(p):
                now = network.scope(p, paths.clock + (paths.residue + arrival), within)
                old, new = now | kinetics.unpack(x), now | kinetics.unpack(moved)
                moved = kinetics.pack(network.after_move(p, old, new, True))
            return moved, jnp.where(fires, arrival, elapsed), position + fires

        def loop() -> tuple:
            return jax.lax.fori_loop(0, ROUND, event, (paths.x, paths.elapsed, paths.position))

        return loop() if isinstance(kinetics, DenseKinetics) else as_one_kernel(loop)
