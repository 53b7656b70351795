"""Design matrices from formulas over the columns that describe each unit."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxpop.core.errors import JaxpopError, listing
from jaxpop.data.names import find_name, fold

EACH_UNIT = "unit"

MAX_FORMULA_CHARACTERS = 2000
MAX_TERMS = 2000
_VARIABLE = r"`[^`]+`|[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<kind>C|num)\(\s*(?P<inner>{_VARIABLE})\s*\)|(?P<name>{_VARIABLE})(?P<call>\s*\()?"
    r"|(?P<other>\*\*|[-+*:/^()]|[0-9](?![0-9]))|(?P<bad>\S))"
)


def labels_of(column: Any) -> np.ndarray:
    values = np.asarray(column)
    return (
        np.array([f"{v:.15g}" for v in values])
        if values.dtype.kind in "iuf"
        else values.astype(str)
    )


def _tokens(formula: str) -> list[tuple[str, str]]:
    """Split the text into (kind, text) pairs.

    Only names and operators pass, so formulaic has no code to evaluate.
    """
    if not isinstance(formula, str) or len(formula) > MAX_FORMULA_CHARACTERS:
        raise JaxpopError(f"A formula is text of at most {MAX_FORMULA_CHARACTERS} characters.")
    tokens = []
    for match in _TOKEN.finditer(formula.strip().removeprefix("~")):
        if match["bad"] or match["call"]:
            raise JaxpopError(
                f"Cannot read {match[0].strip()!r} in the formula {formula!r}. A formula holds "
                "column names, C(name), num(name), brackets and + - : * / **. Put a name with "
                "spaces in `backticks`, and any transformed variable in a column of its own."
            )
        name = match["inner"] or match["name"]
        tokens.append((match["kind"] or "name", name.strip("`")) if name else ("", match["other"]))
    depth = np.cumsum([0, *((text == "(") - (text == ")") for kind, text in tokens if not kind)])
    if depth.max() > 20:
        raise JaxpopError("The formula nests brackets over 20 deep. Simplify it.")
    return tokens


def formula_columns(formula: str) -> list[str]:
    return list(dict.fromkeys(text for kind, text in _tokens(formula) if kind))


def design_columns(formulas: Iterable[str], random: Iterable[str]) -> list[str]:
    """Return the columns that these formulas and groups of random effects name."""
    groups = (name.strip(" `") for each in random if each != EACH_UNIT for name in each.split(":"))
    return [*(name for formula in formulas for name in formula_columns(formula)), *groups]


def _terms(formula: str, symbols: Mapping[str, str]) -> list[tuple[str, ...]]:
    """Return the formula's terms, each a tuple of the columns that it multiplies."""
    from formulaic import Formula

    tokens = _tokens(formula)
    # A power expands to every tuple of its terms before repeats are dropped, and products multiply.
    power = max(
        [
            1,
            *(
                int(b[1])
                for a, b in zip(tokens, tokens[1:], strict=False)
                if a[1] in ("**", "^") and b[1].isdigit()
            ),
        ]
    )
    n_products = sum(not kind and text in ("*", "**", "^") for kind, text in tokens)
    if len(symbols) ** power > 100 * MAX_TERMS or min(n_products, len(symbols)) > 10:
        raise JaxpopError(
            f"The formula {formula!r} could give over {MAX_TERMS} terms. Simplify it."
        )
    alias = {column: f"v{i:04}" for i, column in enumerate(dict.fromkeys(symbols.values()))}
    safe = " ".join(alias[symbols[text]] if kind else text for kind, text in tokens)
    try:
        parsed = [sorted(factor.expr for factor in term.factors) for term in Formula(safe or "1")]
    except Exception as error:
        raise JaxpopError(
            f"Cannot read the formula {formula!r}. Check its operators and brackets."
        ) from error
    column_of = {symbol: column for column, symbol in alias.items()}
    if ["1"] not in parsed or any(
        f not in column_of for term in parsed if term != ["1"] for f in term
    ):
        raise JaxpopError(
            f"The formula {formula!r} must keep its intercept, and use numbers only as powers."
        )
    return [tuple(column_of[factor] for factor in term) for term in parsed if term != ["1"]]


