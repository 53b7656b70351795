"""Processes in discrete time that the user writes as one step."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import CPU_LANES
from jaxpop.core.errors import JaxpopError, listing, require_positive
from jaxpop.core.fusion import fuses_small_loops
from jaxpop.core.status import Status, flag, flag_large
from jaxpop.core.tracing import call_safely, largest_constant, may_round_a_chance, outputs_reading
from jaxpop.distributions.interface import certain, draw, is_discrete, is_random
from jaxpop.model.covariate import as_written
from jaxpop.model.process import (
    Params,
    Process,
    SampledBlock,
    Schedule,
    State,
    each_path,
    step_through,
)
from jaxpop.model.traits import Traits
from jaxpop.processes.rewriting import tuned
from jaxpop.random.streams import Stream

#: In steps. A time this far from one step is three times as far from the next, so is not in doubt.
_FURTHEST_FROM_A_STEP = 0.25 + 1e-9
#: In steps. A time this near to one differs from it only by rounding, as 0.3 does from 3 * 0.1.
_ON_A_STEP = 1e-6
LARGEST_FRAGILE_STATE = 2.0**16
"""Below this, float32 misplaces under 0.004 of an individual in one step of a fragile state."""
_CHANCE = "key of the step"  # a name that no state has


@dataclasses.dataclass(frozen=True)
class DiscreteProcess(Process):
    """Steps of `dt`, counted from the model's start. A count is taken at its nearest step."""

    step: Callable[..., Mapping[str, Any]]
    dt: float = 1.0

    costly = False

    def __post_init__(self) -> None:
        require_positive(dt=self.dt)
        if not callable(self.step):
            raise JaxpopError(f"{type(self).__name__} takes a step function, not {self.step!r}.")

    @abc.abstractmethod
    def move(self, stream: Stream, x: State, p: Params, t: jax.Array) -> State:
        """Return one path's state after the step that begins at `t`."""

    def by_key(self, key: jax.Array, x: State, p: Params, t: jax.Array) -> State:
        """Make the same `move` from a key of JAX's."""
        return self.move(Stream.from_key(key), x, p, t)

    def trace(self, x: State, p: Params, reset: tuple[str, ...]) -> State:
        moved = self.move(Stream.from_key(jax.random.key(0)), x, p, jnp.zeros(()))
        for name, value in x.items():
            if moved[name].shape != value.shape:
                raise JaxpopError(
                    f"step changes the shape of {name!r} from {value.shape} to "
                    f"{moved[name].shape}. Write it for one path, with the shape in initial."
                )
        return moved

    def require_tallies(self, reset: tuple[str, ...], shapes: Mapping[str, Any], p: Params) -> None:
        head_start = 64.0

        def step_from(tally: jax.Array) -> State:
            x = {k: jnp.full(shape, tally if k in reset else 20.0) for k, shape in shapes.items()}
            moved = self.move(Stream.from_key(jax.random.key(0)), x, p, jnp.zeros(()))
            return {k: value - tally if k in reset else value for k, value in moved.items()}

        with jax.core.eval_context():
            both = jax.device_get(jax.jit(jax.vmap(step_from))(np.array([0, head_start])))
        for name, (plain, ahead) in both.items():
            if not np.allclose(plain, ahead, rtol=1e-3, atol=1e-3, equal_nan=True):
                raise JaxpopError(
                    f"With reset given as a dict, the step may only add to {listing(reset)}, but "
                    f"what it does to {name!r} depends on the tally so far. Give reset as a list."
                )

    def checked(self, result: Any, x: State) -> Mapping[str, Any]:
        if not isinstance(result, Mapping) or set(result) != set(x):
            got = listing(result) if isinstance(result, Mapping) else type(result).__name__
            raise JaxpopError(f"step must return a dict of the states {listing(x)}, not {got}.")
        return result

    def landing_times(self, origin: Any, times: np.ndarray) -> np.ndarray:
        """Return each time's nearest step."""
        steps = (times - origin) / self.dt
        offsets = np.abs(steps - np.round(steps))
        for place in np.argwhere(offsets > _FURTHEST_FROM_A_STEP)[:1]:
            time, start = (np.broadcast_to(each, steps.shape)[*place] for each in (times, origin))
            before = start + self.dt * np.floor(steps[*place])
            raise JaxpopError(
                f"Time {time:.12g} falls between the model's steps at {before:.12g} and "
                f"{before + self.dt:.12g}, too far from both to tell which it belongs to. Give it "
                "the time of the step that is meant, or choose dt and t0 so that every time is "
                "within a quarter of a step of one."
            )
        return np.where(offsets < _ON_A_STEP, times, origin + self.dt * np.round(steps))

    def last_time_until(self, origin: Any, end: Any) -> Any:
        return origin + self.dt * np.floor((end - origin) / self.dt + _ON_A_STEP)

    def reads_clock(self, x: State, p: Params) -> bool:
        stream = Stream.from_key(jax.random.key(0))
        readers = outputs_reading(lambda at: self.move(stream, x, p, at["t"]), {"t": jnp.zeros(())})
        return bool(readers["t"])

    def _moved_by_chance(self, x: State, p: Params) -> set[str]:
        """Return the states that chance moves, now or in later steps."""

        def move(inputs: Mapping[str, Any]) -> State:
            stream = Stream(inputs[_CHANCE], inputs[_CHANCE])
            return self.move(stream, {name: inputs[name] for name in x}, p, jnp.zeros(()))

        readers = outputs_reading(move, {**x, _CHANCE: jnp.uint32(0)})
        found = set(readers[_CHANCE])
        for _ in x:
            found |= {reader for name in found for reader in readers[name]}
        return found

    def whole_states(self, x: State, p: Params) -> set[str]:
        """Return the states that may count individuals."""
        if not self.counts_individuals(x, p):
            return set()
        laws, found = self.as_written(x, p, jnp.zeros(())), self._moved_by_chance(x, p)
        return {name for name in found if not is_random(laws[name]) or is_discrete(laws[name])}

    def constant_pool(self, x: State, p: Params) -> float | None:
        step = functools.partial(self.as_written, x, p, jnp.zeros(()))
        is_fragile = self.counts_individuals(x, p) and may_round_a_chance(step)
        return largest_constant(step) if is_fragile else None

    def fragile_states(self, x: State, p: Params) -> tuple[str, ...]:
        """Return the states that float32 may get wrong.

        Noise evens out a state's rounding, but not that of a chance or of a noiseless state.
        """
        if self.constant_pool(x, p) is not None:
            return tuple(x)
        noisy = self._moved_by_chance(x, p)
        return tuple(name for name in x if name not in noisy)

    def steps_until(self, origin: jax.Array, t: jax.Array) -> jax.Array:
        """Return the number of the step nearest to `t`."""
        return jnp.floor((t - origin) / self.dt + 0.5).astype(jnp.int32)

    def run(
        self, stream: Stream, x: State, p: Params, origin: jax.Array, first: Any, last: Any
    ) -> State:
        def step(number: jax.Array, x: State) -> State:
            t = origin + number * self.dt
            return each_path(
                lambda p, s, x: tuned(self.move, s, x, p, t), p, stream.fold(number), x
            )

        return jax.lax.fori_loop(first, last, step, x)

    def sample(
        self, stream: Stream, x: State, p: Params, schedule: Schedule, reset: tuple[str, ...]
    ) -> SampledBlock:
        def advance(x: State, _: jax.Array, start: jax.Array, end: jax.Array) -> tuple:
            first, last = (self.steps_until(schedule.origin, t) for t in (start, end))
            x = self.run(stream, x, p, schedule.origin, first, last)
            return x, check_finite(x), last - first

        return step_through(advance, x, schedule, reset)


