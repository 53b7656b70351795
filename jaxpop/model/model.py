"""A model: a process, where it starts, and how it is observed."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.devices import float_type
from jaxpop.base.errors import JaxpopError, listing, suggestion
from jaxpop.model.covariate import Covariate, values_at
from jaxpop.model.process import Params, Process, State
from jaxpop.random.distributions import certain, draw, is_random, log_density, split_affine
from jaxpop.random.streams import Stream


@dataclasses.dataclass(frozen=True)
class FirstCount:
    """An initial value taken from each unit's first count, which is then not scored.

    `function(count, p)` may turn the count into another value or a distribution. `of` names the
    observed variable where there are several.
    """

    function: Callable[[jax.Array, Params], Any] | None = None
    of: str | None = None


class _States(dict):
    """States by name, with a helpful error for a wrong one."""

    def __init__(self, states: Mapping[str, Any], read: set[str] | None = None) -> None:
        super().__init__(states)
        self.read = set() if read is None else read

    def __getitem__(self, name: str) -> jax.Array:
        if name not in self:
            raise JaxpopError(f"There is no state {name!r} at this point. {suggestion(name, self)}")
        self.read.add(name)
        return super().__getitem__(name)


class _Recorder(dict):
    """Parameters that come into being as they are read."""

    def __missing__(self, name: str) -> jax.Array:
        return self.setdefault(name, jax.lax.optimization_barrier(jnp.ones(())))

    def get(self, name: str, default: Any = None) -> Any:
        return self[name]


@contextlib.contextmanager
def _explaining(what: str) -> Iterator[None]:
    try:
        yield
    except JaxpopError:
        raise
    except Exception as error:
        hint = "Check its arguments, and that it is written for one path."
        if isinstance(error, jax.errors.JAXTypeError):
            hint = "Use jax.numpy in place of math or numpy, and jnp.where in place of 'if'."
        first_line = str(error).partition("\n")[0]
        raise JaxpopError(
            f"The model's {what} failed when tried ({type(error).__name__}: {first_line}). {hint}"
        ) from error


@dataclasses.dataclass
class _Traits:
    """What one trial run of the user's functions showed."""

    parameters: tuple[str, ...] = ()
    initial_parameters: tuple[str, ...] = ()  # those that only the initial state reads
    start_reads_parameters: bool = False
    random_starts: tuple[str, ...] = ()
    discrete_starts: tuple[str, ...] = ()
    #: For each observed variable: "exact", "count", "lognormal" or "normal" (any other density).
    families: dict[str, str] = dataclasses.field(default_factory=dict)
    #: The state behind each variable that is a state seen without error.
    exactly_observed: dict[str, str] = dataclasses.field(default_factory=dict)
    observed_states: set[str] = dataclasses.field(default_factory=set)
    state_size: int = 0
    deterministic: bool = False
    why_no_gradient: str | None = None

    @property
    def has_one_path(self) -> bool:
        """Whether the parameters decide the whole path, its start included."""
        return self.deterministic and not self.random_starts


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """One description of a population, for every simulator and every fitting method.

    Args:
        process: how the state moves, such as `jp.Gillespie(network)` or `jp.Map(step)`.
        initial: for each state a number, a parameter's name, a distribution, a `jp.FirstCount`,
            or a function `(x, p)` of the states listed before it that returns one of the first
            three.
        observe: `observe(x, p)` returns a distribution for each observed variable, or a plain
            value for one that is seen exactly. It is written for one path.
        t0: when the initial state holds, or "first" for each unit's first time. A model with a
            `FirstCount` starts at that count.
        reset: states that return to zero after each observation, such as new cases.
        covariates: tables that rates and functions read by name, like parameters.
    """

    process: Process
    initial: Mapping[str, Any]
    observe: Callable[[State, Params], Mapping[str, Any]] | None = None
    t0: float | Literal["first"] = 0.0
    reset: Sequence[str] = ()
    covariates: Mapping[str, Covariate] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.process, Process):
            raise JaxpopError(
                f"process must say how the state moves, such as jp.Gillespie(network) or "
                f"jp.Map(step), not {type(self.process).__name__}."
            )
        if not isinstance(self.initial, Mapping) or not self.initial:
            raise JaxpopError("initial must map each state to its start, as in {'N': 10}.")
        if self.t0 != "first" and not (isinstance(self.t0, Real) and np.isfinite(self.t0)):
            raise JaxpopError(f"t0 must be a number or 'first', not {self.t0!r}.")
        reset = (self.reset,) if isinstance(self.reset, str) else tuple(self.reset)
        # Copied, because compiled code is cached by model and would not see a later change.
        object.__setattr__(self, "reset", reset)
        object.__setattr__(self, "initial", dict(self.initial))
        object.__setattr__(self, "covariates", dict(self.covariates))
        for name in set(reset) - set(self.initial):
            raise JaxpopError(
                f"reset names {name!r}, not a state. {suggestion(name, self.initial)}"
            )
        for name, table in self.covariates.items():
            if not isinstance(table, Covariate):
                raise JaxpopError(f"covariates[{name!r}] must be a jp.Covariate(times, values).")
        self.process.check_initial(self.initial)
        self.traits  # noqa: B018 - the trial run refuses a bad model here, not at first use

    def replace(self, **changes: Any) -> "Model":
        """A copy with some arguments changed, as in `model.replace(process=jp.ODE(network))`."""
        return dataclasses.replace(self, **changes)

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.traits.parameters

    @property
    def observed(self) -> tuple[str, ...]:
        return tuple(self.traits.families)

    @property
    def first_counts(self) -> dict[str, str]:
        """For each state that starts from a count, the observed variable that it reads."""
        entries = {k: entry for k, entry in self.initial.items() if isinstance(entry, FirstCount)}
        return {name: entry.of or self.observed[0] for name, entry in entries.items()}

    @functools.cached_property
    def traits(self) -> _Traits:
        traits = _Traits()
        jax.eval_shape(lambda: self._rehearse(traits))
        for name, entry in self.initial.items():
            choices = [*traits.families, *[None] * (len(traits.families) == 1)]
            if isinstance(entry, FirstCount) and entry.of not in choices:
                raise JaxpopError(
                    f"initial[{name!r}] needs FirstCount(of=...) to name one of the observed "
                    f"variables: {listing(traits.families)}."
                )
        return traits

    def _rehearse(self, traits: _Traits) -> None:
        """Try each of the user's functions on one abstract path, noting what they read."""
        stream, t = Stream.from_key(jax.random.key(0)), jnp.zeros(())

        def realise(name: str, law: Any) -> jax.Array:
            traits.random_starts += (name,)
            traits.discrete_starts += (name,) if law.is_discrete else ()
            return draw(stream, law)

        starting, running = _Recorder(self.covariates), _Recorder(self.covariates)
        with _explaining("initial state"):
            x = self.start(starting, t, dict.fromkeys(self.initial, t + 1), realise)
        x = _States({name: jax.lax.optimization_barrier(value) for name, value in x.items()})
        traits.state_size = sum(value.size for value in x.values())
        with _explaining("step"):
            self.process.rehearse(x, running, tuple(self.reset))
            traits.deterministic = self.process.is_deterministic(x, running)
            traits.why_no_gradient = self.process.why_no_gradient(x, running)
        with _explaining("observe(x, p)"):
            x.read = traits.observed_states
            laws = self.observe(x, values_at(running, t)) if self.observe else {}
            if not isinstance(laws, Mapping):
                raise JaxpopError(
                    "observe must return a dict, as in {'count': dist.Poisson(x['N'])}, not "
                    f"{type(laws).__name__}."
                )
            for name, law in laws.items():
                if shape := draw(stream, law).shape:
                    raise JaxpopError(
                        f"observe gives {name!r} the shape {shape}. Each observed variable is one "
                        "number, so give each part a name of its own."
                    )
                traits.families[name] = _family(law)
                value = getattr(law, "v", law)
                for state in (state for state, own in x.items() if own is value):
                    traits.exactly_observed[name] = state
        used = [name for name in {**running, **starting} if name not in self.covariates]
        traits.parameters = tuple(used)
        traits.start_reads_parameters = any(name in starting for name in used)
        traits.initial_parameters = tuple(name for name in used if name not in running)

    def start(
        self, p: Params, t: jax.Array, first: State, realise: Callable[[str, Any], jax.Array]
    ) -> State:
        """One path's initial state. `realise(name, distribution)` settles each random one."""
        now, x = values_at(p, t), _States({})
        for name, entry in self.initial.items():
            if isinstance(entry, FirstCount):
                entry = entry.function(first[name], now) if entry.function else first[name]
            elif callable(entry) and not hasattr(entry, "log_prob"):
                entry = entry(x, now)
            if isinstance(entry, str):
                entry = now[entry]
            x[name] = certain(realise(name, entry) if is_random(entry) else entry)
        return dict(x)

    def draw_start(self, stream: Stream, p: Params, t: jax.Array, first: State) -> State:
        order = list(self.initial)
        x = self.start(p, t, first, lambda name, law: draw(stream.fold(order.index(name)), law))
        return self.process.begin(x, p, t)

    def laws(self, x: State, p: Params, t: jax.Array) -> Mapping[str, Any]:
        """The distribution of each observed variable, for one path."""
        return self.observe(x, values_at(p, t)) if self.observe else {}

    def score(self, x: State, p: Params, t: jax.Array, counts: State) -> jax.Array:
        """The log density of one time's counts for one path. A missing count adds nothing."""
        laws, total = self.laws(x, p, t), jnp.zeros(())
        for name, count in counts.items():
            seen = ~jnp.isnan(count)
            total += jnp.where(seen, log_density(laws[name], jnp.where(seen, count, 1)), 0)
        return total

    def require_names(self, given: Iterable[str], what: str) -> None:
        """Refuse a mapping whose keys are not exactly the model's parameters."""
        if not isinstance(given, Mapping):
            raise JaxpopError(f"{what} must be a dict with the keys {listing(self.parameters)}.")
        missing = [name for name in self.parameters if name not in given]
        for name in given:
            if name not in self.parameters:
                hint = suggestion(name, missing or self.parameters)
                raise JaxpopError(f"{what} names {name!r}, which the model does not use. {hint}")
        if missing:
            raise JaxpopError(
                f"{what} has no entry for {listing(missing)}. Add it or, if it is a slip for one "
                f"of the states ({listing(self.initial)}), correct the model."
            )

    def values(self, params: Params) -> dict[str, Any]:
        """The user's parameter values, checked and made arrays."""
        self.require_names(params, "params")
        arrays: dict[str, Any] = {}
        for name, value in params.items():
            if isinstance(value, jax.core.Tracer):
                arrays[name] = jnp.asarray(value, float_type())
                continue
            array = np.asarray(value) if not hasattr(value, "log_prob") else np.array(None)
            if array.dtype.kind not in "fiub" or np.isnan(array).any():
                raise JaxpopError(f"params[{name!r}] must be a number or numbers, not {value!r}.")
            arrays[name] = array.astype(float_type())
        return arrays

    def require_gradient(self) -> None:
        reason = self.traits.why_no_gradient
        if self.traits.discrete_starts and not reason:
            reason = f"the initial {listing(self.traits.discrete_starts)} is a random whole number"
        if reason:
            raise JaxpopError(
                f"This model's paths have no gradient, because {reason}. Maximise its likelihood "
                "with jp.if2, which needs none."
            )


def _family(law: Any) -> str:
    """The kind of values that an observation takes, which sets how they are checked and scored."""
    if not is_random(law):
        return "exact"
    if law.is_discrete:
        return "count"
    return "lognormal" if type(split_affine(law)[0]).__name__ == "LogNormal" else "normal"


@functools.lru_cache(maxsize=64)
def with_budget(model: Model, events: int) -> Model:
    """The model with a default event budget. Cached, so that its compiled code is reused."""
    process = model.process.with_budget(events)
    return model if process == model.process else model.replace(process=process)
