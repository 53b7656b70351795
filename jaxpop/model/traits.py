"""Trying a model's functions on one abstract path, to refuse a bad model and know a good one."""

import contextlib
import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.elements import Shape, split_element
from jaxpop.core.errors import JaxpopError, suggestion
from jaxpop.core.tracing import digest, outputs_reading, trace_briefly
from jaxpop.distributions.interface import draw, is_discrete, is_random, log_density, split_affine
from jaxpop.distributions.introspection import may_be_partly_seen
from jaxpop.model.covariate import Covariate, Varying, largest_size
from jaxpop.model.observation import allows_gaps, has_series_moments, n_joint_axes
from jaxpop.model.process import NotOneNumberError, Params, Process, State
from jaxpop.model.resets import ResetRule, reset_rules
from jaxpop.random.streams import Stream


class Traceable(Protocol):
    """The parts of a `Model` that `trace_model` reads."""

    @property
    def process(self) -> Process: ...
    @property
    def initial(self) -> Mapping[str, Any]: ...
    @property
    def t0(self) -> Any: ...
    @property
    def reset(self) -> Sequence[str] | Mapping[str, Any]: ...
    @property
    def covariates(self) -> Mapping[str, Varying]: ...
    @property
    def shapes(self) -> Mapping[str, Shape]: ...

    def start(self, p: Params, t: jax.Array, first: State, realise: Callable) -> State: ...
    def laws(self, x: State, p: Params, t: jax.Array) -> Mapping[str, Any]: ...


MOST_ELEMENTS = 2500  # of all array parameters, since each is compiled as a number of its own


class ShapesUnknownError(JaxpopError):
    """The model fails on single numbers, and its parameters may be meant as arrays."""


class KnownUse(NamedTuple):
    """What reads a value that is known from the data."""

    starts: bool
    moves: bool
    variables: tuple[str, ...]


@dataclasses.dataclass
class Traits:
    """What one trial run of the user's functions showed."""

    parameters: tuple[str, ...] = ()
    shapes: dict[str, Shape] = dataclasses.field(default_factory=dict)  # of those that are arrays
    constants: tuple[str, ...] = ()  # names that need no value, but may be given one
    known_uses: dict[str, KnownUse] = dataclasses.field(default_factory=dict)
    initial_parameters: tuple[str, ...] = ()  # those that only the initial state reads
    start_reads_parameters: bool = False
    random_starts: tuple[str, ...] = ()
    discrete_starts: tuple[str, ...] = ()
    #: For each observed variable: "exact", "count", "mass" (any other discrete law), "lognormal"
    #: or "normal" (any other density).
    families: dict[str, str] = dataclasses.field(default_factory=dict)
    observed_shapes: dict[str, Shape] = dataclasses.field(default_factory=dict)
    #: For each variable whose elements depend on each other, along how many axes they do.
    joint_axes: dict[str, int] = dataclasses.field(default_factory=dict)
    all_or_none: tuple[str, ...] = ()  # those of them that cannot be scored with an element missing
    without_moments: tuple[str, ...] = ()  # and those whose elements cannot be taken in turn
    partly_seen: tuple[str, ...] = ()  # the variables whose laws are censored or masked
    #: The state behind each variable that is a state seen without error, of any shape.
    exactly_observed_arrays: dict[str, str] = dataclasses.field(default_factory=dict)
    exactly_observed: dict[str, str] = dataclasses.field(default_factory=dict)  # of one number
    observed_states: set[str] = dataclasses.field(default_factory=set)
    state_shapes: dict[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)
    reset_rules: dict[str, ResetRule] = dataclasses.field(default_factory=dict)
    deterministic: bool = False
    why_no_gradient: str | None = None
    #: Whether it matters what the time is, and not only how much of it passes.
    reads_clock: bool = True
    counts_individuals: bool = False
    fragile_states: tuple[str, ...] = ()  # as `Process.fragile_states` gives them
    constant_pool: float | None = None  # as `Process.constant_pool` gives it
    process_inputs: tuple[str, ...] = ()  # the parameters and covariates that the process reads
    #: It covers the whole model. Compiled code and checkpoints hold only for the same one.
    digest: str = ""

    def pools(self, p: Mapping[str, Any]) -> list[jax.Array]:
        """List the sizes, besides the states', that may count those who each take a tiny chance."""
        if self.constant_pool is None:
            return []
        moving = (p[name] for name in p if split_element(name)[0] in self.process_inputs)
        return [largest_size(pool) for pool in (self.constant_pool, *moving)]

    @property
    def state_size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.state_shapes.values())

    @property
    def has_one_path(self) -> bool:
        """Say whether the parameters decide the whole path, its start included."""
        return self.deterministic and not self.random_starts


