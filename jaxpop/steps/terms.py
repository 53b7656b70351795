"""What each single number of a program depends on, and how.

The program is run on arrays of *terms*. An operation that is not known here makes each of its
results depend on all of its operands, in no known way. That costs speed, but is never wrong.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpop.core.interpreting import CALLS, array_type, called_by, follow, interpreted, value_of
from jaxpop.distributions.introspection import MIXTURES, bounds, certain, layers
from jaxpop.distributions.marks import DRAW
from jaxpop.steps.program import Draw, Program
from jaxpop.steps.rearranging import REARRANGING, rearranged

_LARGEST_ARRAY = 400  # whose elements are told apart, since each is an object in Python


class Element(NamedTuple):
    """One number of a state or of a draw."""

    source: str
    place: int  # in row-major order


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    #: The elements that it reads, each with its slope, or None if that is not a fixed number.
    slopes: Mapping[Element, float | None]
    names: frozenset[str]  # of the parameters and other values that it reads
    #: What it is besides those slopes, if that is a fixed number.
    offset: float | None
    #: It is whole if these elements and named values are. None stands for a term that may not be.
    whole_if: frozenset[Element | str] | None

    @classmethod
    def constant(cls, value: Any) -> "Term":
        return cls({}, frozenset(), float(value), frozenset() if float(value) % 1 == 0 else None)

    @classmethod
    def joining(cls, terms: Iterable["Term"], keeps_whole: bool = False) -> "Term":
        """Return any function of these terms."""
        terms = dict.fromkeys(terms)
        conditions: list[Any] = [each.whole_if for each in terms]
        return cls(
            {element: None for each in terms for element in each.slopes},
            frozenset().union(*(each.names for each in terms)),
            None,
            frozenset().union(*conditions) if keeps_whole and None not in conditions else None,
        )

    @property
    def value(self) -> float | None:
        return None if self.slopes else self.offset

    def __add__(self, other: "Term") -> "Term":
        def summed(one: float | None, another: float | None) -> float | None:
            return None if one is None or another is None else one + another

        both = Term.joining([self, other], keeps_whole=True)
        slopes = {k: summed(self.slopes.get(k, 0), other.slopes.get(k, 0)) for k in both.slopes}
        return dataclasses.replace(both, slopes=slopes, offset=summed(self.offset, other.offset))

    def __mul__(self, other: "Term") -> "Term":
        both = Term.joining([self, other], keeps_whole=True)
        factor, rest = (self.value, other) if self.value is not None else (other.value, self)
        if factor is None:
            return both
        slopes = {k: None if v is None else factor * v for k, v in rest.slopes.items()}
        offset = None if rest.offset is None else factor * rest.offset
        return dataclasses.replace(both, slopes=slopes, offset=offset)


_MINUS_ONE = Term.constant(-1)
_LINEAR: dict[str, Callable[..., Term]] = {
    "add": operator.add,
    "sub": lambda one, other: one + other * _MINUS_ONE,
    "neg": lambda term: term * _MINUS_ONE,
    "mul": operator.mul,
}
_OF_CONSTANTS: dict[str, Callable[..., Any]] = {
    "max": max, "min": min, "floor": np.floor, "lt": operator.lt, "ge": operator.ge,
    "select_n": lambda which, *cases: cases[int(which)],
}  # fmt: skip
_ROUNDING = {"ceil", "floor", "round", "sign"}
_KEEPING_WHOLE = {
    "abs", "clamp", "cumsum", "dot_general", "max", "min", "reduce_max", "reduce_min",
    "reduce_prod", "reduce_sum", "rem", "scatter-add", "select_n", "square", "stop_gradient",
    *_LINEAR, *REARRANGING,
}  # fmt: skip
_ELEMENTWISE = {
    "abs", "and", "clamp", "convert_element_type", "cos", "div", "eq", "erf", "exp", "expm1", "ge",
    "gt", "integer_pow", "is_finite", "le", "lgamma", "log", "log1p", "logistic", "lt", "max",
    "min", "ne", "not", "or", "pow", "rem", "rsqrt", "select_n", "sin", "sqrt", "square",
    "stop_gradient", "tanh", *_LINEAR, *_ROUNDING,
}  # fmt: skip


def _filled(shape: tuple[int, ...], term: Term) -> np.ndarray:
    return np.broadcast_to(np.array(term, object), shape)


def _each(function: Callable[..., Term], *arrays: Any) -> np.ndarray:
    with np.errstate(all="ignore"):  # since a constant may be infinite or NaN
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _as_terms(value: Any) -> np.ndarray:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value
    if isinstance(value, jax.core.Tracer) or jax.typeof(value).dtype.kind not in "fiub":
        return _filled(np.shape(value), Term.joining([]))
    numbers = np.asarray(value, float)
    if numbers.size > _LARGEST_ARRAY:
        return _filled(numbers.shape, Term.joining([], bool(np.all(numbers == numbers.round()))))
    return _each(Term.constant, numbers)


def _numbers(terms: np.ndarray) -> np.ndarray | None:
    values = [each.value for each in terms.ravel()]
    return None if None in values else np.reshape(values, terms.shape)


def _of_one_element(equation: core.JaxprEqn, *terms: Term) -> Term:
    name, is_float = equation.primitive.name, array_type(equation.outvars[0]).dtype.kind == "f"
    values = [each.value for each in terms]
    if name in _OF_CONSTANTS and None not in values:
        return Term.constant(_OF_CONSTANTS[name](*values))
    if name in _LINEAR:
        return _LINEAR[name](*terms)
    if name == "convert_element_type":
        was_float = array_type(equation.invars[0]).dtype.kind == "f"
        is_a_test = array_type(equation.outvars[0]).dtype.kind == "b"
        is_whole = terms[0].whole_if == frozenset()
        if is_float or (not is_a_test and (is_whole or not was_float)):
            return terms[0]
    if name in _ROUNDING and terms[0].whole_if == frozenset() and name != "sign":
        return terms[0]
    return _of_any(equation, terms, equation.outvars[0])


def _of_any(equation: core.JaxprEqn, terms: Iterable[Term], result: core.Var) -> Term:
    name = equation.primitive.name
    joined = Term.joining(terms, name in _KEEPING_WHOLE or equation.params.get("y", -1) >= 0)
    is_whole = name in _ROUNDING or not jnp.issubdtype(array_type(result).dtype, jnp.inexact)
    return dataclasses.replace(joined, whole_if=frozenset()) if is_whole else joined


def _rule(equation: core.JaxprEqn, operands: Sequence[Any]) -> list[np.ndarray]:
    name, arrays = equation.primitive.name, list(map(_as_terms, operands))
    if name in (*CALLS, "custom_jvp_call"):
        return list(map(_as_terms, interpreted(called_by(equation), arrays, _rule)))
    if (
        max(array_type(each).size for each in [*equation.invars, *equation.outvars])
        <= _LARGEST_ARRAY
    ):
        if name == "iota":
            numbers = np.indices(equation.params["shape"])[equation.params["dimension"]]
            return [_as_terms(numbers)]
        if name in _ELEMENTWISE:
            return [_each(functools.partial(_of_one_element, equation), *arrays)]
        if name == "reduce_sum" and arrays[0].size:
            return [np.asarray(arrays[0].sum(axis=tuple(equation.params["axes"])), object)]
        if moved := rearranged(equation, arrays, _numbers):
            return moved
    terms = [term for array in arrays for term in array.ravel()]
    return [
        _filled(array_type(each).shape, _of_any(equation, terms, each)) for each in equation.outvars
    ]


def _elements(source: str, shape: tuple[int, ...], is_whole: bool | None) -> np.ndarray:
    """Return the terms of a state, or of a draw that is known to be whole or not."""

    def term(place: int) -> Term:
        element = Element(source, place)
        whole_if = {None: frozenset([element]), True: frozenset(), False: None}[is_whole]
        return Term({element: 1.0}, frozenset(), 0.0, whole_if)

    return _each(term, np.arange(math.prod(shape)).reshape(shape))


class Range(NamedTuple):
    """The ends of each element of a draw."""

    low: np.ndarray
    high: np.ndarray

    @property
    def is_never_negative(self) -> bool:
        return all(each.value is not None and each.value >= 0 for each in self.low.ravel())


def range_of(draw: Draw, operands: Sequence[Any] | None = None) -> Range:
    """Return the range of a draw, as terms of its operands. By default nothing is known of them."""
    unknown = Term.joining([])

    def ends(law: Any) -> list[jax.Array]:
        try:
            return [jnp.broadcast_to(certain(end), draw.shape) for end in bounds(law)]
        except (NotImplementedError, ValueError):  # a user's own family, or a joint one
            return [jnp.full(draw.shape, end) for end in (-np.inf, np.inf)]

    if operands is None:
        operands = [_filled(array_type(each).shape, unknown) for each in draw.equation.invars]
    return Range(*map(_as_terms, interpreted(draw.traced(ends)[0], operands, _rule)))


def _has_plain_arguments(law: Any) -> bool:
    """Say whether each element of a draw reads only its own element of each argument."""
    rules = (rule for layer in layers(law) for rule in layer.arg_constraints.values())
    is_mixed = any(isinstance(layer, MIXTURES) or layer.event_shape for layer in layers(law))
    is_known = all(type(k).__module__.startswith(("numpyro.", "jaxpop.")) for k in layers(law))
    return is_known and not is_mixed and all(getattr(k, "_event_dim", 0) == 0 for k in rules)


class Drawn(NamedTuple):
    """One element of a draw."""

    arguments: Term  # all that its law reads
    low: Term
    high: Term


class Dependence(NamedTuple):
    draws: dict[Element, Drawn]  # in the order in which they are made
    states: dict[Element, Term]


@functools.lru_cache(maxsize=128)
def dependence_of(program: Program) -> Dependence:
    """Return what each element of a program's draws and of its results depends on."""
    values = dict(program.constants)
    for name, variable in program.inputs.states.items():
        values[variable] = _elements(name, array_type(variable).shape, None)
    for name, variable in program.inputs.values.items():
        own = frozenset([name])
        values[variable] = _filled(array_type(variable).shape, Term({}, own, None, own))
    by_result, drawn = {each.result: each for each in program.draws}, {}

    def rule(equation: core.JaxprEqn, operands: list[Any]) -> list[np.ndarray]:
        if equation.primitive is not DRAW:
            return _rule(equation, operands)
        draw, arrays = by_result[equation.outvars[0]], list(map(_as_terms, operands))
        arguments = _filled(draw.shape, Term.joining(k for each in arrays for k in each.ravel()))
        if draw.shape and arrays and draw.ask(_has_plain_arguments):
            arguments = _each(lambda *terms: Term.joining(terms), *arrays)
        ends = range_of(draw, arrays)
        rows = zip(
            np.broadcast_to(arguments, draw.shape).flat, *(k.flat for k in ends), strict=True
        )
        drawn.update({Element(draw.name, k): Drawn(*row) for k, row in enumerate(rows)})
        return [_elements(draw.name, draw.shape, draw.is_whole)]

    follow(program.equations, values, rule)
    states = {
        Element(name, place): term
        for name, atom in program.outputs.items()
        for place, term in enumerate(_as_terms(value_of(atom, values)).flat)
    }
    return Dependence(drawn, states)
