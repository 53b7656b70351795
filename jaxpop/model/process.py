"""The small interface that every process offers to simulators and filters."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import CPU_LANES
from jaxpop.core.elements import Shape
from jaxpop.core.errors import JaxpopError
from jaxpop.core.status import Status, then
from jaxpop.model import cost
from jaxpop.model.covariate import Varying
from jaxpop.random.streams import Stream

State = dict[str, jax.Array]
Params = Mapping[str, Any]


class NotOneNumberError(JaxpopError):
    """A process was given an array where it takes only single numbers."""


class Schedule(NamedTuple):
    """When a run starts and reports. Steps of a map are counted from `origin`."""

    origin: jax.Array
    start: jax.Array
    times: jax.Array


class SampledBlock(NamedTuple):
    """What became of a block of paths.

    Only the first `reached` outputs of a path are real. The rest hold the state in which it
    stopped.
    """

    states: State  # (paths, times, ...)
    status: jax.Array  # (paths,)
    reached: jax.Array  # (paths,)
    events: jax.Array  # (paths,): reactions fired, or steps taken


class Process(abc.ABC):
    """A way of advancing a block of paths, each with its own stream."""

    #: Whether a step costs enough to share one filter's particles among devices.
    costly: ClassVar[bool] = True
    #: Whether states are whole numbers of individuals.
    whole: ClassVar[bool] = False
    #: Whether it fires each event in turn, so that a population that explodes uses up a budget.
    fires_events: ClassVar[bool] = False
    #: Whether choosing it is a way of asking for the approximate likelihood of the same name.
    names_an_approximation: ClassVar[bool] = False

    @property
    def cpu_lanes(self) -> int:
        """Say how many of one filter's particles a CPU advances together."""
        return CPU_LANES

    @abc.abstractmethod
    def sample(
        self, stream: Stream, x: State, p: Params, schedule: Schedule, reset: tuple[str, ...]
    ) -> SampledBlock:
        """Advance paths through the schedule, zeroing the `reset` states after each output.

        Each parameter is a scalar, one value for each path, or `Varying`.
        """

    @abc.abstractmethod
    def trace(self, x: State, p: Params, reset: tuple[str, ...]) -> Any:
        """Read the parameters that one path needs, and refuse a state that does not fit.

        Returns the result of any function of the user's that it ran.
        """

    @abc.abstractmethod
    def require_tallies(self, reset: tuple[str, ...], shapes: Mapping[str, Any], p: Params) -> None:
        """Refuse states that do more than add up, since their windows are summed in pieces."""

    def as_written(self, x: State, p: Params, t: jax.Array) -> Mapping[str, Any]:
        """Return what any function of the user's in it returns, for one path."""
        return {}

    def settings(self) -> Any:
        """Return all that decides the paths, besides the user's functions."""
        return type(self).__name__, {k: v for k, v in vars(self).items() if k != "step"}

    def counts_individuals(self, x: State, p: Params) -> bool:
        """Say whether any state may be a whole number of individuals."""
        return False

    def constant_pool(self, x: State, p: Params) -> float | None:
        """Return the largest constant of a step that may round a tiny chance, or else None.

        That constant, or a parameter, may be the number of individuals who each take the chance.
        """
        return None

    def fragile_states(self, x: State, p: Params) -> tuple[str, ...]:
        """Return the states that the user's own arithmetic may get wrong in float32, long before
        2**24.
        """
        return ()

    def advice(self, status: Status) -> str:
        """Return the cause of a path's trouble, and the remedy."""
        return status.advice

    def parameter_shapes(self, stated: Mapping[str, Shape]) -> Mapping[str, Shape]:
        """Return those that the model states, with any that the process itself implies."""
        return stated

    @property
    def constants(self) -> tuple[str, ...]:
        """Return the names for which it has a value of its own, unless it is given one."""
        return ()

    def check_covariates(self, covariates: Mapping[str, Varying]) -> None:
        """Refuse one that this process cannot follow."""
        return

    def check_initial(self, initial: Mapping[str, Any]) -> None:
        """Refuse a plain number that cannot be a start."""
        return

    def begin(self, x: State, p: Params, t: jax.Array, settled: Sequence = ()) -> State:
        """Make one path's initial state ready to run."""
        return x

    def conditions_held(self, x: State, p: Params, t: jax.Array) -> list[jax.Array]:
        """Return whether each intervention's condition holds now, for each path of a block."""
        return []

    def drawing(self, p: Params, stream: Stream) -> Params:
        """Return the parameters with any random numbers that its interventions need."""
        return p

    def is_deterministic(self, x: State, p: Params) -> bool:
        """Say whether the same start and parameters always give the same path."""
        return False

    def landing_times(self, origin: Any, times: np.ndarray) -> np.ndarray:
        """Return the times at which this process is read for these, or a refusal if that is in
        doubt.
        """
        return times

    def last_time_until(self, origin: Any, end: Any) -> Any:
        """Return the last time, up to `end`, at which this process can change."""
        return end

    def reads_clock(self, x: State, p: Params) -> bool:
        """Say whether it matters what the time is, and not only how much of it passes."""
        return True

    def why_no_gradient(self, x: State, p: Params) -> str | None:
        """Say why paths are not smooth functions of the parameters, or None if they are."""
        return None

    def work(self, load: cost.Workload) -> float:
        """Price one path by the cost model, without the scoring of its counts."""
        return cost.DRAW * load.n_states * self.n_steps(load)

    def n_steps(self, load: cost.Workload) -> float:
        """Count the steps of one path, or its intervals if it has no step of a fixed length."""
        return load.duration / self.step_length if self.step_length else load.n_counts

    @property
    def step_length(self) -> float | None:
        return getattr(self, "dt", None)

    def has_rare_event(self, x: State, p: Params, t: jax.Array, share: float) -> jax.Array:
        """Say whether some event can happen to one path, but has under this share of the rate."""
        return jnp.bool_(False)

    def with_budget(self, events: int, in_place_of: int | None = None) -> "Process":
        """Return this process with an event budget, if it now has none or the one named."""
        return self