def flag_fragile(status: jax.Array, x: State, p: Params, traits: Traits) -> jax.Array:
    """Flag the paths in float32 in which a fragile state is large, or a pool of individuals is."""
    sizes = [
        jnp.abs(x[name]).reshape(len(x[name]), -1).max(axis=1) for name in traits.fragile_states
    ]
    for size in *sizes, *each_path(lambda p, _: traits.pools(p), p, x):
        status = flag_large(status, size, LARGEST_FRAGILE_STATE)
    return status


def check_finite(x: State) -> jax.Array:
    """Return the status of each path, from its state."""
    status = jnp.zeros((), jnp.int32)
    tables = [value.reshape(len(value), -1) for value in x.values()]
    for test, code in (jnp.isnan, Status.NOT_A_NUMBER), (jnp.isposinf, Status.OVERFLOW):
        for table in tables:
            status = flag(status, test(table).any(axis=1), code)
    for table in tables:
        status = flag_large(status, jnp.abs(table).max(axis=1))
    return status


@dataclasses.dataclass(frozen=True)
class Map(DiscreteProcess):
    """`step(x, p, t)` returns, for each state, the distribution of its next value.

    A plain value is certain. Because the density is known, filters can look ahead and smoothers
    can sample backwards.
    """

    def laws(self, x: State, p: Params, t: jax.Array) -> Mapping[str, Any]:
        return self.checked(call_safely(self.step, x, as_written(p, t), t), x)

    def as_written(self, x: State, p: Params, t: jax.Array) -> Mapping[str, Any]:
        return self.laws(x, p, t)

    def move(self, stream: Stream, x: State, p: Params, t: jax.Array) -> State:
        laws = self.laws(x, p, t)
        if sum(map(is_random, laws.values())) == 1:  # the usual case needs no further streams
            return {name: draw(stream, laws[name]) for name in x}
        return {name: draw(stream.fold(i), laws[name]) for i, name in enumerate(sorted(x))}

    def is_deterministic(self, x: State, p: Params) -> bool:
        return not any(map(is_random, self.laws(x, p, jnp.zeros(())).values()))

    def counts_individuals(self, x: State, p: Params) -> bool:
        return any(map(is_discrete, filter(is_random, self.laws(x, p, jnp.zeros(())).values())))

    def why_no_gradient(self, x: State, p: Params) -> str | None:
        for name, law in self.laws(x, p, jnp.zeros(())).items():
            if is_random(law) and (is_discrete(law) or not law.has_rsample):
                return f"the step draws {name!r} from a {type(law).__name__}, which jumps"
        return None


