"""The one form of a step or a start: named inputs, draws with their laws, and plain arithmetic."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxpop.core.devices import float_type
from jaxpop.core.interpreting import (
    Rule,
    applied,
    array_type,
    follow,
    needed_for,
    value_of,
    variables_among,
)
from jaxpop.distributions.introspection import certain, is_discrete, name_of, plain
from jaxpop.distributions.marks import DRAW
from jaxpop.model.process import Params, State

CLOCK = "the time"  # a name that no parameter has


class Inputs(NamedTuple):
    """All that a program may read, for one path."""

    states: Mapping[str, Any]
    values: Params  # parameters and covariates as the user reads them, and the `CLOCK`


@dataclasses.dataclass(frozen=True, eq=False)
class Draw:
    """One call of a sampler. Its elements are independent, unless it `is_joint`."""

    name: str
    equation: core.JaxprEqn

    @property
    def result(self) -> core.Var:
        return self.equation.outvars[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.equation.params["shape"]

    def law(self, operands: Sequence[Any]) -> Any:
        return self.equation.params["law"](*operands)

    def traced(self, function: Callable[[Any], Any]) -> tuple[core.ClosedJaxpr, Any]:
        """Trace a function of its law, whose inputs are then its operands."""
        blanks = [
            jax.ShapeDtypeStruct(array_type(k).shape, array_type(k).dtype)
            for k in self.equation.invars
        ]
        return jax.make_jaxpr(lambda *own: function(self.law(own)), return_shape=True)(*blanks)

    def ask(self, question: Callable[[Any], Any]) -> Any:
        """Return what a function says of its law, whatever the values of its arguments."""
        answers: list[Any] = []
        self.traced(lambda law: answers.append(question(law)))
        return answers[0]

    @functools.cached_property
    def family(self) -> str:
        name = self.ask(lambda law: name_of(plain(law)))
        return name.replace("Probs", "").replace("Logits", "").replace("Distribution", "")

    @functools.cached_property
    def is_discrete(self) -> bool | None:
        return self.ask(is_discrete)

    @functools.cached_property
    def is_whole(self) -> bool:
        """Say whether its values are whole numbers, as those of a scaled count need not be."""
        return bool(self.is_discrete) and self.ask(lambda law: bool(law.is_discrete))

    @functools.cached_property
    def is_joint(self) -> bool:
        return self.ask(lambda law: bool(law.event_shape))


Realise = Callable[[Draw, Any], jax.Array]
"""From a draw and its law, the value that it is to take."""


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Equations that make each state, of which some are draws. Its methods are for one path."""

    equations: list[core.JaxprEqn]
    constants: dict[core.Var, Any]
    inputs: Inputs  # the variable of each that is read
    outputs: dict[str, Any]
    draws: tuple[Draw, ...]

    @classmethod
    def of(cls, function: Callable[[Inputs], State], blanks: Inputs, label: str) -> "Program":
        """Trace a function that has no calls or keys in it. Its draws are named after the label."""
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(blanks)
        jaxpr = traced.jaxpr
        equations = needed_for(jaxpr.outvars, jaxpr.eqns)
        read = variables_among([*jaxpr.outvars, *(k for each in equations for k in each.invars)])
        groups = jax.tree.unflatten(jax.tree.structure(blanks), jaxpr.invars)
        marks = [each for each in equations if each.primitive is DRAW]
        return cls(
            equations,
            dict(zip(jaxpr.constvars, traced.consts, strict=True)),
            Inputs(*({k: v for k, v in group.items() if v in read} for group in groups)),
            dict(zip(sorted(shapes), jaxpr.outvars, strict=True)),
            tuple(Draw(f"{label} {k + 1}", each) for k, each in enumerate(marks)),
        )

    def _opening(self, inputs: Inputs) -> dict[core.Var, Any]:
        return self.constants | {
            variable: jnp.asarray(given[name], float_type())
            for given, group in zip(inputs, self.inputs, strict=True)
            for name, variable in group.items()
            if name in given
        }

    def run(self, inputs: Inputs, realise: Realise, rule: Rule = applied) -> State:
        """Return the states that it makes. The `rule` computes all but the draws."""
        draws, values = {each.result: each for each in self.draws}, self._opening(inputs)

        def each_equation(equation: core.JaxprEqn, operands: list[Any]) -> Sequence[Any]:
            if equation.primitive is not DRAW:
                return rule(equation, operands)
            draw = draws[equation.outvars[0]]
            return [realise(draw, draw.law(operands))]

        follow(self.equations, values, each_equation)
        return {name: certain(value_of(atom, values)) for name, atom in self.outputs.items()}

    def _computed(self, atoms: Sequence[Any], inputs: Inputs, drawn: State) -> list[Any]:
        given = {each.result: drawn[each.name] for each in self.draws if each.name in drawn}
        values = self._opening(inputs) | given
        follow(needed_for(atoms, self.equations, given), values, applied)
        return [value_of(atom, values) for atom in atoms]

    def law_given(self, draw: Draw, inputs: Inputs, drawn: State) -> Any:
        """Return the law of one draw, given the values of the earlier ones."""
        return draw.law(self._computed(draw.equation.invars, inputs, drawn))

    def states_given(self, inputs: Inputs, drawn: State) -> State:
        """Return the states that it makes, given the values of all its draws."""
        values = self._computed(list(self.outputs.values()), inputs, drawn)
        return dict(zip(self.outputs, map(certain, values), strict=True))

    @functools.cached_property
    def drawn_states(self) -> dict[str, Draw]:
        """Return the draw of each state that is simply the value of one, and its only one."""
        atoms = list(self.outputs.values())
        return {
            name: draw
            for name, atom in self.outputs.items()
            for draw in self.draws
            if atom is draw.result and sum(each is atom for each in atoms) == 1
        }

    @property
    def is_still(self) -> bool:
        """Say whether it leaves every state as it is."""
        return all(atom is self.inputs.states.get(name) for name, atom in self.outputs.items())
