"""Proving from a function's trace that it is linear, or linear in logs.

The proof is one-sided. Any operation that is not listed here gives `Form.OTHER`, so a function can
be missed, but none is ever wrongly called linear.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core


class Form(enum.Enum):
    """How an array depends on some variables `z`."""

    CONSTANT = enum.auto()
    AFFINE = enum.auto()  # a + b z
    POSITIVE = enum.auto()  # exp(a + b z)
    SCALED = enum.auto()  # c exp(a + b z), where c may have either sign
    OTHER = enum.auto()


_EXPONENTIAL = {Form.POSITIVE, Form.SCALED}
_REARRANGING = {
    "broadcast_in_dim", "concatenate", "copy", "copy_p", "optimization_barrier", "pad", "reshape",
    "rev", "slice", "split", "squeeze", "stack", "tile", "transpose", "unstack",
}  # fmt: skip
#: These rearrange too, as directed by the operands at these places, which must be constant.
_INDEXING = {
    "select_n": slice(0, 1), "gather": slice(1, 2), "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None), "dynamic_update_slice": slice(2, None),
}  # fmt: skip
_ADDING = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum"}
_POWERS = {"pow", "integer_pow", "sqrt", "rsqrt", "square"}
_CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call"}


def forms_of(function: Callable[..., Any], inputs: Sequence[Any], forms: Sequence[Any]) -> Any:
    """Return the form of each array that `function(*inputs)` returns, given that of each input
    array.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    outputs = _follow(traced.jaxpr, jax.tree.leaves(list(forms)))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _follow(jaxpr: Any, inputs: Sequence[Form]) -> list[Form]:
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[Form]:
        return [known.get(id(variable), Form.CONSTANT) for variable in variables]

    for equation in jaxpr.eqns:
        operands, name = read(equation.invars), equation.primitive.name
        if set(operands) <= {Form.CONSTANT}:
            continue
        if name in _CALLS:
            kinds = core.ClosedJaxpr | core.Jaxpr
            called = next(part for part in equation.params.values() if isinstance(part, kinds))
            results = _follow(getattr(called, "jaxpr", called), operands)
        else:
            results = [_result(equation, operands)] * len(equation.outvars)
        known |= dict(zip(map(id, equation.outvars), results, strict=True))
    return read(jaxpr.outvars)


def _result(equation: Any, operands: list[Form]) -> Form:
    name, varying = equation.primitive.name, set(operands) - {Form.CONSTANT}
    if name in _INDEXING:
        if set(operands[_INDEXING[name]]) - {Form.CONSTANT}:
            return Form.OTHER
        del operands[_INDEXING[name]]
        return _mixed(operands)
    keeps_floats = name == "convert_element_type" and equation.params["new_dtype"].kind == "f"
    if name in _REARRANGING or keeps_floats:
        return _mixed(operands)
    if varying == {Form.AFFINE}:
        scales = name in ("mul", "dot_general") and Form.CONSTANT in operands
        if name in _ADDING or scales or (name == "div" and operands[1] is Form.CONSTANT):
            return Form.AFFINE
        return Form.POSITIVE if name == "exp" else Form.OTHER
    if varying <= _EXPONENTIAL:
        if name in ("mul", "div") or (name in _POWERS and set(operands[1:]) <= {Form.CONSTANT}):
            return Form.POSITIVE if set(operands) == {Form.POSITIVE} else Form.SCALED
        return Form.AFFINE if name == "log" else Form.OTHER
    return Form.OTHER


def _mixed(parts: Sequence[Form]) -> Form:
    """Return the form of an array whose elements are taken from these."""
    varying = set(parts) - {Form.CONSTANT}
    if len(set(parts)) == 1 or varying == {Form.AFFINE}:
        return varying.pop()
    return Form.SCALED if varying <= _EXPONENTIAL else Form.OTHER
