"""SBML's operators and functions, in terms of the few that an Expression has."""

import functools
import itertools
from collections.abc import Callable

from jaxpop.model.expression import Expression, call, parse, substitute

Builder = Callable[..., Expression]


def _folded(function: str, if_empty: float) -> Builder:
    return lambda *parts: (
        functools.reduce(functools.partial(call, function), parts) if parts else if_empty
    )


def _chained(comparison: str) -> Builder:
    """Write out a chain of comparisons. Each part is compared with the next."""
    return lambda *parts: _folded("and", 1.0)(
        *(call(comparison, *pair) for pair in itertools.pairwise(parts))
    )


def _formula(text: str) -> Builder:
    """Return a function of `x`, or of `x` and `y`."""
    return lambda x, y=0.0: substitute(parse(text), {"x": x, "y": y})


def _piecewise(*parts: Expression) -> Expression:
    """Write out a piecewise formula.

    SBML leaves the value undefined where no piece applies. Zero lets a reaction rest there.
    """
    if len(parts) < 2:
        return parts[0] if parts else 0.0
    return call("where", parts[1], parts[0], _piecewise(*parts[2:]))


_QUOTIENT = "where(x / y < 0, ceil(x / y), floor(x / y))"
_FUNCTIONS = {
    "EXP": "exp(x)", "LN": "log(x)", "ABS": "abs(x)", "FLOOR": "floor(x)", "CEILING": "ceil(x)",
    "SIN": "sin(x)", "COS": "cos(x)", "TAN": "sin(x) / cos(x)",
    "CSC": "1 / sin(x)", "SEC": "1 / cos(x)", "COT": "cos(x) / sin(x)",
    "SINH": "(exp(x) - exp(-x)) / 2", "COSH": "(exp(x) + exp(-x)) / 2", "TANH": "tanh(x)",
    "CSCH": "2 / (exp(x) - exp(-x))", "SECH": "2 / (exp(x) + exp(-x))", "COTH": "1 / tanh(x)",
    "POWER": "x ^ y", "ROOT": "y ^ (1 / x)", "LOG": "log(y) / log(x)",
    "QUOTIENT": _QUOTIENT, "REM": f"x - y * {_QUOTIENT}",
}  # fmt: skip
_COMPARISONS = {"LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">=", "EQ": "==", "NEQ": "!="}

#: By libSBML's name for the kind of a node, without its "AST_".
BUILDERS: dict[str, Builder] = {
    "PLUS": _folded("+", 0.0),
    "MINUS": lambda *parts: call("-", *(0.0, *parts)[-2:]),
    "TIMES": _folded("*", 1.0),
    "DIVIDE": _formula("x / y"),
    "POWER": _formula("x ^ y"),
    "LOGICAL_AND": _folded("and", 1.0),
    "LOGICAL_OR": _folded("or", 0.0),
    "LOGICAL_XOR": lambda *parts: _folded("!=", 0.0)(*(call("!=", part, 0.0) for part in parts)),
    "LOGICAL_NOT": _formula("not x"),
    "LOGICAL_IMPLIES": _formula("(not x) or y"),
    "FUNCTION_MIN": _folded("min", float("inf")),
    "FUNCTION_MAX": _folded("max", -float("inf")),
    "FUNCTION_PIECEWISE": _piecewise,
    **{f"RELATIONAL_{kind}": _chained(symbol) for kind, symbol in _COMPARISONS.items()},
    **{f"FUNCTION_{kind}": _formula(text) for kind, text in _FUNCTIONS.items()},
}
