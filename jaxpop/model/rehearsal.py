"""Trying a model's functions on one abstract path, to refuse a bad model and know a good one."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.errors import JaxpopError, suggestion
from jaxpop.base.tracing import digest, outputs_reading, trace_briefly
from jaxpop.model.covariate import Covariate, values_at
from jaxpop.model.process import Params, Process, State
from jaxpop.model.resets import ResetRule, reset_rules
from jaxpop.random.anatomy import may_be_partly_seen
from jaxpop.random.distributions import draw, is_discrete, is_random, log_density, split_affine
from jaxpop.random.streams import Stream


class Rehearsable(Protocol):
    """The parts of a `Model` that a rehearsal uses."""

    @property
    def process(self) -> Process: ...
    @property
    def initial(self) -> Mapping[str, Any]: ...
    @property
    def t0(self) -> Any: ...
    @property
    def reset(self) -> Sequence[str] | Mapping[str, Any]: ...
    @property
    def covariates(self) -> Mapping[str, Covariate]: ...

    def start(self, p: Params, t: jax.Array, first: State, realise: Callable) -> State: ...
    def laws(self, x: State, p: Params, t: jax.Array) -> Mapping[str, Any]: ...


@dataclasses.dataclass
class Traits:
    """What one trial run of the user's functions showed."""

    parameters: tuple[str, ...] = ()
    initial_parameters: tuple[str, ...] = ()  # those that only the initial state reads
    start_reads_parameters: bool = False
    random_starts: tuple[str, ...] = ()
    discrete_starts: tuple[str, ...] = ()
    #: For each observed variable: "exact", "count", "mass" (any other discrete law), "lognormal"
    #: or "normal" (any other density).
    families: dict[str, str] = dataclasses.field(default_factory=dict)
    partly_seen: tuple[str, ...] = ()  # the variables whose laws are censored or masked
    #: The state behind each variable that is a state seen without error.
    exactly_observed: dict[str, str] = dataclasses.field(default_factory=dict)
    observed_states: set[str] = dataclasses.field(default_factory=set)
    state_shapes: dict[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)
    reset_rules: dict[str, ResetRule] = dataclasses.field(default_factory=dict)
    deterministic: bool = False
    why_no_gradient: str | None = None
    #: Whether it counts whole individuals, but cannot tell when the float type has lost some.
    counts_unguarded: bool = False
    #: Of all that the model computes. Compiled code and checkpoints hold only for the same one.
    digest: str = ""

    @property
    def state_size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.state_shapes.values())

    @property
    def has_one_path(self) -> bool:
        """Whether the parameters decide the whole path, its start included."""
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
        elif isinstance(error, IndexError) and "0-dimensional" in str(error):
            hint = "Each parameter is one number, so give each element of a vector its own name."
        first_line = str(error).partition("\n")[0]
        raise JaxpopError(
            f"The model's {what} failed when tried ({type(error).__name__}: {first_line}). {hint}"
        ) from error


def rehearse(model: Rehearsable) -> Traits:
    traits = Traits()
    traced = trace_briefly(lambda: _run(model, traits))
    names = list(model.initial), traits.parameters, traits.families, traits.exactly_observed
    settings = model.process.settings(), model.t0, traits.reset_rules, dict(model.covariates)
    sources = [getattr(entry, "of", "own") for entry in model.initial.values()]
    traits.digest = digest(traced, names, settings, sources)
    return traits