@dataclasses.dataclass(frozen=True)
class Design:
    """Treatment contrasts against a reference cell, with continuous columns centred.

    `columns` holds, for each effect, the level of each factor in it (None for a slope).
    """

    columns: tuple[tuple[tuple[str, str | None], ...], ...]
    levels: dict[str, list[str]]  # the reference first
    centres: dict[str, float]

    @classmethod
    def build(
        cls, formula: str, units: Mapping[str, np.ndarray], reference: Mapping[str, Any]
    ) -> "Design":
        symbols = {name: find_name(name, units, "unit column") for name in formula_columns(formula)}
        kinds = {symbols[text]: kind for kind, text in _tokens(formula) if kind in ("C", "num")}
        chosen = {find_name(name, units, "unit column"): level for name, level in reference.items()}
        levels, centres = {}, {}
        for name in symbols.values():
            values = units[name]
            numeric = values.dtype.kind in "iuf"
            if kinds.get(name) == "num" and not numeric:
                raise JaxpopError(
                    f"num({name}) needs numbers, but it holds {listing(set(values))}."
                )
            if kinds.get(name) == "num" or (
                numeric and name not in kinds and (values % 1 != 0).any()
            ):
                centres[name] = float(chosen.get(name, values.mean()))
                continue
            found = labels_of(sorted(set(values.tolist()), key=None if numeric else fold)).tolist()
            first = find_name(labels_of([chosen.get(name, found[0])])[0], found, f"level of {name}")
            levels[name] = [first, *(level for level in found if level != first)]

        terms, columns = _terms(formula, symbols), []
        for term in terms:
            cells: list[tuple] = [()]
            for name in term:
                # A factor loses its reference level only if the term without it is there to hold
                # it.
                rest = tuple(other for other in term if other != name)
                options = (
                    levels[name][int(not rest or rest in terms) :] if name in levels else [None]
                )
                if not options:
                    raise JaxpopError(
                        f"The design cannot identify {name}: it has only one level. Drop it."
                    )
                if len(columns) + len(cells) * len(options) > MAX_TERMS:
                    raise JaxpopError(f"The formula gives over {MAX_TERMS} effects. Simplify it.")
                cells = [(*cell, (name, option)) for cell in cells for option in options]
            if len(term) > 1 and len(cells) == np.prod(
                [len(levels.get(name, ())) for name in term]
            ):
                cells = cells[1:]  # with no main effects, the intercept is the reference cell
            columns += cells
        design = cls(tuple(columns), levels, centres)
        design._require_identified(units)
        return design

    @property
    def terms(self) -> tuple[str, ...]:
        names = (
            ":".join(k if level is None else f"{k}[{level}]" for k, level in c)
            for c in self.columns
        )
        return ("Intercept", *names)

    def matrix(self, units: Mapping[str, Any], n: int) -> np.ndarray:
        """Return a row for each of `n` units, and a column for each effect but the intercept."""
        labels = {name: labels_of(units[name]) for name in self.levels}
        matrix = np.ones((n, len(self.columns)))
        for index, column in enumerate(self.columns):
            for name, level in column:
                slope = level is None
                matrix[:, index] *= (
                    np.asarray(units[name]) - self.centres[name] if slope else labels[name] == level
                )
        return matrix

    def treated(self, units: Mapping[str, Any], n: int, treatment: Mapping[str, Any]) -> np.ndarray:
        """Return the matrix with some columns set to the same value for every unit."""
        units = dict(units)
        for name, value in treatment.items():
            if name in self.levels:
                units[name] = [
                    find_name(labels_of([value])[0], self.levels[name], f"level of {name}")
                ] * n
            elif name in self.centres:
                units[name] = [float(value)] * n
        return self.matrix(units, n)

    def cell(self, treatment: Mapping[str, Any]) -> np.ndarray:
        """Return the row for one treatment. What it leaves out stays at its reference."""
        reference: dict[str, Any] = {name: levels[0] for name, levels in self.levels.items()}
        return self.treated({}, 1, {**reference, **self.centres, **treatment})[0]

    def _require_identified(self, units: Mapping[str, np.ndarray]) -> None:
        if not self.columns:
            return
        matrix = self.matrix(units, len(next(iter(units.values()))))
        basis, aliased = np.full((len(matrix), 1), len(matrix) ** -0.5), []
        for term, column in zip(self.terms[1:], matrix.T, strict=True):
            rest = column - basis @ (basis.T @ column)
            if np.linalg.norm(rest) <= 1e-8 * np.linalg.norm(column):
                aliased.append(term)
            else:
                basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
        if aliased:
            raise JaxpopError(
                f"The design cannot identify {listing(aliased)}: no unit has that combination, or "
                "it repeats earlier terms. Drop the term. A column of whole numbers is a factor, "
                "so write num(name) for a slope."
            )
