"""Finding the values of a program that no subtraction can have made negative.

Parameters and covariates are taken to be positive here, so this shows only how a state can be
expected to behave. It is for choosing among forms that are equally right where both are defined.
"""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxpop.distributions.marks import DRAW
from jaxpop.steps.program import CLOCK, Program
from jaxpop.steps.rearranging import REARRANGING, index_places
from jaxpop.steps.terms import range_of

_ALWAYS = {"abs", "exp", "exp2", "logistic", "rsqrt", "sqrt", "square"}
_OF_THE_BASE = {"pow", "integer_pow"}
_OF_ALL = {
    "add", "ceil", "convert_element_type", "cumsum", "div", "dot_general", "floor", "log1p", "min",
    "mul", "reduce_prod", "reduce_sum", "round", "select_n", *REARRANGING,
}  # fmt: skip


def never_negative(program: Program, states: Collection[str]) -> Callable[[Any], bool]:
    """Return a test of the program's variables, given that these states are not negative."""
    found = {v for name, v in program.inputs.states.items() if name in states}
    found |= {v for name, v in program.inputs.values.items() if name != CLOCK}
    found |= {
        variable
        for variable, value in program.constants.items()
        if not isinstance(value, jax.core.Tracer) and np.all(np.asarray(value) >= 0)
    }
    found |= {each.result for each in program.draws if range_of(each).is_never_negative}

    def test(atom: Any) -> bool:
        if isinstance(atom, core.Literal):
            return bool(np.all(np.asarray(atom.val) >= 0))
        return atom in found or atom.aval.dtype == bool

    for equation in (each for each in program.equations if each.primitive is not DRAW):
        name = equation.primitive.name
        signs = [test(v) for k, v in enumerate(equation.invars) if k not in index_places(equation)]
        if (
            name in _ALWAYS
            or (name in _OF_THE_BASE and signs[0])
            or (name in _OF_ALL and all(signs))
            or (name == "max" and any(signs))
        ):
            found |= set(equation.outvars)
    return test


def positive_states(start: Program, step: Program) -> frozenset[str]:
    """Return the states that start positive, and that the step keeps so."""
    test = never_negative(start, ())
    states = frozenset(name for name, atom in start.outputs.items() if test(atom))
    while True:
        test = never_negative(step, states)
        kept = frozenset(name for name in states if test(step.outputs[name]))
        if kept == states:
            return states
        states = kept
