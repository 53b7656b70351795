"""Reading a model's start and step into the one form from which their likelihoods come.

A `Map`, a model file and a `Simulator` are all traced, with a mark in the place of each draw. What
follows never asks which of them it was.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.core.devices import float_type
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.core.interpreting import variables_among
from jaxpop.core.tracing import outputs_reading
from jaxpop.distributions.marks import marked, marking
from jaxpop.model.covariate import as_written
from jaxpop.model.model import Model
from jaxpop.model.no_process import NoProcess
from jaxpop.model.process import Params, State
from jaxpop.processes.maps import DiscreteProcess, Map
from jaxpop.steps.flattening import UnreadableError, flattened
from jaxpop.steps.folding import folded
from jaxpop.steps.program import CLOCK, Inputs, Program
from jaxpop.steps.signs import positive_states
from jaxpop.steps.terms import Dependence, Element, dependence_of


def first_count_of(state: str) -> str:
    """Name the count from which a state starts, among the values that a program reads."""
    return f"the first count of {state}"


def step_inputs(x: State, p: Params, t: Any) -> Inputs:
    return Inputs(x, {**as_written(p, t), CLOCK: t})


def start_inputs(p: Params, t: Any, first: State) -> Inputs:
    counts = {first_count_of(state): count for state, count in first.items()}
    return Inputs({}, {**as_written(p, t, at_a_count=True), **counts, CLOCK: t})


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    start: Program
    step: Program
    shapes: dict[str, tuple[int, ...]]  # of the states
    #: The states that each observed variable's law reads.
    observed: dict[str, frozenset[str]]
    positive: frozenset[str]  # the states that can be expected never to be negative

    @property
    def of_start(self) -> Dependence:
        return dependence_of(self.start)

    @property
    def of_step(self) -> Dependence:
        return dependence_of(self.step)

    def elements(self, states: Iterable[str]) -> list[Element]:
        return [Element(k, place) for k in states for place in range(math.prod(self.shapes[k]))]

    @functools.cached_property
    def random_elements(self) -> frozenset[Element]:
        """Return the elements of the states that chance moves, now or in later steps."""
        return self._made_of({*self.of_start.draws, *self.of_step.draws})

    def _made_of(self, draws: set[Element]) -> frozenset[Element]:
        found = set(draws)
        terms = [*self.of_start.states.items(), *self.of_step.states.items()]
        while new := {k for k, term in terms if k not in found and found & term.slopes.keys()}:
            found |= new
        return frozenset(found & self.of_step.states.keys())

    @property
    def random_states(self) -> frozenset[str]:
        return frozenset(each.source for each in self.random_elements)

    @functools.cached_property
    def counting_elements(self) -> frozenset[Element]:
        """Return the random elements that are made only of draws that cannot be negative."""
        draws = self.of_start.draws | self.of_step.draws
        signed = self._made_of(
            {k for k, drawn in draws.items() if drawn.low.value is None or drawn.low.value < 0}
        )
        return frozenset(
            k for k in self.random_elements if k not in signed or k.source in self.positive
        )

    def hidden_from(self, variable: str) -> frozenset[str]:
        """Return the random states that an observed variable reads."""
        return self.observed[variable] & self.random_states

    @property
    def words(self) -> list[str]:
        """Describe each draw by its family and what its arguments read."""
        lines = []
        for program, found in (self.start, self.of_start), (self.step, self.of_step):
            for draw in program.draws:
                terms = [v.arguments for k, v in found.draws.items() if k.source == draw.name]
                read = sorted({k.source for term in terms for k in term.slopes})
                read += sorted({name for term in terms for name in term.names})
                size = f" of the shape {draw.shape}" if draw.shape else ""
                reads = f", which reads {listing(read)}" if read else ""
                lines.append(f"{draw.name.capitalize()}: {draw.family}{size}{reads}.")
        return lines


def is_in_steps(model: Model) -> bool:
    return isinstance(model.process, DiscreteProcess | NoProcess)


def why_unreadable(model: Model) -> str | None:
    """Say which part of a model's step stands in the way of reading it, if any does."""
    found = _form_of(jax.tree.structure(model))
    return found if isinstance(found, str) else None


