"""A model: a process, where it starts, and how it is observed."""

import contextlib
import copy
import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.cache import bound_compiled_code
from jaxpop.core.calls import call_token
from jaxpop.core.devices import float_type
from jaxpop.core.elements import Shape, as_elements, element_names
from jaxpop.core.errors import JaxpopError, listing, suggestion
from jaxpop.core.tracing import call_safely
from jaxpop.data.slots import slot_of
from jaxpop.distributions.interface import certain, draw, is_random
from jaxpop.model.covariate import Column, Covariate, as_known, as_written, needs_units
from jaxpop.model.expression import TIME
from jaxpop.model.fingerprint import fingerprint
from jaxpop.model.no_process import NoProcess
from jaxpop.model.observation import score_counts
from jaxpop.model.process import Params, Process, State
from jaxpop.model.resets import ResetRule
from jaxpop.model.traits import ShapesUnknownError, States, Traits, checked_shapes, trace_model
from jaxpop.random.streams import Stream

_MOST_VARIANTS = 64


class UnstatedStart(float):
    """The default t0, which can be told from a zero that was given on purpose."""


UNSTATED_START = UnstatedStart(0.0)


@dataclasses.dataclass(frozen=True)
class FirstCount:
    """An initial value taken from each unit's first count, which is then not scored.

    `function(count, p)` may turn the count into another value or a distribution. `of` names the
    observed variable where there are several.
    """

    function: Callable[[jax.Array, Params], Any] | None = None
    of: str | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Source:
    """The text of a model file, and the arguments of the model that it gave."""

    text: str
    arguments: Mapping[str, Any]


@dataclasses.dataclass(eq=False)
class _Memory:
    """What is known of a model. Each of the three tables is by precision."""

    model: "Model"
    traits: dict[np.dtype, Traits] = dataclasses.field(default_factory=dict)
    fingerprints: dict[np.dtype, str] = dataclasses.field(default_factory=dict)
    #: The traits that are known to hold now, since no user's code has run since they were checked.
    current: dict[np.dtype, Traits] = dataclasses.field(default_factory=dict)
    refreshed_in: object | None = None  # the call in which that was last doubted
    #: Models made from it, and trials of other shapes. Keeping them keeps their compiled code.
    variants: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(_Memory(self.model))  # a copied or unpickled model learns it all afresh


