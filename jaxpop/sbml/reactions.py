"""SBML's reactions as lines of a Network.

The law of a reversible reaction is a net rate. That is all that an ODE needs, but the noise of a
stochastic model comes from each direction's own rate, which the file does not give.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpop.model.expression import TIME, Call, Expression, call, evaluate, names, unparse
from jaxpop.sbml.document import refusal
from jaxpop.sbml.symbols import Symbols

_PROBES = 2000


def stoichiometry(symbols: Symbols, reference: Any) -> Expression:
    if reference.isSetStoichiometryMath():
        return symbols.formula(reference.getStoichiometryMath().getMath())
    if reference.isSetId() and reference.getLevel() > 2:
        return symbols.value(reference.getId())
    return float(reference.getStoichiometry() / reference.getDenominator())


def references(symbols: Symbols, reaction: Any) -> list[tuple[int, Any]]:
    """Return the sign and the reference of each species that the reaction can change."""
    sides = (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())
    found = []
    for sign, reference in ((sign, each) for sign, side in sides for each in side):
        species = symbols.model.getSpecies(reference.getSpecies())
        if species is None:
            raise refusal(f"the undeclared species {reference.getSpecies()!r}", "Declare it.")
        found += [] if species.getBoundaryCondition() else [(sign, reference)]
    return found


def net_changes(symbols: Symbols, reaction: Any) -> dict[str, int]:
    changes: dict[str, int] = {}
    for sign, reference in references(symbols, reaction):
        formula, name = stoichiometry(symbols, reference), reference.getSpecies()
        if not symbols.is_constant(formula) or symbols.number(formula) % 1 != 0:
            raise refusal(f"a fractional, unset or variable stoichiometry in {reaction.getId()!r}")
        changes[name] = changes.get(name, 0) + sign * int(symbols.number(formula))
    return {name: change for name, change in changes.items() if change}


def _probe(symbols: Symbols, rate: Expression, **fixed: float) -> np.ndarray:
    """Return the rate at many times and whole states of every size, with the file's parameters."""
    rng = np.random.default_rng(0)
    moving = [name for name in names(rate) if not symbols.is_constant(name)]
    values = {name: 10 ** rng.uniform(-1, rng.uniform(0, 12, _PROBES)) for name in moving}
    values = {name: each if name == TIME else np.floor(each) for name, each in values.items()}
    with jax.enable_x64(True):
        return np.asarray(evaluate(rate, {**symbols.values, **values, **fixed}))


def _directions(symbols: Symbols, rate: Expression) -> tuple[Expression, Expression] | None:
    """Return the two sides of a difference, each with any factors that stand around it."""
    if not isinstance(rate, Call):
        return None
    if rate.function == "-":
        return rate.arguments[0], rate.arguments[1]
    for place in {"*": (0, 1), "/": (0,)}.get(rate.function, ()):
        inner = rate.arguments[place]
        if np.any(_probe(symbols, inner) < 0) and (sides := _directions(symbols, inner)):
            head, tail = rate.arguments[:place], rate.arguments[place + 1 :]
            forward, backward = (call(rate.function, *head, side, *tail) for side in sides)
            return forward, backward
    return None


def _can_run(symbols: Symbols, rate: Expression, changes: Mapping[str, int]) -> bool:
    """Say whether this can be the rate of one direction: never negative,
    and idle without supplies.
    """
    taken = [symbols.name(name) for name, change in changes.items() if change < 0]
    idle = all(not np.any(_probe(symbols, rate, **{name: 0.0}) > 0) for name in taken)
    return idle and not np.any(_probe(symbols, rate) < 0)


def _line(symbols: Symbols, label: str, changes: Mapping[str, int], rate: Expression) -> str:
    sides = (
        " + ".join(f"{sign * n} {symbols.name(k)}" for k, n in changes.items() if sign * n > 0)
        for sign in (-1, 1)
    )
    return f"{label}: {' -> '.join(side or '0' for side in sides)} @ {unparse(rate)}"


def reaction_lines(symbols: Symbols, reaction: Any, net_rate_will_do: bool) -> list[str]:
    name, changes = reaction.getId(), net_changes(symbols, reaction)
    rate = symbols.rate(reaction)
    if reaction.getFast():
        raise refusal(
            f"the fast reaction {name!r}", "Give it its real rate, and set fast to false."
        )
    if not changes:
        return []
    if reaction.getReversible() and np.any(_probe(symbols, rate) < 0):
        # With a species on both sides, as in r N (1 - N / K), a difference need not be two flows.
        is_plain = len(changes) == len(references(symbols, reaction))
        sides = _directions(symbols, rate) if is_plain else None
        undone = {species: -change for species, change in changes.items()}
        if sides and _can_run(symbols, sides[0], changes) and _can_run(symbols, sides[1], undone):
            return [
                _line(symbols, name, changes, sides[0]),
                _line(symbols, f"{name} reversed", undone, sides[1]),
            ]
        if not net_rate_will_do:
            raise refusal(
                f"only a net rate for the reversible reaction {name!r}",
                "Give each direction its own reaction, or set reversible to false if it runs one "
                "way. For the path without noise, pass process=jp.ODE.",
            )
    return [_line(symbols, name, changes, rate)]
