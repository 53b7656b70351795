"""What each name in a model stands for, and its unit: as stated, or else as its formulas show."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxpop.core.elements import split_element
from jaxpop.data.names import fold
from jaxpop.data.naming import Naming
from jaxpop.model.expression import TIME, Expression, names
from jaxpop.model.model import Model
from jaxpop.model.network import parse_lines
from jaxpop.model.reactions import Reaction
from jaxpop.modelfile.formulas import parse
from jaxpop.report.dimensions import POPULATION, Equations

NO_UNIT = "no unit"
_ROLES = {"step": "the step of", "initial": "the start of", "observe": "the counting of"}


class Meaning(NamedTuple):
    words: str
    unit: str  # empty if it is not known


def joined(items: Any) -> str:
    """Join words as in "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def called(name: str, meanings: Mapping[str, Meaning]) -> str:
    words = meanings[name].words if name in meanings else ""
    return f"{name} ({words})" if words else name


def written(model: Model) -> dict[str, Any]:
    """Return what its model file says, or nothing if it has none."""
    return tomllib.loads(model.file_text or "")


def scheme(reaction: Reaction) -> str:
    def side(numbers: dict[str, int]) -> str:
        return " + ".join(f"{n} {k}" if n > 1 else k for k, n in numbers.items()) or "0"

    return f"{side(reaction.reactants)} -> {side(reaction.products)}"


def is_named(line: Any) -> bool:
    return not re.fullmatch(r"line \d+", line.name)


def _formulas(model: Model) -> dict[str, dict[str, Expression]]:
    file = written(model)
    return {part: {k: parse(v) for k, v in file.get(part, {}).items()} for part in _ROLES}


def _reads(expression: Expression, name: str) -> bool:
    return any(split_element(each)[0] == name for each in names(expression))


def _role(model: Model, formulas: dict[str, dict[str, Expression]], name: str) -> str:
    places: dict[str, list[str]] = {}
    if network := getattr(model.process, "network", None):
        places["the rate of"] = [
            each.name if is_named(each) else scheme(each)
            for each in network.reactions
            if _reads(each.rate, name)
        ]
        places["the intervention"] = [
            each.name if is_named(each) else f"on {each.name}"
            for each in network.interventions
            if any(_reads(part, name) for part in each.expressions)
        ]
    for part, role in _ROLES.items():
        places[role] = [k for k, formula in formulas[part].items() if _reads(formula, name)]
    found = [
        f"{role} {joined(each if len(each) <= 4 else [*each[:3], 'others'])}"
        for role, each in places.items()
        if each
    ]
    if found:
        return f"in {', and in '.join(found)}"
    if name in model.traits.initial_parameters:
        return "in the start"
    return "in the counting" if network else "in the step or the counting"


def _counted_as(model: Model, laws: dict[str, Expression], state: str, naming: Naming) -> str:
    """Return the file's columns that count a state, where they tell more than its own name does."""
    variables = [name for name, law in laws.items() if _reads(law, state)]
    if len(model.observed) == 1 and state in model.traits.observed_states:
        variables = list(model.observed)
    columns = [k for k in map(naming.column, variables) if fold(k) not in (fold(state), "count")]
    return f"counted as {joined(columns)}" if columns else ""


def _powers(model: Model, formulas: dict[str, dict[str, Expression]]) -> dict[str, tuple]:
    network = getattr(model.process, "network", None)
    equations = Equations(network.counted if network else list(model.initial)[:1])
    for line in parse_lines(network.text if network else ""):  # as written, with `t` unmarked
        if isinstance(line, Reaction):
            equations.equate({POPULATION: 1, TIME: -1}, equations.of(line.rate))
            continue
        equations.of(line.condition)
        for state, value in line.assignments.items():
            equations.equate(equations.of(state), equations.of(value))
    for part, lines in formulas.items():
        for name, formula in lines.items():
            powers = equations.of(formula)
            if part != "observe":  # counts may be of anything, such as a trap's catch in a night
                equations.equate(equations.of(name), powers)
    return equations.solve(model.parameters)


def _unit(powers: tuple[int, int], model: Model, naming: Naming) -> str:
    state = next(iter(model.initial))
    population = "individual", "individuals"
    if not hasattr(model.process, "network"):  # a map's state may be a density, or a logarithm
        population = f"unit of {state}", f"units of {state}"
    bases = population, (naming.one_time_unit, naming.time_unit or "units of time")
    above, below = [], []
    for power, (one, many) in zip(powers, bases, strict=True):
        exponent = f"^{abs(power)}" if abs(power) > 1 else ""
        above += [many + exponent] * (power > 0)
        below += [f"per {one}{exponent}"] * (power < 0)
    return " ".join([" × ".join(above), *below]).strip() or NO_UNIT


def _stated(text: str, naming: Naming) -> Meaning:
    words, bracket, unit = text.strip().rpartition(" [")
    if not bracket or not unit.endswith("]"):
        return Meaning(text.strip(), "")

    def time_unit(match: re.Match) -> str:
        return f"per {naming.one_time_unit}" if match[1] else naming.time_unit or "units of time"

    return Meaning(words.strip(), re.sub(r"(per )?(?:units? of )?\btime\b", time_unit, unit[:-1]))


def meanings_of(model: Model, naming: Naming) -> dict[str, Meaning]:
    """Return the words for each state, parameter and known value. A state may have no words."""
    formulas = _formulas(model)
    powers, meanings = _powers(model, formulas), {}
    for name in (*model.initial, *model.parameters, *model.covariates):
        words, unit = _stated(model.meanings.get(name, ""), naming)
        if name in model.initial:
            words = words or _counted_as(model, formulas["observe"], name, naming)
        else:
            words = words or _role(model, formulas, name)
        if not unit and name in powers:
            unit = _unit(powers[name], model, naming)
        meanings[name] = Meaning(words, unit)
    return meanings
