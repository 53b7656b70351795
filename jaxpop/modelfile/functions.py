"""The start, step and observation of a model file, as the functions that a `jp.Model` takes.

They are partials of plain data, so that such a model can be pickled.
"""

import itertools
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import jax

from jaxpop.core.errors import JaxpopError, listing, suggestion
from jaxpop.distributions.interface import draw
from jaxpop.model.expression import TIME, Call, Expression, call
from jaxpop.model.model import FirstCount
from jaxpop.model.process import Params, Process, State
from jaxpop.modelfile.formulas import (
    FIRST,
    Formula,
    Lookup,
    calls,
    constant,
    is_one_law,
    is_random,
)
from jaxpop.modelfile.laws import is_law
from jaxpop.processes.maps import Map, Simulator
from jaxpop.random.streams import Stream

Formulas = Mapping[str, Formula]
_FIRST_COUNT = "the first count"  # which no name in a formula can be


def _lookup(x: Mapping[str, Any], p: Params, own: Mapping[str, Any]) -> Lookup:
    """Return a function that looks names up.

    A name is read only when it is needed, since that is how a model learns what reads what.
    """
    return lambda name: own[name] if name in own else x[name] if name in x else p[name]


def _values(formulas: Formulas, x: State, p: Params) -> dict[str, Any]:
    return {name: formula.value(_lookup(x, p, {})) for name, formula in formulas.items()}


def _start(formula: Formula, x: State, p: Params) -> Any:
    return formula.value(_lookup(x, p, {}))


def _start_from_count(formula: Formula, count: jax.Array, p: Params) -> Any:
    return formula.value(_lookup({}, p, {_FIRST_COUNT: count}))


def _step(formulas: Formulas, x: State, p: Params, t: jax.Array, *settle: Any) -> dict[str, Any]:
    """Take one step.

    States keep their old values throughout. Any other name serves the lines below its own.
    """
    own, moved = {TIME: t}, {}
    for name, formula in formulas.items():
        (moved if name in x else own)[name] = formula.value(_lookup(x, p, own), *settle)
    return moved


def _drawn_step(formulas: Formulas, key: jax.Array, x: State, p: Params, t: jax.Array) -> dict:
    streams = map(Stream.from_key(key).fold, itertools.count())
    return _step(formulas, x, p, t, lambda v: draw(next(streams), v) if is_law(v) else v)


def _require_law_of_states(formula: Formula) -> None:
    if not is_one_law(formula.expression):
        raise formula.error(
            "only one distribution can stand here, and it can only be shifted, scaled, rounded or "
            "put inside exp(). Give the other random part a state of its own."
        )
    if TIME in formula.names:
        raise formula.error(
            f"only reactions and steps can read the time {TIME}. Put what depends on it in a "
            'column of the data, with a line such as effort = "Column(Nights)" under [priors].'
        )


def _require_no_first_count(formula: Formula) -> None:
    if any(part.function == FIRST for part in calls(formula.expression)):
        raise formula.error(f"{FIRST}(...) belongs under [initial]. Move it there.")


def observe_of(formulas: Formulas) -> Any:
    for formula in formulas.values():
        _require_no_first_count(formula)
        _require_law_of_states(formula)
    return partial(_values, formulas) if formulas else None


def without_first(expression: Expression) -> Expression:
    """Return the expression with a name of its own in place of each `first(...)`."""
    if not isinstance(expression, Call):
        return expression
    if expression.function == FIRST:
        return _FIRST_COUNT
    return call(expression.function, *map(without_first, expression.arguments))


def _from_first_count(formula: Formula, states: Collection[str], observed: Collection[str]) -> Any:
    firsts = {part.arguments[0] for part in calls(formula.expression) if part.function == FIRST}
    variable = firsts.pop()
    if firsts or variable not in observed:
        raise formula.error(
            f"{FIRST}(...) takes one observed variable, the same throughout a line. Those under "
            f"[observe] are {listing(observed)}."
        )
    rest = Formula(without_first(formula.expression), formula.place)
    for name in (name for name in rest.names if name in states):
        raise formula.error(
            f"a start from {FIRST}(...) cannot read the state {name}. Leave it out."
        )
    is_bare = rest.expression == _FIRST_COUNT
    function = None if is_bare else partial(_start_from_count, rest)
    return FirstCount(function, str(variable))


def initial_of(formulas: Formulas, observed: Collection[str]) -> dict[str, Any]:
    initial: dict[str, Any] = {}
    for state, formula in formulas.items():
        _require_law_of_states(formula)
        if any(part.function == FIRST for part in calls(formula.expression)):
            initial[state] = _from_first_count(formula, formulas, observed)
            continue
        for name in (name for name in formula.names if name in formulas and name not in initial):
            raise formula.error(
                f"the state {name} has no start yet at this line. List it earlier or, if you mean "
                f"a parameter, give that another name, such as {name}0."
            )
        try:
            is_fixed = not formula.names
            initial[state] = constant(formula.expression) if is_fixed else partial(_start, formula)
        except JaxpopError as error:
            raise formula.error(str(error)) from None
    return initial


def stepping_process(formulas: Formulas, states: Formulas, dt: float) -> Process:
    """Return a `Map` if each state's next value has a known distribution, and otherwise a
    `Simulator`.
    """
    for state, start in states.items():
        if state not in formulas:
            raise start.error(
                f'[step] has no line for {state}. Add one, or {state} = "{state}" to keep it as '
                f"it is. {suggestion(state, formulas) if formulas else ''}".strip()
            )
    unset = [name for name in formulas if name not in states]
    read = {name for formula in formulas.values() for name in formula.names}
    for name, formula in formulas.items():
        _require_no_first_count(formula)
        if name in unset and name not in read:
            raise formula.error(f"nothing reads {name}. If it is a state, add it to [initial].")
        for early in (each for each in formula.names if each in unset):
            raise formula.error(
                f"{early} has no value yet at this line. Set it on an earlier one or, if it is a "
                "state, add it to [initial]."
            )
        unset = [each for each in unset if each != name]
    if all(
        is_one_law(formula.expression) if name in states else not is_random(formula.expression)
        for name, formula in formulas.items()
    ):
        return Map(partial(_step, formulas), dt)
    return Simulator(partial(_drawn_step, formulas), dt)