def _run(model: Rehearsable, traits: Traits) -> list[Any]:
    """Call each function, noting what it reads. Returns all that they gave, for the digest."""
    stream, t, process = Stream.from_key(jax.random.key(0)), jnp.zeros(()), model.process

    def realise(name: str, law: Any) -> jax.Array:
        traits.random_starts += (name,)
        traits.discrete_starts += (name,) if is_discrete(law) else ()
        return draw(stream, law)

    starting, running = _Recorder(model.covariates), _Recorder(model.covariates)
    with _explaining("initial state"):
        start = model.start(starting, t, dict.fromkeys(model.initial, t + 1), realise)
    x = States({name: jax.lax.optimization_barrier(value) for name, value in start.items()})
    traits.state_shapes = {name: value.shape for name, value in x.items()}
    with _explaining("step"):
        results = [process.rehearse(x, running, tuple(model.reset))]
        traits.deterministic = process.is_deterministic(x, running)
        traits.why_no_gradient = process.why_no_gradient(x, running)
        traits.counts_unguarded = process.counts_unguarded(x, running)
    with _explaining("observe(x, p)"):
        x.read = traits.observed_states
        laws = model.laws(x, running, t)
        if not isinstance(laws, Mapping):
            raise JaxpopError(
                "observe must return a dict, as in {'count': dist.Poisson(x['N'])}, not "
                f"{type(laws).__name__}."
            )
        for name, law in laws.items():
            results.append(seen := draw(stream, law))
            _require_one_number(name, law, seen.shape)
            with contextlib.suppress(NotImplementedError, JaxpopError):  # it can still simulate
                results.append(log_density(law, seen))
            traits.families[name] = _family(law)
            traits.partly_seen += (name,) if may_be_partly_seen(law) else ()
            value = getattr(law, "v", law)
            for state in (state for state, own in x.items() if own is value):
                traits.exactly_observed[name] = state
    if model.reset:
        readers = outputs_reading(
            lambda tallies: model.laws({**x, **tallies}, running, t), {k: x[k] for k in model.reset}
        )
        traits.reset_rules = reset_rules(model.reset, readers, traits.families)
    used = [name for name in {**running, **starting} if name not in model.covariates]
    traits.parameters = tuple(used)
    traits.start_reads_parameters = any(name in starting for name in used)
    traits.initial_parameters = tuple(name for name in used if name not in running)
    return results


def proposal_digest(model: Rehearsable, proposal: Callable[..., Any]) -> str:
    """A digest of what a filter's `proposal(x, p, t, counts)` computes."""

    def run() -> Any:
        stream, t = Stream.from_key(jax.random.key(0)), jnp.zeros(())
        p = _Recorder(model.covariates)
        x = model.start(p, t, dict.fromkeys(model.initial, t), lambda _, law: draw(stream, law))
        counts = {name: jnp.ones(()) for name in model.laws(x, p, t)}
        offered = proposal(x, values_at(p, t), t, counts)
        # The filter itself refuses an answer of another form.
        return [draw(stream, law) for law in offered.values()] if hasattr(offered, "values") else []

    with _explaining("proposal"):
        return digest(trace_briefly(run))


def _require_one_number(name: str, law: Any, shape: tuple[int, ...]) -> None:
    if not shape:
        return
    while type(law).__name__ in ("Independent", "ExpandedDistribution"):
        law = law.base_dist
    remedy = "give each part a name of its own."
    if type(law).__name__.startswith("Multinomial"):
        remedy = (
            "give each class a name of its own, and the law dist.Poisson(sample size * its share). "
            "That has the multinomial's posterior, which a Binomial for each class does not."
        )
    elif getattr(law, "event_shape", ()):
        remedy = (
            f"a {type(law).__name__} cannot be scored, and its parts are not independent. Keep "
            "what they share in a random state, and give each part a name and a law given that."
        )
    raise JaxpopError(
        f"observe gives {name!r} the shape {shape}. Each observed variable is one number, so "
        f"{remedy}"
    )


def _family(law: Any) -> str:
    """The kind of values that an observation takes, which sets how they are checked and scored."""
    if not is_random(law):
        return "exact"
    if is_discrete(law):  # a count that is shifted or scaled may be negative, or not whole
        return "count" if law.is_discrete else "mass"
    return "lognormal" if type(split_affine(law)[0]).__name__ == "LogNormal" else "normal"
