"""The time-stepping loop that tau-leaping and the Langevin equation share."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.core.status import Status, flag
from jaxpop.model.covariate import Varying
from jaxpop.model.expression import evaluate, factors, names
from jaxpop.model.process import Params, SampledBlock, Schedule, State, step_through
from jaxpop.model.switches import snapped
from jaxpop.processes.network_process import NetworkProcess, repeat_while_any
from jaxpop.random.streams import Stream


class _Paths(NamedTuple):
    x: Any
    steps: jax.Array
    status: jax.Array
    notes: Any


class Step(NamedTuple):
    """One step of a block of paths."""

    stream: Stream
    slots: jax.Array  # of its random numbers
    x: Any
    scope: Params
    length: jax.Array
    stop: jax.Array  # the end of its stretch
    left: jax.Array  # from its start until then


Leap = Callable[[Step, Any], tuple]
"""From a step and notes on each path: the new state, whether its rates were usable, and notes."""


@dataclasses.dataclass(frozen=True)
class SteppedProcess(NetworkProcess):
    """Steps of equal length that land exactly on each output time and each switch."""

    max_steps: int = dataclasses.field(default=1_000_000, kw_only=True)

    def check_covariates(self, covariates: Mapping[str, Varying]) -> None:
        return  # every threshold is looked at after each step

    @abc.abstractmethod
    def longest_step(self, x: Any, scope: Params) -> Any:
        """Return the longest step allowed from this state."""

    @abc.abstractmethod
    def leap(self, stream: Stream, slots: jax.Array, x: Any, scope: Params, h: jax.Array) -> tuple:
        """Return the state after a step `h`, and whether its rates were usable."""

    def sample(
        self, stream: Stream, x: State, p: Params, schedule: Schedule, reset: tuple[str, ...]
    ) -> SampledBlock:
        def plain(step: Step, notes: None) -> tuple:
            return *self.leap(step.stream, step.slots, step.x, step.scope, step.length), notes

        def advance(x: State, index: jax.Array, start: jax.Array, end: jax.Array) -> tuple:
            return self.advance(stream.fold(index), x, p, start, end, plain, None)[:3]

        return step_through(advance, x, schedule, reset)

    def advance(
        self, stream: Stream, x: State, p: Params, start: Any, end: Any, leap: Leap, notes: Any
    ) -> tuple[State, jax.Array, jax.Array, Any]:
        """Return the states at `end`, their status, their numbers of steps,
        and the `leap`'s notes.
        """
        network, kinetics, p = self.network, self.kinetics, self.drawing(p, stream)

        def stretch(carry: tuple[_Paths, jax.Array]) -> tuple[_Paths, jax.Array]:
            paths, since = carry
            switch, within = network.stretch(p, since)
            stop = jnp.minimum(snapped(switch, end), end)
            paths = self._cross(stream, paths, p, stop, stop - since, within, leap)
            if network.interventions:
                state = kinetics.unpack(paths.x)
                before = network.conditions(state, network.scope(p, stop, within))
                paths = paths._replace(x=kinetics.pack(self.settle(state, p, stop, before)))
            return paths, jnp.where(paths.status <= 0, stop, end)

        packed, zeros = kinetics.pack(x), jnp.zeros(len(stream.key0), jnp.int32)
        carry = _Paths(packed, zeros, self.check_counts(zeros, packed), notes), start + zeros
        paths, _ = repeat_while_any(lambda carry: carry[1] < end, stretch, carry)
        status = self.check_counts(paths.status, paths.x)
        return kinetics.unpack(paths.x), status, paths.steps, paths.notes

    def _cross(
        self,
        stream: Stream,
        paths: _Paths,
        p: Params,
        stop: jax.Array,
        length: jax.Array,
        within: jax.Array,
        leap: Leap,
    ) -> _Paths:
        """Step through a stretch that holds no switch."""
        network, kinetics = self.network, self.kinetics
        constant = self._rates_are_constant(p, network.scope(p, within, within))
        lanes = Stream(stream.key0[None], stream.key1[None])
        n_reactions = len(network.reactions)

        def step(carry: tuple[_Paths, jax.Array]) -> tuple[_Paths, jax.Array]:
            (x, steps, status, notes), left = carry
            now = network.scope(p, stop - left, within)
            # The margin stops rounding from adding a step when dt divides the stretch.
            pieces = jnp.ceil(left / self.longest_step(x, now) * (1 - 1e-4))
            after = jnp.where(constant | ~(pieces > 1), 0, left - left / pieces)
            h = left - after
            slots = steps[None] * n_reactions + jnp.arange(n_reactions, dtype=jnp.int32)[:, None]
            midway = network.scope(p, stop - left + h / 2, within)
            moved, usable, new_notes = leap(Step(lanes, slots, x, midway, h, stop, left), notes)
            if network.unscheduled(p):
                new = network.scope(p, stop - after, within) | kinetics.unpack(moved)
                moved = kinetics.pack(
                    network.after_move(p, now | kinetics.unpack(x), new, self.whole, steps)
                )
            running = left > 0
            trouble = self.check_counts(flag(status, ~usable, Status.BAD_RATE), moved)
            trouble = flag(trouble, steps >= self.max_steps, Status.EVENT_BUDGET)
            status = jnp.where(running, trouble, status)
            keep = running & usable
            x, notes = jax.tree.map(
                lambda a, b: jnp.where(jnp.broadcast_to(keep, a.shape), a, b),
                (moved, new_notes),
                (x, notes),
            )
            return _Paths(x, steps + running, status, notes), jnp.where(status <= 0, after, 0)

        carry = paths, jnp.where(paths.status <= 0, length, 0)
        return repeat_while_any(lambda carry: carry[1] > 0, step, carry)[0]

    def _rates_are_constant(self, p: Params, scope: Params) -> Any:
        """Say whether every rate that could change is switched off, so that one step is exact."""
        network = self.network
        moving = {*network.species, *network.smooth_names(p)}
        gates = network.stepping_names(p)
        constant: Any = not network.unscheduled(p)
        for reaction in network.reactions:
            if moving & set(names(reaction.rate)):
                off: Any = False
                for factor in factors(reaction.rate):
                    if gates & set(names(factor)) and not moving & set(names(factor)):
                        off = off | (evaluate(factor, scope) == 0)
                constant = constant & off
        return constant
