"""Rate expressions: a small arithmetic language that is parsed, never handed to Python."""

import functools
import itertools
import math
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.core.elements import element_name, split_element
from jaxpop.core.errors import JaxpopError, suggestion

MAX_DEPTH = 200
TIME = "t"
BEFORE = "before"
"""In an intervention, `before(N)` is the value that N had when the intervention was set off."""
NAME = r"[^\W\d]\w*"
ELEMENT = rf"{NAME}\[ *[0-9]{{1,4}}(?: *, *[0-9]{{1,4}})* *\]"
CONSTANTS = {"pi": math.pi}
"""A parameter or a species of the same name takes the place of one of these."""
DRAWS = ("binomial", "poisson")
"""Random in an intervention. Evaluated plainly, each gives its mean."""
VECTOR = "[]"
"""The function behind a list such as `[a, b]`, which only a model file may hold."""
_MOST_PARTS = 10_000  # of what is written out twice: an operand of %, or the b of a < b < c


class Call(NamedTuple):
    """An operator or function, applied to expressions."""

    function: str
    arguments: tuple["Expression", ...]


Expression = float | str | Call
"""A number, a name, or a call."""


def _indicator(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: jnp.where(test(*values), 1.0, 0.0)


def _power(base: Any, exponent: Any) -> Any:
    # A whole exponent is repeated multiplication: fast, and defined for a negative base.
    whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 64
    return jnp.asarray(base) ** (int(exponent) if whole else exponent)


COMPARISONS = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
    "==": operator.eq, "!=": operator.ne,
}  # fmt: skip
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{
        name: (1, getattr(jnp, name))
        for name in ("exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "floor", "ceil")
    },
    "logistic": (1, lambda value: jax.nn.sigmoid(jnp.asarray(value, float))),
    "logit": (1, lambda chance: jnp.log(chance) - jnp.log1p(-chance)),
    "min": (2, jnp.minimum),
    "max": (2, jnp.maximum),
    "where": (3, lambda test, yes, no: jnp.where(test != 0, yes, no)),
    BEFORE: (1, lambda value: value),
    "binomial": (2, operator.mul),
    "poisson": (1, lambda mean: mean),
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": jnp.divide, "^": _power,
    "and": _indicator(jnp.logical_and), "or": _indicator(jnp.logical_or),
    **{name: _indicator(test) for name, test in COMPARISONS.items()},
    **{name: function for name, (_, function) in _FUNCTIONS.items()},
}  # fmt: skip
_BINDING = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(COMPARISONS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "%": 6,
    "^": 8,
}
_TOKEN = re.compile(
    rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{ELEMENT}|{NAME}|\*\*|[<>=!]=|\S"
)
#: What users of R and JAGS may write, and ours for it. A law's name may open with d or r.
_OUR_NAMES = {
    "ifelse": "where", "ln": "log", "pmin": "min", "pmax": "max", "norm": "Normal",
    "lnorm": "LogNormal", "pois": "Poisson", "binom": "Binomial", "bin": "Binomial",
    "nbinom": "NegativeBinomial", "negbin": "NegativeBinomial", "unif": "Uniform",
    "plogis": "logistic", "ilogit": "logistic", "expit": "logistic", "inv_logit": "logistic",
    "qlogis": "logit", "reulermultinom": "euler_multinomial",
    "exp": "Exponential", "gamma": "Gamma", "beta": "Beta",
}  # fmt: skip
_SIGN_HINTS = {
    **dict.fromkeys("–—−", "Type a plain - for minus."),
    **dict.fromkeys("×·", "Write * to multiply."),
    "[": "Only a whole number can pick an element. A state needs no index of time.",
}
RESERVED = frozenset({TIME, "and", "or", "not", "when", "then"})


def call(function: str, *arguments: Expression) -> Call:
    return Call(function, arguments)


def has_more_parts(expression: Expression, most: int) -> bool:
    return next(itertools.islice(walk(expression), most, None), None) is not None


def _require_few_parts(repeated: Expression, what: str) -> None:
    if has_more_parts(repeated, _MOST_PARTS):
        raise JaxpopError(f"the expression nests {what} too deeply. Simplify it.")


def remainder(value: Expression, period: Expression) -> Call:
    """Return `value % period`, written with `floor` so that every process stops where it jumps."""
    both = call("/", value, period)
    _require_few_parts(both, "%")
    if draws_at_random(both):
        raise JaxpopError("% cannot be taken of a random draw. Set a species to the draw first.")
    return call("-", value, call("*", period, call("floor", both)))


def draws_at_random(expression: Expression) -> bool:
    return any(isinstance(part, Call) and part.function in DRAWS for part in walk(expression))


def takes_a_power_from_one(expression: Expression) -> bool:
    """Say whether it holds a term such as `1 - exp(-x)`, which rounds a tiny chance."""
    return any(
        1.0 in part.arguments
        and any(isinstance(term, Call) and term.function in ("exp", "^") for term in part.arguments)
        for part in walk(expression)
        if isinstance(part, Call) and part.function == "-"
    )


