"""Running a program on means, which are fractions where its draws are whole numbers.

A cast to an integer, or a rounding, would leave such a mean with no derivative. So where chance
reaches them they are left out, and a choice by a draw of true or false becomes an average.
"""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
from jax.extend import core

from jaxpop.core.interpreting import Rule, applied, array_type, reached_from
from jaxpop.steps.program import Program
from jaxpop.steps.rearranging import REARRANGING, index_places

_OF_ANY_NUMBERS = {
    "abs", "add", "clamp", "cumsum", "eq", "ge", "gt", "le", "lt", "max", "min", "mul", "ne", "neg",
    "reduce_sum", "sub", *REARRANGING,
}  # fmt: skip
_LOGIC: dict[str, Any] = {
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b - a * b,
    "not": lambda a: 1 - a,
}


def _is_float(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def relaxed(program: Program, random_states: Collection[str]) -> Rule:
    """Return the rule for `Program.run` under which whole numbers may be fractions."""
    sources = [v for name, v in program.inputs.states.items() if name in random_states]
    random = reached_from([*sources, *(each.result for each in program.draws)], program.equations)

    def rule(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        name, types = equation.primitive.name, [array_type(each).dtype for each in equation.invars]
        if random.isdisjoint(equation.outvars):
            return applied(equation, operands)
        is_cast = name == "convert_element_type"
        if name in ("round", "floor", "ceil") or (
            is_cast and _is_float(jnp.result_type(operands[0]))
        ):
            return [jnp.asarray(operands[0], float)]
        is_loose = [
            _is_float(jnp.result_type(v)) > _is_float(k)
            for v, k in zip(operands, types, strict=True)
        ]
        if not any(is_loose):
            return applied(equation, operands)
        floats = [jnp.asarray(each, float) for each in operands]
        if name in _LOGIC and types[0].kind == "b":
            return [_LOGIC[name](*floats)]
        if name == "select_n" and types[0].kind == "b":
            chance, no, yes = floats
            return [no + chance * (yes - no) if is_loose[0] else jnp.where(operands[0], yes, no)]
        typed = [
            jnp.round(value).astype(kind) if loose else value
            for value, kind, loose in zip(operands, types, is_loose, strict=True)
        ]
        if name not in _OF_ANY_NUMBERS:
            return applied(equation, typed)
        indices = index_places(equation)
        return applied(
            equation, [(typed if k in indices else floats)[k] for k in range(len(typed))]
        )

    return rule