def step_through(
    advance: Callable[[State, jax.Array, jax.Array, jax.Array], tuple[State, jax.Array, jax.Array]],
    x: State,
    schedule: Schedule,
    reset: tuple[str, ...],
) -> SampledBlock:
    """Build `Process.sample` from `advance(x, index, start, end) -> (x, status, events)`."""

    def interval(carry: tuple, inputs: tuple) -> tuple[tuple, State]:
        x, status, reached, events = carry
        moved, trouble, taken = advance(x, *inputs)
        running = status <= 0
        x = jax.vmap(lambda go, *pair: jax.tree.map(lambda a, b: jnp.where(go, a, b), *pair))(
            running, moved, x
        )
        status = then(status, trouble)
        carry = zeroed(x, reset), status, reached + (status <= 0), events + taken * running
        return carry, x

    zeros = jnp.zeros(len(next(iter(x.values()))), jnp.int32)
    starts = jnp.append(schedule.start, schedule.times[:-1])
    inputs = jnp.arange(len(starts)), starts, schedule.times
    (_, *report), states = jax.lax.scan(interval, (x, zeros, zeros, zeros), inputs)
    return SampledBlock({name: jnp.swapaxes(states[name], 0, 1) for name in states}, *report)


def zeroed(x: State, reset: tuple[str, ...], where: Any = True) -> State:
    return zeroed_where(x, dict.fromkeys(reset, where))


def zeroed_where(x: State, due: Mapping[str, Any]) -> State:
    return {name: jnp.where(due[name], 0, x[name]) if name in due else x[name] for name in x}


def split_params(p: Params) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the parameters that all paths share, and those with a value for each path."""
    own = {name: value for name, value in p.items() if getattr(value, "ndim", 0)}
    return {name: value for name, value in p.items() if name not in own}, own


def each_path(function: Callable[..., Any], p: Params, *per_path: Any) -> Any:
    """Map `function(p, *per_path)`, written for one path, over a block."""
    shared, own = split_params(p)
    return jax.vmap(lambda mine, *rest: function({**shared, **mine}, *rest))(own, *per_path)
