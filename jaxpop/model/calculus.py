"""Symbolic derivatives of rates, which keep moment equations as sparse as hand-written ones."""

from collections.abc import Collection

from jaxpop.model.expression import Call, Expression, call, names


def add(left: Expression, right: Expression) -> Expression:
    if isinstance(left, float) and isinstance(right, float):
        return left + right
    return right if left == 0.0 else left if right == 0.0 else call("+", left, right)


def multiply(left: Expression, right: Expression) -> Expression:
    if isinstance(left, float) and isinstance(right, float):
        return left * right
    if left == 0.0 or right == 0.0:
        return 0.0
    return right if left == 1.0 else left if right == 1.0 else call("*", left, right)


def _partials(expression: Call) -> tuple[Expression, ...]:
    """Return the derivative of a call with respect to each of its arguments."""
    a, b = expression.arguments[0], expression.arguments[-1]
    lowered = 1.0 if b == 1.0 else call("^", a, add(b, -1.0))
    table: dict[str, tuple[Expression, ...]] = {
        "+": (1.0, 1.0),
        "-": (1.0, -1.0),
        "*": (b, a),
        "/": (call("/", 1.0, b), multiply(-1.0, call("/", expression, b))),
        "^": (multiply(b, lowered), multiply(expression, call("log", a))),
        "exp": (expression,),
        "log": (call("/", 1.0, a),),
        "sqrt": (call("/", 0.5, expression),),
        "abs": (call("where", call("<", a, 0.0), -1.0, 1.0),),
        "sin": (call("cos", a),),
        "cos": (multiply(-1.0, call("sin", a)),),
        "tanh": (call("-", 1.0, multiply(expression, expression)),),
        "logistic": (multiply(expression, call("-", 1.0, expression)),),
        "logit": (call("/", 1.0, multiply(a, call("-", 1.0, a))),),
        "min": (call("<=", a, b), call(">", a, b)),
        "max": (call(">=", a, b), call("<", a, b)),
        "where": (0.0, call("!=", a, 0.0), call("==", a, 0.0)),
    }
    # Comparisons and roundings are flat wherever they have a derivative.
    return table.get(expression.function, (0.0,) * len(expression.arguments))


def derivative(expression: Expression, name: str) -> Expression:
    if name not in names(expression):
        return 0.0
    if not isinstance(expression, Call):
        return 1.0
    total: Expression = 0.0
    for partial, argument in zip(_partials(expression), expression.arguments, strict=True):
        total = add(total, multiply(partial, derivative(argument, name)))
    return total


def degree(expression: Expression, variables: Collection[str]) -> float:
    """Return the degree as a polynomial in `variables`: infinite if it is not one."""
    if not any(name in variables for name in names(expression)):
        return 0
    if not isinstance(expression, Call):
        return 1
    degrees = [degree(argument, variables) for argument in expression.arguments]
    last = expression.arguments[-1]
    match expression.function:
        case "+" | "-":
            return max(degrees)
        case "*":
            return sum(degrees)
        case "/" if degrees[1] == 0:
            return degrees[0]
        case "where" if degrees[0] == 0:
            return max(degrees)
        case "^" if isinstance(last, float) and last.is_integer() and last > 0:
            return degrees[0] * last
    return float("inf")