@dataclasses.dataclass(frozen=True)
class Simulator(DiscreteProcess):
    """`step(key, x, p, t)` is any JAX code that returns the next state of one path.

    Set `differentiable` if that state is a smooth function of `x` and `p` for a fixed key.
    """

    differentiable: bool = False

    costly = True

    @property
    def cpu_lanes(self) -> int:
        """Return the width of a block.

        No path waits for another's steps, so where each pass costs a call, blocks are wider.
        """
        return CPU_LANES * (1 if fuses_small_loops() else 4)

    def as_written(self, x: State, p: Params, t: jax.Array) -> Mapping[str, Any]:
        return self.move(Stream.from_key(jax.random.key(0)), x, p, t)

    def move(self, stream: Stream, x: State, p: Params, t: jax.Array) -> State:
        return self.by_key(stream.to_key(), x, p, t)

    def by_key(self, key: jax.Array, x: State, p: Params, t: jax.Array) -> State:
        moved = self.checked(call_safely(self.step, key, x, as_written(p, t), t), x)
        if any(map(is_random, moved.values())):
            raise JaxpopError("A Simulator's step returns values. For distributions, use jp.Map.")
        return {name: certain(moved[name]) for name in x}

    def counts_individuals(self, x: State, p: Params) -> bool:
        return not self.differentiable

    def why_no_gradient(self, x: State, p: Params) -> str | None:
        return None if self.differentiable else "its Simulator is not marked differentiable=True"
