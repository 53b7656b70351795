"""The units of parameters, worked out from the formulas that they stand in.

Each name has a power of the population and a power of time. Terms that are added must agree in
both, which gives linear equations. A unit is stated only if those equations leave no choice.
"""

import collections
import itertools
from collections.abc import Collection, Iterable

import numpy as np

from jaxpop.core.elements import split_element
from jaxpop.model.expression import COMPARISONS, TIME, Call, Expression

Powers = dict[str, float]
"""A product of names, each raised to a power."""
POPULATION = "the population"  # which no name in a formula can be
_MOST_UNKNOWNS = 400

_ALIKE = ("+", "-", "min", "max", "abs", "floor", "ceil", "round", "Normal", "Poisson", "Uniform")
_OF_PURE_NUMBERS = ("exp", "expm1", "sin", "cos", "tanh", "logistic", "Bernoulli", "Beta")


def _product(*factors: tuple[Powers, float]) -> Powers:
    total: Powers = collections.defaultdict(float)
    for powers, exponent in factors:
        for name, power in powers.items():
            total[name] += power * exponent
    return dict(total)


class Equations:
    def __init__(self, populations: Collection[str]) -> None:
        self.populations = populations
        self.pure: list[Powers] = []  # the products that have no unit
        self.numbers = itertools.count()

    def unknown(self) -> Powers:
        return {f"unknown {next(self.numbers)}": 1.0}

    def equate(self, first: Powers, *others: Powers) -> Powers:
        self.pure += [_product((first, 1), (other, -1)) for other in others]
        return first

    def of(self, expression: Expression) -> Powers:
        if isinstance(expression, str):
            name = split_element(expression)[0]
            return {POPULATION if name in self.populations else name: 1.0}
        if not isinstance(expression, Call):  # such as the 763 boys in beta * S * I / 763
            return self.unknown()
        function, arguments = expression
        parts = list(map(self.of, arguments))
        # The 1 of 1 - N / K or of 1 / life has no unit, but that of N - 1 is an individual.
        is_beside_a_unit = any(part.keys() in ({POPULATION}, {TIME}) for part in parts)
        if function in ("+", "-", "/") and arguments[0] == 1 and not is_beside_a_unit:
            parts[0] = {}
        return self._of_call(function, arguments, parts)

    def _of_call(self, function: str, arguments: tuple, parts: list[Powers]) -> Powers:
        if function in _ALIKE:
            return self.equate(*parts)
        if function in ("*", "/"):
            return _product((parts[0], 1), (parts[1], 1 if function == "*" else -1))
        if function == "sqrt" or (function == "^" and isinstance(arguments[1], float)):
            return _product((parts[0], arguments[1] if function == "^" else 0.5))
        if function == "where":
            return self.equate(*parts[1:])
        if function in ("Binomial", "NegativeBinomial", "NegativeBinomial2"):
            self.equate({}, parts[1])
            return parts[0]
        if function in COMPARISONS:
            self.equate(*parts)
        elif function in _OF_PURE_NUMBERS:
            self.equate({}, *parts)
        elif function in ("^", "LogNormal"):
            self.equate({}, parts[1])
        has_no_unit = function in (*COMPARISONS, *_OF_PURE_NUMBERS, "and", "or", "log", "log1p")
        return {} if has_no_unit else self.unknown()

    def solve(self, names: Iterable[str]) -> dict[str, tuple[int, int]]:
        """Return the powers of the population and of time.

        There are none if the formulas disagree.
        """
        unknowns = sorted({name for row in self.pure for name in row} - {POPULATION, TIME})
        if not 0 < len(unknowns) <= _MOST_UNKNOWNS:
            return {}
        matrix, known = (
            np.array([[row.get(name, 0.0) for name in columns] for row in self.pure])
            for columns in (unknowns, (POPULATION, TIME))
        )
        if not np.isfinite(matrix).all() or not np.isfinite(known).all():
            return {}
        inverse = np.linalg.pinv(matrix)
        powers = -inverse @ known
        if not np.allclose(matrix @ powers, -known, atol=1e-6):
            return {}
        is_settled = np.isclose(np.diag(inverse @ matrix), 1)
        is_settled &= np.isclose(powers, powers.round(), atol=1e-6).all(axis=1)
        return {
            name: (round(row[0]), round(row[1]))
            for name, row, settled in zip(unknowns, powers, is_settled, strict=True)
            if settled and name in names
        }
