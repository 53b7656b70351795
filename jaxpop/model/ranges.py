"""Interval arithmetic: bounds on an expression while its names range between bounds.

The bounds may be too wide, but never too narrow. So they can prove that a comparison does not flip
during a span of time, which no number of samples could.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from jaxpop.model.expression import OPERATIONS, Call, Expression, evaluate, names

Range = tuple[Any, Any]
"""The lowest and the highest value."""


def bounds(expression: Expression, ranges: Mapping[str, Range], values: Mapping[str, Any]) -> Range:
    """Bound an expression. Its names are in `ranges` if they vary, and otherwise in `values`."""
    if isinstance(expression, str) and expression in ranges:
        return ranges[expression]
    if not isinstance(expression, Call) or not ranges.keys() & set(names(expression)):
        value = evaluate(expression, values)
        return value, value
    parts = [bounds(argument, ranges, values) for argument in expression.arguments]
    first, last, operation = parts[0], parts[-1], OPERATIONS[expression.function]
    match expression.function:
        case "+" | "-" | "*" | "min" | "max":
            return _hull(*(operation(left, right) for left in first for right in last))
        case "/":
            corners = _hull(*(operation(top, bottom) for top in first for bottom in last))
            return _unbounded_where(_holds_zero(last), corners)
        case "^":
            # A power is monotone on each side of zero, so zero is the only other extreme.
            bases = *first, jnp.clip(0.0, *first)
            corners = _hull(*(operation(base, power) for base in bases for power in last))
            return _unbounded_where(_holds_zero(first) & (last[0] < 0), corners)
        case "abs":
            return _hull(*map(operation, (*first, jnp.clip(0.0, *first))))
        case "sin" | "cos":
            crest = math.pi / 2 if expression.function == "sin" else 0.0
            low, high = _hull(*map(operation, first))
            return (
                jnp.where(_passes(first, crest + math.pi), -1.0, low),
                jnp.where(_passes(first, crest), 1.0, high),
            )
        case "exp" | "log" | "sqrt" | "tanh" | "logistic" | "logit" | "floor" | "ceil":
            return operation(first[0]), operation(first[1])
        case "<" | "<=" | ">" | ">=":
            return _hull(operation(first[0], last[1]), operation(first[1], last[0]))
        case "==" | "!=" | "and" | "or":
            return 0.0, 1.0
        case "where":
            either = _hull(*parts[1], *parts[2])
            never, always = (first[0] == 0) & (first[1] == 0), ~_holds_zero(first)
            low, high = (
                jnp.where(always, yes, jnp.where(never, no, unknown))
                for yes, no, unknown in zip(parts[1], parts[2], either, strict=True)
            )
            return low, high
    return -jnp.inf, jnp.inf


def _hull(*values: Any) -> Range:
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)


def _holds_zero(span: Range) -> Any:
    return jnp.less_equal(span[0], 0) & jnp.greater_equal(span[1], 0)


def _unbounded_where(unbounded: Any, span: Range) -> Range:
    return jnp.where(unbounded, -jnp.inf, span[0]), jnp.where(unbounded, jnp.inf, span[1])


def _passes(angles: Range, angle: float) -> Any:
    """Say whether the angles pass this one, give or take whole turns."""
    first, last = (jnp.floor((each - angle) / math.tau) for each in angles)
    return last > first