@dataclasses.dataclass(frozen=True)
class _Version:
    """All that JAX compares when it looks for code compiled for a model."""

    memory: _Memory
    digest: str
    process: Process
    model: "Model" = dataclasses.field(compare=False)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """One description of a population, for every simulator and every fitting method.

    Args:
        process: how the state moves, such as `jp.Gillespie(network)` or `jp.Map(step)`. With
            None it never does, as in a closed population.
        initial: for each state a number, a parameter's name, a distribution, a `jp.FirstCount`,
            or a function `(x, p)` of the states listed before it that returns one of the first
            three.
        observe: `observe(x, p)` returns a distribution for each observed variable, or a plain
            value for one that is seen exactly. It is written for one path.
        t0: when the initial state holds, or "first" for each unit's first time. A model with a
            `FirstCount` starts at that count.
        reset: states that tally something for each count, such as new cases. A dict gives each one
            the observed variable after whose counts it returns to zero, as in `{"D": "deaths"}`,
            or the period that each count covers, as in `{"D": 7}`, or both. In a list, they
            return to zero after each of a unit's times.
        covariates: tables that rates and functions read by name, like parameters.
        shapes: the shape of each parameter that is an array, as in `{"A": (3, 3)}`. It is needed
            only where priors or params leave that in doubt.
        meanings: words for any states and parameters, which reports use. A unit may follow in
            square brackets, as in `{"r": "birth rate [per time]"}`, where "time" stands for the
            data's unit of time.
        source: set by `jp.read_model`, so that a fit can carry its model file.
    """

    process: Process
    initial: Mapping[str, Any]
    observe: Callable[[State, Params], Mapping[str, Any]] | None = None
    t0: float | Literal["first"] = UNSTATED_START
    reset: Sequence[str] | Mapping[str, Any] = ()
    covariates: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    shapes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    meanings: Mapping[str, str] = dataclasses.field(default_factory=dict, repr=False)
    source: Source | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.process is None:
            is_unstated = isinstance(self.t0, UnstatedStart)
            vars(self).update(process=NoProcess(), t0="first" if is_unstated else self.t0)
        if not isinstance(self.process, Process):
            raise JaxpopError(
                f"process must say how the state moves, such as jp.Gillespie(network) or "
                f"jp.Map(step), not {type(self.process).__name__}."
            )
        if not isinstance(self.initial, Mapping) or not self.initial:
            raise JaxpopError("initial must map each state to its start, as in {'N': 10}.")
        if self.t0 != "first" and not (isinstance(self.t0, Real) and np.isfinite(self.t0)):
            raise JaxpopError(f"t0 must be a number or 'first', not {self.t0!r}.")
        texts = self.meanings.values() if isinstance(self.meanings, Mapping) else [None]
        if not all(isinstance(text, str) for text in texts):
            raise JaxpopError("meanings must map names to words, as in {'r': 'birth rate'}.")
        reset = (self.reset,) if isinstance(self.reset, str) else self.reset
        vars(self).update(
            reset=dict(reset) if isinstance(reset, Mapping) else tuple(reset),
            initial=dict(self.initial),
            covariates=dict(self.covariates),
            shapes=checked_shapes(self.shapes),
            _memory=_Memory(self),
        )
        if call_token() is None:
            bound_compiled_code(is_new_model=True)
        # The trial run refuses a bad model here, unless the call that uses it may yet mend it.
        with contextlib.suppress(*[] if self.shapes else [ShapesUnknownError]):
            self.refresh()

    def tree_flatten(self) -> tuple[tuple, _Version]:
        return (), _Version(self._known, self.traits.digest, self.process, self)

    @classmethod
    def tree_unflatten(cls, version: _Version, _: tuple) -> "Model":
        return version.model

    @property
    def _known(self) -> _Memory:
        return vars(self)["_memory"]

    def refresh(self) -> None:
        """Notice any change to what the model reads, such as a notebook's variable.

        Every public call does this first, so that it never runs code compiled for older values.
        """
        memory, call = self._known, call_token()
        if call is None or call is not memory.refreshed_in:
            memory.current, memory.refreshed_in = {}, call
        self.traits  # noqa: B018

    def replace(self, **changes: Any) -> "Model":
        """Return a copy with some arguments changed, as in
        `model.replace(process=jp.ODE(network))`.
        """
        return dataclasses.replace(self, **changes)

    @property
    def file_text(self) -> str | None:
        """Return the model file that it was read from, unless it has been changed since."""
        if self.source is None:
            return None
        for name, written in self.source.arguments.items():
            now = getattr(self, name)
            if name == "initial":  # which may now hold an array, and so cannot be compared as it is
                now, written = (list(map(_marked, each.items())) for each in (now, written))
            if now != written:
                return None
        return self.source.text

    def _remembered(self, label: Hashable, make: Callable[[], Any]) -> Any:
        # The functions inside a variant are this model's own, so it notices changes to them itself.
        parts = self.process, *self.initial.values(), *self.covariates.values()
        key = label, *map(id, parts), repr((self.reset, self.shapes))
        variants = self._known.variants
        variants[key] = variants.pop(key, None) or (make(), parts)  # which keep their ids
        if len(variants) > _MOST_VARIANTS:
            del variants[next(iter(variants))]
        return variants[key][0]

    def variant(self, label: str, changes: Callable[[], dict[str, Any]]) -> "Model":
        """Return a changed copy as `replace` does, but the same one for the same `label`, so that
        it compiles once.
        """
        variant = self._remembered(label, lambda: self.replace(**changes()))
        variant.refresh()
        return variant

    def outline(self, covariates: Mapping[str, Any], shapes: Mapping[str, Shape]) -> Any:
        """Return the shapes of its states and counts with these additions, or None if it would
        fail.
        """

        def attempt() -> Any:
            trial = copy.copy(self)
            vars(trial).update(covariates={**self.covariates, **covariates}, shapes=shapes)
            try:
                traits = trace_model(trial, may_defer=False)
            except JaxpopError:
                return None
            return traits.state_shapes, traits.observed_shapes

        return self._remembered(("outline", repr((covariates, shapes))), attempt)

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.traits.parameters

    def trial_values(self, value: Any) -> dict[str, Any]:
        """Return all that kernels read by name, with one value for each number that is not
        tabulated.
        """
        tables = {k: table for k, table in self.covariates.items() if not needs_units(table)}
        names, shapes = [*self.parameters, *self.covariates], self.traits.shapes
        return {
            k: value for name in names for k in element_names(name, shapes.get(name, ()))
        } | tables

    def family(self, series: str) -> str:
        """Return the family of the variable that a series of the data belongs to: see
        `Traits.families`.
        """
        return self.traits.families[slot_of(series, self.traits.families).variable]

    @property
    def observed(self) -> tuple[str, ...]:
        return tuple(self.traits.families)

    @property
    def first_counts(self) -> dict[str, str]:
        """Return, for each state that starts from a count, the observed variable that it reads."""
        entries = {k: entry for k, entry in self.initial.items() if isinstance(entry, FirstCount)}
        return {name: entry.of or self.observed[0] for name, entry in entries.items()}

    @property
    def reset_rules(self) -> dict[str, ResetRule]:
        return self.traits.reset_rules

    @property
    def traits(self) -> Traits:
        memory, precision = self._known, float_type()
        current = memory.current
        if precision not in current:
            if not memory.model._is_unchanged(precision):
                memory.fingerprints.pop(precision, None)
                traits = memory.traits[precision] = memory.model._checked_traits()
                memory.fingerprints[precision] = fingerprint(memory.model, traits)
            current[precision] = memory.traits[precision]
        return current[precision]

    def _is_unchanged(self, precision: np.dtype) -> bool:
        memory = self._known
        # Whatever error a changed function now raises, the trial run then explains it.
        with contextlib.suppress(Exception):
            return memory.fingerprints[precision] == fingerprint(self, memory.traits[precision])
        return False

    def _checked_traits(self) -> Traits:
        for name in set(self.reset) - set(self.initial):
            raise JaxpopError(
                f"reset names {name!r}, not a state. {suggestion(name, self.initial)}"
            )
        for name, table in self.covariates.items():
            if not isinstance(table, Covariate | Column):
                raise JaxpopError(f"covariates[{name!r}] must be a jp.Covariate(times, values).")
        self.process.check_initial(self.initial)
        traits = trace_model(self)
        for name, entry in self.initial.items():
            choices = [*traits.families, *[None] * (len(traits.families) == 1)]
            if isinstance(entry, FirstCount) and entry.of not in choices:
                raise JaxpopError(
                    f"initial[{name!r}] needs FirstCount(of=...) to name one of the observed "
                    f"variables: {listing(traits.families)}."
                )
        if isinstance(self.reset, Mapping):
            names = *traits.parameters, *self.covariates
            p = {name: np.full(traits.shapes.get(name, ()), 0.5) for name in names}
            self.process.require_tallies(tuple(self.reset), traits.state_shapes, p)
        return traits

    def start(
        self, p: Params, t: jax.Array, first: State, realise: Callable[[str, Any], jax.Array]
    ) -> State:
        """Return one path's initial state.

        `realise(name, distribution)` settles each random one.
        """
        now, x = as_written(p, t, at_a_count=True), States({})

        def resolve(name: str, entry: Any) -> Any:
            if isinstance(entry, FirstCount):
                entry = entry.function(first[name], now) if entry.function else first[name]
            elif callable(entry) and not hasattr(entry, "log_prob"):
                entry = entry(x, now)
            return now[entry] if isinstance(entry, str) else entry

        for name, entry in self.initial.items():
            law = call_safely(resolve, name, entry)
            x[name] = certain(realise(name, law) if is_random(law) else law)
        return dict(x)

    def draw_start(self, stream: Stream, p: Params, t: jax.Array, first: State) -> State:
        order = list(self.initial)
        x = self.start(p, t, first, lambda name, law: draw(stream.fold(order.index(name)), law))
        return self.process.begin(x, self.process.drawing(p, stream), t)

    def laws(self, x: State, p: Params, t: jax.Array) -> Mapping[str, Any]:
        """Return the distribution of each observed variable, for one path."""
        return call_safely(self.observe, x, as_written(p, t, True)) if self.observe else {}

    def score(self, x: State, p: Params, t: jax.Array, counts: State) -> jax.Array:
        """Return the log density of one time's counts for one path.

        A missing count adds nothing.
        """
        return score_counts(self.laws(x, p, t), counts)

    def require_names(self, given: Iterable[str], what: str) -> None:
        """Refuse a mapping whose keys are not exactly the model's parameters."""
        if not isinstance(given, Mapping):
            raise JaxpopError(f"{what} must be a dict with the keys {listing(self.parameters)}.")
        traits = self.traits
        # An array may be given element by element, as kernels take it.
        in_parts = {
            name: parts
            for name, shape in traits.shapes.items()
            if (parts := set(element_names(name, shape))) <= given.keys()
        }
        optional = {*traits.constants, *in_parts, *itertools.chain(*in_parts.values())}
        missing = [name for name in self.parameters if name not in given and name not in optional]
        for name, entry in given.items():
            is_known = as_known(entry) and name in traits.known_uses
            if name not in self.parameters and name not in optional and not is_known:
                hint = suggestion(name, missing or self.parameters)
                if name == TIME:
                    hint = f"In a formula {TIME} is the time, so give the parameter another name."
                raise JaxpopError(f"{what} names {name!r}, which the model does not use. {hint}")
        if missing:
            raise JaxpopError(
                f"{what} has no entry for {listing(missing)}. Add it or, if it is a slip for one "
                f"of the states ({listing(self.initial)}), correct the model."
            )

    def values(self, params: Params) -> dict[str, Any]:
        """Return the user's parameter values, checked,
        with an entry for each element of an array.
        """
        self.require_names(params, "params")
        arrays: dict[str, Any] = {}
        for name, value in params.items():
            if as_known(value):
                continue
            if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
                arrays[name] = jnp.asarray(value, float_type())
                continue
            array = np.asarray(value) if not hasattr(value, "log_prob") else np.array(None)
            if array.dtype.kind not in "fiub" or np.isnan(array).any():
                raise JaxpopError(f"params[{name!r}] must be a number or numbers, not {value!r}.")
            arrays[name] = array.astype(float_type())
        return self.elements(arrays, "params")

    def elements(self, arrays: Mapping[str, Any], what: str) -> dict[str, Any]:
        """Split each array parameter along its last axes, which must be its own."""
        for name, shape in self.traits.shapes.items():
            if name in arrays and np.shape(arrays[name])[-len(shape) :] != shape:
                raise JaxpopError(
                    f"{what}[{name!r}] has the shape {np.shape(arrays[name])}, but the model reads "
                    f"an array of the shape {shape}. Give it that, after any axis of paths or "
                    "units."
                )
        return as_elements(arrays, self.traits.shapes)

    def require_gradient(self) -> None:
        reason = self.traits.why_no_gradient
        if self.traits.discrete_starts and not reason:
            reason = f"the initial {listing(self.traits.discrete_starts)} is a random whole number"
        if reason:
            raise JaxpopError(
                f"This model's paths have no gradient, because {reason}. Maximise its likelihood "
                "with jp.if2, which needs none."
            )


def _marked(entry: tuple[str, Any]) -> tuple[str, Any]:
    name, start = entry
    return name, start if isinstance(start, Real | str) else id(start)


def with_budget(model: Model, events: int, in_place_of: int | None = None) -> Model:
    """Return the model with a default event budget. Such copies share their compiled code."""
    budgeted = copy.copy(model)
    vars(budgeted)["process"] = model.process.with_budget(events, in_place_of)
    return budgeted