def has_form(model: Model) -> bool:
    return is_in_steps(model) and why_unreadable(model) is None


def form_of(model: Model) -> Form:
    if not is_in_steps(model):
        raise JaxpopError("This likelihood is for a model in steps, such as a jp.Map.")
    found = _form_of(jax.tree.structure(model))
    if isinstance(found, str):
        raise JaxpopError(f"The step could not be read: {found}.")
    return found


def has_laws(model: Model) -> bool:
    """Say whether each state's next value is certain, or one draw that reads no other."""
    if isinstance(model.process, Map):
        return True
    if not (isinstance(model.process, DiscreteProcess) and has_form(model)):
        return False
    step = form_of(model).step
    read = [atom for each in step.equations for atom in each.invars]
    is_unread = variables_among(read).isdisjoint(each.result for each in step.draws)
    return is_unread and len(step.drawn_states) == len(step.draws)


def next_laws(model: Model, x: State, p: Params, t: jax.Array) -> Mapping[str, Any]:
    """Return the law or the certain value of each next state, for a model that `has_laws`."""
    if isinstance(model.process, Map):
        return model.process.laws(x, p, t)
    step, inputs = form_of(model).step, step_inputs(x, p, t)
    blanks = {each.name: jnp.zeros(each.shape) for each in step.draws}
    laws = {name: step.law_given(draw, inputs, {}) for name, draw in step.drawn_states.items()}
    return step.states_given(inputs, blanks) | laws


def _program(function: Callable[[jax.Array, Inputs], State], blanks: Inputs, label: str) -> Program:
    with marking():
        key = jax.eval_shape(jax.random.key, 0)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(key, blanks)

    def flat(inputs: Inputs) -> State:
        return dict(zip(sorted(shapes), flattened(traced, jax.tree.leaves(inputs)), strict=True))

    return Program.of(flat, blanks, label)


# Reading takes several traces. A model's structure changes with what it computes.
@functools.lru_cache(maxsize=64)
def _form_of(structure: Any) -> Form | str:
    model = structure.unflatten([])
    traits = model.traits

    def blank(shape: tuple[int, ...] = ()) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, float_type())

    values = {k: blank(traits.shapes.get(k, ())) for k in (*traits.parameters, *model.covariates)}
    values |= {name: blank() for name in (CLOCK, *map(first_count_of, model.initial))}
    blanks = Inputs({name: blank(shape) for name, shape in traits.state_shapes.items()}, values)

    def start(_: jax.Array, inputs: Inputs) -> State:
        first = {state: inputs.values[first_count_of(state)] for state in model.initial}
        return model.start(inputs.values, inputs.values[CLOCK], first, lambda _, law: marked(law))

    def step(key: jax.Array, inputs: Inputs) -> State:
        return model.process.by_key(key, inputs.states, inputs.values, inputs.values[CLOCK])

    def readers(values: Params) -> None:
        x = {name: jnp.ones(shape) for name, shape in traits.state_shapes.items()}
        read.update(outputs_reading(lambda x: model.laws(x, values, values[CLOCK]), x))

    read: dict[str, tuple[str, ...]] = {}
    labels = "first draw", "draw"
    with jax.core.eval_context():
        try:
            written = [_program(f, blanks, k) for f, k in zip((start, step), labels, strict=True)]
        except UnreadableError as obstacle:
            return str(obstacle)
        positive = positive_states(*written)
        programs = [
            Program.of(functools.partial(folded, each, positive), blanks, label)
            for each, label in zip(written, labels, strict=True)
        ]
        jax.eval_shape(readers, values)
    observed = {k: frozenset(state for state in read if k in read[state]) for k in model.observed}
    return Form(programs[0], programs[1], traits.state_shapes, observed, positive)
