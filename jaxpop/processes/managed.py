"""Adding interventions to a finished model of any kind, as a scenario or a stopwatch does."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.elements import Shape, as_elements, element_names, split_element, whole_arrays
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.model.calculus import add
from jaxpop.model.covariate import values_at, with_values
from jaxpop.model.expression import CONSTANTS, TIME, Expression, call, names, substitute
from jaxpop.model.interventions import CHANCE, Drawing, fire, holds
from jaxpop.model.model import Model
from jaxpop.model.no_process import NoProcess
from jaxpop.model.process import Params, State
from jaxpop.model.reactions import Intervention, of_the_present
from jaxpop.model.recorder import RECORD, Recorder
from jaxpop.processes.maps import DiscreteProcess, Map
from jaxpop.processes.network_process import NetworkProcess
from jaxpop.processes.ode import ODE
from jaxpop.processes.stepping import SteppedProcess
from jaxpop.random.streams import Stream

_INTERVENTIONS = 2**29  # a child of a step's stream, beyond those that draw its states
#: In steps before its end. A date that comes at every step is not yet due at the last of these.
_EARLIER = (1.0, 0.5, 0.25)
_SLACK = 1e-3  # of a step, for a date that rounding would put just beyond it

_ON_THE_STEP = "time of the step"  # without that slack

PASSED = "passed the mark"
_LATE, _EARLY = "passed after zero", "passed before zero"  # a network has no negative state
STOPWATCH = dict.fromkeys((PASSED, _LATE, _EARLY), 0.0)


def _own(x: State) -> State:
    """Return the states that the user's step knows."""
    return {name: value for name, value in x.items() if name not in (*STOPWATCH, *RECORD)}


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Managed(DiscreteProcess):
    """A process in discrete time, with interventions that are looked at after each step."""

    inner: DiscreteProcess
    lines: tuple[Intervention, ...]  # which name arrays by element
    halt: str = ""
    recorder: Recorder | None = None

    def _scope(self, x: State, p: Params, t: jax.Array) -> dict[str, Any]:
        read = {k for line in self.lines for part in line.expressions for k in names(part)}
        read -= {TIME, _ON_THE_STEP, *x, *(name for line in self.lines for name in line.remembered)}

        def value(name: str) -> Any:
            array, index = split_element(name)
            return p[name] if name in p else CONSTANTS.get(name) or p[array][index]

        return {**values_at({name: value(name) for name in sorted(read)}, t), TIME: t}

    def _fire(self, x: State, p: Params, t: jax.Array, old: State | None) -> State:
        """Fire the lines that are due. `old` is the state a step earlier, or None at the start."""
        shapes = {name: value.shape for name, value in x.items()}
        numbers, now = as_elements(x, shapes), t + _SLACK * self.dt
        if self.recorder and old:
            numbers |= self.recorder.updated(numbers, t)
        before = []
        for line in self.lines:
            if numbers.keys() & set(names(line.condition)):
                earlier = self._scope(numbers, p, now - self.dt)
                before.append(old is not None and holds(line, as_elements(old, shapes), earlier))
            else:
                moments = [now - back * self.dt for back in (_EARLIER if old else [2 * _SLACK])]
                held = [holds(line, {}, self._scope(numbers, p, moment)) for moment in moments]
                before.append(jnp.all(jnp.stack(held)))
        scope = self._scope(numbers, p, now) | {CHANCE: p[CHANCE], _ON_THE_STEP: t}
        counts = self.inner.whole_states(_own(x), p) if self.lines else ()
        rounded = [k for name in counts for k in element_names(name, shapes[name])]
        fired = fire(self.lines, numbers, scope, list(map(jnp.asarray, before)), rounded)
        if self.recorder:
            fired |= (self.recorder.updated if old else self.recorder.opened)(fired, t)
        arrays = fired | whole_arrays(fired)
        return {name: arrays[name] for name in x}

    def landing_times(self, origin: Any, times: np.ndarray) -> np.ndarray:
        return times if self.inner is _STANDING_STILL else super().landing_times(origin, times)

    def drawing(self, p: Params, stream: Stream) -> Params:
        return with_values(p, {CHANCE: Drawing(stream.fold(_INTERVENTIONS), whole=True)})

    def begin(self, x: State, p: Params, t: jax.Array, settled: Sequence = ()) -> State:
        return self._fire(x, p, t, None)

    def move(self, stream: Stream, x: State, p: Params, t: jax.Array) -> State:
        moved = self._fire(
            x | self.inner.move(stream, _own(x), p, t), self.drawing(p, stream), t + self.dt, x
        )
        return {k: jnp.where(x[self.halt] > 0, x[k], moved[k]) for k in x} if self.halt else moved

    def counts_individuals(self, x: State, p: Params) -> bool:
        return self.inner.counts_individuals(_own(x), p)

    def constant_pool(self, x: State, p: Params) -> float | None:
        return self.inner.constant_pool(_own(x), p)

    def fragile_states(self, x: State, p: Params) -> tuple[str, ...]:
        return self.inner.fragile_states(_own(x), p)

    def as_written(self, x: State, p: Params, t: jax.Array) -> Mapping[str, Any]:
        return self.inner.as_written(_own(x), p, t)

    def reads_clock(self, x: State, p: Params) -> bool:
        read = {k for line in self.lines for part in line.expressions for k in names(part)}
        return bool(read & {TIME, _ON_THE_STEP}) or self.inner.reads_clock(_own(x), p)

    def why_no_gradient(self, x: State, p: Params) -> str | None:
        return "its interventions jump"


