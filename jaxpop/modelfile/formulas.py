"""Formulas: the expressions of a network's rates, with distributions and arrays besides."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.elements import split_element
from jaxpop.core.errors import JaxpopError
from jaxpop.model import expression as expressions
from jaxpop.model.expression import BEFORE, DRAWS, OPERATIONS, VECTOR, Call, Expression, walk
from jaxpop.model.traits import MOST_ELEMENTS
from jaxpop.modelfile.document import PlacedError
from jaxpop.modelfile.laws import EULER_MULTINOMIAL, FAMILIES, KEEPS_A_LAW, is_law, transformed

MAX_FORMULA_CHARACTERS = 2000
MAX_PARTS = 2000  # once % and chained comparisons have been written out
FIRST = "first"
"""In a start, `first(count)` is each unit's first value of that observed variable."""


def _identity(size: Any) -> np.ndarray:
    if not isinstance(size, float) or size not in range(1, math.isqrt(MOST_ELEMENTS) + 1):
        raise JaxpopError(f"identity takes a whole number from 1 to {math.isqrt(MOST_ELEMENTS)}.")
    return np.eye(int(size))


def _shift(queue: Any, newest: Any) -> jax.Array:
    return jnp.concatenate([queue[1:], jnp.asarray(newest)[None]])


_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(jnp, name)) for name in ("round", "log1p", "expm1", "sum")},
    "dot": (2, jnp.dot),
    "identity": (1, _identity),
    "shift": (2, _shift),
}
_ARGUMENTS = {name: n for name, (n, _) in _FUNCTIONS.items()} | {FIRST: 1}

Lookup = Callable[[str], Any]


def require_short(text: str) -> None:
    if len(text) > MAX_FORMULA_CHARACTERS:
        raise JaxpopError(
            f"a formula or reaction has at most {MAX_FORMULA_CHARACTERS:,} characters. Shorten it."
        )


def require_few_parts(expression: Expression) -> None:
    if expressions.has_more_parts(expression, MAX_PARTS):
        raise JaxpopError(f"the formula has over {MAX_PARTS:,} parts. Simplify it.")


def parse(value: Any) -> Expression:
    """Parse a formula from a TOML value: a number, the text of a formula, or a list of those."""
    if isinstance(value, list) and 0 < len(value) <= MOST_ELEMENTS:
        return Call(VECTOR, tuple(map(parse, value)))
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300:
        return float(value)
    if isinstance(value, dict):  # which is what TOML makes of K.max = 1
        raise JaxpopError("a name cannot hold a dot, nor a value be a table. Use _, as in K_max.")
    if not isinstance(value, str):
        raise JaxpopError('write a finite number, or a formula in quotes such as "Poisson(N)".')
    require_short(value)
    expression = expressions.parse(value, (*FAMILIES, *_ARGUMENTS, VECTOR))
    require_few_parts(expression)
    for part in calls(expression):
        _require_arguments(part)
    return expression


def calls(expression: Expression) -> list[Call]:
    return [part for part in walk(expression) if isinstance(part, Call)]


def _require_arguments(part: Call) -> None:
    name, n = part.function, len(part.arguments)
    if name in DRAWS:
        raise JaxpopError(f"write {name.capitalize()}, with a capital, outside the reactions.")
    if name == BEFORE:
        raise JaxpopError(f"{BEFORE}(...) belongs to interventions. Write the name alone.")
    if name in FAMILIES and n != len(wanted := FAMILIES[name].arguments):
        comma = " A decimal mark is a point, as in 0.8." * (n > len(wanted))
        raise JaxpopError(f"write {name}({', '.join(wanted)}), with {len(wanted)} value(s).{comma}")
    if n != _ARGUMENTS.get(name, n):
        raise JaxpopError(f"{name} takes {_ARGUMENTS[name]} value(s), not {n}.")


def is_random(expression: Expression) -> bool:
    return any(part.function in FAMILIES for part in calls(expression))


def is_one_law(expression: Expression) -> bool:
    """Say whether it is certain, or one distribution that has only been shifted, scaled or the
    like.
    """
    if not isinstance(expression, Call):
        return True
    if expression.function == EULER_MULTINOMIAL:
        return False
    if expression.function == "max" and is_random(expression):
        law, low = sorted(expression.arguments, key=lambda each: isinstance(each, float))
        is_rounded = isinstance(law, Call) and law.function == "round"
        return is_rounded and isinstance(low, float) and low.is_integer() and is_one_law(law)
    places = [k for k, argument in enumerate(expression.arguments) if is_random(argument)]
    if len(places) == 1 and places[0] in KEEPS_A_LAW.get(expression.function, ()):
        return is_one_law(expression.arguments[places[0]])
    return not places