class States(dict):
    """States by name, with a helpful error for a wrong one."""

    def __init__(self, states: Mapping[str, Any], read: set[str] | None = None) -> None:
        super().__init__(states)
        self.read = set() if read is None else read

    def __getitem__(self, name: str) -> jax.Array:
        if name not in self:
            raise JaxpopError(f"There is no state {name!r} at this point. {suggestion(name, self)}")
        self.read.add(name)
        return super().__getitem__(name)


class Recorder(dict):
    """Parameters that come into being as they are read."""

    def __init__(self, shapes: Mapping[str, Shape], order: list[str] | None = None) -> None:
        super().__init__()
        self.shapes, self.order = shapes, [] if order is None else order

    def __missing__(self, name: str) -> jax.Array:
        self.order.append(name)
        ones = jnp.ones(self.shapes.get(name, ()))
        return self.setdefault(name, jax.lax.optimization_barrier(ones))

    def get(self, name: str, default: Any = None) -> Any:
        return self[name]


def checked_shapes(shapes: Any) -> dict[str, Shape]:
    """Return a model's `shapes`, each as a tuple."""
    try:
        checked = {k: tuple(map(operator.index, np.atleast_1d(v))) for k, v in shapes.items()}
    except (AttributeError, TypeError):
        checked = {"": (0,)}
    if any(size < 1 for shape in checked.values() for size in shape):
        raise JaxpopError(f"shapes must be a dict such as {{'q': 3, 'A': (3, 3)}}, not {shapes!r}.")
    if sum(map(math.prod, checked.values())) > MOST_ELEMENTS:
        raise JaxpopError(
            f"Array parameters may hold {MOST_ELEMENTS:,} numbers in all. Write a large array that "
            "is known as a constant in the function that reads it."
        )
    return checked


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


def trace_model(model: Traceable, may_defer: bool = True) -> Traits:
    traits, read = Traits(), list[str]()
    try:
        traced = trace_briefly(lambda: _run(model, model.shapes, traits, read))
    except JaxpopError as error:
        if may_defer and not model.shapes and _turns_on_shapes(model, read, error):
            raise ShapesUnknownError(
                f"{error} Each parameter was tried as one number. If some are arrays, give them "
                "as such in params or priors, or give the model their shapes={...}."
            ) from error
        raise
    names = list(model.initial), traits.parameters, traits.families, traits.exactly_observed
    settings = model.process.settings(), model.t0, traits.reset_rules, dict(model.covariates)
    sources = [getattr(entry, "of", "own") for entry in model.initial.values()]
    traits.digest = digest(traced, names, settings, sources)
    return traits


def _turns_on_shapes(model: Traceable, read: list[str], error: JaxpopError) -> bool:
    """Say whether a failure goes away, or gives way to a later one, if a parameter is an array."""
    cause = error.__cause__
    is_of_shape = isinstance(cause, IndexError | TypeError | ValueError | AssertionError)
    if isinstance(cause, jax.errors.JAXTypeError) or not (is_of_shape or "shape" in str(error)):
        return False
    for name, shape in itertools.product(dict.fromkeys(reversed(read)), [(2,), (2, 2)]):
        try:
            trace_briefly(functools.partial(_run, model, {name: shape}, Traits(), []))
        except JaxpopError as other:
            if str(other) == str(error) or isinstance(other, NotOneNumberError):
                continue
        return True
    return False