class _Parser:
    """Precedence climbing. `depth` counts the levels of the tree above the current token."""

    def __init__(self, text: str, further: Collection[str]) -> None:
        self.further = further
        self.tokens = ["^" if token == "**" else token for token in _TOKEN.findall(text)][::-1]

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def take(self, token: str) -> bool:
        found = self.peek() == token
        if found:
            self.tokens.pop()
        return found

    def close(self, bracket: str = ")") -> None:
        if not self.take(bracket):
            raise self.unexpected("a closing bracket")

    def unexpected(self, wanted: str) -> JaxpopError:
        token = self.peek()
        if not token:
            return JaxpopError(f"the expression ends where {wanted} should follow.")
        hint = " Write * to multiply." if re.match(r"[\w(]", token) else ""
        hint = f" {_SIGN_HINTS[token]}" if token in _SIGN_HINTS else hint
        hint = (
            " Give values in order, without their names." if token == "=" and self.further else hint
        )
        return JaxpopError(f"found {token!r} where {wanted} should be.{hint}")

    def expression(self, binding: int = 0, depth: int = 0) -> Expression:
        if depth > MAX_DEPTH:
            raise JaxpopError(f"the expression is over {MAX_DEPTH} operations deep. Simplify it.")
        left = self.operand(depth + 1)
        compared: Expression | None = None
        while _BINDING.get(self.peek(), 0) > binding:
            symbol = self.tokens.pop()
            depth += 1
            right = self.expression(_BINDING[symbol] - (symbol == "^"), depth)
            if symbol in COMPARISONS and compared is not None:  # a <= t < b
                _require_few_parts(compared, "comparisons")
                left = call("and", left, call(symbol, compared, right))
            elif symbol == "%":
                left, depth = remainder(left, right), depth + 3
            else:
                left = call(symbol, left, right)
            compared = right if symbol in COMPARISONS else None
        return left

    def operand(self, depth: int) -> Expression:
        if self.take("-"):
            return call("-", 0.0, self.expression(7, depth))
        if self.take("+"):
            return self.expression(7, depth)
        if self.take("not"):
            return call("==", self.expression(3, depth), 0.0)
        if self.take("("):
            inner = self.expression(0, depth)
            self.close()
            return inner
        if VECTOR in self.further and self.take("["):
            return call(VECTOR, *self.arguments("]", depth))
        token = self.peek()
        if re.match(r"\.?[0-9]", token):
            return float(self.tokens.pop())
        if re.fullmatch(ELEMENT, token):
            return element_name(*split_element(self.tokens.pop().replace(" ", "")))
        if not re.fullmatch(NAME, token) or token in RESERVED - {TIME}:
            raise self.unexpected("a name or a number")
        self.tokens.pop()
        return self.application(token, depth) if self.take("(") else token

    def application(self, name: str, depth: int) -> Call:
        if name not in _FUNCTIONS and name not in self.further:
            known = [*_FUNCTIONS, *(each for each in self.further if each != VECTOR)]
            if (ours := _OUR_NAMES.get(re.sub("^[dr]", "", name))) in known:
                raise JaxpopError(f"{name!r} is not a function. Write {ours}(...) for it.")
            raise JaxpopError(
                f"{name!r} is not a function. {suggestion(name, known)} "
                f"To multiply, write {name} * (...)."
            )
        arguments = self.arguments(")", depth)
        if name in _FUNCTIONS and len(arguments) != _FUNCTIONS[name][0]:
            raise JaxpopError(f"{name} takes {_FUNCTIONS[name][0]} values, not {len(arguments)}.")
        return call(name, *arguments)

    def arguments(self, bracket: str, depth: int) -> list[Expression]:
        found = [self.expression(0, depth)]
        while self.take(","):
            found.append(self.expression(0, depth))
        self.close(bracket)
        return found


def parse(text: str, further: Collection[str] = ()) -> Expression:
    """Parse a formula.

    `further` names more functions, whose arguments the caller checks. `VECTOR` may be one.
    """
    parser = _Parser(text, further)
    expression = parser.expression()
    if parser.peek():
        raise parser.unexpected("an operator")
    return expression


def unparse(expression: Expression, binding: int = 0) -> str:
    """Write text that parses to the same values. `binding` is that of the operator around it."""
    if isinstance(expression, str):
        return expression
    if not isinstance(expression, Call):
        text = repr(expression).replace("inf", "1e999").removesuffix(".0")
        return f"({text})" if text.startswith("-") else text
    function, arguments = expression
    if function not in _BINDING:
        return f"{function}({', '.join(map(unparse, arguments))})"
    own = _BINDING[function]
    from_the_left = function != "^" and function not in COMPARISONS
    text = f"{unparse(arguments[0], own - from_the_left)} {function} {unparse(arguments[1], own)}"
    return f"({text})" if own <= binding else text


def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    if isinstance(expression, str):
        return values[expression]
    if isinstance(expression, Call):
        arguments = [evaluate(argument, values) for argument in expression.arguments]
        return OPERATIONS[expression.function](*arguments)
    return expression


def walk(expression: Expression) -> Iterator[Expression]:
    yield expression
    if isinstance(expression, Call):
        for argument in expression.arguments:
            yield from walk(argument)


@functools.lru_cache(maxsize=2**14)
def names(expression: Expression) -> tuple[str, ...]:
    """Return the names in an expression, in order of first use."""
    return tuple(dict.fromkeys(part for part in walk(expression) if isinstance(part, str)))


def substitute(expression: Expression, replacements: Mapping[str, Expression]) -> Expression:
    if isinstance(expression, Call):
        return call(
            expression.function, *(substitute(a, replacements) for a in expression.arguments)
        )
    return replacements.get(expression, expression) if isinstance(expression, str) else expression


def factors(expression: Expression) -> list[Expression]:
    """Return the terms of a product, any one of which makes the whole vanish."""
    if isinstance(expression, Call) and expression.function == "*":
        return [factor for argument in expression.arguments for factor in factors(argument)]
    if isinstance(expression, Call) and expression.function == "/":
        return factors(expression.arguments[0])
    return [expression]