def _read(name: str, lookup: Lookup) -> Any:
    array, index = split_element(name)
    value = lookup(array)
    shape = jnp.shape(value)
    # JAX would quietly give the last element for an index past the end.
    if len(index) > len(shape) or any(k >= size for k, size in zip(index, shape, strict=False)):
        held = f"has the shape {shape}" if shape else "is one number"
        raise JaxpopError(f"there is no {name}, since {array} {held}. Elements count from 0.")
    return value[index] if index else value


def _require_small(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_ELEMENTS or len(shape) > 2:
        raise JaxpopError(
            f"an array is a vector or a matrix of at most {MOST_ELEMENTS:,} numbers. Shorten it."
        )


def _applied(function: str, values: list[Any]) -> Any:
    if function == VECTOR:
        _require_small((len(values), *jnp.shape(values[0])))
        is_known = all(isinstance(value, float | np.ndarray) for value in values)
        return np.array(values) if is_known else jnp.stack(list(map(jnp.asarray, values)))
    if function in FAMILIES:
        return FAMILIES[function].make(*values)
    if any(map(is_law, values)):
        return transformed(function, *values)
    return (_FUNCTIONS[function][1] if function in _FUNCTIONS else OPERATIONS[function])(*values)


def _checked(function: str, values: list[Any]) -> Any:
    try:
        value = _applied(function, values)
    except JaxpopError:
        raise
    except (TypeError, ValueError, IndexError, AssertionError, NotImplementedError) as error:
        cause = str(error).partition("\n")[0][:200]
        name = "a list" if function == VECTOR else function
        name += f"({', '.join(FAMILIES[name].arguments)})" if name in FAMILIES else ""
        raise JaxpopError(
            f"{name} cannot take these values ({cause}). "
            "Check their ranges, and the shapes of any arrays."
        ) from None
    _require_small(value.shape() if is_law(value) else jnp.shape(value))
    return value


def evaluate(expression: Expression, lookup: Lookup, settle: Callable[[Any], Any]) -> Any:
    """Evaluate an expression.

    `settle` gets the result of each call, and may for instance draw from a distribution.
    """
    if isinstance(expression, str):
        return _read(expression, lookup)
    if not isinstance(expression, Call):
        return expression
    values = [evaluate(argument, lookup, settle) for argument in expression.arguments]
    value = settle(_checked(expression.function, values))
    return value[..., :-1] if expression.function == EULER_MULTINOMIAL else value


def constant(expression: Expression) -> Any:
    """Return the value of a formula that reads no name, in full precision: numbers, or a
    distribution.
    """

    def lookup(name: str) -> float:
        if name not in expressions.CONSTANTS:
            raise JaxpopError(
                f"only numbers can stand here, not {name!r}. Write the number itself."
            )
        return expressions.CONSTANTS[name]

    def plain(value: Any) -> Any:
        if not np.isfinite(value).all():
            raise JaxpopError("the formula does not give a finite number. Correct it.")
        return np.array(value, float) if np.ndim(value) else float(value)

    if any(part.function == EULER_MULTINOMIAL for part in calls(expression)):
        raise JaxpopError(f"{EULER_MULTINOMIAL} belongs under [step]. Use Multinomial here.")
    if isinstance(expression, Call) and is_random(expression):
        # A distribution holds JAX arrays, which must have the precision that the user chose.
        return _checked(expression.function, list(map(constant, expression.arguments)))
    with jax.enable_x64(True):
        return plain(evaluate(expression, lookup, plain))


@dataclasses.dataclass(frozen=True)
class Formula:
    """An expression, with the file and line to blame if it fails."""

    expression: Expression
    place: str

    @property
    def names(self) -> tuple[str, ...]:
        """Return all that it reads. An element stands for its array."""
        found = (split_element(name)[0] for name in expressions.names(self.expression))
        return tuple(dict.fromkeys(found))

    def error(self, problem: str) -> PlacedError:
        return PlacedError(f"{self.place}: {problem}")

    def value(self, lookup: Lookup, settle: Callable[[Any], Any] = lambda value: value) -> Any:
        try:
            return evaluate(self.expression, lookup, settle)
        except JaxpopError as error:
            raise self.error(str(error)) from None