def _run(model: Traceable, shapes: Mapping[str, Shape], traits: Traits, read: list[str]) -> list:
    """Call each function, noting what it reads. Returns all that they gave, for the digest."""
    stream, t, process = Stream.from_key(jax.random.key(0)), jnp.zeros(()), model.process

    def realise(name: str, law: Any) -> jax.Array:
        traits.random_starts += (name,)
        traits.discrete_starts += (name,) if is_discrete(law) else ()
        return draw(stream, law)

    shapes = process.parameter_shapes(shapes)
    starting, moving, observing = (Recorder(shapes, read) for _ in range(3))
    with _explaining("initial state"):
        start = model.start(starting, t, dict.fromkeys(model.initial, t + 1), realise)
    x = States({name: jax.lax.optimization_barrier(value) for name, value in start.items()})
    traits.state_shapes = {name: value.shape for name, value in x.items()}
    with _explaining("step"):
        results = [process.trace(x, moving, tuple(model.reset))]
        process.check_covariates(model.covariates)
        traits.deterministic = process.is_deterministic(x, moving)
        traits.why_no_gradient = process.why_no_gradient(x, moving)
        traits.counts_individuals = process.counts_individuals(x, moving)
        traits.fragile_states = process.fragile_states(x, moving)
        traits.constant_pool = process.constant_pool(x, moving)
        has_tables = any(isinstance(table, Covariate) for table in model.covariates.values())
        traits.reads_clock = has_tables or process.reads_clock(x, moving)
    with _explaining("observe(x, p)"):
        x.read = traits.observed_states
        results += _note_observations(stream, model.laws(x, observing, t), x, traits)
    if model.reset:
        readers = outputs_reading(
            lambda tallies: model.laws({**x, **tallies}, observing, t),
            {k: x[k] for k in model.reset},
        )
        traits.reset_rules = reset_rules(model.reset, readers, traits.families)

    names = {**moving, **observing, **starting}
    known = {name: observing[name] for name in model.covariates if name in observing}
    counts = (
        outputs_reading(lambda own: model.laws(x, {**observing, **own}, t), known) if known else {}
    )
    traits.known_uses = {
        name: KnownUse(name in starting, name in moving, counts.get(name, ()))
        for name in model.covariates
        if name in names
    }
    used = [name for name in names if name not in model.covariates]
    traits.parameters = tuple(used)
    traits.process_inputs = tuple(moving)
    traits.shapes = {name: shape for name, shape in shapes.items() if shape and name in names}
    traits.constants = tuple(k for k in process.constants if k not in {**starting, **observing})
    traits.start_reads_parameters = any(name in starting for name in used)
    traits.initial_parameters = tuple(k for k in used if k not in moving and k not in observing)
    return results


def _note_observations(stream: Stream, laws: Any, x: States, traits: Traits) -> list[jax.Array]:
    if not isinstance(laws, Mapping):
        raise JaxpopError(
            "observe must return a dict, as in {'count': dist.Poisson(x['N'])}, not "
            f"{type(laws).__name__}."
        )
    results = []
    for name, law in laws.items():
        results.append(seen := draw(stream, law))
        with contextlib.suppress(NotImplementedError, JaxpopError):  # it can still simulate
            results.append(log_density(law, seen))
        traits.families[name], traits.observed_shapes[name] = _family(law), seen.shape
        traits.joint_axes |= {name: n_joint_axes(law)} if n_joint_axes(law) else {}
        traits.all_or_none += () if allows_gaps(law) else (name,)
        traits.without_moments += () if has_series_moments(law) else (name,)
        traits.partly_seen += (name,) if may_be_partly_seen(law) else ()
        value = getattr(law, "v", law)
        for state in (state for state, own in x.items() if own is value):
            traits.exactly_observed_arrays[name] = state
            traits.exactly_observed |= {} if seen.shape else {name: state}
    return results


def proposal_digest(model: Traceable, proposal: Callable[..., Any]) -> str:
    """Return a digest of what a filter's `proposal(x, p, t, counts)` computes."""

    def run() -> Any:
        stream, t = Stream.from_key(jax.random.key(0)), jnp.zeros(())
        p = Recorder(model.shapes)
        x = model.start(p, t, dict.fromkeys(model.initial, t), lambda _, law: draw(stream, law))
        counts = Recorder({})
        counts.update({name: jnp.ones(()) for name in model.laws(x, p, t)})
        offered = proposal(x, p, t, counts)
        # The filter itself refuses an answer of another form.
        return [draw(stream, law) for law in offered.values()] if hasattr(offered, "values") else []

    with _explaining("proposal"):
        return digest(trace_briefly(run))


def _family(law: Any) -> str:
    """Return the kind of values that an observation takes, which sets how they are checked and
    scored.
    """
    if not is_random(law):
        return "exact"
    if is_discrete(law):  # a count that is shifted or scaled may be negative, or not whole
        return "count" if law.is_discrete else "mass"
    return "lognormal" if type(split_affine(law)[0]).__name__ == "LogNormal" else "normal"