#: In place of no process, so that interventions are looked at once in each unit of time.
_STANDING_STILL = Map(lambda x, p, t: x)


def _totals(shapes: Mapping[str, Shape]) -> dict[str, Expression]:
    """Return the sum of the elements of each array."""
    arrays: dict[str, Any] = {k: element_names(k, shape) for k, shape in shapes.items() if shape}
    return {name: functools.reduce(add, parts) for name, parts in arrays.items()}


def _by_element(line: Intervention, shapes: Mapping[str, Shape]) -> Intervention:
    """Write a line out for the elements of arrays.

    An array's name stands for its total, but where that array is set, for each element.
    """
    arrays = {name: element_names(name, shape) for name, shape in shapes.items() if shape}
    totals = _totals(shapes)
    assignments = {
        part: substitute(value, totals | {name: part})
        for name, value in line.assignments.items()
        for part in arrays.get(name, [name])
    }
    remembered = {name: substitute(part, totals) for name, part in line.remembered.items()}
    return Intervention(line.name, substitute(line.condition, totals), assignments, remembered)


def with_interventions(
    model: Model, lines: Sequence[Intervention], halts: bool = False, recorded: str | None = None
) -> Model:
    """Return the model with further lines.

    Args:
        halts: whether a path stands still once its `stopwatch` has stopped.
        recorded: a state, an element or an array whose peak and load a `Recorder` is to keep.
    """
    process, halt = model.process, PASSED if halts else ""

    def changes() -> dict[str, Any]:
        is_timed = any(PASSED in line.assignments for line in lines)
        initial = {**model.initial, **(STOPWATCH if is_timed else {})}
        shapes, recorder = model.traits.state_shapes, None
        if recorded:
            initial |= dict.fromkeys(RECORD, 0.0)
            between: Any = "linear" if isinstance(process, SteppedProcess) else "holds"
            between = "solved" if isinstance(process, ODE) else between
            recorder = Recorder(substitute(recorded, _totals(shapes)), between)
        if isinstance(process, NetworkProcess):
            network = process.network.with_interventions(lines, halt)
            network = network.with_recorder(recorder) if recorder else network
            return {"initial": initial, "process": dataclasses.replace(process, network=network)}
        inner = _STANDING_STILL if isinstance(process, NoProcess) else process
        assert isinstance(inner, DiscreteProcess)
        own = tuple(_by_element(line, shapes) for line in lines)
        managed = Managed(
            inner.step, inner.dt, inner=inner, lines=own, halt=halt, recorder=recorder
        )
        return {"initial": initial, "process": managed}

    return model.variant(repr((lines, halt, recorded)), changes) if lines or recorded else model


def state_names(model: Model) -> list[str]:
    """Return each state, and each element of one."""
    shapes = model.traits.state_shapes
    return list(
        dict.fromkeys(k for name in shapes for k in (name, *element_names(name, shapes[name])))
    )


def stopwatch(model: Model, condition: str) -> Intervention:
    """Return a line that keeps the first time at which a condition holds.

    `passage_times` reads it.
    """
    try:
        parsed = of_the_present(condition)
    except (JaxpopError, TypeError) as error:
        raise JaxpopError(
            f"Cannot read {condition!r} as a condition such as 'N < 1': {error}"
        ) from None
    if not set(names(parsed)) & set(state_names(model)):
        raise JaxpopError(
            f"The condition {condition!r} reads none of the states {listing(model.initial)}. Write "
            f"one such as '{next(iter(model.initial))} < 1'."
        )
    clock = _ON_THE_STEP if isinstance(model.process, DiscreteProcess | NoProcess) else TIME
    parts = {_LATE: call("max", clock, 0.0), _EARLY: call("max", call("-", 0.0, clock), 0.0)}
    kept = {name: call("where", PASSED, name, part) for name, part in parts.items()}
    return Intervention(condition, parsed, {**kept, PASSED: 1.0}, {})


def passage_times(states: Mapping[str, Any]) -> np.ndarray:
    """Read the times from each path's last state: infinite if it has not passed, and NaN if the
    path failed.
    """
    passed, late, early = (np.asarray(states[name], float)[..., -1] for name in STOPWATCH)
    return np.where(passed == 0, np.inf, late - early)
